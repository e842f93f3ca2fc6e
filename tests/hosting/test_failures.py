"""An exception reaches the caller from another process with its class, text and attributes."""

import pickle
import sys

import pytest
from hosted_problems import run_script

from expmip._hosting._workers._failure import Failure

ERRORS = """
import dataclasses, json, subprocess, sys, threading

class Plain(Exception):
    pass

class Pair(Exception):
    def __init__(self, code, words):
        super().__init__(f"{code}: {words}")
        self.code = code

class Worded(Exception):
    def __init__(self, code):
        super().__init__(f"failed with {code}")
        self.code = code

@dataclasses.dataclass
class Record(Exception):
    code: int

@dataclasses.dataclass(slots=True)
class Slotted(Exception):
    code: int

class Missing(FileNotFoundError):
    def __init__(self, *, path):
        super().__init__(2, "no mesh", path)

class Made(ValueError, OSError):
    def __new__(cls, *, code):
        return OSError.__new__(cls)

    def __init__(self, *, code):
        self.args = (f"made {code}",)

class Reduced(Worded):
    def __reduce__(self):
        return Reduced, self.args

class Unloadable:
    def __reduce__(self):
        return int, ("x",)

    def __repr__(self):
        return "a mesh"

def helper():
    pass

def holding(error, **attributes):
    vars(error).update(attributes)
    return error

def looped():
    error = Pair(3, "loop")
    return holding(error, family=[error])

CASES = [
    (lambda: Pair(3, "b"), lambda e: e.code == 3),
    (lambda: Worded(3), lambda e: e.code == 3),
    (lambda: Record(code=3), lambda e: e.code == 3),
    (lambda: Slotted(code=3), lambda e: e.code == 3),
    (lambda: Missing(path="m"), lambda e: (e.errno, e.filename) == (2, "m")),
    (lambda: Made(code=3), lambda e: e.args == ("made 3",)),
    (lambda: Reduced(3), lambda e: e.code == 3),
    (lambda: holding(Plain("x"), lock=threading.Lock(), code=3), lambda e: e.code == 3),
    (lambda: holding(Plain("x"), step=helper), lambda e: e.step is helper),
    (lambda: Plain(Unloadable(), 3), lambda e: e.args[1] == 3),
    (lambda: Plain(Pair(3, "b")), lambda e: type(e.args[0]) is Pair),
    (looped, lambda e: e.family[0] is e),
    (lambda: holding(json.JSONDecodeError("a", "b", 0), code=3), lambda e: e.code == 3),
    (lambda: subprocess.CalledProcessError(returncode=3, cmd="c"), lambda e: e.cmd == "c"),
    (lambda: UnicodeDecodeError("ascii", b"ab", 0, 1, "no"), lambda e: e.object == b"ab"),
    (lambda: SyntaxError("bad", ("f", 1, 2, "t")), lambda e: e.lineno == 1),
    (lambda: OSError("bare"), lambda e: e.errno is None),
]
if sys.version_info >= (3, 11):
    CASES += [(lambda: ExceptionGroup("all", [Worded(3)]), lambda e: e.exceptions[0].code == 3)]
MAKERS = [make for make, _ in CASES]

def failing(x, case):
    raise MAKERS[case]()

def check(workers):
    for case, (make, is_whole) in enumerate(CASES):
        try:
            expmip.minimize(failing, [(0, 1)], args=(case,), workers=workers)
        except Exception as error:
            if (type(error), str(error)) != (type(make()), str(make())) or not is_whole(error):
                print(case, repr(error)[:80])
        else:
            print(case, "was not raised")
"""

LOKY = """
from joblib.externals.loky import ProcessPoolExecutor
with ProcessPoolExecutor(1) as pool:
    check(pool)
"""

DASK = """
from distributed import Client
from expmip._hosting._workers._job import Job

with Client(n_workers=1, host="127.0.0.1", dashboard_address=None, local_directory=".") as client:
    check(client)
    # Neither to name a task nor to send it may Dask read the args again.
    copies, reduce = [], Job.__reduce__
    Job.__reduce__ = lambda job: copies.append(1) or reduce(job)
    counts = set()
    for workers in client, client.get_executor(), client.get_executor().map:
        copies.clear()
        expmip.minimize(lambda x: x[0], [(0, 1)], workers=workers, maxfun=5)
        counts.add(len(copies))
    assert len(counts) == 1 and max(counts) < 5, counts
"""


def test_through_a_runs_own_processes(tmp_path):
    assert run_script(ERRORS + "check(2)", tmp_path) == ""


@pytest.mark.parametrize(
    ("library", "code"), [("joblib", LOKY), ("distributed", DASK)], ids=["loky", "dask"]
)
@pytest.mark.slow
def test_through_a_pool_that_copies_the_scripts_classes(library, code, tmp_path):
    pytest.importorskip(library)
    assert run_script(ERRORS + code, tmp_path) == ""


def test_a_class_that_cannot_travel_leaves_its_text(monkeypatch):
    class Local(Exception):
        pass

    monkeypatch.setitem(sys.modules, "cloudpickle", None)
    error = pickle.loads(pickle.dumps(Failure(Local("no mesh")))).exception()
    assert type(error) is RuntimeError
    assert "cannot be pickled" in str(error) and "Local: no mesh" in str(error)
