"""Strengthens the tree's root: shrinks its box, and adds cuts that hold on all of it."""

from collections.abc import Callable

import numpy as np

from expcore._bounding._branching._tree import Bounder, Node
from expcore._bounding._cutting._cuts import RootCuts
from expmip._abb._relaxation._shrinking import probe, shrink
from expmip._base._types import Floats

Relax = Callable[[Node], bool]  # solves the node again, and returns whether there is a point

# A pass over the root costs two LPs a column. Another follows only if it left some column with
# less than this share of its width.
SHRINK_PASSES, SHRUNK = 6, 0.8
# Rounds of cuts end once the last few have together closed less than this share of the gap.
CUT_ROUNDS, WATCHED_ROUNDS, LEAST_PROGRESS = 60, 4, 0.01
WORTH_KEEPING = 0.03  # of the gap, which all the rounds must have closed
USUAL_COLUMNS = 400  # a wider LP costs more, so its cuts must gain more
LONGEST_KEPT = 6  # entries


def shrink_root(bounder: Bounder, node: Node, relax: Relax, has_point: bool) -> bool:
    formulation, box = bounder.formulation, node.box
    for _ in range(SHRINK_PASSES):
        wanted = formulation.shapes_envelope | np.isinf(box).any(axis=1)
        wanted &= formulation.sides > 0
        if node.bound >= bounder.enough or not wanted.any():
            break
        before = box[wanted, 1] - box[wanted, 0]
        if not shrink(bounder, box, wanted):
            node.bound = np.inf
            break
        if np.isinf(box[wanted]).any(axis=1).sum() in (0, np.isinf(before).sum()):
            bounder.set_leeway(False)
        bounder.root[:] = box
        has_point = relax(node)
        if not (box[wanted, 1] - box[wanted, 0] < SHRUNK * before).any():
            break
    bounder.set_leeway(False)
    if node.bound < bounder.enough:
        bounder.root[:] = box
    return has_point


def cut_root(bounder: Bounder, node: Node, relax: Relax, check_clock: Callable[[], None]) -> bool:
    box, n = node.box, bounder.formulation.n
    is_binary = bounder.formulation.integral & (box[:n, 0] == 0) & (box[:n, 1] == 1)
    if not probe(bounder.propagator, box, np.flatnonzero(is_binary).tolist(), check_clock):
        node.bound = np.inf
        return False
    bounder.root[:] = box
    lp, rows = bounder.lp, bounder.formulation.lp_rows
    cuts = RootCuts(bounder.cuts, bounder.tangents, bounder.propagator, rows, check_clock)
    values = [_lp_value(bounder, box)]
    lp_cost = max(len(box) / USUAL_COLUMNS, 1) ** 2
    watched = max(int(WATCHED_ROUNDS / lp_cost), 1)
    for _ in range(CUT_ROUNDS):
        if lp.z is None or not cuts.separate(lp.z, lp.write_tableau_row):
            break
        has_point = relax(node)
        if node.bound >= bounder.enough:
            return has_point
        bounder.root[:] = box
        values.append(_lp_value(bounder, box))
        latest = values[-1 - watched :]
        if len(values) > watched and not _gains(bounder, latest, LEAST_PROGRESS * lp_cost):
            break
    if _gains(bounder, values, min(WORTH_KEEPING * lp_cost, 0.5)):
        bounder.cuts.keep_only(LONGEST_KEPT)
    else:
        bounder.cuts.keep_only(0)
        lp.pool.purge(box, -1)
    return relax(node)


def _lp_value(bounder: Bounder, box: Floats) -> float:
    bounder.lp.move_to(box)
    return bounder.solve(box) + bounder.formulation.offset


def _gains(bounder: Bounder, values: list[float], share: float) -> bool:
    """Whether the LP's value has closed that share of the gap, or else of its own size."""
    gap = bounder.enough - values[0] if bounder.enough < np.inf else abs(values[-1])
    return values[-1] - values[0] > share * gap
