"""Heat transfer: the example of that name."""

import runpy
from pathlib import Path

_example = runpy.run_path(str(Path(__file__).parents[3] / "python/examples/heat_exchanger.py"))
SPACE, CONSTRAINTS, simulate = (_example[name] for name in ("SPACE", "CONSTRAINTS", "simulate"))
