"""Line searches along the axes, for problems with bounds alone."""

from expcore._search._lines import LineSearch

from .._context import Context
from ._scheduler import maturity

_WEIGHT = 2.5


class AxisSearch:
    name = "lines"

    def __init__(self, context: Context) -> None:
        self._context = context
        self._lines = LineSearch(context.evaluator)

    @property
    def weight(self) -> float:
        return _WEIGHT * maturity(self._context)

    def advance(self, effort: int) -> None:
        self._lines.advance(effort)
