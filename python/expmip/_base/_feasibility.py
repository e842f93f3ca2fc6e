"""Two numbers from the meaning of feasibility, which is in `expcore/_base/_tolerances.pxd`."""

import sys

from expcore._domain._polytope import SCALE_PER_BOUND

__all__ = ["EPSILON", "SCALE_PER_BOUND"]

EPSILON = sys.float_info.epsilon
