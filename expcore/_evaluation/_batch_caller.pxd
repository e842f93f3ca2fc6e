# The parts of `BatchCaller`, which other modules know only as a `Caller`.

include "_thread_pool.pxd"
