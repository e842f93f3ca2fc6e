"""Step 1 by DIRECT: the partition, and the local searches that share its budget."""

import math
import weakref
from collections.abc import Sequence

from expcore._partitioning._penalised_partition import PenalisedPartition
from expcore._search._search import Scheduler
from expmip._exp._driver import EPS_FLOOR
from expmip._exp._state import RunState
from expmip._exp._units import guess_row_weights, spread_of, weigh_rows
from expmip._local._rounding import Rounder
from expmip._sampling._searches import Searches

# Step 1's evaluations grow as (δ0 / δ) to this power: about an eighth an iteration.
_EFFORT_EXPONENT = 0.4
# The first Step 1 is about two stencils long, so that a small budget sees several iterations.
_EFFORT_PER_VARIABLE, _BASE_EFFORT = 4, 12
_FEW_VARIABLES = 6  # alone, the partition then ends an iteration within a few dozen evaluations
_MOST_EFFORT = 2**22  # so that Step 2 still comes round when δ is tiny
# With bounds alone and a few variables, the partition is itself a strong search. Its weight is
# this over n², which beyond 6 variables is less than the usual 1.
_LOW_DIMENSION_WEIGHT = 40
# Relaxed samples double the partition's cost. They stop once ε has held this many times.
_SETTLED_ITERATIONS = 3
# The rows' weights and scales come from this many early samples, and then stay.
_ROW_SAMPLES = 64
_CALIBRATION_SAMPLES = 512  # plenty for a median, and cheap to sort
# The run ends if this many rectangles in a row, beyond a few an evaluation, give no new point.
_FRUITLESS_RECTANGLES, _FRUITLESS_PER_EVALUATION = 50_000, 4
# New keys cost a pass over the partition, so they wait until it has grown by this factor.
_GROWTH_PER_REFRESH = 1.1


class PartitionStep:
    """DIRECT cannot prove (44), so δ sets its resolution and its effort."""

    name = "partition"
    confined = True
    least_share, turn = 0.04, 2  # of the evaluations, beside a search that claims most of them

    def __init__(
        self,
        state: RunState,
        searches: Searches | None,
        partition: PenalisedPartition | None = None,
    ) -> None:
        """Without `searches`, the partition works alone."""
        self._state = state
        problem, evaluator, merit = state.problem, state.evaluator, state.merit
        free = int(problem.free.sum())
        self.partition = partition or PenalisedPartition(evaluator, merit, problem.integer)
        self.weight = 1.0 if problem.has_rows else max(1.0, _LOW_DIMENSION_WEIGHT / problem.n**2)
        others = searches(problem, evaluator, merit, self.partition) if searches else []
        self.has_long_turns = bool(others) or free > _FEW_VARIABLES
        self._scheduler = Scheduler(evaluator, free, weakref.proxy(self), others)  # no cycle
        self._rounder = Rounder(problem, evaluator, merit)
        # The local searches would land on equalities themselves.
        needs_help = not searches and (problem.row_lower == problem.row_upper).any()
        self._restorer = Rounder(problem, evaluator, merit) if needs_help else None
        self._restored: set[int] = set()
        self.least_effort = _EFFORT_PER_VARIABLE * free + _BASE_EFFORT
        self._eps, self._delta = merit.eps, state.options.delta0
        self._settled = 0
        self._calibrated_at = 0
        self._rows_are_scaled = not evaluator.m
        if evaluator.m and not state.judge.has_samples:
            guess_row_weights(problem, evaluator)
        self._keyed_at = 0
        self._keys_are_stale = False
        self._last_progress = (0, 0)  # evaluations and rectangles

    @property
    def notes(self) -> Sequence[str]:
        return ()

    def rounded(self, point: int) -> int | None:
        return self._rounder(point)

    @property
    def is_exhausted(self) -> bool:
        state = self._state
        if self.partition.count and not self.partition.live:
            return True
        return state.evaluator.lattice_points >= state.problem.lattice_size

    @property
    def finished(self) -> bool:
        evaluations, rectangles = self._last_progress
        allowed = _FRUITLESS_RECTANGLES + _FRUITLESS_PER_EVALUATION * evaluations
        return self.partition.count - rectangles > allowed or self.is_exhausted

    @property
    def dual_bound(self) -> float:
        problem = self._state.problem
        if (problem.free & ~problem.integer).any() or not self.is_exhausted:
            return -math.inf
        return self._state.evaluator.best_value

    def solve(self, eps: float, delta: float) -> int:
        state = self._state
        self._settled = self._settled + 1 if eps == self._eps else 0
        if not self.partition.on_lattice and (
            eps != self._eps or eps <= EPS_FLOOR or self._settled > _SETTLED_ITERATIONS
        ):
            self.partition.on_lattice = eps <= EPS_FLOOR or eps == self._eps
            self._refresh()
        self._eps, self._delta = eps, delta
        growth = math.exp(_EFFORT_EXPONENT * (math.log(state.options.delta0) - math.log(delta)))
        self._scheduler.spend(int(min(self.least_effort * growth, _MOST_EFFORT)))
        if self._restorer is not None:
            self._restore_a_leader(self._restorer)
        if state.evaluator.nfev > self._last_progress[0]:
            self._last_progress = state.evaluator.nfev, self.partition.count
        return self._minimiser(eps)

    def _minimiser(self, eps: float) -> int:
        return self._state.evaluator.best if eps <= EPS_FLOOR else self._state.merit.minimiser()

    def advance(self, effort: int) -> None:
        """The partition's turn."""
        partition, merit = self.partition, self._state.merit
        had_solution = merit.level < math.inf
        self._keys_are_stale |= merit.follow_incumbent()
        has_grown = partition.count > _GROWTH_PER_REFRESH * self._keyed_at
        if self._keys_are_stale and (has_grown or not had_solution):
            self._refresh()
        partition.advance(effort, self._delta)
        if partition.count >= 2 * self._calibrated_at:
            self._calibrate()

    def _restore_a_leader(self, rounder: Rounder) -> None:
        """Samples never meet a nonlinear equality, so move the most promising one onto it."""
        store, cutoff = self._state.evaluator.store, self._state.evaluator.best_value
        leaders = [
            point
            for point in self.partition.leaders()
            if point not in self._restored and store.f(point) < cutoff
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
        state = self._state
        self._calibrated_at = self.partition.count
        ids = self.partition.sample_ids(_CALIBRATION_SAMPLES)
        values = state.evaluator.store.values(ids)
        if (sentinel := state.evaluator.store.sentinel) < math.inf:
            values[values[:, 0] == sentinel] = math.nan
        if not self._rows_are_scaled:
            weigh_rows(state.evaluator, values[:, 1:])
            state.judge.set_fair_samples(state.evaluator.store.x(ids), values[:, 1:])
            state.judge.review()
            self._rows_are_scaled = len(values) >= _ROW_SAMPLES
        origin, spread = spread_of(values[:, 0])
        state.merit.set_units(origin, spread or abs(origin) or 1)
        self._refresh()
