"""Reads ``known=``: results from before the run."""

import math
import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from expcore._functions._function import real_values
from expcore._functions._tape import Tape
from expmip._base._types import Floats
from expmip._base._warnings import warn
from expmip._hosting._constraint_calls import ConstraintCalls
from expmip._hosting._journal._format import Header
from expmip._hosting._journal._reading import columns_of, load, row_lengths
from expmip._problem._axes import has_twins
from expmip._problem._bounds import OutsideSpace
from expmip._problem._functions import SuppliedByTell, innermost
from expmip._problem._naming import WeightedSum
from expmip._problem._one_call import KeptRows, split_pair
from expmip._problem._problem import Problem
from expmip._problem._results import Result, failure

_PATH = str | bytes | os.PathLike


class Told(NamedTuple):
    """A result that may lack the values of the constraints that have functions."""

    x: Floats  # in values
    outputs: dict[int, Floats]  # by function


@dataclass
class Earlier:
    """What `known` holds."""

    results: list[Result] = field(default_factory=list)
    has_journal: bool = False
    called_alone: set[bytes] = field(default_factory=set)  # points whose constraints were
    retry: Floats | None = None  # the best point at which one of those raised
    skipped: Counter[str] = field(default_factory=Counter)  # points, by the reason
    example: str = ""

    def warn_of_skipped(self) -> None:
        reasons = [f"{count} {reason}" for reason, count in self.skipped.items() if count]
        if reasons:
            total, example = self.skipped.total(), self.example and f". For one, {self.example}"
            points = "1 point of known is" if total == 1 else f"{total} points of known are"
            warn(f"{points} skipped: {'; '.join(reasons)}{example}")

    def skip_outside(self, error: OutsideSpace) -> None:
        self.skipped["outside the bounds or the variables' values"] += 1
        self.example = self.example or str(error)


def read_known(known: Any, problem: Problem, calls: ConstraintCalls) -> Earlier:
    earlier, told = Earlier(), list[Told]()
    if known is None:
        return earlier
    if not isinstance(known, _PATH) and (hasattr(known, "keys") or not np.iterable(known)):
        raise TypeError(
            "known must be the path of a journal, or a list of such paths and of pairs (point, "
            f"what fun returned), not {known!r:.80}"
        )
    for index, entry in enumerate([known] if isinstance(known, _PATH) else known):
        source = f"known[{index}]"
        if isinstance(entry, _PATH):
            earlier.has_journal = True
            told += _from_journal(entry, problem, earlier)
            continue
        if not (isinstance(entry, tuple | list) and len(entry) == 2):
            raise TypeError(
                f"{source} must be a pair (point, what fun returned) or the path of a journal, "
                f"not {entry!r:.80}"
            )
        try:
            x = problem.space.read_point(entry[0], source)
        except OutsideSpace as error:
            earlier.skip_outside(error)
        else:
            told.append(read_returned(problem, x, entry[1], f"fun in {source}"))
    complete(problem, told, calls, earlier)
    return earlier


def read_returned(problem: Problem, x: Floats, returned: Any, source: str) -> Told:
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
        outputs, taken = {0: reader(returned)}, 0
    else:  # a value will do without its gradient
        outputs, taken = {0: real_values(returned, source, 1)}, 0
    for j in told:
        fun, length = funs[j], problem.functions[j].outputs
        if isinstance(fun, KeptRows):
            outputs[j] = fun.part_of(rows)
        else:
            outputs[j] = rows if rows.size == 1 else rows[taken : taken + length]
            taken += length
    return Told(x, outputs)


def _formulas(problem: Problem) -> list[int]:
    """The functions that cost nothing, so that no earlier value of theirs need be trusted."""
    funs = [source.fun for source in problem.sources[: problem.own_functions]]
    return [j for j, fun in enumerate(funs) if isinstance(fun, Tape | WeightedSum)]


def callable_constraints(problem: Problem) -> list[int]:
    """The user's own functions among the constraints."""
    is_other = Tape | WeightedSum | KeptRows | SuppliedByTell
    own = range(1, problem.own_functions)
    return [j for j in own if not isinstance(innermost(problem.sources[j].fun), is_other)]


def complete(problem: Problem, told: list[Told], calls: ConstraintCalls, earlier: Earlier) -> None:
    """Call the constraints whose values are missing, and add the results to `earlier`."""
    points = np.reshape([x for x, _ in told], (-1, problem.n))
    for j in _formulas(problem):
        for each, values in zip(told, problem.functions[j].values(points), strict=True):
            each.outputs[j] = values
    own, functions = range(problem.own_functions), callable_constraints(problem)
    gates = [j for j in functions if problem.is_gate[j]]
    rest = [j for j in functions if j not in gates]
    has_worked = [each for each in told if each.outputs[0][0] < math.inf]
    # The best go first, in case the time runs out.
    waiting = [each for each in has_worked if len(each.outputs) < len(own)]
    waiting.sort(key=lambda each: each.outputs[0][0])
    earlier.called_alone.update(each.x.tobytes() for each in waiting)
    # A run refuses a point that keep_feasible forbids at no cost, so it needs no values there.
    waiting = [each for each in waiting if _keeps_linear_rows(problem, each.x)]
    waiting = _called(waiting, gates, calls, earlier)
    waiting = [each for each in waiting if not rest or _passes_gates(problem, each)]
    _called(waiting, rest, calls, earlier)

    results: dict[bytes, Result] = {}
    for x, outputs in told:
        if len(outputs) == len(own) or not outputs[0][0] < math.inf:
            result = Result(x, problem.by_constraint([outputs.get(j, failure()) for j in own]))
            # A point that was tried again may have worked then.
            if x.tobytes() not in results or _has_failed(results[x.tobytes()]):
                results[x.tobytes()] = result
    earlier.results += results.values()


def _has_failed(result: Result) -> bool:
    value, *rows = result.outputs
    return not value[0] < math.inf or any(np.isnan(each).any() for each in rows)


def _keeps_linear_rows(problem: Problem, x: Floats) -> bool:
    rows, kept = problem.stated_polytope, problem.stated.in_values.kept
    return not kept.any() or bool((rows.misses(x) <= rows.allowances(x))[kept].all())


def _passes_gates(problem: Problem, told: Told) -> bool:
    own = range(problem.own_functions)
    return all(problem.passes_gate(j, told.outputs[j]) for j in own if problem.is_gate[j])


def _called(
    waiting: list[Told], functions: list[int], calls: ConstraintCalls, earlier: Earlier
) -> list[Told]:
    """Those that now have the values of these functions."""
    if not functions:
        return waiting
    answers, done = calls.at([x for x, _ in waiting], functions, heeds_clock=True), []
    for each, replies in zip(waiting, answers, strict=True):
        if replies is None:
            earlier.skipped["where maxtime left no time to call the constraints"] += 1
        elif any(reply.has_raised for reply in replies.values()):
            earlier.skipped["where a constraint raised when it was called without fun"] += 1
            earlier.retry = each.x if earlier.retry is None else earlier.retry
        else:
            each.outputs.update({j: reply.values for j, reply in replies.items()})
            done.append(each)
    return done


def _from_journal(path: Any, problem: Problem, earlier: Earlier) -> Iterator[Told]:
    contents, space, source = load(path), problem.space, f"the journal {os.fsdecode(path)}"
    if contents is None or not len(contents.rows):
        return
    header, n = contents.header, contents.header.n
    lengths = _own_lengths(header, problem, source)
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
    cuts = np.cumsum([1 + header.slopes, *lengths])
    for k, record in enumerate(contents.rows):
        try:
            if space.naming is None:
                x = space.read_point(record[:n], source)
            else:
                point = {name: column[k] for name, column in columns.items()}
                x = space.naming.numbers(point, source, are_labels=True)
        except OutsideSpace as error:
            earlier.skip_outside(error)
            continue
        value, *rows, _ = np.split(record[n:], cuts)
        rows = [each for each, has in zip(rows, problem.has_function, strict=False) if has]
        yield Told(x, dict(enumerate([value, *rows])))


def _own_lengths(header: Header, problem: Problem, source: str) -> list[int]:
    """Those of the user's nonlinear constraints. Linear ones on a logarithm's variable follow."""
    lengths = row_lengths(header)
    sums = sum(isinstance(each.fun, WeightedSum) for each in problem.sources)
    wanted = problem.given_lengths[: len(problem.given_lengths) - sums]
    count = header.notes.get("linear rows")
    if type(count) is not int:  # an older journal does not say, and only a logarithm makes any
        has_logs = any(each.get("log") for each in header.notes.get("variables") or ())
        count = lengths[len(wanted) :].count(1) if has_logs else 0
    lengths = lengths[: len(lengths) - count]
    if len(lengths) != len(wanted) or any(
        b not in (None, a) for a, b in zip(lengths, wanted, strict=True)
    ):
        raise ValueError(
            f"{source} has {len(lengths)} nonlinear constraints with {sum(lengths)} values, which "
            "do not fit this problem's"
        )
    return lengths
