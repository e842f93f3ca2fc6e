"""Seeded random expressions and boxes, for the tests of everything that claims to be a bound."""

import numpy as np

from expcore._functions._tape import Op
from expmip._formulas._tape_builder import TapeBuilder

UNARY = [op for op in Op if Op.NEG <= op <= Op.LOG10]
BINARY = [Op.ADD, Op.SUB, Op.MUL] * 3 + [Op.DIV, Op.DIV, Op.POW, Op.MIN, Op.MAX, Op.ATAN2]
EXPONENTS = [2, 2, 2, 3, 4, 5, -1, -2, -3, 0.5, 0.3, 1.5, -0.7]


def random_node(rng, builder, depth):
    draw = rng.random()
    if depth == 0 or draw < 0.1:
        x = int(rng.integers(builder.n))
        if rng.random() < 0.5:
            return x
        return builder.apply(rng.choice([Op.ADD, Op.MUL]), builder.constant(rng.normal()), x)
    u = random_node(rng, builder, depth - 1)
    if draw < 0.3:
        return builder.apply(rng.choice(UNARY), u)
    if draw < 0.5:
        return builder.apply(Op.POW, u, builder.constant(rng.choice(EXPONENTS)))
    return builder.apply(rng.choice(BINARY), u, random_node(rng, builder, depth - 1))


def random_tape(rng, n, outputs=1, depth=3):
    builder = TapeBuilder(n)
    return builder.tape([random_node(rng, builder, depth) for _ in range(outputs)])


def random_box(rng, n):
    """Some sides are wide and some narrow, and some end at whole numbers such as 0 and 1."""
    lb = np.where(rng.random(n) < 0.4, rng.integers(-2, 3, n), rng.normal(size=n))
    return lb, lb + rng.choice([1e-6, 0.1, 1, 1, 3, 8], n)


def random_points(rng, lb, ub, count=200):
    """Many of them lie on faces and corners."""
    return np.clip(lb + rng.uniform(-0.2, 1.2, (count, len(lb))) * (ub - lb), lb, ub)
