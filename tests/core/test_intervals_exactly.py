"""Values, images, preimages and derivatives against mpmath, at kinks, poles and extreme sizes."""

import itertools
import math

import numpy as np
import pytest
from random_expressions import random_box, random_points, random_tape
from slow_cases import slow

from expcore._bounding._interval import (
    enclose,
    narrowed,
    node_ranges,
    operation_range,
    rounded_outputs,
    second_derivatives,
    slopes,
)
from expcore._functions._tape import Op
from expmip._formulas._tape_builder import TapeBuilder

mp = pytest.importorskip("mpmath")
pytestmark = pytest.mark.core

SIZES = [0, 5e-324, 1e-300, 1e-160, 1e-17, 1e-9, 0.5, 1 - 2**-53, 1, 1 + 2**-52, math.pi / 2, 2]
SIZES += [math.pi, 37, 710, 746, 1e9 * math.pi, 1e22, 1e160, 1.7e308]
ENDS = sorted([*map(float, SIZES), *(-float(size) for size in SIZES)])
# Each function, and its first and second derivatives.
FORMULAS = {
    Op.EXP: (mp.exp, mp.exp, mp.exp),
    Op.EXPM1: (mp.expm1, mp.exp, mp.exp),
    Op.LOG: (mp.log, lambda x: 1 / x, lambda x: -(x**-2)),
    Op.LOG10: (mp.log10, lambda x: 1 / (x * mp.ln10), lambda x: -(x**-2) / mp.ln10),
    Op.LOG1P: (mp.log1p, lambda x: 1 / (1 + x), lambda x: -((1 + x) ** -2)),
    Op.SOFTPLUS: (
        lambda x: mp.log1p(mp.exp(x)),
        lambda x: 1 / (1 + mp.exp(-x)),
        lambda x: mp.sech(x / 2) ** 2 / 4,
    ),
    Op.SIN: (mp.sin, mp.cos, lambda x: -mp.sin(x)),
    Op.COS: (mp.cos, lambda x: -mp.sin(x), lambda x: -mp.cos(x)),
    Op.TAN: (mp.tan, lambda x: mp.sec(x) ** 2, lambda x: 2 * mp.tan(x) * mp.sec(x) ** 2),
    Op.ASIN: (mp.asin, lambda x: (1 - x * x) ** -0.5, lambda x: x * (1 - x * x) ** -1.5),
    Op.ACOS: (mp.acos, lambda x: -((1 - x * x) ** -0.5), lambda x: -x * (1 - x * x) ** -1.5),
    Op.ATAN: (mp.atan, lambda x: 1 / (1 + x * x), lambda x: -2 * x / (1 + x * x) ** 2),
    Op.SINH: (mp.sinh, mp.cosh, mp.sinh),
    Op.COSH: (mp.cosh, mp.sinh, mp.cosh),
    Op.TANH: (mp.tanh, lambda x: mp.sech(x) ** 2, lambda x: -2 * mp.tanh(x) * mp.sech(x) ** 2),
    Op.ASINH: (mp.asinh, lambda x: (1 + x * x) ** -0.5, lambda x: -x * (1 + x * x) ** -1.5),
    Op.ACOSH: (mp.acosh, lambda x: (x * x - 1) ** -0.5, lambda x: -x * (x * x - 1) ** -1.5),
    Op.ATANH: (mp.atanh, lambda x: 1 / (1 - x * x), lambda x: 2 * x / (1 - x * x) ** 2),
    Op.ABS: (abs, lambda x: x / abs(x), lambda x: 0 / x),
}
EXPONENTS = [2, 3, -1, -2, 0.5, 1 / 3, 1.5, -0.7, 5e-17, 1 + 2**-52, 0.5 - 2**-54, 101]


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workprec(200):
        yield


def real(formula, *operands):
    """The exact value, or None where there is none."""
    try:
        value = formula(*map(mp.mpf, operands))
    except ZeroDivisionError:
        return None
    return value if isinstance(value, mp.mpf) and mp.isfinite(value) else None


def floats_around(value):
    near = min(max(float(value), -np.finfo(float).max), np.finfo(float).max)
    return (
        near if near <= value else math.nextafter(near, -math.inf),
        near if near >= value else math.nextafter(near, math.inf),
    )


@pytest.mark.parametrize(
    ("op", "exponent"), [(op, 0) for op in FORMULAS] + [slow(Op.POWC, e) for e in EXPONENTS]
)
def test_every_interval_of_a_unary_operation_holds_the_truth(op, exponent):
    e = mp.mpf(exponent)
    powers = (lambda x: x**e, lambda x: e * x ** (e - 1), lambda x: e * (e - 1) * x ** (e - 2))
    truth = {x: [real(formula, x) for formula in FORMULAS.get(op, powers)] for x in ENDS}
    defined = [x for x in ENDS if truth[x][0] is not None]
    assert len(defined) > 5
    around = {x: [y if y is None else floats_around(y) for y in truth[x]] for x in defined}
    # 200 bits cannot tell exp(1e-300) from 1, so a value that seems to be a float may not be one.
    beside = {
        x: (math.nextafter(lo, -math.inf), math.nextafter(hi, math.inf)) if lo == hi else (lo, hi)
        for x, ((lo, hi), *_) in around.items()
    }
    for side in itertools.product([-math.inf, *ENDS], [*ENDS, math.inf]):
        ranges = (
            enclose(op, side, exponent),
            slopes(op, exponent, side),
            second_derivatives(op, exponent, side),
        )
        for x in (x for x in defined if side[0] <= x <= side[1]):
            for order, ((lo, hi), y) in enumerate(zip(ranges, around[x], strict=True)):
                assert y is None or lo <= y[0] <= y[1] <= hi, (side, x, order)
            lo, hi = narrowed(op, exponent, beside[x], side)
            assert lo <= x <= hi, (side, x)


@pytest.mark.parametrize("op", [Op.LOG1P, Op.EXPM1, Op.SOFTPLUS])
@pytest.mark.parametrize("x", [-0.9, -1e-9, 1e-300, 1e-17, 1e-9, 0.3, 30, 700])
def test_the_stable_operations_keep_their_digits(op, x):
    builder = TapeBuilder(1)
    tape = builder.tape([builder.apply(op, 0)])
    value, slope, bend = (float(real(formula, x)) for formula in FORMULAS[op])
    for found, exact in [
        ((tape([x])[0], *enclose(op, (x, x), 0)), value),
        ((tape.jacobian([x])[0, 0], *slopes(op, 0, (x, x))), slope),
        (second_derivatives(op, 0, (x, x)), bend),
    ]:
        np.testing.assert_allclose(found, exact, rtol=1e-13, atol=1e-306)
    origin = narrowed(op, 0, (value, value), (-math.inf, math.inf))
    np.testing.assert_allclose(origin, x, rtol=1e-11, atol=1e-13 if op == Op.SOFTPLUS else 1e-306)


@pytest.mark.parametrize(
    ("op", "formula"),
    [(Op.MUL, mp.fmul), (Op.DIV, mp.fdiv), (Op.POW, mp.power), (Op.ATAN2, mp.atan2)],
)
def test_every_interval_of_a_binary_operation_holds_the_truth(op, formula):
    ends = [-1e200, -3.0, -1.0, -1e-200, -0.0, 0.0, 1e-200, 0.5, 1.0, 2.0, 1e200]
    truth = {point: real(formula, *point) for point in itertools.product(ends, ends)}
    around = {point: floats_around(z) for point, z in truth.items() if z is not None}
    sides = [(lo, hi) for lo in [-math.inf, *ends] for hi in [*ends, math.inf] if lo <= hi]
    for first, second in itertools.product(sides, sides):
        lo, hi = operation_range(op, first, second)
        for (x, y), z in around.items():
            if first[0] <= x <= first[1] and second[0] <= y <= second[1]:
                assert lo <= z[0] <= z[1] <= hi, (first, second, x, y)
                if op == Op.ATAN2 and x == 0:
                    assert lo <= math.atan2(-0.0, y) <= hi  # below the cut


def test_a_tapes_ranges_and_rounding_bounds_hold_its_values():
    widths = []
    for seed in range(200):
        rng = np.random.default_rng(seed)
        tape, box = random_tape(rng, 2), random_box(rng, 2)
        [(lo, hi)] = node_ranges(tape, *box)[np.asarray(tape.roots)]
        for x in random_points(rng, *box, 5):
            if np.isfinite(value := tape(x)[0]):
                [(least, most)] = rounded_outputs(tape, x)
                assert lo <= value <= hi and least <= value <= most, seed
                widths.append((most - least) / (1 + abs(value)))
    assert len(widths) > 500 and np.median(widths) < 1e-13
