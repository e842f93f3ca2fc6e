"""Linear and nonlinear rows."""

import numpy as np
import pytest
from random_problems import Spy, Waves, integer_box, lattice
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from slow_cases import seeds, slow

import expmip
from expmip._base._settings import Settings
from expmip._base._status import Status
from expmip._highs import Answer

pytestmark = [pytest.mark.core, pytest.mark.filterwarnings("error")]

POLISH = pytest.mark.parametrize("polish", [False, True])
INF = np.inf


def bowl(x):
    return ((x - 2) ** 2).sum()


@pytest.mark.parametrize("seed", seeds(40, quick=12))
def test_matches_enumeration(seed):
    rng = np.random.default_rng(seed)
    n = 3 + seed % 3
    fun, row, bounds = Waves(rng, n), Waves(rng, n), integer_box(rng, n, 5)
    points = lattice(bounds)
    matrix = rng.integers(-3, 4, (1 + seed % 2, n)) * rng.choice([1, 0.1, 1e6, 1e-6])
    witness = points[rng.integers(len(points))]
    sides, limit = matrix @ witness, row(witness) + 0.1
    on_rows = np.abs(points @ matrix.T - sides) <= 1e-9 * np.abs(matrix).max()
    feasible = points[on_rows.all(axis=1) & (row(points) <= limit)]
    result = expmip.minimize(
        fun,
        bounds,
        integrality=True,
        constraints=[
            LinearConstraint(matrix, sides, sides, keep_feasible=seed % 4 == 0),
            NonlinearConstraint(row, -INF, limit),
        ],
        polish=False,
        relax=seed % 5 > 0,
    )
    assert result.x.tolist() == feasible[fun(feasible).argmin()].tolist() and result.certified


@POLISH
@pytest.mark.parametrize(
    "constraints",
    [
        LinearConstraint([2, 2], ub=7.4),
        LinearConstraint(sparse.csr_array([[2, 2]]), 1, 7.4),
        (LinearConstraint(sparse.coo_matrix([[-2, -2], [0, 0]]), [-7.4, 0], INF),),
        [LinearConstraint([1, 1], 3, 3)],
        Bounds([0, 0], [1.5, 2.5]),
        NonlinearConstraint(lambda x: 2 * x.sum(), -INF, 7.4),
        NonlinearConstraint(lambda x: [2 * x.sum(), x[0]], 0, 7.4),
        NonlinearConstraint(lambda x: (x[0], x.sum()), [-INF, 3], [INF, 3]),
        NonlinearConstraint(np.sum, 1, 3.7, jac=lambda x: sparse.csr_array([[1, 1]])),
        {"type": "ineq", "fun": lambda x, a: a - 2 * x.sum(), "args": (7.4,)},
        {"type": "eq", "fun": lambda x: x.sum() - 3, "jac": lambda x: [1, 1]},
        [{"type": "ineq", "fun": lambda x: []}, LinearConstraint([1, 1], ub=3.7)],
    ],
)
def test_each_form(constraints, polish):
    result = expmip.minimize(
        lambda x: -x.sum(), [(0, 3)] * 2, integrality=True, constraints=constraints, polish=polish
    )
    assert (result.fun, result.maxcv, result.certified) == (-3, 0, True)


@POLISH
def test_functions_share_each_point_and_see_it_once(polish):
    fun, row = Spy(bowl), Spy(lambda x: x**2)
    rows = NonlinearConstraint(row, 0, 2)
    result = expmip.minimize(fun, [(0, 3)] * 2, constraints=rows, polish=polish, maxfun=200)
    assert np.array_equal(fun.points, row.points) and len(row.calls) == result.nfev


@POLISH
@pytest.mark.parametrize("relax", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_keep_feasible(seed, relax, polish):
    rng = np.random.default_rng(seed)
    fun, matrix = Spy(Waves(rng, 5)), rng.normal(size=(3, 5))
    sides = matrix @ [1, 2, 1.3, 0.4, 2.2]
    result = expmip.minimize(
        fun,
        [(0, 4)] * 5,
        integrality=[1, 1, 0, 0, 0],
        constraints=LinearConstraint(matrix, sides - [0, INF, 1], sides, keep_feasible=True),
        x0=[4, 4, 4, 4, 4],
        relax=relax,
        polish=polish,
        maxfun=300,
    )
    excess = fun.points @ matrix.T - sides
    assert result.success and result.nfev == len(fun.calls) == 300
    assert excess.max() < 1e-12 and (excess >= [-1e-12, -INF, -1 - 1e-12]).all()


@POLISH
def test_a_linear_equality_on_continuous_variables(polish):
    row = LinearConstraint([1, 2, 3], 5, 5)
    result = expmip.minimize(
        bowl,
        [(0, 4)] * 3,
        integrality=[1, 0, 0],
        constraints=row,
        polish=polish,
        maxfun=200 if polish else 1000,
    )
    assert result.maxcv <= 1e-6 and result.fun == pytest.approx(1 + 36 / 13, rel=1e-3)


@POLISH
@pytest.mark.parametrize("scale", [1e-6, slow(1), slow(1e6)])
@pytest.mark.parametrize("kind", ["linear", "inequality", "equality"])
def test_scaling_a_row_changes_nothing_that_is_found(kind, scale, polish):
    if kind == "linear":
        row, best = LinearConstraint(scale * np.ones(3), ub=scale * 3.4), [1, 1.2, 1.2]
    else:
        lower = 0 if kind == "equality" else -INF
        row, best = NonlinearConstraint(lambda x: scale * (x @ x - 3.88), lower, 0), [1, 1.2, 1.2]
    result = expmip.minimize(
        bowl,
        [(0, 4)] * 3,
        integrality=[1, 0, 0],
        constraints=row,
        polish=polish,
        maxfun=200 if polish else 2000,
    )
    assert result.success and result.x == pytest.approx(best, abs=0.05)
    assert result.fun > bowl(np.array(best)) - 1e-4  # no gain from a tolerance that is too loose


@POLISH
def test_a_row_that_fails_marks_its_point_as_failed(polish):
    row = NonlinearConstraint(lambda x: np.nan if x[0] > 1 else x[1], -INF, 1)
    result = expmip.minimize(bowl, [(0, 4)] * 2, constraints=row, polish=polish, maxfun=1500)
    assert result.success and result.x[0] <= 1 and result.fun < 2.05


@pytest.mark.parametrize(
    ("bounds", "row"),
    [
        ([(0, None)] * 2, LinearConstraint([1, 1], ub=2)),
        ([(-INF, INF)] * 2, LinearConstraint([[1, 1], [1, -1]], -2, 2)),  # needs an LP
    ],
)
def test_rows_imply_bounds(bounds, row):
    result = expmip.minimize(bowl, bounds, integrality=True, constraints=row)
    assert result.x.tolist() == [1, 1] and result.certified


def test_a_bound_that_no_row_implies_is_refused():
    with pytest.raises(ValueError, match=r"must not be inf.*x\[1\]"):
        expmip.minimize(bowl, [(0, 1), (0, INF)], constraints=LinearConstraint([1, -1], ub=1))


@pytest.mark.parametrize(
    ("bounds", "row"),
    [
        ([(0, 9)] * 3, LinearConstraint([1, 1, 1], lb=28)),
        ([(0, 9)] * 3, LinearConstraint([0, 0, 0], lb=1)),
        ([(0, 99)] * 3, LinearConstraint([2, 4, -6], 7, 7)),
        ([(0, 99)] * 3, LinearConstraint([2, 4, -6], 7, 7, keep_feasible=True)),
        ([(-INF, INF)] * 3, LinearConstraint([[1, 1, 0]] * 2, [2, -INF], [INF, 1])),
    ],
)
def test_linear_rows_with_no_integer_point_are_reported_at_once(bounds, row):
    result = expmip.minimize(bowl, bounds, integrality=True, constraints=row)
    assert (result.success, result.status, result.dual_bound) == (False, Status.INFEASIBLE, INF)
    assert "admit no integer point" in result.message and result.maxcv == 1
    assert result.nfev == (0 if row.keep_feasible.any() else 1)


def test_a_tiny_coefficient_on_a_wide_variable_is_not_lost():
    rows = LinearConstraint([[1, 1, 1e-12], [1, -1, 0]], [-2, 0], [2, 0])
    bounds = [(-INF, INF)] * 2 + [(-1e13, 0)]
    result = expmip.minimize(lambda x: -x[0], bounds, constraints=rows, maxfun=100)
    assert result.fun == pytest.approx(-6)


@POLISH
@pytest.mark.parametrize("integer", [False, True])
def test_with_no_feasible_point_the_worst_row_is_named(integer, polish):
    rows = [
        LinearConstraint([1, 1], ub=9),
        NonlinearConstraint(lambda x: [0, bowl(x) + 3], -INF, 0),
    ]
    result = expmip.minimize(
        np.sum, [(0, 5)] * 2, integrality=integer, constraints=rows, polish=polish, maxfun=500
    )
    assert not result.success and not result.certified
    assert result.status == (Status.INFEASIBLE if integer else Status.MAXFUN)
    assert result.maxcv == pytest.approx(3, abs=1e-3)
    assert "row 1 of constraints[1] is violated most" in result.message


@POLISH
@pytest.mark.parametrize("kind", ["ordering", "sparse"])
def test_many_rows_give_a_feasible_point_from_few_evaluations(kind, polish):
    rng = np.random.default_rng(0)
    if kind == "ordering":
        n, matrix, lower, upper = 60, np.diff(np.eye(60), axis=0), 1, INF
    else:
        n, matrix = 200, rng.normal(size=(200, 200)) * (rng.random((200, 200)) < 0.02)
        sides = matrix @ rng.integers(0, 101, n)
        lower, upper = np.where(np.arange(n) < 20, sides, -INF), sides
    result = expmip.minimize(
        Waves(rng, n),
        [(0, 100)] * n,
        integrality=np.arange(n) % 2,
        constraints=LinearConstraint(sparse.csr_array(matrix), lower, upper),
        polish=polish,
        maxfun=30,
    )
    values = matrix @ result.x
    assert result.success and (lower - 1e-6 <= values).all() and (values <= upper + 1e-6).all()


@pytest.mark.parametrize(
    ("constraint", "error", "message"),
    [
        (bowl, TypeError, "must be a LinearConstraint"),
        ({"type": "less", "fun": bowl}, ValueError, "'eq' or 'ineq'"),
        ({"type": "eq", "fun": 3}, TypeError, "must be callable"),
        (LinearConstraint([1, 1, 1], 0, 1), ValueError, "3 columns, but there are 2"),
        (LinearConstraint([1, np.nan], 0, 1), ValueError, "NaN or infinite"),
        (LinearConstraint(np.eye(2), [0, 2], 1), ValueError, "no value fits row 1"),
        (NonlinearConstraint(bowl, np.nan, 1), ValueError, "no value fits"),
        (NonlinearConstraint(bowl, 0, [1, 2]), ValueError, "must return 2 numbers"),
        (NonlinearConstraint(bowl, 1, 1, keep_feasible=True), ValueError, "equality"),
        (NonlinearConstraint(lambda x: None, 0, 1), TypeError, "must return real numbers"),
        (NonlinearConstraint(lambda x: x[x > 1], 0, 1), ValueError, "must return"),
        (NonlinearConstraint(lambda x: x[x < 1], 0, 1), ValueError, "must return"),
    ],
)
def test_bad_constraints_are_refused_by_name(constraint, error, message):
    with pytest.raises(error, match=message) as caught:
        expmip.minimize(bowl, [(0, 3)] * 2, constraints=constraint)
    assert "constraints[0]" in str(caught.value)


def test_a_vector_row_learns_its_length_where_kept_rows_allow():
    rows = [
        LinearConstraint([1, 1], ub=3, keep_feasible=True),
        NonlinearConstraint(np.square, 0, 1),
    ]
    assert expmip.minimize(bowl, [(0, 3)] * 2, integrality=True, constraints=rows).fun == 2


@pytest.mark.parametrize("linear", [False, True])
def test_the_limit_on_rows(linear):
    rows = 1_000_001
    constraint = NonlinearConstraint(lambda x: np.zeros(rows), 0, 1)
    if linear:
        constraint = LinearConstraint(sparse.csr_array((rows, 2)), 0, 1)
    with pytest.raises(ValueError, match="more than 1000000 rows"):
        expmip.minimize(bowl, [(0, 3)] * 2, constraints=constraint, maxfun=1)


def test_the_search_for_a_first_point_shares_one_time_limit(monkeypatch):
    clock, limits = [0.0], []

    def fruitless_milp(*args, seconds=np.inf, **keywords):
        limits.append(seconds)
        clock[0] += 40
        return Answer(None)

    monkeypatch.setattr("expmip._problem._rows._linear.solve_milp", fruitless_milp)
    monkeypatch.setattr(Settings, "seconds_left", lambda settings: settings.maxtime - clock[0])
    rows = LinearConstraint([2] * 30, 31, 31)
    expmip.minimize(np.sum, [(0, 1)] * 30, integrality=1, constraints=rows, maxtime=100, maxfun=1)
    assert limits == [100, 60, 20]


@pytest.mark.parametrize(
    ("matrix", "steps"),
    [
        ([[-3700, -8, 925, -397, 75, 196]], [1, 3, 3, 0, 2, 3]),
        (
            [[5046, 2504, -9617, 2337, -48, -6502], [2316, -5533, -8181, 461, -2900, 7815]],
            [3, 0, 1, 1, 2, 2],
        ),
    ],
)
def test_equalities_far_from_the_origin_are_not_called_infeasible(matrix, steps):
    offset = 10**11
    sides = np.array(matrix) @ (offset + np.array(steps))
    rows = LinearConstraint(matrix, sides, sides)
    bounds = [(offset, offset + 3)] * 6
    result = expmip.minimize(np.sum, bounds, integrality=True, constraints=rows, maxfun=1)
    assert result.status == 1 and result.dual_bound == -np.inf


@pytest.mark.parametrize("method", ["direct", "abb"])
@pytest.mark.parametrize("discrete", [None, dict.fromkeys([0, 1], (1e-9, 2.2e-9, 8.2e-9, 1e-8))])
def test_a_row_on_tiny_variables_still_counts(method, discrete):
    result = expmip.minimize(
        lambda x: 1e9 * x.sum(),
        [(1e-9, 1e-8)] * 2,
        constraints=LinearConstraint([1, 1], 10.4e-9),
        discrete=discrete,
        method=method,
        maxfun=300,
        maxtime=60,
    )
    assert result.success and result.fun == pytest.approx(10.4, rel=1e-4)


@pytest.mark.parametrize("form", [np.array, list, sparse.csr_array])
def test_a_transposed_jac_is_refused(form):
    rows = NonlinearConstraint(
        lambda x: [x @ x, x[0] * x[1]],
        -np.inf,
        [2, 0.1],
        jac=lambda x: form(np.array([2 * x, [x[1], x[0], 0]]).T),
    )
    with pytest.raises(ValueError, match="must have 3 columns"):
        expmip.minimize(np.sum, [(-2, 2)] * 3, constraints=rows, maxfun=100)


def test_the_jac_of_one_row_may_be_a_column():
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 3, jac=lambda x: 2 * x[:, None])
    result = expmip.minimize(np.sum, [(-2, 2)] * 3, constraints=ball, maxfun=100)
    assert result.fun == pytest.approx(-3, abs=1e-4)
