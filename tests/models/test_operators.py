"""AMPL's operators that round, compare and choose, against values worked out by hand."""

import itertools
import math
from pathlib import Path

import numpy as np
import pytest
from jump_problems import JumpProblem, model_of, value
from nl_samples import objective_only, to_binary

from expmip._models._model import parse_nl

pytestmark = pytest.mark.core
NAN = math.nan


def objective(expression, n=2):
    return parse_nl(objective_only(expression, n).encode(), Path("m.nl")).objective


@pytest.mark.parametrize(
    ("code", "cases"),
    [
        (4, [(7, 3, 1), (-7, 3, -1), (7, -3, 1), (5.5, 2, 1.5), (1, 0, NAN)]),
        (55, [(7, 2, 3), (-7, 2, -3), (7, -2, -3), (1, 0.1, 10), (1, 0, NAN)]),
        (57, [(2.5, 0, 2), (3.5, 0, 4), (-2.6, 0, -3), (0.15, 1, 0.1), (2.675, 2, 2.67)]),
        (57, [(1250, -2, 1200), (1251, -2, 1300), (0.125, 2.9, 0.12)]),
        (58, [(2.9, 0, 2), (-2.9, 0, -2), (0.29, 2, 0.29), (-1.999, 2, -1.99), (1299, -2, 1200)]),
        (80, [(-4, 0.5, -2), (-3, 2, -9), (3, 2, 9), (0, 2, 0), (-2, -1, -0.5), (0, -1, NAN)]),
    ],
    ids=["mod", "div", "round", "round to hundreds", "trunc", "signpow"],
)
def test_an_operator_with_a_constant_or_a_variable_second(code, cases):
    for a, b, expected in cases:
        for second in ("v1", f"n{b}"):
            np.testing.assert_equal(
                objective(f"o{code} v0 {second}")([a, b])[0] + 0.0, float(expected)
            )


@pytest.mark.parametrize("code", [57, 58], ids=["round", "trunc"])
@pytest.mark.parametrize("x", [0, -2.75, 31, 2363, 1e-40, 3e100, -1e300])
def test_more_decimals_than_a_float_has(code, x):
    tape = objective(f"o{code} v0 v1")
    assert tape([x, 400])[0] == x
    assert tape([x, -400])[0] == 0


def test_round_is_pythons_at_any_size():
    rng, tape = np.random.default_rng(0), objective("o57 v0 v1")
    for x in (rng.normal(size=300) * 10.0 ** rng.integers(-6, 20, 300)).tolist():
        for u in x, float(round(x)):
            assert [tape([u, d])[0] for d in range(23)] == [round(u, d) for d in range(23)]


def test_mod_does_not_round_its_quotient_up():
    assert objective("o4 v0 v1")([1, 0.1])[0] == pytest.approx(math.fmod(1, 0.1))


def test_floor_ceil_and_logistic():
    for x in (-800, -2.5, -2, -1e-300, 0, 0.3, 7, 800):
        assert objective("o13 v0", 1)([x]) == math.floor(x)
        assert objective("o14 v0", 1)([x]) == math.ceil(x)
        share = (1 + math.tanh(x / 2)) / 2
        assert objective("o79 v0", 1)([x]) == pytest.approx(share)
        assert objective("o79 v0", 1).jacobian([x]).item() == pytest.approx(share * (1 - share))


def test_a_power_of_ten_has_a_whole_logarithm():
    digits = objective("o13 o42 v0", 1)
    assert [digits([10.0**k])[0] for k in range(16)] == [*range(16)]


@pytest.mark.parametrize(
    ("expression", "truth"),
    [
        ("o70 3 v0 v1 o22 v0 v1", lambda a, b: a and b and a < b),
        ("o71 3 o24 v0 n2 o29 v1 n1 o34 v0", lambda a, b: a == 2 or b > 1 or not a),
        ("o72 o28 v0 v1 o30 v0 n1 o23 v1 n1", lambda a, b: a != 1 if a >= b else b <= 1),
        ("o73 v0 v1", lambda a, b: bool(a) == bool(b)),
        ("o21 o29 v0 n0 o29 o43 v0 v1", lambda a, b: a > 0 and math.log(a) > b),
        ("o20 o24 v0 n0 o29 o3 v1 v0 n0", lambda a, b: a == 0 or b / a > 0),
    ],
)
def test_logic(expression, truth):
    tape = objective(f"o35 {expression} n5 n7")
    for x in itertools.product([-1, 0, 1, 2], repeat=2):
        assert tape(x) == (5 if truth(*x) else 7)


def test_an_undefined_condition_is_not_false():
    assert np.isnan(objective("o35 o29 o43 v0 n0 n5 n7")([-1, 0]))


@pytest.mark.parametrize("encode", [str.encode, to_binary])
def test_a_piecewise_linear_term_is_zero_at_zero(encode):
    text = objective_only("o64 4 n-2.0 s-1 n0.5 l2 n3.0 n4.0 s-1 v0", 1)
    tape = parse_nl(encode(text), Path("m.nl")).objective
    x = np.linspace(-3, 6, 37)
    expected = np.interp(x, [-3, -1, 0, 2, 4, 6], [3.5, -0.5, 0, 1, 7, 5])
    assert tape.values(x[:, None]).ravel() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("o64 1 n1 v0", "cannot take 1 operands"),
        ("o64 2 n1 v1 n2 v0", "needs numbers for slopes and breakpoints"),
        ("o64 3 n1 n5 n2 n4 n3 v0", "breakpoints .* must not fall"),
        ("o59 1 o22 v0 v1", r"o59 \(count\) is not supported"),
    ],
)
def test_a_bad_expression_is_refused(expression, message):
    with pytest.raises(ValueError, match=rf"m.nl, line \d+: .*{message}"):
        objective(expression)


def test_random_expressions_agree_with_python():
    rng, defined = np.random.default_rng(0), 0
    for problem in map(JumpProblem, range(150)):
        tape = model_of(problem.objective, problem.bounds).objective
        for x in rng.integers(-60, 120, (20, problem.n)) / rng.choice([1, 10, 12], (20, 1)):
            expected = value(problem.objective, x)
            np.testing.assert_allclose(tape(x)[0], expected, rtol=1e-12, atol=1e-12)
            defined += math.isfinite(expected)
    assert defined > 2000
