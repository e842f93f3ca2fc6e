"""Carries out a command: read, solve and report."""

import os
import sys
import time
from pathlib import Path
from typing import TextIO

from scipy.optimize import OptimizeResult

from expmip._api._solve import solve
from expmip._base._status import Status
from expmip._cli._arguments import Command, Report
from expmip._cli._report import headline, json_report, text_report, verdict
from expmip._cli._sol import sol_text, solver_message
from expmip._models._model import Model, read_nl

_EXIT_STATUS = {"optimal": 0, "feasible": 0, "infeasible": 3, "unknown": 4, "unbounded": 5}
_FAILED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130


def run(command: Command, out: TextIO) -> int:
    """Writes the report to `out` and any error to stderr, and returns the exit status."""
    path = _model_path(command.model)
    started = time.monotonic()
    status = None
    try:
        model = read_nl(path)
        sol_path = _sol_path(command, path)
        result = solve(model, **command.keywords)
    except (KeyboardInterrupt, MemoryError, OSError, ValueError) as error:
        cause, status = _explained(error)
        print(f"expmip: {cause}", file=sys.stderr)
        result = getattr(error, "expmip_result", None)
        if result is None:
            return status
        result.update(status=int(Status.INTERRUPTED), message=f"The run stopped early: {cause}.")
    try:
        if sol_path:
            sol_path.write_text(sol_text(model, result), "utf-8", "backslashreplace")
        out.write(_report(command.report, model, result, time.monotonic() - started))
        out.flush()
    except BrokenPipeError:
        pass  # the reader, such as head, has all that it wants
    except OSError as error:
        print(f"expmip: cannot write the result: {_explained(error)[0]}", file=sys.stderr)
        return _FAILED
    outcome = _EXIT_STATUS[verdict(result)]
    if not sol_path:
        return status or outcome
    # Clients read the .sol file only after an exit status of 0.
    if model._header.wants_result_code or not outcome:
        return 0
    # With no code in the file, nothing else keeps them from taking its last lines for a solution.
    print(f"expmip: {headline(result)}", file=sys.stderr)
    return outcome


def _model_path(name: str) -> Path:
    """AMPL passes a stub, without the .nl."""
    if not name.endswith(".nl") and (os.path.exists(name + ".nl") or not os.path.exists(name)):
        name += ".nl"
    return Path(name)


def _sol_path(command: Command, model: Path) -> Path | None:
    """A mistyped name is refused here, while that costs no search."""
    if command.sol_file is None:
        return model.with_suffix(".sol") if command.writes_sol else None
    path = Path(command.sol_file)
    if not path.parent.is_dir():
        raise ValueError(f"cannot write {path}: there is no folder {path.parent}")
    if path.is_dir():
        raise ValueError(f"cannot write {path}: it is a folder")
    if path.exists() and path.samefile(model):
        raise ValueError(f"cannot write {path}: it is the model")
    return path


def _explained(error: BaseException) -> tuple[str, int]:
    if isinstance(error, KeyboardInterrupt):
        return "interrupted", _INTERRUPTED
    if isinstance(error, MemoryError):
        return "out of memory", _FAILED
    cause = str(error)
    if isinstance(error, OSError) and error.filename and error.strerror:
        cause = f"{error.filename}: {error.strerror}"
    return cause, _FAILED if hasattr(error, "expmip_result") else _BAD_INPUT


def _report(kind: Report, model: Model, result: OptimizeResult, seconds: float) -> str:
    if kind == "json":
        return json_report(model, result, seconds)
    if kind == "text":
        return text_report(model, result, seconds)
    return solver_message(result) if kind == "message" else ""
