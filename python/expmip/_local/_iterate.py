"""The problem as seen from one point: its linearisation, and the moves that can be tried."""

from collections.abc import Callable

import numpy as np

from expmip._base._types import Box, Flags, Floats
from expmip._local._quadratic import Rows, convexified, natural_units
from expmip._local._smooth_model import SmoothModel

NO_MOVE = 1e-9  # in natural units; less than the differences' step, so no slope can guide it
# The model is exact in a variable that enters linearly, so that one may go this many radii, up
# to this many natural units.
_LINEAR_REACH, _MOST_LINEAR_REACH = 1e3, 10
# Where a row's gradient vanishes, as that of x·y does at 0, its direction is noise. So a row
# that changes by fewer tolerances than this over a natural unit may use half of its tolerance.
_VANISHING = 1e3
# A step that ends within this share of its length from a bound, and leaves this share of the
# violation, may have met a pole there. It is worth one more evaluation to find out.
_NEAR_BOUND, _SUSPECT_VIOLATION = 1e-3, 0.5
# That one takes most of the step, and wins only if it leaves clearly less of the violation.
_SHORT_OF_BOUND, _CLEARLY_LESS = 0.9, 0.6
# Newton's step on a power of 2 or more leaves at least a quarter of the violation. A step that
# leaves less than this is converging fast without help.
_SLOW_NEWTON = 0.15
_DOUBLINGS = 11  # each costs an evaluation


class Iterate:
    """Moves, slopes and units cover the free variables only."""

    def __init__(
        self,
        model: SmoothModel,
        point: int,
        box: Box,
        free: Flags,
        step: float,
        previous: "Iterate | None",
    ) -> None:
        self._model, self._store, self._box, self._free = model, model.evaluator.store, box, free
        self.point, self.x = point, self._store.x(point)
        self.violation = self._store.violation(point)
        self.jacobian: Floats = model.derivatives.at(point, free, step).copy()
        unit = natural_units(self.x, model.evaluator.box)
        if previous is not None:
            model.learn(self.x - previous.x, self.jacobian - previous.jacobian, unit * free)
        self.unit = unit[free]
        self._room = (box[0] - self.x)[free], (box[1] - self.x)[free]
        self._is_linear = model.derivatives.nonlinear.sum(axis=0)[free] == 0
        self.slopes = np.concatenate([model.linear, self.jacobian[1:]])[:, free]
        self.rows = model.row_values(point)
        self.steepness = np.abs(self.slopes * self.unit).max(axis=1, initial=0)
        tolerance = np.concatenate([np.zeros(len(model.linear)), model.evaluator.row_scales[0]])
        give = np.where(self.steepness < _VANISHING * tolerance, 0.5 * tolerance, 0)
        self._lower, self._upper = model.row_lower - give, model.row_upper + give

    def excess(self, rows: Floats) -> Floats:
        """Each row's violation, positive above its bounds and negative below."""
        return rows - np.minimum(np.maximum(rows, self._lower), self._upper)

    def linearised(self, rows: Floats) -> Rows:
        return Rows(self.slopes, self._lower - rows, self._upper - rows)

    def hessian(self, f_weight: float, row_weights: Floats) -> Floats:
        total = self._model.hessian(f_weight, row_weights)
        return convexified(total[self._free][:, self._free], self.unit)

    def region(self, radius: float) -> Box:
        linear_radius = min(_MOST_LINEAR_REACH, _LINEAR_REACH * radius)
        reach = self.unit * np.where(self._is_linear, linear_radius, radius)
        return np.maximum(self._room[0], -reach), np.minimum(self._room[1], reach)

    def length(self, move: Floats) -> float:
        return float(np.abs(move / self.unit / np.where(self._is_linear, _LINEAR_REACH, 1)).max())

    def lands_on_bound(self, move: Floats, margin: Floats) -> Flags:
        return (move <= self._room[0] + margin) | (self._room[1] - margin <= move)

    def attempt(self, move: Floats) -> tuple[int, Floats]:
        """The point that a move leads to, and the move.

        It stops short of a bound at which a row blows up: bounds often guard a log or a pole.
        """
        trial, store = self._evaluate(move), self._store
        if store.violation(trial) > _SUSPECT_VIOLATION * self.violation:
            curved = ~self._is_linear & (np.abs(move) > NO_MOVE * self.unit)
            if (curved & self.lands_on_bound(move, _NEAR_BOUND * np.abs(move))).any():
                short = self._evaluate(_SHORT_OF_BOUND * move)
                if store.violation(short) < _CLEARLY_LESS * store.violation(trial):
                    return short, _SHORT_OF_BOUND * move
        return trial, move

    def extended(self, trial: int, score: Callable[[int], float]) -> int:
        """Double a step that left much of the violation, as Newton's does on a steep power."""
        store = self._store
        if not 0 < _SLOW_NEWTON * self.violation < store.violation(trial):
            return trial
        move, best = (store.x(trial) - self.x)[self._free], score(trial)
        for factor in 2.0 ** np.arange(1, _DOUBLINGS + 1):
            further = self._evaluate(factor * move)
            if not self._model.is_usable(further) or not score(further) < best:
                break
            trial, best = further, score(further)
            if not store.violation(trial):
                break
        return trial

    def _evaluate(self, move: Floats) -> int:
        model, x = self._model, self.x.copy()
        x[self._free] += move
        x = np.clip(x, *self._box)
        if not model.problem.polytope.contains(x):
            projected = model.projector.projected(x, *self._box)
            x = x if projected is None else projected
        # A short run may end inside a relaxed solve, and should have a solution to show for it.
        points = [x] if model.problem.has_rows else [x, model.evaluator.target.nearest_to(x)]
        with np.errstate(**model.user_errors):
            return int(model.evaluator.ids(points)[0])
