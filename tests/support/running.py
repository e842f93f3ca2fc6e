"""Which programs are running, on Linux."""

import contextlib
from pathlib import Path


def processes_with(word):
    """The ids of those that have it in their command line."""
    found = []
    for path in Path("/proc").glob("[0-9]*/cmdline"):
        with contextlib.suppress(OSError):
            if str(word).encode() in path.read_bytes():
                found.append(int(path.parent.name))
    return found
