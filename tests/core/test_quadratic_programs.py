"""The dense QP and MIQP solvers, against optimality conditions, HiGHS and enumeration."""

import itertools

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp
from slow_cases import seeds

from expcore._smooth._qp import Curvature, solve_miqp, solve_qp

pytestmark = pytest.mark.core


def random_program(seed, n, m, reach=2):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(n, n))
    rows = rng.integers(-2, 3, size=(m, n)).astype(float)
    middle = rows @ rng.integers(-1, 2, size=n) + rng.integers(-2, 3, size=m) * (seed % 3 == 0)
    lower = np.r_[middle - rng.choice([0, 1, np.inf], m), np.full(n, -reach)]
    upper = np.r_[middle + rng.choice([0, 1, 2], m), np.full(n, reach)]
    return root @ root.T + 1e-3 * np.eye(n), 5 * rng.normal(size=n), rows, lower, upper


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
        x, multipliers = solution
        normals = np.vstack([rows, np.eye(x.size)])
        values = normals @ x
        assert np.all((lower - 1e-8 <= values) & (values <= upper + 1e-8))
        assert hessian @ x + gradient + multipliers @ normals == pytest.approx(0, abs=1e-7)
        assert values[multipliers > 1e-9] == pytest.approx(upper[multipliers > 1e-9])
        assert values[multipliers < -1e-9] == pytest.approx(lower[multipliers < -1e-9])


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
        x, complete, _ = solve_miqp(
            hessian, gradient, rows, lower, upper, np.ones(n, bool), excluded, 0, 10_000
        )
        assert complete
        if rank == values.size:
            assert x is None
        else:
            assert 0.5 * x @ hessian @ x + gradient @ x == pytest.approx(values[rank], abs=1e-6)
            excluded = np.vstack([excluded, np.rint(x)])


@pytest.mark.parametrize("seed", seeds(20, quick=5))
def test_a_damped_milp_agrees_with_highs(seed):
    n = 10
    _, gradient, rows, lower, upper = random_program(seed, n, 6)
    integer = np.arange(n) < 7
    x, complete, _ = solve_miqp(
        1e-7 * np.eye(n), gradient, rows, lower, upper, integer, np.zeros((0, 7)), 0, 100_000
    )
    truth = by_highs(gradient, rows, lower, upper, integer)
    assert complete
    assert (x is not None) == truth.success
    assert x is None or gradient @ x == pytest.approx(truth.fun, rel=2e-4, abs=1e-4)


def test_the_node_limit_is_reported():
    program = random_program(1, 10, 6)
    _, complete, nodes = solve_miqp(*program, np.ones(10, bool), np.zeros((0, 10)), 0, 3)
    assert (complete, nodes) == (False, 3)


def test_curvature_learns_each_quadratic_and_keeps_it_when_the_pattern_grows():
    rng = np.random.default_rng(0)
    dense, product = rng.normal(size=(5, 5)), np.zeros((5, 5))
    product[1, 3] = 1
    hessians = np.array([dense + dense.T, product + product.T])
    curvature = Curvature(2, 5)
    curvature.set_pattern(hessians.any(axis=1))
    for step in rng.normal(size=(12, 5)):
        curvature.update(step, hessians @ step, np.ones(5))
    curvature.set_pattern(np.ones((2, 5), bool))
    weights = np.array([2.0, -3.0])
    assert curvature.combined(weights) == pytest.approx(np.tensordot(weights, hessians, 1))


def test_a_large_program_can_be_stopped_on_the_way():
    def stop():
        raise KeyboardInterrupt

    n = 400
    program = np.eye(n), np.full(n, 2.0), np.zeros((0, n)), -np.ones(n), np.ones(n)
    assert solve_qp(*program, lambda: None)[0] == pytest.approx(-1)
    with pytest.raises(KeyboardInterrupt):
        solve_qp(*program, stop)
