"""Line searches along the axes, for problems with bounds alone."""

from expcore._lines import LineSearch
from expmip._exp._state import Context
from expmip._sampling._scheduler import maturity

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
