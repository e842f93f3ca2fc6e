"""The searches for problems with bounds alone: what each is for, and what all must survive."""

import zlib

import numpy as np
import pytest
from made_of import owed_to, spending

import expmip

pytestmark = pytest.mark.core

SEARCHES = ("lattice", "stencil", "lines", "cma")
each_search = pytest.mark.parametrize("search", SEARCHES)
each_relax = pytest.mark.parametrize("relax", [True, False])


def alone(search, fun, bounds, integers, maxfun, target, relax=False):
    """One search reaches `target`, which the partition does not. The first `integers` are whole."""
    lower, upper = np.array(bounds, float).T

    def checked(x):
        assert ((lower <= x) & (x <= upper)).all()
        assert relax or (x[:integers] % 1 == 0).all()
        return fun(x)

    keywords = {"integrality": np.arange(len(bounds)) < integers, "relax": relax, "maxfun": maxfun}
    return owed_to(search, target, checked, bounds, f_target=target, **keywords)


def optimum(n, integers, seed=0):
    x = np.random.default_rng(seed).uniform(-4, 4, n)
    return np.where(np.arange(n) < integers, np.rint(x), x)


def rotated(centre, condition, seed=0):
    rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(centre.size,) * 2))[0]
    scales = condition ** np.linspace(0, 1, centre.size)
    return lambda x: scales @ (rotation @ (x - centre)) ** 2


def rastrigin(centre):
    return lambda x: np.sum((x - centre) ** 2 + 10 * (1 - np.cos(2.3 * np.pi * (x - centre))))


@each_relax
@pytest.mark.parametrize(("integers", "condition"), [(0, 1e6), (4, 1e4), (8, 1e2)])
def test_cma_solves_a_rotated_ellipsoid(integers, condition, relax):
    fun = rotated(optimum(8, integers), condition)
    alone("cma", fun, [(-6, 7)] * 8, integers, 15_000, 1e-8, relax)


def test_cma_needs_no_smoothness():
    centre = optimum(6, 3)
    alone("cma", lambda x: np.abs(x - centre).max() ** 0.5, [(-6, 7)] * 6, 3, 5000, 1e-7**0.5)


def test_cma_converges_with_variables_on_their_bounds():
    valley = rotated(optimum(4, 0) / 4 + 2, 1e3)
    alone("cma", lambda x: x[:4].sum() + valley(x[4:]), [(-1, 7)] * 8, 2, 5000, -4 + 1e-8)


def test_cma_keeps_a_diagonal_for_many_variables():
    centre, scales = optimum(120, 20), np.logspace(0, 3, 120)
    alone("cma", lambda x: scales @ (x - centre) ** 2, [(-6, 7)] * 120, 20, 60_000, 1e-3)


@each_relax
def test_lines_solve_a_separable_function_with_many_dips(relax):
    alone("lines", rastrigin(optimum(10, 5)), [(-6, 7)] * 10, 5, 6000, 1e-8, relax)


@each_relax
def test_one_stencil_solves_a_separable_quadratic(relax):
    n = 600
    centre, scales = optimum(n, n // 2), np.logspace(0, 2, n)
    bounds = [(-6, 7)] * n
    alone("stencil", lambda x: scales @ (x - centre) ** 2, bounds, n // 2, 2 * n + 9, 1e-16, relax)


@each_relax
@pytest.mark.parametrize("maxfun", [100, 500])
def test_a_small_budget_does_far_better_than_the_partition(maxfun, relax):
    fun = rotated(optimum(10, 5), 10)
    keywords = {"integrality": np.arange(10) < 5, "relax": relax, "maxfun": maxfun}
    polished, plain = (
        expmip.minimize(fun, [(-6, 7)] * 10, polish=polish, **keywords) for polish in (True, False)
    )
    assert polished.fun < 0.2 * plain.fun


# For each search, a problem of its kind on [-6, 7]ⁿ, whose least value is 0 and has x[0] > 1: the
# function, n, the integers, the budget, and the value to reach.
SPECIALITIES = {
    "lattice": (rotated(optimum(16, 16, 4), 30), 16, 16, 6000, 0.5),
    "stencil": (lambda x: np.sum((x - optimum(60, 30)) ** 2), 60, 30, 1500, 0.1),
    "lines": (rastrigin(optimum(10, 5)), 10, 5, 6000, 0.1),
    "cma": (rotated(optimum(8, 4), 1e3), 8, 4, 10_000, 0.1),
}


@each_search
@each_relax
class TestHardships:
    @pytest.mark.parametrize("value", [np.nan, np.inf, 1.0])
    def test_no_information(self, search, relax, value):
        keywords = {"integrality": [1, 1, 0, 0], "relax": relax, "maxfun": 1500}
        assert spending(search, lambda x: value, [(-5, 6)] * 4, **keywords).nfev == 1500

    def test_failures_around_the_start(self, search, relax):
        own, n, integers, maxfun, target = SPECIALITIES[search]

        def fun(x):
            return own(x) if x[0] >= 1 else np.nan

        alone(search, fun, [(-6, 7)] * n, integers, maxfun, target, relax)

    def test_steps_and_noise(self, search, relax):
        own, n, integers, maxfun, target = SPECIALITIES[search]

        def fun(x):
            return np.floor(own(x) / target) + 0.1 * zlib.crc32(x.tobytes()) / 2**32

        alone(search, fun, [(-6, 7)] * n, integers, maxfun, 0.1, relax)

    def test_fixed_huge_and_tiny_ranges(self, search, relax):
        own, n, integers, maxfun, target = SPECIALITIES[search]
        bounds = [(3, 3), (-1e15, 1e15), *[(-6, 7)] * n]
        bounds += [(0.5, 0.5), (-1.7e308, 1.7e308), (0, 1e-300), (0, 5e-324)]

        def fun(x):
            shares = np.array([x[1] / 1e15, x[-3] / 1e308, x[-2] / 1e-300])
            moved = shares[:1] if search == "lattice" else shares  # it leaves the reals alone
            return own(x[2:-4]) + target / 0.05 * abs(moved - 0.3).sum()

        alone(search, fun, bounds, 2 + integers, 3 * maxfun, target, relax)

    def test_values_near_overflow(self, search, relax):
        own, n, integers, maxfun, target = SPECIALITIES[search]

        def stretched(value):
            return 1.7e308 * (2 * min(value / own(np.full(n, -6)), 1) - 1)

        bounds = [(-6, 7)] * n
        alone(
            search, lambda x: stretched(own(x)), bounds, integers, maxfun, stretched(target), relax
        )


def test_a_stencil_of_long_points_comes_in_short_batches_and_in_the_same_order():
    n, sizes, moved = 10_000, [], []

    def fun(columns):
        sizes.append(columns.shape[1])
        moved.extend(np.flatnonzero(x).tolist() for x in columns.T)
        return columns.sum(axis=0)

    spending("stencil", fun, [(-1, 1)] * n, maxfun=301, vectorized=True)
    assert 8 * n * max(sizes) <= 2**24
    assert moved == [[], *([j] for j in range(300))]
