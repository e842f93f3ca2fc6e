"""What the searches learn of a black box saves evaluations, and never misleads them for long."""

import itertools

import numpy as np
import pytest
from made_of import reaches, spending
from scipy.optimize import LinearConstraint, NonlinearConstraint
from slow_cases import quick_only, seeds

pytestmark = pytest.mark.core


def dense_quadratic(n, seed):
    root = np.random.default_rng(seed).normal(size=(n, n))
    return root @ root.T / n + 0.1 * np.eye(n)


def test_a_quadratic_soon_needs_no_differences():
    n, points = 12, []
    matrix = dense_quadratic(n, 0) - 0.8 * np.eye(n)  # indefinite, so that solves keep coming

    def fun(x):
        points.append(x.copy())
        return x @ matrix @ x + x.sum()

    spending("sqp", fun, [(-1, 2)] * n, constraints=ball(9), maxfun=1500)
    seen = np.array(points)
    differences = [
        any((abs(seen[max(k - n - 2, 0) : k] - seen[k]) > 0).sum(axis=1) == 1)
        and abs(seen[k] - seen[k - 1]).max() < 1e-6
        for k in range(1, len(seen))
    ]
    assert sum(differences[:200]) > 100
    assert sum(differences[500:]) < 20


def ball(square):
    return NonlinearConstraint(lambda x: x @ x, -np.inf, square)


def test_a_function_that_stops_being_quadratic_is_measured_again():
    n = 6
    matrix, goal = dense_quadratic(n, 1), np.full(n, 3.0)

    def fun(x):  # the second term is 0 until the solve has come most of the way
        return (x - goal) @ matrix @ (x - goal) + max(x.sum() - 17, 0) ** 3

    # At the minimum x = goal − t·M⁻¹1, and 2 t = 3 (1 − t·s)², with s = 1ᵀM⁻¹1.
    s = np.linalg.inv(matrix).sum()
    t = min(np.roots([3 * s * s, -6 * s - 2, 3]))
    optimum = t * t * s + (1 - t * s) ** 3
    reaches(optimum, 600, fun, [(-30, 10)] * n, constraints=ball(1e4), by="sqp")


def test_equalities_that_repeat_each_other_leave_room_to_move():
    def rows(x):
        return [x @ x, np.sqrt(x @ x), x[0] * x[1] - x[2], np.exp(x[0] * x[1] - x[2])]

    # With x₂ = x₀x₁ on the sphere, x₃ is least where x₀ = x₁ = 0.
    bounds = [(-1, 1.5)] * 3 + [(-3, -0.1)]
    constraints = NonlinearConstraint(rows, [4, 2, 0, 1], [4, 2, 0, 1])
    reaches(-2, 400, lambda x: x[3], bounds, 1e-5, constraints=constraints, by="sqp")


@pytest.mark.parametrize("seed", quick_only([0, 1], [0, 1, 2, 3, 5, 6]))  # the partition solves 4
def test_the_walk_learns_how_binaries_interact(seed):
    """A ring of 36 spins, whose ground state breaks the weakest bond at most."""
    rng = np.random.default_rng(seed)
    n = 36
    bonds, ring = rng.uniform(1, 2, n) * rng.choice([-1, 1], n), rng.permutation(n)
    optimum = -abs(bonds).sum() + (2 * abs(bonds).min() if np.prod(-bonds) < 0 else 0)

    def energy(x):
        spins = 2 * x[ring] - 1
        return bonds @ (spins * np.roll(spins, 1))

    reaches(optimum, 5000, energy, [(0, 1)] * n, integrality=True, by="lattice")


@pytest.mark.parametrize("seed", seeds(3, quick=1))
def test_continuous_variables_follow_the_walk(seed):
    """Each move of an integer breaks an equality, until its own continuous variable follows."""
    n, values = 5, np.arange(6)
    goal = np.random.default_rng(seed).uniform(0, 5, n)

    def cost(z, y):
        return (z - goal) ** 2 + np.cos(3 * y)

    table = np.array([cost(z, np.sqrt(1 + z)) for z in values])
    reaches(
        table.min(axis=0).sum(),
        3000,
        lambda x: cost(x[:n], x[n:]).sum(),
        [(0, 5)] * n + [(0.5, 4)] * n,
        1e-5,
        integrality=np.arange(2 * n) < n,
        constraints=NonlinearConstraint(lambda x: x[n:] ** 2 - x[:n], 1, 1),
        by="priced",
        beside=["sqp"],
        relax=False,
    )


def test_a_convex_set_gives_cuts_though_its_function_is_not_convex():
    """x·y ≥ c is convex for positive x and y."""
    n = 6
    areas, widths = np.linspace(7, 40, n), np.arange(1, 13)
    lengths = areas[:, None] / widths
    choices = np.array(list(itertools.product(range(7), repeat=n)))
    choices = choices[widths[choices].sum(axis=1) <= 20]
    optimum = lengths[np.arange(n), choices].sum(axis=1).min()
    reaches(
        optimum,
        1000,
        lambda x: x[n:].sum(),
        [(1, 7)] * n + [(0.1, 50)] * n,
        1e-5,
        integrality=np.arange(2 * n) < n,
        constraints=[
            NonlinearConstraint(lambda x: x[:n] * x[n:], areas, np.inf),
            LinearConstraint(np.arange(2 * n) < n, ub=20),
        ],
        by="milp",
        beside=["sqp"],
        relax=False,
    )
