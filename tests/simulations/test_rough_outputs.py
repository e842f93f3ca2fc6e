"""Rounded digits, noise, sentinels and regions that fail."""

import zlib

import numpy as np
import pytest
from made_of import minimize_of, only
from scipy.optimize import LinearConstraint, NonlinearConstraint
from simulations import logged

import expmip
from expmip._api._assembly import assembled
from expmip._base._settings import Settings

pytestmark = pytest.mark.core


def draw_at(x):
    return np.random.default_rng(zlib.crc32(x.tobytes())).normal()


ROUGH = {
    "exact": lambda value, x: value,
    "six digits": lambda value, x: float(f"{value:.5e}"),
    "four decimals": lambda value, x: round(value, 4),
    "float32": lambda value, x: float(np.float32(value)),
    "noise": lambda value, x: value * (1 + 1e-6 * draw_at(x)),
}


@pytest.mark.parametrize("kind", ROUGH)
@pytest.mark.parametrize("square", [40, 40.00001234567])
def test_sqp_solves_hock_schittkowski_71(kind, square):
    def exact(x):
        return x[0] * x[3] * x[:3].sum() + x[2], x.prod(), x @ x

    def fun(x):
        value, *rows = (ROUGH[kind](output, x) for output in exact(x))
        return value, rows

    limits = NonlinearConstraint(None, [25, square], [np.inf, square])
    result = minimize_of(only("sqp"), fun, [(1, 5)] * 4, constraints=limits, maxfun=600)
    value, product, length = exact(result.x)
    assert result.success and value == pytest.approx(17.0140173, rel=1e-4)
    assert product > 25 - 2e-4 and length == pytest.approx(square, abs=3e-4)


@pytest.mark.parametrize("kind", ROUGH)
@pytest.mark.parametrize("kept", [False, True])
def test_many_variables_on_a_simplex(kind, kept):
    def entropy(x):
        return x @ np.log(x) - x @ np.linspace(0, 2, 12)

    result = expmip.minimize(
        lambda x: ROUGH[kind](entropy(x), x),
        [(1e-3, 1)] * 12,
        constraints=LinearConstraint(np.ones(12), 1, 1, keep_feasible=kept),
        maxfun=1500,
    )
    assert entropy(result.x) == pytest.approx(
        -np.log(np.exp(np.linspace(0, 2, 12)).sum()), abs=2e-3
    )


@pytest.mark.parametrize("fun", [lambda x: abs(x).sum(), lambda x: np.exp(9 * x).sum()])
def test_an_exact_function_keeps_its_fine_differences(fun):
    minimize_of(only("sqp"), fun := logged(fun), [(-1, 1)] * 5, maxfun=8)
    assert abs(np.array(fun.calls)).max() < 1e-6


@pytest.mark.parametrize("lower", [1, -np.inf])
def test_printed_digits_buy_no_leave_to_miss_a_constraint(lower):
    def fun(x):
        return -x.sum(), [float(f"{x @ x:.5e}")]

    settings = Settings(constraints=NonlinearConstraint(None, lower, 1), maxfun=1500)
    with assembled(fun, [(0, 3)] * 2, (), settings) as run:
        run.state.judge.doubts.rounding[:] = 2e-5  # as a probe at the edge of a digit measures
        result = run.result()
    assert result.success and result.maxcv <= 1.1e-6


def slab_problem(seed, bad):
    """It fails on most of the box, and its optimum lies where the failures begin."""
    normal = np.random.default_rng(seed).normal(size=5)
    normal /= np.linalg.norm(normal)

    def fun(x):
        return bad if abs(normal @ x) > 1 else 1 + np.sum((x - normal) ** 2)

    return logged(fun)


@pytest.mark.parametrize("bad", [np.nan, 1e20])
def test_a_sentinel_acts_as_a_failure(bad):
    failed = []
    for seed in range(4):
        fun = slab_problem(seed, bad)
        ball = NonlinearConstraint(lambda x: x @ x, 0, 200)
        assert expmip.minimize(fun, [(-5, 6)] * 5, constraints=ball, maxfun=1500).fun < 1 + 1e-4
        failed += [not fun(x) < 1e20 for x in list(fun.calls)]
    assert np.mean(failed) < 0.45  # of random points, three in four fail


def test_a_sentinel_is_still_a_solution():
    only_four = NonlinearConstraint(lambda x: x[0], 4, 4)
    result = expmip.minimize(
        lambda x: 1e20 * (x[0] > 1), [(0, 9)], integrality=True, constraints=only_four
    )
    assert result.certified and (result.fun, result.nfail) == (1e20, 0)
