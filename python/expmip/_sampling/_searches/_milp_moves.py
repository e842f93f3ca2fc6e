"""Integer moves that a MILP proposes from linearisations."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from expcore._evaluation._evaluator import Evaluator
from expmip._base._types import Floats
from expmip._local._subproblems import Subproblems, has_gained
from expmip._problem._problem import Problem
from expmip._sampling._searches._master import Master

_WEIGHT = 4  # twice SQP's: under rows, it is the one that moves many integers at once
# Fruitless proposals that halve the weight. On a convex problem each of them still adds cuts.
_FADE, _FADE_IF_CONVEX = 30, 200
_PATIENCE = 8  # failures of one model at one centre; each may cost a whole local solve
_QUADRATIC_RADIUS = 4  # at first; with curvature, a model holds for more than the linear one's 1
_LEAST_CHANGES = 2  # a swap takes two
# An empty region costs a MILP and no evaluation, so its radius grows fast. A limit that has
# reached `_WIDE` no longer keeps the move local, and is lifted.
_WIDENING, _WIDE = 4, 16


class MilpMoves:
    name = "milp"

    def __init__(self, problem: Problem, evaluator: Evaluator, subproblems: Subproblems) -> None:
        self._problem, self._evaluator, self._subproblems = problem, evaluator, subproblems
        self._fruitless = 0  # MILPs since one led to a new incumbent
        self._resting_until = 0
        self._explored: set[bytes] = set()
        self._moves: Iterator[int] = iter(())

    def advance(self, effort: int) -> None:
        evaluator = self._evaluator
        if evaluator.nfev < self._resting_until:
            return
        last, before = evaluator.nfev + effort, evaluator.best_value
        while evaluator.nfev < last:
            cost = next(self._moves, None)
            if cost is None:
                centre = self._next_centre()
                if centre is None:
                    break
                self._moves = self._descend(centre)
            last -= cost or 1
            self._fruitless += cost is not None
        if has_gained(before, evaluator.best_value):
            self._fruitless = 0
        self._resting_until = self._subproblems.rest_until(self._fruitless)

    @property
    def weight(self) -> float:
        fade = _FADE_IF_CONVEX if self._subproblems.tangents.problem_looks_convex else _FADE
        return _WEIGHT / (1 + (self._fruitless / fade) ** 2)

    def _key(self, point: int) -> bytes:
        return self._evaluator.store.x(point)[self._problem.integer].tobytes()

    def _next_centre(self) -> int | None:
        if self._key(self._evaluator.best) not in self._explored:
            return self._evaluator.best
        return self._subproblems.next_centre()

    def _descend(self, centre: int) -> Iterator[int]:
        """Move from centre to centre until moves stop paying. It yields each proposal's cost.

        The linear and the quadratic model take turns, and one that gains goes again.
        """
        problem, evaluator, subproblems = self._problem, self._evaluator, self._subproblems
        store, tangents = evaluator.store, subproblems.tangents
        widest = float((problem.upper[problem.integer] - problem.lower[problem.integer]).max())
        linear, quadratic = _Region(False), _Region(True, radius=_QUADRATIC_RADIUS)
        regions = [quadratic, linear]
        while regions := [region for region in regions if region.failures < _PATIENCE]:
            region = regions[0]
            subproblems.take_relaxed_tangents()
            if tangents.problem_looks_convex:
                centre = evaluator.best
            self._explored.add(self._key(centre))
            tangent = tangents.add(centre)
            if tangent is None:
                return
            # Here the cuts bound f from below, so each failure teaches the next proposal.
            bounding = region is linear and tangents.problem_looks_convex
            value = store.f(centre) if store.is_feasible(centre) else math.inf
            with np.errstate(all="ignore"):
                hessian = self._hessian(centre) if region.is_quadratic else None
                if hessian is not None and not hessian.any():
                    regions.append(regions.pop(0))
                    region.failures += 1
                    continue
                z, cost = Master(tangents, tangent, hessian).propose(
                    region.radius,
                    math.inf if bounding else region.changes,
                    subproblems.assignments,
                    value if bounding else math.inf,
                )
            if z is None or not subproblems.is_new(z):
                region.widen(widest if z is None else 0)
                yield cost
                continue
            point = subproblems.solve(z, value)
            if point is not None and tangents.problem_looks_convex and region is linear:
                tangents.add(point)
                if not store.is_feasible(point):
                    tangents.add(evaluator.id(z))
            steps = np.abs(z[problem.integer] - tangent.x[problem.integer])
            if point is not None and evaluator.better(point, centre):
                if steps.max() >= region.radius and not region.failures:
                    region.radius *= 2
                centre, region.changes, region.failures = point, math.inf, 0
                regions = [region, linear if region is quadratic else quadratic]
                regions[1].failures = min(regions[1].failures, _PATIENCE - 1)
            else:
                if not bounding:
                    region.narrow(steps)
                regions.append(regions.pop(0))
            yield cost

    def _hessian(self, centre: int) -> Floats:
        return self._subproblems.solver.hessian(1, self._subproblems.multipliers_at(centre))


@dataclass
class _Region:
    """How far one model is trusted."""

    is_quadratic: bool
    radius: float = 1  # for each integer
    changes: float = math.inf  # for all those at a bound together, binaries above all
    failures: int = 0

    def narrow(self, steps: Floats) -> None:
        self.failures += 1
        self.radius = max(min(self.radius, steps.max()) // 2, 1)
        self.changes = max(min(self.changes, steps.sum()) // 2, _LEAST_CHANGES)

    def widen(self, widest: float) -> None:
        """After the region has run out of proposals."""
        if self.changes < math.inf:
            self.changes = 2 * self.changes if self.changes < _WIDE else math.inf
            self.failures += 1
        elif self.radius < widest:
            self.radius = _WIDENING * self.radius if self.radius < _WIDE else widest
        else:
            self.failures = _PATIENCE
