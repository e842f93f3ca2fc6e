"""Keeps a study's ledger, the layout of its values, and its journal in step."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from expcore._evaluation._ledger import Ledger, Origin, State
from expcore._functions._function import real_values
from expmip._base._settings import Lists
from expmip._base._types import Floats
from expmip._hosting._journal._file import Journal
from expmip._hosting._journal._format import Contents, Header
from expmip._hosting._journal._identity import formulas_differ, header_of
from expmip._problem._outcome import Outcome
from expmip._problem._problem import Lengths, Problem


class Bookkeeper:
    """A constraint with scalar bounds has one column until a call tells its length.

    `problem` is then built anew, and a run of the old one must restart.
    """

    def __init__(
        self,
        problem: Problem,
        build: Callable[[Lengths], Problem],
        journal: Journal | None,
        discrete: Lists | None,
    ) -> None:
        self._build, self._journal, self._discrete = build, journal, discrete
        noted = journal.contents.lengths if journal and journal.contents else []
        if None in problem.lengths and len(noted) == len(problem.lengths):
            problem = build(noted)
        self.problem, self.ledger = problem, Ledger(problem.n, problem.own_width)
        self.known: list[int] = []  # entries to take before the search, at no cost
        self.told: list[int] = []  # others that cost nothing, each to be taken at its turn
        self.unasked: list[int] = []  # entries to take then that count, or to await
        self._recorded: dict[int, None] = {}  # while the layout may still change
        if journal and (contents := journal.begin(header := self.header())):
            self._replay(contents, header, journal)

    def header(self) -> Header:
        return header_of(self.problem, self._discrete)

    def _replay(self, contents: Contents, header: Header, journal: Journal) -> None:
        problem, ledger, heads = self.problem, self.ledger, contents.heads
        contents.rows[:, problem.n] *= problem.sign
        points, values = np.hsplit(contents.rows, [problem.n])
        if formulas_differ(problem, contents.header, header, contents.finished_rows):
            journal.refuse("the model's formulas differ")
        problem.space.coordinates(points)  # so that a logarithm gives each again
        entries = ledger.append(points, Origin.SEARCH)
        ledger.complete(entries, [(0, values)], problem.own_rows)
        ledger.reasons.update(contents.reasons)
        for name in "id", "turn", "start", "end", "origin":
            ledger.entries[name] = heads[name]
        ledger.entries["state"][heads["state"] == State.PENDING] = State.PENDING
        ledger.next_id = int(heads["id"].max()) + 1
        self.told = np.flatnonzero(
            (heads["origin"] == Origin.KNOWN) & (heads["turn"] >= 0)
        ).tolist()
        self.unasked = entries[: contents.scouted]
        self._recorded = dict.fromkeys(entries if None in problem.lengths else ())

    def complete(self, entries: Sequence[int], outcome: Outcome) -> None:
        """Set those of their values that the outcome has."""
        objectives, gradient, constraints, reason, start, end, has_bool = outcome
        self.learn(constraints)
        problem = self.problem
        if has_bool:  # as a worker's copy of the reader has seen
            problem.reader.has_bool = True
        parts = [] if objectives is None else [(0, objectives)]
        if gradient is not None and problem.slopes:
            parts.append((1, gradient))
        for j, part in constraints.items():
            if part.shape[1] != (length := problem.functions[j].outputs):
                part = np.array([real_values(k, problem.sources[j].label, length) for k in part])
            parts.append((1 + problem.slopes + problem.rows_of(j).start, part))
        self.ledger.complete(entries, parts, problem.own_rows, reason, start, end)

    def learn(self, constraints: dict[int, Floats]) -> None:
        """Take the open lengths from these values of the functions."""
        if None not in self.problem.lengths:
            return
        old, lengths = self.problem, list(self.problem.lengths)
        places, repeats = np.flatnonzero(old.has_function), [1] * old.own_width
        for j, part in constraints.items():
            is_failure = part.shape[1] == 1 and np.isnan(part).all()
            if lengths[places[j - 1]] is None and not is_failure:
                lengths[places[j - 1]] = part.shape[1]
                repeats[1 + old.slopes + old.rows_of(j).start] = part.shape[1]
        if lengths == list(old.lengths):
            return
        self.problem = self._build(lengths)
        if set(repeats) != {1}:
            self.ledger.widen(repeats)
            if self._journal:
                self._journal.widen(self.header(), self.ledger.events(self._recorded))

    def record(self, entries: Sequence[int]) -> None:
        """Write them to the journal as they stand. Any thread may call it."""
        if self._journal and entries:
            self._journal.append(self.ledger.events(entries))
            if None in self.problem.lengths:
                self._recorded |= dict.fromkeys(entries)

    def record_later(self, entries: Sequence[int]) -> Callable[[], None]:
        """The ledger may have dropped them by then."""
        events = self.ledger.events(entries)
        return lambda: self._journal.append(events) if self._journal else None

    @contextlib.contextmanager
    def reopened(self) -> Iterator[None]:
        """With the journal open again, after the run has closed it."""
        if self._journal:
            self._journal.reopen()
        with self._journal or contextlib.nullcontext():
            yield

    def refuse(self, entries: Sequence[int]) -> None:
        """They get no values, and no run will take them."""
        table, places = self.ledger.entries, list(entries)
        table["state"][places], table["is_taken"][places] = State.REFUSED, True
        table["counts"][places] = False
        self.ledger.recount()

    def charge(self, entries: Sequence[int], budget: int) -> None:
        """Let them count, as far as the budget goes."""
        counts, room = self.ledger.entries["counts"], max(budget - self.ledger.charged, 0)
        counts[[k for k in entries if not counts[k]][:room]] = True
        self.ledger.recount()

    def rewind(self) -> None:
        """Prepare for another run to replay the ledger. What nobody has begun is withdrawn."""
        table = self.ledger.entries
        table["is_taken"], table["point"] = table["state"] == State.REFUSED, -1
        self.ledger.tally.clear()
        is_unbegun = (table["state"] == State.PENDING) & ~(table["start"] < math.inf)
        self.refuse(np.flatnonzero(is_unbegun).tolist())
