"""Chooses where to split a box."""

import math

import numpy as np

from expcore._bounding._cuts import shares
from expmip._abb._relaxation._bounding import Bounder, Node, Relaxed
from expmip._base._types import Flags, Floats

# A variable's history is trusted after this many splits on each side. Until then, up to
# MOST_TRIALS variables a node have both halves solved (reliability branching).
RELIABLE = 2
MOST_TRIALS = 6
# A split's score is the product of its sides' expected rises. Each gets this share of the usual
# rise, so that a side with no history, or with no rise, does not blank out the other.
PRIOR = 1e-3
TINY = 1e-9  # stands for a distance or a total rise of 0, so that quotients stay defined
# An unbounded side is split ever further out by this factor, so that a few splits reach any
# scale. They stop about where the floats no longer hold every whole number.
OUTWARD, FARTHEST = 10, 1e15
# Beside a pole no box has a bound, and splitting could go on for ever. It stops at this share of
# a range, which is near its rounding. The proof is then lost, so later boxes stop far sooner.
FINEST, FINEST_WITHOUT_PROOF = 1e-14, 1e-2


class Brancher:
    def __init__(self, bounder: Bounder) -> None:
        self._bounder, self._formulation = bounder, bounder.formulation
        # For each column and side: the total rise of the bound per unit of distance, and a count.
        self._rise = np.zeros((len(bounder.root), 2))
        self._count = np.zeros((len(bounder.root), 2))
        self._finest = FINEST

    def learn(self, node: Node) -> None:
        """Records what the split that made this node has gained."""
        if node.origin is not None:
            j, side, distance, before = node.origin
            rise = min(node.bound, self._bounder.enough) - before
            if 0 <= rise < 1e100:
                self._rise[j, side] += rise / distance
                self._count[j, side] += 1

    def split(self, node: Node, relaxed: Relaxed | None) -> list[Node]:
        """Two children that cover the node, the more promising first; none if it is too small."""
        if relaxed is not None and len(relaxed.gaps):
            return self._split_gap(node, relaxed)
        is_open = self._is_open(node.box)
        if relaxed is not None and node.bound > -math.inf:
            scores = relaxed.blame * is_open
            if scores.max() > 0:
                return self._split_range(node, int(scores.argmax()), relaxed.z)
        # Nothing tells why the bound falls short. The widest side is the one to ensure progress.
        widths = shares(self._formulation.lifted, node.box, self._bounder.root)
        scores = (widths * is_open[: len(widths)]) * self._formulation.is_needed
        if node.bound == -math.inf:
            for j in self._formulation.poles:
                if node.box[j, 0] < 0 < node.box[j, 1]:
                    return self._children(node, j, 0.0, 0.0)
            scores[scores < self._finest] = 0
            if not scores.any():
                self._finest = FINEST_WITHOUT_PROOF
            scores[np.isinf(node.box[: len(widths)]).any(axis=1)] *= 2
        return self._split_range(node, int(scores.argmax()), None) if scores.max() > 0 else []

    @staticmethod
    def _is_open(box: Floats) -> Flags:
        return (box[:, 0] < FARTHEST) & (box[:, 1] > -FARTHEST) | np.isfinite(box).all(axis=1)

    def _split_gap(self, node: Node, relaxed: Relaxed) -> list[Node]:
        variables = relaxed.gaps[:, 0].astype(int)
        distances = np.abs(relaxed.gaps[:, 1:] - relaxed.z[variables, None]).clip(TINY)
        distances /= distances.sum(axis=1, keepdims=True)
        counts = self._count[variables]
        usual = (self._rise.sum() + TINY) / (self._count.sum() + 1)
        least = PRIOR * usual
        rises = distances * (self._rise[variables] + least) / (counts + PRIOR)
        scores = (rises + least).prod(axis=1)

        def children_of(k: int) -> list[Node]:
            j, below, above = relaxed.gaps[k].tolist()
            children = self._children(node, int(j), below, above)
            for side, child in enumerate(children):
                child.origin = (int(j), side, float(distances[k, side]), node.bound)
            return children

        tried: dict[int, list[Node]] = {}
        order = np.argsort(-scores, kind="stable")
        for k in order[counts[order].min(axis=1) < RELIABLE][:MOST_TRIALS].tolist():
            tried[k] = children_of(k)
            for side, child in enumerate(tried[k]):
                self._try(child)
                rises[k, side] = (
                    min(child.bound - node.bound, 1e100) if child.bound > -math.inf else 0
                )
            if max(child.bound for child in tried[k]) >= self._bounder.enough:
                return tried[k]
            scores[k] = (rises[k].clip(max=1e100) + least).prod()
        k = int(scores.argmax())
        children = tried.get(k) or children_of(k)
        return children if distances[k, 0] < 0.5 else children[::-1]

    def _try(self, child: Node) -> None:
        bounder = self._bounder
        is_alive = bounder.propagator.tighten(child.box)
        bound = bounder.solve(child.box).bound if is_alive else math.inf
        child.bound = max(child.bound, bounder.on_objective(bound))
        self.learn(child)

    def _split_range(self, node: Node, j: int, z: Floats | None) -> list[Node]:
        lo, hi = node.box[j].tolist()
        if hi - lo < math.inf:
            # Near the LP's point, which both halves then cut off, but never near an end.
            at = lo / 2 + hi / 2
            if z is not None:
                at = at / 2 + min(max(float(z[j]), lo), hi) / 2
        elif lo < 0 < hi:
            at = 0.0
        else:
            at = OUTWARD * lo + 1 if hi == math.inf else OUTWARD * hi - 1
        if j in self._formulation.poles and lo < 0 < hi:
            at = 0.0
        below, above = self._formulation.lifted.split(j, lo, at, hi)
        children = self._children(node, j, below, above)
        is_low_first = hi == math.inf if z is None else z[j] <= below
        return children if is_low_first else children[::-1]

    @staticmethod
    def _children(node: Node, j: int, below: float, above: float) -> list[Node]:
        children = [Node(node.box.copy(), node.bound, node.depth + 1) for _ in range(2)]
        children[0].box[j, 1], children[1].box[j, 0] = below, above
        return children
