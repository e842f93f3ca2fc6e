"""The relaxation in HiGHS, for the LPs that are too large or too troublesome for the core."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from expcore._bounding._cutting._cuts import CutPool
from expmip._base._types import Floats
from expmip._highs import HUGE, LinearProgram, Outcome

# After scaling, the largest entry of a row and of the cost is about this at most. Beyond that,
# HiGHS's absolute tolerances would be lost in its rounding.
LARGEST_ENTRY, LARGEST_COST = 1e9, 1e6
# The pool's equalities are widened for rounding, which would only slow the simplex method. Sides
# this close, absolutely and relatively, are joined again.
EQUAL_ABSOLUTE, EQUAL_RELATIVE = 3e-9, 3e-12
# An unbounded LP is solved again within so many units, and so many times the box's distance
# from 0: far enough for cuts that bound it, and near enough to be solved accurately.
FAR_UNITS, FAR_FACTOR = 1e6, 10


def _power_of_two(x: Floats) -> Floats:
    return np.exp2(np.round(np.log2(np.clip(x, 1e-100, 1e100))))


def _row_unit(sizes: Floats) -> float:
    """1 if the coefficients lie on both sides of it, as in a big-M row; else the nearest one."""
    if not len(sizes):
        return 1.0
    return max(np.clip(1, sizes.min(), sizes.max()), sizes.max() / LARGEST_ENTRY)


def column_units(root: Floats) -> Floats:
    """An LP solver's tolerances are absolute, so it sees columns far from 1 in other units."""
    least = np.minimum(np.maximum(root[:, 0], -root[:, 1]), root[:, 1] - root[:, 0])
    most = np.abs(root).max(axis=1)
    return _power_of_two(np.clip(1, least, np.where(most > 1e-30, most, 1)))


class HighsRelaxation:
    """It catches up with the pool when it is asked, and starts from its own last basis."""

    def __init__(self, pool: CutPool, unit: Floats, check_clock: Callable[[], None]) -> None:
        self._pool, self._unit, self._check_clock = pool, unit, check_clock
        self._serials = np.arange(pool.fixed)  # of the rows that HiGHS has
        self._cost, self._cost_unit, self._cutoff = np.zeros(len(unit)), 1.0, math.inf
        self._withheld = 1.0

    @cached_property
    def _program(self) -> LinearProgram:
        pool = self._pool
        _, _, starts, columns, values = pool.export(0)
        starts, columns = starts[: pool.fixed], columns[: pool.start[pool.fixed]]
        values = values[: len(columns)] * self._unit[columns]
        parts = np.split(np.abs(values), starts[1:])
        self._row_scale = 1 / _power_of_two(np.array([_row_unit(a) for a in parts]))
        values *= self._row_scale.repeat([len(a) for a in parts])
        program = LinearProgram(len(self._unit), self._check_clock)
        program.add_rows(*self._sides(), starts, columns, values.clip(-HUGE, HUGE))
        return program

    def _sides(self) -> tuple[Floats, Floats]:
        """Of the fixed rows, as HiGHS is to see them."""
        lo, hi = np.asarray(self._pool.row_range)[: self._pool.fixed].T
        kept = self._withheld * np.asarray(self._pool.tolerance)
        lo, hi = lo + kept, hi - kept
        hi[0] = self._cutoff
        lo, hi = np.minimum(lo * self._row_scale, HUGE), np.maximum(hi * self._row_scale, -HUGE)
        is_equality = np.isfinite(lo) & (hi - lo < EQUAL_ABSOLUTE + EQUAL_RELATIVE * np.abs(lo))
        lo[is_equality] = hi[is_equality] = lo[is_equality] / 2 + hi[is_equality] / 2
        return lo, hi

    def solve(self, cost: Floats, box: Floats) -> tuple[float, Floats | None, Floats]:
        """A proved bound, which is +inf if the box is empty; the minimiser; and the duals."""
        program = self._program
        self._catch_up(cost)
        z, duals = None, np.zeros(program.rows)
        lo, hi = np.minimum(box[:, 0] / self._unit, HUGE), np.maximum(box[:, 1] / self._unit, -HUGE)
        program.set_box(lo, hi)
        for is_last in (False, True):
            outcome = program.solve()
            while outcome is Outcome.INFEASIBLE and (bound := self._ray_bound(box)) is not None:
                if bound > 0:
                    return math.inf, None, duals
                if not self._pool.release_for_ray():
                    break
                self._catch_up(cost)
                outcome = program.solve()
            if outcome is Outcome.OPTIMAL:
                z, duals = self._unit * program.point(), self._cost_unit * program.duals()
                duals[: self._pool.fixed] *= self._row_scale
                break
            if outcome is Outcome.UNBOUNDED:
                # A point far out still gives cuts. The bound is taken over the true box.
                middle = np.clip(0, lo, hi)
                reach = FAR_UNITS + FAR_FACTOR * np.abs(middle)
                program.set_box(np.maximum(lo, middle - reach), np.minimum(hi, middle + reach))
            elif not is_last:
                program.forget_basis()
        return self._pool.bound(cost, duals, box), z, duals

    def _catch_up(self, cost: Floats) -> None:
        pool, program = self._pool, self._program
        serials = np.array(pool.serial[: pool.rows])
        places = serials.searchsorted(self._serials).clip(max=pool.rows - 1)
        if len(dropped := np.flatnonzero(serials[places] != self._serials)):
            program.delete_rows(dropped.astype(np.int32))
        self._serials = serials
        if program.rows < pool.rows:
            lo, hi, starts, columns, values = pool.export(program.rows)
            program.add_rows(lo, hi, starts, columns, values * self._unit[columns])
        if pool.withheld != self._withheld:
            self._withheld = pool.withheld
            lo, hi = self._sides()
            for row in np.flatnonzero(pool.tolerance).tolist():
                program.set_row_bounds(row, lo[row], hi[row])
        if pool.row_range[0, 1] != self._cutoff:
            self._cutoff = pool.row_range[0, 1]
            program.set_row_bounds(0, -math.inf, self._cutoff * self._row_scale[0])
        if not np.array_equal(cost, self._cost):
            self._cost, scaled = cost.copy(), cost * self._unit
            sizes = np.abs(scaled[scaled != 0]) if scaled.any() else np.ones(1)
            self._cost_unit = float(max(np.median(sizes), sizes.max() / LARGEST_COST))
            program.set_cost(scaled / self._cost_unit)

    def _ray_bound(self, box: Floats) -> float | None:
        """Above 0 if HiGHS's ray proves the box empty. None if it has no ray."""
        ray = self._program.ray()
        if ray is None:
            return None
        ray[: self._pool.fixed] *= self._row_scale
        return self._pool.bound(np.zeros(len(box)), ray, box)
