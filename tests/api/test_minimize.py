"""`minimize` on a box: its answers, the paper's steps, and each keyword."""

import itertools
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jones_functions import PROBLEMS
from random_problems import Spy, Waves, integer_box, lattice
from scipy.optimize import LinearConstraint, NonlinearConstraint

import expmip
from expmip._base._status import Status

pytestmark = pytest.mark.core

POLISH = pytest.mark.parametrize("polish", [False, True])
MIXED = {"bounds": [(-5, 5), (-5, 5), (0, 20)], "integrality": [1, 0, 1]}
WAVES = Waves(np.random.default_rng(0), 3)


@pytest.mark.parametrize("penalty", ["power", "log"])
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e9, 0), (1e-9, 0), (1, 1e7)])
def test_matches_enumeration(penalty, scale, shift):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        n = 2 + seed % 3
        waves, bounds = Waves(rng, n), integer_box(rng, n, 7)
        points = lattice(bounds)
        result = expmip.minimize(
            lambda x, waves: scale * waves(x) + shift,
            bounds,
            (waves,),
            integrality=True,
            penalty=penalty,
            polish=False,
        )
        assert result.x.tolist() == points[waves(points).argmin()].tolist()
        assert result.certified and result.dual_bound == result.fun


@pytest.mark.parametrize("penalty", ["power", "log"])
@pytest.mark.parametrize("seed", range(5))
def test_finds_the_optimum_long_before_it_could_enumerate(seed, penalty):
    rng = np.random.default_rng(seed)
    waves, centre, bounds = Waves(rng, 3, 0.5), rng.uniform(-9, 9, 3), [(-20, 20)] * 3

    def fun(x):
        return waves(x) + 0.02 * ((x - centre) ** 2).sum(axis=-1)

    best = fun(lattice(bounds)).min() + 1e-12
    result = expmip.minimize(
        fun, bounds, integrality=True, penalty=penalty, polish=False, f_target=best, maxfun=4000
    )
    assert result.status == Status.F_TARGET and result.fun <= best


@POLISH
@pytest.mark.parametrize("bounds", [[(0, 7)], [(0, 3), (0, 1)], [(0, 20), (0, 20)]])
def test_a_run_that_stops_within_a_batch_claims_no_proof(bounds, polish):
    for maxfun in range(1, 8):
        result = expmip.minimize(np.sum, bounds, integrality=True, polish=polish, maxfun=maxfun)
        assert (result.status, result.dual_bound) == (Status.MAXFUN, -np.inf)


@pytest.mark.parametrize("name", ["shekel-5", "hartman-3", "branin", "goldstein-price"])
@POLISH
def test_without_integers_it_is_a_continuous_solver(name, polish):
    fun, bounds, optimum, _ = PROBLEMS[name]
    target = optimum + 1e-4 * abs(optimum)
    result = expmip.minimize(fun, bounds, polish=polish, f_target=target)
    assert result.fun <= target and not result.certified


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 2**32),
    integer=st.lists(st.booleans(), min_size=1, max_size=4),
    maxfun=st.integers(1, 300),
    choices=st.tuples(*[st.booleans()] * 5),
)
def test_what_every_result_promises(seed, integer, maxfun, choices):
    relax, polish, failing, linear, nonlinear = choices
    rng, n = np.random.default_rng(seed), len(integer)
    waves, row, bounds = Waves(rng, n), Waves(rng, n), integer_box(rng, n)
    fun = Spy(lambda x: np.nan if failing and np.sin(2 * x.sum()) > 0 else waves(x))
    normal = rng.normal(size=n)
    limit = normal @ bounds.mean(axis=1)
    rows = [LinearConstraint(normal, ub=limit)] * linear
    rows += [NonlinearConstraint(row, -np.inf, 0)] * nonlinear
    result = expmip.minimize(
        fun,
        bounds,
        integrality=integer,
        constraints=rows,
        relax=relax,
        polish=polish,
        maxfun=maxfun,
    )
    points, x = fun.points, result.x
    assert len(np.unique(points, axis=0)) == len(points) == result.nfev <= maxfun
    assert (bounds[:, 0] <= points).all() and (points <= bounds[:, 1]).all()
    whole = (points[:, integer] % 1 == 0).all(axis=1)
    assert whole.all() or relax
    assert (x[integer] % 1 == 0).all() and np.array_equal(fun.fun(x), result.fun, equal_nan=True)
    assert result.maxcv == pytest.approx(max(0, linear * (normal @ x - limit), nonlinear * row(x)))
    assert not result.success or (result.maxcv <= 1e-6 and np.isfinite(result.fun))
    meets_rows = (linear * (points @ normal - limit) <= 0) & (nonlinear * row(points) <= 0)
    for value in map(fun.fun, points[whole & meets_rows]):
        assert np.isnan(value) or (result.success and result.fun <= value)


@POLISH
def test_the_trace_follows_step_2(polish):
    def fun(x):
        return ((x - [0.45, 0.3, 0.55]) ** 2).sum()

    options = {"eps0": 1e6, "sigma": 0.1, "delta0": 0.5}
    result = expmip.minimize(
        fun, [(0, 1)] * 3, integrality=[1, 0, 1], polish=polish, maxfun=3000, options=options
    )
    trace = result.trace
    assert (trace[0].eps, trace[0].delta, len(trace)) == (1e6, 0.5, result.nit)
    assert {record.shrank for record in trace} == {"eps", "delta"}
    for record, after in itertools.pairwise(trace):
        assert np.abs(record.z - record.x).max() <= 0.5 and (record.z[::2] % 1 == 0).all()
        assert record.nfev <= after.nfev
        if record.shrank == "eps":
            assert (record.x != record.z).any()
            assert (after.eps, after.delta) == (0.1 * record.eps, record.delta)
        else:
            assert after.eps == record.eps and after.delta < record.delta
    assert any(record.x[::2].tolist() == [0, 1] for record in trace)


@POLISH
def test_a_larger_budget_repeats_the_same_points_and_goes_on(polish):
    short, long = Spy(WAVES), Spy(WAVES)
    expmip.minimize(short, **MIXED, polish=polish, maxfun=300)
    result = expmip.minimize(long, **MIXED, polish=polish, maxfun=900)
    assert np.array_equal(short.points, long.points[:300])
    assert (result.nfev, result.status) == (900, Status.MAXFUN)


def test_x0_goes_first_with_its_integers_rounded():
    fun = Spy(WAVES)
    expmip.minimize(fun, **MIXED, x0=[1.8, 0.25, 20], maxfun=5)
    assert fun.calls[0].tolist() == [2, 0.25, 20]


@pytest.mark.parametrize("args", [(3,), [3], 3])
def test_args(args):
    assert expmip.minimize(lambda x, a: abs(x[0] - a), [(0, 9)], args, integrality=1).x == 3


@pytest.mark.parametrize("maxtime", [0, 0.05])
def test_maxtime_ends_a_run_with_a_point(maxtime):
    result = expmip.minimize(lambda x: time.sleep(1e-3) or WAVES(x), **MIXED, maxtime=maxtime)
    assert result.status == Status.MAXTIME and result.success and result.nfev < 100


def test_each_form_of_callback():
    results, points, pairs = [], [], []
    for callback in (
        lambda intermediate_result: results.append(intermediate_result),
        lambda xk: points.append(xk),
        lambda xk, convergence: pairs.append(xk),
    ):
        result = expmip.minimize(WAVES, **MIXED, maxfun=300, callback=callback)
    assert [r.nit for r in results] == list(range(1, result.nit + 1))
    assert np.array_equal([r.x for r in results], points) and np.array_equal(points, pairs)
    assert all(r.fun == WAVES(r.x) for r in results)


@pytest.mark.parametrize("callback", [lambda x: True, lambda x: next(iter(()))])
def test_a_callback_stops_the_run(callback):
    result = expmip.minimize(WAVES, **MIXED, callback=callback)
    assert (result.status, result.nit, result.success) == (Status.CALLBACK, 1, True)


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"maxfun": 0}, ValueError, "maxfun must be a positive whole"),
        ({"maxfun": 2.5}, ValueError, "maxfun must be a positive whole"),
        ({"maxfun": -np.inf}, ValueError, "maxfun must be a positive whole"),
        ({"maxtime": -1}, ValueError, "maxtime must not be negative"),
        ({"f_target": np.nan}, ValueError, "f_target must be a number"),
        ({"penalty": "l1"}, ValueError, "penalty must be 'power' or 'log'"),
        ({"relax": "no"}, ValueError, "relax must be True or False"),
        ({"callback": 3}, TypeError, "callback must be callable"),
        ({"options": 3}, TypeError, "options must be a dict"),
        ({"options": {"eps": 1}}, ValueError, "unknown option 'eps'.*eps0"),
        ({"options": {"sigma": 1}}, ValueError, "sigma.*between 0 and 1"),
        ({"options": {"delta0": 0}}, ValueError, "delta0.*positive"),
        ({"x0": [0, 0]}, ValueError, r"x\[2\] has no entry in x0"),
        ({"x0": [0, 6, 0]}, ValueError, r"outside the bounds: variable x\[1\]"),
        ({"x0": [0, 0, np.nan]}, ValueError, r"outside the bounds: variable x\[2\]"),
        ({"x0": np.array([1j, 0, 0])}, ValueError, "x0 must hold real numbers"),
        ({"integrality": [1, 0]}, ValueError, r"x\[2\] has no entry in integrality"),
        ({"integrality": [0, 2, 0]}, ValueError, r"is 2 for variable x\[1\]"),
        ({"bounds": [(0, 1), (0, 1), (0.2, 0.8)]}, ValueError, r"no integer.*x\[2\]"),
        ({"bounds": [(0, 2**53), (0, 1), (0, 1)]}, ValueError, r"2\*\*53.*x\[0\]"),
    ],
)
def test_bad_keywords_are_refused(keywords, error, message):
    with pytest.raises(error, match=message):
        expmip.minimize(WAVES, **MIXED | keywords)


@pytest.mark.filterwarnings("error")
@POLISH
@pytest.mark.parametrize("name", ["eps0", "delta0", "alpha", "feasibility_tol"])
@pytest.mark.parametrize("value", [1e-300, 1e300])
def test_extreme_options_still_give_a_run(name, value, polish):
    def fun(x):
        return ((x - [0.45, 0.3, 10.4]) ** 2).sum()

    result = expmip.minimize(fun, **MIXED, polish=polish, maxfun=400, options={name: value})
    assert result.x[::2].tolist() == [0, 10]


@POLISH
def test_a_target_reached_by_the_last_evaluation_is_reported(polish):
    run = {"fun": lambda x: x @ x, "bounds": [(-1, 2)] * 3, "polish": polish}
    for maxfun in range(1, 12):
        best = expmip.minimize(**run, maxfun=maxfun).fun
        assert expmip.minimize(**run, maxfun=maxfun, f_target=best).status == Status.F_TARGET


def test_a_printed_result_fits_a_screen():
    result = expmip.minimize(lambda x: x @ x, [(-1, 2)] * 2, history=True)
    assert len(result.trace) > 10 and len(str(result).splitlines()) < 40
