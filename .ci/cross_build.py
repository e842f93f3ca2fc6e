"""Builds a wheel for another platform, by setup.py's recipe but with a cross compiler.

Usage, in the source's root: cross_build.py TARGET PYTHON FOLDER [FLAG...]

PYTHON is the folder of a Python for the target, with NumPy. The wheel goes in FOLDER.
"""

import re
import runpy
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.modified import newer_group


class Target(NamedTuple):
    compiler: list[str]
    tag: str
    suffix: str = ".so"
    libraries: tuple[str, ...] = ()


MATH_IMPORTS = "build/ucrt-math.a"
TARGETS = {
    "windows": Target(
        [
            *("x86_64-w64-mingw32-gcc", "-DMS_WIN64=", "-D_UCRT", "-static-libgcc"),
            *("-Werror=vla", "-Werror=pointer-arith"),  # GCC's extensions, which MSVC lacks
            *("-fno-builtin-sin", "-fno-builtin-cos"),  # or the two become MinGW's sincos
        ],
        "win_amd64",
        ".pyd",
        ("{python}/python{version}.dll", MATH_IMPORTS, "-lucrtbase"),
    ),
    "arm": Target(["aarch64-linux-gnu-gcc", "-fPIC"], "linux_aarch64"),
    "macos": Target(
        [
            *(sys.executable, "-m", "ziglang", "cc", "-target", "aarch64-macos"),
            *("-undefined", "dynamic_lookup"),
        ],
        "macosx_11_0_arm64",
    ),
}


def write_math_imports() -> None:
    """Takes these from Microsoft's C library, as MSVC does.

    MinGW would put its own in their place, whose sin is too inexact for the intervals.
    """
    names = ["atan2", "ceil", "cos", "exp", "fabs", "floor", "fmod", "ldexp", "log", "modf"]
    names += ["pow", "sin", "sqrt"]
    definitions = Path(MATH_IMPORTS).with_suffix(".def")
    definitions.parent.mkdir(exist_ok=True)
    definitions.write_text("\n".join(["LIBRARY ucrtbase.dll", "EXPORTS", *names, ""]))
    subprocess.run(
        ["x86_64-w64-mingw32-dlltool", "-d", definitions, "-l", MATH_IMPORTS], check=True
    )


def main(name: str, python: Path, folder: str, flags: list[str]) -> None:
    target = TARGETS[name]
    headers = next(python.glob("include/**/Python.h")).parent
    numpy_headers = next(python.glob("[Ll]ib/**/site-packages/numpy/_core/include"))
    patch_level = (headers / "patchlevel.h").read_text()
    version = "".join(re.findall(r"#define PY_M(?:AJ|IN)OR_VERSION +(\d+)", patch_level))
    libraries = [name.format(python=python, version=version) for name in target.libraries]
    if MATH_IMPORTS in libraries:
        write_math_imports()
    with mock.patch("setuptools.setup") as recorded:
        runpy.run_path("setup.py", run_name="__main__")
    recipe = recorded.call_args.kwargs

    class CrossCompile(recipe["cmdclass"]["build_ext"]):
        def get_ext_filename(self, module: str) -> str:
            return module.replace(".", "/") + target.suffix

        def build_extension(self, module: Extension) -> None:
            built = Path(self.get_ext_fullpath(module.name))
            if not newer_group(module.sources + module.depends, built):
                return
            built.parent.mkdir(parents=True, exist_ok=True)
            command = [*target.compiler, "-shared", "-O2", "-fwrapv", "-DNDEBUG"]
            command += [f"-I{path}" for path in (headers, numpy_headers, *module.include_dirs)]
            command += [f"-D{macro}={value}" for macro, value in module.define_macros]
            command += [*module.extra_compile_args, *flags, *module.sources, *libraries]
            subprocess.run([*command, "-o", built], check=True)

    class Wheel(bdist_wheel):
        def get_tag(self) -> tuple[str, str, str]:
            return f"cp{version}", f"cp{version}", target.tag

    recipe["cmdclass"] |= {"build_ext": CrossCompile, "bdist_wheel": Wheel}
    recipe["options"] |= {"build": {"build_lib": f"build/{name}"}}
    setup(**recipe, script_name="setup.py", script_args=["--quiet", "bdist_wheel", "-d", folder])


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), sys.argv[3], sys.argv[4:])
