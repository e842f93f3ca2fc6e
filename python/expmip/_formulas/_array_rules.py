"""Formulas for the functions of whole arrays whose own code cannot take symbols."""

import functools
import inspect
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse, special

from expmip._formulas._overrides import Overrides
from expmip._formulas._symbols import (
    Symbol,
    SymbolArray,
    as_objects,
    as_sums,
    ranges,
    refuse_narrow_types,
    wrapped,
)

Rule = Callable[..., Any]
_SAFE_EXPONENT = 300  # the exponentials of up to this size, and their squares, are floats
_SINGULAR_VALUES = (
    "it takes a norm of a matrix that needs its singular values. Use the Frobenius norm, or "
    "ord=1 or ord=np.inf"
)
_SIGNED_SUM = "it calls logsumexp with return_sign. Leave that out, or write it with exp and log"


def _symbol_in(value: Any) -> Symbol | None:
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = np.asarray(value).ravel().tolist()
    if isinstance(value, list | tuple):
        return next((u for u in map(_symbol_in, value) if u is not None), None)
    return value if type(value) is Symbol else None


def _on_symbols(rule: Rule) -> Rule:
    def override(original: Rule, /, *args: Any, **keywords: Any) -> Any:
        if _symbol_in([*args, *keywords.values()]) is None:
            return original(*args, **keywords)
        with np.errstate(all="ignore"):  # infinite ranges raise the processor's flags
            return rule(original, *args, **keywords)

    return override


def _refuse(values: Any, reason: str) -> None:
    if (symbol := _symbol_in(values)) is not None:
        symbol.recording.refuse(reason)


def _as_floats(values: Any) -> Any:
    return (1.0 * as_objects(values)[None]).view(SymbolArray)[0, ...]


def _unchanged(original: Rule, a: Any, *args: Any, **keywords: Any) -> Any:
    """It can do without comparisons, once its first argument is an array that knows symbols."""
    if type(a) in (list, tuple, np.ndarray):
        a = as_objects(a).view(SymbolArray)
    return original(a, *args, **keywords)


def _norm(original: Rule, x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    shape = np.shape(original(np.ones(np.shape(x)), ord, axis, keepdims))  # it checks the arguments
    x = np.atleast_1d(_as_floats(x))
    axes = tuple(range(x.ndim)) if axis is None else tuple(np.ravel(axis).astype(int).tolist())
    if ord in (None, "fro", "f") or (ord == 2 and len(axes) == 1):
        norms = np.sqrt((x * x).sum(axes, keepdims=True))
    elif len(axes) == 2:
        if ord in (2, -2, "nuc"):
            _refuse(x, _SINGULAR_VALUES)
        summed, compared = axes if abs(ord) == 1 else axes[::-1]
        sums = abs(x).sum(summed, keepdims=True)
        norms = (np.maximum if ord > 0 else np.minimum).reduce(sums, compared, keepdims=True)
    elif abs(ord) == math.inf:
        norms = (np.maximum if ord > 0 else np.minimum).reduce(abs(x), axes, keepdims=True)
    elif ord == 0:
        norms = np.where(x != 0, 1.0, 0.0).sum(axes, keepdims=True)
    else:
        sizes = x if ord % 2 == 0 else abs(x)
        norms = np.power(np.power(sizes, float(ord)).sum(axes, keepdims=True), 1 / float(ord))
    return wrapped(norms.reshape(shape))


def _log_of_sum(exponents: list[Any], weights: list[Any]) -> Any:
    """log Σ w exp(u), in a form that overflows nowhere in the box."""
    terms = [
        (u, w)
        for u, w in zip(exponents, weights, strict=True)
        if ranges(w) != [(0, 0)] and ranges(u) != [(-math.inf, -math.inf)]
    ]
    if not terms:
        return -math.inf
    least, most = map(max, zip(*ranges(*(u for u, _ in terms)), strict=True))  # of the largest
    is_narrow = most - least <= 2 * _SAFE_EXPONENT
    if (len(terms) == 1 or not is_narrow) and all(ranges(w)[0][0] > 0 for _, w in terms):
        return functools.reduce(np.logaddexp, [u + np.log(w) for u, w in terms])
    # The tree knows that this form is convex.
    shift = least / 2 + most / 2 if is_narrow and max(-least, most) > _SAFE_EXPONENT else 0.0
    return np.log(sum(w * np.exp(u - shift) for u, w in terms)) + shift


def _logsumexp(
    _: Any, a: Any, axis: Any = None, b: Any = None, keepdims: bool = False, return_sign: Any = None
) -> Any:
    if return_sign:
        _refuse([a, b], _SIGNED_SUM)
    a, b = np.broadcast_arrays(np.atleast_1d(_as_floats(a)), _as_floats(1 if b is None else b))
    # The places of the entries that each result sums up, as a list.
    places = np.frompyfunc(lambda k: [k], 1, 1)(np.arange(a.size).reshape(a.shape))
    groups = np.frompyfunc(operator.add, 2, 1, identity=None).reduce(places, axis, keepdims=True)
    results = np.frompyfunc(lambda k: _log_of_sum([*a.flat[k]], [*b.flat[k]]), 1, 1)(groups)
    return wrapped(results if keepdims else results.squeeze(axis))


def _log_softmax(_: Any, x: Any, axis: Any = None) -> Any:
    x = _as_floats(x)
    return wrapped((x - _logsumexp(None, x, axis, keepdims=True)).reshape(x.shape))


def _softmax(_: Any, x: Any, axis: Any = None) -> Any:
    return np.exp(_log_softmax(None, x, axis))


def _sparse_product(is_reflected: bool) -> Rule:
    """As in SciPy, only the stored entries count, so a NaN that meets none of them is lost."""

    def rule(original: Rule, matrix: Any, other: Any) -> Any:
        is_matrix = np.ndim(other) in (1, 2) and not isinstance(other, np.matrix)
        if not is_matrix or matrix.ndim > 2:
            return original(matrix, other)
        matrix, dense = (matrix.T, as_objects(other).T) if is_reflected else (matrix, other)
        # Zeros raise the same errors, and give the same shape.
        shape = (matrix @ np.zeros(np.shape(dense))).shape
        stored = matrix.reshape(-1, matrix.shape[-1]).tocoo()
        refuse_narrow_types("matmul", [stored.data, dense])
        columns = as_objects(dense).reshape(stored.shape[1], -1)
        terms = stored.data.astype(object)[:, None] * columns[stored.col]
        totals = np.zeros((stored.shape[0], columns.shape[1])).astype(object)
        rows, firsts = np.unique(stored.row, return_index=True)
        totals[rows] = terms[firsts]
        np.add.at(totals, np.delete(stored.row, firsts), np.delete(terms, firsts, axis=0))
        totals = totals.reshape(shape)
        return wrapped(as_sums(totals.T if is_reflected else totals))

    return rule


_RULES: dict[Any, Rule] = {
    **dict.fromkeys([np.max, np.amax, np.min, np.amin, np.ptp, np.clip], _unchanged),
    np.linalg.norm: _norm,  # which vector_norm, matrix_norm and SciPy's norm call
    special.logsumexp: _logsumexp,
    special.log_softmax: _log_softmax,
    special.softmax: _softmax,
    # Every format inherits these.
    sparse.csr_array.__matmul__: _sparse_product(False),
    sparse.csr_array.__rmatmul__: _sparse_product(True),
    sparse.spmatrix.__mul__: _sparse_product(False),
    sparse.spmatrix.__rmul__: _sparse_product(True),
}
ARRAY_RULES = Overrides({inspect.unwrap(f): _on_symbols(rule) for f, rule in _RULES.items()})
