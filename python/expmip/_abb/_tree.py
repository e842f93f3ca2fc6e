"""Puts the core's tree together, and shrinks its root."""

import numpy as np

from expcore._bounding._cuts import AlphaCuts, CutPool, Envelopes, SliceCuts
from expcore._bounding._propagation import Propagator
from expcore._bounding._tree import Bounder, BoxTree, Brancher, Enumeration, Node, Relaxation
from expmip._abb._candidates import Candidates
from expmip._abb._relaxation._formulation import Formulation
from expmip._abb._relaxation._lp import HighsRelaxation, column_units
from expmip._abb._relaxation._shrinking import probe, shrink

# A pass over the root costs two LPs a column. Another follows only if it left some column with
# less than this share of its width.
SHRINK_PASSES, SHRUNK = 6, 0.8


class Tree(BoxTree):
    def __init__(self, formulation: Formulation, candidates: Candidates) -> None:
        root, sides = formulation.box.copy(), formulation.sides
        propagator = Propagator(formulation.lifted)
        # Probing shows that log(x) stays off its pole in `if x > 1 then log(x)`.
        is_empty = not (
            propagator.tighten(root)
            and probe(propagator, root, formulation.switches, candidates.check_clock)
        )
        if is_empty:
            root[:] = 0
        unit = column_units(root)
        pool = CutPool(formulation.lifted, formulation.lp_rows, unit)
        highs = HighsRelaxation(pool, unit, candidates.check_clock)
        lp = Relaxation(pool, formulation.cost, highs.solve, candidates.check_clock)
        separators = (
            Envelopes(pool, sides, root),
            AlphaCuts(pool, formulation.terms, sides, root),
            SliceCuts(pool, formulation.curves, sides, root),
        )
        has_leeway = bool(np.isinf(root[sides > 0]).any())
        bounder = Bounder(formulation, root, propagator, lp, separators, has_leeway)
        super().__init__(bounder, Brancher(bounder), Enumeration(propagator), candidates, is_empty)

    def _shrink_root(self, node: Node, has_point: bool) -> bool:
        formulation, bounder, box = self.bounder.formulation, self.bounder, node.box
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
            has_point = self._relax(node)
            if not (box[wanted, 1] - box[wanted, 0] < SHRUNK * before).any():
                break
        bounder.set_leeway(False)
        if node.bound < bounder.enough:
            bounder.root[:] = box
        return has_point
