"""The Jacobian of f and the nonlinear rows: exact where it is known, else by differences.

All functions share one stencil. Most entries of a model's Jacobian never change, so the
stencil shrinks as that is learnt: columns whose changing entries lie in different rows share
a point (Curtis, Powell and Reid), and one more point checks the outcome.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from expcore._domain._polytope import Projector
from expcore._evaluation._evaluator import Evaluator
from expmip._base._types import Flags, Floats, Indices
from expmip._problem._problem import Problem

FloatErrors = Mapping[str, Any]  # as from np.geterr

_EPSILON = float(np.finfo(float).eps)
# A little above √epsilon, where a forward difference's truncation and rounding errors balance.
FINE_STEP = 1e-7
# In half-widths: a wide range hints at a large scale, and a step must stay local in a narrow one.
_LEAST_SCALE, _LONGEST_STEP = 1e-4, 1e-2
_ROUNDINGS = 8  # allowed for in a function's value, which takes several operations
# Relative mismatches that are put down to the differences: in an entry that counts as constant,
# and in the check, which adds up many of those. Tighter ones would bring back the full stencil.
_CONSTANT_TOLERANCE, _CHECK_TOLERANCE = 1e-5, 1e-4
_CURVATURE_MARGIN = 10  # the slopes' change is only a rough guide to the curvature
_GROUPED_SHARE = 0.8  # of the full stencil; a smaller saving is not worth a failed check
_REMEMBERED = 16  # Jacobians, as several searches ask at the same few points
# A step that is bent onto the rows, in plain steps: the others may move this far to make up for
# it, and it must itself keep this much, or it tells nothing of its variable.
_MOST_BEND, _LEAST_KEPT = 8, 0.05
_RANK_TOLERANCE = 1e-4  # a direction that the bent steps barely span would get a slope of noise


class Derivatives:
    def __init__(self, problem: Problem, evaluator: Evaluator, user_errors: FloatErrors) -> None:
        self._problem, self._evaluator, self._user_errors = problem, evaluator, user_errors
        self._projector = Projector(problem.polytope)
        shape = evaluator.store.width, problem.n
        self.is_exact = all(problem.jacobians)
        self._step = FINE_STEP  # of the Jacobian in hand
        self._known = np.zeros(shape)  # each entry as best measured
        self._error = np.full(shape, np.inf)  # the rounding error of that
        self._varies = np.zeros(shape, bool)
        self._measured = np.zeros(problem.n, int)  # times that each column was, on its own
        self._recent: dict[tuple[int, float], tuple[Floats, Flags]] = {}
        # The check's step is uneven, so that errors in two columns do not cancel.
        self._mix = np.random.default_rng(0).uniform(0.5, 1, problem.n)
        self._unit_steps = problem.integer & (not evaluator.relax)

    @property
    def nonlinear(self) -> Flags:
        """Which entries may change from point to point, by the evidence so far."""
        return self._varies | (self._measured < 2)

    def at(self, point: int, columns: Flags, step: float = FINE_STEP) -> Floats:
        """The Jacobian at a stored point that did not fail. Only `columns` need be right.

        `step` is that of the differences, relative to each variable. A noisy function wants more.
        """
        self._step, key = step, (point, step)
        jacobian, done = self._recent.pop(key, (np.zeros_like(self._known), np.zeros_like(columns)))
        missing = np.flatnonzero(columns & ~done & self._problem.free)
        if missing.size:
            with np.errstate(all="ignore"):
                self._fill(jacobian, point, missing)
            done = done | columns | self.is_exact
        self._recent[key] = jacobian, done
        if len(self._recent) > _REMEMBERED:
            del self._recent[next(iter(self._recent))]
        return jacobian

    def _fill(self, jacobian: Floats, point: int, columns: Indices) -> None:
        problem, store = self._problem, self._evaluator.store
        x, values = store.x(point), store.values(point)
        if self.is_exact:
            columns = np.arange(problem.n)
        else:
            steps = self._steps(x)
            if problem.polytope.has_kept and not self._stencil_is_allowed(x, steps, columns):
                jacobian[:, columns] = self._within_rows(x, values, steps, columns)
            else:
                jacobian[:, columns] = self._differences(x, values, steps, columns)
        first = 0
        for function, exact in zip(problem.functions, problem.jacobians, strict=True):
            if exact is not None:
                with np.errstate(**self._user_errors):
                    block = exact(x)
                if len(block) != function.outputs:
                    raise ValueError(
                        f"a constraint has {function.outputs} rows, but its jac has {len(block)}"
                    )
                block, rows = block[:, columns], slice(first, first + function.outputs)
                jacobian[rows, columns] = np.where(np.isfinite(block), block, 0)
            first += function.outputs
        if self.is_exact:
            self._learn(jacobian, np.zeros_like(jacobian), columns)

    def _steps(self, x: Floats) -> Floats:
        """A step in each variable, toward its farther bound."""
        lower, upper = self._evaluator.box
        half_width = 0.5 * upper - 0.5 * lower
        size = self._step * np.maximum(np.minimum(half_width, 1), _LEAST_SCALE * half_width)
        size = np.minimum(np.maximum(size, FINE_STEP * np.abs(x)), _LONGEST_STEP * half_width)
        size = np.where(self._unit_steps, 1, size)
        return (x + np.where(x > 0.5 * lower + 0.5 * upper, -size, size)) - x

    def _changes(self, x: Floats, values: Floats, moves: Floats) -> Floats:
        """How each function changes under each move, one column a move."""
        points = x + moves
        with np.errstate(**self._user_errors):
            ids = self._evaluator.ids(points)
        return (self._evaluator.store.values(ids) - values).T

    def _differences(self, x: Floats, values: Floats, steps: Floats, columns: Indices) -> Floats:
        groups = self._groups(columns)
        if groups is not None:
            estimate = self._grouped(x, values, steps, columns, groups)
            if estimate is not None:
                return estimate
        moves = np.zeros((columns.size, x.size))
        moves[np.arange(columns.size), columns] = steps[columns]
        slopes = self._changes(x, values, moves) / steps[columns]
        # Step back too where the step failed, or was too long for one side to stand for both.
        lower, upper = self._evaluator.box
        has_room = ((lower <= x - steps) & (x - steps <= upper))[columns]
        again = has_room & (self._unit_steps[columns] | ~np.isfinite(slopes).all(axis=0))
        if again.any():
            ahead = slopes[:, again]
            back = self._changes(x, values, -moves[again]) / -steps[columns[again]]
            both = np.where(np.isfinite(back), 0.5 * ahead + 0.5 * back, ahead)
            slopes[:, again] = np.where(np.isfinite(ahead), both, back)
        slopes[~np.isfinite(slopes)] = 0
        noise = self._noise(x, values, slopes, columns)
        self._learn(slopes, noise[:, None] / np.abs(steps[columns]), columns)
        return slopes

    def _noise(self, x: Floats, values: Floats, slopes: Floats, columns: Indices) -> Floats:
        """The rounding error in each function's value, judging by the size of its terms."""
        return _ROUNDINGS * _EPSILON * (np.abs(values) + np.abs(slopes) @ np.abs(x[columns]))

    def _learn(self, slopes: Floats, error: Floats, columns: Indices) -> None:
        known, known_error = self._known[:, columns], self._error[:, columns]
        allowed = _CONSTANT_TOLERANCE * np.abs(slopes) + error + known_error
        self._varies[:, columns] |= np.abs(slopes - known) > allowed
        sharper = (error <= known_error) | (known == 0)
        self._known[:, columns] = np.where(sharper, slopes, known)
        self._error[:, columns] = np.where(sharper, error, known_error)
        self._measured[columns] += 1

    def _groups(self, columns: Indices) -> Indices | None:
        """A group for each column, −1 if it is constant; None if grouping would not pay."""
        varies = self.nonlinear[:, columns]
        worthwhile = _GROUPED_SHARE * columns.size - 1
        if varies.sum(axis=1).max() > worthwhile or self._unit_steps[columns].any():
            return None
        groups = np.full(columns.size, -1)
        taken: list[int] = []  # the rows of each group, as bits
        for column in np.argsort(-varies.sum(axis=0), kind="stable"):
            rows = int.from_bytes(np.packbits(varies[:, column]).tobytes(), "big")
            if not rows:
                break
            group = next((k for k, used in enumerate(taken) if not used & rows), len(taken))
            if group == len(taken):
                taken.append(0)
            taken[group] |= rows
            groups[column] = group
        return groups if len(taken) <= worthwhile else None

    def _grouped(
        self, x: Floats, values: Floats, steps: Floats, columns: Indices, groups: Indices
    ) -> Floats | None:
        """The slopes from one point a group, or None if the check refutes them."""
        varies = self.nonlinear[:, columns]
        moves = np.zeros((groups.max() + 2, x.size))
        moves[groups, columns] = steps[columns]
        moves[-1, columns] = ((x + self._mix * steps) - x)[columns]
        changes = self._changes(x, values, moves)
        constant = np.where(varies, 0, self._known[:, columns])
        unexplained = changes - constant @ moves[:, columns].T
        slopes = np.where(varies, unexplained[:, groups] / steps[columns], constant)
        check = moves[-1, columns]
        allowed = _CHECK_TOLERANCE * (np.abs(slopes) @ np.abs(check))
        allowed += np.sqrt(columns.size) * self._noise(x, values, slopes, columns)
        # At a stationary point the slopes are all curvature, and so is the mismatch.
        drift = np.where(varies, np.abs(slopes - self._known[:, columns]), 0)
        allowed += _CURVATURE_MARGIN * drift @ np.abs(check) * self._step
        return slopes if (np.abs(changes[:, -1] - slopes @ check) <= allowed).all() else None

    def _stencil_is_allowed(self, x: Floats, steps: Floats, columns: Indices) -> bool:
        linear = self._problem.linear
        reach = abs(linear.matrix[:, columns]) @ np.abs(steps[columns])
        activity = linear.matrix @ x
        inside = (linear.lower <= activity - reach) & (activity + reach <= linear.upper)
        return bool((inside | (reach == 0) | ~linear.kept).all())

    def _within_rows(self, x: Floats, values: Floats, steps: Floats, columns: Indices) -> Floats:
        """Slopes from steps bent back onto the rows. They hold for moves that keep to the rows."""
        lower, upper = self._evaluator.box
        reach = np.zeros_like(x)
        reach[columns] = np.abs(steps[columns])
        near = np.maximum(lower, x - _MOST_BEND * reach), np.minimum(upper, x + _MOST_BEND * reach)
        least = _LEAST_KEPT * reach
        moves = []
        for column in columns:
            self._evaluator.caller.check_clock()
            for sign in (1, -1):
                wanted = x.copy()
                wanted[column] += sign * steps[column]
                point = self._projector.projected(wanted, *near, whole=False)
                if point is not None and not self._evaluator.relax:
                    point = self._projector.projected(point, *near, whole=True)
                if point is not None and abs(point[column] - x[column]) > least[column]:
                    moves.append(point - x)
                    break
        if not moves:
            return np.zeros((values.size, columns.size))
        changes = self._changes(x, values, np.array(moves))
        sound = np.isfinite(changes).all(axis=0)
        unit = np.where(reach > 0, reach, 1)[columns]  # in a narrow range, a step can round to 0
        directions = np.array(moves)[sound][:, columns] / unit
        slopes = np.linalg.lstsq(directions, changes[:, sound].T, rcond=_RANK_TOLERANCE)[0]
        return np.nan_to_num(slopes.T / unit, posinf=0, neginf=0)
