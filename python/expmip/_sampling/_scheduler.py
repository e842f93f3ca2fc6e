"""Shares Step 1's evaluations among the partition and the local searches.

A turn leaves a search in debt by what it spent. Each pays its debt off at the rate of its share,
and the first to be clear goes next. Nothing depends on the budget or on the time.
"""

import math
from dataclasses import dataclass
from typing import Protocol

from expcore._evaluation._evaluator import Evaluator

# A search that gains at every turn gets this many times its prior share, on top of it.
_BOOST = 8.0
# The part of a search's record that one more turn leaves standing.
_MEMORY = 0.7
# Whatever the others gain, the partition gets this part of the turns. Convergence rests on it.
_LEAST_PARTITION_SHARE = 0.04
_TURNS_PER_CALL = 8  # shorter turns follow the shares more closely, but each costs Python's time
_SPARE_EVALUATIONS = 8  # a turn has room for two points a variable, and for one batch of trials
_LEAST_CHARGE_DIVISOR = 4  # a turn among known points costs time, so this part of it is charged
# Gains dwindle as a run converges, so a turn earns in full with a quarter of the usual gain, or
# by mending a quarter of the violation.
_REWARD_SCALE = 4
_ROUNDING = 1e-13  # of f; so small a gain earns nothing
# Evaluations for each variable. Before the first, a budget may end too soon for the slow searches
# to pay. From the second on, they have their full weight.
_YOUTH, _ADULTHOOD = 20, 70


def maturity(evaluator: Evaluator) -> float:
    """From 0 to 1 as a run grows. A search that pays only late scales its weight by this."""
    per_variable = evaluator.nfev / evaluator.n
    return min(max((per_variable - _YOUTH) / (_ADULTHOOD - _YOUTH), 0.0), 1.0)


class Search(Protocol):
    name: str

    @property
    def weight(self) -> float:
        """Its prior share, or 0 to sit out. It is read at every turn, so it may change."""

    def advance(self, effort: int) -> None:
        """Spend about `effort` evaluations, or none if there is nothing to do just now."""


@dataclass(eq=False)
class _Account:
    search: Search
    debt: float = 0.0  # evaluations
    record: float = 0.0  # from 0 to 1: how well its latest turns went

    @property
    def share(self) -> float:
        return self.search.weight * (1 + _BOOST * self.record)


class Scheduler:
    """The first turns go to `searches` in their order, and then to the partition."""

    def __init__(
        self, evaluator: Evaluator, free: int, partition: Search, searches: list[Search]
    ) -> None:
        """`free` counts the variables that can move."""
        self._evaluator = evaluator
        self._partition = _Account(partition)
        self._accounts = [*map(_Account, searches), self._partition]
        self._least_turn = 2 * free + _SPARE_EVALUATIONS
        self._usual_gain = 0.0

    def spend(self, effort: int) -> None:
        """Give turns until `effort` evaluations are spent or no search has anything to do."""
        if len(self._accounts) == 1:
            self._partition.search.advance(effort)
            return
        turn = max(self._least_turn, effort // _TURNS_PER_CALL)
        idle: list[_Account] = []
        while effort > 0 and (account := self._next(idle)):
            spent = self._give_turn(account, turn)
            account.debt = charge = max(spent, turn // _LEAST_CHARGE_DIVISOR)
            effort -= charge
            if not spent:
                idle.append(account)

    def _next(self, idle: list[_Account]) -> _Account | None:
        """Let the searches pay off their debts, until one that is not idle has done so."""
        shares = {account: account.share for account in self._accounts}
        least = _LEAST_PARTITION_SHARE * sum(shares.values())
        shares[self._partition] = max(shares[self._partition], least)
        ready = [account for account in self._accounts if shares[account] and account not in idle]
        if not ready:
            return None
        first = min(ready, key=lambda account: account.debt / shares[account])
        wait = first.debt / shares[first]
        for account, share in shares.items():
            account.debt = max(account.debt - wait * share, 0)
        return first

    def _give_turn(self, account: _Account, turn: int) -> int:
        evaluator = self._evaluator
        first, leader = evaluator.nfev, evaluator.best
        account.search.advance(turn)
        spent = evaluator.nfev - first
        if spent:
            reward = self._reward(leader, evaluator.best)
            account.record += (1 - _MEMORY) * (reward - account.record)
        return spent

    def _reward(self, before: int, after: int) -> float:
        """From 0 to 1: the incumbent's gain, beside the latest gains of any search."""
        store = self._evaluator.store
        if before == after:
            return 0.0
        if store.violation(before) > 0:
            return min(1.0, _REWARD_SCALE * (1 - store.violation(after) / store.violation(before)))
        gain = 0.5 * store.f(before) - 0.5 * store.f(after)
        if not _ROUNDING * abs(store.f(after)) < gain < math.inf:
            return 0.0
        usual = self._usual_gain or gain
        self._usual_gain = math.sqrt(usual) * math.sqrt(gain)
        return min(1.0, gain / usual * _REWARD_SCALE)
