"""A wrong gradient is named, and a right one never is."""

import numpy as np
import pytest
import scipy.optimize

import expmip


def problem(n, seed=0):
    rng = np.random.default_rng(seed)
    centre, weights = rng.uniform(-2, 2, n), 10 ** rng.uniform(-1, 1, n)
    return lambda x: weights @ np.cosh(x - centre), lambda x: weights * np.sinh(x - centre)


def spoiled(gradient, j, factor):
    return lambda x: gradient(x) * np.where(np.arange(x.size) == j, factor, 1)


@pytest.mark.parametrize(("n", "j"), [(1, 0), (7, 3), (3000, 1234)])
@pytest.mark.parametrize("factor", [-1, 0, 1.1, 2])
@pytest.mark.parametrize("integrality", [False, True])
def test_the_wrong_variable_is_named(n, j, factor, integrality):
    fun, gradient = problem(n)
    with pytest.raises(ValueError, match=rf"jac is wrong for .*\b{j}\b") as caught:
        expmip.minimize(
            fun,
            [(-3, 3)] * n,
            jac=spoiled(gradient, j, factor),
            integrality=integrality,
            relax=True,
        )
    assert caught.value.expmip_result.nfev < 12 + np.log2(n)


def test_a_slope_for_a_variable_that_does_nothing():
    with pytest.raises(ValueError, match="jac is wrong for variable b"):
        space = {"a": expmip.Real(0, 1), "b": expmip.Real(0, 1)}
        expmip.minimize(lambda p: p["a"] - 0.5, space, jac=lambda p: [1, 5])


@pytest.mark.parametrize(
    "distort",
    [
        lambda f, x: f + 1e9,
        lambda f, x: float(f"{f:.3g}"),
        lambda f, x: np.float32(f),
        lambda f, x: round(f),
        lambda f, x: f + 1e-3 * np.random.default_rng(hash(x.tobytes()) % 2**32).normal(),
    ],
)
def test_rounding_and_noise_are_no_error(distort):
    for seed in range(20):
        fun, gradient = problem(n := 1 + seed**2, seed)
        result = expmip.minimize(
            lambda x, fun=fun: distort(fun(x), x), [(-3, 3)] * n, jac=gradient, maxfun=25
        )
        assert result.nfev == 25


def test_nor_is_a_kink_at_the_start():
    result = expmip.minimize(lambda x: abs(x).sum(), [(-1, 1)] * 5, jac=np.sign, maxfun=50)
    assert result.fun == 0


def test_scipy_method_goes_on_without_it():
    fun, gradient = problem(3)
    with pytest.warns(RuntimeWarning, match="jac is wrong.*goes on without"):
        result = scipy.optimize.minimize(
            fun,
            [0, 0, 0],
            jac=spoiled(gradient, 1, -1),
            bounds=[(-3, 3)] * 3,
            method=expmip.scipy_method,
            options={"maxfun": 300},
        )
    assert abs(gradient(result.x)).max() < 1e-4


def test_a_gradient_that_is_never_a_number():
    with pytest.raises(ValueError, match="jac is NaN for every variable"):
        expmip.minimize(np.sum, [(0, 1)] * 3, jac=lambda x: x * np.nan)
