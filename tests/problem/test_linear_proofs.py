"""What is claimed from the linear rows alone never rests on HiGHS's word."""

import numpy as np
import pytest
from random_problems import lattice
from scipy import sparse
from scipy.optimize import LinearConstraint
from slow_cases import seeds

import expmip
from expcore._domain._polytope import Projector
from expmip._highs import Answer, LinearProgram, Outcome
from expmip._problem._rows._linear import Entries, LinearRows

pytestmark = pytest.mark.filterwarnings("error")

INF = np.inf
# min x subject to x - y >= 1 and (1 + gap) y - x >= 0, with x, y >= 0.
NEARLY_PARALLEL = """g3 1 1 0
 2 2 1 0 0
 0 0
 0 0
 0 0 0
 0 0 0 1
 0 {integers} 0 0 0
 4 1
 0 0
 0 0 0 0 0
C0
n0
C1
n0
O0 0
n0
r
2 1
2 0
b
2 0
2 0
k1
2
J0 2
0 1
1 -1
J1 2
0 -1
1 {slope!r}
G0 1
0 1
"""


@pytest.mark.parametrize("method", ["direct", "abb"])
@pytest.mark.parametrize("integers", [0, 2])
@pytest.mark.parametrize("gap", [1e-8, 1e-11, 0, -1e-8])
def test_nearly_parallel_rows_that_meet_far_away(tmp_path, gap, integers, method):
    path = tmp_path / "model.nl"
    path.write_text(NEARLY_PARALLEL.format(slope=1 + gap, integers=integers))
    result = expmip.solve(expmip.read_nl(path), method=method, maxfun=100, maxtime=1)
    assert (result.status == 6) == (gap <= 0)
    if gap > 0:
        assert result.dual_bound <= 2 / gap


def random_equalities(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.integers(-9, 10, (2, 5))
    sides = matrix @ rng.integers(0, 4, 5) + rng.integers(0, 2, 2)
    exists = (lattice([(0, 3)] * 5) @ matrix.T == sides).all(axis=1).any()
    unit = rng.choice([1, 0.1, 1e-9, 1e9])
    return LinearConstraint(unit * matrix, unit * sides, unit * sides), exists


@pytest.mark.parametrize("seed", seeds(20, 5))
def test_the_verdict_agrees_with_enumeration(seed):
    rows, exists = random_equalities(seed)
    result = expmip.minimize(np.sum, [(0, 3)] * 5, integrality=True, constraints=rows, maxfun=1)
    assert (result.success, result.status == 6) == (exists, not exists)


@pytest.mark.parametrize("seed", seeds(20, 5))
def test_a_solver_that_calls_everything_infeasible_is_not_believed(monkeypatch, seed):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(
        "expmip._problem._rows._linear.solve_milp", lambda *_, **__: Answer(None, True)
    )
    monkeypatch.setattr(LinearProgram, "solve", lambda _: Outcome.INFEASIBLE)
    monkeypatch.setattr(LinearProgram, "ray", lambda _: rng.normal(size=2))
    rows, exists = random_equalities(seed)
    result = expmip.minimize(np.sum, [(0, 3)] * 5, integrality=True, constraints=rows, maxfun=1)
    assert (result.status == 6) == (not exists)


def test_a_bound_that_the_solver_gets_wrong_gives_no_proof(monkeypatch):
    monkeypatch.setattr(LinearProgram, "point", lambda _: np.zeros(2))
    monkeypatch.setattr(LinearProgram, "duals", lambda _: np.zeros(2))
    rows = LinearConstraint([[1, 1], [1, -1]], -4, 4)
    result = expmip.minimize(
        lambda x: x[0], [(None, None)] * 2, integrality=True, constraints=rows, maxfun=200
    )
    assert result.fun == -4 and not result.certified


@pytest.mark.parametrize("seed", range(5))
def test_free_variables_under_rows_that_conflict(seed):
    matrix = np.random.default_rng(seed).normal(size=(5, 4))
    matrix[4] = -matrix[:4].sum(axis=0)
    result = expmip.minimize(np.sum, [(None, None)] * 4, constraints=LinearConstraint(matrix, 1))
    assert result.status == 6


@pytest.mark.parametrize("unit", [1, 0.1])
def test_divisibility_needs_no_search(unit):
    row = LinearConstraint(np.arange(2, 42, 2) * unit, 10001 * unit, 10001 * unit)
    assert expmip.minimize(np.sum, [(0, 999)] * 20, integrality=True, constraints=row).status == 6


@pytest.mark.parametrize(
    ("bounds", "integer", "rows"),
    [
        ([(0, None)] * 90, False, LinearConstraint(np.eye(90) - np.roll(np.eye(90), 1, 1), 1)),
        (
            [(0, 1000)] * 4,
            True,
            [LinearConstraint([2, 4, -6, 2], lb=1), LinearConstraint([-4, -8, 12, -4], lb=-2)],
        ),
        ([(0, 1)] * 30, True, LinearConstraint([[1] * 30, [1, -1] * 15], [15, 0], [15, 0])),
    ],
)
def test_conflicts_among_several_rows_are_proved_at_once(bounds, integer, rows):
    result = expmip.minimize(np.sum, bounds, integrality=integer, constraints=rows, maxfun=2)
    assert result.status == 6 and result.nfev == 1


@pytest.mark.parametrize("seed", seeds(30, 5))
def test_wide_equalities_that_a_point_meets_are_never_called_empty(monkeypatch, seed):
    monkeypatch.setattr("expmip._problem._rows._linear_proofs._MOST_BOXES", 0)
    monkeypatch.setattr(
        "expmip._problem._rows._linear.solve_milp", lambda *_, **__: Answer(None, True)
    )
    rng = np.random.default_rng(seed)
    matrix = rng.integers(-6, 7, (3, 5)) * rng.choice([1, 2, 0.1, 1 / 3], (3, 1))
    sides = matrix @ rng.integers(-99, 99, 5)
    rows = LinearConstraint(matrix, sides, sides)
    result = expmip.minimize(np.sum, [(-99, 99)] * 5, integrality=True, constraints=rows, maxfun=1)
    assert result.status != 6


def test_rows_that_only_look_empty_are_not_blamed_on_the_bounds():
    rows = LinearConstraint([[0.1, 0.2, 0.3], [0.3, 0.6, 0.9]], [1, -INF], [INF, 1])
    result = expmip.minimize(np.sum, [(None, None)] * 3, constraints=rows, maxfun=20)
    assert not result.success and "No feasible point was found" in result.message


def test_maxtime_ends_the_rounding_onto_many_rows():
    rng = np.random.default_rng(1)
    matrix = sparse.csr_array(rng.integers(0, 100, (60, 600)) * 1.0)
    sides, box = matrix @ np.full(600, 5), (np.zeros(600), np.full(600, 10.0))
    rows = LinearRows(
        Entries.of(matrix), 0 * sides, sides, np.zeros(60, bool), (), np.full(60, 1e-6)
    )
    polytope = rows.polytope(*box, np.ones(600, bool))
    outside = box[0] + 7.3  # no single pass of rounding reaches the rows from there
    assert Projector(polytope).projected(outside, *box, whole=True) is not None
    polytope.give_up_after(0)
    assert Projector(polytope).projected(outside, *box, whole=True) is None
