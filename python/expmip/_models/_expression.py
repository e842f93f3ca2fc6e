"""Turns the prefix expressions of an .nl file into nodes of a tape."""

import math
from functools import partial, reduce

from expcore._functions._tape import Op
from expmip._formulas._tape_builder import TapeBuilder
from expmip._models._stream import Stream

# Keyed by AMPL's operator numbers.
_UNARY = {
    15: Op.ABS, 16: Op.NEG, 37: Op.TANH, 38: Op.TAN, 40: Op.SINH, 41: Op.SIN, 43: Op.LOG,
    44: Op.EXP, 45: Op.COSH, 46: Op.COS, 47: Op.ATANH, 49: Op.ATAN, 50: Op.ASINH, 51: Op.ASIN,
    52: Op.ACOSH, 53: Op.ACOS,
}  # fmt: skip
_BINARY = {
    0: Op.ADD, 1: Op.SUB, 2: Op.MUL, 3: Op.DIV, 5: Op.POW, 48: Op.ATAN2, 76: Op.POW, 78: Op.POW,
}  # fmt: skip
_LISTS = {11: Op.MIN, 12: Op.MAX, 54: Op.ADD}
_LESS, _SQRT, _LOG10, _SQUARE = 6, 39, 42, 77
_ARITY = dict.fromkeys([*_UNARY, _SQRT, _LOG10, _SQUARE], 1) | dict.fromkeys([*_BINARY, _LESS], 2)
_UNSUPPORTED = {
    4: "mod", 13: "floor", 14: "ceil", 35: "if-then-else", 55: "div", 56: "precision",
    57: "round", 58: "trunc", 59: "count", 60: "numberof", 64: "piecewise-linear term",
}  # fmt: skip
_CONSTANT_LAYOUTS = {"n": "d", "l": "i", "s": "h"}


class ExpressionReader:
    def __init__(self, stream: Stream, builder: TapeBuilder) -> None:
        self._stream = stream
        self._builder = builder
        self.defined: dict[int, int] = {}  # the node of each defined variable so far
        self.variables_used = 0  # one more than the highest variable so far
        self.last_variables: set[int] = set()  # those that the last expression names

    def read(self) -> int:
        """The node of the next expression. An explicit stack allows any depth."""
        waiting: list[tuple[int, int, list[int]]] = []  # operator, arity, operands so far
        self.last_variables = set()
        while True:
            letter = self._stream.letter()
            if letter == "o":
                (operator,) = self._stream.fields("i")
                waiting.append((operator, self._arity(operator), []))
                continue
            node = self._leaf(letter)
            while waiting:
                operator, arity, operands = waiting[-1]
                operands.append(node)
                if len(operands) < arity:
                    break
                waiting.pop()
                node = self._combine(operator, operands)
            else:
                return node

    def variable(self, index: int) -> int:
        """The node of a variable, or of a defined variable."""
        if 0 <= index < self._builder.n:
            self.variables_used = max(self.variables_used, index + 1)
            self.last_variables.add(index)
            return index
        if index not in self.defined:
            self._stream.fail(f"variable {index} is not defined at this point")
        return self.defined[index]

    def _leaf(self, letter: str) -> int:
        if letter == "v":
            return self.variable(*self._stream.fields("i"))
        if not letter:
            self._stream.fail("the file ends inside an expression")
        if letter not in _CONSTANT_LAYOUTS:
            self._stream.fail(f"expected an expression, found {letter!a}")
        (value,) = self._stream.fields(_CONSTANT_LAYOUTS[letter])
        if letter != "n" and abs(value) > 2**63:
            self._stream.fail("this integer is too large")
        return self._builder.constant(value)

    def _arity(self, operator: int) -> int:
        if operator in _ARITY:
            return _ARITY[operator]
        if operator not in _LISTS:
            name = _UNSUPPORTED.get(operator, "logical, symbolic or unknown")
            self._stream.fail(f"operator o{operator} ({name}) is not supported")
        (count,) = self._stream.fields("i")
        if count < 1:
            self._stream.fail(f"operator o{operator} cannot take {count} operands")
        return count

    def _combine(self, operator: int, operands: list[int]) -> int:
        apply, constant = self._builder.apply, self._builder.constant
        if operator in _BINARY:
            return apply(_BINARY[operator], *operands)
        if operator in _UNARY:
            return apply(_UNARY[operator], *operands)
        if operator in _LISTS:
            return reduce(partial(apply, _LISTS[operator]), operands)
        if operator == _LESS:
            return apply(Op.MAX, apply(Op.SUB, *operands), constant(0))
        if operator == _LOG10:
            return apply(Op.DIV, apply(Op.LOG, *operands), constant(math.log(10)))
        return apply(Op.POW, operands[0], constant(0.5 if operator == _SQRT else 2))
