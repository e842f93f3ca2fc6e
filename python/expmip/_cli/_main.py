"""The entry point of the command. It loads the solver only if there is a model to solve."""

import contextlib
import os
import sys
import warnings
from typing import NoReturn

from expmip._cli._arguments import parse_arguments


def main() -> NoReturn:
    command = parse_arguments(sys.argv[1:], os.environ)
    from expmip._cli._command import run

    # HiGHS can print from C. The report keeps the real stdout, and all else goes to stderr.
    out = open(os.dup(1), "w", encoding=sys.stdout.encoding, errors="backslashreplace")  # noqa: SIM115
    os.dup2(2, 1)
    warnings.formatwarning = lambda message, *_, **__: f"expmip: warning: {message}\n"
    status = run(command, out)
    with contextlib.suppress(OSError):  # run has already dealt with a failed write
        out.close()
    sys.exit(status)
