"""Enters results that no search asked for in the ledger: those of ``known=``, and of `tell`."""

import math
import os
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from expcore._evaluation._ledger import Origin, State
from expcore._functions._tape import Tape
from expmip._base._types import Floats
from expmip._base._warnings import warn
from expmip._hosting._bookkeeper import Bookkeeper
from expmip._hosting._constraint_calls import UNCAUGHT, ConstraintCalls
from expmip._hosting._journal._reading import load, outcome_in, points_in
from expmip._problem._bounds import OutsideSpace
from expmip._problem._naming import WeightedSum
from expmip._problem._outcome import Outcome

_PATH = str | bytes | os.PathLike


class Earlier:
    def __init__(self, books: Bookkeeper, calls: ConstraintCalls) -> None:
        self._books, self._ledger, self._calls = books, books.ledger, calls
        self._first = len(books.ledger.entries)  # those before are not this object's
        self.entries: list[int] = []
        self.has_journal = self.has_other_args = self._has_warned = False
        self.called_alone: list[int] = []  # entries whose constraints were
        self.retry: Floats | None = None  # the best point at which one of those raised
        # A point, and what each constraint gave there before the objective was called.
        self.ahead: tuple[Floats, dict[int, Floats]] | None = None
        self.skipped, self._example = Counter[str](), ""  # points, by the reason

    def read(self, known: Any) -> None:
        if not isinstance(known, _PATH) and (hasattr(known, "keys") or not np.iterable(known)):
            raise TypeError(
                "known must be the path of a journal, or a list of such paths and of pairs (point, "
                f"what fun returned), not {known!r:.80}"
            )
        known = [known] if isinstance(known, _PATH) else known
        for index, each in enumerate(known):
            if isinstance(each, _PATH):
                self._read_journal(each)
            elif isinstance(each, tuple | list) and len(each) == 2:
                self._read_pair(each[0], each[1], f"known[{index}]")
            else:
                raise TypeError(
                    f"known[{index}] must be a pair (point, what fun returned) or the path of a "
                    f"journal, not {each!r:.80}"
                )

    def _read_pair(self, point: Any, returned: Any, source: str) -> None:
        problem = self._books.problem
        try:
            x = problem.space.read_point(point, source)
        except OutsideSpace as error:
            self._skip_outside([error])
        else:
            self.add(x, problem.outcome_of(returned, f"fun in {source}"))

    def add(self, x: Floats, outcome: Outcome) -> None:
        """An outcome of the objective alone."""
        (entry,) = self._append(x[None], outcome)
        if self._books.problem.callable_constraints and self._ledger.values(entry)[0] < math.inf:
            self.called_alone.append(entry)

    def _append(self, points: Floats, outcome: Outcome) -> list[int]:
        entries = self._ledger.append(points, Origin.KNOWN)
        self._books.complete(entries, outcome)
        self.entries += entries
        return entries

    def _read_journal(self, path: Any) -> None:
        self.has_journal, problem = True, self._books.problem
        contents, source = load(path), f"the journal {os.fsdecode(path)}"
        if contents is None or not len(contents.finished_rows):
            return
        outcome = outcome_in(contents, problem, source)
        digests = contents.header.notes.get("problem")
        args = self._books.header().notes["problem"]["args"]
        if isinstance(digests, dict) and digests.get("args", args) != args:
            self.has_other_args = True
            warn(f"{source} was written with other args. Its values are used, but prove nothing")
        points, errors = points_in(contents, problem.space, source)
        entries = self._append(points, outcome)
        self._ledger.reasons.update({entries[k]: text for k, text in contents.reasons.items()})
        for name in "start", "end":
            self._ledger.entries[name][entries] = contents.heads[name][: len(entries)]
        self._books.refuse([entries[k] for k in errors])
        self._skip_outside(list(errors.values()))

    def _skip_outside(self, errors: Sequence[OutsideSpace]) -> None:
        self.skipped["outside the bounds or the variables' values"] += len(errors)
        self._example = self._example or "".join(map(str, errors[:1]))

    def complete(self) -> None:
        """Compute the values that are missing, and those of formulas, which cost nothing."""
        books, problem = self._books, self._books.problem
        self.entries = self._unrefused(self.entries)
        for j, (_, fun, _) in enumerate(problem.sources[: problem.own_functions]):
            if isinstance(fun, Tape | WeightedSum) and self.entries:
                values = problem.functions[j].values(self._ledger.points(self.entries))
                books.complete(self.entries, Outcome.of({j: values}))
        gates = [j for j in problem.callable_constraints if problem.is_gate[j]]
        rest = [j for j in problem.callable_constraints if j not in gates]
        # The best go first, in case the time runs out.
        self.called_alone.sort(key=lambda entry: self._ledger.values(entry)[0])
        # A run refuses a point that keep_feasible forbids at no cost, so it needs no values there.
        books.refuse([k for k in self.called_alone if not self._keeps_linear_rows(k)])
        self._call(gates)
        if rest:
            books.refuse([k for k in self._unrefused(self.called_alone) if not self._passes(k)])
        self._call(rest)
        self.entries = self._unrefused(self.entries)

    def _unrefused(self, entries: list[int]) -> list[int]:
        states = self._ledger.entries["state"][entries].tolist()
        return [k for k, state in zip(entries, states, strict=True) if state != State.REFUSED]

    def _keeps_linear_rows(self, entry: int) -> bool:
        problem, x = self._books.problem, self._ledger.points([entry])[0]
        rows, kept = problem.stated_polytope, problem.stated.in_values.kept
        return not kept.any() or bool((rows.misses(x) <= rows.allowances(x))[kept].all())

    def _passes(self, entry: int) -> bool:
        problem = self._books.problem
        rows = self._ledger.values(entry)[1 + problem.slopes :]
        gates = [j for j in range(problem.own_functions) if problem.is_gate[j]]
        return all(problem.passes_gate(j, rows[problem.rows_of(j)]) for j in gates)

    def _call(self, functions: list[int]) -> None:
        if not (functions and (entries := self._unrefused(self.called_alone))):
            return
        points, skipped = self._ledger.points(entries), []
        outcomes = self._calls.at(points, functions, heeds_clock=True)
        for k, entry in enumerate(entries):
            if k not in outcomes:
                self.skipped["where maxtime left no time to call the constraints"] += 1
            elif outcomes[k].reason == UNCAUGHT:
                self.skipped["where a constraint raised when it was called without fun"] += 1
                self.retry = points[k] if self.retry is None else self.retry
            else:
                self._books.complete([entry], outcomes[k]._replace(start=math.nan, end=math.nan))
                continue
            skipped.append(entry)
        self._books.refuse(skipped)

    def look_ahead(self, points: Floats) -> None:
        """Call the constraints alone at the first point that is about to be evaluated."""
        if self.ahead is None:
            functions, call = self._books.problem.callable_constraints, self._calls.at
            self.ahead = points, {j: call(points, [j])[0].constraints[j][0] for j in functions}

    def merge(self) -> list[int]:
        """Keep one entry a point, among these and the journal's known ones. Return the new ones."""
        table, first = self._ledger.entries, self._first
        older = np.flatnonzero(table["state"][:first] != State.PENDING).tolist()
        copies = {self._bytes(k): k for k in older[::-1]} if self.entries else {}
        entries = [copies.get(self._bytes(k), k) for k in self.entries] if copies else self.entries
        is_known = (table["origin"][:first] == Origin.KNOWN) & (table["turn"][:first] < 0)
        entries = entries + np.flatnonzero(is_known).tolist()
        chosen: dict[bytes, int] = {}
        for entry, x in zip(entries, self._ledger.points(entries), strict=True):
            other = chosen.setdefault(x.tobytes(), entry)
            # A point that was tried again may have worked then.
            if table["state"][other] == State.FAILED and table["state"][entry] == State.DONE:
                chosen[x.tobytes()] = entry
        self._books.known = known = list(chosen.values())
        table["origin"][known], table["turn"][known] = Origin.KNOWN, -1
        self._books.refuse(list(set(self.entries).difference(known)))
        self.called_alone = self._unrefused(self.called_alone)
        return [k for k in known if k >= first]

    def _bytes(self, entry: int) -> bytes:
        row = np.append(self._ledger.points([entry]), self._ledger.values(entry))
        return np.where(np.isnan(row), np.nan, row).tobytes()

    def warn_of_skipped(self) -> None:
        reasons = [f"{count} {reason}" for reason, count in self.skipped.items() if count]
        if reasons and not self._has_warned:
            self._has_warned = True
            total, example = self.skipped.total(), self._example and f". For one, {self._example}"
            points = "1 point of known is" if total == 1 else f"{total} points of known are"
            warn(f"{points} skipped: {'; '.join(reasons)}{example}")
