"""Keeps the nonlinear rows' tolerances in step with the samples, and judges what is claimed."""

from collections.abc import Callable

import numpy as np

from expcore._evaluation._evaluator import Evaluator
from expmip._base import _feasibility
from expmip._base._types import Floats
from expmip._exp import _rounding_errors
from expmip._exp._doubts import Doubts
from expmip._exp._row_samples import MOST_SAMPLES, RowSamples
from expmip._problem._problem import Problem

_NEIGHBOURS = 8  # on each side of the incumbent in the store: about a local search's last step
# A first value below this is more likely a residual than a unit.
_LEAST_GUESSED_SCALE = 1e-8
# A tolerance stays until it is this many times too loose, so that an incumbent stays too.
_SLACK = 10.0
_MOST_ROUNDS = 20  # of tightening and finding the next incumbent
_MOST_INQUIRIES = 4  # in one iteration; each costs some 8 evaluations


class Judge:
    """Searches go by the evaluator's tolerances. Whatever a result says is checked here first."""

    def __init__(self, problem: Problem, evaluator: Evaluator, tolerance: float) -> None:
        self._problem, self._evaluator, self._tolerance = problem, evaluator, tolerance
        self._store = evaluator.store
        self._rows = RowSamples(problem, evaluator)
        self.doubts = Doubts(problem, evaluator, self._rows)
        self._formula: Callable[[Floats], Floats] | None = None
        self._reviewed_at = 0

    def guess(self) -> None:
        """Go by the first point, until there are samples. Nothing is claimed on this."""
        if self._rows.count:
            size = _feasibility.sizes_at(self._rows.sides, self._rows.at(0))
            self._apply(self._allowed(np.where(size > _LEAST_GUESSED_SCALE, size, 0)))

    def set_formula(self, rows_at: Callable[[Floats], Floats]) -> None:
        """Take in a way to know the rows at some points, without evaluations."""
        self._formula = rows_at

    def set_fair_samples(self, points: Floats, rows: Floats) -> None:
        """Take in points that were chosen without regard to the rows, and the rows' values."""
        self._rows.set_fair(points, rows)

    @property
    def is_due(self) -> bool:
        return self._evaluator.judged >= 2 * self._reviewed_at

    def review(self) -> None:
        """Set the tolerances from the samples so far. It evaluates nothing."""
        evaluator = self._evaluator
        self._reviewed_at = evaluator.judged
        for round_ in range(_MOST_ROUNDS if self._rows.count and evaluator.best >= 0 else 0):
            best, tolerances = evaluator.best, self._tolerances()
            self._apply(np.minimum(tolerances, self._rows.tolerances) if round_ else tolerances)
            if evaluator.best == best:
                break

    def inquire(self) -> None:
        """Review, and measure the rounding errors at the best points that are in doubt."""
        self.review()
        for _ in range(_MOST_INQUIRIES):
            if not self.doubts.probe_the_best():
                break
            self.review()

    def accepts_incumbent(self) -> bool:
        """Judge it afresh, from the user's own values and constraints."""
        problem, best = self._problem, self._evaluator.best
        if not self._store.is_feasible(best):
            return False
        values = problem.space.values(self._store.x(best))
        missed = self._rows.misses(self._rows.at(best))
        return (
            problem.space.admits(values)
            and problem.meets_linear_rows(values)
            and (not missed.any() or bool((missed <= self._tolerances()).all()))
        )

    def admits(self, rows: Floats) -> bool:
        """Whether these values of the nonlinear rows would count as meeting them."""
        return bool((self._rows.misses(rows) <= self._rows.tolerances).all())

    def _apply(self, tolerances: Floats) -> None:
        stated, (before, weights) = self._problem.stated, self._evaluator.row_scales
        tolerances = np.r_[tolerances, stated.in_values.tolerance[stated.bent]]
        if (tolerances != before).any():
            self._evaluator.rescale_rows(tolerances, weights)

    def _allowed(self, scale: Floats, resolution: Floats | float = 0.0) -> Floats:
        return _feasibility.nonlinear_tolerances(
            self._rows.sides, scale, self._tolerance, self._rows.is_lattice, resolution
        )

    def _finest_changes(self, fair_rows: Floats, centre: Floats, level: Floats) -> Floats:
        """For each row that the incumbent misses: the least change to another solution's value."""
        finest = np.full(self._rows.count, np.inf)
        missed = np.flatnonzero(self._rows.misses(centre) > 0)
        if not missed.size:
            return finest
        seen, evaluator = [fair_rows], self._evaluator
        if self._rows.is_lattice:
            seen.append(self._rows.at(evaluator.whole_points()))
        movable = np.flatnonzero(self._problem.integer & self._problem.free)[:MOST_SAMPLES]
        if self._formula is not None and movable.size:
            steps = (np.arange(evaluator.n) == movable[:, None]).astype(float)
            around = np.clip(self._store.x(evaluator.best) + np.r_[steps, -steps], *evaluator.box)
            seen.append(self._formula(around)[:, : self._rows.count])
        values = np.concatenate(seen)
        finest[missed] = [_feasibility.finest_change(values[:, k], level[k]) for k in missed]
        return finest

    def _tolerances(self) -> Floats:
        """Those by which the incumbent is to be judged."""
        best, (lower, upper) = self._evaluator.best, self._evaluator.box
        x, centre = self._store.x(best), self._rows.at(best)
        # The points just before and after it are likely to lie close by.
        neighbours = np.clip(
            best + np.arange(-_NEIGHBOURS, _NEIGHBOURS), 0, self._evaluator.judged - 1
        )
        points, rows, on_lattice, is_fair = self._rows.spread(neighbours)
        half_width, moves = 0.5 * upper - 0.5 * lower, np.abs(0.5 * points - 0.5 * x)
        distances = (moves / np.where(half_width > 0, half_width, np.inf)).max(axis=1)
        level, clean = centre, rows
        if not self._rows.is_lattice:
            # A search stops just short of a row, so changes count from the bound itself.
            level, clean = np.clip(centre, *self._rows.sides), rows.copy()
            clean[is_fair] = _feasibility.without_rounding(rows[is_fair], level)
        sides = self._rows.sides
        scale = _feasibility.sampled_scales(sides, centre, level, clean, distances, is_fair)
        with np.errstate(over="ignore"):
            finest = self._finest_changes(clean[is_fair], centre, level)
            finest *= _feasibility.SCALE_PER_BOUND
            shifts = (2 * moves / np.maximum(np.abs(x), 1e-300)).max(axis=1)
        resolution = _feasibility.resolutions(
            centre, rows, shifts * (not self._rows.is_lattice), scale
        )
        fresh = self._allowed(np.minimum(scale, finest), resolution)
        before = self._rows.tolerances
        allowed = np.where((fresh < before) & (before <= _SLACK * fresh), before, fresh)
        is_residue = _rounding_errors.is_residue(rows) & (rows != 0)
        for row in np.flatnonzero(
            is_residue.any(axis=0) & (allowed < 4 * _rounding_errors.LARGEST_RESIDUE)
        ):
            error = _rounding_errors.residue_level(points, rows[:, row])
            allowed[row] = max(allowed[row], 4 * error)
        is_whole = _feasibility.takes_whole_values(rows[on_lattice])
        return np.maximum(
            np.where(is_whole, np.minimum(allowed, 0.5), allowed), self.doubts.rounding
        )
