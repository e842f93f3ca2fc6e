"""Turns the prefix expressions of an .nl file into nodes of a tape."""

cimport cython
from libc.math cimport log

from expcore._functions._tape cimport Op

include "_builder.pxi"
include "_records.pxi"

# Keyed by AMPL's operator numbers.
cdef enum:
    LESS = 6, SQRT = 39, LOG10 = 42, SQUARE = 77
cdef dict UNARY = {
    15: Op.ABS, 16: Op.NEG, 37: Op.TANH, 38: Op.TAN, 40: Op.SINH, 41: Op.SIN, 43: Op.LOG,
    44: Op.EXP, 45: Op.COSH, 46: Op.COS, 47: Op.ATANH, 49: Op.ATAN, 50: Op.ASINH, 51: Op.ASIN,
    52: Op.ACOSH, 53: Op.ACOS, SQRT: Op.POW, LOG10: Op.LOG, SQUARE: Op.POW,
}
cdef dict BINARY = {
    0: Op.ADD, 1: Op.SUB, 2: Op.MUL, 3: Op.DIV, 5: Op.POW, 48: Op.ATAN2, 76: Op.POW, 78: Op.POW,
    LESS: Op.SUB,
}
cdef dict LISTS = {11: Op.MIN, 12: Op.MAX, 54: Op.ADD}
cdef dict OPERATIONS = UNARY | BINARY | LISTS
cdef dict UNSUPPORTED = {
    4: "mod", 13: "floor", 14: "ceil", 35: "if-then-else", 55: "div", 56: "precision",
    57: "round", 58: "trunc", 59: "count", 60: "numberof", 64: "piecewise-linear term",
}


@cython.final
cdef class ExpressionReader:
    cdef Stream stream
    cdef Builder builder
    cdef readonly dict defined                # the node of each defined variable so far
    cdef readonly Py_ssize_t variables_used   # one more than the highest variable so far
    cdef readonly set last_variables          # those that the last expression names

    def __cinit__(self, Stream stream not None, Builder builder not None):
        self.stream, self.builder, self.defined, self.last_variables = stream, builder, {}, set()

    def read(self):
        """The node of the next expression. An explicit stack allows any depth."""
        cdef list waiting = [], operands  # for each: its operator, its arity, its operands so far
        self.last_variables = set()
        while True:
            letter = self.stream.letter()
            if letter == "o":
                code = self.stream.fields("i")[0]
                waiting.append([code, self.arity(code)])
                continue
            node = self.leaf(letter)
            while waiting:
                operands = waiting[len(waiting) - 1]
                operands.append(node)
                if len(operands) - 2 < operands[1]:
                    break
                node = self.combine(waiting.pop())
            else:
                return node

    cpdef variable(self, index):
        """The node of a variable, or of a defined variable."""
        if 0 <= index < self.builder.n:
            self.variables_used = max(self.variables_used, <Py_ssize_t>index + 1)
            self.last_variables.add(index)
            return index
        if index not in self.defined:
            self.stream.fail(f"variable {index} is not defined at this point")
        return self.defined[index]

    def whole(self, Py_ssize_t node, terms):
        """The node of an expression plus its linear terms, which are (node, coefficient)."""
        cdef Builder builder = self.builder
        products = [builder.combine(Op.MUL, builder.constant(c), v) for v, c in terms if c]
        return builder.sum([node, *products])

    cdef object leaf(self, str letter):
        if letter == "v":
            return self.variable(self.stream.fields("i")[0])
        if letter == "n":
            return self.builder.constant(self.stream.fields("d")[0])
        if not letter:
            self.stream.fail("the file ends inside an expression")
        if letter != "l" and letter != "s":
            self.stream.fail(f"expected an expression, found {letter!a}")
        value = self.stream.fields("i" if letter == "l" else "h")[0]
        if abs(value) > 9223372036854775808:  # 2^63
            self.stream.fail("this integer is too large")
        return self.builder.constant(value)

    cdef object arity(self, code):
        if code in BINARY:
            return 2
        if code in UNARY:
            return 1
        if code not in LISTS:
            name = UNSUPPORTED.get(code, "logical, symbolic or unknown")
            self.stream.fail(f"operator o{code} ({name}) is not supported")
        count = self.stream.fields("i")[0]
        if count < 1:
            self.stream.fail(f"operator o{code} cannot take {count} operands")
        return count

    cdef Py_ssize_t combine(self, list entry) except -1:
        cdef Builder builder = self.builder
        cdef int code = entry[0], op = OPERATIONS[entry[0]]
        cdef Py_ssize_t k, node = entry[2]
        if code == SQRT or code == SQUARE:
            return builder.combine(op, node, builder.constant(0.5 if code == SQRT else 2))
        if op >= Op.NEG:
            node = builder.combine(op, node, node)
        for k in range(3, len(entry)):
            node = builder.combine(op, node, entry[k])
        if code == LESS:
            return builder.combine(Op.MAX, node, builder.constant(0))
        if code == LOG10:
            return builder.combine(Op.DIV, node, builder.constant(log(10)))
        return node
