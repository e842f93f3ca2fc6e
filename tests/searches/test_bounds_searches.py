"""The searches for problems with bounds alone: what each is for, and what all must survive."""

import numpy as np
import pytest
from made_of import minimize_of, only

import expmip

pytestmark = pytest.mark.core

SEARCHES = ("lattice", "stencil", "lines", "cma")
each_search = pytest.mark.parametrize("search", SEARCHES)
each_relax = pytest.mark.parametrize("relax", [True, False])


def alone(search, fun, bounds, integers, maxfun, relax=False, **keywords):
    """Minimise with one search beside the partition. The first `integers` variables are whole."""
    lower, upper = np.array(bounds, float).T

    def checked(x):
        assert ((lower <= x) & (x <= upper)).all()
        assert relax or (x[:integers] % 1 == 0).all()
        return fun(x)

    return minimize_of(
        only(search),
        checked,
        bounds,
        integrality=np.arange(len(bounds)) < integers,
        relax=relax,
        maxfun=maxfun,
        **keywords,
    )


def optimum(n, integers, seed=0):
    x = np.random.default_rng(seed).uniform(-4, 4, n)
    return np.where(np.arange(n) < integers, np.rint(x), x)


def rotated(centre, condition, seed=0):
    rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(centre.size,) * 2))[0]
    scales = condition ** np.linspace(0, 1, centre.size)
    return lambda x: scales @ (rotation @ (x - centre)) ** 2


@each_relax
@pytest.mark.parametrize(("integers", "condition"), [(0, 1e6), (4, 1e4), (8, 1e2)])
def test_cma_solves_a_rotated_ellipsoid(integers, condition, relax):
    fun = rotated(optimum(8, integers), condition)
    assert alone("cma", fun, [(-6, 7)] * 8, integers, 15_000, relax, f_target=1e-8).fun <= 1e-8


def test_cma_needs_no_smoothness():
    centre = optimum(6, 3)
    result = alone("cma", lambda x: np.abs(x - centre).max() ** 0.5, [(-6, 7)] * 6, 3, 5000)
    np.testing.assert_allclose(result.x, centre, atol=1e-7)


def test_cma_converges_with_variables_on_their_bounds():
    result = alone("cma", lambda x: x[:4].sum() + np.sum((x[4:] - 2) ** 2), [(-1, 7)] * 8, 2, 5000)
    assert result.fun == pytest.approx(-4, abs=1e-8)


def test_cma_keeps_a_diagonal_for_many_variables():
    centre, scales = optimum(120, 20), np.logspace(0, 3, 120)
    result = alone(
        "cma", lambda x: scales @ (x - centre) ** 2, [(-6, 7)] * 120, 20, 60_000, f_target=1e-3
    )
    assert result.fun <= 1e-3


@each_relax
def test_lines_solve_a_separable_function_with_many_dips(relax):
    centre = optimum(10, 5)

    def rastrigin(x):
        return np.sum((x - centre) ** 2 + 10 * (1 - np.cos(2.3 * np.pi * (x - centre))))

    assert alone("lines", rastrigin, [(-6, 7)] * 10, 5, 6000, relax, f_target=1e-8).fun <= 1e-8


@each_relax
def test_one_stencil_solves_a_separable_quadratic(relax):
    n = 600
    centre, scales = optimum(n, n // 2), np.logspace(0, 2, n)
    bounds = [(-6, 7)] * n
    result = alone(
        "stencil", lambda x: scales @ (x - centre) ** 2, bounds, n // 2, 2 * n + 9, relax
    )
    assert result.fun < 1e-16


@each_relax
@pytest.mark.parametrize("maxfun", [100, 500])
def test_a_small_budget_does_far_better_than_the_partition(maxfun, relax):
    fun = rotated(optimum(10, 5), 10)
    keywords = {"integrality": np.arange(10) < 5, "relax": relax, "maxfun": maxfun}
    polished, plain = (
        expmip.minimize(fun, [(-6, 7)] * 10, polish=polish, **keywords) for polish in (True, False)
    )
    assert polished.fun < 0.2 * plain.fun


@each_search
@each_relax
class TestHardships:
    @pytest.mark.parametrize("value", [np.nan, np.inf, 1.0])
    def test_no_information(self, search, relax, value):
        assert alone(search, lambda x: value, [(-5, 6)] * 4, 2, 1500, relax).nfev == 1500

    def test_failures_around_the_start(self, search, relax):
        def fun(x):
            return np.sum((x - 4) ** 2) if x[0] + x[2] > 3 else np.nan

        assert alone(search, fun, [(-5, 6)] * 4, 2, 3000, relax).fun < 1e-2

    def test_steps_and_noise(self, search, relax):
        random = np.random.default_rng(0)

        def fun(x):
            return np.sum(np.floor(np.abs(x - 3))) + 0.1 * random.random()

        assert alone(search, fun, [(-5, 6)] * 4, 2, 1500, relax).fun < 0.1

    def test_fixed_huge_and_tiny_ranges(self, search, relax):
        bounds = [(3, 3), (-1e15, 1e15), (0.5, 0.5), (-1.7e308, 1.7e308), (0, 1e-300), (0, 5e-324)]

        def fun(x):
            return abs(x[1] / 1e15 - 0.3) + abs(x[3] / 1e308 - 0.3) + abs(x[4] / 1e-300 - 0.3)

        assert alone(search, fun, bounds, 2, 3000, relax).fun < 0.05

    def test_values_near_overflow(self, search, relax):
        result = alone(search, lambda x: 1.7e308 * np.sin(x.sum()), [(-5, 6)] * 3, 2, 1500, relax)
        assert result.fun < -1.6e308


def test_a_stencil_of_long_points_comes_in_short_batches_and_in_the_same_order():
    n, sizes, moved = 10_000, [], []

    def fun(columns):
        sizes.append(columns.shape[1])
        moved.extend(np.flatnonzero(x).tolist() for x in columns.T)
        return columns.sum(axis=0)

    minimize_of(only("stencil"), fun, [(-1, 1)] * n, maxfun=301, vectorized=True)
    assert 8 * n * max(sizes) <= 2**24
    assert moved == [[], *([j] for j in range(300))]
