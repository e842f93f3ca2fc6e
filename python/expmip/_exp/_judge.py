"""Keeps the nonlinear rows' tolerances in step with the samples, and judges what is claimed."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from expcore._evaluation._evaluator import Evaluator
from expmip._base import _feasibility
from expmip._base._types import Flags, Floats, Indices
from expmip._exp import _rounding_errors
from expmip._problem._problem import Problem

_MOST_SAMPLES = 512
_MOST_SAMPLED_NUMBERS = 2**22
_NEIGHBOURS = 8
# A first value below this is more likely a residual than a unit.
_LEAST_GUESSED_SCALE = 1e-8
# A tolerance stays until it is this many times too loose, so that an incumbent stays too.
_SLACK = 10.0
_MOST_ROUNDS = 20  # of tightening and finding the next incumbent
_MOST_INQUIRIES = 4  # in one review
_FREE_PROBES = 2  # of a row that nothing but its small values makes suspect
_PROBE_STEP = 1e-7  # of a unit, or of a continuous variable's range
_REAL_MISS = 100.0  # times the measured rounding error


class _Samples(NamedTuple):
    points: Floats
    rows: Floats
    on_lattice: Flags


class Judge:
    """Searches go by the evaluator's tolerances. Whatever a result says is checked here first.

    A point is in doubt if it would be the incumbent but for a miss that may be a rounding error.
    It is not returned, and no bound passes over it.
    """

    def __init__(self, problem: Problem, evaluator: Evaluator, tolerance: float) -> None:
        self._problem, self._evaluator, self._tolerance = problem, evaluator, tolerance
        self._store = evaluator.store
        self._own = own = problem.own_rows
        self._sides = problem.row_lower[:own], problem.row_upper[:own]
        self._extra = _Samples(np.empty((0, problem.n)), np.empty((0, own)), np.empty(0, bool))
        self._rounding = np.zeros(own)  # a miss up to this is a rounding error, as measured
        self._real = np.full(own, np.inf)  # and one beyond this is not
        self._fruitless_probes = np.zeros(own, int)
        self._formula: Callable[[Floats], Floats] | None = None
        self._is_lattice = not (problem.free & ~problem.integer).any()
        self._suspects: set[int] = set()
        self._probed: set[int] = set()
        self._reviewed_at = 0

    def guess(self) -> None:
        """Go by the first point, until there are samples. Nothing is claimed on this."""
        if self._own:
            size = _feasibility.sizes_at(self._sides, self._store.values(0)[1 : 1 + self._own])
            self._apply(self._allowed(np.where(size > _LEAST_GUESSED_SCALE, size, 0)))

    def set_formula(self, rows_at: Callable[[Floats], Floats]) -> None:
        """Take in a way to know the rows at some points, without evaluations."""
        self._formula = rows_at

    def set_fair_samples(self, points: Floats, rows: Floats) -> None:
        """Take in points that were chosen without regard to the rows, and the rows' values."""
        self._extra = self._described(points, rows)

    def suspect(self, point: int) -> None:
        """Note that a point may meet the rows in exact arithmetic, whatever its values say."""
        self._suspects.add(point)

    @property
    def is_due(self) -> bool:
        return self._evaluator.judged >= 2 * self._reviewed_at

    def review(self) -> None:
        """Set the tolerances from the samples so far. It evaluates nothing."""
        evaluator = self._evaluator
        self._reviewed_at = evaluator.judged
        for round_ in range(_MOST_ROUNDS if self._own and evaluator.best >= 0 else 0):
            best, tolerances = evaluator.best, self._tolerances()
            self._apply(np.minimum(tolerances, self._in_force) if round_ else tolerances)
            if evaluator.best == best:
                break

    def inquire(self) -> None:
        """Review, and measure the rounding errors at the best points that are in doubt."""
        self.review()
        for _ in range(_MOST_INQUIRIES if self._can_probe else 0):
            doubtful = [point for point in self._in_doubt().tolist() if point not in self._probed]
            if not doubtful:
                break
            self._probe(min(doubtful, key=self._store.f))
            self.review()

    @property
    def least_in_doubt(self) -> float:
        return float(self._store.values(self._in_doubt())[:, 0].min(initial=math.inf))

    def accepts_incumbent(self) -> bool:
        """Judge it afresh, from the user's own values and constraints."""
        problem, best = self._problem, self._evaluator.best
        if not self._store.is_feasible(best):
            return False
        values = problem.space.values(self._store.x(best))
        missed = _feasibility.misses(self._store.values(best)[1 : 1 + self._own], *self._sides)
        return (
            problem.space.admits(values)
            and problem.meets_linear_rows(values)
            and (not missed.any() or bool((missed <= self._tolerances()).all()))
        )

    def admits(self, rows: Floats) -> bool:
        """Whether these values of the nonlinear rows would count as meeting them."""
        return bool((_feasibility.misses(rows[: self._own], *self._sides) <= self._in_force).all())

    @property
    def _in_force(self) -> Floats:
        return self._evaluator.row_scales[0][: self._own]

    def _apply(self, tolerances: Floats) -> None:
        stated, (before, weights) = self._problem.stated, self._evaluator.row_scales
        tolerances = np.r_[tolerances, stated.in_values.tolerance[stated.bent]]
        if (tolerances != before).any():
            self._evaluator.rescale_rows(tolerances, weights)

    def _samples(self, also: Indices | list[int]) -> _Samples:
        """Stored points spread over the run, with these among them."""
        store = self._store
        most = min(_MOST_SAMPLES, _MOST_SAMPLED_NUMBERS // (store.n + store.width) + 1)
        count = self._evaluator.judged
        ids = np.union1d(np.arange(0, count, count // most + 1), also)
        stored = self._described(store.x(ids), store.values(ids)[:, 1:])
        return _Samples._make(map(np.concatenate, zip(stored, self._extra, strict=True)))

    def _described(self, points: Floats, rows: Floats) -> _Samples:
        on_lattice = (points == np.rint(points))[:, self._problem.integer].all(axis=1)
        return _Samples(points, rows[:, : self._own], on_lattice)

    def _allowed(self, scale: Floats, resolution: Floats | float = 0.0) -> Floats:
        return _feasibility.nonlinear_tolerances(
            self._sides, scale, self._tolerance, self._is_lattice, resolution
        )

    def _finest_changes(self, fair_rows: Floats, centre: Floats) -> Floats:
        """For each row that the incumbent misses: the least change to another solution's value."""
        finest = np.full(self._own, np.inf)
        missed = np.flatnonzero(_feasibility.misses(centre, *self._sides) > 0)
        if not missed.size:
            return finest
        seen, evaluator = [fair_rows], self._evaluator
        if self._is_lattice:
            seen.append(self._store.values(evaluator.whole_points())[:, 1 : 1 + self._own])
        movable = np.flatnonzero(self._problem.integer & self._problem.free)[:_MOST_SAMPLES]
        if self._formula is not None and movable.size:
            steps = (np.arange(evaluator.n) == movable[:, None]).astype(float)
            around = np.clip(self._store.x(evaluator.best) + np.r_[steps, -steps], *evaluator.box)
            seen.append(self._formula(around)[:, : self._own])
        values = np.concatenate(seen)
        finest[missed] = [_feasibility.finest_change(values[:, k], centre[k]) for k in missed]
        return finest

    def _tolerances(self) -> Floats:
        """Those by which the incumbent is to be judged."""
        best, (lower, upper) = self._evaluator.best, self._evaluator.box
        x, centre = self._store.x(best), self._store.values(best)[1 : 1 + self._own]
        # The points just before and after it are likely to lie close by.
        neighbours = np.clip(
            best + np.arange(-_NEIGHBOURS, _NEIGHBOURS), 0, self._evaluator.judged - 1
        )
        points, rows, on_lattice = self._samples(neighbours)
        half_width, moves = 0.5 * upper - 0.5 * lower, np.abs(0.5 * points - 0.5 * x)
        distances = (moves / np.where(half_width > 0, half_width, np.inf)).max(axis=1)
        is_fair = on_lattice & self._is_lattice
        is_fair[len(points) - len(self._extra.points) :] = True
        scale = _feasibility.sampled_scales(self._sides, centre, rows, distances, is_fair)
        with np.errstate(over="ignore"):
            finest = _feasibility.SCALE_PER_BOUND * self._finest_changes(rows[is_fair], centre)
            shifts = (2 * moves / np.maximum(np.abs(x), 1e-300)).max(axis=1)
        resolution = _feasibility.resolutions(centre, rows, shifts * (not self._is_lattice), scale)
        fresh = self._allowed(np.minimum(scale, finest), resolution)
        before = self._in_force
        allowed = np.where((fresh < before) & (before <= _SLACK * fresh), before, fresh)
        is_residue = _rounding_errors.is_residue(rows) & (rows != 0)
        for row in np.flatnonzero(
            is_residue.any(axis=0) & (allowed < 4 * _rounding_errors.LARGEST_RESIDUE)
        ):
            level = _rounding_errors.residue_level(points, rows[:, row])
            allowed[row] = max(allowed[row], 4 * level)
        is_whole = _feasibility.takes_whole_values(rows[on_lattice])
        return np.maximum(np.where(is_whole, np.minimum(allowed, 0.5), allowed), self._rounding)

    def _in_doubt(self) -> Indices:
        rivals = self._evaluator.rivals() if self._own else np.empty(0, np.intp)
        if not rivals.size:
            return rivals
        allowed = self._in_force
        missed = _feasibility.misses(self._store.values(rivals)[:, 1 : 1 + self._own], *self._sides)
        missed[missed <= allowed] = 0
        # The nearest miss of each row must be among the samples, or no gap above it shows.
        nearest = np.where(missed > 0, missed, np.inf).argmin(axis=0)
        points, rows, on_lattice = self._samples(rivals[nearest[:_MOST_SAMPLES]])
        points, rows = points[on_lattice], rows[on_lattice]
        is_whole = _feasibility.takes_whole_values(rows)
        real = np.where(is_whole, np.minimum(self._real, 0.5), self._real)
        may_be_error = (missed <= real).all(axis=1)
        is_suspect = np.isin(rivals, list(self._suspects))
        leverage = self._leverage()
        freely = self._can_probe & (self._fruitless_probes < _FREE_PROBES)
        for row in np.flatnonzero(missed.any(axis=0)):
            if not (may_be_error & ~is_suspect & (missed[:, row] > 0)).any():
                continue
            value = self._store.values(rivals[nearest[row]])[1 + row]
            bound = float(np.clip(value, self._sides[0][row], self._sides[1][row]))
            known = np.abs(rows[:, row]) < 1e300
            error = 0.0
            if known.any():
                error = _rounding_errors.possible_error(
                    points[known],
                    rows[known, row] - bound,
                    bound,
                    allowed[row],
                    leverage,
                    freely[row],
                )
            may_be_error &= is_suspect | (missed[:, row] <= error)
        return rivals[may_be_error]

    def _leverage(self) -> float:
        lower, upper = map(self._problem.space.values, self._evaluator.box)
        free = lower < upper
        sizes, widths = np.maximum(-lower, upper)[free], (0.5 * upper - 0.5 * lower)[free]
        return float((0.5 * sizes / np.maximum(widths, 1e-300)).max(initial=1))

    @property
    def _can_probe(self) -> bool:
        problem = self._problem
        moves_integers = (problem.integer & problem.free).any()
        return problem.user_set is None and (self._evaluator.relax or not moves_integers)

    def _probe(self, point: int) -> None:
        """Evaluate some points that differ from this one in their last digits."""
        problem, x, own = self._problem, self._store.x(point), slice(1, 1 + self._own)
        self._probed.add(point)
        lower, upper = self._evaluator.box
        room = np.where(x > 0.5 * lower + 0.5 * upper, lower, upper)
        room = np.where(problem.integer, np.sign(room - x), room - x)
        values = problem.space.values(x)
        reach = np.abs(problem.space.values(x + room) - values)
        share = np.divide(
            4 * np.spacing(np.abs(values)), reach, out=np.zeros_like(x), where=reach > 0
        )
        share = np.maximum(share, _PROBE_STEP) * np.random.default_rng(0).uniform(1, 2, x.size)
        listed = [j for j in problem.space.lists if reach[j]]
        count = _rounding_errors.PROBES + len(listed)
        if share.max() * count >= 1:  # there are no numbers in between
            return
        step = (x + share * room) - x  # whole last places, so that the points lie on one line
        ids = self._evaluator.ids(x + np.arange(1, count + 1)[:, None] * step)
        nearby = self._store.values(ids)[:, own]
        slips = problem.space.values(self._store.x(ids)) - values
        errors = _rounding_errors.measured_errors(nearby, slips[:, listed])
        missed = _feasibility.misses(self._store.values(point)[own], *self._sides)
        is_missed = np.isfinite(errors) & (missed > self._in_force)
        is_error = is_missed & (missed <= 2 * errors)
        self._fruitless_probes += (missed > self._in_force) & ~is_error
        self._rounding[is_error] = 2 * errors[is_error]
        # A value that jumps at the point itself may be an error that the probes did not draw.
        is_real = is_missed & (missed > _REAL_MISS * errors)
        is_real &= _feasibility.misses(nearby, *self._sides)[0] > missed / 2
        self._real[is_real] = np.maximum(_REAL_MISS * errors, missed / _REAL_MISS)[is_real]
