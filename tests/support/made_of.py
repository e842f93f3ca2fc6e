"""`minimize` with some of its parts exchanged."""

from collections import Counter

import pytest

from expmip._api._parts import Parts
from expmip._api._study import open_study
from expmip._base._settings import Settings
from expmip._sampling._searches import local_searches


def minimize_of(parts, fun, bounds, **keywords):
    with open_study(fun, bounds, (), Settings(**keywords), parts) as study:
        return study.result()


def reaches(optimum, maxfun, fun, bounds, tolerance=1e-6, by=None, **keywords):
    """With every search; or `by` the one named, as in `owed_to`."""
    target = optimum + tolerance * max(1, abs(optimum))
    if by:
        result = owed_to(by, target, fun, bounds, maxfun=maxfun, f_target=target, **keywords)
    else:
        result = minimize_of(Parts(), fun, bounds, maxfun=maxfun, f_target=target, **keywords)
    assert result.success
    assert result.fun == pytest.approx(optimum, rel=10 * tolerance, abs=10 * tolerance)
    return result


def owed_to(search, target, fun, bounds, beside=(), **keywords):
    """A run that reaches `target` with the named search, and falls short of it without.

    Both runs have the partition, and the searches `beside` it.
    """
    result = spending(search, fun, bounds, beside, **keywords)
    assert result.success and result.fun <= target
    control = minimize_of(only(*beside), fun, bounds, **keywords)
    assert not (control.success and control.fun <= target), f"it is solved without {search}"
    return result


def spending(search, fun, bounds, beside=(), **keywords):
    """A run in which the named search has spent evaluations."""
    spent = Counter()
    result = minimize_of(only(search, *beside, spent=spent), fun, bounds, **keywords)
    assert spent[search], f"{search} spent no evaluation"
    return result


def only(*names, spent=None):
    """Parts with no local searches but these. `spent` counts the evaluations of each."""

    def searches(problem, evaluator, *tools):
        chosen = [s for s in local_searches(problem, evaluator, *tools) if s.name in names]
        assert {search.name for search in chosen} == set(names), "not searches for this problem"
        return chosen if spent is None else [Counted(s, evaluator, spent) for s in chosen]

    return Parts(searches=searches)


class Counted:
    def __init__(self, search, evaluator, spent):
        self.name, self._search, self._evaluator, self._spent = (
            search.name,
            search,
            evaluator,
            spent,
        )

    @property
    def weight(self):
        return self._search.weight

    def advance(self, effort):
        before = self._evaluator.nfev
        try:
            self._search.advance(effort)
        finally:  # a limit ends the run by an exception
            self._spent[self.name] += self._evaluator.nfev - before
