"""Proofs across jumps, where the last float decides and a branch may be undefined."""

import itertools
import math

import numpy as np
import pytest
from jump_problems import JumpProblem, model_of
from pyomo_samples import free_model, pyo, written_and_read
from scipy.optimize import NonlinearConstraint
from slow_cases import seeds

import expmip
from expmip._abb import _step
from expmip._formulas._tracer import TraceError

pytestmark = pytest.mark.core
If = pyo.Expr_if


@pytest.fixture(autouse=True)
def small_trees(monkeypatch):
    monkeypatch.setattr(_step, "DEFAULT_NODES", 500)


@pytest.fixture
def prove(tmp_path):
    def solved(objective, *rows, x=(None, None), y=(None, None), whole=False):
        m = free_model(objective, *rows)
        m.x.bounds, m.y.bounds, m.x.domain = x, y, pyo.Integers if whole else pyo.Reals
        return expmip.solve(written_and_read(m, tmp_path), method="abb")

    return solved


def assert_proved(result, infimum):
    assert result.certified and result.dual_bound <= infimum
    assert result.fun == pytest.approx(infimum, rel=2e-4, abs=2e-6)


@pytest.mark.parametrize("rounding", [math.floor, math.ceil])
@pytest.mark.parametrize("factor", [0.1, 1 / 3, 1 / 12])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_whole_argument_falls_on_the_side_that_floats_give_it(prove, rounding, factor, sign):
    """In exact arithmetic 0.1 × 10 is above 1, and (1 / 3) × 3 below it."""

    def cost(rounded, n):
        return sign * (rounded(factor * n) - factor * n) + 1e-3 * n

    rounded = getattr(pyo, rounding.__name__)
    result = prove(lambda n, y: cost(rounded, n) + (y - n) ** 2, x=(1, 60), y=(0, 70), whole=True)
    assert_proved(result, min(cost(rounding, n) for n in range(1, 61)))


@pytest.mark.parametrize(
    ("objective", "x", "infimum"),
    [
        (lambda x, y: 30 * pyo.floor(x / 12) - 3 * x, (0, 100), -78),
        (lambda x, y: If(x > 2, x, 9), (0, 5), 2),
        (lambda x, y: If(x + y < 3, -x - y, 9) + (x - y) ** 2, (0, 5), -3),
        (lambda x, y: If(x * x + y * y > 4, x + y, 9), (0, 5), 2),
        (lambda x, y: pyo.floor(x + y) - x - y + (x - 2 * y) ** 2, (0, 5), -1),
    ],
)
def test_an_infimum_that_is_not_attained_is_approached(prove, objective, x, infimum):
    assert_proved(prove(objective, x=x, y=x), infimum)


@pytest.mark.parametrize(
    ("objective", "x", "least"),
    [
        (lambda x, y: pyo.floor(x / 12), (96, 100), 8),
        (lambda x, y: If(x < 1, -5, x), (1, 4), 1),
        (lambda x, y: If(x <= 1, -5, x), (1, 4), -5),
        (lambda x, y: If(x == 2.5, -5, x), (1, 4), -5),
        (lambda x, y: If(x <= 2, -1, 0) + If(x >= 2, -1, 0), (0, 4), -2),
        (lambda x, y: If(x < 2, -1, 0) + If(x > 2, -1, 0), (0, 4), -1),
        (lambda x, y: pyo.floor(x / 3) - pyo.ceil(x / 3), (0, 9), -1),
        (lambda x, y: pyo.floor(x / 3) + If(x >= 3, -1, 0), (0, 5), 0),
        (lambda x, y: 30 * pyo.ceil(x / 12) - 2 * x + abs(x - 30), (0, None), 18),
    ],
)
def test_the_value_on_a_jump_counts_and_no_other(prove, objective, x, least):
    assert_proved(prove(objective, x=x, y=(0, 1)), least)


def test_a_row_that_is_a_bound_has_no_tolerance(prove):
    assert_proved(prove(lambda x, y: pyo.floor(x), lambda x, y: x >= 3, x=(0, 9)), 3)


@pytest.mark.parametrize(
    ("objective", "least"),
    [
        (lambda x, y: If(x > 0, x * pyo.log(x), 0), -1 / math.e),
        (lambda x, y: If(x >= 1, pyo.log(x), x), -2),
        (lambda x, y: If(x > 0, x + 1 / x, 3), 2),
        (lambda x, y: If(x >= 0, pyo.sqrt(x), pyo.sqrt(-x) - x * x), math.sqrt(2) - 4),
        (lambda x, y: If(x > 0, If(x < 1, pyo.atanh(x), pyo.log(x)), -1), -1),
        (lambda x, y: If(x >= 1, pyo.floor(pyo.log(x)), -1), -1),
        (lambda x, y: If(x >= 1, pyo.log(x), -5) + pyo.log(x + 1.5) ** 2, -5),
    ],
)
def test_a_branch_may_be_undefined_where_it_is_not_taken(prove, objective, least):
    assert_proved(prove(objective, x=(-2, 3)), least)


def test_a_pole_that_no_taken_branch_reaches_leaves_the_first_bound_finite(monkeypatch):
    monkeypatch.setattr(_step, "DEFAULT_NODES", 1)
    objective = 0
    for x in map("v{}".format, range(6)):
        objective = (0, objective, (35, (29, x, 1), (43, x), 1))
    assert expmip.solve(model_of(objective, [(-4, 4)] * 6), method="abb").dual_bound > -1


def test_tightening_keeps_the_points_that_avoid_an_undefined_branch(prove):
    result = prove(lambda x, y: x, lambda x, y: If(x >= 1, pyo.log(x - 9), x * x) <= 1, x=(-5, 5))
    assert_proved(result, -1)


def test_a_term_that_is_needed_elsewhere_keeps_its_domain():
    root = (39, "v0")
    objective = (0, (0, "v0", root), (35, (29, "v0", 1), root, 0))
    assert_proved(expmip.solve(model_of(objective, [(-4, 4)]), method="abb"), 0)


@pytest.mark.filterwarnings("ignore:.*encountered in log")
def test_a_traced_function_with_steps_and_a_branch():
    def cost(x):
        trucks = np.ceil(x[0] / 12)
        discount = np.where((x[0] > 40) & (x[1] >= 2), np.log(x[0] - 40), 0)
        return 30 * trucks - 3 * x[0] - discount + np.floor(x[1]) ** 2

    cap = NonlinearConstraint(lambda x: np.floor(x[0] / 10) + x[1], -np.inf, 9.5)
    result = expmip.minimize(
        cost, [(0, 100), (0, 4)], integrality=[True, False], constraints=cap, method="abb"
    )
    points = itertools.product(range(101), range(5))
    assert_proved(result, min(cost(x) for x in points if cap.fun(x) <= cap.ub))


@pytest.mark.parametrize(
    ("stairs", "bounds"),
    [
        (lambda n: np.floor(np.log10(n)), (900, 1900)),
        (lambda n: -np.ceil(np.log2(2**30 - n)), (2**29 - 300, 2**29 + 900)),
        (lambda n: np.floor(np.sum(np.full(10, 0.1) * (n / 64))), (30, 120)),
    ],
)
def test_a_proof_follows_numpy_where_it_rounds_otherwise_than_the_formula(stairs, bounds):
    def fun(x):  # it is -1 just where a stair begins
        return stairs(x[0] - 0.5) - stairs(x[0])

    assert min(fun([float(n)]) for n in range(bounds[0], bounds[1] + 1)) == -1
    assert_proved(expmip.minimize(fun, [bounds], integrality=True, method="abb"), -1)


def test_a_pole_that_only_a_jump_reaches_is_covered():
    def fun(x):
        well = np.exp(-1e6 * (x[1] - 0.731) ** 2)
        return np.where(x[0] == 0, np.exp(-1 / x[0]) - 5 * well, 1) + np.sin(9 * x[1]) ** 2

    with np.errstate(all="ignore"):
        result = expmip.minimize(fun, [(0, 2), (0, 1)], method="abb")
        assert result.dual_bound <= fun(np.array([0.0, 0.731])) < -4


def test_a_comparison_that_can_meet_nan_is_refused():
    with (
        pytest.raises(TraceError, match="compares a value that can be NaN"),
        np.errstate(all="ignore"),
    ):
        expmip.minimize(lambda x: np.where(np.log(x[0]) < 9, 1, 0), [(-1, 2)], method="abb")


@pytest.mark.slow
def test_a_jump_under_fastmath_is_refused():
    fun = pytest.importorskip("numba").njit(fastmath=True)(lambda x: np.floor(x[0] / 3))
    with pytest.raises(TraceError, match="fastmath can move the jumps"):
        expmip.minimize(fun, [(0, 9)], method="abb")


@pytest.mark.parametrize("block", seeds(5, quick=1))
def test_no_point_contradicts_a_claim_about_a_random_problem(block):
    problems = [JumpProblem(seed) for seed in range(20 * block, 20 * block + 20)]
    models = [problem.check(nodes=60, points=400) for problem in problems]
    traced = [problem.check_traced(nodes=60, points=100) for problem in problems]
    assert sum(result.certified for result in models) >= 10
    assert sum(bool(result and result.certified) for result in traced) >= 8


@pytest.mark.parametrize(
    "term",
    [
        lambda on: np.where(on, np.int8(100), np.int8(20)) * 2,
        lambda on: np.where(on, np.uint8(3), np.uint8(9)) - np.uint8(5),
        lambda on: np.where(on, np.float32(4), np.float32(0)) + 1e8 - 1e8,
        lambda on: on * np.int8(100) * 2,
        lambda on: (np.array([100], np.int8) * on * 2)[0],
        lambda on: np.where(on, 4_000_000_000, 1) ** 2,
        lambda on: (on * 4_000_000_000 + 1) * 4_000_000_000,
    ],
)
@pytest.mark.filterwarnings("ignore:overflow")
def test_a_branch_that_numpy_would_wrap_or_round_is_refused(term):
    with pytest.raises(TraceError, match="Make those numbers floats"):
        expmip.minimize(lambda x: x[0] + term(x[1] > 0.99), [(0, 1)] * 2, method="abb")


def test_large_whole_branches_that_fit_are_not():
    fun = lambda x: x[0] - np.where(x[1] > 0.99, 4_000_000, 1) ** 2  # noqa: E731
    assert_proved(expmip.minimize(fun, [(0, 1)] * 2, method="abb"), -16e12)
