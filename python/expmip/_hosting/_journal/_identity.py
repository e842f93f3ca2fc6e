"""Tells one problem from another, by what the user passed and nothing that a release may change.

The digests are part of the journal's format: docs/long-runs.md defines them.
"""

import hashlib
import json
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from expcore._functions._tape import Tape
from expmip._base._settings import Lists
from expmip._base._types import Floats
from expmip._hosting._journal._code_marks import MARKS
from expmip._hosting._journal._format import Header
from expmip._problem._naming import WeightedSum
from expmip._problem._problem import Problem
from expmip._problem._space import read_lists

# A release that builds other tapes from the same file must take another key.
_FORMULAS = "formulas"


def header_of(problem: Problem, discrete: Lists | None) -> Header:
    space, linear, rows = problem.space, problem.stated.in_values, problem.own_rows
    sources, matrix = problem.sources[: problem.own_functions], linear.matrix.sorted_indices()
    lists = space.lists
    if problem.model:  # its lists were cut to its tightened bounds
        lists = read_lists(discrete, *space.given_box, space.stated_integer, space.names)
    # The digest leaves out a value that lies a rounding error outside its bounds.
    lower, upper = space.given_box
    lists = {j: each[(lower[j] <= each) & (each <= upper[j])] for j, each in lists.items()}
    parts: dict[str, Iterable[ArrayLike]] = {
        "bounds": space.given_box,
        "integrality": [np.flatnonzero(space.stated_integer)],
        "discrete values": [np.r_[j, values] for j, values in sorted(lists.items())],
        "linear constraints": [
            *(matrix.indptr, matrix.indices, matrix.data),
            *(linear.lower, linear.upper),
        ],
        "nonlinear constraints": [problem.row_lower[:rows], problem.row_upper[:rows]],
        "args": [array for _, _, args in sources for array in _numbers_in(args)],
        "sense": [[problem.sign]],
    }
    notes: dict[str, Any] = {
        "problem": {name: _digest(arrays) for name, arrays in parts.items()},
        "rows": [1 if length is None else length for length in problem.lengths],
        "python": sys.implementation.cache_tag,
        **{key: [mark(fun) for _, fun, _ in sources] for key, mark in MARKS.items()},
    }
    if problem.slopes:
        notes["gradient"] = True
    if space.logs:
        notes["linear rows"] = sum(isinstance(fun, WeightedSum) for _, fun, _ in sources)
    if problem.model:
        tapes = problem.model.formulas
        notes[_FORMULAS] = _digest(
            part for t in tapes for part in (t.op, t.left, t.right, t.constant, t.roots)
        )
    if problem.sign < 0:
        notes["maximise"] = True
    if space.naming:
        notes["variables"] = [axis.description() for axis in space.naming.axes]
        text = json.dumps(notes["variables"], sort_keys=True).encode()
        notes["problem"]["named variables"] = hashlib.sha256(text).hexdigest()[:16]
    elif space.names:
        notes["variables"] = [{"name": name} for name in space.names]
    return Header(problem.n, problem.own_width, notes, problem.slopes)


def _digest(arrays: Iterable[ArrayLike]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        values = np.asarray(array, float).ravel()
        values = np.where(np.isnan(values), np.nan, values + 0.0)
        digest.update(np.r_[values.size, values].astype("<f8").tobytes())
    return digest.hexdigest()[:16]


def _is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, float) or (isinstance(value, int) and abs(value) < 2**1023)


def _numbers_in(args: tuple) -> Iterator[ArrayLike]:
    """The numbers in the args, depth first. A path or a handle may differ from call to call."""
    waiting: list[tuple[object, tuple[int, ...]]] = [(value, ()) for value in reversed(args)]
    while waiting:
        value, entered = waiting.pop()
        if _is_number(value):
            yield value
        elif isinstance(value, list | tuple | Mapping):
            inner = value.values() if isinstance(value, Mapping) else value
            if all(map(_is_number, inner)):
                yield list(inner)
            elif id(value) not in entered:
                waiting += [(entry, (*entered, id(value))) for entry in inner][::-1]
        elif isinstance(value, np.ndarray | np.generic) or hasattr(value, "to_numpy"):
            array = np.asarray(value)
            if array.dtype.kind in "biuf":
                yield array


def formulas_differ(problem: Problem, old: Header, new: Header, records: Floats) -> bool:
    """Without a digest to go by, every record is computed again: formulas cost nothing to call."""
    if _FORMULAS in old.notes and _FORMULAS in new.notes:
        return bool(old.notes[_FORMULAS] != new.notes[_FORMULAS])
    points, column = records[:, : problem.n], problem.n
    for function in problem.functions[: problem.own_functions]:
        kept = records[:, column : column + function.outputs]
        column += function.outputs
        if isinstance(function, Tape):
            sizes = np.nan_to_num(np.abs(kept), posinf=0).max(axis=0, initial=0)
            roundoff = 1e-12 * np.minimum(sizes, 1e6) + 1e-12
            if not np.isclose(function.values(points), kept, 1e-7, roundoff, equal_nan=True).all():
                return True
    return False
