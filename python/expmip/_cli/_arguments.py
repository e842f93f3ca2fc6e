"""The command's arguments. Each setting is spelt --name VALUE or, as AMPL has it, name=VALUE."""

import argparse
import os
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Literal, NamedTuple, cast

from expmip._base._version import __version__

if TYPE_CHECKING:
    from expmip._base._settings import SolveKeywords

OPTIONS_VARIABLE = "expmip_options"

_EPILOG = f"""\
Every setting may also be written name=value, as in: expmip model.nl maxtime=60 polish=no
With -AMPL, -s or -o, settings are first read from the environment variable {OPTIONS_VARIABLE}.

exit status:
  0    a feasible point was found, or a .sol file with a result code was written
  1    the run failed, for example for lack of memory
  2    bad input
  3    the model is proved infeasible
  4    no feasible point was found
  5    the model is proved unbounded
  130  interrupted, with no .sol file asked for; the best point so far is still reported
"""
# AMPL's users also write "name value" and "name = value", and quote values with spaces.
_ASSIGNMENT = re.compile(r"""\s*(\w+)(?:\s*=\s*|\s+)(?:"([^"]*)"|'([^']*)'|(\S+))\s*""")
# The bits of wantsol, as in AMPL's solver library. 4 asks for duals, of which there are none.
_WRITE_SOL, _SHOW_POINT, _HIDE_MESSAGE = 1, 2, 8


def count(text: str) -> int:
    """A whole number, which may be written like 1e6."""
    value = float(text)
    if not value.is_integer():
        raise ValueError(text)
    return int(value)


def switch(text: str) -> bool:
    if text.lower() not in ("1", "yes", "true", "0", "no", "false"):
        raise ValueError(text)
    return text.lower() in ("1", "yes", "true")


def bits(text: str) -> int:
    if not 0 <= int(text) < 16:
        raise ValueError(text)
    return int(text)


class Setting(NamedTuple):
    convert: Callable[[str], object]
    placeholder: str
    help: str


# Keywords of solve. Their defaults and their checks are its own.
_KEYWORDS = {
    "method": Setting(str, "NAME", "direct (the default) samples; abb also proves a bound"),
    "maxfun": Setting(count, "N", "the most points to evaluate"),
    "maxtime": Setting(float, "SECONDS", "the longest time to search"),
    "f_target": Setting(float, "VALUE", "stop at a feasible point this good"),
    "penalty": Setting(str, "NAME", "power (the default) or log"),
    "polish": Setting(switch, "", "run local searches (the default)"),
    "workers": Setting(count, "N", "threads that evaluate points; -1 for one a core"),
    "checkpoint": Setting(str, "PATH", "keep a journal here, and resume from it"),
}
# Entries of solve's `options`.
_OPTIONS = {
    "gap_rel": Setting(float, "GAP", "relative gap at which a point counts as optimal"),
    "gap_abs": Setting(float, "GAP", "absolute gap at which a point counts as optimal"),
    "feasibility_tol": Setting(float, "TOL", "violation up to which a constraint counts as met"),
}
_OUTPUTS = {
    "quiet": Setting(switch, "", "show no progress"),
    "wantsol": Setting(bits, "SUM", "1 write model.sol, 2 show the point, 8 show no message"),
}
_SETTINGS = _KEYWORDS | _OPTIONS | _OUTPUTS


Report = Literal["text", "json", "message", "none"]


class Command(NamedTuple):
    model: str
    writes_sol: bool
    sol_file: str | None  # if not beside the model
    report: Report
    keywords: "SolveKeywords"


def parse_arguments(arguments: Sequence[str], environment: Mapping[str, str]) -> Command:
    """Exits with status 2 on bad arguments, and with 0 after a flag that only tells."""
    parser = _parser()
    parsed = parser.parse_intermixed_args(_without_end_of_flags(list(arguments)))
    for_client = parsed.for_client or parsed.sol_file is not None
    assignments = []
    if for_client:
        text = environment.get(OPTIONS_VARIABLE, "").strip()
        if rest := _ASSIGNMENT.sub("", text):
            parser.error(f"expected name=value in {OPTIONS_VARIABLE}, found {rest!r}")
        assignments += [(name, "".join(value)) for name, *value in _ASSIGNMENT.findall(text)]
    for word in parsed.assignments:
        name, equals, value = word.partition("=")
        if not equals:
            parser.error(f"expected one model and then name=value, found {word!r}")
        assignments.append((name, value))

    settings = {}
    for name, value in assignments:
        if name not in _SETTINGS:
            parser.error(f"unknown setting {name!r}; choose from {', '.join(_SETTINGS)}")
        convert = _SETTINGS[name].convert
        try:
            settings[name] = convert(value)
        except ValueError:
            parser.error(f"invalid {convert.__name__} value for {name}: {value!r}")
    settings |= {k: v for k, v in vars(parsed).items() if k in _SETTINGS and v is not None}

    keywords = {name: settings[name] for name in _KEYWORDS if name in settings}
    keywords["options"] = {name: settings[name] for name in _OPTIONS if name in settings}
    keywords["disp"] = not settings.get("quiet", False)
    wanted = cast(int, settings.get("wantsol", 0)) | (_WRITE_SOL if for_client else 0)
    report = "json" if parsed.json else _report(wanted)
    return Command(
        parsed.model,
        bool(wanted & _WRITE_SOL),
        parsed.sol_file,
        report,
        cast("SolveKeywords", keywords),
    )


def _without_end_of_flags(words: list[str]) -> list[str]:
    """argparse can lose "--" between its two passes, and then take the model for a flag."""
    if "--" not in words:
        return words
    end = words.index("--")
    model = [os.path.join(".", word) if word[:1] == "-" else word for word in words[end + 1 :][:1]]
    return words[:end] + model + words[end + 2 :]


def _report(wanted: int) -> Report:
    if wanted & _SHOW_POINT:
        return "text"
    if wanted & _HIDE_MESSAGE:
        return "none"
    return "message" if wanted & _WRITE_SOL else "text"


class _ListSettings(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        width = max(map(len, _SETTINGS))
        for name, setting in sorted(_SETTINGS.items()):
            print(f"{name:<{width}}  {setting.help}")
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="expmip",
        usage="%(prog)s model.nl [options] [name=value ...]",
        description="Search for the global optimum of a mixed-integer model in an AMPL .nl file.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
        add_help=False,
    )
    # argparse would take -1e3 for an option.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    parser.add_argument("model", help="the file; its .nl may be left off")
    parser.add_argument("assignments", nargs="*", default=[], help=argparse.SUPPRESS)
    parser.add_argument("-h", "-?", "--help", action="help", help="show this help")
    parser.add_argument("-v", "--version", action="version", version=f"expmip {__version__}")
    parser.add_argument("--json", action="store_true", help="report as one JSON object")
    add = parser.add_argument_group("flags of AMPL's solvers").add_argument
    for_client = partial(add, dest="for_client", action="store_true")
    for_client("-AMPL", "-s", help="write model.sol for AMPL, Pyomo or JuMP")
    for_client("-AMPLln", "-AMPLls", help=argparse.SUPPRESS)  # these only alter the echo
    add("-o", dest="sol_file", metavar="FILE", help="the same, but write FILE")
    add("-=", action=_ListSettings, nargs=0, help="list the names of the settings")
    add("-e", action="store_true", help="no effect: settings are never echoed")
    group = parser.add_argument_group("settings")
    for name, (convert, placeholder, text) in _SETTINGS.items():
        flag = "--" + name.replace("_", "-")
        if convert is switch:
            group.add_argument(flag, action=argparse.BooleanOptionalAction, help=text)
        else:
            group.add_argument(flag, type=convert, metavar=placeholder, help=text)
    return parser
