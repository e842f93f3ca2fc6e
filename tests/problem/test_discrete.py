"""Variables that take their values from lists."""

import numpy as np
import pytest
from random_problems import Spy, Waves, grid
from scipy.optimize import LinearConstraint, NonlinearConstraint
from slow_cases import seeds

import expmip
from expmip._api._study import open_study
from expmip._base._settings import Settings

pytestmark = pytest.mark.core

E12 = np.outer(
    [100, 1000, 10000], [1, 1.2, 1.5, 1.8, 2.2, 2.7, 3.3, 3.9, 4.7, 5.6, 6.8, 8.2]
).ravel()
FREE = (None, None)


def random_lists(rng):
    """One uneven list, one that may be even, and a plain integer range."""
    second = 0.1 * np.arange(3, 30, 4) if rng.random() < 0.5 else rng.uniform(-4, 4, 6)
    return [rng.uniform(-4, 4, rng.integers(1, 9)), second, np.arange(-2.0, 3)]


@pytest.mark.parametrize("seed", seeds(40, quick=12))
def test_matches_enumeration(seed):
    rng = np.random.default_rng(seed)
    axes, fun = random_lists(rng), Spy(Waves(rng, 3))
    points = grid(axes)
    matrix = rng.normal(size=(seed % 3, 3))
    upper = matrix @ points[rng.integers(len(points))]
    lower = np.where(rng.random(upper.size) < 0.3, upper, -np.inf)
    kept, relax = rng.random(2) < 0.5

    def meets_rows(x):
        return ((lower - 1e-9 <= x @ matrix.T) & (x @ matrix.T <= upper + 1e-9)).all(axis=1)

    result = expmip.minimize(
        fun,
        [FREE, FREE, (-2, 2)],
        integrality=[0, 0, 1],
        discrete={0: axes[0], 1: axes[1]},
        constraints=LinearConstraint(matrix, lower, upper, kept) if upper.size else (),
        relax=relax,
        polish=seed % 2,
    )
    feasible = points[meets_rows(points)]
    assert result.x.tolist() == feasible[fun.fun(feasible).argmin()].tolist()
    assert result.certified and result.fun == fun.fun(result.x) and result.maxcv < 1e-9
    assert not kept or meets_rows(fun.points).all()
    assert relax or all(np.isin(fun.points[:, j], axes[j]).all() for j in range(3))
    assert len(np.unique(fun.points, axis=0)) == result.nfev


def test_everything_that_the_user_sees_is_in_values():
    fun, row, seen = Spy(lambda r: abs(r[1] / r.sum() - 0.37)), Spy(np.sum), []
    result = expmip.minimize(
        fun,
        [(0, 2e4), FREE],
        discrete={0: set(E12), 1: E12[::-1]},
        constraints=NonlinearConstraint(row, 5e3, np.inf),
        x0=[4700, 330],
        callback=seen.append,
    )
    pairs = grid([E12[E12 <= 2e4], E12])
    assert result.fun == min(map(fun.fun, pairs[pairs.sum(axis=1) >= 5e3]))
    assert fun.calls[0].tolist() == [4700, 330]
    assert np.array_equal(fun.points, row.points)
    assert fun.points.min() >= 100 and fun.points[:, 0].max() <= 18000
    assert np.isin([result.x, *seen, *(record.z for record in result.trace)], E12).all()
    assert min(record.x.min() for record in result.trace) >= 100


def test_a_start_moves_to_the_nearest_listed_value():
    result = expmip.minimize(
        np.sum, [(0, 99)] * 2, discrete=dict.fromkeys([0, 1], (1, 2, 50)), x0=[25, 99], maxfun=1
    )
    assert result.x.tolist() == [2, 50]


@pytest.mark.parametrize("polish", [False, True])
@pytest.mark.parametrize("kept", [False, True])
def test_continuous_variables_absorb_a_bent_equality(kept, polish):
    fun = Spy(lambda x: (x[0] - 3) ** 2 + (x[1] - 1) ** 2 + (x[2] - 2) ** 2)
    result = expmip.minimize(
        fun,
        [FREE, (0, 9), (0, np.inf)],
        discrete={0: [0.1, 0.25, 1, 2.7, 3.9, 8, 40]},
        constraints=LinearConstraint([1, 1, 1], 7, 7, kept),
        polish=polish,
        maxfun=1000,
    )
    assert result.success and result.x[0] == 3.9
    assert result.x[1:] == pytest.approx([1.05, 2.05], abs=1e-2)
    assert not kept or np.abs(fun.points.sum(axis=1) - 7).max() < 1e-12


@pytest.mark.parametrize("kept", [False, True])
def test_rows_that_no_listed_value_meets_are_reported_at_once(kept):
    result = expmip.minimize(
        np.sum,
        [FREE, FREE, (0, 1)],
        discrete={0: [1, 2, 10], 1: [0, 1, 20]},
        constraints=LinearConstraint([1, 1, 1], 5, 8, kept),
    )
    assert (result.success, result.status, result.nfev) == (False, 6, 0 if kept else 1)
    assert f"constraints[0] is violated most, by {result.maxcv:.3g}" in result.message
    assert result.maxcv == pytest.approx(max(5 - result.x.sum(), result.x.sum() - 8))


def test_a_tiny_coefficient_gives_no_false_proof():
    side = 0.11 * 6 - 0.54 * 0.58 + 1.5e-15 * 8e13
    result = expmip.minimize(
        np.sum,
        [(2, 7), FREE, (3e13, 13e13)],
        integrality=[1, 0, 1],
        discrete={1: [0.01, 0.06, 0.09, 0.16, 0.33, 0.41, 0.58]},
        constraints=LinearConstraint([0.11, -0.54, 1.5e-15], side, side),
        polish=False,
        maxfun=200,
    )
    assert result.success


def test_a_jacobian_is_called_in_values_and_used_in_indices():
    row = NonlinearConstraint(np.prod, 0, 9, jac=lambda x: x[::-1])
    settings = Settings(constraints=row, discrete={0: [1, 2, 6]})
    with open_study(np.sum, [(0, 9)] * 2, (), settings) as study:
        problem = study.run.state.problem
    x = np.array([1.5, 3.0])
    by_values = problem.jacobians[1](problem.space.values(x))
    assert problem.space.chained(x, by_values).tolist() == [[3 * (6 - 2), 4]]


def test_indices_that_stand_for_one_value_are_one_point():
    fun = Spy(np.sum)
    lists = {0: [-7, 1e3, 1e3 + 1e-9]}
    with open_study(fun, [FREE], (), Settings(discrete=lists, polish=False, maxfun=99)) as study:
        study.result()
        study.run.state.evaluator.ids(np.r_[1e-18 * np.arange(20), 1 + 1e-6 * np.arange(20)])
    assert len(np.unique(fun.points)) == len(fun.calls)


def test_extreme_values_stay_exact():
    values = [-1.7e308, -5e-324, 0, 0.1 + 0.2, 0.3, 1.7e308]
    fun = Spy(lambda x: float(x[0] != 0.1 + 0.2))
    result = expmip.minimize(fun, [FREE], discrete={0: values}, x0=[1e308])
    assert result.x[0] == 0.1 + 0.2 and np.isfinite(fun.points).all()


@pytest.mark.parametrize(
    ("discrete", "error", "message"),
    [
        ([[1, 2]], TypeError, "must be a dict"),
        ({2: [1]}, ValueError, "key 2.*0 to 1"),
        ({-1: [1]}, ValueError, "key -1"),
        ({"a": [1]}, ValueError, "key 'a'"),
        ({0: []}, ValueError, r"no value of variable x\[0\]"),
        ({0: [7, 8]}, ValueError, r"no value of variable x\[0\] within"),
        ({0: [1, np.nan]}, ValueError, r"finite numbers for variable x\[0\]"),
        ({0: 3}, ValueError, "finite numbers"),
        ({0: "12"}, ValueError, "finite numbers"),
        ({0: [1j]}, ValueError, "finite numbers"),
        ({0: [[1, 2]]}, ValueError, "finite numbers"),
        ({0: [1, 2**53 + 1]}, ValueError, "no double holds"),
        ({1: [1, 2.5]}, ValueError, r"x\[1\] is marked as an integer.*2.5"),
    ],
)
def test_bad_lists_are_refused(discrete, error, message):
    with pytest.raises(error, match=message):
        expmip.minimize(np.sum, [(0, 5)] * 2, integrality=[0, 1], discrete=discrete)


@pytest.mark.parametrize("method", ["direct", "abb"])
@pytest.mark.parametrize(
    ("lists", "integers", "row", "point"),
    [
        (
            [[1e-7, 2.7e-7, 5.6e-7, 8.2e-7], [1e-4, 3.3e-4, 6.8e-4, 8.2e-4]],
            (0, 8),
            [-1e7, 4e4, 2],
            [5.6e-7, 8.2e-4, 4],
        ),
        (
            [[3.9, 1.8, 6.8, 2.2], [5.6, 8.2, 2.2, 3.3]],
            (1e6, 1e6 + 8),
            [-1e-4, 4, 2],
            [3.9, 5.6, 1e6 + 2],
        ),
    ],
)
def test_a_badly_scaled_equality_is_not_called_infeasible(method, lists, integers, row, point):
    side = np.dot(row, point)
    result = expmip.minimize(
        lambda x: x[2] - point[2],
        [FREE, FREE, integers],
        integrality=[0, 0, 1],
        discrete=dict(enumerate(lists)),
        constraints=LinearConstraint(row, side, side),
        method=method,
    )
    assert result.success and result.dual_bound <= result.fun <= 0
