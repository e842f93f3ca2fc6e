"""Decides when a box is cheaper to search by propagation alone than with LPs."""

import math
from collections.abc import Callable

import numpy as np

from expcore._bounding._propagation import Enumeration
from expmip._abb._relaxation._bounding import Bounder, Node
from expmip._base._types import Floats

WORK_PER_SOLVE = 30_000  # the propagator's units of work that take about as long as one LP
FAILURE_SHARE = 0.2  # of the LPs' work, which failed attempts may waste
MOST_LEAVES = 2  # boxes with continuous variables that an attempt may leave to the tree
WORK_PER_LEAF = WORK_PER_SOLVE // 4  # a leaf is dealt with in Python
# An attempt's allowance, in LPs: at first about what it would save, and then more, as the longer
# the tree has lasted, the less its LPs are worth. The limit bounds what one failure wastes.
LEAST_SOLVES, MOST_SOLVES = 2, 100
# The reach is log2 of the largest lattice that is likely to succeed. It creeps up at each box
# that is passed over, so that a failure is not final.
FIRST_REACH, REACH_CREEP = 12.0, 0.02
# After a success within a third of the allowance, a lattice four times as large is worth a try.
EASY_DIVISOR, REACH_LEAP = 3, 2


class Enumerator:
    def __init__(self, bounder: Bounder, settle: Callable[[Floats], bool]) -> None:
        """`settle` disposes of a box that is one point, and returns False for any other."""
        self._bounder, self._settle = bounder, settle
        self._search = Enumeration(bounder.propagator)
        self._discrete = np.flatnonzero(bounder.formulation.discrete)
        self._reach = FIRST_REACH
        self._wasted = 0

    def remains(self, node: Node) -> list[Node] | None:
        """What is left of the node after a search of its lattice, or None if that is too long."""
        propagator, solves = self._bounder.propagator, self._bounder.lp.solves
        if self._wasted > FAILURE_SHARE * WORK_PER_SOLVE * solves:
            return None
        sides = node.box[self._discrete]
        size = float(np.log2(sides[:, 1] - sides[:, 0] + 1).sum())
        if not 0 < size <= self._reach:
            self._reach += REACH_CREEP
            return None
        allowed = int(WORK_PER_SOLVE * min(LEAST_SOLVES + math.sqrt(solves) / 2, MOST_SOLVES))
        start = propagator.work
        leaves: list[Node] = []
        self._search.start(node.box)
        while (leaf := self._search.next_leaf(start + allowed)) is not None:
            start -= WORK_PER_LEAF
            if not self._settle(leaf):
                leaves.append(Node(leaf, node.bound, node.depth + 1))
                if len(leaves) > MOST_LEAVES:
                    break
        if self._search.depth or len(leaves) > MOST_LEAVES:
            self._wasted += propagator.work - start
            self._reach = size - 1
            return None
        if propagator.work - start < allowed / EASY_DIVISOR:
            self._reach = max(self._reach, size + REACH_LEAP)
        return leaves
