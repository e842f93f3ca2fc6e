"""A traced function is held to the rounding error of its own formula: no more, and no less."""

import math

import numpy as np
import pytest
from scipy import special

import expmip
from expmip._abb import _step

LOG2 = math.log(2)


@pytest.fixture(autouse=True)
def few_nodes(monkeypatch):
    monkeypatch.setattr(_step, "DEFAULT_NODES", 500)


@pytest.mark.parametrize(
    ("fun", "bounds", "least"),
    [
        (lambda x: np.logaddexp(-x, -2 * x), [(0, 2000)], -2000),
        (lambda x: -np.logaddexp(-x, -2 * x), [(0, 2000)], -LOG2),
        (lambda x: np.logaddexp(x, -x), [(-3000, 2000)], LOG2),
        (lambda x: np.logaddexp(x, -1e300) + np.logaddexp(-np.inf, x), [(1, 2)], 2),
        (lambda x: np.logaddexp.reduce([1, -1, 0] * x[[0, 0, 1]]), [(-900, 900), (0, 1)], 1.098612),
        (lambda x: np.logaddexp2(x, -x), [(-3000, 2000)], 1),
        (lambda x: 1e9 * np.log1p(x), [(1e-9, 2e-9)], 1),
        (lambda x: 1e9 * np.expm1(x), [(1e-9, 2e-9)], 1),
        (lambda x: -1e18 * np.log1p(x), [(0, 2e-18)], -2),
        (lambda x: (1e15 * np.expm1(x) - 1) ** 2, [(-1e-14, 1e-14)], 0),
        (lambda x: (1 + x) * np.log1p(x), [(-1, 2)], -1 / math.e),
        (lambda x: np.log1p(np.exp(x).sum()) - x.sum() / 4, [(-9, 9)] * 3, 2 * LOG2),
        (lambda x: special.expit(x) + special.expit(-x - 1), [(-2000, 2000)], 0.755081),
        (lambda x: -special.log_expit(x) + x / 2, [(-2000, 2000)], LOG2),
        (lambda x: 1e-200 * np.hypot(1e200 * x[0], 4e200), [(3, 5)], 5),
        (lambda x: 1e200 * np.hypot(1e-200 * x[0], 1e-200 * x[1]), [(3, 5), (4, 5)], 5),
        (lambda x: np.hypot(x, 1e-200), [(-1, 1)], 0),
        (lambda x: np.cbrt(x) + x**2 / 48, [(-9, 20)], -5 / 6 * 8**0.2),
        (lambda x: 1e-100 * np.cbrt(1e300 * x), [(1, 8)], 1),
        (lambda x: np.log2(np.exp2(x)) + np.log10(1e-300 * x), [(1, 1000)], -299),
        (lambda x: np.sum(np.r_[1e9, x, -1e9, x]), [(0.1, 1)] * 9, 1.8),
    ],
)
def test_stable_functions_are_certified_where_their_definitions_lose_all_digits(fun, bounds, least):
    with np.errstate(all="ignore"):
        result = expmip.minimize(fun, bounds, method="abb", maxfun=3000)
    assert result.certified and result.dual_bound <= least + 2e-6
    assert result.fun == pytest.approx(least, rel=2e-4, abs=3e-6)


def test_fastmath_may_sum_in_its_own_order():
    numba = pytest.importorskip("numba")
    weights = np.r_[1e9, np.ones(30), -1e9]

    @numba.njit(fastmath=True)
    def fun(x):
        total = 0.0
        for weight in weights:
            total += weight * x[0]
        return total

    result = expmip.minimize(fun, [(0.1, 1)], method="abb")
    assert result.certified and result.fun == pytest.approx(3)


@pytest.mark.parametrize(("scale", "noise"), [(1e-20, 1e-21), (1, 1e-10)])
def test_noise_above_the_rounding_error_is_refused_at_any_scale(scale, noise):
    rng = np.random.default_rng(0)
    with pytest.raises(TypeError, match="traced from it"):
        expmip.minimize(lambda x: scale * x[0] + noise * rng.random(), [(1, 2)], method="abb")
