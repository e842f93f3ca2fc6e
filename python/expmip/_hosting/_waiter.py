"""What a run does while a search waits for values, and with the values that none waits for."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from expcore._evaluation._caller import Limit, Stop
from expcore._evaluation._ledger import Origin, State
from expmip._base._types import Flags, Floats
from expmip._exp._state import RunState
from expmip._hosting._bookkeeper import Bookkeeper

_TRIES = 20  # for each idle worker, as keep_feasible may refuse a point


class Source(Protocol):
    """Has the values of pending entries computed: by workers, or by the user of `AskTell`."""

    def serve(self, waiter: "Waiter", is_last: bool) -> None:
        """Return when `waiter.awaited` are complete, and if `is_last`, all that are pending."""


class Waiter:
    def __init__(
        self, books: Bookkeeper, state: RunState, source: Source, budget: int, takes_all: bool
    ) -> None:
        """With `takes_all`, a search that cannot replay the ledger restarts with all of it known.

        Otherwise it reuses the entries that it meets, and the rest are taken at its end.
        """
        self.books, self._ledger, self._problem = books, books.ledger, books.problem
        self._state, self._evaluator, self._source = state, state.evaluator, source
        self._takes_all = self._must_replay = takes_all
        self._budget = budget
        self.awaited: list[int] = []  # the entries that a search waits for
        # Those, and the spare ones, which count too. They are taken in this order.
        self.outstanding: dict[int, None] = {}
        self.propose: Callable[[], Floats | None] | None = None  # a point for an idle worker
        self.on_first_point: Callable[[Floats], None] | None = None  # before it is evaluated
        self.spare_budget = state.evaluator.caller.maxfun
        self.told = deque(books.told)

    def __call__(self, entries: list[int], is_last: bool) -> None:
        """The caller's source."""
        self.awaited = entries
        self.outstanding.update(dict.fromkeys(entries))
        try:
            if entries and (on_first_point := self.on_first_point):
                self.on_first_point = None
                on_first_point(self._ledger.points(entries[:1]))
            self.take_told()
            self._source.serve(self, is_last)
        except Stop:
            if not self.is_stale:
                raise
        finally:
            self.awaited = []
            # The evaluator takes those that it has waited for.
            for entry in set(entries).difference(self._ledger.pending(entries)):
                del self.outstanding[entry]
        if self.is_stale:
            raise Stop(Limit.RESTART)
        self.take_spares()

    @property
    def is_stale(self) -> bool:
        """Whether the layout has changed since the run began."""
        return self._problem is not self.books.problem

    @property
    def pending(self) -> list[int]:
        return self._ledger.pending(self.outstanding)

    def outstanding_points(self) -> Floats:
        return self._problem.space.coordinates(self._ledger.points(self.outstanding))

    def fill(self, width: int) -> None:
        """Have so many entries outstanding, if there is a proposer. Call it before any begins."""
        evaluator, propose = self._evaluator, self.propose
        width = min(width, self.spare_budget - evaluator.nfev)
        for _ in range(_TRIES * width):
            if not propose or len(self.outstanding) >= width or (x := propose()) is None:
                break
            if (entry := evaluator.submit(x)) >= 0:
                self.outstanding[entry] = None
        if self._must_replay and self.pending:
            self._must_replay, table = False, self._ledger.entries
            others = np.flatnonzero(~table["is_taken"] & (table["origin"] != Origin.KNOWN))
            if np.setdiff1d(others, [*self.outstanding, *self.books.unasked]).size:
                self.books.unasked = np.flatnonzero(table["origin"] != Origin.KNOWN).tolist()
                raise Stop(Limit.RESTART)

    def take_unasked(self) -> None:
        """Before the search. They count, and those that are still out are awaited."""
        table = self._ledger.entries
        entries = [k for k in self.books.unasked if not table["is_taken"][k]]
        self.books.charge(entries, self._budget)
        self.outstanding = {k: None for k in entries if table["counts"][k]}
        self.take_spares()

    def take_told(self) -> None:
        due = []
        while self.told and self._ledger.entries["turn"][self.told[0]] <= self._evaluator.nfev:
            due.append(self.told.popleft())
        if due:
            self.take(due)
            self.check_target()

    def check_target(self) -> None:
        if self._evaluator.reached_target:
            raise Stop(Limit.F_TARGET)

    def take_spares(self) -> None:
        others = {*self.awaited, *self.pending}
        finished = [entry for entry in self.outstanding if entry not in others]
        for entry in finished:
            del self.outstanding[entry]
        self.take(finished)

    def take_all(self) -> None:
        """At the end, so that the result is never worse than the ledger's best."""
        if self._ledger.has_untaken and not self.is_stale:
            table = self._ledger.entries
            left = np.flatnonzero(~table["is_taken"] & (table["state"] != State.PENDING))
            if self._takes_all:
                self.books.charge(
                    left[table["origin"][left] != Origin.KNOWN].tolist(), self._budget
                )
            self.take(left)
            self.outstanding = dict.fromkeys(self.pending)

    def take(self, entries: Sequence[int] | np.ndarray) -> int:
        """Hand the searches those of these entries that they could have asked for.

        Returns how many they could not for being fractions. The others break a linear constraint.
        """
        if not len(entries):
            return 0
        space, evaluator, values = (
            self._problem.space,
            self._evaluator,
            self._ledger.points(entries),
        )
        points = space.coordinates(values) + 0.0
        if (outside := points[~self._are_inside(points)]).size:
            self._state.box.cover(outside.min(axis=0))
            self._state.box.cover(outside.max(axis=0))
        # What lies between two listed values may not come back exactly.
        is_fit = self._are_whole(points, values) | (evaluator.relax and not space.lists)
        is_usable = is_fit & self._are_inside(points) & space.obeys_switches(values)
        evaluator.take(np.asarray(entries, np.intp), points, is_usable)
        return int(np.count_nonzero(~is_fit))

    def _are_inside(self, points: Floats) -> Flags:
        lower, upper = self._evaluator.box
        return np.asarray(((lower <= points) & (points <= upper)).all(axis=1))

    def _are_whole(self, points: Floats, values: Floats) -> Flags:
        space, user_set = self._problem.space, self._problem.user_set
        is_whole = np.asarray((points == np.rint(points))[:, space.integer].all(axis=1))
        if space.lists:
            is_whole &= (space.values(points) == values)[:, list(space.lists)].all(axis=1)
        if user_set is not None:
            is_whole &= [(user_set.nearest_to(x) == x).all() for x in points]
        return is_whole
