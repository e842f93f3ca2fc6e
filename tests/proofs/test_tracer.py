"""A NumPy function is traced rightly, or refused with the reason."""

import contextlib
import copy
import math

import numpy as np
import pytest
from scipy import special

from expmip._formulas._tape_builder import TapeBuilder
from expmip._formulas._tracer import TraceError, trace

A = np.arange(9.0).reshape(3, 3) / 7


def in_place(x):
    y = x.copy()
    y[0] *= 2
    y += np.arange(3)
    y[1:] /= x[:2]
    total = 0
    for entry in y:
        total += entry
    return total


def filled(x):
    out = np.zeros_like(x)
    out[0] = x[1] ** 2
    return np.exp(out)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: x @ A @ x + A[0] @ x - x.dot(x) + np.dot(A, x).sum(),
        lambda x: sum(x) - np.sum(x**2) + np.prod(x) + x.mean() + np.cumsum(x)[1],
        lambda x: np.linalg.norm(x - 1) + np.var(x) + np.std(x) + np.diff(x).sum(),
        lambda x: np.outer(x, x).sum(axis=0) + np.einsum("ij,j", A, x) + np.roll(x, 1),
        lambda x: np.polyval([1, -2, 3], x) + np.trace(np.diag(x)),
        lambda x: [2 ** x[0], x[0] ** x[1], 1 / x[2], np.float64(3) - x[0], -abs(+x[1]), 7],
        lambda x: np.maximum(x, 0.5) + np.minimum(x[0], x[::-1]) + x.max() - np.min(x),
        lambda x: np.clip(x, 0.3, 0.6) + np.clip(x[0], 0.5, np.inf) + x.clip(None, 0.4),
        lambda x: np.maximum(np.concatenate([x[:2], [0.5]]), 0.4) + np.sqrt(np.append(x[1:], 2)),
        lambda x: np.sin(np.array([x[0], x[1]])) * np.abs(np.asarray(x)[:2] - 0.5),
        lambda x: np.arctan2(x, x[0]) + np.hypot(x, 2) + np.logaddexp(x, 1) + special.expit(x),
        lambda x: A * x[0] + x[1] * A - (A / x) ** np.array(2),
        lambda x: copy.deepcopy(x)[[0, 2]] * len(f"{x[0]:.3f}"[:1]),
        lambda x: np.sum(x, dtype=float) * True,
        lambda x: x.real + x.imag + x.conj(),
        lambda x: np.where(x > 0.5, x, -1) + np.where(x[0] <= x[1], 2, x) + np.where(A[0], x, 7),
        lambda x: np.where((x < 0.3) | ~(x[0] >= x) & (x != x[1]), np.log(x - 0.05), x == x[2]),
        lambda x: np.where(np.logical_xor(x > 0.4, True), 1, 2) * (x[0] > 0.5) + np.any(x > 0.8),
        lambda x: np.floor(7 * x) + np.ceil(np.array([x[0], 2.5, 9 * x[2]])) - math.floor(5 * x[1]),
        in_place,
        filled,
    ],
)
def test_idioms_are_traced(fun):
    builder = TapeBuilder(3)
    tape = builder.tape(trace(builder, fun, (), "f"))
    for x in np.random.default_rng(0).uniform(0.1, 0.9, (5, 3)):
        assert tape(x) == pytest.approx(np.ravel(fun(x)), rel=1e-12)


def test_every_listed_ufunc_is_traced():
    names = (
        "exp exp2 expm1 log log2 log10 log1p sqrt square reciprocal fabs negative deg2rad rad2deg "
        "sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh"
    )
    for ufunc in (getattr(np, name) for name in names.split()):
        builder, x = TapeBuilder(2), np.array([0.3, 0.7]) + (ufunc is np.arccosh)
        nodes = trace(builder, lambda x, f: [*f(x), f(x[0]), *f(np.asarray(x))], (ufunc,), "f")
        assert builder.tape(nodes)(x) == pytest.approx(ufunc(x)[[0, 1, 0, 0, 1]], rel=1e-12)


def swallows_the_error(x):
    with contextlib.suppress(Exception):
        return math.exp(x[0])
    return x[0]


def fills_floats(x):
    out = np.zeros(2)
    out[0] = x[0]
    return out


@pytest.mark.parametrize(
    ("fun", "advice"),
    [
        (lambda x: x[0] if x[0] > 0 else -x[0], "np.maximum"),
        (lambda x: 5 if x[0] == 0 else x[1], "branches"),
        (lambda x: x[0] or x[1], "branches"),
        (lambda x: max(x[0], x[1]), "np.maximum"),
        (lambda x: (x[0] > 0) + (x[1] > 0), "booleans"),
        (lambda x: np.exp(x > 0), "booleans"),
        (lambda x: np.where(x > 0), "np.where"),
        (lambda x: np.sort(x)[0], "branches"),
        (lambda x: math.sin(x[0]), "math module"),
        (lambda x: float(x[0]), r"float\(\)"),
        (lambda x: np.asarray(x, dtype=float).sum(), "dtype=float"),
        (lambda x: [1, 2][int(x[0])], "discrete="),
        (lambda x: np.rint(x), "integrality="),
        (lambda x: x[0] % 2, "integrality="),
        (lambda x: special.gamma(x[0]), "calls gamma"),
        (lambda x: x[0] * 1j, "complex"),
        (lambda x: None, "NoneType"),
        (lambda x: np.linalg.det(np.outer(x, x)), "raised"),
        (swallows_the_error, "math module"),
        (fills_floats, "np.zeros"),
    ],
)
def test_what_cannot_be_traced_is_refused_with_advice(fun, advice):
    with pytest.raises(TraceError, match=f"formula for the objective.*{advice}"):
        trace(TapeBuilder(3), fun, (), "the objective")
