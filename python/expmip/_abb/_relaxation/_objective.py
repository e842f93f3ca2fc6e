"""The objective as the tree sees it: a linear form, and the values that it can take."""

import math
from fractions import Fraction
from typing import NamedTuple

from expmip._base._types import Flags
from expmip._formulas._clock import paced
from expmip._formulas._columns import CONSTANT, Columns, Linear, Row, rounded
from expmip._formulas._lifting import add_into

# A step this many times finer than the least slope comes of rounded decimals, and prunes nothing.
FINEST_STEP = 10**9
LEVEL_MARGIN = Fraction(1, 1000)  # of a step, so that rounding cannot cut off the level itself


class Levels(NamedTuple):
    """The objective takes only the values origin + k step, or any value if step is 0."""

    origin: Fraction
    step: Fraction

    @classmethod
    def of(cls, columns: Columns, form: Linear) -> "Levels":
        slopes = {j: a for j, a in form.items() if j != CONSTANT}
        step = Fraction(0)
        if slopes and all(columns[j].integral for j in slopes):
            step = Fraction(
                math.gcd(*(a.numerator for a in slopes.values())),
                math.lcm(*(a.denominator for a in slopes.values())),
            )
            step *= step * FINEST_STEP > min(map(abs, slopes.values()))
        return cls(form.get(CONSTANT, Fraction(0)), step)

    def enclosed(self) -> list[float]:
        """The floats below and above the origin, and then those of the step."""
        return [rounded(value, toward) for value in self for toward in (-math.inf, math.inf)]

    def raised(self, bound: float) -> float:
        """The best lower bound that follows from this one."""
        if not (self.step and abs(bound) < 1e300):
            return bound
        level = math.ceil((Fraction(bound) - self.origin) / self.step)
        return rounded(self.origin + level * self.step, -math.inf)

    def lowered(self, cutoff: float) -> float:
        """A cutoff that admits the same values, and is just above the highest of them."""
        if not (self.step and abs(cutoff) < 1e300):
            return cutoff
        level = math.floor((Fraction(cutoff) - self.origin) / self.step) + LEVEL_MARGIN
        return min(cutoff, rounded(self.origin + level * self.step, math.inf))


class StandIn(NamedTuple):
    """A variable that only carries part of the objective: at an optimum, `row` is tight."""

    variable: int
    row: int
    limit: float  # the side of the row that it presses on
    slope: float  # its coefficient there
    frees_row: bool  # whether the row can always be met by moving it, and so may be dropped
    price: float  # what the objective gains for each unit by which the row's value rises


def substitute_stand_ins(
    columns: Columns, objective: Linear, rows: list[Row], is_tied: Flags
) -> tuple[Linear, list[StandIn]]:
    """Turns min t, g(x) <= t into min g(x), which shows whole values and one-sidedness.

    The new objective is nowhere above the old on the feasible set. `is_tied` marks the variables
    that something besides the rows restricts.
    """
    operands = {u for j in paced(range(columns.n, len(columns))) for u in columns.operands(j)}
    appearances: dict[int, list[int]] = {}
    for i, row in enumerate(rows):
        for j in row.form.keys() & objective.keys():
            appearances.setdefault(j, []).append(i)
    found: list[StandIn] = []
    for j, (i, *others) in paced(appearances.items()):
        if others or not 0 <= j < columns.n or j in operands or is_tied[j]:
            continue
        form, lo, hi = rows[i]
        limit = lo if objective.get(j, 0) * form[j] > 0 else hi
        if math.isinf(limit) or max(form) < columns.n or any(i == used.row for used in found):
            continue
        rest = {k: a for k, a in form.items() if k != j}
        value = add_into({}, add_into(rest, {CONSTANT: -Fraction(limit)}), -1 / form[j])
        least, most = columns.range_of(value)
        fits = columns[j].range[0] <= least, most <= columns[j].range[1]
        if fits[objective[j] < 0]:  # else its own bound could stop it before the row does
            objective, price = dict(objective), float(-objective[j] / form[j])
            add_into(objective, value, objective.pop(j))
            found.append(StandIn(j, i, limit, float(form[j]), all(fits), price))
    return objective, found
