"""Compiles a C client, and the manual's Cython client, against the installed package."""

import importlib.util
import re
import shlex
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import expmip

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="drives a POSIX compiler")
HERE = Path(__file__).parents[1]


def built(source, folder):
    target = folder / (source.stem + sysconfig.get_config_var("EXT_SUFFIX"))
    command = [*shlex.split(sysconfig.get_config_var("CC")), "-shared", "-fPIC", "-Wall"]
    command += ["-I", expmip.get_include(), "-I", sysconfig.get_path("include")]
    command += ["-undefined", "dynamic_lookup"] if sys.platform == "darwin" else []
    command += ["-Werror"] if source.parent != folder else []
    subprocess.run([*command, source, "-o", target], check=True)
    spec = importlib.util.spec_from_file_location(source.stem, target)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    return built(HERE / "clients" / "c_client.c", tmp_path_factory.mktemp("client"))


def test_direct_runs_without_the_gil_on_many_threads(client):
    expected = expmip.direct(
        lambda x: (x[0] - 2.6) * (x[0] - 2.6) + (x[1] - 0.8) * (x[1] - 0.8),
        [(0, 10), (0, 1)],
        maxfun=300,
    )
    with ThreadPoolExecutor(3) as pool:
        for got in pool.map(lambda _: client.solve(False, 10, None), range(30)):
            assert (got["code"], got["x"]) == (0, expected.x.tolist())
            assert got["message"] == expected.message
            assert (got["nfev"], got["calls"], got["calls_with_gil"]) == (expected.nfev,) * 2 + (0,)


def test_minimize_takes_integers_rows_and_keywords(client):
    got = client.solve(True, 10, '{"maxfun": 500}')
    assert (got["code"], got["nfev"], got["calls"], got["calls_with_gil"]) == (0, 500, 500, 0)
    assert got["x"] == pytest.approx([3, 0.5], abs=1e-5)
    assert got["fun"] == pytest.approx(0.25, abs=1e-5)


@pytest.mark.parametrize(
    ("upper", "keywords", "words"),
    [(-1, None, "not consistent"), (10, "{", "not JSON"), (10, '{"depth": 1}', "depth")],
)
def test_errors_come_back_as_codes(client, upper, keywords, words):
    got = client.solve(True, upper, keywords)
    assert (got["code"], got["x"], got["nfev"]) == (-1, [-1, -1], 0)
    assert words in got["message"]


@pytest.mark.slow
def test_the_manuals_cython_client(tmp_path):
    pytest.importorskip("Cython")
    page = (HERE.parent / "docs" / "embedding.md").read_text(encoding="utf-8")
    (tmp_path / "client.pyx").write_text(re.search(r"```cython\n(.*?)```", page, re.DOTALL)[1])
    subprocess.run([sys.executable, "-m", "cython", "-3", "client.pyx"], cwd=tmp_path, check=True)
    assert built(tmp_path / "client.c", tmp_path).solve() == pytest.approx([3, 0.75], abs=1e-4)
