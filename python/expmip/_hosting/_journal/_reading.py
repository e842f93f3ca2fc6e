"""Reads a journal without its problem, or for another."""

import os
from pathlib import Path
from typing import Any, Literal, overload

import numpy as np

from expmip._base._history import History, plain_names
from expmip._base._types import Floats
from expmip._hosting._journal._format import MAGIC, Contents, Header, check_start, decode
from expmip._problem._axes import has_twins
from expmip._problem._bounds import OutsideSpace
from expmip._problem._naming import WeightedSum
from expmip._problem._outcome import Outcome
from expmip._problem._problem import Problem
from expmip._problem._space import Space

_Path = str | os.PathLike[str]


def load(path: _Path) -> Contents | None:
    with Path(os.fsdecode(path)).open("rb") as file:
        data = file.read(len(MAGIC))
        check_start(data, path)
        return decode(data + file.read(), path)


def columns_of(header: Header, points: Floats) -> dict[str, Any]:
    """Each variable's values, by its name. A choice has its labels."""
    described: Any = header.notes.get("variables") or [{"name": k} for k in plain_names(header.n)]
    columns = {}
    try:
        for variable, column in zip(described, points.T, strict=True):
            if "labels" in variable:
                labels = np.fromiter(variable["labels"], object)
                column = labels[column.astype(int)]
            columns[variable["name"]] = column.astype(int) if variable.get("integer") else column
    except (TypeError, ValueError, LookupError, AttributeError):
        raise ValueError("the journal's description of its variables is damaged") from None
    return columns


def points_in(
    contents: Contents, space: Space, source: str
) -> tuple[Floats, dict[int, OutsideSpace]]:
    """The finished points in another space's values, and why some are not, by their places."""
    header, given = contents.header, contents.finished_rows[:, : contents.header.n]
    if space.naming is None and header.n != space.n:
        raise ValueError(f"{source} has {header.n} variables, not {space.n}")
    columns, points, errors = columns_of(header, given), np.zeros((len(given), space.n)), {}
    then = {each["name"]: each.get("labels", ()) for each in header.notes.get("variables") or ()}
    axes = space.naming.axes if space.naming else ()
    for axis in axes:
        if has_twins(axis.labels) or has_twins(then.get(axis.name, ())):
            raise ValueError(
                f"{source} cannot tell the values of variable {axis.name} apart, as some have the "
                "same repr. Give known as pairs, or let the Choice hold names for them"
            )
    for k, x in enumerate(given):
        try:
            if space.naming is None:
                points[k] = space.read_point(x, source)
            else:
                point = {name: column[k] for name, column in columns.items()}
                points[k] = space.naming.numbers(point, source, are_labels=True)
        except OutsideSpace as error:
            errors[k] = error
    return points, errors


def outcome_in(contents: Contents, problem: Problem, source: str) -> Outcome:
    """Without the linear rows on a logarithm's variable, which follow the user's nonlinear ones."""
    header, lengths = contents.header, contents.lengths
    sums = sum(isinstance(each.fun, WeightedSum) for each in problem.sources)
    wanted, count = problem.lengths[: len(problem.lengths) - sums], header.notes.get("linear rows")
    if type(count) is not int:  # an older journal does not say, and only a logarithm makes any
        has_logs = any(each.get("log") for each in header.notes.get("variables") or ())
        count = sum(k in (1, None) for k in lengths[len(wanted) :]) if has_logs else 0
    lengths = lengths[: len(lengths) - count]
    widths = [1 if k is None else k for k in lengths]
    if len(lengths) != len(wanted) or any(
        None not in pair and pair[0] != pair[1] for pair in zip(lengths, wanted, strict=True)
    ):
        raise ValueError(
            f"{source} has {len(lengths)} nonlinear constraints with {sum(widths)} values, which "
            "do not fit this problem's"
        )
    _, objective, *rows, _ = np.hsplit(
        contents.finished_rows, np.cumsum([header.n, 1 + header.slopes, *widths])
    )
    rows = [each for each, has in zip(rows, problem.has_function, strict=False) if has]
    return Outcome.of(dict(enumerate([objective, *rows])))


@overload
def read_journal(
    path: _Path, *, history: Literal[False] = False
) -> tuple[Floats, Floats, Floats]: ...
@overload
def read_journal(path: _Path, *, history: Literal[True]) -> dict[str, Any]: ...
def read_journal(path: _Path, *, history: bool = False) -> Any:
    """Read the evaluations in a journal, even while a run is writing it.

    Parameters
    ----------
    path : path
        The `checkpoint` of a call to `minimize`.
    history : bool, optional
        Return one dict of named columns instead, as in ``result.history``, but without
        ``"feasible"``. A choice that is no string, number or None appears as its `repr`.

    Returns
    -------
    x : ndarray, shape (k, n)
        The points in the order in which they finished. Some may have fractions for integer
        variables, unless the run had ``relax=False`` or named variables.
    fun : ndarray, shape (k,)
        The objective at each.
    constraints : ndarray, shape (k, m)
        The values of the nonlinear constraints at each.

    Raises
    ------
    ValueError
        If the file is no journal, or is damaged before its last record.
    """
    contents = load(path)
    if contents is None:
        nothing = np.empty((0, 0)), np.empty(0), np.empty((0, 0))
        return History.of({}, np.empty((0, 1)), {}, np.empty(0)) if history else nothing
    header, n, rows = contents.header, contents.header.n, contents.finished_rows
    rows = np.delete(rows, np.s_[n + 1 : n + 1 + header.slopes], axis=1)
    if history:
        sign = -1 if header.notes.get("maximise") else 1
        columns = columns_of(header, rows[:, :n].copy())
        logs = [each["name"] for each in header.notes.get("variables") or () if each.get("log")]
        seconds = (contents.heads["end"] - contents.heads["start"])[: len(rows)]
        return History.of(columns, rows[:, n:].copy(), contents.reasons, seconds, sign, logs=logs)
    return rows[:, :n].copy(), rows[:, n].copy(), rows[:, n + 1 :].copy()
