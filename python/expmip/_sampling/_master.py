"""HiGHS's part in the integer moves: the linear models that the core's dense tree cannot settle."""

import numpy as np
from scipy import sparse

from expcore._evaluation._caller import Caller
from expmip._base._types import Flags, Floats
from expmip._highs import solve_milp

# A proposal need not be the best, as the model is not exact.
_NODES, _GAP = 100, 0.1

_Sides = tuple[list[float], list[float]]


def master_by_highs(
    integer: Flags,
    caller: Caller,
    cost: list[float],
    entries: tuple[list[float], list[int], list[int]],
    sides: _Sides,
    box: _Sides,
    excluded: Floats,
) -> Floats | None:
    """`entries` are the rows, as in CSR. `integer` covers the leading variables."""
    integer, (low, high) = np.pad(integer, (0, len(cost) - integer.size)), np.array(box)
    # One row can cut off an assignment only if that is a corner of the box.
    at_low, at_high = excluded == low[integer], excluded == high[integer]
    corners = (at_low | at_high).all(axis=1)
    cuts = np.zeros((corners.sum(), len(cost)))
    cuts[:, integer] = at_high[corners].astype(float) - at_low[corners]
    limits = (cuts[:, integer] * excluded[corners]).sum(axis=1) - 1
    matrix = sparse.csr_array(entries, shape=(len(sides[0]), len(cost)))
    rows = (
        sparse.vstack([matrix, sparse.csr_array(cuts)]),
        np.r_[sides[0], np.full(limits.size, -np.inf)],
        np.r_[sides[1], limits],
    )
    seconds = caller.seconds_left
    return solve_milp(
        np.array(cost), rows, (low, high), integer, nodes=_NODES, gap=_GAP, seconds=seconds
    ).x
