"""The warning that the code has changed since a journal was begun: when it comes, and when not."""

import shutil
import sys
import warnings
from pathlib import Path

import pytest

import expmip

# Written under Python 3.11, for BODIES["nested"], when "deep code" was the last kind of checksum.
DEEP_CODE = Path(__file__).parents[1] / "data" / "deep_code.journal"
BODIES = {
    "small integers": "return 2 * x[0] + 1",
    "floats": "return 2.5 * x[0] + 1000",
    "no constant": "return sum(x)",
    "none": "a = None\nreturn x[0] if a is None else None",
    "its own docstring": "return x[0] * len('Says why.')",
    "loop": "a = 0.5\nfor v in x:\n    if v > 0.3:\n        a += v\nreturn a",
    "nested": "def g(v):\n    return v + 0.5\nreturn g(x[0]) + sum(v in {1, 2} for v in x)",
    "256 constants": "a = x[0]\nif a:\n"
    + "".join(f"    a += {k}.5\n" for k in range(300))
    + "return a",
}


def function(body):
    names = {}
    exec("def f(x):\n    " + body.replace("\n", "\n    "), names)
    return names["f"]


def warns(path, body):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        expmip.minimize(function(body), [(0, 1)] * 2, maxfun=3, checkpoint=path)
    return any("code of the functions has changed" in str(each.message) for each in caught)


@pytest.mark.parametrize("body", BODIES.values(), ids=BODIES)
def test_a_docstring_is_no_change(tmp_path, body):
    documented = "'Says why.'\n" + body.replace("def g(v):", "def g(v):\n    'So does this.'")
    assert not warns(tmp_path / "run", body) and not warns(tmp_path / "run", documented)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("a, b = x\nreturn max(a, b)", "a, b = x\nreturn max(\n    a,\n    b,\n)"),
        ("a = x[0]; return a", "a = x[0]\n# Says why.\n\nreturn a"),
        ("if x[0]: pass\nreturn x[1]", "if x[0]:\n    pass\nreturn x[1]"),
        ("a, b = x\nreturn a - b", "c, d = x\nreturn c - d"),
    ],
)
def test_nor_is_the_layout_or_a_local_name(tmp_path, before, after):
    assert not warns(tmp_path / "run", before) and not warns(tmp_path / "run", after)


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("small integers", "2 *", "3 *"),
        ("small integers", "+ 1", "- 1"),
        ("small integers", "+ 1", "+ 1.0"),
        ("floats", "2.5 * x[0] + 1000", "1000 * x[0] + 2.5"),
        ("no constant", "sum", "max"),
        ("none", "is None", "is not None"),
        ("its own docstring", "why", "how so"),
        ("loop", "a += v", "v += a"),
        ("loop", "v > 0.3", "v < 0.3"),
        ("loop", "\nreturn", "\n    return"),
        ("nested", "0.5", "1.5"),
        ("nested", "{1, 2}", "{1, 3}"),
        ("256 constants", "    a += 299.5", "a += 299.5"),
    ],
)
def test_any_other_edit_is_one(tmp_path, name, old, new):
    assert not warns(tmp_path / "run", BODIES[name])
    assert warns(tmp_path / "run", BODIES[name].replace(old, new))


def test_an_older_journal_is_compared_in_its_own_way(tmp_path):
    path = shutil.copy(DEEP_CODE, tmp_path)
    assert not warns(path, BODIES["nested"])
    assert warns(path, BODIES["nested"].replace("0.5", "1.5")) == (sys.version_info[:2] == (3, 11))
