"""Looks for better points by short searches of boxes in which most discrete variables are fixed.

Each is a tree of its own, which is thrown away. So nothing here is part of a proof.
"""

from collections.abc import Callable

import numpy as np

from expcore._bounding._branching._tree import Bounder, BoxTree
from expmip._abb._candidates import Candidates
from expmip._base._types import Floats, Indices

# In LP solves: before the first search, and the most in one.
_FIRST_TURN, _LENGTH = 200, 300
# The tree then works for so many times as long. That grows with each search that gains nothing.
_LEAST_REST, _MOST_REST, _REST_GROWTH = 0.5, 24, 1.25
_SET_UP = 5  # what it costs to begin a search
_FIRST_SHARE, _SHARE_FACTOR = 0.3, 1.25  # of the discrete variables, which stay free


class Neighbourhoods:
    def __init__(
        self, bounder: Bounder, candidates: Candidates, tree_of: Callable[[Floats], BoxTree]
    ) -> None:
        self._bounder, self._candidates, self._tree_of = bounder, candidates, tree_of
        self._discrete = np.flatnonzero(bounder.formulation.discrete[: candidates.n])
        self._rng = np.random.default_rng(candidates.seed)
        self._turn, self._rest = np.inf, _LEAST_REST
        self._share, self._searches = _FIRST_SHARE, 0

    def begin(self) -> None:
        """Once the root is done."""
        self._turn = self._bounder.lp.solves + _FIRST_TURN

    @property
    def is_due(self) -> bool:
        return bool(self._discrete.size) and self._bounder.lp.solves >= self._turn

    def search(self) -> None:
        lp, value = self._bounder.lp, self._candidates.best_value
        first, box = lp.solves, self._bounder.root.copy()
        self._searches += 1
        if value < np.inf:
            x = self._candidates.best_point
            order = self._by_disagreement(x)
            fixed = order[int(self._share * order.size) + 1 :]
            fixed = fixed[(box[fixed, 0] <= x[fixed]) & (x[fixed] <= box[fixed, 1])]
            box[fixed] = x[fixed, None]
        tree = self._tree_of(box)
        length = _LENGTH * (1 if value < np.inf else self._searches)
        while (spent := lp.solves - first + tree.nodes / 4) < length and not tree.finished:
            self._candidates.check_clock()
            tree.advance()
        has_gained = self._candidates.best_value < value - self._candidates.gap(min(value, 1e300))
        if value < np.inf and not has_gained:
            factor = _SHARE_FACTOR if tree.finished else 1 / _SHARE_FACTOR
            self._share = min(factor * self._share, 0.9)
        spent += _SET_UP
        growth = _REST_GROWTH ** (spent / length)
        self._rest = _LEAST_REST if has_gained else min(growth * self._rest, _MOST_REST)
        self._turn = lp.solves + self._rest * spent

    def _by_disagreement(self, x: Floats) -> Indices:
        """First those that the latest LP has elsewhere, as in RINS."""
        gaps = np.abs(self._bounder.z[self._discrete] - x[self._discrete]).clip(max=1)
        return self._discrete[np.argsort(-gaps - 0.3 * self._rng.random(gaps.size), kind="stable")]
