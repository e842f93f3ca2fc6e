"""Lifting keeps a function's values, Hessians are enclosed, and cuts and LP bounds stay below."""

from fractions import Fraction

import numpy as np
import pytest
from random_expressions import random_box, random_points, random_tape
from scipy import sparse
from scipy.optimize import linprog
from slow_cases import slow

from expcore._bounding._cutting._cuts import AlphaCuts, CutPool, Envelopes, SliceCuts, Term
from expcore._bounding._propagation import Propagator
from expmip._abb._relaxation._sums_of_squares import _factorised
from expmip._abb._relaxation._terms import curvatures, curves, steps_to
from expmip._formulas._columns import Columns, Row
from expmip._formulas._lifting import Lifter
from expmip._formulas._tape_builder import TapeBuilder
from expmip._formulas._tighten import matrix_forms
from expmip._formulas._tracer import trace

pytestmark = pytest.mark.core
INF = np.inf


class Lifting:
    """A tape's one output as a column, with every kind of cut on both sides of every column."""

    def __init__(self, tape, lb, ub, integral):
        self.n, columns = len(lb), Columns(lb, ub, integral)
        self.column = columns.linear(Lifter(columns).lift(tape)[0])
        self.curvature = curvatures(columns).get(self.column, 0)
        self.steps = steps_to(columns, self.column)
        lifted = columns.freeze([Row({}, -INF, INF)], {})
        self.first_box, self.propagator = columns.box(), Propagator(lifted)
        self.pool, sides = (
            CutPool(lifted, [0], np.ones(len(columns))),
            np.full(len(columns), 3, "B"),
        )
        self.envelopes = Envelopes(self.pool, sides, self.first_box)
        self.term = Term(lifted, self.steps, self.curvature)
        self.alpha = AlphaCuts(self.pool, [self.term], sides, self.first_box)
        self.slices = SliceCuts(
            self.pool,
            [Term(lifted, steps, 0) for steps in curves(columns, {self.column})],
            sides,
            self.first_box,
        )

    def box(self, lb, ub):
        box = self.first_box.copy()
        box[: self.n] = np.c_[lb, ub]
        return box if self.propagator.tighten(box) else None

    def cuts(self):
        lo, _, starts, columns, values = self.pool.export(1)
        shape = len(lo), len(self.first_box)
        return sparse.csr_array((values, columns, [*starts, len(values)]), shape).toarray(), lo


def random_case(seed, whole=0.0):
    """A lifted expression, and points at which it is defined and not extreme."""
    rng = np.random.default_rng(seed)
    tape, (lb, ub) = random_tape(rng, 3), random_box(rng, 3)
    integral = (rng.random(3) < whole) & (lb % 1 == 0) & (ub % 1 == 0)
    points = random_points(rng, lb, ub, 30)
    points[:, integral] = points[:, integral].round()
    points = points[np.abs(tape.values(points)[:, 0]) < 1e6]
    return rng, tape, Lifting(tape, lb, ub, integral), points


def traced(fun, n):
    builder = TapeBuilder(n)
    return builder.tape(trace(builder, fun, (), "f"))


@pytest.mark.parametrize("count", [60, slow(300)])
def test_lifted_intervals_enclose_the_tapes_values(count):
    for seed in range(count):
        _, tape, lifting, points = random_case(seed, whole=0.5)
        for x, value in zip(points[:6], tape.values(points)[:6, 0], strict=True):
            doubt = 1e-9 * (1 + abs(value))  # the tape itself rounds
            for box in (lifting.first_box, lifting.box(x, x)):
                lo, hi = box[lifting.column]
                assert lo - doubt <= value <= hi + doubt, seed


@pytest.mark.parametrize(("count", "fewest"), [(80, 15), slow(400, 100)])
def test_interval_hessians_enclose_sampled_ones(count, fewest):
    checked = 0
    for seed in range(count):
        rng, tape, lifting, points = random_case(seed)
        if not len(points) or lifting.curvature:
            continue
        box = lifting.first_box.copy()
        near = points[0] + rng.choice([1e-3, 0.1, 10]) * np.array([[-1], [1]])
        lb, ub = box[:3].T[:] = near.clip(*box[:3].T)
        hessian = lifting.alpha.hessian(lifting.term, box)
        used = [j for j in lifting.steps if j < 3]
        if hessian is None or not used or np.abs(hessian).max() > 1e4 or (ub - lb).min() < 1e-4:
            continue
        for x in rng.uniform(lb + 1e-5, ub - 1e-5, (5, 3)):
            rows = [tape.jacobian(x + h)[0] - tape.jacobian(x - h)[0] for h in 1e-6 * np.eye(3)]
            sampled = np.array(rows)[np.ix_(used, used)] / 2e-6
            doubt = 1e-4 * (1 + np.abs(sampled).max())
            assert not (sampled < hessian[..., 0] - doubt).any(), seed
            assert not (sampled > hessian[..., 1] + doubt).any(), seed
        checked += 1
    assert checked > fewest


def test_hessian_and_alpha_match_a_worked_example():
    # For x² y on [1, 2] × [1, 3]: H = [[2y, 2x], [2x, 0]] and d = (1, 2), so α = (3, 1).
    tape = traced(lambda x: x[0] ** 2 * x[1], 2)
    lifting = Lifting(tape, np.array([1.0, 1]), np.array([2.0, 3]), np.zeros(2, bool))
    hessian = lifting.alpha.hessian(lifting.term, lifting.first_box)
    assert hessian == pytest.approx(np.array([[[2, 6], [2, 4]], [[2, 4], [0, 0]]]))
    z = np.array([1.5, 2, 2.25, -9])
    assert lifting.alpha.separate(z, lifting.first_box) == 1
    [cut], [limit] = lifting.cuts()
    assert (limit - cut[:3] @ z[:3]) / cut[3] == pytest.approx(4.5 - 3 * 0.25 - 1 * 1)


def assert_cuts_hold(rng, lifting, points):
    """Cuts made on one part of the box hold on any other part for which the pool keeps them."""
    exact = [lifting.box(x, x) for x in points]
    exact = np.array([box.mean(axis=1) for box in exact if np.ptp(box, axis=1).max() < 1e-9])
    made = np.zeros(3, int)
    for _ in range(4 if len(exact) > 1 else 0):
        corners = exact[rng.choice(len(exact), rng.choice([2, 8]))][:, : lifting.n]
        lb, ub = corners.min(axis=0), corners.max(axis=0)
        box = lifting.box(lb, ub)
        inside = exact[((lb <= exact[:, : lifting.n]) & (exact[:, : lifting.n] <= ub)).all(axis=1)]
        lifting.pool.purge(box, 100)
        for z in inside[:3] + rng.normal(size=inside[:3].shape):
            made += [c.separate(z, box) for c in (lifting.envelopes, lifting.alpha, lifting.slices)]
        cuts, limits = lifting.cuts()
        doubt = 1e-12 * (1 + np.abs(inside) @ np.abs(cuts).T)
        assert (inside @ cuts.T >= limits - doubt).all()
    return made


@pytest.mark.filterwarnings("ignore:invalid value", "ignore:overflow")
@pytest.mark.parametrize(("count", "fewest"), [(60, [300, 75, 30]), slow(300, [2000, 500, 200])])
def test_underestimators_lie_below_random_functions(count, fewest):
    made = 0
    for seed in range(count):
        rng, _, lifting, points = random_case(seed, whole=0.5)
        made += assert_cuts_hold(rng, lifting, points)
    assert (made > fewest).all()


@pytest.mark.parametrize(
    ("fun", "curvature"),
    [
        (lambda x: np.sqrt(np.sum((x - 1) ** 2) + 0.1), 1),
        (lambda x: np.sqrt(x[0] ** 2 - 0.01 * x[1] ** 2), 0),
        (lambda x: np.log(np.exp(x[0]) + 2 * np.exp(x[1] - x[2])), 1),
        (lambda x: x[0] ** 2 / x[1], 1),
        (lambda x: x[0] ** 1.5 / x[1], 0),
        (lambda x: np.prod(x**-0.3), 1),
        (lambda x: np.sqrt(x[0] * x[1]), -1),
        (lambda x: np.prod(x**0.3), -1),
        (lambda x: np.prod(x**0.4), 0),
        (lambda x: np.sum(x / 4 * np.log(x / 4)) + x[0] * x[1] * np.log(x[0]), 0),
    ],
)
def test_known_curvature_is_recognised_and_true(fun, curvature):
    rng, lb, ub = np.random.default_rng(0), np.full(3, 0.5), np.full(3, 4.0)
    lifting = Lifting(traced(fun, 3), lb, ub, np.zeros(3, bool))
    assert lifting.curvature == curvature
    assert assert_cuts_hold(rng, lifting, random_points(rng, lb, ub, 60))[0]


@pytest.mark.parametrize("power", [2, 4])
def test_tangents_on_the_whole_line_hold_in_exact_arithmetic(power):
    free = np.array([INF])
    lifting = Lifting(traced(lambda x: x[0] ** power, 1), -free, free, np.zeros(1, bool))
    points = np.random.default_rng(0).normal(size=20)
    for x in points:
        assert lifting.envelopes.separate(np.array([x, -1]), lifting.first_box) == 1
    for x, (slope, weight), limit in zip(points, *lifting.cuts(), strict=True):
        for at in map(Fraction, (x, x + 1e-9, x - 1e-9, 1e30, -1e30)):
            assert Fraction(slope) * at + Fraction(weight) * at**power >= limit


@pytest.mark.parametrize("rank", [2, 5])
def test_sums_of_squares_stay_below_a_quadratic_in_exact_arithmetic(rank):
    exact = np.vectorize(Fraction, otypes=[object])
    for seed in range(20):
        rng = np.random.default_rng(seed)
        factor = rng.normal(size=(5, rank)) * 10.0 ** rng.integers(-3, 4, (5, 1))
        matrix = factor @ factor.T
        lower, weights = _factorised(matrix)
        for x in np.linalg.eigh(matrix)[1].T:
            squares = ((exact(x) @ exact(lower)) ** 2).sum() + exact(weights) @ exact(x) ** 2
            loss = exact(x) @ exact(matrix) @ exact(x) - squares
            assert 0 <= loss < 1e-8 * matrix.diagonal() @ x**2
    assert _factorised(np.array([[1.0, 2], [2, 1]])) is None


def test_a_split_loses_no_whole_value_of_a_sum_that_outgrows_the_floats():
    columns = Columns(np.zeros(3), np.full(3, 9e15), np.ones(3, bool))
    total = columns.linear(dict.fromkeys(range(3), Fraction(1)))
    lifted = columns.freeze([Row({}, -INF, INF)], {})
    for at in (5.5, 2.0**53 - 1, 2.0**53, 2e16):
        below, above = lifted.split(total, 0, at, 2.7e16)
        assert below <= at <= above and int(above) - int(below) <= 1


def test_lp_bounds_are_safe_for_any_multipliers_and_tight_for_the_right_ones():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        matrix, cost, limits = rng.normal(size=(4, 5)), rng.normal(size=5), rng.random(4)
        columns = Columns(-np.ones(5), np.ones(5), np.zeros(5, bool))
        rows = list(map(Row, matrix_forms(matrix), [-INF] * 4, limits))
        pool = CutPool(columns.freeze(rows, {}), range(4), np.ones(5))
        lp = linprog(cost, matrix, limits, bounds=(-1, 1))
        assert pool.bound(cost, lp.ineqlin.marginals, columns.box()) == pytest.approx(lp.fun)
        for noise in (1e-9, 1e-3, 10, np.nan):
            duals = lp.ineqlin.marginals + noise * rng.normal(size=4)
            assert pool.bound(cost, duals, columns.box()) <= lp.fun + 1e-14
