"""Lower bounds for one box: propagation, then rounds of LP solves and cuts."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from expcore._bounding._cuts import AlphaCuts, Envelopes, SliceCuts, blame, gaps
from expcore._bounding._propagation import Propagator
from expmip._abb._relaxation._formulation import Formulation
from expmip._abb._relaxation._lp import Relaxation, Solution
from expmip._base._types import Floats

MOST_ROUNDS = 60  # of cuts in one box; tangents converge slowly, and a split then does more
# Another round of cuts is worth its LP while the last closed this share of the box's gap. The
# root's cuts serve the whole tree, so it is content with a part of that.
PROGRESS, ROOT_PATIENCE = 0.1, 20
GUESSED_GAP = 0.1  # of the LP's value, until there is an incumbent
# Slow rounds count up to a limit. A degenerate LP may need some rounds to move at all, so one
# counts less where cuts could still cure the gap: 1 or `STALL` at the root, and below it
# `STALL` or the whole limit.
STALL, MOST_STALLS = 4, 12
WORTH_PROPAGATING = 0.2  # the share of a column's width that reduced costs must have cut off
PRICE_UPDATE = 0.03  # the running mean of the prices thus spans some thirty LPs
# The cutoff lies a hundredth of the allowed gap below the incumbent, which leaves the final bound
# nearly as tight as it can be. A box closes just inside the gap, so that rounding cannot reopen it.
CUTOFF_DIVISOR, CLOSING_SHARE = 100, 0.99


@dataclass(slots=True)
class Node:
    """A box, and a bound on the objective at its feasible points below the cutoff."""

    box: Floats
    bound: float
    depth: int = 0
    # How it was cut from its parent, to learn from: (column, side, distance, parent's bound).
    origin: tuple[int, int, float, float] | None = None


@dataclass(slots=True)
class Relaxed:
    """The last LP solution of a node, and why it is not feasible."""

    z: Floats
    gaps: Floats  # rows (variable, allowed value below, allowed value above)
    blame: Floats  # for each column


class Bounder:
    def __init__(
        self, formulation: Formulation, root: Floats, check_clock: Callable[[], None]
    ) -> None:
        self.formulation, self.root = formulation, root
        self.propagator = Propagator(formulation.lifted)
        self.is_empty = not self.propagator.tighten(root)
        if self.is_empty:
            root[:] = 0
        self.lp = Relaxation(formulation, root, check_clock)
        self._envelopes = Envelopes(self.lp.pool, formulation.sides, root)
        self._alpha = AlphaCuts(self.lp.pool, formulation.terms, formulation.sides, root)
        self._slices = SliceCuts(self.lp.pool, formulation.curves, formulation.sides, root)
        self._last_z = np.clip(0, root[:, 0], root[:, 1])
        # In one degenerate LP most prices are zero, so a running mean of them counts too.
        self._usual_prices = np.zeros(len(root))
        # Points above the cutoff are discarded, and a box whose bound is `enough` is closed.
        self.cutoff = self.enough = math.inf
        self._has_leeway = bool(np.isinf(root[formulation.sides > 0]).any())

    def set_incumbent(self, value: float, gap: float) -> None:
        self.cutoff = min(
            self.cutoff, self.formulation.levels.lowered(value - gap / CUTOFF_DIVISOR)
        )
        self.enough = value - CLOSING_SHARE * gap
        self.set_leeway(self._has_leeway)

    def set_leeway(self, has_leeway: bool) -> None:
        """With leeway, propagation keeps points well above the cutoff too.

        Open ends are closed from the extent of the points that are kept. If there are none,
        the bounds creep toward infinity instead, and never prove it.
        """
        self._has_leeway = has_leeway
        cutoff = self.cutoff + 1 + abs(self.cutoff) if has_leeway else self.cutoff
        self.propagator.cutoff = math.nextafter(cutoff - self.formulation.offset, math.inf)

    def on_objective(self, lp_bound: float) -> float:
        """The bound on the objective that follows from one on the LP's cost."""
        if lp_bound == math.inf:
            return lp_bound
        offset = self.formulation.offset
        total = math.nextafter(lp_bound + offset, -math.inf) if offset else lp_bound
        return self.formulation.levels.raised(total)

    def relax(self, node: Node) -> Relaxed | None:
        """Raises a propagated node's bound and shrinks its box. None if the LP gives no point."""
        box, lp, formulation = node.box, self.lp, self.formulation
        lp.move_to(box)
        self._envelopes.separate(self._last_z, box, True)
        last, stalls, relaxed = -math.inf, 0, None
        for _ in range(MOST_ROUNDS):
            solution = self.solve(box)
            node.bound = max(node.bound, self.on_objective(solution.bound))
            if solution.z is None or node.bound >= self.enough:
                return relaxed
            z = self._last_z = solution.z
            shrunk = lp.pool.tighten(box, self.propagator.cutoff) > WORTH_PROPAGATING
            if shrunk and not self.propagator.tighten(box):
                node.bound = math.inf
                return None
            prices = lp.pool.prices(solution.duals)
            self._usual_prices += PRICE_UPDATE * (prices - self._usual_prices)
            scores, curable = blame(
                formulation.lifted,
                formulation.sides,
                formulation.splittable,
                z,
                prices + self._usual_prices,
                box,
                self.root,
            )
            relaxed = Relaxed(z, gaps(formulation.lifted, z, box), scores)

            value = float(formulation.cost @ z) + formulation.offset
            gap = self.enough - value if self.enough < math.inf else GUESSED_GAP * abs(value)
            gain, last = value - last, value
            if node.depth == 0:
                is_slow = gain < PROGRESS * gap / ROOT_PATIENCE
                stalls = is_slow * (stalls + (1 if curable > PROGRESS * gap else STALL))
            elif gain < PROGRESS * gap and (len(relaxed.gaps) or curable < scores.sum()):
                stalls += STALL if curable > gap else MOST_STALLS
            if stalls >= MOST_STALLS or not self.separate(z, box):
                break
        return relaxed

    def separate(self, z: Floats, box: Floats) -> int:
        return sum(cuts.separate(z, box) for cuts in (self._envelopes, self._alpha, self._slices))

    def solve(self, box: Floats) -> Solution:
        solution = self.lp.solve(box)
        if solution.bound > -math.inf or solution.z is None:
            return solution
        # A rounding error in a reduced cost met an unbounded column. Points that cost more
        # than z need no bound but that, and the others may well lie in a finite box.
        cost, cutoff, inner = self.formulation.cost, self.propagator.cutoff, box.copy()
        bound = float(cost @ solution.z)
        self.propagator.cutoff = min(bound, cutoff)
        if self.propagator.tighten(inner):
            bound = min(bound, self.lp.pool.bound(cost, solution.duals, inner))
        self.propagator.cutoff = cutoff
        self.lp.pool.bound(cost, solution.duals, box)  # its reduced costs must be this box's
        return solution._replace(bound=bound)
