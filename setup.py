"""Builds each .pyx under ``expcore``, with the files that it includes, into an extension module."""

import gc
import os
import re
import sys
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, find_namespace_packages, find_packages, setup
from setuptools.command.build_ext import build_ext
from setuptools.command.sdist import sdist

# EXPMIP_CHECKED=1 builds with bounds checks, AddressSanitizer and UBSan.
CHECKED = os.environ.get("EXPMIP_CHECKED") == "1"
# Memoryview support is compiled once, here, and not into every module.
SHARED_UTILITY = "expcore._cyutility"
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": CHECKED,
    "initializedcheck": CHECKED,
    "wraparound": False,
    "cdivision": True,
    "cpow": True,
    "auto_pickle": False,
    # These two leave less C to compile. A public module turns binding on, for its signatures.
    "binding": False,
    "optimize.unpack_method_calls": False,
}
MACROS = [
    ("NPY_NO_DEPRECATED_API", "NPY_1_22_API_VERSION"),
    ("CYTHON_SMALL_CODE", "EXPCORE_COLD"),  # Cython puts it on a module's start-up
    ("CYTHON_USE_DICT_VERSIONS", "0"),  # or a cache is inlined wherever a global is read
]
# Over a third of the C builds and frees objects: long functions that mostly call NumPy.
# These are their declarations. Should Cython rename them, the build is only slower.
COLD_FUNCTION = re.compile(
    rb"^static (?=(?:int|void|PyObject \*) ?"
    rb"__pyx_(?:p[fw]_\w+__c?init__|tp_(?:new|dealloc|clear)_\w+)\()",
    re.MULTILINE,
)

own_flags: dict[str, list[str]] = {}
if sys.platform == "win32":
    compile_flags, link_flags = ["/O2", "/fp:precise", "/FI_base/_compiler.h"], []
else:
    # No fused multiply-add, so that every platform rounds alike.
    compile_flags = ["-g0", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math"]
    link_flags = []
    compile_flags += ["-include", "_base/_compiler.h"]
    if CHECKED:
        link_flags = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
        compile_flags += ["-O0", "-g1", "-fno-wrapv", *link_flags]
    else:
        # Neither does any work for each point.
        own_flags = {SHARED_UTILITY: ["-O1"], "expcore._entry_points": ["-O0"]}


def extension(name: str, source: str) -> Extension:
    return Extension(
        name,
        [source],
        include_dirs=[numpy.get_include(), "expcore"],
        define_macros=MACROS,
        extra_compile_args=compile_flags + own_flags.get(name, []),
        extra_link_args=link_flags,
    )


def mark_cold_functions(source: Path) -> None:
    marked, count = COLD_FUNCTION.subn(b"static EXPCORE_COLD ", source.read_bytes())
    if count:
        source.write_bytes(marked)


class BuildExtensions(build_ext):
    """Runs Cython only when compiling, so that the sdist lists .pyx files and no generated C."""

    def run(self) -> None:
        gc.disable()  # Cython's syntax trees are large, and live until the end
        translated = cythonize(
            self.extensions,
            build_dir="build/checked" if CHECKED else "build/cython",
            include_path=["."],
            shared_utility_qualified_name=SHARED_UTILITY,
            compiler_directives=DIRECTIVES,
            nthreads=os.cpu_count() if sys.platform == "linux" else 0,
        )
        by_name = {module.name: module for module in translated}
        for module in self.extensions:
            module.sources = by_name[module.name].sources
            module.depends = by_name[module.name].depends
            if module.name != SHARED_UTILITY:  # its objects are made at every call
                mark_cold_functions(Path(module.sources[0]))
        # The longest first, so that no core waits at the end.
        self.extensions.sort(key=lambda module: -os.path.getsize(module.sources[0]))
        super().run()


class SourceDistribution(sdist):
    """Adds the tests, and all that they read."""

    def make_distribution(self) -> None:
        for folder in ("expcore", "python/examples", "tests", "docs", "bench"):
            self.filelist.graft(folder)
        self.filelist.prune("bench/results")
        for built in ("*.pyc", "*.so", "*.pyd"):
            self.filelist.global_exclude(built)
        self.filelist.sort()
        self.filelist.remove_duplicates()
        super().make_distribution()


extensions = [
    extension(".".join(path.with_suffix("").parts), path.as_posix())
    for path in sorted(Path("expcore").rglob("*.pyx"))
]
extensions.append(extension(SHARED_UTILITY, "expcore/_cyutility.c"))

if __name__ == "__main__":  # from Python 3.14, each of Cython's processes imports this file
    setup(
        # expcore and its rooms have no __init__.py. As namespace packages, their source folders
        # cannot shadow the installed build when Python starts in the repository's root.
        packages=[
            *find_packages("python", include=["expmip*"]),
            *find_namespace_packages(include=["expcore*"]),
        ],
        package_dir={"expmip": "python/expmip", "expcore": "expcore"},
        ext_modules=extensions,
        cmdclass={"build_ext": BuildExtensions, "sdist": SourceDistribution},
        options={"build_ext": {"parallel": os.cpu_count()}},
    )
