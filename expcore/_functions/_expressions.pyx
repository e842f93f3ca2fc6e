"""Turns the prefix expressions of an .nl file into nodes of a tape."""

cimport cython

from expcore._functions._tape cimport Op

include "_builder.pxi"
include "_records.pxi"
include "_operators.pxi"


@cython.final
cdef class ExpressionReader:
    cdef Stream stream
    cdef Builder builder
    cdef Operators operators
    cdef readonly dict defined                # the node of each defined variable so far
    cdef readonly Py_ssize_t variables_used   # one more than the highest variable so far
    cdef readonly set last_variables          # those that the last expression names

    def __cinit__(self, Stream stream not None, Builder builder not None):
        self.stream, self.builder, self.defined, self.last_variables = stream, builder, {}, set()
        self.operators = Operators(builder)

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
        if code in ARITIES:
            return ARITIES[code]
        if code not in LISTS and code not in (ALL, ANY, PIECEWISE):
            name = UNSUPPORTED.get(code, "counting, symbolic or unknown")
            self.stream.fail(f"operator o{code} ({name}) is not supported")
        count = self.stream.fields("i")[0]
        if count < 1 + (code == PIECEWISE):
            self.stream.fail(f"operator o{code} cannot take {count} operands")
        # So many slopes, the breakpoints between them, and the argument.
        return 2 * count if code == PIECEWISE else count

    cdef Py_ssize_t combine(self, list entry) except -1:
        if entry[0] != PIECEWISE:
            return self.operators.apply(entry[0], entry[2:])
        cdef Py_ssize_t last = len(entry) - 1
        numbers = [self.builder.value_of(node) for node in entry[2:last]]
        if None in numbers:
            self.stream.fail("a piecewise-linear term needs numbers for slopes and breakpoints")
        if numbers[1::2] != sorted(numbers[1::2]):
            self.stream.fail("the breakpoints of a piecewise-linear term must not fall")
        return self.operators.piecewise(numbers[::2], numbers[1::2], entry[last])
