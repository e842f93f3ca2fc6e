"""Formulas for the benchmark of claims, and their readings: NumPy, mpmath and .nl text.

A formula is a float, ``("x", index)``, or ``(operator, *operands)``.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import mpmath
import numpy as np
import scipy.special

Formula = Any
EPS = 2.0**-52
mp = mpmath.mp.clone()
mp.prec = 320


class Operator(NamedTuple):
    source: str  # {axis} lets a reduction take many points at once
    exact: Callable[..., Any]
    nl: str | None = None
    edges: tuple[float, ...] = (0.0,)  # kinks, poles, turning points and ends of the domain
    slope: float | None = None  # a bound on every partial derivative

    @property
    def arity(self) -> int:
        return sum(f"{{{k}}}" in self.source for k in range(3))


def _ufunc(name: str, exact: Any, code: int | None = None, **facts: Any) -> Operator:
    slots = ["{0}", "{1}"][: getattr(np, name).nin]
    nl = None if code is None else " ".join([f"o{code}", *slots])
    return Operator(f"np.{name}({', '.join(slots)})", exact, nl, **facts)


def _angle(u: Any, v: Any) -> Any:
    return mp.atan2(u, v) if u or v else mp.nan


def _total(*terms: Any) -> Any:
    return mp.fsum(terms)


_TURNS = (0.0, math.pi / 2, -math.pi / 2, math.pi, 2 * math.pi)
_UNIT = (-1.0, 0.0, 1.0)
_THREE = "np.array([{0}, {1}, {2}])"
OPERATORS = {
    "add": Operator("({0} + {1})", operator.add, "o0 {0} {1}", slope=1),
    "subtract": Operator("({0} - {1})", operator.sub, "o1 {0} {1}", slope=1),
    "multiply": Operator("({0} * {1})", operator.mul, "o2 {0} {1}"),
    "divide": Operator("({0} / {1})", operator.truediv, "o3 {0} {1}"),
    "power": Operator("({0} ** {1})", operator.pow, "o5 {0} {1}", (0.0, 1.0)),
    "to a constant": Operator("({0} ** {1})", operator.pow, "o76 {0} {1}"),
    "of a constant": Operator("({0} ** {1})", operator.pow, "o78 {0} {1}"),
    "negative": Operator("(-{0})", operator.neg, "o16 {0}", slope=1),
    "positive": Operator("(+{0})", operator.pos, slope=1),
    "abs": Operator("abs({0})", abs, "o15 {0}", slope=1),
    **{name: _ufunc(name, abs, slope=1) for name in ("absolute", "fabs")},
    "conjugate": _ufunc("conjugate", operator.pos, slope=1),
    "float_power": _ufunc("float_power", operator.pow, edges=(0.0, 1.0)),
    "square": _ufunc("square", lambda u: u * u, 77),
    "sqrt": _ufunc("sqrt", mp.sqrt, 39),
    "reciprocal": _ufunc("reciprocal", lambda u: 1 / u),
    "exp": _ufunc("exp", mp.exp, 44),
    "exp2": _ufunc("exp2", lambda u: 2**u),
    "expm1": _ufunc("expm1", mp.expm1),
    "log": _ufunc("log", mp.log, 43, edges=(0.0, 1.0)),
    "log2": _ufunc("log2", lambda u: mp.log(u, 2), edges=(0.0, 1.0)),
    "log10": _ufunc("log10", mp.log10, 42, edges=(0.0, 1.0)),
    "log1p": _ufunc("log1p", mp.log1p, edges=(-1.0, 0.0)),
    "logaddexp": _ufunc(
        "logaddexp", lambda u, v: max(u, v) + mp.log1p(mp.exp(-abs(u - v))), slope=1
    ),
    "expit": Operator("scipy.special.expit({0})", lambda u: 1 / (1 + mp.exp(-u)), slope=0.25),
    "hypot": _ufunc("hypot", mp.hypot, slope=1),
    "sin": _ufunc("sin", mp.sin, 41, edges=_TURNS, slope=1),
    "cos": _ufunc("cos", mp.cos, 46, edges=_TURNS, slope=1),
    "tan": _ufunc("tan", mp.tan, 38, edges=_TURNS),
    "arcsin": _ufunc("arcsin", mp.asin, 51, edges=_UNIT),
    "arccos": _ufunc("arccos", mp.acos, 53, edges=_UNIT),
    "arctan": _ufunc("arctan", mp.atan, 49, slope=1),
    "arctan2": _ufunc("arctan2", _angle, 48),
    "sinh": _ufunc("sinh", mp.sinh, 40),
    "cosh": _ufunc("cosh", mp.cosh, 45),
    "tanh": _ufunc("tanh", mp.tanh, 37, slope=1),
    "arcsinh": _ufunc("arcsinh", mp.asinh, 50, slope=1),
    "arccosh": _ufunc("arccosh", mp.acosh, 52, edges=(1.0,)),
    "arctanh": _ufunc("arctanh", mp.atanh, 47, edges=_UNIT),
    **{name: _ufunc(name, mp.radians) for name in ("deg2rad", "radians")},
    **{name: _ufunc(name, mp.degrees) for name in ("rad2deg", "degrees")},
    "minimum": Operator("np.minimum({0}, {1})", min, "o11 2 {0} {1}", slope=1),
    "maximum": Operator("np.maximum({0}, {1})", max, "o12 2 {0} {1}", slope=1),
    "clip": Operator("np.clip({0}, {1}, {2})", lambda u, a, b: min(max(u, a), b), slope=1),
    "less": Operator(
        "np.maximum({0} - {1}, 0)", lambda u, v: max(u - v, mp.zero), "o6 {0} {1}", slope=1
    ),
    "min of three": Operator(
        "np.minimum(np.minimum({0}, {1}), {2})", min, "o11 3 {0} {1} {2}", slope=1
    ),
    "max of three": Operator(
        "np.maximum(np.maximum({0}, {1}), {2})", max, "o12 3 {0} {1} {2}", slope=1
    ),
    "sum": Operator(f"np.sum({_THREE}{{axis}})", _total, "o54 3 {0} {1} {2}", slope=1),
    "cumsum": Operator(f"np.cumsum({_THREE}{{axis}})[2]", _total, slope=1),
    "mean": Operator(f"np.mean({_THREE}{{axis}})", lambda *u: _total(*u) / 3),
    "prod": Operator(f"np.prod({_THREE}{{axis}})", lambda u, v, w: u * v * w),
    "dot": Operator(f"np.dot([1, -2, 4], {_THREE})", lambda u, v, w: u - 2 * v + 4 * w),
    "matmul": Operator(f"(np.array([2, 1, -1]) @ {_THREE})", lambda u, v, w: 2 * u + v - w),
    "norm": Operator(f"np.linalg.norm({_THREE}{{axis}})", lambda *u: mp.norm(u), slope=1),
}
# These give 0 where their operand is undefined. The solver must see through them, or refuse.
HIDERS = {
    "nan_to_num": Operator("np.nan_to_num({0})", operator.pos),
    "nan_to_num of a list": Operator("np.nan_to_num([{0}])[0]", operator.pos),
    "nansum of a list": Operator("np.nansum([{0}]{axis})", operator.pos),
}
_ALL = OPERATORS | HIDERS
_SUMS = {"sum", "cumsum", "mean", "dot", "matmul", "logaddexp"}  # they round on the way
_ARITHMETIC = {"add", "subtract", "multiply"}


def operators_in(formula: Formula) -> Iterator[str]:
    if isinstance(formula, tuple) and formula[0] != "x":
        yield formula[0]
        for operand in formula[1:]:
            yield from operators_in(operand)


def source(formula: Formula, axis: str = "") -> str:
    if not isinstance(formula, tuple):
        return f"({formula!r})" if formula < 0 else repr(formula)
    if formula[0] == "x":
        return f"x[{formula[1]}]"
    return _ALL[formula[0]].source.format(*(source(u, axis) for u in formula[1:]), axis=axis)


def nl_words(formula: Formula) -> str:
    if not isinstance(formula, tuple):
        return f"n{formula!r}"
    if formula[0] == "x":
        return f"v{formula[1]}"
    return OPERATORS[formula[0]].nl.format(*map(nl_words, formula[1:]))


@functools.lru_cache(maxsize=64)
def _compiled(formula: Formula, axis: str) -> Callable[..., Any]:
    return eval(f"lambda x: {source(formula, axis)}", {"np": np, "scipy": scipy})


def in_floats(formula: Formula, x: np.ndarray) -> Any:
    """The value as a user computes it, at one point or at each column of x."""
    with np.errstate(all="ignore"):
        return _compiled(formula, ", axis=0" if x.ndim == 2 else "")(x)


class Exact(NamedTuple):
    value: Any
    error: Any  # how far floats may stray from it; infinite beside a jump or a pole


def _apply(name: str, operands: list[Any]) -> Any:
    try:
        value = _ALL[name].exact(*operands)
    except (ZeroDivisionError, OverflowError):
        return None
    return value if isinstance(value, mp.mpf) and abs(value) < 1e300 else None


def exactly(formula: Formula, x: np.ndarray) -> Exact | None:
    """The value in real arithmetic, or None if an operation is undefined or overflows."""
    if not isinstance(formula, tuple):
        return Exact(mp.mpf(formula), mp.zero)
    name = formula[0]
    if name == "x":
        return Exact(mp.mpf(float(x[formula[1]])), mp.zero)
    operands = [exactly(operand, x) for operand in formula[1:]]
    if None in operands:
        return Exact(mp.zero, mp.zero) if name in HIDERS else None
    values = [operand.value for operand in operands]
    value = _apply(name, values)
    if value is None:
        return None
    if any(operand.error == mp.inf for operand in operands):
        return Exact(value, mp.inf)
    error = EPS * abs(value) * (0.5 if name in _ARITHMETIC else 4) + (5e-324 if value else 0)
    if name in _SUMS:
        error += 4 * EPS * mp.fsum(values, absolute=True)
    for k, (middle, radius) in enumerate(operands):
        ends = (middle - radius, middle + radius) if radius else ()
        moved = [_apply(name, [*values[:k], end, *values[k + 1 :]]) for end in ends]
        error += max((abs(other - value) for other in moved if other is not None), default=0)
    is_unstable = name not in _ARITHMETIC | _SUMS and error > 0.01 * max(1, abs(value))
    return Exact(value, mp.inf if is_unstable else error)


def slopes(formula: Formula, n: int) -> np.ndarray:
    """Bounds on the partial derivatives. A product must have a constant as its first factor."""
    if not isinstance(formula, tuple):
        return np.zeros(n)
    if formula[0] == "x":
        return np.eye(n)[formula[1]]
    if formula[0] == "multiply":
        return abs(formula[1]) * slopes(formula[2], n) if formula[1] else np.zeros(n)
    return OPERATORS[formula[0]].slope * sum(slopes(operand, n) for operand in formula[1:])
