"""A bound covers every point that counts as feasible, by tolerance or by rounding."""

import math

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, linprog

import expmip
from expmip._abb import _step
from expmip._base._status import Status

INF = math.inf
THIRD = 0.3333333
CUT = "times that tolerance"


def prove(fun, bounds, **keywords):
    return expmip.minimize(fun, bounds, method="abb", **keywords)


def assert_proved(result, optimum, error=1e-5):
    assert result.certified, result.message
    assert result.dual_bound <= optimum + 1e-9 * abs(optimum)
    assert result.fun == pytest.approx(optimum, rel=1e-4, abs=error)


def model_of(folder, objective, bounds, rows=(), linear=(), integers=0):
    """Formulas are in an .nl file's words, and ranges are pairs. The last variables are whole."""
    n, m = len(bounds), len(rows) + len(linear)

    def side(lo, hi):
        return f"1 {hi!r}" if lo == -INF else f"2 {lo!r}" if hi == INF else f"0 {lo!r} {hi!r}"

    lines = ["g3 1 1 0", f"{n} {m} 1 0 0", f"{len(rows)} 1", "0 0", f"{n} {n} {n}", "0 0 0 1"]
    lines += [f"0 0 {integers} 0 0", f"{n * len(linear)} 0", "0 0", "0 0 0 0 0"]
    for i, text in enumerate([row[0] for row in rows] + ["n0"] * len(linear)):
        lines += [f"C{i}", *text.split()]
    lines += ["O0 0", *objective.split(), *["r"] * bool(m)]
    lines += [*(side(*row[1:]) for row in (*rows, *linear)), "b", *(side(*b) for b in bounds)]
    for i, (slopes, _, _) in enumerate(linear, len(rows)):
        lines += [f"J{i} {n}", *(f"{j} {a!r}" for j, a in enumerate(slopes))]
    (folder / "model.nl").write_text("\n".join(lines) + "\n")
    return expmip.read_nl(folder / "model.nl")


def transport(size):
    return np.r_[np.kron(np.eye(size), np.ones(size)), np.kron(np.ones(size), np.eye(size))]


@pytest.mark.parametrize("keywords", [{}, {"rng": 1}, {"polish": False}])
def test_supplies_with_nine_digits(keywords):
    cost, sides = np.array([17.0, 13, 10, 6, 6, 1, 2, 1, 4]), [33.3333333] * 3 + [50, 30, 20]
    rows = LinearConstraint(transport(3), sides, sides)
    result = prove(lambda x: cost @ x, [(0, 100)] * 9, constraints=rows, **keywords)
    assert_proved(result, 1820 / 3)
    assert result.maxcv < 1e-7


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("by_highs", [False, True])
def test_shares_in_single_precision(seed, by_highs):
    rng = np.random.default_rng(seed)
    shares, cost = rng.random((2, 4), np.float32), rng.integers(1, 20, 16).astype(float)
    sides = np.concatenate([v / v.sum() for v in shares]).astype(float)
    exact = np.concatenate([v / v.sum() for v in shares.astype(float)])
    rows = LinearConstraint(transport(4), sides, sides)
    # Columns that nothing uses put the LP beyond the core's own solver.
    bounds = [(0, 1)] * (1001 if by_highs else 16)
    rows.A = np.pad(rows.A, ((0, 0), (0, len(bounds) - 16)))
    result = prove(lambda x: cost @ x[:16], bounds, constraints=rows, polish=False)
    assert_proved(result, linprog(cost, A_eq=transport(4), b_eq=exact).fun)


# With y = 1, each asks for a hair more than x can give. With y = 0 all is well, at a higher cost.
BRANCHES = {
    "a bound": ([(0, THIRD), (0, 1)], LinearConstraint([3, -1], 0, INF)),
    "an equality": ([(0, THIRD), (0, 1)], LinearConstraint([3, -1], 0, 0)),
    "a chain": ([(0, 1), (0, 1)], LinearConstraint([[1, 0], [-3e3, 1e3]], -INF, [THIRD, 0])),
    "a curve": (
        [(0, 1.4142135), (0, 1)],
        NonlinearConstraint(lambda x: x[0] ** 2 - 2 * x[1], 0, 0),
    ),
    "a lattice": ([(0, 1), (0, 1)], NonlinearConstraint(lambda x: np.exp(x[1]), 0, 2.7182818)),
}


@pytest.mark.parametrize("name", BRANCHES)
def test_a_branch_that_only_the_tolerance_admits(name):
    bounds, row = BRANCHES[name]
    keywords = {"constraints": row, "integrality": [False, True], "x0": [0, 0]}
    assert_proved(prove(lambda x: 100 - 50 * x[1], bounds, **keywords), 50)
    result = expmip.minimize(lambda x: 100 - 50 * x[1], bounds, lipschitz=[0, 50], **keywords)
    assert result.dual_bound <= 50


def test_rows_on_a_list_of_values():
    row = LinearConstraint([2], -INF, float(np.float32(6.6)))
    values = {0: [1, 1.5, 2.2, 3.3, 4.7]}
    assert_proved(prove(lambda x: -x[0], [(1, 4.7)], discrete=values, constraints=row), -3.3)


def test_a_nonlinear_row_on_a_variable_that_a_linear_one_pins():
    rows = [
        LinearConstraint([1, 0], 2, 2),
        NonlinearConstraint(lambda x: x[0] ** 0.5, 0, 1.4142135),
    ]
    assert_proved(prove(lambda x: x[0] + x[1] ** 2, [(0, 5), (-1, 1)], constraints=rows), 2)


@pytest.mark.parametrize("method", ["abb", "direct"])
def test_rows_that_meet_within_their_tolerances_are_not_infeasible(method, tmp_path):
    chain = [([1.0, 0.0], -INF, THIRD), ([3000.0, 0.0], 1000.0, INF)]
    rows = [LinearConstraint(*row) for row in chain]
    keywords = {"method": method, "maxfun": 200}
    results = [expmip.minimize(lambda x: x[1], [(0, 1)] * 2, constraints=rows, **keywords)]
    for curves, linear in [
        ([], chain),
        ([("o77 v1", -INF, 0.5)], chain),
        ([("o2 v0 v0", 1.0000001, INF)], []),
    ]:
        model = model_of(tmp_path, "v1", [(0.0, 1.0)] * 2, curves, linear)
        results.append(expmip.solve(model, **keywords))
    for result in results:
        assert result.status != Status.INFEASIBLE and result.dual_bound <= 0
        assert result.certified or method == "direct"


def test_rows_that_conflict_by_more_are_still_infeasible():
    sides = [33.3333] * 3 + [50, 30, 20]
    rows = LinearConstraint(transport(3), sides, sides)
    assert prove(np.sum, [(0, 100)] * 9, constraints=rows).status == Status.INFEASIBLE


def test_the_bound_follows_feasibility_tol():
    row = NonlinearConstraint(lambda x: 0.333 * x[0] * x[1], 1, INF)
    keywords = {"constraints": row, "integrality": True}
    for tolerance, optimum in (1e-6, 5), (2e-3, 4):
        options = {"feasibility_tol": tolerance}
        result = prove(
            lambda x: x[0] + x[1] + (x[0] - 1) * x[1], [(1, 9)] * 2, **keywords, options=options
        )
        assert_proved(result, optimum)


def test_a_gap_closes_on_a_point_that_needs_the_tolerance():
    rows = LinearConstraint([[1, 1], [1, 1]], [1, -INF], [INF, 3 * THIRD])
    result = prove(lambda x: 100 * (x[0] + x[1] - 1), [(0, 1)] * 2, constraints=rows)
    assert result.certified and result.dual_bound <= -100e-6 and CUT not in result.message


@pytest.mark.parametrize(
    ("fun", "optimum"),
    [(lambda x: 1000 * (x[0] - x[1]), 0), (lambda x: 1 - np.sqrt(x[1]) + 50 * x[0], 1)],
)
def test_tolerance_is_not_spent_on_the_objective_alone(fun, optimum):
    row = LinearConstraint([1, -1], 0, INF)
    result = prove(fun, [(0, 1)] * 2, constraints=row, integrality=[True, False])
    assert_proved(result, optimum, 2e-6)
    assert CUT in result.message and result.maxcv <= 2e-9


@pytest.mark.parametrize("weight", [1, 1000])
@pytest.mark.parametrize("floor", [-INF, 0])
def test_a_variable_that_carries_the_objective(weight, floor):
    row = NonlinearConstraint(lambda x: x[1] - (x[0] - 0.3) ** 2, 0, INF)
    result = prove(lambda x: weight * x[1], [(-1, 1), (max(floor, -9), 9)], constraints=row)
    assert_proved(result, 0)
    assert result.dual_bound <= -0.999e-6 * weight or floor == 0 or CUT in result.message


def test_a_tree_is_begun_anew_when_the_tolerances_grow(monkeypatch):
    advance, bounds = _step.BranchAndBoundStep._advance, []

    def loosening(step):
        advance(step)
        if not bounds:
            step._state.judge.doubts.rounding[:] = 0.1  # as if such errors had been measured
            step._state.judge.review()
            bounds.append(step.dual_bound)

    monkeypatch.setattr(_step.BranchAndBoundStep, "_advance", loosening)
    row = NonlinearConstraint(lambda x: x[0] ** 1.5, 8.05, INF)
    assert_proved(prove(lambda x: x[0], [(0, 9)], integrality=True, constraints=row), 4)
    assert bounds == [-INF]


def test_a_bound_above_the_incumbent_proves_nothing():
    def emptying(base):
        return type("Propagator", (base,), {"tighten": lambda self, box: False})

    pytest.importorskip("mpmath")
    from audit import extended

    with extended(Propagator=emptying):
        result = prove(lambda x: x[0] ** 2, [(-1, 3)])
    assert result.success and not result.certified and result.status == Status.EXHAUSTED
    assert result.dual_bound == -INF and "contradicts" in result.message


# At x = 10, floats put each operand on the edge of its domain, and exact arithmetic past it.
EDGES = {
    "sqrt": lambda x: np.sqrt(1 - 0.1 * x),
    "power": lambda x: (1 - 0.1 * x) ** 1.5,
    "arccos": lambda x: np.arccos(0.1 * x),
    "arcsin": lambda x: np.arcsin(-0.1 * x) + np.pi / 2,
    "arccosh": lambda x: np.arccosh(2 - 0.1 * x),
    "a root of a logarithm": lambda x: np.sqrt(-np.log(0.1 * x)),
    "two roots": lambda x: np.sqrt(1 - 0.1 * x) + np.sqrt(x - 10),
}


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("name", EDGES)
@pytest.mark.parametrize(
    ("bounds", "is_whole"), [((10, 10), False), ((10, 12), False), ((7, 12), True)]
)
def test_the_edge_of_a_domain(name, bounds, is_whole):
    def fun(x):
        return EDGES[name](x[0]) + x[1]

    assert fun([10.0, 0]) == 0
    assert_proved(prove(fun, [bounds, (0, 999)], integrality=[is_whole, True]), 0)


def test_the_edge_of_a_domain_in_a_row_of_a_model(tmp_path):
    row = ("o39 o1 n1 o2 n0.1 v0", -INF, 5.0)
    model = model_of(tmp_path, "o0 v0 v1", [(10.0, 12.0), (0.0, 999.0)], [row], integers=1)
    assert_proved(expmip.solve(model, method="abb"), 10)


@pytest.mark.filterwarnings("ignore:invalid value", "ignore:divide by zero")
@pytest.mark.parametrize("pole", [np.log, lambda u: -1e-15 / u, lambda u: -1e-7 * u**-0.5])
def test_a_pole_that_rounding_avoids(pole):
    def fun(x):  # at 1, the operand is 0 in exact arithmetic and 1.1e-16 in floats
        return pole(x[0] - 1 / x[0] / 49 * 49) + x[1]

    result = prove(fun, [(1, 5), (0, 99)], integrality=True, x0=[5, 50])
    assert_proved(result, fun([1.0, 0]))


@pytest.mark.parametrize("method", ["abb", "direct"])
@pytest.mark.parametrize(
    ("dividend", "sides"), [(1, (-INF, -1.0)), (-1, (1.0, INF)), (1, (2.0, INF))]
)
def test_a_remainder_lies_between_zero_and_the_divisor(dividend, sides, method, tmp_path):
    model = model_of(tmp_path, "v0", [(0.0, 1.0)], [(f"o4 n{dividend} v0", *sides)])
    for y in (5e-324, 1e-310, 1e-300, 3e-17):
        assert 0 <= dividend * model.nonlinear.fun([y])[0] <= y
    assert expmip.solve(model, method=method, maxfun=300).status == Status.INFEASIBLE


@pytest.mark.parametrize("method", ["abb", "direct"])
@pytest.mark.parametrize(
    "row",
    [
        ("o43 o44 v0", 2000.0, INF),  # log(exp(x))
        ("o3 o44 v0 n1e300", 1e200, INF),
        ("o3 o44 o1 v0 n1 o44 v0", -INF, 0.1),  # exp(x - 1) / exp(x)
    ],
)
def test_an_overflow_meets_no_row(row, method, tmp_path):
    model = model_of(tmp_path, "v0", [(700.0, 720.0)], [row], integers=1)
    result = expmip.solve(model, method=method, x0=[710])
    assert not result.success and not result.certified


@pytest.mark.parametrize("method", ["abb", "direct"])
def test_an_overflow_makes_no_optimum(method, tmp_path):
    model = model_of(tmp_path, "o3 o44 o1 v0 n1 o44 v0", [(705.0, 712.0)], integers=1)
    assert expmip.solve(model, method=method, x0=[710]).fun == pytest.approx(1 / math.e)


def test_an_overflow_that_leaves_no_doubt_counts(tmp_path):
    model = model_of(tmp_path, "v0", [(800.0, 810.0)], [("o44 v0", 5.0, INF)], integers=1)
    assert expmip.solve(model).fun == 800


def test_maxtime_ends_a_tree_that_needs_no_evaluation(tmp_path):
    model = model_of(tmp_path, "o3 o41 v0 v0", [(-1.0, 1.0)])  # sin(x) / x, which has no bound at 0
    known = [([x], math.sin(1)) for x in (-1.0, 1.0)]
    result = expmip.solve(model, method="abb", known=known, maxtime=1e-9)
    assert (result.status, result.nfev) == (Status.MAXTIME, 0)


def test_a_row_that_pinned_variables_hold_still_has_its_size_as_scale():
    matrix = [[-10, 0, -10, 6.666667], [3, -2, 1, 0], [10, 0, 0, -3.333333]]
    rows = LinearConstraint(matrix, [-INF, 2.142857, 18.888889], [-19.206348, 2.142857, 18.888889])
    root = NonlinearConstraint(lambda x: np.sqrt(x[3] + x[1]), 1.527525, 1.527525)
    result = prove(
        np.sum,
        [(0, 3), (0, 3), (0, 4), (0, 1)],
        integrality=[1, 1, 0, 0],
        discrete={2: np.round(np.arange(5) / 7, 6)},
        constraints=[rows, root],
    )
    assert_proved(result, 4 + 0.142857 + 1 / 3)


@pytest.mark.parametrize("width", [1e-3, 1e-2, 1e-1])
@pytest.mark.parametrize("miss", [4e-7, 1e-5])
def test_infeasibility_is_proved_only_for_the_widest_tolerance(width, miss):
    """Along the linear row the root is constant, so samples there would give it the scale 1."""
    level = math.sqrt(2 + width) + miss
    root = NonlinearConstraint(lambda x: np.sqrt(x[0] + x[1]), level, level)
    row = LinearConstraint([1, 1], 2 + width, 2 + width)
    result = prove(lambda x: x[0], [(1, 1 + width)] * 2, constraints=[row, root])
    if miss > 1e-6:
        assert result.status == Status.INFEASIBLE
    else:
        assert result.dual_bound <= 1
        assert result.success or "infeasibility is not proved" in result.message
