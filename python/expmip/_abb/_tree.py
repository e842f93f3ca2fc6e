"""Branch and bound: the open boxes, and the bound that they prove."""

import heapq
import itertools
import math

import numpy as np

from expmip._abb._branching import Brancher
from expmip._abb._candidates import Candidates
from expmip._abb._enumeration import Enumerator
from expmip._abb._relaxation._bounding import Bounder, Node, Relaxed
from expmip._abb._relaxation._formulation import Formulation
from expmip._abb._relaxation._shrinking import shrink
from expmip._base._types import Floats

# A child is taken up at once, on its parent's basis and cuts, unless its bound has used up this
# share of the gap. Otherwise the next box is the one with the lowest bound.
DIVE_SHARE = 0.5
# A pass over the root costs two LPs a column. Another follows only if it left some column with
# less than this share of its width.
SHRINK_PASSES, SHRUNK = 6, 0.8
NODE_BYTES = 500  # roughly, for the Python objects around a waiting box


class Tree:
    def __init__(self, formulation: Formulation, candidates: Candidates) -> None:
        self._formulation, self._candidates = formulation, candidates
        self._root = formulation.box.copy()
        self.bounder = Bounder(formulation, self._root, candidates.check_clock)
        self._brancher = Brancher(self.bounder)
        self._enumerator = Enumerator(self.bounder, self._settle_point)
        # A waiting node keeps only these columns' ranges. Propagation restores the others.
        self._kept = np.flatnonzero(formulation.splittable)
        self._needed = np.flatnonzero(formulation.is_needed)
        self._waiting: list[tuple[float, int, Node]] = []
        self._order = itertools.count(0, -1)  # among equal bounds, the newest first
        self._closed = math.inf  # the lowest bound of a box that was dropped
        self._incumbent = math.inf
        self.nodes = 0
        # The node at hand, and the bound on all the rest. They change in one assignment, so
        # an exception at any moment leaves a pair that covers the problem.
        first = None if self.bounder.is_empty else Node(self._root.copy(), -math.inf)
        self._front: tuple[Node | None, float] = (first, math.inf)

    @property
    def bound(self) -> float:
        node, rest = self._front
        discarded = self._formulation.levels.raised(self.bounder.cutoff)
        return min(rest, discarded, math.inf if node is None else node.bound)

    @property
    def finished(self) -> bool:
        return self._front[0] is None

    @property
    def stored_bytes(self) -> int:
        return len(self._waiting) * (16 * len(self._kept) + NODE_BYTES)

    def advance(self) -> None:
        """Deals with one node."""
        node = self._front[0]
        assert node is not None
        self.nodes += 1
        self._follow_incumbent()
        children = self._successors(node)
        self._follow_incumbent()
        enough = self.bounder.enough
        self._closed = min([self._closed, *(c.bound for c in children if c.bound >= enough)])
        children = [child for child in children if child.bound < enough]

        lowest = min(node.bound, self._lowest_waiting())
        dives = children and not children[0].bound > lowest + DIVE_SHARE * (enough - lowest)
        following = children.pop(0) if dives else None
        for child in children:
            child.box = child.box[self._kept]
            heapq.heappush(self._waiting, (child.bound, next(self._order), child))
        if following is None and self._lowest_waiting() < enough:
            following = heapq.heappop(self._waiting)[2]
            kept, following.box = following.box, self._root.copy()
            following.box[self._kept] = kept
        self._front = following, min(self._closed, self._lowest_waiting())

    def _lowest_waiting(self) -> float:
        return self._waiting[0][0] if self._waiting else math.inf

    def _follow_incumbent(self) -> bool:
        value = self._candidates.best_value
        is_new = -math.inf < value < self._incumbent
        if is_new:
            self._incumbent = value
            self.bounder.set_incumbent(value, self._candidates.gap(value))
        return is_new

    def _successors(self, node: Node) -> list[Node]:
        """Nodes that cover what is left of this one."""
        bounder = self.bounder
        if node.bound >= bounder.enough:
            return [node]
        if not bounder.propagator.tighten(node.box) or self._settle_point(node.box):
            return []
        if node.depth and (remains := self._enumerator.remains(node)) is not None:
            return remains
        relaxed = self._relax(node)
        self._brancher.learn(node)
        if node.depth == 0:
            relaxed = self._shrink_root(node, relaxed)
        if node.bound >= bounder.enough:
            return [node]
        if self._settle_point(node.box):
            return []
        children = self._brancher.split(node, relaxed)
        if not children:
            self._closed = min(self._closed, node.bound)  # too small to split: its bound stays
        return children

    def _relax(self, node: Node) -> Relaxed | None:
        relaxed = self.bounder.relax(node)
        if node.bound < self.bounder.enough:
            z = np.clip(0, *node.box.T) if relaxed is None else relaxed.z
            is_whole = relaxed is not None and not len(relaxed.gaps)
            self._candidates.consider(z, is_whole, self.bounder.lp.solves)
            self._follow_incumbent()
        return relaxed

    def _shrink_root(self, node: Node, relaxed: Relaxed | None) -> Relaxed | None:
        formulation, bounder, box = self._formulation, self.bounder, node.box
        for _ in range(SHRINK_PASSES):
            wanted = formulation.shapes_envelope | np.isinf(box).any(axis=1)
            wanted &= formulation.sides > 0
            if node.bound >= bounder.enough or not wanted.any():
                break
            before = box[wanted, 1] - box[wanted, 0]
            if not shrink(bounder, box, wanted):
                node.bound = math.inf
                break
            if np.isinf(box[wanted]).any(axis=1).sum() in (0, np.isinf(before).sum()):
                bounder.set_leeway(False)
            self._root[:] = box
            relaxed = self._relax(node)
            if not (box[wanted, 1] - box[wanted, 0] < SHRUNK * before).any():
                break
        bounder.set_leeway(False)
        if node.bound < bounder.enough:
            self._root[:] = box
        return relaxed

    def _settle_point(self, box: Floats) -> bool:
        """If the box is one point, evaluates it. Returns whether that disposes of the box."""
        sides = box.take(self._needed, axis=0)
        if np.count_nonzero(sides[:, 0] != sides[:, 1]):
            return False
        is_settled = self._candidates.settle(box[:, 0])
        self._follow_incumbent()
        if is_settled and self._formulation.lifted.leaves_the_floats(box):
            # The function's value may then be far from the formula's, so only intervals count.
            return not self.bounder.propagator.tighten(box.copy())
        return is_settled
