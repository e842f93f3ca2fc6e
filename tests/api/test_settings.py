"""Every way in shares one set of keywords, and the package loads only what is asked of it."""

import dataclasses
import inspect
import pickle
import subprocess
import sys

import pytest
from nl_samples import EVERY_SEGMENT
from scipy.optimize import Bounds

import expmip
from expmip._base._settings import KEYWORDS, Keywords, Settings


def test_the_signature_the_settings_and_the_typed_keywords_agree():
    parameters = inspect.signature(expmip.minimize).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.kind == p.KEYWORD_ONLY}
    assert defaults == {name: getattr(Settings(), name) for name in KEYWORDS}
    assert defaults.keys() == Keywords.__annotations__.keys()


def test_settings_are_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        Settings().maxfun = 5


@pytest.mark.parametrize("name", ["started", "parameters", "_watch"])
def test_no_keyword_reaches_inside(name):
    with pytest.raises(TypeError, match=f"unexpected keyword argument '{name}'"):
        expmip.AskTell([(0, 1)], **{name: 0})


def test_every_public_name_can_be_found():
    assert set(expmip.__all__) <= set(dir(expmip))
    assert all(getattr(expmip, name) for name in expmip.__all__)
    assert not hasattr(expmip, "maximize")


def test_the_version_is_told_without_numpy_or_scipy():
    command = [sys.executable, "-X", "importtime", "-m", "expmip", "--version"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert run.stdout == f"expmip {expmip.__version__}\n"
    assert "argparse" in run.stderr and "numpy" not in run.stderr and "scipy" not in run.stderr


@dataclasses.dataclass(frozen=True)
class Diverged(Exception):
    step: int


@pytest.mark.parametrize("own_set", [False, True])
def test_an_exception_that_is_frozen_arrives_as_itself(own_set):
    calls = []

    def fun(x):
        calls.append(x)
        if len(calls) > 20:
            raise Diverged(3)
        return x @ x

    with pytest.raises(Diverged):
        if own_set:
            expmip.exact_penalty(fun, [(-1, 2)] * 2, lambda x, eps: 0, lambda x: x)
        else:
            expmip.minimize(fun, [(-1, 2)] * 2)


FIRST_USE_ON_THREADS = """
import threading, expmip
names = [name for name in expmip.__all__ if name != "__version__"]
barrier, found = threading.Barrier(len(names)), []
def use(name):
    barrier.wait()
    found.append(getattr(expmip, name))
threads = [threading.Thread(target=use, args=(name,)) for name in names]
[thread.start() for thread in threads], [thread.join() for thread in threads]
assert len(found) == len(names)
assert {name for name in dir(expmip) if name[0] != "_"} == set(names)
"""


def test_threads_may_race_to_the_first_use():
    subprocess.run([sys.executable, "-c", FIRST_USE_ON_THREADS], check=True, timeout=600)


def test_a_model_that_was_pickled_under_its_old_names_loads(tmp_path):
    (tmp_path / "m.nl").write_text(EVERY_SEGMENT)
    model = expmip.read_nl(tmp_path / "m.nl")
    pickled = pickle.dumps(model, protocol=2)
    for new, old in [
        (b"expmip._models._model\n", b"expmip._model\n"),
        (b"expmip._models._header\n", b"expmip._nl._header\n"),
        (b"expcore._functions._tape\n", b"expcore._tape\n"),
    ]:
        assert new in pickled
        pickled = pickled.replace(new, old)
    assert repr(pickle.loads(pickled)) == repr(model)


def test_an_empty_start_is_blamed_and_not_the_bounds():
    with pytest.raises(ValueError, match="x0 has length 0"):
        expmip.minimize(sum, Bounds(0, 1), x0=[])
