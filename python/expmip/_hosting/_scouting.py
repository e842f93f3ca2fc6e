"""Evaluates points until the length of every constraint is known, which as a rule takes one.

A run cannot do that itself: its store has a fixed number of values for each point.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from expcore._domain._polytope import Projector
from expcore._functions._function import Function
from expmip._base._settings import Settings
from expmip._base._types import Floats, UserWorkers
from expmip._hosting._callers import Teller, sent_functions
from expmip._hosting._workers._job import Job
from expmip._hosting._workers._sources import open_source
from expmip._problem._problem import Problem
from expmip._problem._results import Result, failure, learnt_lengths, output_of

_MOST_DRAWS = 1000


class _Survey:
    """Passes for one function. Its values are the others' lengths, and then all their values."""

    outputs = 1  # of a call that was ended

    def __init__(self, functions: Sequence[Function]) -> None:
        self._functions = functions
        self.parts = [part for function in functions for part in function.parts]

    def values(self, points: Floats) -> Floats:
        outputs = self.outputs_at(points[0])
        return np.concatenate([[output.size for output in outputs], *outputs])[None]

    def outputs_at(self, x: Floats) -> list[Floats]:
        outputs = []
        for function in self._functions:
            if (output := output_of(function, x)) is None:
                break
            outputs.append(output)
        return outputs + [failure()] * (len(self._functions) - len(outputs))


class _Inbox:
    """Stands in for the caller that a source delivers to."""

    def __init__(self, on_excuse: Callable[[str], None]) -> None:
        self.on_excuse, self.values = on_excuse, failure()

    def deliver(self, first: int, values: Floats) -> None:
        self.values = values[0]

    def check_clock(self) -> None:
        pass


def scout(
    problem: Problem,
    lengths: Sequence[int | None],
    settings: Settings,
    workers: UserWorkers,
    teller: Teller | None,
    earlier: Sequence[Result],
    known: Sequence[Result],
) -> list[Result]:
    """Goes on from `earlier`. `problem` has one row for each constraint whose length is None."""
    results, budget = list(earlier), settings.budget(problem.n)
    done = {result.x.tobytes() for result in (*earlier, *known)}
    own, functions = range(problem.own_functions), problem.functions
    sent = sent_functions(problem, settings, workers)
    gates = [j for j in own if problem.is_gate[j]]
    rest = [j for j in own if j not in sent + gates]
    with ExitStack() as cleanup:
        outputs_sent = _sender(problem, sent, settings, workers, teller, cleanup)
        for tried, x in enumerate(_points(problem, settings)):
            if len(results) >= budget or (tried and settings.seconds_left() <= 0):
                break
            if x.tobytes() in done:
                continue
            outputs = dict(
                zip(gates, _Survey([functions[j] for j in gates]).outputs_at(x), strict=True)
            )
            if not all(problem.passes_gate(j, outputs[j]) for j in gates):
                continue
            outputs.update(zip(sent, outputs_sent(x), strict=True))
            outputs.update(
                zip(rest, _Survey([functions[j] for j in rest]).outputs_at(x), strict=True)
            )
            results.append(Result(x, problem.by_constraint([outputs[j] for j in own])))
            lengths = learnt_lengths(lengths, results[-1:])
            if None not in lengths:
                break
    return results


def _sender(
    problem: Problem,
    sent: list[int],
    settings: Settings,
    workers: UserWorkers,
    teller: Teller | None,
    cleanup: ExitStack,
) -> Callable[[Floats], list[Floats]]:
    """Gets the outputs of the functions that the run's own thread does not call."""
    functions = [problem.functions[j] for j in sent]
    if not sent:
        return lambda x: []
    survey: Any = _Survey(functions)
    job = Job([survey], [" or ".join(problem.sources[j].label for j in sent)], problem.faults)
    source = teller or open_source(workers, job, settings, cleanup)

    def outputs_at(x: Floats) -> list[Floats]:
        inbox: Any = _Inbox(problem.faults.note)
        source(x[None], inbox)
        if teller:
            lengths, values = [function.outputs for function in functions], inbox.values
        elif np.isnan(inbox.values[0]):
            return [failure()] * len(sent)
        else:
            lengths, values = inbox.values[: len(sent)].astype(int), inbox.values[len(sent) :]
        return np.split(values, np.cumsum(lengths)[:-1])

    return outputs_at


def _points(problem: Problem, settings: Settings) -> Iterator[Floats]:
    """The starts and then random points, in values: all distinct, whole, and on the kept rows."""
    random, (lower, upper) = np.random.default_rng(settings.entropy), problem.box
    seen: set[bytes] = set()
    for draw in range(_MOST_DRAWS):
        if draw < len(problem.starts):
            x: Floats | None = problem.starts[draw]
        else:
            share = random.random(problem.n)
            x = ((1 - share) * lower + share * upper).clip(lower, upper)
            x = Projector(problem.polytope).projected(x, lower, upper, whole=True)
            x = x if x is None or problem.user_set is None else problem.user_set.nearest_to(x)
        if x is None:
            continue
        values = problem.space.values(problem.space.canonical(x))
        is_allowed = not problem.polytope.has_kept or (
            problem.polytope.contains(x) and problem.stated.meets_listed(x)
        )
        if is_allowed and values.tobytes() not in seen:
            seen.add(values.tobytes())
            yield values
