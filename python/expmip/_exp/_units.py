"""Units for f and the nonlinear rows, from their values at sample points."""

import numpy as np

from expcore._evaluation._evaluator import Evaluator
from expmip._base._types import Floats
from expmip._problem._problem import Problem


def spread_of(values: Floats) -> tuple[float, float]:
    """The least finite value, and the median distance above it of those that differ."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return 0.0, 0.0
    least = float(finite.min())
    above = np.sort(0.5 * finite - 0.5 * least)
    above = above[above > 1e-14 * abs(least)]
    return least, min(2 * float(above[(above.size - 1) // 2]), 1e308) if above.size else 0.0


def guess_row_weights(problem: Problem, evaluator: Evaluator) -> None:
    """Until there are samples, go by the size of each row's bounds and of its first value."""
    sizes = np.abs([problem.row_lower, problem.row_upper, evaluator.store.values(0)[1:]])
    size = np.where(np.isfinite(sizes), sizes, 0).max(axis=0)
    # Anything smaller is more likely a residual than a unit.
    weigh_rows(evaluator, np.array([np.zeros_like(size), np.where(size > 1e-8, size, 0)]))


def weigh_rows(evaluator: Evaluator, samples: Floats) -> None:
    """Measure each row's violation in the spread of its column of `samples`."""
    spreads = np.array([spread_of(row)[1] for row in samples.T])
    evaluator.rescale_rows(evaluator.row_scales[0], 1 / np.where(spreads > 1e-300, spreads, 1))
