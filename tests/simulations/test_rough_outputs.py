"""Rounded digits, noise, sentinels and regions that fail."""

import decimal
import zlib

import numpy as np
import pytest
from made_of import owed_to, spending
from scipy.optimize import LinearConstraint, NonlinearConstraint
from simulations import logged

import expmip
from expmip._api._study import open_study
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

    room = 1e-4 * (kind == "noise")  # twice its deviation
    limits = NonlinearConstraint(None, [25, square - room], [np.inf, square + room])
    result = owed_to("sqp", 17.0140173 * 1.0001, fun, [(1, 5)] * 4, constraints=limits, maxfun=600)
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
    spending("sqp", fun := logged(fun), [(-1, 1)] * 5, maxfun=8)
    assert abs(np.array(fun.calls)).max() < 1e-6


@pytest.mark.parametrize("lower", [1, -np.inf])
def test_printed_digits_buy_no_leave_to_miss_a_constraint(lower):
    def fun(x):
        return -x.sum(), [float(f"{x @ x:.5e}"), 1]

    settings = Settings(constraints=NonlinearConstraint(None, [lower] * 2, 1), maxfun=1500)
    with open_study(fun, [(0, 3)] * 2, (), settings) as study:
        # As a probe at the edge of a digit measures.
        study.run.state.judge.doubts.rounding[0] = 2e-5
        result = study.result()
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


@pytest.mark.parametrize("sentinel", [1e9, 1e20])
@pytest.mark.parametrize("keywords", [{"lipschitz": 1}, {"maxfun": 500}])
def test_a_sentinel_in_a_constraint_does_not_loosen_it(sentinel, keywords):
    limit = NonlinearConstraint(lambda x: sentinel if x[0] < 4 else 1e-8 * (x[0] - 5), -np.inf, 0)
    result = expmip.minimize(lambda x: -x[0], [(0, 20)], constraints=limit, **keywords)
    assert result.success and result.x[0] == pytest.approx(5, abs=1e-2)


def test_a_constraint_that_is_wild_at_fractions_is_exact_on_the_lattice():
    def wild(x):
        return 1000 * x[0] + (48271 * x[0] * x[1]) % 101

    assert all(wild([50, k]) != 50102 for k in range(1, 101))
    limit = NonlinearConstraint(wild, 50102, 50102)
    result = expmip.minimize(
        lambda x: x[0] + 2 * x[1], [(1, 100)] * 2, integrality=True, constraints=limit, maxfun=2e4
    )
    assert result.status == 6 and not result.success


@pytest.mark.parametrize(
    ("row", "value"),
    [
        (lambda x: 1000.5 + 0.4 * np.sin(1e6 * x[0]), 1000),
        (lambda x: 2 * np.floor(1e3 * (x @ x)), 2001),
    ],
)
def test_ripples_and_stairs_do_not_pass_for_rounding(row, value):
    limit = NonlinearConstraint(row, value, value)
    assert not expmip.minimize(sum, [(0.1, 3)] * 2, constraints=limit, maxfun=3000).success


@pytest.mark.parametrize("kind", ["six digits", "four decimals", "float32"])
@pytest.mark.parametrize("relax", [None, False])
def test_a_rounded_equality_on_a_lattice_is_met_but_proves_nothing(kind, relax):
    value = 7 * np.pi + 10 * np.e
    limit = NonlinearConstraint(lambda x: ROUGH[kind](x @ [np.pi, np.e], x), value, value)
    result = expmip.minimize(
        lambda x: x[0], [(1, 80)] * 2, integrality=True, constraints=limit, relax=relax
    )
    assert result.success and result.x.tolist() == [7, 10] and result.maxcv > 1e-6
    assert not result.certified and "rounded" in result.message


@pytest.mark.parametrize("kind", ["six digits", "float32"])
def test_a_few_rounded_values_prove_no_infeasibility(kind):
    limit = NonlinearConstraint(lambda x: ROUGH[kind](1e3 * x[0] ** 0.5, x), *[1e3 * 3**0.5] * 2)
    result = expmip.minimize(sum, [(1, 5)], integrality=True, constraints=limit)
    assert result.success and result.x[0] == 3 and not result.certified


@pytest.mark.parametrize("base", [100, 1000])
def test_exact_decimals_do_not_pass_for_rounded(base):
    limit = NonlinearConstraint(lambda x: base + 1.1 * x[0] + 2.3 * x[1], *[base + 4.54] * 2)
    assert expmip.minimize(sum, [(0, 9)] * 2, integrality=True, constraints=limit).status == 6


def test_the_users_decimal_context_makes_no_output_look_rounded():
    limit = NonlinearConstraint(lambda x: 1e3 * x[0] ** 0.5, 1732.053, 1732.053)
    with decimal.localcontext(prec=6):
        assert expmip.minimize(sum, [(1, 5)], integrality=True, constraints=limit).status == 6
