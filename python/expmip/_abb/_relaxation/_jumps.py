"""Gives each jump of a formula a whole variable, which leaves the formula continuous.

A jump has the value that floating point gives it, as that is what the user will see. The core's
`Jumps` hold the variable to that value. The rows made here tell the LP, and allow for rounding.
"""

import math
from typing import NamedTuple

import numpy as np

from expcore._bounding._interval import computed_range, operation_range
from expcore._bounding._lifted import Jumps
from expcore._functions._tape import Op, Tape
from expmip._base._types import Flags, Floats
from expmip._formulas._clock import paced
from expmip._formulas._columns import Range
from expmip._formulas._roundoff import Roundoff
from expmip._formulas._tape_builder import JUMPS, TapeBuilder, operations

# Where the argument of a jump lies, relative to the jump's value.
_WINDOWS = {Op.FLOOR: (0.0, 1.0), Op.ROUND: (-0.5, 0.5)}
_ARGUMENTS = {Op.FLOOR: Op.DIV, Op.ROUND: Op.MUL}
_WIDEST_ERROR = 1e-3  # beyond this, a relative error is not stated as an absolute one
_LEAST_RELATIVE = 1e-11  # an LP would drop a smaller coefficient
_MOST_TRIED = 512  # values of a whole input
_STEPS_ASIDE = 8
_FAR_OUT = 1e100  # from here, a step could overflow
_FIRST_MARGIN, _MARGIN_GROWTH = 1e-14, 4  # relative to the size of an argument's terms


class Link(NamedTuple):
    """lo <= node <= hi."""

    node: int
    lo: float
    hi: float


class JumpVariables:
    """They follow the tape's own variables."""

    def __init__(
        self, tape: Tape, box: tuple[Floats, Floats], whole: Flags, is_traced: bool
    ) -> None:
        self._tape, self._roundoff = tape, Roundoff(tape, box, whole, is_traced)
        self._jumps = [k for k, op, _, _ in operations(tape) if op in JUMPS]
        self._variables = {k: tape.n + i for i, k in enumerate(self._jumps)}
        self.builder = builder = TapeBuilder(tape.n + len(self._jumps))
        self._nodes = builder.copy_nodes(
            tape, lambda k, *operation: self._variables.get(k) or builder.apply(*operation)
        )
        self.outputs = [self._nodes[root] for root in tape.roots]
        # One that is defined nowhere gets any range, as propagation will find that out.
        ranges = [self._roundoff.computed[k] for k in self._jumps]
        self.ranges = [(lo, hi) if lo <= hi else (0.0, 0.0) for lo, hi in ranges]
        self._cones = {k: self._cone(k) for k in paced(self._jumps)}
        self.links = [link for k in paced(self._jumps) for link in self._links(k)]
        self._inputs = sorted({node for inputs, _ in self._cones.values() for node in inputs})
        self.inputs = builder.tape([self._nodes[node] for node in self._inputs])
        self._arguments = builder.tape([*map(self._argument, self._jumps)])
        self._values = Tape(tape.n, tape.op, tape.left, tape.right, tape.constant, self._jumps)

    def for_core(self, input_columns: list[int]) -> Jumps:
        """From the column of each output of `inputs`."""
        column = np.full(self._tape.size, -1)
        column[self._inputs], column[self._jumps] = input_columns, [*self._variables.values()]
        inputs, steps = zip(*self._cones.values(), strict=True)
        return Jumps(self._tape, self._roundoff.slack, column, inputs, steps)

    def _cone(self, jump: int) -> tuple[list[int], list[int]]:
        """The exact nodes from which a jump is computed, and the operations that do it."""
        tape, inputs, steps, pending = self._tape, set(), {jump}, [jump]
        while pending:
            k = pending.pop()
            for node in {tape.left[k], tape.right[k]} - steps:
                if tape.op[node] == Op.CONSTANT:
                    continue
                if node < tape.n or self._roundoff.is_whole[node]:
                    inputs.add(node)
                else:
                    steps.add(node)
                    pending.append(node)
        return sorted(inputs), sorted(steps)

    def _argument(self, k: int) -> int:
        op, u, v = Op(self._tape.op[k]), self._tape.left[k], self._tape.right[k]
        if op == Op.STEP:
            return self._nodes[u]
        return self.builder.apply(_ARGUMENTS[op], self._nodes[u], self._nodes[v])

    def _links(self, k: int) -> list[Link]:
        builder, roundoff, tape = self.builder, self._roundoff, self._tape
        op, u, v = Op(tape.op[k]), tape.left[k], tape.right[k]
        argument, variable = self._argument(k), self._variables[k]
        error = roundoff.errors[u] if op == Op.STEP else roundoff.of_argument(_ARGUMENTS[op], u, v)
        if error.absolute == math.inf:
            return []
        if op == Op.STEP:
            # A relative error changes no sign, and a whole number below 0 is at most -1.
            shifted = builder.sum([argument, builder.constant(roundoff.is_whole[u])])
            above = builder.apply(Op.MUL, variable, argument)
            below = builder.apply(Op.SUB, shifted, builder.apply(Op.MUL, variable, shifted))
            slack = 2 * error.absolute
            return [Link(above, -slack, math.inf), Link(below, -math.inf, slack)]
        (lo, hi), rest = self._window(k), builder.apply(Op.SUB, argument, variable)
        least, most = roundoff.computed[k]
        slack = 2 * error.on((least - 1, most + 1)) + math.ulp(1)
        if slack <= _WIDEST_ERROR:
            return [Link(rest, lo - slack, hi + slack)]
        share = builder.constant(max(error.relative, _LEAST_RELATIVE))
        spread = builder.apply(Op.MUL, share, builder.apply(Op.ABS, argument))
        slack = 2 * error.absolute + math.ulp(1)
        return [
            Link(builder.apply(Op.ADD, rest, spread), lo - slack, math.inf),
            Link(builder.apply(Op.SUB, rest, spread), -math.inf, hi + slack),
        ]

    def _window(self, jump: int) -> Range:
        """Where the computed argument lies, relative to the jump's value.

        With one whole input it is narrower than the rule says: n / 12 is never 0.99 past its floor.
        """
        tape, roundoff, (inputs, steps) = self._tape, self._roundoff, self._cones[jump]
        op, u, v = Op(tape.op[jump]), tape.left[jump], tape.right[jump]
        first, last = roundoff.computed[inputs[0]]
        if len(inputs) > 1 or not (
            roundoff.is_whole[inputs[0]] and 0 <= last - first < _MOST_TRIED
        ):
            return _WINDOWS[op]
        ranges = {j: roundoff.computed[j] for k in steps for j in (tape.left[k], tape.right[k])}
        lo, hi = math.inf, -math.inf
        for value in paced(range(math.floor(first), math.ceil(last) + 1)):
            ranges[inputs[0]] = value, value
            for k in steps:
                operands = ranges[tape.left[k]], ranges[tape.right[k]]
                ranges[k] = computed_range(tape.op[k], *operands, roundoff.slack[k])
            argument = operation_range(_ARGUMENTS[op], ranges[u], ranges[v])
            least, most = operation_range(Op.SUB, argument, ranges[jump])
            lo, hi = min(lo, least), max(hi, most)
        return (max(lo, _WINDOWS[op][0]), min(hi, _WINDOWS[op][1])) if lo <= hi else _WINDOWS[op]

    def moved_aside(self, z: Floats, box: tuple[Floats, Floats], is_real: Flags) -> Floats:
        """z, with its real variables moved by a hair so that each jump has the value in z.

        An LP's solution lies on the edge of a jump, and so as often as not on its wrong side.
        """
        tape, z, n = self._tape, z.copy(), is_real.size
        wanted = z[tape.n : tape.n + len(self._jumps)]
        windows = np.array(
            [
                np.add(_WINDOWS[Op(tape.op[k])], value)
                if tape.op[k] != Op.STEP
                else ((0, np.inf) if value else (-np.inf, 0))
                for k, value in zip(self._jumps, wanted, strict=True)
            ]
        )
        active, movable = np.zeros(wanted.size, bool), is_real.copy()
        for attempt in range(_STEPS_ASIDE):
            is_wrong = self._values(z[: tape.n]) != wanted
            if not (is_wrong.any() and movable.any()):
                break
            active |= is_wrong
            values, slopes = self._arguments(z)[active], self._arguments.jacobian(z)[active, :n]
            if not all(np.abs(part).max() < _FAR_OUT for part in (values, slopes, z)):
                break
            sizes = 1 + np.abs(values) + np.abs(slopes) @ np.abs(z[:n])
            margins = _FIRST_MARGIN * _MARGIN_GROWTH**attempt * sizes
            misses = (
                values.clip(windows[active, 0] + margins, windows[active, 1] - margins) - values
            )
            moved = z[:n].copy()
            moved[movable] += np.linalg.lstsq(slopes[:, movable], misses, rcond=None)[0]
            z[:n] = moved.clip(*box)
            movable &= z[:n] == moved
        return z
