"""AMPL's operators in terms of a tape's, with the values that AMPL's solver library gives them."""

cimport cython
from libc.float cimport DBL_MAX_10_EXP

from expcore._functions._tape cimport Op

cdef const int MOST_DECIMALS = 150  # more would overflow when they scale a large number

# AMPL's operator numbers.
cdef enum:
    MOD = 4, LESS = 6, FLOOR = 13, CEIL = 14, OR = 20, AND = 21, LT = 22, LE = 23, EQ = 24
    GE = 28, GT = 29, NE = 30, NOT = 34, CHOICE = 35, SQRT = 39, DIV = 55, ROUND = 57, TRUNC = 58
    PIECEWISE = 64, ALL = 70, ANY = 71, IMPLIES = 72, IFF = 73, SQUARE = 77, LOGISTIC = 79
    SIGNPOW = 80
# Those that are one operation of a tape, or a chain of them.
cdef dict UNARY = {
    15: Op.ABS, 16: Op.NEG, 37: Op.TANH, 38: Op.TAN, 40: Op.SINH, 41: Op.SIN, 42: Op.LOG10,
    43: Op.LOG, 44: Op.EXP, 45: Op.COSH, 46: Op.COS, 47: Op.ATANH, 49: Op.ATAN, 50: Op.ASINH,
    51: Op.ASIN, 52: Op.ACOSH, 53: Op.ACOS,
}
cdef dict BINARY = {
    0: Op.ADD, 1: Op.SUB, 2: Op.MUL, 3: Op.DIV, 5: Op.POW, 48: Op.ATAN2, 76: Op.POW, 78: Op.POW,
}
cdef dict LISTS = {11: Op.MIN, 12: Op.MAX, 54: Op.ADD}
cdef dict CHAINS = BINARY | LISTS
cdef dict ARITIES = (
    dict.fromkeys([*UNARY, FLOOR, CEIL, NOT, SQRT, SQUARE, LOGISTIC], 1)
    | dict.fromkeys([*BINARY, MOD, LESS, DIV, ROUND, TRUNC, SIGNPOW], 2)
    | dict.fromkeys([OR, AND, IFF, LT, LE, EQ, GE, GT, NE], 2)
    | dict.fromkeys([CHOICE, IMPLIES], 3)
)
cdef set LOGICAL = {OR, AND, IFF, LT, LE, EQ, GE, GT, NE, NOT, ALL, ANY}
cdef dict UNSUPPORTED = {56: "precision", 59: "count", 60: "numberof", 74: "alldiff"}


@cython.final
cdef class Operators:
    """Operands and results are nodes."""

    cdef Builder builder
    cdef set conditions  # the nodes that are known to be 0 or 1

    def __cinit__(self, Builder builder not None):
        self.builder, self.conditions = builder, set()

    cdef apply(self, int code, list operands):
        node = operands[0]
        if code in UNARY:
            return self.unary(UNARY[code], node)
        if code in CHAINS:
            for operand in operands[1:]:
                node = self.binary(CHAINS[code], node, operand)
            return node
        if code in LOGICAL:
            node = self.logic(code, operands)
            self.conditions.add(node)
            return node
        if code == CHOICE or code == IMPLIES:
            return self.builder.choice(self.truth(node), operands[1], operands[2])
        return self.arithmetic(code, node, operands[len(operands) - 1])

    cdef unary(self, int op, u):
        return self.builder.combine(op, u, u)

    cdef binary(self, int op, u, v):
        return self.builder.combine(op, u, v)

    cdef with_number(self, int op, u, double number):
        return self.builder.combine(op, u, self.builder.constant(number))

    cdef truth(self, u):
        if u in self.conditions:
            return u
        return self.builder.negation(self.builder.equal(u, self.builder.constant(0)))

    cdef logic(self, int code, list operands):
        cdef Builder builder = self.builder
        u, v = operands[0], operands[len(operands) - 1]
        if code == GE or code == LE:
            return builder.at_least(u, v) if code == GE else builder.at_least(v, u)
        if code == LT or code == GT:
            return builder.negation(self.logic(GE if code == LT else LE, operands))
        if code == EQ or code == NE:
            return builder.equal(u, v) if code == EQ else builder.negation(builder.equal(u, v))
        u = self.truth(u)
        if code == NOT:
            return builder.negation(u)
        if code == IFF:
            return builder.choice(u, self.truth(v), builder.negation(self.truth(v)))
        # Once the answer is known, the later operands may be undefined.
        for v in operands[1:]:
            if code == AND or code == ALL:
                u = self.binary(Op.GATE, u, self.truth(v))
            else:
                v = builder.negation(self.truth(v))
                u = builder.negation(self.binary(Op.GATE, builder.negation(u), v))
        return u

    cdef arithmetic(self, int code, u, v):
        one = self.builder.constant(1)
        if code == SQRT or code == SQUARE:
            return self.with_number(Op.POW, u, 0.5 if code == SQRT else 2)
        if code == LESS:
            return self.with_number(Op.MAX, self.binary(Op.SUB, u, v), 0)
        if code == FLOOR:
            return self.binary(Op.FLOOR, u, one)
        if code == CEIL:
            return self.unary(Op.NEG, self.binary(Op.FLOOR, self.unary(Op.NEG, u), one))
        if code == DIV:
            return self.odd(Op.FLOOR, self.binary(Op.DIV, u, v), one)
        if code == MOD:
            return self.remainder(u, self.unary(Op.ABS, v))
        if code == LOGISTIC:
            u = self.unary(Op.EXP, self.unary(Op.NEG, u))
            return self.binary(Op.DIV, one, self.binary(Op.ADD, one, u))
        if code == SIGNPOW:
            return self.signed_power(u, v)
        return self.to_decimals(code, u, self.odd(Op.FLOOR, v, one))

    cdef remainder(self, u, v):
        """It has the sign of u and is at most v, even where the quotient overflows."""
        rest = self.binary(Op.SUB, u, self.binary(Op.MUL, v, self.odd(Op.FLOOR, u, v)))
        least = self.binary(Op.MAX, self.with_number(Op.MIN, u, 0), self.unary(Op.NEG, v))
        most = self.binary(Op.MIN, self.with_number(Op.MAX, u, 0), v)
        return self.binary(Op.MIN, self.binary(Op.MAX, rest, least), most)

    cdef odd(self, int op, u, v):
        """The odd function that is op(u, v) for u >= 0, where op(0, v) is 0."""
        above = self.binary(op, self.with_number(Op.MAX, u, 0), v)
        below = self.binary(op, self.with_number(Op.MAX, self.unary(Op.NEG, u), 0), v)
        return self.binary(Op.SUB, above, below)

    cdef signed_power(self, u, exponent):
        if (self.builder.value_of(exponent) or 0) > 0:
            return self.odd(Op.POW, u, exponent)
        sign = self.with_number(Op.SUB, self.with_number(Op.MUL, self.unary(Op.STEP, u), 2), 1)
        return self.binary(Op.MUL, sign, self.binary(Op.POW, self.unary(Op.ABS, u), exponent))

    cdef to_decimals(self, int code, u, decimals):
        """ROUND or TRUNC. Only whole powers of ten are used, as those are exact."""
        cdef Builder builder = self.builder
        if code == TRUNC and builder.value_of(decimals) == 0:
            return self.odd(Op.FLOOR, u, builder.constant(1))
        fine = self.power_of_ten(decimals, MOST_DECIMALS)
        coarse = self.power_of_ten(self.unary(Op.NEG, decimals), DBL_MAX_10_EXP)
        scaled = self.binary(Op.DIV, u, coarse)
        count = self.binary(Op.ROUND, scaled, fine)
        if code == TRUNC:
            # 0.29 stays as it is, though it is stored as a little less.
            nearest = self.binary(Op.MUL, self.binary(Op.DIV, count, fine), coarse)
            is_over = builder.negation(builder.at_least(u, nearest))
            is_under = builder.negation(builder.at_least(nearest, u))
            back = builder.choice(self.unary(Op.STEP, u), self.unary(Op.NEG, is_over), is_under)
            count = self.binary(Op.ADD, count, back)
        result = self.binary(Op.MUL, self.binary(Op.DIV, count, fine), coarse)
        if builder.value_of(decimals) == 0:
            return result
        # Where floats lie further apart than the decimals, scaling there and back would move u.
        limit = self.binary(Op.DIV, builder.constant(2.0**53), fine)
        return builder.choice(builder.at_least(self.unary(Op.ABS, scaled), limit), u, result)

    cdef power_of_ten(self, exponent, double most):
        exponent = self.with_number(Op.MIN, self.with_number(Op.MAX, exponent, 0), most)
        return self.binary(Op.POW, self.builder.constant(10), exponent)

    cdef piecewise(self, list slopes, list breakpoints, u):
        """The continuous function with these slopes that is 0 at 0."""
        cdef Py_ssize_t k, at_zero = 0
        hinges = []
        for k in range(len(breakpoints)):
            beyond = self.with_number(Op.SUB, u, breakpoints[k])
            if breakpoints[k] <= 0:
                beyond, at_zero = self.unary(Op.NEG, beyond), k + 1
            hinge = self.with_number(Op.MAX, beyond, 0)
            hinges.append(self.with_number(Op.MUL, hinge, slopes[k + 1] - slopes[k]))
        return self.builder.sum([self.with_number(Op.MUL, u, slopes[at_zero]), *hinges])
