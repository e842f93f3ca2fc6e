"""A room of expcore cimports, imports and includes only itself and the rooms below it."""

import re
from pathlib import Path

import pytest

CORE = Path(__file__).parents[2] / "expcore"
FLOORS = [
    ["_base"],
    ["_functions", "_domain"],
    ["_evaluation"],
    ["_partitioning", "_smooth", "_bounding"],
    ["_search", "_surrogates"],
    ["_path"],
    [""],  # the files at the top
]
FLOOR = {room: floor for floor, rooms in enumerate(FLOORS) for room in rooms}
SOURCES = {".pyx", ".pxd", ".pxi", ".pyi", ".h"}
IMPORT = re.compile(
    r"^[ \t]*(?:from +(\S+) +c?import +(\([^)]*\)|.*)|c?import +(.*))", re.MULTILINE
)
INCLUDE = re.compile(r"""^[ \t]*(?:#? *include|cdef extern from) +["'](.+?)["']""", re.MULTILINE)


def imported_names(text):
    for package, members, modules in IMPORT.findall(text):
        for item in re.sub(r"#.*|[()]", "", members or modules).split(","):
            if item.strip():
                yield (f"{package}." if package else "") + item.split()[0]


def included_files(core, path):
    for name in INCLUDE.findall(path.read_text(encoding="utf-8")):
        found = [(folder / name).resolve() for folder in (path.parent, core, core.parent)]
        yield from [file for file in found if file.is_file()][:1]


def module_of(core, names):
    """The path, without a suffix, of the module that holds a dotted name."""
    return module_of(core / names[0], names[1:] or ["*"]) if core.is_dir() else core


def faults(core):
    def room_of(file):
        return file.relative_to(core).parts[0] if file.parent != core else ""

    paths = sorted(path for path in core.rglob("*") if path.suffix in SOURCES)
    parts = {file.with_suffix("") for path in paths for file in included_files(core, path)}
    for path in paths:
        here, used = room_of(path), list(included_files(core, path))
        if here not in FLOOR:
            yield f"{here} has no floor"
            continue
        for name in imported_names(path.read_text(encoding="utf-8")):
            package, *rest = name.split(".")
            if package in ("expmip", ""):
                yield f"{path.name} imports {name}"
            elif package == "expcore" and rest:
                used.append(module_of(core, rest))
                # It would compile, and then fail to load.
                if used[-1] in parts and not used[-1].with_suffix(".pyx").exists():
                    yield f"{path.name} imports {name}, which is part of another module"
        for room in map(room_of, used):
            if room != here and FLOOR.get(room, len(FLOORS)) >= FLOOR[here]:
                yield f"{path.name} uses {room or 'the top'}"


def test_each_room_uses_only_those_below():
    assert all(any((CORE / room).glob("*.pyi")) for room in FLOOR)
    assert list(faults(CORE.resolve())) == []


def test_no_source_folder_shadows_the_installed_build():
    assert list(CORE.rglob("__init__.*")) == []


@pytest.mark.parametrize(
    ("file", "line", "fault"),
    [
        ("_domain/a.pyx", "from expcore._search._walk cimport (\n    Walk,\n)", "uses _search"),
        ("_domain/a.pxd", "cimport cython, expcore._search._walk as walk", "uses _search"),
        ("_domain/a.pxi", "    from expcore import _search", "uses _search"),
        ("_smooth/a.pyi", "from expcore._search._walk import Walk", "uses _search"),
        ("_domain/a.pyx", 'include "../_search/_part.pxd"', "uses _search"),
        ("_base/a.pxd", 'cdef extern from "expmip.h":', "uses the top"),
        ("_search/a.pyx", "import expcore.penalty", "uses the top"),
        ("a.pyi", "from expmip._types import Floats", "imports expmip"),
        ("_domain/a.pyx", "from .._search cimport _walk", "imports .._search"),
        ("_search/a.pyx", "from expcore._search._part cimport Part", "part of another module"),
        ("_attic/a.pyx", "", "no floor"),
    ],
)
def test_a_fault_is_found(tmp_path, file, line, fault):
    core = tmp_path.resolve() / "expcore"

    def write(name, text):
        (core / name).parent.mkdir(parents=True, exist_ok=True)
        (core / name).write_text(text)

    write("expmip.h", "")
    write("_search/_walk.pxd", 'from expcore._base._heap cimport Heap\ninclude "_part.pxd"')
    write("_search/_part.pxd", "")
    write("_base/_heap.pxd", "")
    assert list(faults(core)) == []
    write(file, line)
    (found,) = faults(core)
    assert fault in found
