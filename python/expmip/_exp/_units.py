"""Units for f and the nonlinear rows, from their values at sample points."""

import numpy as np

from expcore._evaluation._evaluator import Evaluator, spread_of
from expmip._base._types import Floats
from expmip._problem._problem import Problem

__all__ = ["guess_row_weights", "spread_of", "weigh_rows"]


def guess_row_weights(problem: Problem, evaluator: Evaluator) -> None:
    """Until there are samples, go by the size of each row's bounds and of its first value."""
    sizes = np.abs([problem.row_lower, problem.row_upper, evaluator.store.values(0)[1:]])
    size = np.where(np.isfinite(sizes), sizes, 0).max(axis=0)
    # Anything smaller is more likely a residual than a unit.
    evaluator.rescale_rows(evaluator.row_scales[0], 1 / np.where(size > 1e-8, size, 1))


def weigh_rows(evaluator: Evaluator, samples: Floats) -> None:
    """Measure each row's violation in the spread of its column of `samples`."""
    weights = [1 / spread if spread > 1e-300 else 1.0 for _, spread in map(spread_of, samples.T)]
    evaluator.rescale_rows(evaluator.row_scales[0], np.array(weights))
