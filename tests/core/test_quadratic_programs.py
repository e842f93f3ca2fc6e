"""The dense QP and MIQP solvers, against optimality conditions, HiGHS and enumeration."""

import itertools

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp, nnls
from slow_cases import seeds

from expcore._smooth._qp import convexified, solve_miqp

pytestmark = pytest.mark.core


def random_program(seed, n, m, reach=2):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(n, n))
    rows = rng.integers(-2, 3, size=(m, n)).astype(float)
    middle = rows @ rng.integers(-1, 2, size=n) + rng.integers(-2, 3, size=m) * (seed % 3 == 0)
    lower = np.r_[middle - rng.choice([0, 1, np.inf], m), np.full(n, -reach)]
    upper = np.r_[middle + rng.choice([0, 1, 2], m), np.full(n, reach)]
    return root @ root.T + 1e-3 * np.eye(n), 5 * rng.normal(size=n), rows, lower, upper


def solve_qp(*program):
    return solve_miqp(*program, np.zeros(len(program[1]), bool), [], 0, np.inf)[0]


def by_highs(gradient, rows, lower, upper, integer=None):
    m = len(rows)
    return milp(
        gradient,
        constraints=LinearConstraint(rows, lower[:m], upper[:m]),
        bounds=Bounds(lower[m:], upper[m:]),
        integrality=integer,
    )


@pytest.mark.parametrize("seed", range(60))
def test_a_solution_meets_the_optimality_conditions_or_there_is_none(seed):
    hessian, gradient, rows, lower, upper = random_program(seed, 2 + seed % 7, 1 + seed % 11)
    solution = solve_qp(hessian, gradient, rows, lower, upper)
    assert (solution is not None) == by_highs(gradient, rows, lower, upper).success
    if solution is not None:
        normals = np.vstack([rows, np.eye(gradient.size)])
        values = normals @ solution
        assert np.all((lower - 1e-8 <= values) & (values <= upper + 1e-8))
        forces = [normals[values < lower + 1e-8], -normals[values > upper - 1e-8], 0 * normals[:1]]
        assert nnls(np.vstack(forces).T, hessian @ solution + gradient, maxiter=1000)[1] < 1e-7


def test_an_indefinite_hessian_is_refused():
    assert solve_qp(-np.eye(2), np.ones(2), np.zeros((0, 2)), -np.ones(2), np.ones(2)) is None


@pytest.mark.parametrize("seed", range(30))
def test_exclusions_yield_the_lattice_points_in_order_of_value(seed):
    n, m = 4, 2
    hessian, gradient, rows, lower, upper = random_program(seed, n, m)
    points = np.array(list(itertools.product(range(-2, 3), repeat=n)), dtype=float)
    activity = points @ rows.T
    points = points[((lower[:m] <= activity) & (activity <= upper[:m])).all(axis=1)]
    values = np.sort(0.5 * np.einsum("pi,ij,pj->p", points, hessian, points) + points @ gradient)
    excluded = np.zeros((0, n))
    for rank in range(min(values.size + 1, 6)):
        x, complete = solve_miqp(
            hessian, gradient, rows, lower, upper, np.ones(n, bool), excluded, 0, np.inf
        )
        assert complete
        if rank == values.size:
            assert x is None
        else:
            assert 0.5 * hessian @ x @ x + gradient @ x == pytest.approx(values[rank], abs=1e-6)
            excluded = np.vstack([excluded, np.rint(x) + 0.0])


@pytest.mark.parametrize("seed", seeds(20, quick=5))
def test_a_damped_milp_agrees_with_highs(seed):
    n = 10
    _, gradient, rows, lower, upper = random_program(seed, n, 6)
    integer = np.arange(n) < 7
    x, complete = solve_miqp(
        1e-7 * np.eye(n), gradient, rows, lower, upper, integer, np.zeros((0, 7)), 0, np.inf
    )
    truth = by_highs(gradient, rows, lower, upper, integer)
    assert complete
    assert (x is not None) == truth.success
    assert x is None or gradient @ x == pytest.approx(truth.fun, rel=2e-4, abs=1e-4)


def test_a_search_that_is_cut_short_says_so():
    program = random_program(1, 10, 6)
    assert not solve_miqp(*program, np.ones(10, bool), [], 0, 1000)[1]


@pytest.mark.parametrize("seed", range(40))
def test_convexifying_reflects_a_tenth_of_each_negative_eigenvalue(seed):
    rng = np.random.default_rng(seed)
    n = 1 + seed
    root = rng.normal(size=(n, n)) * (rng.random((n, n)) < [1, 1 / n, 3 / n][seed % 3])
    scaled = root @ np.diag(rng.choice([-1, 0, 1, 1], n)) @ root.T if seed % 2 else root + root.T
    unit = 10 ** rng.uniform(-20, 20, n)
    values, vectors = np.linalg.eigh(scaled)
    result = np.reshape(convexified(scaled / np.outer(unit, unit), unit), (n, n))
    expected = vectors * np.maximum(values, -0.1 * values) @ vectors.T
    assert result * np.outer(unit, unit) == pytest.approx(expected, abs=1e-10)


def test_a_block_that_overflows_counts_as_flat():
    hessian = np.array([[1, np.inf, 0], [np.inf, 1, 0], [0, 0, 2]])
    assert convexified(hessian, np.ones(3)) == [0] * 8 + [2]
