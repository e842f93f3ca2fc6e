"""SQP, MILP moves and the priced walk, on problems with published or enumerated optima."""

import itertools
import subprocess
import sys

import numpy as np
import pytest
from made_of import owed_to, reaches
from scipy.optimize import LinearConstraint, NonlinearConstraint
from slow_cases import quick_only

import expmip


def hock_schittkowski_71(x):
    return x[0] * x[3] * x[:3].sum() + x[2]


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_sqp_lands_on_a_nonlinear_equality(scale):
    rows = NonlinearConstraint(
        lambda x: scale * np.array([x.prod(), x @ x]),
        [25 * scale, 40 * scale],
        [np.inf, 40 * scale],
    )
    reaches(17.0140173, 400, hock_schittkowski_71, [(1, 5)] * 4, constraints=rows, by="sqp")


def test_a_jac_is_used():
    calls = []

    def jac(x):
        calls.append(x)
        return np.array([x.prod() / x, 2 * x])

    rows = NonlinearConstraint(lambda x: [x.prod(), x @ x], [25, 40], [np.inf, 40], jac=jac)
    reaches(17.0140173, 400, hock_schittkowski_71, [(1, 5)] * 4, constraints=rows, by="sqp")
    assert calls


def test_separable_rows_share_their_difference_points():
    n = 40
    centres = np.linspace(0.5, 2, n)
    rows = NonlinearConstraint(lambda x: np.exp(x[:n]) - centres * x[:n] - x[n:], -np.inf, 0)
    optimum = np.sum(centres * (1 - np.log(centres)))
    bounds = [(-3, 3)] * n + [(-50, 50)] * n
    result = reaches(optimum, 2000, lambda x: x[n:].sum(), bounds, constraints=rows, by="sqp")
    assert result.nfev < 4 * 2 * n  # four plain Jacobians would not get there


def test_a_dependence_hidden_at_first_is_noticed():
    # Left of 1 the row is linear in every variable, and the centre lies there.
    def rows(x):
        return np.maximum(x[:-1] - 1, 0) ** 2 @ np.ones(8) - x[-1]

    reaches(
        -10,
        1500,
        lambda x: x[-1] - x[:-1].sum(),
        [(-20, 4)] * 8 + [(0, 30)],
        constraints=NonlinearConstraint(rows, -np.inf, 0),
        by="sqp",
    )


def test_sqp_keeps_inside_kept_rows():
    def entropy(x):
        assert abs(x.sum() - 1) < 1e-12
        return x @ np.log(x) - x @ np.arange(5)

    simplex = LinearConstraint(np.ones(5), 1, 1, keep_feasible=True)
    optimum = -np.log(np.exp(np.arange(5)).sum())
    reaches(optimum, 500, entropy, [(1e-9, 1)] * 5, constraints=simplex, by="sqp")


def test_sqp_backs_away_from_failures():
    def fun(x):
        return np.nan if x.sum() > 4.1 else np.sum((x - 1) ** 2) + np.sum((x - 1) ** 4)

    reaches(0, 400, fun, [(-8, 6)] * 4, by="sqp")


def test_sqp_sees_through_noise_with_coarse_differences():
    rng = np.random.default_rng(0)
    result = owed_to(
        "sqp",
        1e-4,
        lambda x: np.sum((x - 0.7) ** 2) + 1e-5 * rng.normal(),
        [(-3, 3)] * 10,
        constraints=NonlinearConstraint(lambda x: x @ x, 0, 100),
        maxfun=1500,
    )
    assert np.sum((result.x - 0.7) ** 2) < 1e-2


def test_the_users_floating_point_settings_hold_in_every_call():
    seen = set()

    def fun(x):
        seen.add(np.geterr()["over"])
        return x @ x

    with np.errstate(over="raise"):
        expmip.minimize(
            fun,
            [(-3, 4)] * 3,
            integrality=[1, 0, 0],
            constraints=NonlinearConstraint(np.prod, 1, 1),
            maxfun=300,
        )
    assert seen == {"raise"}


@pytest.mark.parametrize("relax", [True, False])
@pytest.mark.parametrize("seed", quick_only([0], [0, 2, 4, 5]))  # SQP alone solves 1 and 3
def test_milp_moves_solve_a_convex_problem_with_switches(seed, relax):
    """Open some of 12 plants, each with a fixed and a quadratic cost, to meet a demand."""
    rng = np.random.default_rng(seed)
    n, demand = 12, 12
    fixed, slope = rng.uniform(2, 12, n), rng.uniform(0.5, 3, n)
    switches = np.array(list(itertools.product([0, 1], repeat=n)))[1:]
    optimum = np.min(switches @ fixed + demand**2 / (switches @ (1 / slope)))
    rows = [
        LinearConstraint(np.hstack([-demand * np.eye(n), np.eye(n)]), ub=0),
        LinearConstraint(np.r_[np.zeros(n), np.ones(n)], demand, demand),
    ]
    reaches(
        optimum,
        1000,
        lambda x: fixed @ x[:n] + slope @ x[n:] ** 2,
        [(0, 1)] * n + [(0, demand)] * n,
        integrality=np.arange(2 * n) < n,
        constraints=rows,
        relax=relax,
        by="milp",
        beside=["sqp"],
    )


@pytest.mark.parametrize("relax", [True, False])
def test_milp_moves_cross_a_wide_lattice(relax):
    goal = np.array([310, -470, 55, 820, -9, 100])
    reaches(
        0,
        1500,
        lambda x: np.sum((x - goal) ** 2) + (x - goal).sum() ** 2,
        [(-1000, 1000)] * 6,
        integrality=True,
        constraints=NonlinearConstraint(lambda x: x @ x, 0, 2e6),
        relax=relax,
        by="milp",
    )


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("seed", quick_only([1], [1, 2, 3]))  # SQP alone solves 0
def test_the_lattice_search_prices_an_objective_hidden_in_a_row(seed, sign):
    n = 16
    couplings = np.triu(np.random.default_rng(seed).normal(size=(n, n)), 1)
    spins = np.array(list(itertools.product([-1, 1], repeat=n)))
    optimum = np.min(np.sum(spins @ couplings * spins, axis=1))

    def energy_less_bound(x):
        spin = 2 * x[:n] - 1
        return spin @ couplings @ spin - sign * x[n]

    reaches(
        optimum,
        3000,
        lambda x: sign * x[n],
        [(0, 1)] * n + [(-1e4, 1e4)],
        integrality=np.arange(n + 1) < n,
        constraints=NonlinearConstraint(energy_less_bound, -np.inf, 0),
        by="priced",
        beside=["sqp"],
    )


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory in Linux's units")
def test_dense_rows_lose_their_curvature_before_it_fills_the_memory():
    program = """
import resource, numpy as np, expmip
from scipy.optimize import NonlinearConstraint
centres = np.random.default_rng(0).normal(size=(600, 300))
balls = NonlinearConstraint(
    lambda x: ((x - centres) ** 2).sum(axis=1), 0, 1e4, jac=lambda x: 2 * (x - centres)
)
def peak(maxfun):
    fun = lambda x: np.sum((x - 1) ** 4 + (x - 1) ** 2)
    result = expmip.minimize(fun, [(-5, 5)] * 300, constraints=balls, maxfun=maxfun)
    return result.fun, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
print(*peak(10), *peak(1600))
"""
    output = subprocess.check_output([sys.executable, "-c", program])
    _, before, value, after = map(float, output.split())
    assert value < 10  # so the solver has taken several steps
    assert after - before < 200  # MB; a Hessian for each row would take 412
