"""The tabu walk on its own, against enumeration."""

import itertools

import numpy as np
import pytest
from made_of import minimize_of
from scipy.optimize import LinearConstraint, NonlinearConstraint

from expcore._search._lattice._lattice import TabuWalk
from expmip._api._parts import Parts

pytestmark = pytest.mark.core


@pytest.fixture
def walk():
    """Walks from x0. Gives the walk's best point, and every point that was evaluated."""

    def run(fun, bounds, x0, effort, prices=(), **keywords):
        outcome = []

        class Walker:
            finished, confined, dual_bound, notes = True, True, -np.inf, ()
            has_long_turns = False

            def __init__(self, state):
                self.evaluator = state.evaluator

            def rounded(self, point):
                return point

            def solve(self, eps, delta):
                evaluator, store = self.evaluator, self.evaluator.store
                tabu = TabuWalk(evaluator)
                tabu.restart(evaluator.id(x0), *prices)
                tabu.advance(effort)
                outcome.extend([store.x(tabu.best), store.x(range(store.count))])
                return evaluator.best

        minimize_of(
            Parts(step_one=Walker),
            fun,
            bounds,
            x0=x0,
            **{"integrality": [1] * len(x0), "relax": True, **keywords},
        )
        return outcome

    return run


def quadratic(seed, n):
    matrix = np.random.default_rng(seed).normal(size=(n, n))
    return lambda x: np.sum(x @ matrix * x, axis=-1)


def grid(values, n):
    return np.array(list(itertools.product(range(values), repeat=n)), float)


@pytest.mark.parametrize("seed", range(5))
def test_binary_quadratic(walk, seed):
    spins = quadratic(seed, 16)
    best, _ = walk(lambda x: spins(2 * x - 1), [(0, 1)] * 16, np.zeros(16), 2000)
    assert spins(2 * best - 1) == pytest.approx(spins(2 * grid(2, 16) - 1).min())


@pytest.mark.parametrize("seed", range(3))
def test_permutations(walk, seed):
    fun = quadratic(seed, 49)
    sums = np.r_[np.kron(np.eye(7), np.ones(7)), np.kron(np.ones(7), np.eye(7))]
    best, seen = walk(
        fun, [(0, 1)] * 49, np.eye(7).ravel(), 2000, constraints=LinearConstraint(sums, 1, 1)
    )
    every = np.eye(7)[list(itertools.permutations(range(7)))].reshape(-1, 49)
    assert fun(best) == pytest.approx(fun(every).min())
    assert (seen @ sums.T == 1).all()


@pytest.mark.parametrize("seed", range(3))
def test_an_equality_with_no_unit_solution_and_a_knapsack(walk, seed):
    fun, rows = quadratic(seed, 5), np.array([[2, 3, 5, 7, 0], [0.3, 0.1, 0.2, 0.1, 0.7]])
    limits = LinearConstraint(rows, [51, -np.inf], [51, 6.05])
    best, seen = walk(fun, [(0, 9)] * 5, np.full(5, 3.0), 1000, constraints=limits)

    def allowed(x):
        return (x @ rows[0] == 51) & (x @ rows[1] <= 6.05)

    every = grid(10, 5)
    assert fun(best) == pytest.approx(fun(every[allowed(every)]).min())
    assert allowed(seen).all()


def test_long_steps_cross_a_wide_range(walk):
    target = np.array([123_456_789, -7, 40_000])
    best, _ = walk(lambda x: np.abs(x - target).sum(), [(-1e9, 1e9)] * 3, np.zeros(3), 3000)
    assert best.tolist() == target.tolist()


def test_paired_steps_follow_a_diagonal_and_the_descent_ends(walk):
    def valley(x):
        return 100 * abs(x[0] - x[1]) + abs(x[0] - 17)

    best, seen = walk(valley, [(0, 200)] * 2, np.zeros(2), 10_000)
    assert best.tolist() == [17, 17]
    # A descent has ended when every step and pair of steps from its lowest point has been tried.
    around = {(a, b) for a in (16, 17, 18) for b in (16, 17, 18)}
    assert around <= set(map(tuple, seen[:399]))


@pytest.mark.parametrize(("price", "expected"), [(0.5, 9), (2, 4), (np.inf, 4)])
def test_prices_rank_the_points_and_continuous_variables_stay(walk, price, expected):
    best, seen = walk(
        lambda x: -x[0] - x[1],
        [(0, 9), (0, 1)],
        np.array([7, 0.25]),
        100,
        prices=([price], [np.inf]),
        integrality=[1, 0],
        constraints=NonlinearConstraint(lambda x: x[0], 0, 4),
    )
    assert best[0] == expected
    assert (seen[:, 1] == 0.25).all()


def test_a_walk_leaves_a_region_that_fails(walk):
    best, _ = walk(lambda x: x.sum() if x.min() > 2 else np.nan, [(0, 6)] * 3, np.zeros(3), 200)
    assert best.tolist() == [3, 3, 3]
