"""Units for f and the nonlinear rows, from their values at sample points."""

import numpy as np

from expcore._evaluation._evaluator import Evaluator, guessed_weights, spread_of
from expmip._base._types import Floats
from expmip._problem._problem import Problem

__all__ = ["guess_row_weights", "spread_of", "weigh_rows"]


def guess_row_weights(problem: Problem, evaluator: Evaluator) -> None:
    """Until there are samples, go by the size of each row's bounds and of its first value."""
    evaluator.rescale_rows(evaluator.row_scales[0], guessed_weights(evaluator))


def weigh_rows(evaluator: Evaluator, samples: Floats) -> None:
    """Measure each row's violation in the spread of its column of `samples`."""
    weights = [1 / spread if spread > 1e-300 else 1.0 for _, spread in map(spread_of, samples.T)]
    evaluator.rescale_rows(evaluator.row_scales[0], np.array(weights))
