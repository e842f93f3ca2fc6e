"""Makes the branches of an if-then-else defined even where they are not taken.

A bound takes a point at which any operation is undefined for infeasible, which would lose x = 0
in `if x > 0 then log(x) else 0`. So where its branch is not taken, such an operation is given a
harmless operand. A new binary variable, a switch, says whether the branch is taken.
"""

from collections.abc import Hashable
from typing import NamedTuple

from expcore._bounding._interval import operation_range
from expcore._functions._tape import Op, Tape
from expmip._base._types import Floats
from expmip._formulas._clock import paced
from expmip._formulas._columns import Range
from expmip._formulas._failures import domain_failures
from expmip._formulas._tape_builder import TapeBuilder, operations

_ALWAYS = 0


class _Behind(NamedTuple):
    """A need that holds where another one does, and the node `condition` is 1."""

    outer: int
    condition: int


class _Guard(NamedTuple):
    """The value of `node` where the need holds, and `harmless` elsewhere."""

    node: int
    need: int
    harmless: float


def with_defined_branches(tape: Tape, lb: Floats, ub: Floats) -> Tape:
    """The tape with the switches as further variables. For each, a further output must be 0."""
    if Op.GATE not in tape.op:
        return tape
    need_of, needs = _needs(tape)
    guards = _guards(tape, need_of, [*zip(lb.tolist(), ub.tolist(), strict=True)])
    switched = sorted({guard.need for own in guards.values() for guard in own.values()})
    switches = {need: tape.n + k for k, need in enumerate(switched)}
    builder = TapeBuilder(tape.n + len(switches))

    def apply(k: int, op: Op, u: int, v: int) -> int:
        operands = []
        for operand, copied in ((tape.left[k], u), (tape.right[k], v)):
            if guard := guards.get(k, {}).get(operand):
                harmless = builder.constant(guard.harmless)
                copied = builder.choice(switches[guard.need], copied, harmless)
            operands.append(copied)
        return builder.apply(op, *operands)

    nodes = builder.copy_nodes(tape, apply)
    holds = [builder.constant(1)]
    for need in paced(needs[1:]):
        if isinstance(need, _Behind):
            holds.append(builder.apply(Op.MUL, holds[need.outer], nodes[need.condition]))
        else:
            first, second = (builder.negation(holds[k]) for k in need)
            holds.append(builder.negation(builder.apply(Op.MUL, first, second)))
    misses = [builder.apply(Op.SUB, switch, holds[need]) for need, switch in switches.items()]
    return builder.tape([*(nodes[root] for root in tape.roots), *misses])


def _needs(tape: Tape) -> tuple[dict[int, int], list[_Behind | frozenset[int]]]:
    """Where each node's value is needed, as an index into the list. A set means either of two."""
    needs: list[_Behind | frozenset[int]] = [frozenset()]
    indices: dict[Hashable, int] = {}

    def index_of(need: _Behind | frozenset[int]) -> int:
        if need not in indices:
            indices[need] = len(needs)
            needs.append(need)
        return indices[need]

    need_of = dict.fromkeys(tape.roots, _ALWAYS)
    for k, op, u, v in paced(reversed(operations(tape))):
        own = need_of[k]
        right_need = index_of(_Behind(own, u)) if op == Op.GATE else own
        for node, need in ((u, own), (v, right_need)):
            other = need_of.setdefault(node, need)
            if other != need and node >= tape.first_operation:
                is_always = _ALWAYS in (other, need)
                need_of[node] = _ALWAYS if is_always else index_of(frozenset((other, need)))
    return need_of, needs


def _guards(
    tape: Tape, need_of: dict[int, int], ranges: list[Range]
) -> dict[int, dict[int, _Guard]]:
    """For each operation, the operands to replace."""
    ranges += [(value, value) for value in tape.constant[tape.n : tape.first_operation]]
    made: set[_Guard] = set()
    guards: dict[int, dict[int, _Guard]] = {}

    def range_at(k: int, operand: int) -> Range:
        lo, hi = ranges[operand]
        guard = guards[k].get(operand)
        return (min(lo, guard.harmless), max(hi, guard.harmless)) if guard else (lo, hi)

    for k, op, u, v in paced(operations(tape)):
        need = need_of[k]
        # The rest of a branch shares a guard, so that x log x keeps its form.
        guards[k] = {j: guard for j in (u, v) if (guard := _Guard(j, need, 1.0)) in made}
        is_whole = op == Op.POWC and ranges[v][0].is_integer()
        ways = domain_failures(op, u, v, range_at(k, u), range_at(k, v), is_whole)
        if ways and need != _ALWAYS:
            guard = guards[k][ways[0].node] = _Guard(ways[0].node, need, float(op != Op.ATANH))
            if tape.op[guard.node] != Op.CONSTANT:  # which may be an exponent elsewhere
                made.add(guard)
        lo, hi = operation_range(op, range_at(k, u), range_at(k, v))
        # Rounding may put the operand of a jump on its other side.
        ranges.append((lo - 1, hi + 1) if op in (Op.FLOOR, Op.ROUND) else (lo, hi))
        if op == Op.STEP:
            ranges[k] = (0.0, 1.0)
    return guards
