"""Puts the core's tree together, and decides when it is given help."""

import math

import numpy as np

from expcore._bounding._branching._tree import Bounder, BoxTree, Brancher, Enumeration, Node
from expcore._bounding._cutting._cuts import AlphaCuts, CutPool, Envelopes, GlobalCuts, SliceCuts
from expcore._bounding._lp._relaxation import Relaxation
from expcore._bounding._propagation import Propagator
from expmip._abb._candidates import Candidates
from expmip._abb._neighbourhoods import Neighbourhoods
from expmip._abb._relaxation._formulation import Formulation
from expmip._abb._relaxation._lp import HighsRelaxation, column_units
from expmip._abb._relaxation._shrinking import probe
from expmip._abb._root import cut_root, shrink_root

# Most trees end sooner than cuts would pay. One that takes so many LPs, or so much work on them, is
# begun anew with cuts.
PLAIN_SOLVES, PLAIN_WORK = 1500, 2e8
ROOTS_BEFORE_CUTS = 2  # and so many times the root's own work, which is then done again


class Tree(BoxTree):
    def __init__(self, formulation: Formulation, candidates: Candidates, polish: bool) -> None:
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
        pool = CutPool(formulation.lifted, formulation.lp_rows, unit, formulation.lp_tolerances)
        highs = HighsRelaxation(pool, unit, candidates.check_clock)
        lp = Relaxation(pool, formulation.cost, highs.solve, candidates.check_clock)
        tangents = (
            Envelopes(pool, sides, root),
            AlphaCuts(pool, formulation.terms, sides, root),
            SliceCuts(pool, formulation.curves, sides, root),
        )
        cuts = GlobalCuts(pool, sides, root)
        has_leeway = bool(np.isinf(root[sides > 0]).any())
        bounder = Bounder(formulation, root, propagator, lp, tangents, cuts, has_leeway)
        parts = bounder, Brancher(bounder), Enumeration(propagator), candidates
        super().__init__(*parts, None if is_empty else root.copy(), 0)
        self._is_plain = bool(formulation.discrete.any())
        self._wants_cuts, self._check_clock = False, candidates.check_clock
        self._neighbourhoods, self._root_work = None, math.inf
        if polish and self._is_plain:
            self._neighbourhoods = Neighbourhoods(
                bounder, candidates, lambda box: BoxTree(*parts, box, 1)
            )

    def work(self) -> None:
        """Deals with one node, or looks for better points."""
        lp = self.bounder.lp
        if self._neighbourhoods and self._neighbourhoods.is_due:
            self._neighbourhoods.search()
            return
        is_long = lp.solves > PLAIN_SOLVES or lp.work() > PLAIN_WORK
        if self._is_plain and is_long and lp.work() >= ROOTS_BEFORE_CUTS * self._root_work:
            self._is_plain, self._wants_cuts = False, True
            self.restart()
        self.advance()
        if self.nodes == 1:
            self._root_work = lp.work()
            if self._neighbourhoods:
                self._neighbourhoods.begin()

    def _strengthen_root(self, node: Node, has_point: bool) -> bool:
        has_point = shrink_root(self.bounder, node, self._relax, has_point)
        if self._wants_cuts and has_point and -np.inf < node.bound < self.bounder.enough:
            return cut_root(self.bounder, node, self._relax, self._check_clock)
        return has_point
