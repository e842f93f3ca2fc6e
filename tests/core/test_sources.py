"""Each source file can be read on its own.

An included .pxi imports what it uses. Beside that, it uses only what its module's .pxd declares and
what comes before it in the module. No `for` has a conditional expression in its header. No
folder shows more than 16 names.
"""

import ast
import re
from functools import cache
from pathlib import Path

import pytest

pytest.importorskip("Cython")
from Cython.Compiler import ExprNodes, Nodes
from Cython.Compiler.TreeFragment import parse_from_strings

ROOT = Path(__file__).parents[2]
INCLUDE = re.compile(r'^include "(.+)"$', re.MULTILINE)
MOST_NAMES = 16


@cache
def parsed(text, suffix):
    level = "module_pxd" if suffix == ".pxd" else None
    return parse_from_strings("part", INCLUDE.sub("", text), level=level)


def children(node):
    for key, value in vars(node).items():
        items = value if isinstance(value, list) else [value]
        if key != "class_def_node":  # that one points back up
            yield from (item for item in items if isinstance(item, Nodes.Node))


def nodes(node, kind=Nodes.Node):
    if isinstance(node, kind):
        yield node
    for child in children(node):
        yield from nodes(child, kind)


def bound_names(node):
    """The names that a statement or a function's body declares or assigns to."""
    for part in nodes(node):
        if isinstance(part, Nodes.CNameDeclaratorNode):
            yield part.name
        elif isinstance(part, Nodes.CArgDeclNode) and getattr(part.declarator, "name", 0) == "":
            yield part.base_type.name  # an argument with no type
        targets = [getattr(part, "lhs", None), getattr(part, "target", None)]
        targets += getattr(part, "lhs_list", [])
        while targets:
            target = targets.pop()
            if isinstance(target, ExprNodes.NameNode):
                yield target.name
            elif isinstance(target, ExprNodes.SequenceNode):
                targets += target.args


def used_names(node):
    """Those that it takes from its module's namespace."""
    names = set().union(*map(used_names, children(node)))
    if isinstance(node, ExprNodes.NameNode):
        names.add(node.name)
    elif isinstance(node, Nodes.CSimpleBaseTypeNode):
        names.add([*node.module_path, node.name][0])
    elif isinstance(node, Nodes.FuncDefNode):
        names -= set(bound_names(node))
    return names - {None}


def imported_names(tree):
    for node in nodes(tree):
        if isinstance(node, Nodes.FromCImportStatNode):
            yield from (alias or name for _, name, alias, *_ in node.imported_names)
        elif isinstance(node, Nodes.CImportStatNode):
            yield node.as_name or node.module_name
        elif isinstance(node, Nodes.FromImportStatNode):
            yield from (target.name for _, target in node.items)
        elif isinstance(getattr(node, "rhs", None), ExprNodes.ImportNode):
            yield node.lhs.name


def defined_names(node):
    """Those of the functions, types, constants and variables at the top level."""
    if isinstance(node, Nodes.CClassDefNode):
        yield node.class_name
    elif isinstance(node, Nodes.CFuncDefNode | Nodes.CVarDefNode | Nodes.CTypeDefNode):
        for declarator in getattr(node, "declarators", None) or [node.declarator]:
            yield declarator.declared_name()
    elif isinstance(node, Nodes.CEnumDefNode):
        yield from [node.name, *(item.name for item in node.items)]
    elif isinstance(node, Nodes.DefNode | Nodes.PyClassDefNode | Nodes.CStructOrUnionDefNode):
        yield node.name
    elif isinstance(node, Nodes.AssignmentNode):
        yield from set(bound_names(node)) - set(imported_names(node))
    else:
        for child in children(node):
            yield from defined_names(child)


def parts_of(path):
    """A file as the compiler reads it: its own stretches and its includes, each with its tree."""
    if not path.exists():
        return
    for k, piece in enumerate(INCLUDE.split(path.read_text(encoding="utf-8"))):
        if k % 2:
            yield from parts_of(path.parent / piece)
        else:
            yield path, parsed(piece, path.suffix)


def include_faults(root):
    for module in sorted(root.glob("expcore/**/*.pyx")):
        parts = [*parts_of(module.with_suffix(".pxd")), *parts_of(module)]
        imports = {name for _, tree in parts for name in imported_names(tree)}
        definitions = {name for _, tree in parts for name in defined_names(tree)}
        earlier = set()
        for path, tree in parts:
            earlier.update(defined_names(tree))
            if path.suffix == ".pxi":
                borrowed = used_names(tree) - earlier - set(imported_names(tree))
                for name in sorted(borrowed & imports):
                    yield path, f"uses {name}, and does not import it"
                for name in sorted(borrowed & definitions):
                    yield path, f"uses {name}, which comes later"


def loop_faults(root):
    for path in sorted(root.glob("expcore/**/*")):
        if path.suffix not in (".pyx", ".pxd", ".pxi"):
            continue
        tree = parsed(path.read_text(encoding="utf-8"), path.suffix)
        for loop in nodes(tree, Nodes.ForInStatNode):
            if any(nodes(loop.iterator, ExprNodes.CondExprNode)):
                yield path, f"has a condition in the loop's header at line {loop.pos[1]}"
    for path in sorted(root.glob("python/expmip/**/*.py")):
        for loop in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(loop, ast.For | ast.comprehension) and any(
                isinstance(part, ast.IfExp) for part in ast.walk(loop.iter)
            ):
                yield path, f"has a condition in the loop's header at line {loop.iter.lineno}"


def crowded_folders(root):
    """x.pyx and x.pxd are one name. A file that only marks a package, or is built, is none."""
    for top in ("expcore", "python", "tests", "docs"):
        for folder in filter(Path.is_dir, [root / top, *root.glob(f"{top}/**/*")]):
            shown = [path for path in folder.iterdir() if path.suffix not in (".so", ".pyd")]
            names = {path.name.partition(".")[0] for path in shown if path.name != "py.typed"}
            names -= {"", "__init__", "__pycache__"}
            is_hidden = any(part.startswith((".", "__")) for part in folder.relative_to(root).parts)
            if len(names) > MOST_NAMES and not is_hidden:
                yield folder.relative_to(root).as_posix()


def test_no_folder_is_crowded():
    assert list(crowded_folders(ROOT)) == []


def test_a_crowded_folder_is_found(tmp_path):
    room = tmp_path / "expcore/_room"
    room.mkdir(parents=True)
    for k in range(MOST_NAMES):
        (room / f"_{k}.pyx").touch()
        (room / f"_{k}.pxd").touch()
    assert list(crowded_folders(tmp_path)) == []
    (room / "_closet").mkdir()
    assert list(crowded_folders(tmp_path)) == ["expcore/_room"]


@pytest.mark.slow
@pytest.mark.parametrize("faults", [include_faults, loop_faults])
def test_the_sources_have_no_fault(faults):
    assert [f"{path.relative_to(ROOT).as_posix()} {fault}" for path, fault in faults(ROOT)] == []


SOUND_MODULE = {
    "expcore/walk.pxd": "from libc.math cimport exp\ncdef struct Step:\n    double length\n",
    "expcore/walk.pyx": (
        'import numpy as np\ninclude "first.pxi"\ninclude "second.pxi"\ncdef int LAST = 1\n'
    ),
    "expcore/first.pxi": "cdef double early(Step step, late):\n    return step.length + late\n",
    "expcore/second.pxi": (
        "from libc.math cimport sqrt\ncdef class Walk:\n    pass\ncdef enum:\n    MOST = 3\n"
        "cdef double late(Step step):\n    return sqrt(early(step, 0))\n"
    ),
    "python/expmip/walk.py": "for x in [1]:\n    y = x if x else 2\n",
}


@pytest.mark.parametrize(
    ("file", "line", "fault"),
    [
        ("expcore/first.pxi", "cdef double f(): return sqrt(2)", "sqrt, and does not import"),
        ("expcore/second.pxi", "cdef double f(): return exp(2)", "exp, and does not import"),
        ("expcore/second.pxi", "def f(): return np.ones(1)", "np, and does not import"),
        ("expcore/first.pxi", "def f(x): return isinstance(x, Walk)", "Walk, which comes later"),
        ("expcore/first.pxi", "cdef void* f(x): return <void*><Walk>x", "Walk, which comes later"),
        ("expcore/first.pxi", "cdef class Run(Walk):\n    pass", "Walk, which comes later"),
        ("expcore/first.pxi", "cdef double[MOST] steps", "MOST, which comes later"),
        ("expcore/first.pxi", "cdef double f(Step s): return late(s)", "late, which comes later"),
        ("expcore/second.pxi", "cdef int f(): return LAST", "LAST, which comes later"),
        ("expcore/first.pxi", "for k in range(3 if 1 else 0): pass", "header at line 3"),
        ("expcore/walk.pyx", "ks = [k for k in ([1] if 1 else ())]", "header at line 5"),
        ("python/expmip/walk.py", "for k in [1] if x else (): pass", "header at line 3"),
        ("python/expmip/walk.py", "any(k for k in range(2 if x else 0))", "header at line 3"),
    ],
)
def test_a_planted_fault_is_found(tmp_path, file, line, fault):
    for name, text in SOUND_MODULE.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert [*include_faults(tmp_path), *loop_faults(tmp_path)] == []
    (tmp_path / file).write_text(f"{SOUND_MODULE[file]}{line}\n")
    ((path, found),) = [*include_faults(tmp_path), *loop_faults(tmp_path)]
    assert path == tmp_path / file
    assert fault in found
