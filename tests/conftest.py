import os
import signal

# A shell's background job starts with SIGINT ignored, and the tests of Ctrl-C need it.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Under xdist every core has a worker already, and BLAS threads would only spin against them.
if "PYTEST_XDIST_WORKER" in os.environ:
    for variable in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS":
        os.environ.setdefault(variable, "1")
