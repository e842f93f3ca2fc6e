"""Step 1 by DIRECT: the partition, and the local searches that share its budget."""

import math

from expcore._penalised import PenalisedPartition
from expmip._exp._driver import EPS_FLOOR
from expmip._exp._state import Context
from expmip._exp._units import guess_row_weights, spread_of, weigh_rows
from expmip._local._rounding import Rounder
from expmip._sampling._searches import Scheduler, local_searches

# Step 1's evaluations grow as (δ0 / δ) to this power: about an eighth an iteration.
_EFFORT_EXPONENT = 0.4
_LOW_DIMENSION_WEIGHT = 40
_MOST_EFFORT = 2**22
# Relaxed samples double the partition's cost. They stop once ε has held this many times.
_SETTLED_ITERATIONS = 3
# The rows' weights and scales come from this many early samples, and then stay.
_ROW_SAMPLES = 64
_CALIBRATION_SAMPLES = 512
# The run ends if this many rectangles in a row, beyond a few an evaluation, give no new point.
_BARREN_RECTANGLES = 50_000
_LEADERS_PER_CLASS = 4


class PartitionStep:
    """DIRECT cannot prove (44), so δ sets its resolution and its effort."""

    name = "partition"
    confined = True

    def __init__(
        self, context: Context, polish: bool, partition: PenalisedPartition | None = None
    ) -> None:
        self._context = context
        problem = context.problem
        self.partition = partition or PenalisedPartition(
            context.evaluator, context.merit, problem.integer
        )
        # With bounds alone and a few variables, the partition is itself a strong search.
        self.weight = 1.0 if problem.has_rows else max(1.0, _LOW_DIMENSION_WEIGHT / problem.n**2)
        self._scheduler = Scheduler(
            context, self, local_searches(context, self.partition) if polish else []
        )
        # With `polish`, the local searches land on equalities themselves.
        needs_help = not polish and (problem.row_lower == problem.row_upper).any()
        self._rounder = Rounder(context) if needs_help else None
        self._restored: set[int] = set()
        self._least_effort = 4 * int(problem.free.sum()) + 12
        self._eps, self._delta = context.merit.eps, context.options.delta0
        self._settled = 0
        self._calibrated_at = 0
        self._rows_are_scaled = not context.evaluator.m
        if context.evaluator.m and context.store.count == 1:
            guess_row_weights(context)
        self._keyed_at = 0
        self._keys_are_stale = False
        self._last_progress = (0, 0)  # evaluations and rectangles

    @property
    def _exhausted(self) -> bool:
        context = self._context
        if self.partition.count and not self.partition.live:
            return True
        return context.evaluator.lattice_points >= context.problem.lattice_size

    @property
    def finished(self) -> bool:
        evaluations, rectangles = self._last_progress
        barren = self.partition.count - rectangles > _BARREN_RECTANGLES + 4 * evaluations
        return barren or self._exhausted

    @property
    def dual_bound(self) -> float:
        problem = self._context.problem
        if (problem.free & ~problem.integer).any() or not self._exhausted:
            return -math.inf
        return self._context.evaluator.best_value

    def solve(self, eps: float, delta: float) -> int:
        context = self._context
        self._settled = self._settled + 1 if eps == self._eps else 0
        if not self.partition.on_lattice and (
            eps != self._eps or eps <= EPS_FLOOR or self._settled > _SETTLED_ITERATIONS
        ):
            self.partition.on_lattice = eps <= EPS_FLOOR or eps == self._eps
            self._refresh()
        self._eps, self._delta = eps, delta
        growth = math.exp(_EFFORT_EXPONENT * (math.log(context.options.delta0) - math.log(delta)))
        self._scheduler.spend(int(min(self._least_effort * growth, _MOST_EFFORT)))
        if self._rounder is not None:
            self._restore_a_leader(self._rounder)
        if context.evaluator.nfev > self._last_progress[0]:
            self._last_progress = context.evaluator.nfev, self.partition.count
        return context.evaluator.best if eps <= EPS_FLOOR else context.merit.minimiser()

    def advance(self, effort: int) -> None:
        """The partition's turn."""
        partition, merit = self.partition, self._context.merit
        had_solution = merit.level < math.inf
        self._keys_are_stale |= merit.follow_incumbent()
        # New keys cost a pass over the partition, so they wait until it has grown.
        if self._keys_are_stale and (partition.count > 1.1 * self._keyed_at or not had_solution):
            self._refresh()
        partition.advance(effort, self._delta)
        if partition.count >= 2 * self._calibrated_at:
            self._calibrate()

    def _restore_a_leader(self, rounder: Rounder) -> None:
        """Samples never meet a nonlinear equality, so move the most promising one onto it."""
        store, to_beat = self._context.store, self._context.evaluator.best_value
        leaders = [
            point
            for point in self.partition.leaders(_LEADERS_PER_CLASS).tolist()
            if point not in self._restored and store.f(point) < to_beat
        ]
        if leaders:
            # By turns the one that gains most, and the one that has least far to go.
            point = min(leaders, key=store.f if len(self._restored) % 2 else store.violation)
            self._restored.add(point)
            rounder(point)

    def _refresh(self) -> None:
        self.partition.refresh()
        self._keyed_at, self._keys_are_stale = self.partition.count, False

    def _calibrate(self) -> None:
        """Measure f and each row in units of its own spread, so that a·f + b behaves as f does."""
        context = self._context
        self._calibrated_at = self.partition.count
        ids = self.partition.sample_ids(_CALIBRATION_SAMPLES)
        values = context.store.values(ids)
        if not self._rows_are_scaled:
            weigh_rows(context, values[:, 1:])
            context.judge.set_fair_samples(context.store.x(ids), values[:, 1:])
            context.judge.review()
            self._rows_are_scaled = len(values) >= _ROW_SAMPLES
        origin, spread = spread_of(values[:, 0])
        context.merit.set_units(origin, spread or abs(origin) or 1)
        self._refresh()
