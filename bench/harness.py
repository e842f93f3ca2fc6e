"""What the benchmarks share: stored results, keyword overrides and tables."""

import argparse
import ast
import ctypes
import importlib
import json
import os
import re
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

Record = dict[str, Any]
Keywords = dict[str, Any]


class Stop(BaseException):
    """Raised by an objective to end a run. No solver's `except Exception` can swallow it."""


class Store:
    """One solver's results on one suite: a JSON line for each problem, the last one winning.

    Appending lets an interrupted run resume, and lets several runs share a folder.
    """

    def __init__(self, folder: Path, suite: str, label: str) -> None:
        self.path = folder / suite / (re.sub(r"[^\w.=+-]+", "_", label) + ".jsonl")

    def load(self) -> dict[str, Record]:
        lines = self.path.read_text().splitlines() if self.path.exists() else []
        return {record["problem"]: record for record in map(json.loads, lines)}

    def add(self, record: Record) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a") as file:
            file.write(json.dumps(record) + "\n")


def add_results_flag(parser: argparse.ArgumentParser) -> None:
    default = Path(__file__).parent / "results"
    parser.add_argument("--results", type=Path, default=default, help="folder of stored results")


def add_solver_flags(parser: argparse.ArgumentParser, solvers: Iterable[str]) -> None:
    add_results_flag(parser)
    parser.add_argument("--solvers", nargs="+", choices=list(solvers), default=list(solvers))
    parser.add_argument(
        "--set",
        nargs="+",
        action="extend",
        default=[],
        metavar="KEY=VALUE",
        help="keywords for expmip.minimize, such as polish=False or options.sigma=0.5",
    )
    parser.add_argument(
        "--reuse",
        choices=["none", "peers", "all"],
        default="peers",
        help="whose stored results stand in for a run (default: peers, as expmip may have changed)",
    )


def may_reuse(solver: str, reuse: str) -> bool:
    return reuse == "all" or (reuse == "peers" and solver != "expmip")


def label_of(solver: str, settings: Sequence[str]) -> str:
    return "+".join([solver, *settings]) if solver == "expmip" else solver


def keywords_of(settings: Sequence[str]) -> Keywords:
    """["penalty=log", "options.p=0.3"] becomes {"penalty": "log", "options": {"p": 0.3}}."""
    keywords: Keywords = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not equals:
            raise SystemExit(f"expected KEY=VALUE, not {setting!r}")
        try:
            value = ast.literal_eval(text)
        except (ValueError, SyntaxError):
            value = text
        outer, dot, inner = key.partition(".")
        if dot:
            keywords.setdefault(outer, {})[inner] = value
        else:
            keywords[key] = value
    return keywords


def load_expmip() -> None:
    """Imports what expmip imports only at first use, so that no measurement includes it."""
    for name in "_api._direct", "_api._minimize", "_api._solve", "_abb._step":
        importlib.import_module(f"expmip.{name}")
    importlib.import_module("highspy")


def minimize(fun: Any, bounds: Any, without: str = "", **keywords: Any) -> Any:
    """`expmip.minimize`, or the same `without` the search of that name, or the penalty."""
    import expmip
    from expmip._api._parts import Parts
    from expmip._api._study import open_study
    from expmip._base._settings import Settings
    from expmip._sampling._searches import local_searches

    if not without:
        return expmip.minimize(fun, bounds, **keywords)
    parts = Parts(
        searches=lambda *tools: [s for s in local_searches(*tools) if s.name != without],
        penalty_weight=float(without != "penalty"),
    )
    with open_study(fun, bounds, (), Settings(**keywords), parts) as study:
        return study.result()


@cache
def compiled(source: str) -> ctypes.PyDLL:
    """A C file of this folder, as a library."""
    command = [*shlex.split(os.environ.get("CC", "cc")), "-O2", "-shared", "-fPIC"]
    command += [str(Path(__file__).with_name(source)), "-I", sysconfig.get_path("include")]
    if sys.platform == "darwin":
        command += ["-undefined", "dynamic_lookup"]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([*command, "-o", f"{folder}/library.so"], check=True)
        return ctypes.PyDLL(f"{folder}/library.so")


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def print_table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    """Prints a Markdown table whose columns also line up on a terminal."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    for row in cells:
        print("| " + " | ".join(map(str.ljust, row, widths)) + " |", flush=True)
