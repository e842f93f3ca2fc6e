"""Symbols that stand for numbers, and what each operator and ufunc records when it meets one."""

import math
import numbers
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from expcore._functions._tape import Op
from expmip._formulas._tape_builder import TapeBuilder
from expmip._formulas._watch import is_users

if TYPE_CHECKING:
    from expmip._formulas._tracer import Recording

_EXTREME = 1e100  # up to this size, squares and their sums are far from overflow
_VANISHING = 1e-150  # below this size, a square is about to underflow
_BRANCHES = (
    "it branches on a value that depends on x, as if, max(), min() and sorted() do when they "
    "compare. Write np.where, np.maximum, np.minimum, np.clip or abs instead (entry by entry, if "
    "you built the array from a list), or state the condition as a constraint"
)
_COUNTS = (
    "it does arithmetic on comparisons alone, where NumPy's booleans do not act as numbers. "
    "Combine them with &, | and ~, or write np.where(condition, 1, 0)"
)
_CONVERTS = (
    "it turns a value that depends on x into a plain float, as float(), the math module and "
    "float arrays do. Write np.exp for math.exp and so on, leave out float() and dtype=float, "
    "and build arrays with np.array([...]) rather than by filling np.zeros"
)
_WRAPS = (
    "a comparison or np.where meets integers that could wrap around, or numbers of under 64 bits. "
    "Make those numbers floats"
)
_ROUNDS = (
    "it rounds a value that depends on x, as int(), round(), // and % do, or uses it as an index "
    "or a key. Write np.floor or np.ceil, mark the variable with integrality=, or list its values "
    "with discrete="
)


def _is_condition(value: Any) -> bool:
    return value.is_condition if isinstance(value, Symbol) else isinstance(value, bool | np.bool_)


def _is_integer(value: Any) -> bool:
    if isinstance(value, Symbol):
        return value.is_int64 or value.is_condition
    return isinstance(value, numbers.Integral | np.bool_)


def _in_integers(rule: Callable[..., Any]) -> Callable[..., Any]:
    """NumPy keeps integers, such as np.where may give, in 64 bits, and lets them wrap around."""

    def checked(*operands: Any) -> Any:
        result = rule(*operands)
        if not isinstance(result, Symbol) or result.is_condition:
            return result
        if not all(map(_is_integer, operands)):
            return Symbol(result.recording, result.node) if result.is_int64 else result
        if not max(map(abs, result.recording.range(result))) < 2**63:
            result.recording.refuse(_WRAPS)
        return Symbol(result.recording, result.node, is_int64=True)

    return checked


def _is_narrow(value: Any) -> bool:
    kind = value.dtype if issubclass(type(value), np.ndarray | np.generic) else None
    return kind is not None and (kind.kind == "u" or (kind.kind in "if" and kind.itemsize < 8))


def refuse_narrow_types(name: str, operands: Sequence[Any]) -> None:
    """Beside a comparison's booleans, a number keeps its own type, however few bits that has."""
    if name in _KEEP_TYPES and any(map(_is_narrow, operands)):
        for u in (u for operand in operands for u in as_objects(operand).flat):
            if isinstance(u, Symbol) and u.is_condition:
                u.recording.refuse(_WRAPS)


def _recorded(op: Op, plain: Callable[..., Any]) -> Callable[..., Any]:
    def rule(*operands: Any) -> Any:
        symbol = next((u for u in operands if isinstance(u, Symbol)), None)
        if symbol is None:
            return plain(*map(float, operands))
        other = operands[operands[0] is symbol] if len(operands) == 2 else None
        if op in _NEUTRAL and isinstance(other, numbers.Real) and other == _NEUTRAL[op]:
            return symbol
        recording, is_condition = symbol.recording, all(map(_is_condition, operands))
        if is_condition and op != Op.MUL:
            recording.refuse(_COUNTS)
        return Symbol(recording, recording.apply(op, *operands), is_condition)

    return rule


def _condition(build: Callable[..., int], plain: Callable[..., Any]) -> Callable[..., Any]:
    """The rule for a comparison, which build(builder, u, v) records."""

    def rule(*operands: Any) -> Any:
        symbol = next((u for u in operands if isinstance(u, Symbol)), None)
        if symbol is None:
            return bool(plain(*operands))
        recording = symbol.recording
        return Symbol(recording, build(recording.builder, *map(recording.node, operands)), True)

    return rule


_softplus = _recorded(Op.SOFTPLUS, lambda u: np.logaddexp(0, u))
_floor = _recorded(Op.FLOOR, np.floor_divide)
_at_least = _condition(TapeBuilder.at_least, np.greater_equal)
_equal = _condition(TapeBuilder.equal, np.equal)
_negation = _condition(TapeBuilder.negation, np.logical_not)


def _not(u: Any) -> Any:
    return _negation(u) if _is_condition(u) else _equal(u, 0)


def _truth(u: Any) -> Any:
    return _not(_not(u))


def _where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    if not isinstance(condition, Symbol):
        return chosen if condition else otherwise
    recording = condition.recording
    node = recording.builder.choice(*map(recording.node, (_truth(condition), chosen, otherwise)))
    is_condition = _is_condition(chosen) and _is_condition(otherwise)
    return Symbol(recording, node, is_condition, _is_integer(chosen) and _is_integer(otherwise))


def _bitwise(logic: Callable[..., Any]) -> Callable[..., Any]:
    def rule(*operands: Any) -> Any:
        if not all(map(_is_condition, operands)):
            raise TypeError("&, |, ^ and ~ are traced only on comparisons")
        return logic(*operands)

    return rule


_LOGIC: dict[str, Callable[..., Any]] = {
    "and": lambda u, v: _where(u, _truth(v), False),
    "or": lambda u, v: _not(_where(_not(u), _not(v), False)),
    "xor": lambda u, v: _where(u, _not(v), _truth(v)),
}


def ranges(*operands: Any) -> list[tuple[float, float]]:
    symbol = next((u for u in operands if isinstance(u, Symbol)), None)
    return [symbol.recording.range(u) if symbol is not None else (u, u) for u in operands]


def _logaddexp(u: Any, v: Any, unit: float = 1.0) -> Any:
    """`unit` is the logarithm of the base. Built on the larger operand, the sum cancels least."""
    first, second = ranges(u, v)
    if first < second:
        u, v, second = v, u, first
    return u if second[1] == -math.inf else u + _softplus((v - u) * unit) / unit


def _hypot(u: Any, v: Any) -> Any:
    sizes = np.abs(ranges(u, v)).max(axis=1)
    size = sizes.max()
    # In these units the squares neither overflow nor vanish.
    is_extreme = 0 < size < 1 / _EXTREME or _EXTREME < size < math.inf
    unit = math.ldexp(0.5, math.frexp(size)[1]) if is_extreme else 1.0
    if 0 < sizes.min() < _VANISHING * unit:
        u, v = u + 0 * v, v + 0 * u  # a constant's square would be folded to 0, error and all
    return unit * np.sqrt(np.square(u / unit) + np.square(v / unit))


def _cbrt(u: Any) -> Any:
    [(lo, hi)] = ranges(u)
    if lo >= 0 or hi <= 0:
        return np.float_power(u, 1 / 3) if lo >= 0 else -np.float_power(-u, 1 / 3)
    return np.float_power(np.maximum(u, 0), 1 / 3) - np.float_power(np.maximum(-u, 0), 1 / 3)


def _times_log(u: Any, log: Any, argument: Any, pole: float = 0.0) -> Any:
    """u log(argument), which SciPy takes for 0 where u is 0, whatever the logarithm is."""
    (lo, hi), (least, _) = ranges(u, argument)
    if lo == hi == 0:
        return 0.0 * argument
    if lo > 0 or hi < 0 or least > pole:
        return u * log(argument)
    return _where(u > 0 if lo == 0 else u != 0, u * log(argument), 0.0)


def _relative_entropy(u: Any, v: Any) -> Any:
    domain = 0 * np.sqrt(v) if ranges(v)[0][0] < 0 else 0  # it has no value there, even if u is 0
    return _times_log(u, np.log, u) - _times_log(u, np.log, v) - domain


def _huber_loss(loss: Callable[..., Any]) -> Callable[..., Any]:
    def rule(delta: Any, residual: Any) -> Any:
        if not ranges(delta)[0][0] > 0:
            raise TypeError("a Huber loss is traced only where its delta is positive")
        return loss(1.0 * delta, 1.0 * residual)

    return rule


def _huber(delta: Any, residual: Any) -> Any:
    """No other excess gives a lower value, so the relaxation of this form loses nothing."""
    excess = np.maximum(abs(residual) - delta, 0)
    return np.square(abs(residual) - excess) / 2 + delta * excess


_NEUTRAL = {Op.MIN: math.inf, Op.MAX: -math.inf}
_OPS = {
    "add": Op.ADD,
    "subtract": Op.SUB,
    "multiply": Op.MUL,
    "divide": Op.DIV,
    "power": Op.POW,
    "float_power": Op.POW,
    "minimum": Op.MIN,
    "maximum": Op.MAX,
    "negative": Op.NEG,
    "absolute": Op.ABS,
    "fabs": Op.ABS,
    **{op.name.lower(): op for op in (Op.EXP, Op.LOG, Op.SIN, Op.COS, Op.TAN)},
    **{op.name.lower(): op for op in (Op.SINH, Op.COSH, Op.TANH, Op.LOG1P, Op.EXPM1)},
    **{"arc" + op.name[1:].lower(): op for op in (Op.ASIN, Op.ACOS, Op.ATAN, Op.ATAN2)},
    **{"arc" + op.name[1:].lower(): op for op in (Op.ASINH, Op.ACOSH, Op.ATANH)},
}
# What each ufunc does to scalars, by its name.
_RULES: dict[str, Callable[..., Any]] = {
    **{name: _recorded(op, getattr(np, name)) for name, op in _OPS.items()},
    **dict.fromkeys(["positive", "conjugate", "real"], lambda u: u),
    "imag": lambda u: 0.0,
    **dict.fromkeys(["deg2rad", "radians"], lambda u: u * (math.pi / 180)),
    **dict.fromkeys(["rad2deg", "degrees"], lambda u: u * (180 / math.pi)),
    "square": lambda u: u * u,
    "sqrt": lambda u: np.float_power(u, 0.5),
    "reciprocal": lambda u: np.divide(1.0, u),
    "exp2": lambda u: np.float_power(2.0, u),
    "log2": lambda u: np.log(u) / math.log(2),
    "log10": lambda u: np.log(u) / math.log(10),
    "expit": lambda u: 1 / (1 + np.exp(-u)),
    "log_expit": lambda u: -_softplus(-u),
    "logit": lambda u: np.log(u) - np.log1p(-u),
    "exp10": lambda u: np.float_power(10.0, u),
    "xlogy": lambda u, v: _times_log(u, np.log, v),
    "xlog1py": lambda u, v: _times_log(u, np.log1p, v, -1.0),
    "entr": lambda u: -_times_log(u, np.log, u),
    "rel_entr": _relative_entropy,
    "kl_div": lambda u, v: _relative_entropy(u, v) - u + v,
    "huber": _huber_loss(_huber),
    "pseudo_huber": _huber_loss(lambda d, r: d * d * (np.sqrt(1 + np.square(r / d)) - 1)),
    "logaddexp": _logaddexp,
    "logaddexp2": lambda u, v: _logaddexp(u, v, math.log(2)),
    "hypot": _hypot,
    "cbrt": _cbrt,
    "clip": lambda u, lo, hi: np.minimum(np.maximum(u, lo), hi),
    "sign": lambda u: _where(u > 0, 1.0, _where(u < 0, -1.0, 0.0)),
    "floor": lambda u: _floor(u, 1.0),
    "ceil": lambda u: -_floor(-u, 1.0),
    "greater_equal": _at_least,
    "less_equal": lambda u, v: _at_least(v, u),
    "less": lambda u, v: _not(_at_least(u, v)),
    "greater": lambda u, v: _not(_at_least(v, u)),
    "equal": _equal,
    "not_equal": lambda u, v: _not(_equal(u, v)),
    **{f"logical_{name}": rule for name, rule in _LOGIC.items()},
    **{f"bitwise_{name}": _bitwise(rule) for name, rule in _LOGIC.items()},
    "logical_not": _not,
    "invert": _bitwise(_not),
}
_KEEP_INTEGERS = (
    *("add", "subtract", "multiply", "power", "square"),
    *("negative", "absolute", "maximum", "minimum", "floor", "ceil", "sign"),
)
_PRODUCTS = ("matmul", "vecdot", "matvec", "vecmat")
_KEEP_TYPES = {*_KEEP_INTEGERS, *_PRODUCTS, "divide"}
_RULES |= {name: _in_integers(_RULES[name]) for name in _KEEP_INTEGERS}
_COMPARISONS = {"fmin", "fmax", "heaviside"}


def as_objects(value: Any) -> np.ndarray:
    return np.asarray(value).astype(object, copy=False)


def wrapped(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(SymbolArray) if value.ndim else value.item()
    return value


def as_sums(totals: Any) -> Any:
    """NumPy begins a sum of floats with 0.0, so it never gives -0.0. With objects it does not."""

    def from_zero(u: Any) -> Any:
        if not isinstance(u, Symbol) or u.is_condition:
            return u
        return Symbol(u.recording, u.recording.builder.plus_zero(u.node), is_int64=u.is_int64)

    if type(totals) is SymbolArray or (type(totals) is np.ndarray and totals.dtype == object):
        return np.frompyfunc(from_zero, 1, 1)(as_objects(totals))
    return from_zero(totals)


def _apply_ufunc(_: Any, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
    name, arrays = ufunc.__name__, [as_objects(value) for value in inputs]
    symbol = next((u for array in arrays for u in array.flat if isinstance(u, Symbol)), None)
    refuse_narrow_types(name, inputs)
    if method in ("at", "reduceat"):
        arrays[1] = np.asarray(inputs[1])
    if keywords.get("dtype") in (float, np.float64):
        del keywords["dtype"]
    if "out" in keywords:
        keywords["out"] = tuple(np.asarray(out) for out in keywords["out"])
        if symbol is not None and keywords["out"][0].dtype != object:
            symbol.recording.refuse(_CONVERTS)
    if name in _RULES and name not in ("add", "multiply"):
        ufunc = np.frompyfunc(_RULES[name], ufunc.nin, 1, identity=None)
    elif name not in ("add", "multiply", *_PRODUCTS) and symbol is not None:
        unknown = f"it calls {name}, which cannot be bounded. Write it with exp, log and powers"
        is_rounding = name in ("rint", "trunc", "remainder", "floor_divide")
        symbol.recording.refuse(
            _BRANCHES if name in _COMPARISONS else _ROUNDS if is_rounding else unknown
        )
    with np.errstate(all="ignore"):  # infinite ranges raise the processor's flags
        result = getattr(ufunc, method)(*arrays, **keywords)
    is_sum = name in _PRODUCTS or (name, method) == ("add", "reduce")
    return wrapped(as_sums(result) if is_sum and "out" not in keywords else result)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed([*zip(condlist, choicelist, strict=True)]):
        default = _apply_function(None, np.where, (), (condition, choice, default), {})
    return default


def _apply_function(_: Any, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
    if func is np.where and len(args) == 3:
        for u in as_objects(args[0]).flat:
            if isinstance(u, Symbol) and any(map(_is_narrow, args[1:])):
                u.recording.refuse(_WRAPS)
        return wrapped(np.frompyfunc(_where, 3, 1)(*map(as_objects, args)))
    if func is np.select:
        return _select(*args, **kwargs)
    result = np.empty(0).__array_function__(func, (np.ndarray,), args, kwargs)
    is_sum = func in (np.dot, np.inner, np.vdot, np.tensordot)
    return wrapped(as_sums(result) if is_sum else result)


def _is_opaque(value: Any) -> bool:
    """Whether NumPy sees neither a number nor an array in it."""
    array = as_objects(value)
    return array.ndim == 0 and not isinstance(array.item(), Symbol | numbers.Number)


def _operator(name: str, reflected: bool = False) -> Callable[..., Any]:
    op = _OPS.get(name)

    def method(self: "Symbol", other: Any) -> Any:
        operands = (other, self) if reflected else (self, other)
        # Nearly all of a large formula is arithmetic in floats, which needs no checks.
        if op and type(other) in (float, Symbol) and not (self.is_condition or self.is_int64):
            return Symbol(self.recording, self.recording.apply(op, *operands))
        is_scalar = isinstance(other, Symbol | numbers.Number)
        refuse_narrow_types(name, operands)
        if name in ("add", "multiply") and not is_scalar and _is_opaque(other):
            return NotImplemented  # NumPy would come back here, until Windows's stack overflows
        return (_RULES[name] if is_scalar else getattr(np, name))(*operands)

    return method


def _refusal(reason: str) -> Callable[..., Any]:
    return lambda self, *_: self.recording.refuse(reason)


class Symbol:
    """One node of the tape. It acts as a number wherever that needs no knowledge of its value."""

    __slots__ = ("is_condition", "is_int64", "node", "recording")

    def __init__(
        self, recording: "Recording", node: int, is_condition: bool = False, is_int64: bool = False
    ) -> None:
        self.recording, self.node, self.is_int64 = recording, node, is_int64
        self.is_condition = is_condition  # it stands for a boolean

    __array_ufunc__, __array_function__ = _apply_ufunc, _apply_function
    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)
    __pow__, __rpow__ = _operator("power"), _operator("power", True)
    __neg__, __pos__, __abs__ = _RULES["negative"], _RULES["positive"], _RULES["absolute"]
    __lt__, __le__ = _operator("less"), _operator("less_equal")
    __gt__, __ge__ = _operator("greater"), _operator("greater_equal")
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")
    __and__ = __rand__ = _operator("bitwise_and")
    __or__ = __ror__ = _operator("bitwise_or")
    __xor__ = __rxor__ = _operator("bitwise_xor")
    __invert__, __floor__, __ceil__ = _RULES["invert"], _RULES["floor"], _RULES["ceil"]
    __bool__ = _refusal(_BRANCHES)
    __float__ = __complex__ = _refusal(_CONVERTS)
    __int__ = __index__ = __round__ = __trunc__ = _refusal(_ROUNDS)
    __floordiv__ = __rfloordiv__ = __mod__ = __rmod__ = __hash__ = _refusal(_ROUNDS)

    def clip(self, lo: Any = None, hi: Any = None, out: None = None) -> Any:
        return _RULES["clip"](self, -math.inf if lo is None else lo, math.inf if hi is None else hi)

    def __deepcopy__(self, _: Any) -> "Symbol":
        return self

    def __format__(self, _: str) -> str:
        return "?"  # a function may log its values

    def _passes_for_float(self) -> bool:
        """Notes if the user's code is asking what this is. In a second call, it is a float."""
        is_asked = is_users(sys._getframe(2))
        self.recording.is_type_asked |= is_asked
        return is_asked and self.recording.is_disguised

    @property  # type: ignore[misc]
    def __class__(self) -> type:  # isinstance turns to this when the true type does not match
        return np.float64 if self._passes_for_float() else Symbol

    def __getattr__(self, name: str) -> Any:
        # On an array of objects, np.exp calls each entry's exp method.
        if name in _RULES:
            return lambda *others: _RULES[name](self, *others)
        if name in ("sum", "item", "copy"):
            return lambda: self
        if not name.startswith("_") and hasattr(np.float64, name) and self._passes_for_float():
            if name not in ("shape", "ndim", "size", "dtype"):
                self.recording.refuse(_CONVERTS)
            return getattr(np.float64(), name)
        raise AttributeError(f"a traced number has no attribute {name!r}")


class SymbolArray(np.ndarray):
    """An array of Symbols and numbers, on which np.maximum and its like need no comparison."""

    __array_ufunc__, __array_function__ = _apply_ufunc, _apply_function

    def dot(self, other: Any, out: Any = None) -> Any:
        return np.dot(self, other, out)
