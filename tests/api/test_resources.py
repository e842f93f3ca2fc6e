"""Ctrl-C, failed allocations and leaks."""

import contextlib
import ctypes
import gc
import os
import signal
import subprocess
import sys
import threading
import weakref

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint
from slow_cases import quick_only, slow

import expmip
from expcore._functions._tape import Op
from expmip._formulas._tape_builder import TapeBuilder

LINUX = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits and /proc")
BOUNDS = [(-50, 50)] * 6
INTEGER = [1, 0] * 3


def compiled_objective():
    builder = TapeBuilder(len(BOUNDS))
    products = [builder.apply(Op.MUL, i, (i + 1) % builder.n) for i in range(builder.n)]
    return builder.tape([builder.sum(builder.apply(Op.SIN, node) for node in products)])


def endless_run(solver, fun, maxfun=10**9):
    if solver == "direct":
        return expmip.direct(fun, BOUNDS, maxfun=maxfun, maxiter=10**9, vol_tol=0, len_tol=0)
    polish = solver == "polished"
    return expmip.minimize(fun, BOUNDS, integrality=INTEGER, maxfun=maxfun, polish=polish)


SOLVERS = pytest.mark.parametrize("solver", ["direct", "minimize", "polished"])


@SOLVERS
def test_ctrl_c_stops_a_compiled_run(solver):
    fun, budget = compiled_objective(), 2 * 10**7
    # The timer can fire only if the run lets go of the GIL.
    timer = threading.Timer(0.2, signal.raise_signal, [signal.SIGINT])
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            timer.start()
            endless_run(solver, fun, budget)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, before)
    result = caught.value.expmip_result
    assert result.nfev < budget and result.fun == fun(result.x)


def run_out_of_memory(solver):
    import resource

    fun = compiled_objective()
    resource.setrlimit(resource.RLIMIT_AS, (resource.RLIM_INFINITY,) * 2)
    endless_run(solver, fun, 3000)  # loads whatever is loaded lazily, and OpenBLAS's buffer
    with open("/proc/self/statm") as sizes:
        used = int(sizes.read().split()[0]) * resource.getpagesize()
    for room in 1, 3, 7, 20:
        resource.setrlimit(resource.RLIMIT_AS, (used + room * 2**20, resource.RLIM_INFINITY))
        with pytest.raises(MemoryError) as caught:
            endless_run(solver, fun)
        result = caught.value.expmip_result
        assert result.fun == fun(result.x)
        del caught


@LINUX
@pytest.mark.parametrize("solvers", [["direct"], slow(SOLVERS.args[1])], ids=" ".join)
def test_a_failed_allocation_raises_with_the_best_point(solvers):
    command = [sys.executable, __file__, *solvers]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    child = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
    assert child.returncode == 0, child.stderr


def bytes_in_use():
    """What malloc has handed out, to Python and the core alike."""

    class Counts(ctypes.Structure):
        _fields_ = [("fields", ctypes.c_size_t * 10)]

    libc = ctypes.CDLL(None)
    if not hasattr(libc, "mallinfo2"):
        pytest.skip("needs glibc's mallinfo2")
    libc.mallinfo2.restype = Counts
    gc.collect()
    (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()  # it holds names
    fields = libc.mallinfo2().fields
    return fields[4] + fields[7]  # mapped blocks, and those in the heap


def fails_late(x):
    return 1 / int(x[0] < 20)


ROWS = [LinearConstraint(np.ones(6), ub=9), NonlinearConstraint(np.square, 0, 1600)]
CALLS = {
    "direct": (700, lambda: expmip.direct(sum, BOUNDS, maxfun=30)),
    "direct, failing": (700, lambda: expmip.direct(fails_late, BOUNDS)),
    "minimize": (40, lambda: expmip.minimize(sum, BOUNDS, integrality=INTEGER, maxfun=60)),
    "minimize, failing": (60, lambda: expmip.minimize(fails_late, BOUNDS, polish=False)),
    "rows": (25, lambda: expmip.minimize(sum, BOUNDS, constraints=ROWS, maxfun=40)),
    "bad value": (100, lambda: expmip.minimize(str, BOUNDS)),
}
ERRORS = {
    "direct, failing": ZeroDivisionError,
    "minimize, failing": ZeroDivisionError,
    "bad value": TypeError,
}


@LINUX
@pytest.mark.parametrize("name", quick_only(["direct", "minimize, failing"], CALLS))
def test_memory_stays_flat(name):
    count, call = CALLS[name]
    usage = []
    # Caches fill and tables grow now and then, but a leak shows in every round.
    for _ in range(10):
        for _ in range(count):
            with pytest.raises(ERRORS[name]) if name in ERRORS else contextlib.nullcontext():
                call()
        usage.append([bytes_in_use(), sys.getallocatedblocks()])
        if (np.diff(usage, axis=0) < [24 * count, count]).any(axis=0).all():
            return
    pytest.fail(f"bytes and blocks grew in every round: {usage}")


@SOLVERS
def test_a_result_does_not_hold_the_objective(solver):
    def fun(x):
        return x @ x

    held = weakref.ref(fun)
    result = endless_run(solver, fun, 200)
    del fun
    gc.collect()
    assert held() is None and result.nfev == 200


if __name__ == "__main__":
    for solver in sys.argv[1:]:
        run_out_of_memory(solver)


@pytest.mark.parametrize("solver", quick_only(["direct", "minimize"], SOLVERS.args[1]))
def test_at_the_limit_on_variables_memory_follows_the_points(solver):
    """DIRECT's first iteration has 2 n points, which here would fill 160 GB."""
    bounds = [(-1, 2)] * 100_000
    if solver == "direct":
        result = expmip.direct(np.sum, bounds, maxfun=20)
    else:
        result = expmip.minimize(np.sum, bounds, maxfun=20, polish=solver == "polished")
    assert result.nfev == 20 and result.fun == result.x.sum() < 50_000
