"""CasADi asks for no result code, and takes the last lines of the .sol file for the point."""

import io
import shlex
import sys
from pathlib import Path

import pytest
from nl_samples import WITHOUT_NONLINEAR_TERMS, objective_only

from expmip._cli._arguments import parse_arguments
from expmip._cli._command import run

MODEL = WITHOUT_NONLINEAR_TERMS  # of three rows; its best point has a = 4 and z = 2


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def answer(model, flags, *settings):
    """The exit status, and the lines of the .sol file."""
    Path("m.nl").write_text(model.replace(" 0 0 0 1\n", f" 0 0{flags}\n"))
    Path("a.sol").touch()
    status = run(parse_arguments(["-oa.sol", "m.nl", "quiet=1", *settings], {}), io.StringIO())
    return status, Path("a.sol").read_text().splitlines()


@pytest.mark.parametrize("flags", ["", " 0", " 0 0", " 0 2"])
@pytest.mark.parametrize("setting", ["method=abb", "maxfun=300"])
def test_without_the_flag_the_file_ends_with_multipliers_and_the_point(flags, setting):
    status, lines = answer(MODEL, flags, setting)
    *counts_and_multipliers, a, _, z = map(float, lines[-10:])
    assert status == 0
    assert counts_and_multipliers == [3, 3, 3, 3, 0, 0, 0]
    assert (a, z) == pytest.approx((4, 2))


@pytest.mark.parametrize("flags", [" 0 1", " 0 3"])
def test_with_the_flag_it_ends_with_the_result_code(flags):
    status, lines = answer(MODEL, flags, "method=abb")
    assert (status, lines[-8:-4], lines[-1]) == (0, ["3", "0", "3", "3"], "objno 0 0")


@pytest.mark.parametrize(
    ("model", "setting", "status", "words"),
    [
        (MODEL.replace("2 1.0\n1 31.0", "2 1.0\n1 -2.0"), "maxfun=50", 3, "infeasible (proved)"),
        (MODEL.replace("1 30.5", "4 7.123"), "maxfun=1", 4, "no feasible point"),
        (objective_only("v0", 1), "maxfun=5000", 5, "unbounded (proved)"),
    ],
    ids=["infeasible", "unknown", "unbounded"],
)
def test_without_a_code_the_exit_status_tells_of_a_failure(model, setting, status, words, capsys):
    assert answer(model, " 0 0", setting)[0] == status
    assert words in capsys.readouterr().err


@pytest.fixture
def casadi(monkeypatch):
    library = pytest.importorskip("casadi")
    if not library.has_nlpsol("ampl"):
        pytest.skip("this CasADi has no AMPL interface")
    monkeypatch.setenv("expmip_options", "method=abb quiet=1")
    return library


def solver_for(casadi, rows):
    x = casadi.SX.sym("x", 2)
    problem = {"x": x, "f": (x[0] - 3) ** 2 + (x[1] - 4) ** 2, "g": casadi.vertcat(*rows(x))}
    command = f"{shlex.quote(sys.executable)} -m expmip"
    return casadi.nlpsol("s", "ampl", problem, {"solver": command, "print_time": False})


@pytest.mark.parametrize("spare_rows", [0, 30])
def test_casadi_gets_the_point(casadi, spare_rows):
    def rows(x):
        return [x[0] ** 2 + x[1] ** 2, *(x[0] / (k + 3) for k in range(spare_rows))]

    found = solver_for(casadi, rows)(lbx=0, ubx=5, lbg=-1, ubg=1)
    assert found["x"].full().ravel() == pytest.approx([0.6, 0.8], abs=1e-3)
    assert not found["lam_g"].full().any()


def test_casadi_gets_an_error_in_place_of_a_point_that_is_none(casadi):
    with pytest.raises(RuntimeError):
        solver_for(casadi, lambda x: [x[0] * x[1]])(lbx=0, ubx=5, lbg=30, ubg=40)
