"""Shrinks a box by minimising and maximising its columns over the relaxation, or by probing."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from expcore._bounding._branching._tree import Bounder
from expcore._bounding._propagation import Propagator
from expmip._base._types import Flags, Floats
from expmip._formulas._tighten import LARGEST_LEAK, LeakyBound, without_leaks

MOST_COLUMNS = 150  # in one pass, as each costs up to two LPs
MOST_ROUNDS = 10  # of cuts for one open end, which may really be unbounded
TOUCHING = 1e-9  # relative; an end that a solution comes this near cannot move, and needs no LP


def shrink(bounder: Bounder, box: Floats, wanted: Flags) -> bool:
    """One pass over the wanted columns. False if the box holds no point below the cutoff."""
    lp = bounder.lp
    lp.move_to(box)
    lp.pool.limit_objective(bounder.propagator.cutoff)
    pending = np.zeros(box.shape, dtype=bool)
    pending[np.flatnonzero(wanted & (box[:, 0] < box[:, 1]))[:MOST_COLUMNS]] = True
    leaky: dict[tuple[int, int], LeakyBound] = {}
    is_alive = True
    while is_alive and pending.any():
        j, side = divmod(int(pending.argmax()), 2)
        pending[j, side], sign = False, 1 - 2 * side
        cost = np.zeros(len(box))
        cost[j] = sign
        lp.set_cost(cost)
        bound = lp.solve(box, math.inf)
        for _round in range(MOST_ROUNDS):
            # While the LP is unbounded, cuts at its far points are what can bound it.
            if lp.pool.leak < LARGEST_LEAK or lp.z is None or not bounder.separate(lp.z, box):
                break
            bound = lp.solve(box, math.inf)
        if lp.pool.leak and bound == -math.inf:
            leaky[side, j] = LeakyBound(lp.pool.finite_part, lp.pool.leak, lp.pool.leaking(box))
        if bound > sign * box[j, side]:
            box[j, side] = sign * bound
            is_alive = bound < math.inf and bounder.propagator.tighten(box)
        if (z := lp.z) is not None and is_alive:
            pending &= np.abs(box - z[:, None]) > TOUCHING * np.abs(z[:, None])
    lp.pool.limit_objective(math.inf)
    lp.set_cost(bounder.formulation.cost)
    if is_alive and leaky:
        for (side, j), bound in without_leaks(leaky, box.T).items():
            sign = 1 - 2 * side
            box[j, side] = sign * max(bound, sign * box[j, side])
    return is_alive and bounder.propagator.tighten(box)


def probe(
    propagator: Propagator, box: Floats, binaries: Sequence[int], check_clock: Callable[[], None]
) -> bool:
    """Shrinks the box to what either value of each binary leaves. False if neither leaves any."""
    for j in binaries[:MOST_COLUMNS]:
        check_clock()
        halves = [box.copy(), box.copy()]
        halves[0][j, 1], halves[1][j, 0] = 0, 1
        kept = np.array([half for half in halves if propagator.tighten(half)])
        if not kept.size:
            return False
        box[:, 0], box[:, 1] = kept[:, :, 0].min(axis=0), kept[:, :, 1].max(axis=0)
    return True
