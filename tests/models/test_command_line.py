"""The `expmip` command, and Pyomo as its client."""

import io
import json
import os
import signal
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from nl_samples import objective_only
from pyomo_samples import free_model, knapsack, pyo, tariffs, written

import expmip
from expmip._cli._arguments import parse_arguments
from expmip._cli._command import run

sol_reader = pytest.importorskip("pyomo.contrib.solver.solvers.asl_sol_reader")


def command(*arguments):
    """The exit status and the report, without the cost of a new process."""
    out = io.StringIO()
    return run(parse_arguments(list(map(str, arguments)), {}), out), out.getvalue()


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def infeasible():
    m = knapsack()
    m.parity = pyo.Constraint(expr=2 * m.a - 2 * m.b == 1)
    return m


def hard_to_satisfy():
    m = knapsack(pyo.Reals)
    m.ripple = pyo.Constraint(expr=pyo.sin(40 * m.a) * pyo.sin(40 * m.b) >= 0.999)
    return m


def test_the_report_names_the_variables(tmp_path):
    status, report = command(written(knapsack(), tmp_path))
    lines = [" ".join(line.split()) for line in report.splitlines()]
    assert status == 0
    assert lines[:3] == ["Result optimal (proved)", "Objective 12 (max)", "Proved bound 12"]
    assert lines[-3:] == ["Best point", "a 4", "b 2"]


@pytest.mark.parametrize(
    ("m", "settings", "verdict", "exit_status", "code"),
    [
        (knapsack(), [], "optimal", 0, 0),
        (knapsack(pyo.Reals), ["maxfun=50"], "feasible", 0, 400),
        (knapsack(pyo.Reals), ["maxtime=0"], "feasible", 0, 401),
        (knapsack(pyo.Reals), ["f_target=9"], "feasible", 0, 402),
        (knapsack(pyo.Reals), ["method=abb"], "optimal", 0, 0),
        (infeasible(), [], "infeasible", 3, 200),
        (hard_to_satisfy(), ["maxfun=1"], "unknown", 4, 470),
    ],
)
def test_every_output_tells_the_same_truth(m, settings, verdict, exit_status, code, tmp_path):
    path = written(m, tmp_path)
    status, text = command(path, "--json", *settings)
    report = strict_json(text)
    assert (status, report["result"]) == (exit_status, verdict)
    assert report["success"] == (exit_status == 0)
    assert report["certified"] == (verdict == "optimal") or verdict == "infeasible"
    assert (report["dual_bound"] is None) == (verdict != "optimal")
    assert report["fun"] == expmip.read_nl(path).objective(report["x"])[0]
    assert not path.with_suffix(".sol").exists()

    assert command(path.with_suffix(""), "-AMPL", *settings)[0] == 0
    with path.with_suffix(".sol").open() as file:
        sol = sol_reader.parse_asl_sol_file(file)
    assert (sol.solve_code, sol.ampl_options) == (code, [1, 1, 0])
    assert sol.primals == (report["x"] if report["success"] else [])


def test_json_stays_strict_when_every_point_fails(tmp_path):
    (tmp_path / "m.nl").write_text(objective_only("o43 o1 n-1 o77 v0", n=1))
    status, text = command(tmp_path / "m.nl", "--json", "--maxfun", "20")
    assert (status, strict_json(text)["fun"]) == (4, None)


def test_ampls_bound_tolerance_is_handed_back(tmp_path):
    text = objective_only("o77 v0", n=1).replace("g3 1 1 0", "g3 1 3 0 1e-7")
    (tmp_path / "m.v2.nl").write_text(text)
    command(tmp_path / "m.v2", "-AMPL", "maxfun=1")
    with (tmp_path / "m.v2.sol").open() as file:
        sol = sol_reader.parse_asl_sol_file(file)
    assert (sol.ampl_options, sol.primals) == ([1, 3, 0, 1e-7], [0])


def test_flags_beat_assignments_which_beat_the_environment():
    variable = "maxfun 7 maxtime = 5 penalty=log gap_rel=.5 checkpoint='C:\\my runs\\a' polish=0"
    arguments = ["stub", "--maxtime", "2", "-AMPL", "maxfun=1e3", "maxtime=3", "--f-target", "-1e3"]
    keywords = parse_arguments(arguments, {"expmip_options": variable}).keywords
    assert keywords == {
        "maxfun": 1000,
        "maxtime": 2,
        "f_target": -1000,
        "penalty": "log",
        "polish": False,
        "checkpoint": "C:\\my runs\\a",
        "options": {"gap_rel": 0.5},
        "disp": True,
    }
    assert "maxfun" not in parse_arguments(["m.nl"], {"expmip_options": variable}).keywords


@pytest.mark.parametrize(
    ("arguments", "variable", "message"),
    [
        ([], "", "required: model"),
        (["m", "n"], "", "expected one model"),
        (["m", "maxiter=3"], "", "unknown setting 'maxiter'; choose from"),
        (["m", "maxfun=2.5"], "", "invalid count value for maxfun"),
        (["m", "--maxfun", "nan"], "", "invalid count value"),
        (["m", "polish=perhaps"], "", "invalid switch value"),
        (["m", "-AMPL"], "maxfun=3 quiet", "in expmip_options, found 'quiet'"),
    ],
)
def test_bad_arguments(arguments, variable, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        parse_arguments(arguments, {"expmip_options": variable})
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flag", "text"),
    [("-v", expmip.__version__), ("--version", expmip.__version__), ("--help", "exit status")],
)
def test_version_and_help(flag, text, capsys):
    with pytest.raises(SystemExit, match="0"):
        parse_arguments([flag], {})
    assert text in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent"], "absent.nl: No such file"),
        (["cut.nl", "-AMPL"], "cut.nl, line "),
        (["m.nl", "--maxfun", "0"], "maxfun must be"),
        (["m.nl", "penalty=cubic"], "penalty must be"),
        (["m.nl", "--checkpoint", "cut.nl"], "cut.nl is not an expmip journal"),
    ],
)
def test_bad_input_gets_one_line(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("cut.nl").write_bytes(written(knapsack(), tmp_path).read_bytes()[:-20])
    assert command(*arguments) == (2, "")
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.glob("*.sol"))


def test_a_sol_file_that_cannot_be_written(tmp_path, capsys):
    (tmp_path / "m.sol").mkdir()
    assert command(written(knapsack(), tmp_path), "-AMPL")[0] == 1
    assert "cannot write the result" in capsys.readouterr().err


@pytest.mark.parametrize("method", ["direct", "abb"])
def test_ctrl_c_reports_the_best_point(method, tmp_path):
    path, out = written(hard_to_satisfy(), tmp_path), io.StringIO()
    parsed = parse_arguments([str(path), "--json", "--method", method, "--gap-rel", "0"], {})
    parsed.keywords["callback"] = lambda x: signal.raise_signal(signal.SIGINT)
    assert run(parsed, out) == 130
    report = strict_json(out.getvalue())
    assert "interrupted" in report["message"]
    assert report["fun"] == expmip.read_nl(path).objective(report["x"])[0]


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
@pytest.mark.slow
def test_ctrl_c_on_a_real_process(tmp_path):
    arguments = [written(knapsack(pyo.Reals), tmp_path), "--maxtime", "100", "--workers", "2"]
    with subprocess.Popen(
        [sys.executable, "-m", "expmip", *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A shell's background job, and so perhaps this test, inherits an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        process.stderr.readline()  # the first line of progress
        process.send_signal(signal.SIGINT)
        report, errors = process.communicate()
    assert process.returncode == 130
    assert "Best point" in report
    assert errors.endswith("expmip: interrupted\n")


def test_progress_goes_to_stderr_unless_quiet(tmp_path, capsys):
    path = written(knapsack(), tmp_path)
    command(path)
    shown = capsys.readouterr()
    assert shown.err
    assert not shown.out
    command(path, "--quiet")
    assert capsys.readouterr() == ("", "")


def test_a_checkpoint_resumes_to_the_unbroken_result(tmp_path):
    path, journal = written(hard_to_satisfy(), tmp_path), tmp_path / "run.journal"
    command(path, "--checkpoint", journal, "maxfun=100")
    short = journal.stat().st_size
    resumed = strict_json(command(path, "--json", "--checkpoint", journal, "maxfun=300")[1])
    unbroken = strict_json(command(path, "--json", "--workers", "-1", "maxfun=300")[1])
    assert journal.stat().st_size > short
    assert resumed | {"seconds": 0} == unbroken | {"seconds": 0}


def test_the_checkpoint_of_an_edited_model_is_refused(tmp_path):
    m, journal = knapsack(pyo.Reals), tmp_path / "run.journal"
    assert command(written(m, tmp_path), "--checkpoint", journal, "maxfun=50")[0] == 0
    m.goal.expr = m.a * m.b + 2 * m.a
    assert command(written(m, tmp_path), "--checkpoint", journal, "maxfun=50") == (2, "")


@pytest.mark.slow
def test_a_real_process_keeps_stdout_for_the_report(tmp_path):
    path = written(knapsack(), tmp_path)
    path.with_suffix(".col").write_text("größe\nb\n", encoding="utf-8")
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    process = subprocess.run(
        [sys.executable, "-m", "expmip", path], capture_output=True, text=True, env=environment
    )
    assert process.returncode == 0
    assert process.stdout.startswith("Result")
    assert r"gr\xf6\xdfe  4" in process.stdout


@pytest.fixture
def pyomo_solver(monkeypatch):
    # The command is installed beside Python, which need not be on the PATH.
    monkeypatch.setenv("PATH", os.environ["PATH"] + os.pathsep + sysconfig.get_path("scripts"))
    return pyo.SolverFactory("asl:expmip")


def test_pyomo_gets_a_proved_optimum(pyomo_solver):
    m = knapsack()
    assert pyo.check_optimal_termination(pyomo_solver.solve(m))
    assert (m.a.value, m.b.value) == (4, 2)


def test_an_unbounded_model_has_its_own_verdict_and_code(tmp_path):
    path = written(free_model(lambda x, y: x), tmp_path)
    status, report = command(path, "--json")
    assert (status, strict_json(report)["result"]) == (5, "unbounded")
    assert command(path, "-AMPL", "method=abb")[0] == 0
    assert path.with_suffix(".sol").read_text().endswith("objno 0 300\n")
    assert strict_json(command(path, "--json", "f_target=-5")[1])["result"] == "feasible"


def one_integer(objective):
    m = pyo.ConcreteModel()
    m.n = pyo.Var(domain=pyo.Integers, bounds=(0, 100))
    m.goal = pyo.Objective(expr=objective(m.n))
    return m


def test_pyomo_gets_the_optimum_of_a_ceiling(pyomo_solver):
    m = one_integer(lambda n: 30 * pyo.ceil(n / 12) - 3 * n)
    assert pyo.check_optimal_termination(pyomo_solver.solve(m))
    assert m.n.value == 96


@pytest.mark.slow
def test_pyomo_gets_the_enumerated_optima_of_its_other_forms(pyomo_solver):
    def cost(n):
        return pyo.Expr_if(pyo.inequality(20, n, 61, strict=True), -n, (n - 70) ** 2 - 55)

    options, m = {"maxfun": 3000}, one_integer(cost)
    pyomo_solver.solve(m, options=options)
    assert m.n.value == min(range(101), key=lambda n: pyo.value(cost(n)))
    m, price = tariffs()
    pyomo_solver.solve(m, options=options)
    assert round(m.x[0].value) == min(range(10), key=lambda k: price((k, 9 - k)))
    results = pyomo_solver.solve(free_model(lambda x, y: x), options=options)
    assert results.solver.termination_condition == pyo.TerminationCondition.unbounded


@pytest.mark.slow
def test_pyomo_passes_options_and_is_told_of_the_limit(pyomo_solver):
    m = knapsack(pyo.Reals)
    results = pyomo_solver.solve(m, options={"maxfun": 700, "polish": True})
    assert results.solver.termination_condition == pyo.TerminationCondition.maxIterations
    assert "700 evaluations" in results.solver.message
    # On the weight row the objective is a (17 - 2 a) / 3, which peaks at a = 4.25.
    assert pyo.value(m.goal) == pytest.approx(289 / 24, rel=1e-3)


@pytest.mark.slow
def test_pyomo_is_told_of_infeasibility(pyomo_solver):
    m = infeasible()
    results = pyomo_solver.solve(m)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    assert m.a.value is None
