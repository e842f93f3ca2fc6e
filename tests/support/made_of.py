"""`minimize` with some of its parts exchanged."""

from expmip._api._assembly import Parts, assembled
from expmip._base._settings import Settings
from expmip._sampling._searches import local_searches


def minimize_of(parts, fun, bounds, **keywords):
    with assembled(fun, bounds, (), Settings(**keywords), parts) as run:
        return run.result()


def only(*names):
    """Parts with no local searches but these."""
    return Parts(searches=lambda *tools: [s for s in local_searches(*tools) if s.name in names])
