"""`minimize` with some of its parts exchanged."""

import pytest

from expmip._api._parts import Parts
from expmip._api._study import open_study
from expmip._base._settings import Settings
from expmip._sampling._searches import local_searches


def minimize_of(parts, fun, bounds, **keywords):
    with open_study(fun, bounds, (), Settings(**keywords), parts) as study:
        return study.result()


def reaches(optimum, maxfun, fun, bounds, tolerance=1e-6, parts=None, **keywords):
    target = optimum + tolerance * max(1, abs(optimum))
    result = minimize_of(parts or Parts(), fun, bounds, maxfun=maxfun, f_target=target, **keywords)
    assert result.success
    assert result.fun == pytest.approx(optimum, rel=10 * tolerance, abs=10 * tolerance)
    return result


def only(*names):
    """Parts with no local searches but these."""

    def searches(*tools):
        chosen = [search for search in local_searches(*tools) if search.name in names]
        assert chosen, f"none of {names} is a search for this problem"
        return chosen

    return Parts(searches=searches)
