"""The objective, with its gradient, and with the values of constraints that have no function."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from expcore._functions._function import Function, PythonFunction, WithGradient
from expmip._base._settings import Settings
from expmip._base._types import Floats, UserFunction
from expmip._problem._constraints import NonlinearBlock
from expmip._problem._faults import Faults
from expmip._problem._functions import (
    Source,
    SuppliedByTell,
    Wrapper,
    as_function,
    for_one_point,
    is_pointer,
)
from expmip._problem._naming import Naming
from expmip._problem._outcome import GradientReader, Reader


@dataclass(frozen=True)
class ValueAlone(Wrapper):
    """A function that returns its gradient too, made to look like one that does not."""

    fun: Callable[..., Any]

    def __call__(self, *arguments: object) -> object:
        result = self.fun(*arguments)
        if not isinstance(result, tuple | list):
            return result
        return (result[0][0], result[1]) if isinstance(result[0], tuple) else result[0]


@dataclass(frozen=True)
class KeptRows:
    """The function of a constraint that had None."""

    call: Reader
    place: slice

    def __call__(self, *_: object) -> Floats:
        return self.part_of(self.call.latest.rows)

    def part_of(self, rows: Floats) -> Floats:
        return rows if rows.size == 1 else rows[self.place]


def reader_for(
    fun: UserFunction,
    blocks: Sequence[NonlinearBlock],
    gradient: GradientReader,
    settings: Settings,
) -> tuple[Reader, list[NonlinearBlock]]:
    """Also the constraints, with a function for each that has None."""
    blocks, told = list(blocks), [k for k, block in enumerate(blocks) if block.fun is None]
    for k in told:
        if blocks[k].kept.any():
            raise ValueError(f"{blocks[k].label} has keep_feasible, so it needs its own function")
        if is_pointer(fun) or isinstance(fun, Function) or settings.method == "abb":
            culprit = "method='abb'" if settings.method == "abb" else "a C objective"
            raise ValueError(f"with {culprit}, {blocks[k].label} needs a function of its own")
    count, first = sum(blocks[k].lower.size for k in told), 0
    # One pair of bounds holds for any number of rows.
    is_open = len(told) == count == 1 and not isinstance(fun, SuppliedByTell)
    is_paired = settings.gradient is True
    reader = Reader(gradient if is_paired else None, bool(told), None if is_open else count)
    for k in told:
        rows = None if is_open else blocks[k].lower.size
        place = slice(first, None if rows is None else (first := first + rows))
        blocks[k] = replace(blocks[k], fun=KeptRows(reader, place), rows=rows)
    return reader, blocks


def objective_of(
    source: Source,
    reader: Reader,
    settings: Settings,
    n: int,
    naming: Naming | None,
    faults: Faults,
) -> Function:
    label, fun, args = source
    outputs, jac = 1 + n if reader.gradient else None, settings.gradient
    if reader.has_rows and callable(fun):  # a compiled wrapper would pass the reader by
        value: Function = PythonFunction(fun, args, n, outputs or 1, label, faults, reader)
    else:
        value = as_function(fun, args, n, label, outputs, faults, reader if outputs else None)
    if jac is None or jac is True:
        return value
    jac = for_one_point(naming.caller(jac, "jac") if naming else jac, settings.vectorized)
    by_name = GradientReader(n, naming) if naming else None
    return WithGradient(value, as_function(jac, args, n, "jac", n, faults, by_name))
