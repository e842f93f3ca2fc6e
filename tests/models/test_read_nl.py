"""The .nl reader on files written by hand, whole and damaged."""

import json
import math
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from nl_samples import EVERY_SEGMENT, objective_only, to_binary
from numpy.testing import assert_allclose, assert_array_equal

import expmip
from expmip._models._model import MAX_FILE_BYTES, parse_nl

pytestmark = pytest.mark.core
SHARED = Path(__file__).parents[3] / "shared"
FORMS = {
    "text": EVERY_SEGMENT.encode(),
    "little-endian": to_binary(EVERY_SEGMENT, "<"),
    "big-endian": to_binary(EVERY_SEGMENT, ">"),
    "crlf": EVERY_SEGMENT.replace("\n", "\r\n").encode(),
    "cr": EVERY_SEGMENT.replace("\n", "\r").encode(),
    "bom": EVERY_SEGMENT.encode("utf-8-sig"),
    "utf-16": EVERY_SEGMENT.encode("utf-16"),
    "comments": ("# top\n" + EVERY_SEGMENT.replace("\n", "\t# é 1\n\n# 2\n ")).encode("latin-1"),
}


def parse(data):
    return parse_nl(data.encode() if isinstance(data, str) else data, Path("absent/m.nl"))


def assert_is_the_sample(model):
    x = [0.5, 3, 10, 1, 2]  # the defined variable is 10
    assert model.maximize
    assert_array_equal(model.objective(x), [16])
    assert_array_equal(model.objective.jacobian(x), [[2, 6, 0, 0, 3]])
    assert_array_equal(model.nonlinear.fun(x), [15, 9])
    assert_array_equal(model.nonlinear.jac(x), [[11, 3, 1, 0, 0], [2, 6, 0, -1, 0]])
    assert_array_equal([model.nonlinear.lb, model.nonlinear.ub], [[1, -4], [30.5, np.inf]])
    assert_array_equal(model.linear.A.toarray(), [[0, 0, 1, 0, 12]])
    assert_array_equal([model.linear.lb, model.linear.ub], [[24], [24]])
    assert_array_equal(model.bounds.lb, [-np.inf, -2, -np.inf, 0, 0])
    assert_array_equal(model.bounds.ub, [4, 3, np.inf, 1, np.inf])
    assert_array_equal(model.integrality, [0, 1, 0, 1, 1])
    assert_array_equal(model.x0, [0.5, 0, 0, 0, 2])


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_model(form):
    assert_is_the_sample(parse(FORMS[form]))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_truncation_at_any_byte_never_gives_another_model(form):
    # The last coefficient must be one that a cut changes.
    data = FORMS[form].replace(b"3.00", b"30e-1")
    for size in range(len(data)):
        try:
            model = parse(data[:size])
        except ValueError as error:
            assert ", line " in str(error) or ", offset " in str(error)
        else:
            assert_is_the_sample(model)


def test_losing_a_line_is_an_error():
    lines = EVERY_SEGMENT.splitlines(keepends=True)
    for k in range(len(lines)):
        with pytest.raises(ValueError, match=r"line \d+"):
            parse("".join(lines[:k] + lines[k + 1 :]))


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("o1 v0 v1", -1.5),
        ("o6 v0 v1", 0),
        ("o6 v1 v0", 1.5),
        ("o11 3 v1 v0 n1", 0.5),
        ("o12 3 v0 v1 n1", 2),
        ("o12 1 v0", 0.5),
        ("o48 v0 o16 v1", math.atan2(0.5, -2)),
        ("o76 v1 n3", 8),
        ("o77 v0", 0.25),
        ("o78 n9 v0", 3),
        ("o54 2 s-3 l70000", 69997),
    ],
)
def test_operators_that_pyomo_never_writes(expression, value):
    assert_allclose(parse(objective_only(expression)).objective([0.5, 2]), [value], rtol=1e-15)


def test_depth_is_not_limited_by_the_call_stack():
    model = parse(objective_only("o0 v0 " * 20_000 + "v1"))
    assert model.objective([1, 5]) == 20_005
    assert_array_equal(model.objective.jacobian([1, 5]), [[20_000, 1]])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("g3 1 1 0", "var x;", "line 1: not an .nl file"),
        ("g3 1 1 0", "garbage in", "line 1: not an .nl file"),
        (" 5 3 1 1 1", " 0 3 1 1 1", "line 2: the model has no variables"),
        (" 5 3 1 1 1", " 5 -3 1 1 1", "line 2: .* none negative"),
        (" 5 3 1 1 1", " 5 3 1 1 1 2", "line 2: logical constraints"),
        (" 2 1\n", " 2 1 1 0 0 0\n", "line 3: complementarity"),
        (" 0 0 0 1\n", " 0 1 0 1\n", "line 6: imported functions"),
        (" 1 1 1 0 0", " 3 1 1 0 0", "counts of integer"),
        (" 1 1 1 0 0", " 1 1 3 0 0", "counts of integer"),
        ("o5\nv1", "o5\nv5", "line 18: variable 5 is not defined"),
        ("o5\nv1", "o5\nv-1", "line 18: variable -1 is not defined"),
        ("o5\n", "o56\n", r"line 17: operator o56 \(precision\) is not supported"),
        ("o5\n", "o54\n0\n", "line 18: .* cannot take 0 operands"),
        ("s2", "n__import__('os')", "line 19: expected a number"),
        ("s2", "n1_0", "line 19: expected a number"),
        ("s2", "n2,5", "line 19: expected a number: '2,5'"),
        ("s2", "nnan", "line 19: expected a finite number"),
        ("s2", "l" + "9" * 400, "line 19: this integer is too large"),
        ("C1", "C0", "line 24: segment C0 appears twice"),
        ("C1", "C3", "line 24: row 3 is out of range"),
        ("O0 1", "O0 2", "line 28: an objective's sense"),
        ("2 -4.0", "5 1 1", "line 37: complementarity"),
        ("2 -4.0", "2 -4 .0", "line 37: expected 1 field"),
        ("3 -1.0", "1 -1.0", "line 57: variable 1 is listed twice"),
        ("3 -1.0", "2 -1.0", "do not match the column counts"),
        ("3.00\n", "3.0", "line 64: no line end"),
        ("2 -4.0", "2 −4.0", "line 37: .* non-ASCII character"),
    ],
)
def test_a_fault_is_named_with_its_line(old, new, message):
    assert EVERY_SEGMENT.count(old) == 1
    with pytest.raises(ValueError, match=message):
        parse(EVERY_SEGMENT.replace(old, new))


def test_a_fault_in_a_binary_file_is_named_with_its_offset():
    data = FORMS["little-endian"]
    with pytest.raises(ValueError, match=f"offset {data.rindex(b'G')}: .* segment, found 'Q'"):
        parse(data.replace(b"G", b"Q"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (" 5 3 1", " 1000000000 3 1", "limit of 100,000"),
        (" 5 3 1", " 5 1000000000 1", "limit of 1,000,000"),
        (" 5 3 1", " 100000 1000000 1", "not a defined variable"),
        (" 5 3 1", " 5 3 1000000000", "1 of its 1000000000 objectives"),
        (" 1 0 0 0 0", " 1000000000 0 0 0 0", "1 of its 1000000000 defined"),
        (" 8 3", " 1000000000 3", "8 of its 1000000000 row coefficients"),
        ("o5\n", "o54\n1000000000\n", "expected an expression"),
    ],
)
def test_a_huge_claim_allocates_nothing(old, new, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            parse(EVERY_SEGMENT.replace(old, new))
        assert tracemalloc.get_traced_memory()[1] < 200_000
    finally:
        tracemalloc.stop()


def test_a_file_past_the_size_limit_is_refused(tmp_path):
    with open(tmp_path / "m.nl", "wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(ValueError, match="larger than the limit"):
        expmip.read_nl(tmp_path / "m.nl")


@pytest.mark.parametrize(
    ("nonlinear_counts", "objective", "row"),
    [
        # AMPL and Pyomo: the rows' two variables, then the objective's, counted together.
        ("2 5 0", [2, 3, 4], [0, 1]),
        # JuMP: the smaller group first, and each counted alone.
        ("2 3 0", [2, 3, 4], [0, 1]),
        ("3 2 0", [0, 1], [2, 3, 4]),
    ],
)
def test_integers_are_placed_by_each_writers_convention(nonlinear_counts, objective, row):
    def squares(variables):
        return f"o54\n{len(variables)}\n" + "".join(f"o77\nv{i}\n" for i in variables)

    text = f"g3 1 1 0\n6 1 1\n1 1\n0 0\n{nonlinear_counts}\n0 0\n0 0 0 1 1\n0 0\n0 0\n0 0 0 0 0\n"
    text += f"C0\n{squares(row)}O0 0\n{squares(objective)}r\n1 1\nb\n" + "3\n" * 6
    assert_array_equal(parse(text).integrality, [0, 1, 0, 0, 1, 0])


def test_a_binary_lies_between_0_and_1_whatever_its_bounds_say():
    assert_is_the_sample(parse(EVERY_SEGMENT.replace("0 0.0 1.0", "3")))


def test_of_several_objectives_the_first_is_used():
    text = EVERY_SEGMENT.replace(" 5 3 1", " 5 3 2").replace("d1", "O1 0\nv0\nd1")
    with pytest.warns(UserWarning, match="2 objectives; only the first"):
        assert_is_the_sample(parse(text))


def test_the_sample_solves():
    # z = 2 forces c = 0, so a d <= 30.5. With b = 3 that is a (2 a + 9) <= 30.5.
    model = parse(EVERY_SEGMENT.replace("3\n0 0.0 1.0", "2 0.0\n0 0.0 1.0"))
    result = expmip.solve(model, method="abb")
    a = (math.sqrt(81 + 8 * 30.5) - 9) / 4
    assert result.certified
    assert result.fun == pytest.approx(2 * a + 9 + 6, rel=1e-4)


def test_names(tmp_path):
    path = tmp_path / "plant.v2.nl"
    path.write_text(EVERY_SEGMENT)
    model = expmip.read_nl(path)
    assert (model.variable_names[4], model.linear_names) == ("x[4]", ["c2"])

    path.with_suffix(".col").write_bytes("a\r\nb\r\nc['Köln 1']\r\ny\r\nz".encode("utf-8-sig"))
    path.with_suffix(".row").write_text("range\nfloor\nsum\nprofit\n")
    model = expmip.read_nl(str(path))
    assert model.variable_names == ["a", "b", "c['Köln 1']", "y", "z"]
    assert (model.linear_names, model.nonlinear_names) == (["sum"], ["range", "floor"])

    path.with_suffix(".col").write_text("of\nanother\nmodel\n")
    with pytest.raises(ValueError, match=r"plant\.v2\.col has 3 names where the model needs 5"):
        expmip.read_nl(path)


@pytest.mark.skipif(not SHARED.is_dir(), reason="needs the MINLPLib files")
def test_minlplib_loads_with_its_published_shapes():
    models = {path.stem: expmip.read_nl(path) for path in SHARED.glob("*/*.nl")}
    assert len(models) >= 120
    for name, entry in json.loads((SHARED / "minlplib/index.json").read_text()).items():
        model = models[name]
        assert len(model.integrality) == entry["n"]
        assert model.integrality.sum() == entry["n_integer"]
        assert model.linear.A.shape[0] == entry["linear_rows"]
        assert model.nonlinear.fun.outputs == entry["nonlinear_rows"]
        assert model.maximize == (entry["sense"] == "max")
