"""The unit of rounding. The meaning of feasibility is in `expcore/_base/_tolerances.pxd`."""

import sys

EPSILON = sys.float_info.epsilon
