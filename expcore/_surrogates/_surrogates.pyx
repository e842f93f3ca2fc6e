"""Models of costly functions, and the search on them for the point to evaluate next."""

include "_warp.pxi"
include "_kernel.pxi"
include "_kriging.pxi"
include "_acquisition.pxi"
include "_sqp.pxi"
include "_proposer.pxi"
