# The parts of `BatchCaller`, which other modules know only as a `Caller`.

include "_batch.pxd"
include "_known_points.pxd"
include "_recorder.pxd"
include "_thread_pool.pxd"
