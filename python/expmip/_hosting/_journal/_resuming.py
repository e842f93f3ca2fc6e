"""Joins a journal to the caller of a run."""

from collections.abc import Callable

import numpy as np

from expcore._evaluation._batch_caller import BatchCaller
from expmip._base._settings import Lists
from expmip._base._types import Floats
from expmip._hosting._journal._file import Journal
from expmip._hosting._journal._identity import formulas_differ, header_of
from expmip._problem._problem import Problem
from expmip._problem._results import Result


def open_lengths(journal: Journal, problem: Problem) -> list[int | None]:
    """Each constraint's length as noted, or None where it has only failed, and so told none."""
    noted, given = journal.constraint_lengths, problem.given_lengths
    if len(noted) != len(given):
        return list(given)
    # Counted from the end, as the journal may be that of another problem.
    ends = np.cumsum(noted, dtype=int) - sum(noted) - 1
    return [
        None if own is None and length == 1 and np.isnan(journal.records[:, end]).all() else length
        for own, length, end in zip(given, noted, ends, strict=True)
    ]


def taken_out(journal: Journal, problem: Problem, discrete: Lists | None) -> list[Result]:
    """The records of a journal that must be written anew, as they may prove too narrow."""
    records = journal.records
    cuts = np.cumsum([problem.n, 1 + problem.slopes, *journal.constraint_lengths])[:-1]
    journal.start_over(header_of(problem, discrete, 0))
    return [Result(x, outputs) for x, *outputs in (np.split(row, cuts) for row in records)]


def resume(
    journal: Journal,
    problem: Problem,
    discrete: Lists | None,
    caller: BatchCaller,
    scouted: Floats,
    known: Floats,
) -> tuple[Floats, Floats, Callable[[], None]]:
    """Let the caller replay and extend the journal, which gets the records that were `scouted`.

    Returns those of the run that began it, those of `known` that it lacks, and what must be done
    as this run ends.
    """
    count, old, new = journal.scouted, journal.header, header_of(problem, discrete, len(scouted))
    records = journal.begin(new, problem.sign)
    if old and formulas_differ(problem, old, new, records):
        journal.refuse("the model's formulas differ")
    problem.space.coordinates(records[:, : problem.n])  # so that a logarithm gives each again
    # A copy of a known result is no draw of this run's.
    caller.preload(_without(records, known))
    caller.record = journal.append
    journal.append(scouted.tobytes())

    def write_out() -> None:
        caller.flush_all()
        journal.sync()

    return np.concatenate([records[:count], scouted]), _without(known, records), write_out


def _without(records: Floats, others: Floats) -> Floats:
    """Each of the others takes out the first record that equals it."""
    if not (len(records) and len(others)):
        return records
    first: dict[bytes, int] = {}
    for k, record in enumerate(np.nan_to_num(records, nan=np.inf)):
        first.setdefault(record.tobytes(), k)
    keys = [record.tobytes() for record in np.nan_to_num(others, nan=np.inf)]
    return np.delete(records, [first[key] for key in keys if key in first], axis=0)
