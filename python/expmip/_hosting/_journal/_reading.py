"""Reads a journal without its problem."""

import os
from pathlib import Path
from typing import Any, Literal, overload

import numpy as np

from expmip._base._history import History, plain_names
from expmip._base._types import Floats
from expmip._hosting._journal._format import MAGIC, Contents, Header, check_start, decode

_Path = str | os.PathLike[str]


def load(path: _Path) -> Contents | None:
    with Path(os.fsdecode(path)).open("rb") as file:
        data = file.read(len(MAGIC))
        check_start(data, path)
        return decode(data + file.read(), path)


def row_lengths(header: Header) -> list[int]:
    """The length of each nonlinear constraint; none if the header does not tell."""
    counts = header.notes.get("rows")
    is_sound = isinstance(counts, list) and all(type(k) is int and k >= 0 for k in counts)
    rows = header.width - 1 - header.slopes
    return counts if counts and is_sound and sum(counts) == rows else []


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
        return History.of({}, np.empty((0, 1))) if history else nothing
    header, n, rows = contents.header, contents.header.n, contents.rows
    rows = np.delete(rows, np.s_[n + 1 : n + 1 + header.slopes], axis=1)
    if history:
        sign = -1 if header.notes.get("maximise") else 1
        columns = columns_of(header, rows[:, :n].copy())
        logs = [each["name"] for each in header.notes.get("variables") or () if each.get("log")]
        return History.of(columns, rows[:, n:].copy(), sign, logs=logs)
    return rows[:, :n].copy(), rows[:, n].copy(), rows[:, n + 1 :].copy()
