"""A model's bounds are narrowed without the loss of a point, in exact or in floating arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
from random_expressions import random_box, random_points, random_tape
from slow_cases import slow

from expcore._functions._tape import Op
from expmip._api._solve import tighten_box
from expmip._formulas._tape_builder import TapeBuilder

pytestmark = pytest.mark.core
INF = np.inf


def narrowed(tape, lo, hi, lb, ub, integer=False):
    no_rows = np.zeros((0, tape.n)), [], []
    return tighten_box(lb, ub, np.full(tape.n, integer), no_rows, (tape, lo, hi))


@pytest.mark.parametrize("count", [120, slow(800)])
def test_a_point_at_which_the_tape_meets_equalities_stays(count):
    shrunk = 0
    for seed in range(count):
        rng = np.random.default_rng(seed)
        tape, (lb, ub) = random_tape(rng, 3, outputs=3, depth=4), random_box(rng, 3)
        x = random_points(rng, lb, ub, 1)[0]
        values = tape(x)
        if not np.isfinite(values).all():
            continue
        is_fixed = rng.random(3) < 0.4
        lb, ub = np.where(is_fixed, x, lb), np.where(is_fixed, x, ub)
        lb[rng.random(3) < 0.1], ub[rng.random(3) < 0.1] = -INF, INF
        box = narrowed(tape, values, values, lb, ub)
        assert box is not None and (box[0] <= x).all() and (x <= box[1]).all(), seed
        shrunk += (box[0] > lb).any() or (box[1] < ub).any()
    assert shrunk > count / 8


@pytest.mark.parametrize("integer", [False, True])
def test_a_term_that_rounding_absorbs_counts_both_ways(integer):
    builder = TapeBuilder(2)
    absorbed = builder.apply(Op.SUB, builder.apply(Op.ADD, 0, 1), 1)
    tape, lb, ub = builder.tape([absorbed]), np.array([1, 2.0**60]), np.array([3, 2.0**60])
    assert tape(lb)[0] == tape(ub)[0] == 0
    low, high = narrowed(tape, [0], [0], lb, ub, integer)
    assert (low[0], high[0]) == (1, 3)
    low, high = narrowed(tape, [2], [2], lb, ub, integer)
    assert low[0] <= 2 <= high[0]


def test_a_quotient_keeps_its_exact_solution():
    builder = TapeBuilder(2)
    tape = builder.tape([builder.apply(Op.DIV, 0, 1)])
    for top in range(1, 60):
        low, high = narrowed(tape, [49], [49], np.array([top, -INF]), np.array([top, INF]))
        assert low[1] <= Fraction(top, 49) <= high[1] < low[1] + 1e-9


@pytest.mark.parametrize("constant", [INF, -INF, np.nan])
def test_a_constant_that_is_not_finite_proves_nothing(constant):
    builder = TapeBuilder(1)
    tape = builder.tape([builder.apply(Op.MIN, builder.constant(constant), 0)])
    assert np.array_equal(narrowed(tape, [-INF], [0.5], np.zeros(1), np.ones(1)), [[0], [1]])
