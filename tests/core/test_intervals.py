"""Interval values and propagation lose no point."""

from decimal import Decimal, localcontext
from fractions import Fraction

import numpy as np
import pytest
from random_expressions import EXPONENTS, UNARY, random_box, random_points, random_tape
from slow_cases import slow

from expcore._bounding._interval import enclose
from expcore._functions._tape import Op, operate
from expmip._api._solve import tighten_box
from expmip._formulas._tape_builder import TapeBuilder

pytestmark = pytest.mark.core
INF = np.inf
OPERATIONS = [(op, 0) for op in UNARY if op != Op.NEG] + [(Op.POWC, e) for e in set(EXPONENTS)]


def no_rows(n):
    return np.zeros((0, n)), np.zeros(0), np.zeros(0)


@pytest.mark.parametrize(("op", "exponent"), OPERATIONS)
def test_unary_ranges_enclose_samples_and_are_tight(op, exponent):
    rng = np.random.default_rng(0)
    for scale in [1e-300, 1e-3, 1, 1, 1, 100, 1e17, 1e300] * 20:
        lb, ub = (scale * end for end in random_box(rng, 1))
        lo, hi = enclose(op, (lb[0], ub[0]), exponent)
        values = [operate(op, x, exponent) for x in random_points(rng, lb, ub, 20)[:, 0]]
        assert all(lo <= value <= hi for value in values if not np.isnan(value))
    side = (1.25, 1.5) if op == Op.ACOSH else (0.25, 0.5)
    ends = sorted(operate(op, x, exponent) for x in side)
    assert enclose(op, side, exponent) == pytest.approx(ends, rel=1e-13)


@pytest.mark.parametrize("op", [Op.MUL, Op.POW, Op.ATAN2])
def test_binary_ranges_enclose_samples(op):
    rng = np.random.default_rng(1)
    for _ in range(300):
        lb, ub = random_box(rng, 2)
        lo, hi = enclose(op, (lb[0], ub[0]), (lb[1], ub[1]))
        values = [operate(op, x, y) for x, y in random_points(rng, lb, ub, 20)]
        assert all(lo <= value <= hi for value in values if not np.isnan(value))


def test_ranges_hold_the_exact_result_and_not_only_the_rounded_one():
    rng = np.random.default_rng(2)
    for x, y in (rng.random((300, 2)) * 10.0 ** rng.integers(-200, 3, (300, 2))).tolist():
        lo, hi = enclose(Op.MUL, (x, x), (-y, -y))
        assert lo <= -Fraction(x) * Fraction(y) <= hi
        lo, hi = enclose(Op.POWC, (x, x), -1)
        assert lo <= 1 / Fraction(x) <= hi
        with localcontext(prec=50):
            for op, exact in ((Op.EXP, Decimal(x).exp()), (Op.LOG, Decimal(x).ln())):
                lo, hi = enclose(op, (x, x), 0)
                assert lo < exact < hi


@pytest.mark.parametrize(("count", "fewest"), [(120, 40), slow(600, 250)])
def test_propagation_keeps_every_feasible_sample(count, fewest):
    shrunk = 0
    for seed in range(count):
        rng = np.random.default_rng(seed)
        tape, (lb, ub) = random_tape(rng, 3, outputs=2), random_box(rng, 3)
        integral = (rng.random(3) < 0.3) & (lb % 1 == 0) & (ub % 1 == 0)
        points = random_points(rng, lb, ub)
        points[:, integral] = points[:, integral].round()
        matrix = rng.normal(size=(1, 3))
        values = np.hstack([points @ matrix.T, tape.values(points)])
        is_defined = (np.abs(values) < 1e6).all(axis=1)
        points, values = points[is_defined], values[is_defined]
        if not len(points):
            continue
        lo = values[0] - rng.choice([0, 0.1, INF], 3)
        hi = values[0] + rng.choice([0, 0.1, INF], 3)
        lb[rng.random(3) < 0.2], ub[rng.random(3) < 0.2] = -INF, INF
        box = tighten_box(lb, ub, integral, (matrix, lo[:1], hi[:1]), (tape, lo[1:], hi[1:]))
        assert box is not None, seed
        feasible = points[((lo <= values) & (values <= hi)).all(axis=1)]
        assert ((box[0] <= feasible) & (feasible <= box[1])).all(), seed
        shrunk += (box[0] > lb).any() or (box[1] < ub).any()
    assert shrunk > fewest


def test_free_variables_get_bounds_and_integers_are_rounded():
    builder = TapeBuilder(3)
    disc = builder.tape([builder.sum(builder.apply(Op.MUL, j, j) for j in (0, 1))])
    free, integral = np.full(3, INF), np.array([False, True, False])
    linear = (np.array([[1.0, 1, -1]]), [0], [0])
    lb, ub = tighten_box(-free, free, integral, linear, (disc, [-INF], [6.25]))
    assert lb == pytest.approx([-2.5, -2, -4.5]) and ub == pytest.approx([2.5, 2, 4.5])
    assert tighten_box(-free, free, integral, no_rows(3), (disc, [-INF], [-1])) is None


def test_rounding_in_the_data_cuts_off_no_point():
    empty = (TapeBuilder(2).tape([]), [], [])
    linear = (np.array([[0.1, 0.2]]), [0.3], [0.3])
    lb, ub = tighten_box(np.zeros(2), np.ones(2), np.ones(2, bool), linear, empty)
    assert lb.tolist() == ub.tolist() == [1, 1]
