"""The audit finds no fault in the solver, and finds each one that is planted in it."""

import math
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

pytest.importorskip("mpmath")

import witnesses
from audit import Unsound, audited, extended, provoked
from audited_problems import OPERATIONS, RandomProblem
from slow_cases import slow

import expmip
from expcore._evaluation._caller import Limit, Stop
from expcore._functions._tape import Op, operate
from expmip._abb import _step
from expmip._formulas._tape_builder import TapeBuilder

pytestmark = pytest.mark.core


@pytest.fixture(autouse=True)
def few_nodes(monkeypatch):
    monkeypatch.setattr(_step, "DEFAULT_NODES", 12)


def prove(fun, bounds, **keywords):
    return expmip.minimize(fun, bounds, method="abb", polish=False, **keywords)


def kinked():
    return prove(lambda x: 2 * np.sqrt(x[0]) - abs(x[0]), [(0, 5)])


def wavy():
    return prove(lambda x: np.sin(3 * x[0] * x[1]) + 0.1 * x[0] ** 2 * x[1], [(-1, 2), (-2, 1.5)])


def bilinear():
    return prove(
        lambda x: x[0] * x[2] - 2 * x[1] * x[2] + (x[2] + x[0]) ** 2 - x[1] ** 2,
        [(-1, 2), (-1, 2), (-2, 3)],
        constraints=LinearConstraint([1, 1, 0], 1, 1),
    )


def bowl():
    return prove(lambda x: x[0] ** 2 + x[0] * x[1] + x[1] ** 2 - x[0], [(-2, 2)] * 2)


def ring():
    outside = NonlinearConstraint(lambda x: x[0] ** 2, 1, np.inf)
    return prove(lambda x: (x[0] + 0.1) ** 2, [(-3, 3)], constraints=outside)


def lattice():
    return prove(
        lambda x: np.sin(x[0] * x[1]) + np.cos(x[1] * x[2] + x[0]) + np.sin(x[0] * x[2] - x[1]),
        [(1, 6)] * 3,
        integrality=[True] * 3,
    )


def binary_polynomial():
    return prove(
        lambda x: np.sum(
            np.sin(np.arange(9)) * (2 * x - 1) * np.roll(x, 1) * (np.roll(x, 3) - 0.5)
        ),
        [(0, 1)] * 9,
        integrality=True,
    )


def overriding(name, method):
    """Makes subclasses in which method(the original, *arguments) takes the original's place."""

    def make(base):
        def override(self, *args):
            return method(getattr(super(subclass, self), name), *args)

        subclass = type(base.__name__, (base,), {name: override})
        return subclass

    return make


def editing_cuts(op, edit):
    """Envelopes after which edit(coefficients, regions, limits) changes each new cut on `op`."""
    tables = []

    def columns(freeze, *args):
        tables.append(freeze.__self__)
        return freeze(*args)

    def envelopes(base):
        class Envelopes(base):
            def __init__(self, pool, *args):
                super().__init__(pool, *args)
                self.edited_pool = pool

            def separate(self, *args):
                pool = self.edited_pool
                first, added = pool.rows, super().separate(*args)
                for row in range(first, pool.rows):
                    entries = slice(pool.start[row], pool.start[row + 1])
                    if tables[-1][pool.column[entries.start]].op == op:
                        value, region, limits = map(
                            np.asarray, (pool.value, pool.region, pool.row_range)
                        )
                        edit(value[entries], region[entries], limits[row])
                return added

        return Envelopes

    return {"Columns": overriding("freeze", columns), "Envelopes": envelopes}


def slope_from_beyond_the_kink(value, region, limits):
    if region[1, 0] == 0:
        value[1] = abs(value[1]) * np.sign(value[0])  # the tangent -u, for u


def wrong_corner(value, region, limits):
    # The plane at (a, b) is u v = b u + a v - a b. This moves b to its region's other end.
    a, b = -value[2] / value[0], -value[1] / value[0]
    b = region[2, int(b == region[2, 0])]
    value[1], limits[0] = -value[0] * b, -value[0] * a * b


def rounded_inward(value, region, limits):
    limits[0] += 1e-13 * abs(limits[0])


def no_alpha(term):
    return lambda lifted, steps, curvature: term(lifted, steps, curvature or 1)


def curve_seen_from_one_side(separate, z, box, *_):
    half = box.copy()
    half[:, 0] = np.clip(z, *box.T)
    pool = separate.__self__.audited_pool
    first, added = pool.rows, separate(z, half)
    entries = slice(pool.start[first], pool.start[pool.rows])
    np.asarray(pool.region)[entries] = box[np.asarray(pool.column)[entries]]
    return added


def purge_of_idle_cuts_only(purge, box, patience):
    return purge(np.tile([np.inf, -np.inf], (len(box), 1)), patience)


def negative_root_forgotten(tighten, box):
    is_alive = tighten(box)
    if is_alive and box[0, 0] < 0 < box[0, 1]:
        box[0, 0] = 0
    return is_alive and tighten(box)


def ends_rounded_inward(tighten, box):
    is_alive = tighten(box)
    box[0, 1] = math.nextafter(box[0, 1], box[0, 0])
    return is_alive


def room_halved(tighten, box, cutoff):
    return tighten(box, cutoff / 2 + tighten.__self__.finite_part / 2)


def bound_taken_at_a_corner(bound, cost, duals, box):
    return bound(cost, duals, box[:, [0, 0]].copy())


def empty_without_proof(solve, box, cutoff):
    bound = solve(box, cutoff)
    return math.inf if solve.__self__.solves > 2 else bound


def every_other_leaf(next_leaf, work):
    next_leaf(work)
    return next_leaf(work)


def gap_between_children(children, node, j, below, above):
    return children(node, j, below, math.nextafter(above, math.inf))


def shrunk_past_the_bound(shrink):
    def faulty(bounder, box, wanted):
        is_alive = shrink(bounder, box, wanted)
        box[wanted] = box[wanted] @ [[0.6, 0.4], [0.4, 0.6]]
        return is_alive

    return faulty


def products_of_the_wrong_level(product_rows):
    def faulty(columns, equalities, needed):
        return product_rows(columns, [(r._replace(lo=0, hi=0), 0) for r, _ in equalities], needed)

    return faulty


def squares_too_heavy(factorised):
    def faulty(matrix):
        lower, weights = factorised(matrix)
        return lower, weights + 1e-9

    return faulty


def bound_raised(on_objective, bound):
    return on_objective(bound) + 1


def second_child_dropped(successors, node):
    return successors(node)[:1]


# The step that must be blamed, a problem, and what is changed.
FAULTS = {
    "abs at its kink": ("envelope", kinked, editing_cuts(Op.ABS, slope_from_beyond_the_kink)),
    "McCormick's corner": ("envelope", wavy, editing_cuts(Op.MUL, wrong_corner)),
    "a cut's rounding": ("envelope", wavy, editing_cuts(Op.MUL, rounded_inward)),
    "alpha too small": ("alpha", wavy, {"Term": no_alpha}),
    "slices missed": (
        "slices",
        lambda: prove(lambda x: np.sin(5 * x[0]) * x[0], [(-3, 4)]),
        {"SliceCuts": overriding("separate", curve_seen_from_one_side)},
    ),
    "cut kept": ("region", wavy, {"CutPool": overriding("purge", purge_of_idle_cuts_only)}),
    "one root": (
        "propagation",
        ring,
        {"Propagator": overriding("tighten", negative_root_forgotten)},
    ),
    "one ulp": ("propagation", kinked, {"Propagator": overriding("tighten", ends_rounded_inward)}),
    "reduced costs": ("reduced costs", wavy, {"CutPool": overriding("tighten", room_halved)}),
    "LP bound": ("LP bound", wavy, {"CutPool": overriding("bound", bound_taken_at_a_corner)}),
    "empty box": ("LP bound", wavy, {"Relaxation": overriding("solve", empty_without_proof)}),
    "leaves": ("exhaustion", lattice, {"Enumeration": overriding("next_leaf", every_other_leaf)}),
    "split": ("split", wavy, {"Brancher": overriding("_children", gap_between_children)}),
    "shrinking": ("shrinking", wavy, {"shrink": shrunk_past_the_bound}),
    "product rows": ("formulation", bilinear, {"product_rows": products_of_the_wrong_level}),
    "squares": ("formulation", bowl, {"_factorised": squares_too_heavy}),
    "node bound": ("node bound", wavy, {"Bounder": overriding("on_objective", bound_raised)}),
    "child": ("tree", wavy, {"Tree": overriding("_successors", second_child_dropped)}),
}


@pytest.mark.parametrize(("step", "problem", "fault"), FAULTS.values(), ids=FAULTS)
def test_a_planted_fault_is_caught_at_its_step(step, problem, fault):
    with extended(**fault), audited(), pytest.raises(Unsound) as caught:
        problem()
    assert caught.value.step == step


@pytest.mark.parametrize(
    "problem", [kinked, wavy, bilinear, bowl, ring, lattice, binary_polynomial]
)
def test_the_audit_passes_a_sound_run_and_does_not_steer_it(problem):
    with audited() as counts:
        watched = problem()
    plain = problem()
    assert counts["formulation"] and counts["propagation"]
    assert (watched.fun, watched.dual_bound, watched.nfev) == (
        plain.fun,
        plain.dual_bound,
        plain.nfev,
    )


@pytest.mark.slow
def test_no_step_on_random_problems_loses_a_feasible_point():
    counts = sum((RandomProblem(seed).audit(6) for seed in range(len(OPERATIONS))), Counter())
    steps = {step for step, _, _ in FAULTS.values()} - {"exhaustion"}
    assert all(counts[step] for step in steps), counts


# Every kink, pole and end of a domain lies at 0 or ±1, but for the tangent's poles.
RANGES = [(0, 1), (-1, 0), (0, 3), (-3, 0), (1, 3), (-1, 1), (0, 0), (1, 1), (0, math.pi / 2)]
OF_ONE_OPERAND = [
    *((op, 0) for op in OPERATIONS if op >= Op.NEG or op in (Op.MIN, Op.MAX)),
    *((Op.POWC, exponent) for exponent in (2, 3, -1, -2, 0.5, 1.5, -0.7)),
]
KINK_END_AND_POLE = [(Op.ABS, 0), (Op.POWC, 0.5), (Op.POWC, -1)]


def stop_before_the_lp(relax, node):
    raise Stop(Limit.MAXNODES)


@pytest.mark.parametrize(
    ("op", "constant"),
    [case if case in KINK_END_AND_POLE else slow(*case) for case in OF_ONE_OPERAND],
    ids=lambda a: getattr(a, "name", a),
)
def test_cuts_hold_on_ranges_that_end_at_a_kink_or_a_pole_or_are_one_point(op, constant):
    sides = [(side, False) for side in RANGES] + [(side, True) for side in RANGES[2:4]]
    sides = [
        pair for pair in sides if math.isfinite(operate(op, np.quantile(pair[0], 0.75), constant))
    ]
    builder, parts = TapeBuilder(len(sides)), []
    for x in range(builder.n):
        term = builder.apply(op, x, None if op >= Op.NEG else builder.constant(constant))
        parts += [term, builder.apply(Op.MUL, x, term)]  # the sum gets αBB's cuts, and slices
    bounds, integrality = zip(*sides, strict=True)
    with (
        extended(Bounder=overriding("relax", stop_before_the_lp)),
        provoked(),
        audited() as counts,
    ):
        prove(builder.tape([builder.sum(parts)]), bounds, integrality=integrality)
    assert counts["envelope"] and (counts["slices"] or op in (Op.NEG, Op.POWC))


@pytest.mark.parametrize("op", OPERATIONS, ids=lambda op: op.name)
def test_the_audit_knows_each_operation_and_its_domain(op):
    for u in (-1.5, -1, -0.25, 0, 0.5, 1, 3):
        for v in (-2, 0.5, 3):
            try:
                exact = float(witnesses.operate(op, Fraction(u), Fraction(v)))
            except witnesses.Undefined:
                exact = math.nan
            except witnesses.Extreme:
                continue
            assert exact == pytest.approx(operate(op, u, v), rel=1e-14, nan_ok=True)


def test_an_unknown_operation_stops_the_audit():
    with pytest.raises(NotImplementedError, match="does not know"):
        witnesses.operate(200, Fraction(1), Fraction(1))
