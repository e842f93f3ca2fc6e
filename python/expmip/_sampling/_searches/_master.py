"""The problem that proposes integers, from tangents at the points so far.

As a MILP it is outer approximation (Duran and Grossmann): a function that has looked convex
gives a cut at every tangent, and any other only at the centre, which may be broken at a price.
Given the Lagrangian's Hessian it is instead the SQP model at the centre, with integers.
"""

from typing import NamedTuple

import numpy as np

from expcore._smooth._qp import solve_miqp
from expmip._base._types import Box, Flags, Floats
from expmip._highs import solve_milp
from expmip._local._quadratic import convexified, natural_units
from expmip._local._tangents import Tangent, Tangents

_GAP = 0.05  # of the predicted change from the centre; the model is no more exact than that
_SLACK_PRICE = 100.0  # in units of f, so that a soft cut is broken only as a last resort
_SLACK_CUTS = 300  # about this many recent cuts stay though their rows were slack
_ACTIVE = 1e-5  # in units; a row this near its bound held the solve, and its cut always stays
# A proposal must promise this share of f's size, or it would only tie with the cutoff. That size
# is taken to lie between `_LEAST_F_SIZE` and 1 unit, as f may be near 0 or have a large offset.
_LEAST_GAIN, _LEAST_F_SIZE = 2e-5, 0.1
_DEEPEST_FALL = 1e9  # in units of f; keeps the model bounded where no cut does
_CURVATURE_IN_UNIT = 1e-3  # where f's slopes vanish, this share of its curvature is its unit
_NEGLIGIBLE = 1e-8  # of a cut's scale; such a coefficient is the differences' error
_DAMPING = 1e-7  # the tree's QPs must be strictly convex, and so little hardly moves the optimum

# The dense tree settles most of these problems in a millisecond. HiGHS takes the rest.
_TREE_VARIABLES = 200
_TREE_WORK = 30_000_000  # nodes × matrix entries
# A proposal need not be the best, so neither solver searches for long.
_TREE_NODES = 3000
_HIGHS_NODES = 100
# The cost of a solve, in evaluations of a cheap Python function.
_WORK_PER_EVALUATION = 300_000
_SETUP_COST = 10
_HIGHS_COST = 150


class Proposal(NamedTuple):
    x: Floats | None
    cost: int


class Master:
    """Its variables are the move from the centre, the change η in f, and the slacks."""

    def __init__(self, tangents: Tangents, centre: Tangent, hessian: Floats | None) -> None:
        solver, problem = tangents.solver, tangents.solver.problem
        self._problem, self._caller, self._centre = problem, solver.evaluator.caller, centre
        natural = natural_units(centre.x, problem.box)
        self._unit = unit = np.where(problem.integer | ~problem.free, 1, natural)
        self._f_unit = float(np.abs(centre.slopes[0] * unit).max()) or solver.merit.spread
        self._hessian = None
        if hessian is not None:
            self._hessian = convexified(hessian, unit) * np.outer(unit, unit)
            curvature = float(self._hessian.diagonal().max())
            self._f_unit = max(self._f_unit, _CURVATURE_IN_UNIT * curvature)

        used = [centre] if hessian is not None else list(reversed(tangents.kept.values()))
        cuts, room, soft, bounds_f = self._cuts(tangents, used)
        size = np.where(bounds_f, self._f_unit, np.abs(cuts).max(axis=1))
        usable = (size > 0) & np.isfinite(size) & np.isfinite(room)
        cuts, room = cuts[usable] / size[usable, None], room[usable] / size[usable]
        cuts[np.abs(cuts) < _NEGLIGIBLE] = 0
        slacks = np.eye(room.size)[:, soft[usable]]
        self._extra = 1 + slacks.shape[1]

        linear = solver.linear
        activity = linear @ centre.x
        size = np.abs(linear * unit).max(axis=1)
        size[size == 0] = 1
        self._rows = np.block(
            [
                [linear * unit / size[:, None], np.zeros((size.size, self._extra))],
                [cuts, -1.0 * bounds_f[usable, None], -slacks],
            ]
        )
        self._lower = np.r_[(problem.linear.lower - activity) / size, np.full(room.size, -np.inf)]
        self._upper = np.r_[(problem.linear.upper - activity) / size, room]

    def _cuts(self, tangents: Tangents, used: list[Tangent]) -> tuple[np.ndarray, ...]:
        """Each cut's slopes and right-hand side, whether it is soft, and whether it bounds f."""
        problem, centre = self._problem, self._centre
        slopes = np.array([tangent.slopes for tangent in used])
        values = np.array([tangent.values for tangent in used])
        moves = centre.x - np.array([tangent.x for tangent in used])
        at_centre = values + np.einsum("tfv,tv->tf", slopes, moves)
        slopes = slopes * self._unit
        is_centre = np.array([tangent is centre for tangent in used])[:, None]
        is_recent = np.arange(len(used))[:, None] * values.shape[1] < _SLACK_CUTS
        is_f = np.arange(values.shape[1]) == 0
        is_curved = ~(tangents.convex & tangents.concave)
        parts = []
        for sign, bound, trusted in (
            (1, np.r_[centre.values[0], problem.row_upper], tangents.convex),
            (-1, np.r_[-np.inf, problem.row_lower], tangents.concave),
        ):
            active = sign * (bound - values) <= _ACTIVE * np.abs(slopes).max(axis=2)
            wanted = is_centre | (trusted & is_curved & (active | is_f | is_recent))
            wanted &= np.isfinite(bound)
            function = np.nonzero(wanted)[1]
            room = sign * (bound - at_centre)[wanted]
            parts.append((sign * slopes[wanted], room, ~(trusted | is_f)[function], function == 0))
        return tuple(np.concatenate(part) for part in zip(*parts, strict=True))

    def propose(self, radius: float, changes: float, tried: Floats, cutoff: float) -> Proposal:
        """The best predicted point with a value below `cutoff` and integers not `tried`.

        No integer moves further than `radius`, and those at a bound move `changes` in all.
        """
        problem, x, extra = self._problem, self._centre.x, self._extra
        reach = np.where(problem.integer, radius, np.inf)
        low = np.maximum(problem.lower - x, -reach) / self._unit
        high = np.minimum(problem.upper - x, reach) / self._unit
        ceiling = (cutoff - self._centre.values[0]) / self._f_unit
        ceiling -= _LEAST_GAIN * min(1, max(abs(cutoff) / self._f_unit, _LEAST_F_SIZE))
        inward = problem.integer * ((low == 0).astype(float) - (high == 0))
        model = _Model(
            np.r_[np.zeros(x.size), 1, np.full(extra - 1, _SLACK_PRICE)],
            np.vstack([self._rows, np.r_[inward, np.zeros(extra)]]),
            np.r_[self._lower, -np.inf],
            np.r_[self._upper, changes],
            (
                np.r_[low, -_DEEPEST_FALL, np.zeros(extra - 1)],
                np.r_[high, ceiling, np.full(extra - 1, np.inf)],
            ),
            np.r_[problem.integer, np.zeros(extra, bool)],
            tried - x[problem.integer],
        )
        move, complete, cost = self._by_tree(model)
        if move is None and not complete and self._hessian is None:
            move = model.by_highs(self._caller.seconds_left)
            cost += _HIGHS_COST
        self._caller.check_clock()
        if move is None:
            return Proposal(None, cost)
        point = np.clip(x + self._unit * move[: x.size], *problem.box)
        return Proposal(np.where(problem.integer, np.rint(point), point), cost)

    def _by_tree(self, model: "_Model") -> tuple[Floats | None, bool, int]:
        count, n = model.cost.size, self._unit.size
        if count > _TREE_VARIABLES:
            return None, False, 0
        hessian = np.diag(_DAMPING * np.maximum(model.cost, 1))
        if self._hessian is not None:
            hessian[:n, :n] += self._hessian / self._f_unit
        node_work = count * (len(model.rows) + 2 * count)
        move, complete, nodes = solve_miqp(
            hessian,
            model.cost,
            model.rows,
            np.r_[model.lower, model.box[0]],
            np.r_[model.upper, model.box[1]],
            model.integer,
            model.excluded,
            _GAP,
            min(_TREE_WORK // node_work, _TREE_NODES),
        )
        return move, complete, _SETUP_COST + nodes * node_work // _WORK_PER_EVALUATION


class _Model(NamedTuple):
    cost: Floats
    rows: Floats
    lower: Floats
    upper: Floats
    box: Box
    integer: Flags
    excluded: Floats

    def by_highs(self, seconds: float) -> Floats | None:
        # One row can cut off an assignment only if that is a corner of the box.
        at_low, at_high = (self.excluded == side[self.integer] for side in self.box)
        corners = (at_low | at_high).all(axis=1)
        rows = np.zeros((corners.sum(), self.cost.size))
        rows[:, self.integer] = at_high[corners].astype(float) - at_low[corners]
        limits = (rows[:, self.integer] * self.excluded[corners]).sum(axis=1) - 1
        return solve_milp(
            self.cost,
            (
                np.vstack([self.rows, rows]),
                np.r_[self.lower, np.full(limits.size, -np.inf)],
                np.r_[self.upper, limits],
            ),
            self.box,
            self.integer,
            nodes=_HIGHS_NODES,
            gap=2 * _GAP,
            seconds=seconds,
        ).x
