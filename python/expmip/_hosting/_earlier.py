"""Reads ``known=``: results from before the run."""

import math
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from expcore._functions._function import real_values
from expmip._base._types import Floats
from expmip._hosting._journal._reading import columns_of, load, row_lengths
from expmip._problem._axes import has_twins
from expmip._problem._bounds import OutsideSpace
from expmip._problem._functions import SuppliedByTell, innermost
from expmip._problem._one_call import KeptRows, split_pair
from expmip._problem._problem import Problem
from expmip._problem._results import Result, failure, output_of


def read_known(known: Any, problem: Problem) -> list[Result]:
    """Those that lie within the bounds."""
    if known is None:
        return []
    if isinstance(known, str | bytes | os.PathLike):
        return list(_from_journal(known, problem))
    if hasattr(known, "keys") or not np.iterable(known):
        raise TypeError(
            "known must be a list of pairs (point, what fun returned) or the path of a journal, "
            f"not {known!r:.80}"
        )
    results = []
    for index, pair in enumerate(known):
        source = f"known[{index}]"
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise TypeError(f"{source} must be a pair (point, what fun returned), not {pair!r:.80}")
        try:
            x = problem.space.read_point(pair[0], source)
        except OutsideSpace:
            continue
        results.append(completed(problem, x, pair[1], f"fun in {source}"))
    return results


def completed(problem: Problem, x: Floats, returned: Any, source: str) -> Result:
    """From what `fun` returned. The constraints that have functions of their own are called."""
    own = range(1, problem.own_functions)
    funs = {j: innermost(problem.sources[j].fun) for j in own}
    told = [j for j in own if isinstance(funs[j], KeptRows | SuppliedByTell)]
    rows = failure()
    if told:
        first = funs[told[0]]
        count = sum(problem.functions[j].outputs for j in told)
        returned, rows = split_pair(
            returned, source, first.call.rows if isinstance(first, KeptRows) else count
        )
    reader = getattr(problem.functions[0], "reader", None)
    if reader and isinstance(returned, tuple | list):
        outputs, taken = [reader(returned)], 0
    else:  # a value will do without its gradient
        outputs, taken = [real_values(returned, source, 1)], 0
    for j in own:
        function, output = problem.functions[j], None
        if isinstance(funs[j], KeptRows):
            output = funs[j].part_of(rows)
        elif j in told:
            output = rows if rows.size == 1 else rows[taken : taken + function.outputs]
            taken += function.outputs
        elif outputs[0][0] < math.inf:
            output = output_of(function, x)
        outputs.append(failure() if output is None else output)
    return Result(x, problem.by_constraint(outputs))


def _from_journal(path: Any, problem: Problem) -> Iterator[Result]:
    contents, space, source = load(path), problem.space, f"the journal {os.fsdecode(path)}"
    if contents is None or not len(contents.rows):
        return
    header, n = contents.header, contents.header.n
    lengths, wanted = row_lengths(header), problem.given_lengths
    if len(lengths) != len(wanted) or any(
        b not in (None, a) for a, b in zip(lengths, wanted, strict=True)
    ):
        raise ValueError(
            f"{source} has {len(lengths)} nonlinear constraints with {sum(lengths)} values, which "
            "do not fit this problem's"
        )
    if space.naming is None and n != space.n:
        raise ValueError(f"{source} has {n} variables, not {space.n}")
    columns = columns_of(header, contents.rows[:, :n])
    then = {each["name"]: each.get("labels", ()) for each in header.notes.get("variables") or ()}
    for axis in space.naming.axes if space.naming else ():
        if has_twins(axis.labels) or has_twins(then.get(axis.name, ())):
            raise ValueError(
                f"{source} cannot tell the values of variable {axis.name} apart, as some have the "
                "same repr. Give known as pairs, or let the Choice hold names for them"
            )
    for k, record in enumerate(contents.rows):
        try:
            if space.naming is None:
                x = space.read_point(record[:n], source)
            else:
                point = {name: column[k] for name, column in columns.items()}
                x = space.naming.numbers(point, source, are_labels=True)
        except OutsideSpace:
            continue
        value, *rows = np.split(record[n:], np.cumsum([1 + header.slopes, *lengths])[:-1])
        yield Result(x, [value if problem.sign > 0 else -value, *rows])
