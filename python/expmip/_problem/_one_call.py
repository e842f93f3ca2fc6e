"""An objective that returns ``(value, rows)``, for the constraints whose function is None."""

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from expcore._functions._function import Function, real_values
from expmip._base._types import Floats, UserFunction
from expmip._problem._constraints import NonlinearBlock
from expmip._problem._functions import SuppliedByTell, Wrapper, is_pointer


def split_pair(result: Any, source: str, rows: int | None) -> tuple[Any, Floats]:
    """A failed point needs no rows, and gets one NaN. `rows` is how many there must be."""
    is_pair = isinstance(result, tuple | list) and len(result) == 2
    value, rest = result if is_pair else (result, None)
    has_failed = isinstance(value, float | np.floating) and not value < math.inf
    if rest is None:
        if has_failed:
            return value, np.full(1, np.nan)
        raise TypeError(
            f"a constraint's function is None, so {source} must be a pair (value, constraint "
            f"values), not {result!r:.80}"
        )
    rest = real_values(rest, f"the constraint values of {source}")
    if has_failed and rows != rest.size <= 1 and not np.isfinite(rest).any():
        return value, np.full(1, np.nan)  # such as (inf, inf) or (nan, []), which tell no length
    if rows not in (None, rest.size) and not (rest.size == 1 and math.isnan(rest[0])):
        raise ValueError(
            f"{source} holds {rest.size} constraint values, but there are bounds for {rows}"
        )
    return value, rest


class OneCall(Wrapper):
    """Returns the value, and keeps the rows. The objective is called first at every point."""

    def __init__(self, fun: Callable[..., object], rows: int | None) -> None:
        self.fun, self.rows = fun, rows
        self.latest = threading.local()

    def __reduce__(self) -> tuple:
        return OneCall, (self.fun, self.rows)

    def __call__(self, x: Floats, *args: object) -> object:
        count = x[0].size  # of points, which is more than one only if `vectorized`
        value, rows = split_pair(
            self.fun(x, *args), "what fun returns", self.rows and self.rows * count
        )
        self.latest.rows = rows if rows.size == 1 or x.ndim == 1 else rows.reshape(-1, count)
        return value


@dataclass(frozen=True)
class KeptRows:
    """The function of a constraint that had None."""

    call: OneCall
    place: slice

    def __call__(self, *_: object) -> Floats:
        return self.part_of(self.call.latest.rows)

    def part_of(self, rows: Floats) -> Floats:
        return rows if rows.size == 1 else rows[self.place]


def joined(
    fun: UserFunction, blocks: Sequence[NonlinearBlock], method: str
) -> tuple[UserFunction, list[NonlinearBlock]]:
    """The objective and the constraints, with a function for each that has None."""
    blocks, told = list(blocks), [k for k, block in enumerate(blocks) if block.fun is None]
    if not told:
        return fun, blocks
    label = blocks[told[0]].label
    for k in told:
        if blocks[k].kept.any():
            raise ValueError(f"{blocks[k].label} has keep_feasible, so it needs its own function")
    if isinstance(fun, SuppliedByTell):
        for k in told:
            blocks[k] = replace(blocks[k], fun=SuppliedByTell(), rows=blocks[k].lower.size)
        return fun, blocks
    if is_pointer(fun) or isinstance(fun, Function) or method == "abb":
        culprit = "method='abb'" if method == "abb" else "a C objective"
        raise ValueError(f"with {culprit}, {label} needs a function of its own")
    if not callable(fun):
        raise TypeError(f"the objective must be callable, not {type(fun).__name__}")
    if len(told) == 1 and blocks[told[0]].lower.size == 1:  # the bounds hold for any number of rows
        call = OneCall(fun, None)
        blocks[told[0]] = replace(blocks[told[0]], fun=KeptRows(call, slice(None)))
        return call, blocks
    call, first = OneCall(fun, sum(blocks[k].lower.size for k in told)), 0
    for k in told:
        rows = blocks[k].lower.size
        blocks[k] = replace(blocks[k], fun=KeptRows(call, slice(first, first + rows)), rows=rows)
        first += rows
    return call, blocks
