"""``costly=True``: good points in few evaluations."""

import itertools

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint
from simulations import LIMITS, OPTIMUM, SPACE, logged, simulate

import expmip
from expcore._surrogates._surrogates import Kriging

pytestmark = pytest.mark.core


def minimize(fun, bounds, **keywords):
    return expmip.minimize(fun, bounds, costly=True, **keywords)


@pytest.mark.parametrize(
    ("fun", "count", "error"),
    [
        (lambda z: z @ [1, -2, 3], 12, 1e-4),
        (lambda z: (z @ [1, -2, 3]) ** 2 + z[..., 0], 25, 1e-4),
        (lambda z: np.sin(2 * z).sum(axis=-1), 40, 1e-2),
        (lambda z: np.exp(z @ [1, -2, 3]), 40, 1e-2),
    ],
)
def test_a_process_finds_the_shape_of_its_output(fun, count, error):
    rng, process = np.random.default_rng(0), Kriging(3, 3)
    points, others = rng.uniform(-1, 1, (count, 3)), rng.uniform(-0.6, 0.6, (20, 3))
    process.fit(points, fun(points), 0, 60)
    assert [*map(process.median, others)] == pytest.approx(fun(others), rel=error, abs=error)


def test_named_variables_with_constraints():
    result = minimize(simulate, SPACE, constraints=LIMITS, maxfun=50)
    assert result.success and result.fun == pytest.approx(OPTIMUM, abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_skewed_quadratic_on_a_lattice(seed):
    rng = np.random.default_rng(seed)
    skew, centre = rng.normal(size=(4, 4)) * [1, 3, 10, 30], rng.uniform(-5, 5, 4)
    lattice = np.array(list(itertools.product(range(-9, 10), repeat=4)))
    least = np.square((lattice - centre) @ skew).sum(axis=1).min()
    fun = logged(lambda x: np.square((x - centre) @ skew).sum())
    assert minimize(fun, [(-9, 9)] * 4, integrality=True, maxfun=40).fun == pytest.approx(least)
    assert not (np.array(fun.calls) % 1).any()


def test_hock_schittkowski_71_which_has_an_equality():
    def fun(x):
        return x[0] * x[3] * x[:3].sum() + x[2], [x.prod(), x @ x]

    limits = NonlinearConstraint(None, [25, 40], [np.inf, 40])
    result = minimize(fun, [(1, 5)] * 4, constraints=limits, maxfun=60)
    assert result.success and result.fun == pytest.approx(17.0140173, rel=1e-4)


def test_linear_constraints_cost_no_evaluations():
    fun = logged(lambda x: np.square(x - [3, 0.4, 0.9, 0.2]).sum())
    rows = LinearConstraint([[0, 1, 1, 1], [1, 0, 4, 0]], [1, -np.inf], [1, 4.4])
    result = minimize(fun, [(0, 6)] * 4, integrality=[1, 0, 0, 0], constraints=rows, maxfun=40)
    assert result.x == pytest.approx([3, 0.425, 0.35, 0.225], abs=1e-3)
    assert min(np.min(rows.residual(x)) for x in fun.calls) > -1e-6


@pytest.mark.parametrize("bad", [np.nan, 1e20])
def test_it_learns_where_evaluations_fail(bad):
    fun = logged(lambda x: bad if x.sum() > 1 else np.square(x - 0.3).sum())
    result = minimize(fun, [(-1, 2)] * 3, maxfun=80)
    assert result.fun < 1e-3
    assert np.mean([x.sum() > 1 for x in fun.calls]) < 0.45  # of random points, 0.62 fail


def test_a_choice_that_pays_only_far_from_the_others_optimum():
    space = {"kind": expmip.Choice([*"abcd"]), "x": expmip.Real(0, 1), "y": expmip.Real(0, 1)}

    def fun(p):
        if p["kind"] == "c":
            return 9 * ((p["x"] - 0.85) ** 2 + (p["y"] - 0.8) ** 2) - 0.2
        return (p["x"] - 0.2) ** 2 + (p["y"] - 0.3) ** 2 + 0.01 * "abcd".index(p["kind"])

    assert all(minimize(fun, space, maxfun=90, rng=seed).fun < -0.19 for seed in range(4))


def test_known_points_guide_the_first_step():
    def fun(x):
        return np.square(x - [0.3, -0.2, 0.6]).sum()

    known = [(x, fun(x)) for x in np.random.default_rng(0).uniform(-1, 1, (25, 3))]
    assert minimize(fun, [(-1, 1)] * 3, known=known, maxfun=3).fun < 1e-3
    assert min(value for _, value in known) > 1e-2


def test_a_small_lattice_is_still_exhausted_and_proved():
    result = minimize(lambda x: np.sin(x @ [3, 7]), [(0, 4), (0, 5)], integrality=True)
    values = [np.sin(3 * i + 7 * j) for i in range(5) for j in range(6)]
    assert result.certified and (result.fun, result.nfev) == (min(values), 30)


@pytest.mark.parametrize(
    "fun", [lambda x: 1.0, lambda x: np.nan, lambda x: 1e307 * x[0], lambda x: 1e-300 * x @ x]
)
def test_odd_functions_get_their_budget(fun):
    assert minimize(fun, [(-9, 9), (0, 1)], integrality=[1, 0], maxfun=30).nfev == 30


def test_a_constraint_that_is_only_true_or_false():
    inside = NonlinearConstraint(lambda x: float(x @ x > 0.3), -np.inf, 0)
    assert minimize(sum, [(-1, 2)] * 2, constraints=inside, x0=[2, 2], maxfun=80).fun < -0.6


def test_the_same_call_gives_the_same_points_and_more_budget_goes_on():
    first, second = logged(simulate), logged(simulate)
    minimize(first, SPACE, constraints=LIMITS, maxfun=30)
    minimize(second, SPACE, constraints=LIMITS, maxfun=40)
    assert first.calls == second.calls[:30]


@pytest.mark.slow
def test_a_long_run_hands_over_and_gains_every_digit():
    result = minimize(lambda x: np.abs(x - 0.3).sum(), [(-1, 1)] * 3, maxfun=5000)
    assert result.nfev == 5000 and result.fun < 1e-8


@pytest.mark.parametrize("keywords", [{"method": "abb"}, {"lipschitz": 1}, {"polish": False}])
def test_other_searches_are_refused(keywords):
    with pytest.raises(ValueError, match="costly"):
        minimize(sum, [(0, 1)], **keywords)


def test_too_many_variables_get_the_usual_searches():
    with pytest.warns(UserWarning, match="costly"):
        assert minimize(sum, [(0, 1)] * 101, maxfun=400).fun < 1


def test_a_gate_that_allows_no_more_points_ends_the_run():
    gate = NonlinearConstraint(np.prod, -np.inf, 16, keep_feasible=True)
    result = minimize(sum, [(1, 64)] * 2, integrality=True, constraints=gate, maxfun=60)
    assert result.certified and result.nfev == sum(16 // k for k in range(1, 17))


@pytest.mark.slow
def test_a_gate_that_allows_none_ends_it_too():
    gate = NonlinearConstraint(lambda x: x @ x, 5, np.inf, keep_feasible=True)
    assert minimize(sum, [(-1, 1)] * 2, constraints=gate, maxfun=20).nfev == 0


def test_a_huge_gain_is_no_sentinel():
    def loss(x):
        return -1e6 * max(0, 1 - 100 * np.square(x - 0.3).sum())

    assert minimize(loss, [(-1, 1)] * 3, x0=[0.35] * 3, maxfun=100).fun < -0.9e6
