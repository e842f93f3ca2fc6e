"""The tape against NumPy's functions and complex-step derivatives."""

import pickle
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import expmip
from expcore._functions._tape import Op, Tape, operate
from expmip._formulas._tape_builder import TapeBuilder

pytestmark = pytest.mark.core

UNARY = {
    Op.NEG: np.negative, Op.ABS: lambda a: a * np.sign(a.real), Op.EXP: np.exp, Op.LOG: np.log,
    Op.SIN: np.sin, Op.COS: np.cos, Op.TAN: np.tan, Op.ASIN: np.arcsin, Op.ACOS: np.arccos,
    Op.ATAN: np.arctan, Op.SINH: np.sinh, Op.COSH: np.cosh, Op.TANH: np.tanh,
    Op.ASINH: np.arcsinh, Op.ACOSH: np.arccosh, Op.ATANH: np.arctanh,
    Op.LOG1P: np.log1p, Op.EXPM1: np.expm1, Op.SOFTPLUS: lambda a: np.log1p(np.exp(a)),
    Op.LOG10: np.log10,
}  # fmt: skip
BINARY = {
    Op.ADD: np.add, Op.SUB: np.subtract, Op.MUL: np.multiply, Op.DIV: np.divide, Op.POW: np.power,
    Op.MIN: np.minimum, Op.MAX: np.maximum,
    Op.ATAN2: lambda a, b: np.arctan(a / b) + np.pi * np.sign(a.real) * (b.real < 0),
}  # fmt: skip
# In exact fractions. The second operand of FLOOR and ROUND is positive.
JUMPING = {
    Op.STEP: lambda a, b: a >= 0,
    Op.FLOOR: lambda a, b: a // b,
    Op.ROUND: lambda a, b: round(a * b),
}


def one_operation(op, exponent=None):
    builder = TapeBuilder(2)
    right = builder.constant(exponent) if op == Op.POWC else 1 if op in BINARY else None
    return builder.tape([builder.apply(op, 0, right)])


def check_against(tape, function):
    points = np.random.default_rng(0).uniform(-2, 2, (60, 2))
    with np.errstate(invalid="ignore"):
        expected = function(*points.T)
    assert_allclose(tape.values(points)[:, 0], expected, rtol=1e-13)
    assert np.isfinite(expected).sum() > 5
    for x, value in zip(points, expected, strict=True):
        slopes = [function(*(x + 1e-30j * step)).imag * 1e30 for step in np.eye(2)]
        assert_allclose(tape.jacobian(x)[0], slopes if np.isfinite(value) else np.nan, rtol=1e-11)


def test_the_tables_cover_every_operation():
    assert {*UNARY, *BINARY, *JUMPING, Op.GATE, Op.POWC, Op.VARIABLE, Op.CONSTANT} == set(Op)


@pytest.mark.parametrize("op", UNARY, ids=lambda op: op.name)
def test_unary(op):
    check_against(one_operation(op), lambda a, b: UNARY[op](a))


@pytest.mark.parametrize("op", BINARY, ids=lambda op: op.name)
def test_binary(op):
    check_against(one_operation(op), BINARY[op])


@pytest.mark.parametrize("exponent", [-3, -1, -0.5, 0, 0.5, 1.7, 2, 3])
def test_constant_power(exponent):
    check_against(one_operation(Op.POWC, exponent), lambda a, b: a**exponent)


@pytest.mark.parametrize(
    ("op", "x"),
    [(Op.LOG, [0, 0]), (Op.DIV, [1, 0]), (Op.POW, [0, -1]), (Op.ATANH, [1, 0])]
    + [(Op.LOG1P, [-1, 0])]
    + [(op, x) for op in BINARY for x in ([np.nan, 0], [1, np.nan])],
)
def test_poles_and_undefined_operands_give_nan(op, x):
    assert np.isnan(one_operation(op)(x)).all()


@pytest.mark.parametrize("op", JUMPING, ids=lambda op: op.name)
def test_a_jump_rounds_nothing_beforehand(op):
    for a in [k / 20 for k in range(-60, 61)] + [5e-324, -5e-324]:
        for b in (1, 0.1, 0.05, 3, 10, 100):
            assert operate(op, a, b) == JUMPING[op](Fraction(a), Fraction(b))
    assert np.isnan(operate(op, np.nan, 1))


def test_a_branch_that_is_not_taken_spoils_neither_value_nor_slope():
    builder = TapeBuilder(1)
    root, minus = builder.apply(Op.POW, 0, builder.constant(0.5)), builder.apply(Op.NEG, 0)
    tape = builder.tape([builder.choice(builder.apply(Op.STEP, minus), minus, root)])
    assert tape.values([[-2], [0], [4]]).ravel().tolist() == [2, 0, 2]
    assert [tape.jacobian([x]).item() for x in (-2, 0, 4)] == [-1, -1, 0.25]
    assert np.isnan(tape([np.nan])).all()


def test_a_norm_has_a_finite_subgradient_at_zero():
    builder = TapeBuilder(2)
    squares = builder.sum(builder.apply(Op.MUL, i, i) for i in range(2))
    tape = builder.tape([builder.apply(Op.POW, squares, builder.constant(0.5))])
    assert_array_equal(tape.jacobian([0, 0]), [[0, 0]])


@pytest.mark.parametrize("seed", range(20))
def test_outputs_that_share_nodes_match_a_direct_evaluation(seed):
    rng = np.random.default_rng(seed)
    builder = TapeBuilder(3)
    x = rng.normal(size=3)
    # Each node beside its value at three complex steps from x.
    pool = [(i, x[i] + 1e-30j * np.eye(3)[i]) for i in range(3)]
    pool += [(builder.constant(c), np.full(3, complex(c))) for c in (0, 1, -0.7)]
    for op in map(Op, rng.choice([Op.ADD, Op.SUB, Op.MUL, Op.SIN, Op.ATAN], 60)):
        (left, a), (right, b) = (pool[k] for k in rng.integers(len(pool), size=2))
        if op in UNARY:
            pool.append((builder.apply(op, left), UNARY[op](a)))
        else:
            pool.append((builder.apply(op, left, right), BINARY[op](a, b)))
    roots, values = zip(*(pool[k] for k in rng.permutation(len(pool))[:25]), strict=True)
    tape = pickle.loads(pickle.dumps(builder.tape(roots)))
    assert_allclose(tape(x), np.real(values)[:, 0], atol=1e-12)
    assert_allclose(tape.jacobian(x), np.imag(values) * 1e30, atol=1e-12)


def test_the_builder_shares_folds_and_drops():
    builder = TapeBuilder(2)
    builder.apply(Op.EXP, 0)
    three = builder.apply(Op.ADD, builder.constant(1), builder.constant(2))
    assert builder.value_of(three) == 3
    assert builder.apply(Op.MUL, 0, 1) == builder.apply(Op.MUL, 1, 0)
    tape = builder.tape([builder.apply(Op.MUL, 1, three)])
    assert list(tape.op) == [Op.VARIABLE, Op.VARIABLE, Op.CONSTANT, Op.MUL]


def test_folding_keeps_the_domain():
    builder = TapeBuilder(1)
    log, zero = builder.apply(Op.LOG, 0), builder.constant(0)
    tape = builder.tape([builder.apply(op, log, zero) for op in (Op.MUL, Op.POW)])
    assert_array_equal(tape.values([[2], [-2]]), [[0, 1], [np.nan, np.nan]])


@pytest.mark.parametrize(
    "change",
    [
        {"n": 2},
        {"op": [Op.VARIABLE, 99]},
        {"op": [Op.EXP, Op.VARIABLE]},
        {"op": [Op.VARIABLE, Op.POWC]},
        {"left": [0, 1]},
        {"right": [0, -1]},
        {"constant": [0]},
        {"roots": [2]},
    ],
)
def test_a_malformed_tape_is_refused(change):
    good = {"n": 1, "op": [Op.VARIABLE, Op.EXP], "left": [0, 0], "right": [0, 0]}
    good |= {"constant": [0, 0], "roots": [1]}
    assert Tape(**good)([0]) == 1
    with pytest.raises(ValueError, match=r"tape|POWC"):
        Tape(**good | change)


@pytest.mark.parametrize("method", ["__call__", "jacobian"])
def test_a_point_of_the_wrong_length_is_refused(method):
    with pytest.raises(ValueError, match="2 entries, not 3"):
        getattr(one_operation(Op.ADD), method)([1, 2, 3])


ARITHMETIC = [Op.ADD, Op.ADD, Op.SUB, Op.MUL, Op.MUL, Op.MUL, Op.NEG, Op.POWC]
EDGES = [0, -0.0, 1, -1, 2, 0.5, np.inf, -np.inf, np.nan, 1e-160, 1e160, 5e-324]


def random_tape(rng, outputs):
    """Not from the builder, which would fold and reorder what a tape must also get right."""
    n, size = 4, 90
    constant = np.zeros(size)
    constant[n:12] = [2, 1, -1, *rng.normal(size=4), rng.choice(EDGES)]
    op, left, right = np.zeros((3, size), int)
    op[n:12] = Op.CONSTANT
    for k in range(12, size):
        op[k] = rng.choice(ARITHMETIC) if rng.random() < 0.9 else rng.integers(Op.ADD, len(Op))
        left[k], right[k] = (rng.choice([k - 1, k - 2, *rng.integers([k, n, 12])]) for _ in "lr")
        if op[k] == Op.POWC:
            right[k] = rng.choice([n, n, n, rng.integers(n, 12)])
        elif Op.NEG <= op[k] < Op.FLOOR:
            right[k] = left[k]
    return Tape(n, op, left, right, constant, rng.integers(size, size=outputs))


def random_points(rng, count):
    points = rng.normal(size=(count, 4))
    return np.where(rng.random(points.shape) < 0.1, rng.choice(EDGES, points.shape), points)


def node_by_node(tape, x):
    values = [*x, *tape.constant[tape.n : tape.first_operation]]
    for k in range(tape.first_operation, tape.size):
        values.append(operate(tape.op[k], values[tape.left[k]], values[tape.right[k]]))
    return np.array(values)


def assert_same_bits(actual, expected):
    bits = [np.where(np.isnan(a), np.nan, a).view(np.int64) for a in (actual, expected)]
    assert_array_equal(*bits)


@pytest.mark.parametrize("seed", range(40))
def test_no_bit_depends_on_the_batch_or_the_instruction_set(seed):
    rng = np.random.default_rng(seed)
    tape, points = random_tape(rng, [3, 12, 60][seed % 3]), random_points(rng, 19)
    expected = np.array([node_by_node(tape, x)[tape.roots] for x in points])
    for _ in ("the best instruction set", "the baseline"):
        for size in range(1, len(points) + 1):
            batches = np.split(points, range(size, len(points), size))
            assert_same_bits(np.vstack([tape.values(batch) for batch in batches]), expected)
        tape.forgo_avx2()


@pytest.mark.parametrize("seed", range(12))
def test_no_bit_of_a_gradient_depends_on_the_other_outputs(seed):
    rng = np.random.default_rng(seed)
    tape = random_tape(rng, [5, 200][seed % 2])  # too many for each to have its own sweep
    fields = tape.n, tape.op, tape.left, tape.right, tape.constant
    alone = {root: Tape(*fields, [root]) for root in tape.roots}
    for x in random_points(rng, 5):
        expected = np.vstack([alone[root].jacobian(x) for root in tape.roots])
        assert_same_bits(tape.jacobian(x), expected)


@pytest.mark.parametrize("maxfun", [1, 2, 7, 8, 9, 10, 45])
def test_a_budget_ends_within_a_batch_of_a_tape(maxfun):
    tape, box = one_operation(Op.ATAN2), [(-1, 2), (-3, 1)]
    options = {"maxfun": maxfun, "locally_biased": False}
    batched = expmip.direct(tape, box, **options)
    singly = expmip.direct(lambda x: tape(x)[0], box, **options)
    assert batched.nfev == singly.nfev == maxfun
    assert (batched.fun, *batched.x) == (singly.fun, *singly.x)
