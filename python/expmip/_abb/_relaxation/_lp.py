"""The linear relaxation: HiGHS proposes points and multipliers, and the pool proves bounds."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from expcore._bounding._cuts import CutPool
from expmip._abb._relaxation._formulation import Formulation
from expmip._base._types import Floats
from expmip._highs import HUGE, LinearProgram, Outcome

PATIENCE = 8  # solves for which a cut may be idle; it slows each, but a near box may need it
# After scaling, the largest entry of a row and of the cost is about this at most. Beyond that,
# HiGHS's absolute tolerances would be lost in its rounding.
LARGEST_ENTRY, LARGEST_COST = 1e9, 1e6
# The pool's equalities are slightly widened, which would only slow the simplex method. Sides this
# close, absolutely and relatively, are joined again. `widened_row` moves each by about 1e-9.
EQUAL_ABSOLUTE, EQUAL_RELATIVE = 3e-9, 3e-12
# An unbounded LP is solved again within so many units, and so many times the box's distance
# from 0: far enough for cuts that bound it, and near enough to be solved accurately.
FAR_UNITS, FAR_FACTOR = 1e6, 10


class Solution(NamedTuple):
    bound: float  # proved; +inf if the box is empty
    z: Floats | None  # the minimiser, if HiGHS found one
    duals: Floats


def _power_of_two(x: Floats) -> Floats:
    return np.exp2(np.round(np.log2(np.clip(x, 1e-100, 1e100))))


def _row_unit(sizes: Floats) -> float:
    """1 if the coefficients lie on both sides of it, as in a big-M row; else the nearest one."""
    if not len(sizes):
        return 1.0
    return max(np.clip(1, sizes.min(), sizes.max()), sizes.max() / LARGEST_ENTRY)


class Relaxation:
    """One LP for the whole tree, so that each solve starts from the last basis."""

    def __init__(
        self, formulation: Formulation, root: Floats, check_clock: Callable[[], None]
    ) -> None:
        # HiGHS's tolerances are absolute, so columns and rows far from 1 are rescaled.
        least = np.minimum(np.maximum(root[:, 0], -root[:, 1]), root[:, 1] - root[:, 0])
        most = np.abs(root).max(axis=1)
        self._unit = _power_of_two(np.clip(1, least, np.where(most > 1e-30, most, 1)))
        self.pool = CutPool(formulation.lifted, formulation.lp_rows, self._unit)
        self.solves = 0
        self._zeros = np.zeros(len(root))
        self._program = LinearProgram(len(root), check_clock)

        lo, hi, starts, columns, values = self.pool.export(0)
        values *= self._unit[columns]
        parts = np.split(np.abs(values), starts[1:])
        self._row_scale = 1 / _power_of_two(np.array([_row_unit(a) for a in parts]))
        values *= self._row_scale.repeat([len(a) for a in parts])
        values = values.clip(-HUGE, HUGE)
        lo, hi = np.minimum(lo * self._row_scale, HUGE), np.maximum(hi * self._row_scale, -HUGE)
        is_equality = np.isfinite(lo) & (hi - lo < EQUAL_ABSOLUTE + EQUAL_RELATIVE * np.abs(lo))
        lo[is_equality] = hi[is_equality] = lo[is_equality] / 2 + hi[is_equality] / 2
        self._program.add_rows(lo, hi, starts, columns, values)
        self.set_cost(formulation.cost)

    def set_cost(self, cost: Floats) -> None:
        self._cost, scaled = cost, cost * self._unit
        sizes = np.abs(scaled[scaled != 0]) if scaled.any() else np.ones(1)
        self._cost_unit = float(max(np.median(sizes), sizes.max() / LARGEST_COST))
        self._program.set_cost(scaled / self._cost_unit)

    def set_cutoff(self, cutoff: float) -> None:
        """Makes the objective a row with this upper limit, for use under another cost."""
        self.pool.limit_objective(cutoff)
        self._program.set_row_bounds(0, -math.inf, cutoff * self._row_scale[0])

    def move_to(self, box: Floats) -> None:
        """Drops the cuts that do not hold on this box, and the idle ones."""
        self._send_cuts()
        dropped = self.pool.purge(box, PATIENCE)
        if len(dropped):
            self._program.delete_rows(dropped)

    def solve(self, box: Floats) -> Solution:
        """Minimises over a box that lies inside the one of the last `move_to`."""
        self._send_cuts()
        program = self._program
        lo, hi = np.minimum(box[:, 0] / self._unit, HUGE), np.maximum(box[:, 1] / self._unit, -HUGE)
        outcome = self._run(lo, hi)
        if outcome is Outcome.INFEASIBLE and self._is_empty(box):
            return Solution(math.inf, None, self._zeros[:0])
        if outcome is Outcome.UNBOUNDED:
            # A point far out still gives cuts. The bound is taken over the true box.
            middle = np.clip(0, lo, hi)
            reach = FAR_UNITS + FAR_FACTOR * np.abs(middle)
            outcome = self._run(np.maximum(lo, middle - reach), np.minimum(hi, middle + reach))
        elif outcome is not Outcome.OPTIMAL:
            program.forget_basis()
            outcome = self._run(lo, hi)
            if outcome is Outcome.INFEASIBLE and self._is_empty(box):
                return Solution(math.inf, None, self._zeros[:0])
        z, duals = None, np.zeros(program.rows)
        if outcome is Outcome.OPTIMAL:
            z, duals = self._unit * program.point(), self._cost_unit * program.duals()
            duals[: self.pool.fixed] *= self._row_scale
        return Solution(self.pool.bound(self._cost, duals, box), z, duals)

    def _run(self, lo: Floats, hi: Floats) -> Outcome:
        self.solves += 1
        self._program.set_box(lo, hi)
        return self._program.solve()

    def _is_empty(self, box: Floats) -> bool:
        ray = self._program.ray()
        if ray is None:
            return False
        ray[: self.pool.fixed] *= self._row_scale
        return self.pool.bound(self._zeros, ray, box) > 0

    def _send_cuts(self) -> None:
        if self._program.rows < self.pool.rows:
            lo, hi, starts, columns, values = self.pool.export(self._program.rows)
            self._program.add_rows(lo, hi, starts, columns, values * self._unit[columns])
