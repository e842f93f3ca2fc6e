"""Objectives and constraints from numba, ctypes, cffi and `LowLevelCallable`."""

import collections
import ctypes
import gc
import sys
import weakref

import numpy as np
import pytest
from hosted_problems import run_script
from scipy import LowLevelCallable
from scipy.optimize import NonlinearConstraint

import expmip
from expmip._problem._functions import as_function

DOUBLES = ctypes.POINTER(ctypes.c_double)
PLAIN = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int, DOUBLES)
WITH_DATA = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int, DOUBLES, ctypes.c_void_p)
VECTOR = ctypes.CFUNCTYPE(None, ctypes.c_int, DOUBLES, ctypes.c_int, DOUBLES, ctypes.c_void_p)
BOUNDS = [(-5, 5)] * 2
SOLVERS = pytest.mark.parametrize("solve", [expmip.direct, expmip.minimize])


def cone(x, a=2.0):
    return abs(x[0] - a) + abs(x[1] + 0.3)


def c_cone(n, x):
    value = abs(x[0] - 2.0) + abs(x[n - 1] + 0.3)
    x[0] = 99  # must not reach the solver's own copy
    return value


def same_run(ours, theirs):
    return (ours.x.tolist(), ours.fun, ours.nfev) == (theirs.x.tolist(), theirs.fun, theirs.nfev)


def python_calls(run):
    """How many Python functions `run` enters."""
    events = []
    sys.setprofile(lambda frame, event, arg: event == "call" and events.append(None))
    try:
        run()
    finally:
        sys.setprofile(None)
    return len(events)


@pytest.fixture(scope="module")
def numba():
    return pytest.importorskip("numba")


@pytest.fixture(scope="module")
def jitted(numba):
    return numba.njit(cone)


@pytest.fixture(scope="module")
def cfunc(numba):
    return numba.cfunc("float64(intc, CPointer(float64))")(c_cone)


@pytest.mark.core
@SOLVERS
@pytest.mark.parametrize("wrap", [lambda pointer: pointer, LowLevelCallable])
def test_ctypes(solve, wrap):
    for pointer in PLAIN(c_cone), WITH_DATA(lambda n, x, data: c_cone(n, x)):
        assert same_run(solve(wrap(pointer), BOUNDS, maxfun=99), solve(cone, BOUNDS, maxfun=99))


@pytest.mark.core
@SOLVERS
def test_user_data(solve):
    a = ctypes.c_double(-4)
    pointer = WITH_DATA(lambda n, x, data: cone(x, ctypes.cast(data, DOUBLES)[0]))
    fun = LowLevelCallable(pointer, ctypes.cast(ctypes.pointer(a), ctypes.c_void_p))
    assert same_run(solve(fun, BOUNDS, maxfun=99), solve(cone, BOUNDS, args=(-4,), maxfun=99))


@SOLVERS
def test_cffi(solve):
    ffi = pytest.importorskip("cffi").FFI()
    plain = ffi.callback("double(int, const double *)", lambda n, x: cone(x, -4))
    with_data = ffi.callback(
        "double(int, double *, void *)", lambda n, x, data: cone(x, ffi.cast("double *", data)[0])
    )
    for fun in plain, LowLevelCallable(plain), LowLevelCallable(with_data, ffi.new("double *", -4)):
        assert same_run(solve(fun, BOUNDS, maxfun=99), solve(cone, BOUNDS, args=(-4,), maxfun=99))
    with pytest.raises(ValueError, match=r"C signature float \(int, float \*\)"):
        solve(ffi.callback("float(int, float *)", lambda n, x: 0), BOUNDS)


@SOLVERS
def test_numba_functions_give_pythons_run(solve, jitted, cfunc):
    for fun in jitted, cfunc:
        assert same_run(solve(fun, BOUNDS, maxfun=99), solve(cone, BOUNDS, maxfun=99))
    for args in (-4.0,), (1.0,):
        ours, theirs = (solve(fun, BOUNDS, args=args, maxfun=99) for fun in (jitted, cone))
        assert same_run(ours, theirs)


def test_a_compiled_function_needs_no_python_call_for_each_point(jitted, cfunc, monkeypatch):
    call = type(jitted).__call__

    def call_others(dispatcher, *args):
        assert dispatcher is not jitted
        return call(dispatcher, *args)

    monkeypatch.setattr(type(jitted), "__call__", call_others)
    row = NonlinearConstraint(jitted, 1, np.inf)
    keywords = {"integrality": [1, 0], "polish": False, "maxfun": 50_000}
    for run in (
        lambda: expmip.direct(jitted, BOUNDS, maxfun=50_000, maxiter=10**6, vol_tol=0, len_tol=0),
        lambda: expmip.minimize(jitted, BOUNDS, (1.0,), **keywords),
        lambda: expmip.minimize(
            cfunc, BOUNDS, constraints=NonlinearConstraint(cfunc, 1, 9), **keywords
        ),
    ):
        assert run().nfev == 50_000
        assert python_calls(run) < 10_000
    monkeypatch.undo()  # one call from Python learns a row's length
    assert expmip.minimize(cfunc, BOUNDS, constraints=row, **keywords).fun == pytest.approx(1, 1e-3)


@pytest.mark.slow
def test_njit_with_array_args_a_vector_value_and_an_exception(numba):
    @numba.njit
    def offsets(x, centre, limit):
        if x[0] > limit:
            raise ValueError("too far")
        return centre - x

    def solve(limit):
        row = {"type": "ineq", "fun": offsets, "args": (centre, limit)}
        return expmip.minimize(cone, BOUNDS, integrality=True, constraints=row)

    centre = np.array([1.0, -2.0])
    assert solve(9.0).x.tolist() == [1, -2]
    with pytest.raises(ValueError, match="too far") as caught:
        solve(3.0)
    assert caught.value.expmip_result.nfev > 0


@pytest.mark.core
def test_c_rows():
    def both(n, x, m, out, data):
        out[0], out[m - 1] = x[0], x[1]

    rows = [
        NonlinearConstraint(VECTOR(both), [-5, 1], [1, 5]),
        NonlinearConstraint(PLAIN(lambda n, x: x[0] * x[1]), -np.inf, 0),
    ]
    assert expmip.minimize(cone, BOUNDS, integrality=True, constraints=rows).x.tolist() == [0, 1]
    with pytest.raises(ValueError, match="give it an array of bounds"):
        expmip.minimize(cone, BOUNDS, constraints=NonlinearConstraint(VECTOR(both), 0, 1))
    with pytest.raises(ValueError, match="returns one number, but must give 2"):
        expmip.minimize(cone, BOUNDS, constraints=NonlinearConstraint(PLAIN(c_cone), 0, [1, 2]))


@pytest.mark.core
def test_a_c_row_that_is_left_unwritten_fails():
    row = NonlinearConstraint(VECTOR(lambda *_: None), [-np.inf], [np.inf])
    assert not expmip.minimize(cone, BOUNDS, integrality=True, constraints=row).success


@pytest.mark.core
@SOLVERS
@pytest.mark.parametrize(
    "kind",
    [
        ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double),
        ctypes.CFUNCTYPE(ctypes.c_double, DOUBLES, ctypes.c_int),
        ctypes.CFUNCTYPE(ctypes.c_float, ctypes.c_int, DOUBLES),
        ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int64, DOUBLES),
        VECTOR,
    ],
)
def test_another_signature_is_refused_with_the_accepted_ones(solve, kind):
    for fun in kind(print), LowLevelCallable(kind(print)):
        with pytest.raises(ValueError, match=r"double f\(int n, const double \*x, void \*user_d"):
            solve(fun, BOUNDS)


@pytest.mark.core
@SOLVERS
def test_other_mistakes(solve):
    with pytest.raises(ValueError, match="null pointer"):
        solve(PLAIN(), BOUNDS)
    with pytest.raises(ValueError, match="cannot take args"):
        solve(PLAIN(c_cone), BOUNDS, args=(1,))
    with pytest.raises(TypeError, match="must be callable"):
        solve(3, BOUNDS)


def test_what_numba_cannot_wrap_is_called_through_python(numba):
    boxed = numba.jit(forceobj=True)(lambda x, data: (x[0] - data["goal"]) ** 2)
    assert expmip.minimize(boxed, [(0, 3)], ({"goal": 2},), integrality=True).x == 2
    with pytest.raises(TypeError, match="not enough arguments"):
        expmip.minimize(numba.njit(lambda x, forgotten: x[0] * forgotten), [(0, 3)])
    with pytest.raises(TypeError, match="must return real numbers"):
        expmip.direct(numba.njit(lambda x: x[0] + 1j), [(0, 3)])


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.slow
def test_njit_takes_the_args_that_it_takes_from_python(numba, caplog):
    @numba.experimental.jitclass([("goal", numba.float64)])
    class Holder:
        def __init__(self, goal):
            self.goal = goal

    @numba.njit
    def gathered(x, record, nested, table, pair, text, raw, nothing, flag, items, holder, inner):
        goal = record.goal + record.more[1] + nested[0].goal + table[1].goal + pair.goal
        goal += len(text) + raw[0] + (nothing is None) + flag + items[1] + holder.goal
        return inner(x, goal)

    table = np.array([(1, 2, (0, 3)), (1, 4, (0, 5))], "i1, f8, (2,)f4")
    table.dtype.names = "tag", "goal", "more"
    pair = collections.namedtuple("Pair", "goal count")(6.0, 1)
    args = (table[0], (table[1], table[0]), table, pair, "né", b"\7", None, True, [0.0, 8.0])
    args += (Holder(9.0), numba.njit(lambda x, goal: abs(x[0] - goal)))
    with caplog.at_level("INFO", "expmip"):
        result = expmip.minimize(gathered, [(0, 99)], args, integrality=True)
    assert (result.x[0], result.fun) == (2 + 3 + 4 + 4 + 6 + 2 + 7 + 1 + 1 + 8 + 9, 0)
    assert "through Python" not in caplog.text


@SOLVERS
@pytest.mark.slow
def test_njit_writes_to_the_callers_own_record(numba, solve):
    @numba.njit
    def counting(x, tally):
        tally.calls += 1
        return abs(x[0])

    tally = np.zeros(1, [("calls", int)])[0]
    assert solve(counting, BOUNDS, args=(tally,), maxfun=30).nfev == tally["calls"]


@pytest.mark.slow
def test_args_are_released_and_no_finalizer_compiles(numba):
    """The collector may run a finalizer in the middle of another compilation."""
    from numba.core import event

    centre = np.zeros(2, np.int16)
    function = as_function(numba.njit(lambda x, centre: x[0] - centre[0]), (centre,), 2)
    watched = weakref.ref(centre)
    with event.install_recorder("numba:compiler_lock") as compilations:
        del function, centre
        gc.collect()
    assert watched() is None and compilations.buffer == []


# CPython's own PyErr_SetString and PyGILState_Check, called with no Python in between.
HOLDING_THE_GIL = """
import numba, pytest
from scipy import LowLevelCallable

def bare(function, *types):
    return ctypes.CFUNCTYPE(*types)(ctypes.cast(function, ctypes.c_void_p).value)

def in_pydll(cfunc):
    return ctypes.PYFUNCTYPE(cfunc.ctypes.restype, *cfunc.ctypes.argtypes)(cfunc.address)

has_gil = bare(ctypes.pythonapi.PyGILState_Check, ctypes.c_int)
set_error = bare(ctypes.pythonapi.PyErr_SetNone, None, ctypes.c_size_t)
error = id(LookupError)

@numba.cfunc("float64(intc, CPointer(float64))")
def c_cost(n, x):
    if x[0] > 20:
        set_error(error)
    return (x[0] - 3) ** 2 if has_gil() else np.nan

@numba.cfunc("void(intc, CPointer(float64), intc, CPointer(float64), voidptr)")
def c_rows(n, x, m, out, data):
    if x[0] > 20:
        set_error(error)
    out[0] = x[0] if has_gil() else np.nan

cost, rows = in_pydll(c_cost), NonlinearConstraint(in_pydll(c_rows), [5], [9])
free = numba.njit(lambda x: x[0])
for fun in cost, LowLevelCallable(cost), LowLevelCallable(LowLevelCallable(cost)):
    assert expmip.direct(fun, [(0, 9)]).fun < 1e-6
    with pytest.raises(LookupError):
        expmip.direct(fun, [(0, 30)])
    for workers in 1, 2:
        keywords = {"integrality": True, "workers": workers}
        for objective, constraints, best in (fun, (), 3), (fun, rows, 5), (free, rows, 5):
            result = expmip.minimize(objective, [(0, 9)], constraints=constraints, **keywords)
            assert result.success and result.x == best
            with pytest.raises(LookupError) as caught:
                expmip.minimize(objective, [(0, 30)], constraints=constraints, **keywords)
            assert caught.value.expmip_result.nfev > 0
print("done")
"""


@pytest.mark.slow
def test_a_pydll_function_holds_the_gil_and_may_raise(numba, tmp_path):
    assert run_script(HOLDING_THE_GIL, tmp_path) == "done\n"
