"""Models of costly functions, and the search on them for the point to evaluate next."""

include "_warp.pxi"
include "_kernel.pxi"
include "_process.pxi"
include "_forecast.pxi"
include "_newton.pxi"
include "_proposer.pxi"
