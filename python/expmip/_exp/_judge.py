"""Keeps the nonlinear rows' tolerances in step with the samples, and judges what is claimed."""

from collections.abc import Callable

import numpy as np

from expcore._evaluation._evaluator import Evaluator, RowSamples, Sampling
from expmip._base._types import Flags, Floats
from expmip._exp._digits import nearest_shown
from expmip._exp._doubts import Doubts
from expmip._exp._overflows import Overflows
from expmip._exp._rounding_errors import residue_level
from expmip._problem._problem import Problem

_MOST_ROUNDS = 20  # of tightening and finding the next incumbent
_MOST_INQUIRIES = 4  # in one iteration; each costs some 8 evaluations
_COARSE = 1e-9  # of its bound: a row's noise, if it is more than the arithmetic's
_SLIVER = 1e-4  # of a variable's own range
_SLACK = 10  # a tolerance that a bound rests on stays until it is so many times too small
_BOUNDS = 1e3  # a row's scale is at most so many times a bound other than 0
_MARGIN = 1.001  # for the rounding of a miss itself


class Judge:
    """Searches go by the evaluator's tolerances. Whatever a result says is checked here first."""

    def __init__(self, problem: Problem, evaluator: Evaluator, tolerance: float) -> None:
        self._problem, self._evaluator, self._store = problem, evaluator, evaluator.store
        self._rows = RowSamples(evaluator, problem.integer, problem.is_lattice, tolerance)
        self.doubts = Doubts(problem, evaluator, self._rows)
        self._formula: Callable[[Floats], Floats] | None = None
        self._reviewed_at, self._tolerance = 0, tolerance
        lower, upper = problem.row_lower[: self._rows.count], problem.row_upper[: self._rows.count]
        self._equalities = np.flatnonzero((lower == upper) & (lower != 0)).tolist()
        self.has_samples = False
        self._frozen: Floats | None = None
        self._overflows = Overflows(problem, evaluator)

    def guess(self) -> None:
        """Go by the first point, until there are samples. Nothing is claimed on this."""
        if self._rows.count:
            self._apply(self._rows.guessed_tolerances())

    def set_formula(self, rows_at: Callable[[Floats], Floats]) -> None:
        """Take in a way to know the rows at some points, without evaluations."""
        self._formula = rows_at

    def allow_for_pinned(self, points: Floats) -> None:
        """Keep a row's scale from shrinking with a variable that the rows confine to a sliver.

        The formula tells how much the row varies from these points, within the user's own bounds.
        """
        problem = self._problem
        with np.errstate(all="ignore"):
            is_pinned = ~problem.integer & (problem.upper - problem.lower < _SLIVER * self._reach())
            if self._formula is None or not is_pinned.any():
                return
            rows = self._formula(points)[:, : self._rows.count]
            moved = self._formula(self._scattered(points, is_pinned))[:, : self._rows.count]
            changes = np.median(np.nan_to_num(np.abs(moved - rows)), axis=0)
            # A row that the pins hold still does not vary, so its size is its scale.
            is_still = np.ptp(rows, axis=0) < _SLIVER * changes
            sizes = np.where(is_still, np.abs(rows[0]), 0)
        self._rows.least_scales = np.maximum(changes, sizes).clip(max=1)

    def widest_tolerances(self, points: Floats) -> Floats:
        """The most that other samples could have given: a row's scale is at most its size."""
        problem, count = self._problem, self._rows.count
        assert self._formula is not None
        with np.errstate(all="ignore"):
            rows = self._formula(np.r_[points, self._scattered(points, ~problem.integer)])
        bounds = np.minimum(np.abs(problem.row_lower), np.abs(problem.row_upper))[:count].clip(
            max=1
        )
        sizes = np.nan_to_num(np.abs(rows[:, :count])).max(axis=0).clip(max=1)
        scales = np.where(bounds > 0, np.minimum(sizes + bounds, _BOUNDS * bounds), 2 * sizes)
        return self._rows.tolerance * scales.clip(max=1)

    def _reach(self) -> Floats:
        """Each variable's range as the user gave it, or its size if that is open."""
        problem, (lower, upper) = self._problem, self._problem.space.given_box
        size = np.maximum(-problem.lower, problem.upper)
        return np.where(np.isfinite(upper - lower), upper - lower, size)

    def _scattered(self, points: Floats, is_moved: Flags) -> Floats:
        """The points, with these real variables anywhere within the user's own bounds."""
        (lower, upper), reach = self._problem.space.given_box, self._reach()
        first, last = np.maximum(points - reach, lower), np.minimum(points + reach, upper)
        shares = np.random.default_rng(0).random(points.shape)
        return np.where(is_moved, (1 - shares) * first + shares * last, points)

    def set_fair_samples(self, points: Floats, rows: Floats) -> None:
        """Take in points that were chosen without regard to the rows, and the rows' values."""
        self.has_samples = True
        self._rows.set_fair(np.ascontiguousarray(points), np.ascontiguousarray(rows))

    @property
    def is_due(self) -> bool:
        return self._evaluator.judged >= 2 * self._reviewed_at

    def review(self) -> None:
        """Set the tolerances from the samples so far. It evaluates nothing."""
        evaluator = self._evaluator
        self._reviewed_at = evaluator.judged
        self._overflows.dismiss()
        if not self._rows.count or evaluator.best < 0:
            return
        for round_ in range(_MOST_ROUNDS):
            best, tolerances = evaluator.best, self._tolerances()
            self._apply(np.minimum(tolerances, self.in_force) if round_ else tolerances)
            self._overflows.dismiss()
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
        if not self._store.is_feasible(best) or self._overflows.invalidate(best):
            return False
        values = problem.space.values(self._store.x(best))
        missed = self._rows.misses(self._store.values(best)[1:])
        return (
            problem.space.admits(values)
            and problem.meets_linear_rows(values)
            and (not missed.any() or bool((missed <= self._tolerances()).all()))
        )

    @property
    def stretches_an_equality(self) -> bool:
        """Whether the incumbent meets one only as nearly as the output's digits allow."""
        if not (self._equalities and self._store.is_feasible(best := self._evaluator.best)):
            return False
        missed = self._rows.misses(self._store.values(best)[1:])
        sizes = np.abs(self._problem.row_lower[: missed.size]).clip(max=1)
        is_beyond = missed > self._tolerance * sizes
        return bool(is_beyond.any() and (is_beyond & (missed <= self._unshown())).any())

    def excesses(self) -> Floats:
        """How far the incumbent lies outside each linear and then each nonlinear row."""
        problem, best = self._problem, self._evaluator.best
        linear = problem.stated_polytope.misses(problem.space.values(self._store.x(best)))
        return np.concatenate([linear, self._rows.misses(self._store.values(best)[1:])])

    def admits(self, rows: Floats) -> bool:
        """Whether these values of the nonlinear rows would count as meeting them."""
        return bool((self._rows.misses(rows) <= self.in_force).all())

    def freeze_tolerances(self) -> Floats:
        """Those in force, for a bound to cover. They now grow only if they prove far too small."""
        self._frozen = self.in_force
        return self._frozen

    def share_used(self) -> float:
        """The largest share of a tolerance by which the incumbent misses a row."""
        problem, values = (
            self._problem,
            self._problem.space.values(self._store.x(self._evaluator.best)),
        )
        allowed = np.r_[problem.stated_polytope.allowances(values), self.in_force]
        missed = self.excesses()
        return float(np.max(missed[missed > 0] / allowed[missed > 0].clip(min=1e-300), initial=0))

    def scale_tolerances(self, share: float) -> None:
        """From now on, no row may be missed by more than this share of its tolerance."""
        for polytope in {self._problem.polytope, self._problem.stated_polytope}:
            polytope.scale_tolerances(share)
        self._rows.tolerance *= share
        self._apply(self.in_force)
        self.review()

    @property
    def in_force(self) -> Floats:
        """The tolerance of each of the user's nonlinear rows."""
        return self._evaluator.row_scales[0][: self._rows.count]

    def _apply(self, tolerances: Floats) -> None:
        stated = self._problem.stated
        if stated.uneven.size:
            uneven = self._problem.stated_polytope.tolerances()[stated.uneven]
            tolerances = np.concatenate([tolerances, uneven])
        self._evaluator.rescale_rows(tolerances)

    def _tolerances(self) -> Floats:
        """Those by which the incumbent is to be judged."""
        sampled = self._rows.tolerances(self._rows_around(), residue_level)
        if (frozen := self._frozen) is not None:
            sampled = np.where(sampled <= _SLACK * frozen, np.minimum(sampled, frozen), sampled)
        sampled = np.maximum(sampled, self._unshown())
        if not self._evaluator.is_rough:
            return np.maximum(sampled, self.doubts.rounding)
        # A probe at the edge of a printed digit measures that digit, and a search would exploit it.
        lower, upper = self._problem.row_lower, self._problem.row_upper
        sizes = np.nan_to_num(np.minimum(np.abs(lower), np.abs(upper)), posinf=0)
        is_coarse = (sizes > 0) & (self._evaluator.noise(np.r_[0, sizes])[1:] > _COARSE * sizes)
        return np.maximum(sampled, self.doubts.rounding * ~is_coarse[: self._rows.count])

    def _unshown(self) -> Floats:
        """By how much each row must miss its equality, for lack of digits."""
        evaluator, misses = self._evaluator, np.zeros(self._rows.count)
        if self._equalities:
            stride = evaluator.judged // Sampling.MOST_SAMPLES + 1
            rows = self._store.values(np.arange(0, evaluator.judged, stride))[:, 1:]
            has_stairs = evaluator.noise(np.ones(1 + evaluator.m))[1:] > 0
            has_stairs &= not self._problem.is_lattice
            for i in self._equalities:
                bound = self._problem.row_lower[i]
                misses[i] = _MARGIN * abs(nearest_shown(rows[:, i], bound, has_stairs[i]) - bound)
        return misses

    def _rows_around(self) -> Floats | None:
        """The rows one step from the incumbent, if it misses any and a formula tells them."""
        evaluator, best = self._evaluator, self._evaluator.best
        if self._formula is None or not self._rows.misses(self._store.values(best)[1:]).any():
            return None
        movable = np.flatnonzero(self._problem.integer & self._problem.free)
        if not movable.size:
            return None
        steps = (np.arange(evaluator.n) == movable[: Sampling.MOST_SAMPLES, None]).astype(float)
        around = self._store.x(best) + np.concatenate([steps, -steps])
        return self._formula(around.clip(*evaluator.box))
