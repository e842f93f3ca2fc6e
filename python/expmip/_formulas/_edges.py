"""Makes a formula cover the points that only rounding keeps inside an operation's domain.

At x = 10, floating point finds 1 - 0.1 x to be 0, and exact arithmetic finds -5.5e-17. A bound on
sqrt(1 - 0.1 x) must not take that point for undefined.
"""

import math
from fractions import Fraction

import numpy as np

from expcore._bounding._interval import node_ranges
from expcore._functions._tape import Op, Tape
from expmip._base._types import Box, Flags, Floats
from expmip._formulas._clock import paced
from expmip._formulas._columns import CONSTANT, Columns, Linear, Range
from expmip._formulas._failures import Failure, domain_failures
from expmip._formulas._lifting import Lifter, add_into
from expmip._formulas._roundoff import Roundoff
from expmip._formulas._tape_builder import TapeBuilder, operations

_UNDERFLOW = 1e-280  # an error below this is no more than the allowance for underflow
# A bound on the error in all of a wide box can be far too large. So it is limited to the first of
# these, or to the second as a share of the operand at the box's smallest point.
_LARGEST_ERROR, _LARGEST_SHARE = 1e-9, 1e-12
_MOST_NUMBERS = 2**18  # in the points that are tried for one pole
_MOST_RESIDUES = 32  # of those, which are then computed exactly
_HAS_EDGE = (Op.POWC, Op.ASIN, Op.ACOS, Op.ACOSH)  # defined up to the very end of the domain
_RESTRICTED = (*_HAS_EDGE, Op.DIV, Op.LOG, Op.LOG10, Op.LOG1P, Op.ATANH)


class EdgeLifter:
    """Lifts a tape with each operand held to its domain, if it is outside by rounding alone."""

    def __init__(
        self,
        lifter: Lifter,
        box: Box,
        whole: Flags,
        lists: dict[int, Floats],
        is_traced: bool,
    ) -> None:
        self._lifter, self._box, self._whole, self._lists = lifter, box, whole, lists
        self._is_traced = is_traced
        self.has_mended = False

    def lift(self, tape: Tape) -> list[Linear]:
        """One form for each output."""
        if not (failures := self._failures(tape)):
            return self._lifter.lift(tape)
        builder, self.has_mended = TapeBuilder(tape.n), True
        excesses: list[tuple[int, int, float]] = []  # each with the side that it is limited on

        def mended(node: int, failure: Failure, error: float) -> int:
            if failure.is_pole:
                return builder.sum(
                    [node, *map(builder.constant, self._shift(tape, failure, error))]
                )
            side, edge = (1 if failure.lo == -math.inf else -1), builder.constant(_edge(failure))
            excesses.append((builder.apply(Op.SUB, node, edge), side, error))
            return builder.apply(Op.MAX if side > 0 else Op.MIN, node, edge)

        def apply(k: int, op: Op, u: int, v: int) -> int:
            node = v if op == Op.DIV else u
            for failure, error in paced(failures.get(k, ())):
                node = mended(node, failure, error)
            if op == Op.DIV:
                return builder.apply(op, u, node)
            return builder.apply(op, node, node if u == v and op != Op.POWC else v)

        roots = builder.copy(tape, apply)
        forms = self._lifter.lift(builder.tape(roots + [node for node, _, _ in excesses]))
        for form, (_, side, error) in zip(forms[len(roots) :], excesses, strict=True):
            limit = {self._lifter.columns.linear(form): Fraction(side)}
            self._lifter.implied.append(add_into(limit, {CONSTANT: Fraction(error)}))
        return forms[: len(roots)]

    def _failures(self, tape: Tape) -> dict[int, list[tuple[Failure, float]]]:
        """For each operation, those that rounding could avert, and the operand's error there."""
        if set(_RESTRICTED).isdisjoint(tape.op):
            return {}
        ranges, possible = node_ranges(tape, *self._box).tolist(), []
        for k, op, u, v in operations(tape):
            if op in _RESTRICTED and (v if op == Op.DIV else u) >= tape.first_operation:
                is_whole = op == Op.POWC and ranges[v][0].is_integer()
                has_edge = op in _HAS_EDGE and not (op == Op.POWC and ranges[v][0] < 0)
                ends = _reach(ranges[u]), _reach(ranges[v]) if op == Op.DIV else ranges[v]
                for failure in domain_failures(op, u, v, *ends, is_whole):
                    if failure.is_pole != has_edge:
                        possible.append((k, failure))
        if not possible:
            return {}
        errors = Roundoff(tape, self._box, self._whole, self._is_traced).errors
        smallest = np.clip(0, *self._box)
        sizes = np.abs(node_ranges(tape, smallest, smallest)).min(axis=1)
        found: dict[int, list[tuple[Failure, float]]] = {}
        for k, failure in possible:
            edge, size = _edge(failure), sizes[failure.node]
            largest = max(_LARGEST_ERROR, _LARGEST_SHARE * size if size < math.inf else 0)
            if (error := min(2 * errors[failure.node].on((edge, edge)), largest)) > _UNDERFLOW:
                found.setdefault(k, []).append((failure, float(error)))
        return found

    def _shift(self, tape: Tape, pole: Failure, error: float) -> list[float]:
        """Terms that move an operand to the side of its pole on which floating point puts it.

        No operand can be held to an open domain. So this looks for a point where the two differ.
        """
        builder = TapeBuilder(tape.n)
        node = builder.copy_nodes(tape)[pole.node]
        offset = builder.tape([builder.apply(Op.SUB, node, builder.constant(pole.lo))])
        points = self._trial_points(offset)
        residues = offset.values(points)[:, 0]
        shifts: list[list[float]] = []
        for k in np.flatnonzero((residues != 0) & (np.abs(residues) <= error))[:_MOST_RESIDUES]:
            columns = Columns(points[k], points[k], np.zeros(tape.n, bool))
            lo, hi = columns.range_of(Lifter(columns).lift(offset)[0])
            nearer = lo if residues[k] > 0 else hi
            if math.isfinite(nearer) and np.sign(nearer) != np.sign(residues[k]):
                shifts.append([-nearer, float(residues[k])])
        return max(shifts, key=sum, default=[])

    def _trial_points(self, tape: Tape) -> Floats:
        """The lattice of the tape's variables, with real ones at their ends, or a sample of it."""
        most, rng = max(_MOST_NUMBERS // tape.n, 1), np.random.default_rng(0)
        used = sorted({j for _, _, u, v in operations(tape) for j in (u, v) if j < tape.n})
        axes = [self._values(j, most) for j in used]
        count = math.prod(map(len, axes))
        points = np.tile(np.clip(0.0, *self._box), (min(count, most), 1))
        index = np.arange(len(points))
        for j, axis in zip(used, axes, strict=True):
            index, places = np.divmod(index, len(axis))
            points[:, j] = axis[places] if count <= most else rng.choice(axis, most)
        return points

    def _values(self, j: int, most: int) -> Floats:
        lo, hi = self._box[0][j], self._box[1][j]
        if j in self._lists:
            return self._lists[j]
        middle = np.clip(0.0, lo, hi)
        values = np.array([lo, middle, hi])
        if self._whole[j]:
            first = max(lo, min(middle - most // 2, hi - most + 3))
            values = np.r_[values, np.arange(first, min(hi, first + most - 3))]
        return np.unique(values[np.isfinite(values)])


def _edge(failure: Failure) -> float:
    """The pole, or the last value before the failure. Each is 0 or ±1."""
    return float(round(failure.hi if failure.lo == -math.inf else failure.lo))


def _reach(values: Range) -> Range:
    """An operand that is defined nowhere in exact arithmetic may be anything once it is mended."""
    return values if values[0] <= values[1] else (-math.inf, math.inf)
