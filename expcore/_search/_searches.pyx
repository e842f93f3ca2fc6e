"""The searches that need no module of their own."""

include "_multistart.pxi"
include "_master.pxi"
include "_milp_moves.pxi"
include "_stencil.pxi"
include "_lines.pxi"
include "_choices.pxi"
