"""Makes a formula cover the poles through which NumPy carries on, as in 1 / (1 + 1 / x) at 0.

The tree takes a pole for undefined. So each such pole is moved off its zero, by so little that
no other value changes in any digit, and the formula takes a huge value in place of the infinity.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np

from expcore._bounding._interval import as_numpy
from expcore._functions._tape import Op, Tape
from expmip._abb._failure_search import FailureSearch
from expmip._base._types import Floats
from expmip._formulas._clock import paced
from expmip._formulas._failures import HUGE, Failure, signed_zeros
from expmip._formulas._tape_builder import JUMPS, TapeBuilder, operations
from expmip._formulas._tracer import TraceError
from expmip._problem._problem import Problem

SHIFT = 2.0**-300  # its cube and the inverse of that are still floats
TINY = 1e-50  # a part of a formula that is smaller than this could feel the shift
DROP = 2.0**60  # stands for -log(0): even a tiny multiple of it has an exp of 0
SIGN_DEPTH = 50  # halved at each factor, so that a zero's sign is followed through six levels
_GOES_ON = (
    "it can go on from an undefined value to a number, as nan ** 0 and 1 / 0 ** -y do. "
    "Narrow the bounds, or simplify the formula"
)
_COMPARES_UNDEFINED = (
    "it compares a value that can be NaN or infinite, as np.where(np.log(x) > 1, ...) does where "
    "x <= 0. Narrow the bounds, or compare the argument instead"
)
_SPECIAL = (-math.inf, math.inf, math.nan)
_MINUS, _PLUS, _NAN, _ANY = 1, 2, 4, 7  # sets of those, as bits


def _harmless(tape: Tape, ranges: Floats, limits: tuple[Floats, Floats]) -> list[int]:
    """For each node, the special values that it can take at a feasible point."""
    harmless, ends = [_ANY] * tape.size, ranges.clip(-HUGE, HUGE).tolist()
    for root, lo, hi in zip(tape.roots, *limits, strict=True):
        harmless[root] &= _MINUS * bool(lo == -math.inf) + _PLUS * bool(hi == math.inf)
    for k in paced(range(tape.size - 1, tape.first_operation - 1, -1)):
        op, u, v = tape.op[k], tape.left[k], tape.right[k]
        if op == Op.GATE:  # where the branch is not taken, the tree lets it be anything
            harmless[v] &= harmless[k]
            continue
        for node, (lo, hi) in ((u, ends[v]), (v, ends[u])):
            if node < tape.first_operation:
                continue
            partners = {lo, hi, min(max(0, lo), hi), min(max(1, lo), hi)}
            for bit, special in zip((_MINUS, _PLUS, _NAN), _SPECIAL, strict=True):
                results = (
                    as_numpy(op, special if u == node else b, special if v == node else b)
                    for b in partners
                )
                if harmless[node] & bit and not any(_is_in(r, harmless[k]) for r in results):
                    harmless[node] -= bit
    return harmless


def _is_in(value: float, specials: int) -> bool:
    bit = _PLUS if value > 0 else _MINUS if value < 0 else _NAN
    return math.isfinite(value) or bool(specials & bit)


def _results(tape: Tape, k: int, failure: Failure, ranges: Floats, is_signed: bool) -> int:
    """The special values that operation k can give at this pole."""
    op, (lo, hi) = tape.op[k], ranges[tape.left[k]]
    if op in (Op.LOG, Op.LOG1P, Op.ATANH):
        return _PLUS if failure.lo == 1 else _MINUS
    if op == Op.POWC and ranges[tape.right[k], 0] % 2 != 1:
        return _PLUS
    if is_signed or tape.op[failure.node] not in (Op.VARIABLE, Op.ADD, Op.SUB):
        return _ANY  # the zero may be -0.0
    return _PLUS if op != Op.DIV else _NAN + _PLUS * bool(hi > 0) + _MINUS * bool(lo < 0)


def _is_limit(problem: Problem, failure: Failure) -> bool:
    """Whether the values beside the pole tend to NumPy's, so that a bound on them covers it."""
    j = failure.node
    if j >= problem.n or problem.integer[j]:
        return False
    return problem.lower[j] < 1 if failure.lo == 1 else problem.upper[j] > failure.lo


def _positive_nodes(tape: Tape, ranges: Floats) -> list[bool]:
    """Some of these reach zero by underflow, which exact arithmetic does not know."""
    is_positive = (ranges[:, 0] > 0).tolist()
    for k in paced(range(tape.first_operation, tape.size)):
        op, u, v = tape.op[k], tape.left[k], tape.right[k]
        is_positive[k] |= (
            op in (Op.EXP, Op.SOFTPLUS)
            or (op in (Op.POWC, Op.POW, Op.LOG1P) and is_positive[u])
            or (op in (Op.MUL, Op.DIV) and is_positive[u] and is_positive[v])
            or (
                op == Op.ADD and ranges[[u, v], 0].min() >= 0 and (is_positive[u] or is_positive[v])
            )
        )
    return is_positive


def covering_poles(
    problem: Problem,
    builder: TapeBuilder,
    nodes: list[int],
    limits: tuple[Floats, Floats],
    label: str,
    is_continuous: bool,
) -> list[int]:
    """Nodes to bound in place of these, whose feasible values lie within `limits`.

    `is_continuous` is said of the whole problem.
    """
    tape = builder.tape(nodes)
    search = FailureSearch(problem, tape)
    if not search.failures:
        return nodes
    _refuse_undefined_comparisons(tape, search, label)
    harmless, moved = _harmless(tape, search.ranges, limits), set()
    is_positive, sizes = _positive_nodes(tape, search.ranges), abs(search.ranges).max(axis=1)
    is_tiny = ((sizes > 0) & (sizes < TINY)) | ((search.ranges[:, 0] < TINY) & is_positive)
    is_delicate = is_tiny | np.isin(tape.op, JUMPS)  # past a jump, a zero's sign is not followed
    is_signed = signed_zeros(tape, search.ranges)
    for k, failures in paced(search.by_operation.items()):
        for failure in failures:
            if failure.is_pole:
                results = _results(tape, k, failure, search.ranges, is_signed[failure.node])
                is_missed = harmless[k] & results
                is_real = failure.lo != 0 or not is_positive[failure.node]
                if not (is_missed and is_real) or (is_continuous and _is_limit(problem, failure)):
                    continue
                can_move = tape.op[k] != Op.POW and not harmless[k] & _NAN
                if can_move and not is_delicate[search.cone(failure.node)].any():
                    moved.add(k)
                    continue
            elif not harmless[k] & _NAN or tape.op[k] == Op.EXP or failure.node == k:
                continue
            _refuse_if_found(search, failure, label, _GOES_ON)
    return _OffPoles(builder, tape, moved, is_signed).outputs if moved else nodes


def _refuse_undefined_comparisons(tape: Tape, search: FailureSearch, label: str) -> None:
    is_compared = search.cone(*(k for k, op, _, _ in operations(tape) if op == Op.STEP))
    for k, failures in search.by_operation.items():
        for failure in failures:
            if is_compared[k] and not failure.is_underflow:
                _refuse_if_found(search, failure, label, _COMPARES_UNDEFINED)


def _refuse_if_found(search: FailureSearch, failure: Failure, label: str, reason: str) -> None:
    finding = search.find(failure)
    if not finding.is_settled or finding.point is not None:
        raise TraceError(label, reason)


class _OffPoles:
    """A copy of a tape, in which some operations are moved off their poles."""

    def __init__(
        self, builder: TapeBuilder, tape: Tape, moved: set[int], is_signed: list[bool]
    ) -> None:
        self._builder, self._tape, self._is_signed = builder, tape, is_signed
        self._shift = builder.constant(SHIFT)
        constants = map(builder.constant, tape.constant[tape.n : tape.first_operation])
        self._nodes = nodes = [*range(tape.n), *constants]
        for k, op, u, v in paced(operations(tape)):
            nodes.append(
                self._moved(op, u, v) if k in moved else builder.apply(op, nodes[u], nodes[v])
            )
        self.outputs = [nodes[root] for root in tape.roots]

    def _moved(self, op: Op, u: int, v: int) -> int:
        builder, left, right = self._builder, self._nodes[u], self._nodes[v]
        if op == Op.DIV:
            return builder.apply(op, left, self._off_zero(v))
        if op == Op.POWC:
            exponent, base = self._tape.constant[v], builder.sum([left, self._shift])
            power = builder.apply(op, self._off_zero(u) if exponent % 1 == 0 else base, right)
            is_huge = exponent <= math.log(DROP, SHIFT)
            return power if is_huge else builder.sum([power, self._spike(base)])
        if op == Op.ATANH:
            logs = [self._log(w, 1) for w in (left, builder.apply(Op.NEG, left))]
            return builder.apply(Op.MUL, builder.constant(0.5), builder.apply(Op.SUB, *logs))
        return self._log(left, op == Op.LOG1P)

    def _log(self, node: int, offset: int) -> int:
        builder = self._builder
        argument = builder.sum([node, builder.constant(offset), self._shift])
        return builder.apply(Op.SUB, builder.apply(Op.LOG, argument), self._spike(argument))

    def _spike(self, shifted: int) -> int:
        """DROP at the pole, where a logarithm or a high root of the shift is far from huge."""
        builder = self._builder
        spike = builder.apply(Op.POWC, shifted, builder.constant(-2))
        return builder.apply(Op.MUL, builder.constant(DROP * SHIFT**2), spike)

    def _off_zero(self, k: int, depth: int = SIGN_DEPTH) -> int:
        """The copy of node k, but tiny where it was zero, and with the sign that the zero had."""
        builder, tape, node = self._builder, self._tape, self._nodes[k]
        op, u, v = Op(tape.op[k]), tape.left[k], tape.right[k]
        if op == Op.CONSTANT and tape.constant[k]:
            return node
        if depth and op in (Op.NEG, Op.DIV):
            right = self._nodes[v] if op == Op.DIV else None
            return builder.apply(op, self._off_zero(u, depth // 2), right)
        if depth and (op == Op.MUL or (op in (Op.MIN, Op.MAX) and self._is_signed[k])):
            return builder.apply(op, *(self._off_zero(j, depth // 2) for j in (u, v)))
        if not (depth and self._is_signed[k]):
            return builder.sum([node, self._shift])
        if op in (Op.ADD, Op.SUB):
            # A sum is -0.0 only if all its terms are. In any other that is 0, one is positive.
            terms = self._terms_off_zero(k, depth // 2)
            sign = functools.reduce(functools.partial(builder.apply, Op.MAX), terms)
        else:
            sign = self._off_zero(u, depth // 2)
        return builder.sum([node, builder.apply(Op.MUL, self._shift, sign)])

    def _terms_off_zero(self, k: int, depth: int) -> Iterator[int]:
        tape, pending, seen = self._tape, [k], set()
        while pending:
            if (j := pending.pop()) in seen:
                continue
            seen.add(j)
            if tape.op[j] == Op.ADD:
                pending += tape.left[j], tape.right[j]
            elif tape.op[j] == Op.SUB:
                pending.append(tape.left[j])
                yield self._builder.apply(Op.NEG, self._off_zero(tape.right[j], depth))
            else:
                yield self._off_zero(j, depth)
