"""Line searches along the axes, for problems with bounds alone."""

from expcore._evaluation._evaluator import Evaluator
from expcore._search._lines import LineSearch
from expcore._search._searches import maturity

_WEIGHT = 2.5  # modest: it pays only on nearly separable functions, and then earns a boost


class AxisSearch:
    name = "lines"

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self._lines = LineSearch(evaluator)

    @property
    def weight(self) -> float:
        return _WEIGHT * maturity(self._evaluator)

    def advance(self, effort: int) -> None:
        self._lines.advance(effort)
