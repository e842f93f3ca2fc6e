"""The flags of AMPL's solver library, and the .sol file as JuMP reads it."""

import io
from pathlib import Path

import pytest
from nl_samples import WITHOUT_NONLINEAR_TERMS

from expmip._cli._arguments import parse_arguments
from expmip._cli._command import run

MODEL = WITHOUT_NONLINEAR_TERMS  # whose best point has a = 4 and z = 2
INFEASIBLE = MODEL.replace("2 1.0\n1 31.0", "2 1.0\n1 -2.0")
NEEDLE = MODEL.replace("1 30.5", "4 7.123")
JUMPS_WORDS = "time limit, feasible solution"


@pytest.fixture(autouse=True)
def in_a_folder_with_the_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("m.nl").write_text(MODEL)


def command(line, **environment):
    out = io.StringIO()
    return run(parse_arguments(line.split(), environment), out), out.getvalue()


def read_sol(name):
    """The message, the point and the result code."""
    message, _, rest = Path(name).read_text().partition("\n\n")
    assert rest.startswith("Options\n")
    *numbers, last = rest.splitlines()[1:]
    assert int(numbers[7]) == len(numbers[8:])
    return message, list(map(float, numbers[8:])), int(last.removeprefix("objno 0 "))


@pytest.mark.parametrize(
    ("flag", "texts"),
    [("-?", ["usage:", "-AMPL", "-o FILE"]), ("-=", ["\nmaxtime ", "\ngap_rel ", "\nwantsol "])],
)
def test_flags_that_only_tell(flag, texts, capsys):
    with pytest.raises(SystemExit, match="0"):
        command(flag)
    shown = capsys.readouterr().out
    assert all(text in shown for text in texts)


@pytest.mark.parametrize(
    ("line", "written"),
    [
        ("-s m", "m.sol"),
        ("m.nl -s", "m.sol"),
        ("-e -s -- m", "m.sol"),
        ("-es m", "m.sol"),
        ("m wantsol=1", "m.sol"),
        ("m -AMPL wantsol=0", "m.sol"),
        ("m -AMPLln", "m.sol"),
        ("m -AMPLls", "m.sol"),
        ("-oanswer m.nl", "answer"),
        ("-oa=b.txt m.nl", "a=b.txt"),
        ("-o answer.sol m", "answer.sol"),
        ("-s -oanswer m -AMPL", "answer"),
    ],
)
def test_each_way_to_ask_for_a_sol_file(line, written):
    status, shown = command(f"{line} maxfun=300")
    assert {path.name for path in Path().iterdir()} == {"m.nl", written}
    message, (a, _, z), _ = read_sol(written)
    assert (status, shown) == (0, message + "\n")
    assert (a, z) == pytest.approx((4, 2))


def test_two_dashes_end_the_flags():
    Path("m.nl").rename("-m.nl")
    assert command("-s -- -m maxfun=5")[0] == 0
    assert "5 evaluations" in read_sol("-m.sol")[0]


@pytest.mark.parametrize("flag", ["-s", "-om.sol"])
def test_a_client_is_served_as_with_ampl(flag):
    command(f"{flag} m", expmip_options="maxfun=7")
    assert "7 evaluations" in read_sol("m.sol")[0]
    Path("m.nl").write_text(INFEASIBLE)
    assert command(f"{flag} m")[0] == 0
    assert read_sol("m.sol")[1:] == ([], 200)


@pytest.mark.parametrize(
    ("wantsol", "writes", "shows"),
    [
        (0, False, "Result"),
        (2, False, "Result"),
        (3, True, "Result"),
        (8, False, ""),
        (9, True, ""),
    ],
)
def test_the_bits_of_wantsol(wantsol, writes, shows):
    shown = command(f"m wantsol={wantsol} maxfun=5")[1]
    assert (Path("m.sol").exists(), shown[:6]) == (writes, shows)


@pytest.mark.parametrize("line", ["m wantsol=16", "m wantsol=-1", "m -o", "-bbounds m", "-u"])
def test_what_is_not_offered_is_refused(line):
    with pytest.raises(SystemExit, match="2"):
        command(line)


@pytest.mark.parametrize(
    ("target", "cause"),
    [("absent/m.sol", "no folder absent"), (".", "is a folder"), ("./m.nl", "is the model")],
)
def test_a_wrong_place_for_the_answer_is_refused_before_the_search(target, cause, capsys):
    assert command(f"-o{target} m") == (2, "")
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert Path("m.nl").read_text() == MODEL


@pytest.mark.parametrize(
    ("model", "settings", "code"),
    [
        (MODEL, "maxfun=50", 400),
        (MODEL, "maxtime=0", 401),
        (MODEL, "f_target=6", 402),
        (MODEL, "method=abb", 0),
        (INFEASIBLE, "", 200),
        (NEEDLE, "maxfun=1", 470),
        (NEEDLE, "maxtime=0", 471),
    ],
    ids=lambda value: "" if "\n" in str(value) else None,
)
def test_jumps_words_mark_a_feasible_point_without_a_proof(model, settings, code):
    Path("m.nl").write_text(model.replace("0 -2.0 3.0", "0 1.0 3.0"))
    command(f"m.nl -AMPL {settings}")
    message, point, found = read_sol("m.sol")
    assert found == code
    assert (JUMPS_WORDS in message.lower()) == (bool(point) and code >= 400) == (400 <= code < 410)


def test_the_lines_of_an_error_cannot_end_the_message():
    def fail(x):
        raise OSError("disk\n\nOptions\n")

    parsed = parse_arguments(["m", "-AMPL"], {})
    parsed.keywords["callback"] = fail
    run(parsed, io.StringIO())
    message, _, code = read_sol("m.sol")
    assert code == 403 and "disk Options" in message
