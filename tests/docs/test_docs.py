"""Every Python block of the manual runs. A page's blocks share a namespace and a fresh folder."""

import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
from slow_cases import quick_only

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^ *```python\n(.*?)^ *```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXTRAS = {"numba", "cffi", "pyomo", "dask", "distributed", "matplotlib", "pandas", "tqdm", "Cython"}


def script_of(page):
    """The page's code, each line at its number in the page so that tracebacks point there."""
    text, script = page.read_text(encoding="utf-8"), ""
    for block in BLOCK.finditer(text):
        script += "\n" * (text.count("\n", 0, block.start(1)) - script.count("\n"))
        script += textwrap.dedent(block[1])
    return script


@pytest.mark.parametrize(
    "page", quick_only(PAGES[:1], filter(script_of, PAGES)), ids=lambda page: page.name
)
def test_code_runs(page, tmp_path, monkeypatch):
    # A real script, as a reader would run it: worker processes can import its functions.
    script = tmp_path / "page.py"
    script.write_text(script_of(page), encoding="utf-8")
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    command = [sys.executable, script]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=300)
    errors = run.stderr.decode(errors="replace")
    missing = re.search(r"No module named '(\w+)'", errors)
    if run.returncode and missing and missing[1] in EXTRAS:
        pytest.skip(f"needs {missing[1]}")
    assert run.returncode == 0, errors


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
