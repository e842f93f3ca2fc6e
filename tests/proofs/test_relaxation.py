"""Both LP solvers agree with SciPy's, while the box, the cost and the cuts keep changing."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp
from slow_cases import seeds

import expmip
from expcore._bounding._cutting._cuts import CutPool, Envelopes
from expcore._bounding._lp._relaxation import Relaxation
from expcore._functions._tape import Op
from expmip._abb._relaxation._lp import HighsRelaxation, column_units
from expmip._formulas._columns import Columns, Row
from expmip._formulas._tighten import matrix_forms

pytestmark = pytest.mark.core
INF = np.inf


def never(cost, box):
    raise AssertionError("the simplex method gave up")


def least(pool, cost, box):
    """By SciPy: the minimum, or +inf if there is no point."""
    lo, hi, starts, columns, values = pool.export(0)
    matrix = sparse.csr_array((values, columns, [*starts, len(values)]), (len(lo), len(box)))
    result = milp(cost, bounds=Bounds(*box.T), constraints=LinearConstraint(matrix, lo, hi))
    assert result.status in (0, 2)
    return result.fun if result.status == 0 else INF


def random_relaxation(rng, n=7):
    """Small whole entries make it degenerate. Some rows are equalities, and one is repeated."""
    columns = Columns(np.full(n, -2.0), np.full(n, 3.0), np.zeros(n, bool))
    for u, v in rng.integers(0, n, (9, 2)).tolist():
        columns.binary(Op.MUL, min(u, v), max(u, v))
    matrix = rng.integers(-2, 3, (6, len(columns))) * (rng.random((6, len(columns))) < 0.3)
    hi = rng.integers(0, 4, 6).astype(float)
    rows = list(map(Row, matrix_forms(matrix), np.where(rng.random(6) < 0.3, hi, -INF), hi))
    rows = [Row({}, -INF, INF), *rows, rows[0]]
    root = columns.box()
    pool = CutPool(columns.freeze(rows, {}), range(len(rows)), column_units(root))
    return pool, root, Envelopes(pool, np.full(len(root), 3, np.uint8), root)


@pytest.mark.parametrize("seed", seeds(20, quick=4))
def test_each_bound_is_the_minimum_and_each_point_attains_it(seed):
    rng = np.random.default_rng(seed)
    pool, root, envelopes = random_relaxation(rng)
    cost = np.zeros(len(root))
    lp = Relaxation(pool, cost, never, lambda: None)
    highs = HighsRelaxation(pool, column_units(root), lambda: None)
    for step in range(12):
        box = root.copy()
        for j in rng.integers(0, len(root), 3):
            box[j] = np.sort(rng.uniform(*root[j], 2)) if step % 3 else root[j].mean()
        if step % 4 == 0:
            cost = rng.integers(-1, 2, len(root)).astype(float)
            lp.set_cost(cost)
        lp.move_to(box)
        for _ in range(3):
            truth = least(pool, cost, box)
            for bound, z in (highs.solve(cost, box)[:2], (lp.solve(box, INF), lp.z)):
                assert bound == pytest.approx(truth, abs=1e-6)
                assert z is None if truth == INF else cost @ z == pytest.approx(truth, abs=1e-6)
            if lp.z is None or not envelopes.separate(lp.z, box):
                break
        truth = least(pool, cost, box)
        assert truth - 0.5 <= lp.solve(box, truth - 0.5) <= truth + 1e-6


def test_free_columns_get_a_minimiser_and_an_unbounded_lp_a_far_point():
    columns = Columns(np.full(2, -INF), np.full(2, INF), np.zeros(2, bool))
    rows = map(Row, matrix_forms(np.array([[1.0, 2], [3, -1]])), [-INF, -INF], [4, 5])
    pool = CutPool(columns.freeze([Row({}, -INF, INF), *rows], {}), range(3), np.ones(2))
    lp = Relaxation(pool, np.array([-1.0, -1]), never, lambda: None)
    assert lp.solve(columns.box(), INF) <= -3
    assert lp.z == pytest.approx([2, 1])
    lp.set_cost(np.array([1.0, 0]))
    assert lp.solve(columns.box(), INF) == -INF and lp.z[0] < -1e5


def test_an_array_of_the_wrong_kind_is_refused():
    pool, root, _ = random_relaxation(np.random.default_rng(0))
    lp = Relaxation(pool, np.zeros(len(root)), never, lambda: None)
    for box in (root[1:], root.tolist(), root.astype(np.float32), root[::-1], root.ravel()):
        with pytest.raises(ValueError, match=r"shape|array"):
            lp.solve(box, INF)


@pytest.mark.slow
def test_a_relaxation_that_is_too_large_for_the_core_goes_to_highs(monkeypatch):
    calls, solve = [], HighsRelaxation.solve
    monkeypatch.setattr(HighsRelaxation, "solve", lambda *args: calls.append(1) or solve(*args))
    slopes = np.linspace(1, 2, 1100)
    result = expmip.minimize(
        lambda x: slopes @ x - x @ x,
        [(0, 1.5)] * len(slopes),
        constraints=LinearConstraint(np.ones(len(slopes)), ub=3),
        method="abb",
    )
    assert calls and result.certified
    assert result.fun == pytest.approx(1.5 * slopes[:2].sum() - 4.5, rel=1e-4)


@pytest.mark.slow
def test_highs_takes_over_for_good_once_the_inverse_has_filled_up(monkeypatch):
    monkeypatch.setattr("expmip._highs._linear_program._LEAST_SECONDS", 100)  # on a busy machine
    rng, n = np.random.default_rng(0), 1000
    columns = Columns(np.zeros(n), np.ones(n), np.zeros(n, bool))
    matrix = rng.normal(size=(n, n)) * (rng.random((n, n)) < 6 / n)
    rows = [Row({}, -INF, INF), *(Row(form, -0.1, 0.1) for form in matrix_forms(matrix))]
    box, calls = columns.box(), []
    pool = CutPool(columns.freeze(rows, {}), range(len(rows)), np.ones(n))
    highs = HighsRelaxation(pool, np.ones(n), lambda: None)
    lp = Relaxation(
        pool, np.zeros(n), lambda *args: calls.append(1) or highs.solve(*args), lambda: None
    )
    for cost in rng.normal(size=(3, n)):
        lp.set_cost(cost)
        assert lp.solve(box, INF) == pytest.approx(least(pool, cost, box), abs=1e-5)
    assert len(calls) > lp.failures
