"""The .nl files that SCIP writes, whose nonlinear rows have no J segment."""

from pathlib import Path

import numpy as np
import pytest
from nl_samples import EVERY_SEGMENT, WITHOUT_NONLINEAR_TERMS, to_binary
from numpy.testing import assert_allclose, assert_array_equal

import expmip
from expmip._models._model import parse_nl

NO_OBJECTIVE = (
    WITHOUT_NONLINEAR_TERMS.replace(" 3 3 1 0 0", " 3 3 0 0 0")
    .replace(" 5 2\n", " 5 0\n")
    .replace("O0 1\nn5.0\n", "")
    .partition("G0")[0]
)
# x y + 3 x <= 1, in AMPL's order of segments. The 3 is in the last of them.
FROM_AMPL = (
    "g3 1 1 0\n 2 1 0 0 0\n 1 0\n 0 0\n 2 0 0\n 0 0 0 1\n 0 0 0 0 0\n 2 0\n 0 0\n 0 0 0 0 0\n"
    "b\n3\n3\nr\n1 1.0\nC0\no2\nv0\nv1\nk1\n1\nJ0 2\n0 3.0\n1 0.0\n"
)


def parse(data):
    return parse_nl(data, Path("absent/m.nl"))


@pytest.mark.parametrize("encode", [str.encode, to_binary])
@pytest.mark.parametrize("text", [WITHOUT_NONLINEAR_TERMS, NO_OBJECTIVE], ids=["max", "none"])
def test_rows_without_terms_are_read(text, encode):
    model = parse(encode(text))
    assert_allclose(model.nonlinear.fun([0.5, 3, 2]), [2.5, 9])
    assert_array_equal(model.linear.A.toarray(), [[1, 0, 12]])
    assert_array_equal(model.integrality, [0, 1, 1])
    assert model.objective([0.5, 3, 2]) == (0 if text is NO_OBJECTIVE else 11.5)


@pytest.mark.parametrize("encode", [str.encode, to_binary])
@pytest.mark.parametrize(
    "text", [WITHOUT_NONLINEAR_TERMS, NO_OBJECTIVE, FROM_AMPL], ids=["max", "none", "ampl"]
)
def test_a_file_cut_at_any_byte_is_refused(text, encode):
    data = encode(text)
    assert parse(data).nonlinear.fun.outputs
    for size in range(len(data)):
        with pytest.raises(ValueError, match=r", (line|offset) \d+"):
            parse(data[:size])


@pytest.mark.parametrize(
    ("text", "lost"),
    [
        (WITHOUT_NONLINEAR_TERMS, "J2 2\n0 1.0\n2 12.0\n"),
        (FROM_AMPL, "J0 2\n0 3.0\n1 0.0\n"),
        (EVERY_SEGMENT, "J1 3\n0 0.0\n1 0.0\n3 -1.0\n"),
    ],
    ids=["scip", "ampl", "every"],
)
def test_a_lost_segment_of_terms_is_noticed(text, lost):
    with pytest.raises(ValueError, match=r"row coefficients \(J\)"):
        parse(text.replace(lost, "").encode())


def test_without_scips_header_only_a_last_g_segment_shows_that_nothing_is_lost():
    scips, usual = " 2 2 0\n", " 2 0 0\n"
    model = parse(WITHOUT_NONLINEAR_TERMS.replace(scips, usual).encode())
    assert_allclose(model.nonlinear.fun([0.5, 3, 2]), [2.5, 9])
    with pytest.raises(ValueError, match="2 of its 5 row coefficients"):
        parse(NO_OBJECTIVE.replace(scips, usual).encode())


@pytest.fixture
def scip():
    library = pytest.importorskip("pyscipopt")
    if library.Model().version() < 10:
        pytest.skip("SCIP writes .nl files from version 10")
    return library


def rewritten(m, folder, **keywords):
    m.writeProblem(str(folder / "m.nl"), verbose=False, **keywords)
    return expmip.read_nl(folder / "m.nl")


@pytest.mark.parametrize("setting", [None, "binary", "comments"])
def test_scip_writes_the_values_that_we_read(scip, setting, tmp_path):
    def rows(f, a, b, c, y):
        return [
            a * b * y + 2 * c + 3 * a,
            f.exp(a) - f.log(c) / f.sqrt(c + 1),
            abs(a - b) ** 1.5 + f.sin(a) * f.cos(c) + a**2,
        ]

    m = scip.Model()
    if setting:
        m.setParam(f"reading/nlreader/{setting}", True)
    a, c = m.addVar("a", lb=-1, ub=4), m.addVar("c", lb=1, ub=9)
    b, y, z = m.addVar("b", "I", -2, 3), m.addVar("y", "B"), m.addVar("z", "I", ub=7)
    m.addCons(c + 12 * z + y <= 31)
    for row in rows(scip, a, b, c, y):
        m.addCons(row <= 30)
    m.setObjective(a + 3 * z + 5, "maximize")
    model = rewritten(m, tmp_path)

    point = {"a": 0.7, "b": -2, "c": 2.5, "y": 1, "z": 4}
    x = [point[name] for name in model.variable_names]
    assert_allclose(model.nonlinear.fun(x), rows(np, *list(point.values())[:4]))
    assert_allclose([model.linear.A @ x, model.objective(x)], [[51.5], [17.7]])
    assert model.integrality.tolist() == [name in "byz" for name in model.variable_names]
    assert model.maximize


def test_a_variable_that_scip_lists_twice_in_a_row_has_the_sum(scip, tmp_path):
    m = scip.Model()
    a, b = m.addVar("a"), m.addVar("b")
    m.addConsCoeff(m.addCons(2 * a + b <= 7), a, 3)
    model = rewritten(m, tmp_path)
    assert dict(zip(model.variable_names, model.linear.A.toarray()[0], strict=True)) == {
        "a": 5,
        "b": 1,
    }


@pytest.mark.parametrize("kind", ["SOS1", "SOS2", "Indicator", "Cardinality", "And"])
def test_scip_leaves_out_the_constraints_that_the_manual_warns_of(scip, kind, tmp_path):
    m = scip.Model()
    a, b, c = binaries = [m.addVar(name, "B") for name in "abc"]
    m.setObjective(a + b - c if kind == "And" else a + b + c, "maximize")
    arguments = {"Indicator": (a <= 0, b), "Cardinality": (binaries, 1), "And": ([a, b], c)}
    getattr(m, f"addCons{kind}")(*arguments.get(kind, (binaries,)))
    model = rewritten(m, tmp_path)
    m.hideOutput()
    m.optimize()
    assert expmip.solve(model, method="abb").fun >= m.getObjVal() + 1
