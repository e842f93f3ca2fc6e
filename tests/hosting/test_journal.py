"""``checkpoint=``: a run resumes as if unbroken, and the file survives what goes wrong."""

import hashlib
import json
import os
import shutil
import struct
import sys
import time
import zlib
from functools import partial
from pathlib import Path

import hosted_problems as hosted
import numpy as np
import pytest
from hosted_problems import BOX, LISTED, PROBLEM, ROWS, bowl, in_c, limits, outcome
from nl_samples import objective_only
from random_problems import Spy
from scipy.optimize import LinearConstraint, NonlinearConstraint

import expmip
from expmip._hosting._journal._format import decode

pytestmark = [pytest.mark.core, pytest.mark.filterwarnings("ignore:the code of the functions")]
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX")

# Written once, by a short run of bowl on LISTED. It stands for the files that users hold.
VERSION_1 = Path(__file__).parents[1] / "data" / "version1.journal"
RECORD = 40 + 8 * (4 + 3) + 4


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.journal"


def run(path, fun=bowl, **changes):
    return expmip.minimize(fun, checkpoint=path, **{**PROBLEM, **changes})


@pytest.mark.parametrize("problem", [PROBLEM, LISTED], ids=["rows", "listed"])
def test_a_larger_budget_goes_on_as_if_unbroken(path, problem):
    whole, objective, rows = Spy(bowl), Spy(bowl), Spy(limits)
    expected = expmip.minimize(whole, **problem)
    problem = {**problem, "constraints": [NonlinearConstraint(rows, -np.inf, 2.5), ROWS[1]]}
    for budget in (1, 37, 38, 120, 200, 200):
        result = run(path, objective, **{**problem, "maxfun": budget})
        assert result.nfev == budget == len(objective.calls) == len(rows.calls)
    assert outcome(result) == outcome(expected)
    x, fun, constraints = expmip.read_journal(path)
    assert x.tolist() == whole.points.tolist()
    assert (fun == bowl(x.T)).all() and (constraints == limits(x.T).T).all()


@pytest.mark.parametrize(
    "changes",
    [{"maxfun": 3}, {"maxtime": 0}, {"maxfun": 5, "x0": [9, 1, 1, 9], "relax": False}],
    ids=str,
)
@pytest.mark.parametrize("problem", [PROBLEM, LISTED], ids=["rows", "listed"])
def test_another_search_keeps_the_best_point(path, problem, changes):
    first = run(path, **problem)
    second = run(path, **{**problem, **changes})
    assert (second.x.tolist(), second.fun, second.success) == (first.x.tolist(), first.fun, True)
    assert second.nfev <= 5


@posix
@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.slow
def test_after_kill_9_no_evaluation_is_repeated(path, tmp_path, workers):
    log, stall = tmp_path / "log", tmp_path / "stall"
    stall.mkdir()
    call = f"stalling, args=('log', 'stall'), workers={workers}, checkpoint='run.journal'"
    with hosted.start_script(f"expmip.minimize({call}, **PROBLEM)", tmp_path) as child:
        hosted.wait_until(lambda: os.listdir(stall) or child.poll() is not None)
        hosted.wait_until(
            lambda: len(expmip.read_journal(path)[0]) == len(hosted.logged_points(log))
        )
        with pytest.raises(BlockingIOError, match="in use by another run"):
            run(path)
        child.kill()
        child.communicate(timeout=100)  # which returns only if the workers have gone too
    shutil.rmtree(stall)
    result = run(path, hosted.stalling, args=(log, stall))
    assert outcome(result) == outcome(expmip.minimize(bowl, **PROBLEM))
    assert len(hosted.logged_points(log)) == 200


def test_threads_write_every_point(path):
    result = run(path, in_c(bowl), constraints=(), workers=3)
    assert len(np.unique(expmip.read_journal(path)[0], axis=0)) == 200
    assert outcome(run(path, pytest.fail, constraints=())) == outcome(result)


def test_failed_points_are_kept_too(path):
    first = run(path, lambda x: np.nan if x[0] > 9 else bowl(x))
    assert np.isnan(expmip.read_journal(path)[1]).any()
    assert outcome(run(path, pytest.fail)) == outcome(first)


def test_a_file_cut_anywhere_resumes(path):
    run(path, maxfun=3)
    whole, values = path.read_bytes(), np.column_stack(expmip.read_journal(path))
    for size in [*range(0, len(whole), 13), len(whole) - RECORD, len(whole) - 1]:
        path.write_bytes(whole[:size])
        kept = max(0, 3 - -(-(len(whole) - size) // RECORD))
        assert len(expmip.read_journal(path)[0]) == kept
        run(path, maxfun=3)
        assert np.array_equal(np.column_stack(expmip.read_journal(path)), values)
        assert path.stat().st_size == len(whole)
    for tail in (bytes(500), b"\1" * RECORD):
        path.write_bytes(whole + tail)
        run(path, maxfun=3)
        assert path.read_bytes() == whole


@pytest.mark.parametrize("has_text", [False, True])
def test_damage_is_never_read_as_data(path, has_text):
    fails = iter([has_text, has_text, False])
    run(path, lambda x: 1 // 0 if next(fails) else bowl(x), catch=ZeroDivisionError, maxfun=3)
    whole = path.read_bytes()
    for place in range(len(whole) - RECORD):
        damaged = bytearray(whole)
        damaged[place] ^= 0x10
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=r"damaged|not an expmip journal|of format"):
            run(path)
        assert path.read_bytes() == damaged


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"bounds": [(0, 31), *BOX["bounds"][1:]]}, "bounds"),
        ({"bounds": [(0, 3)] * 3, "integrality": None, "constraints": ()}, "4 variables, not 3"),
        ({"integrality": None}, "integrality"),
        ({"discrete": {0: [1, 2, 30]}}, "discrete values"),
        ({"constraints": [ROWS[0], LinearConstraint([1, 2, 0, 1], ub=20)]}, "linear constraints"),
        ({"constraints": [NonlinearConstraint(limits, 0, 2.5), ROWS[1]]}, "nonlinear constraints"),
        ({"constraints": ROWS[1]}, "nonlinear constraints"),
        ({"args": (np.ones(3),)}, "args"),
    ],
)
def test_another_problem_is_refused(path, changes, words):
    run(path, maxfun=5)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"journal of another problem: .*{words}"):
        run(path, **changes)
    assert path.read_bytes() == before
    run(path, maxfun=6)  # the lock is free


@pytest.mark.parametrize(
    "wrap", [lambda a: [a], lambda a: {"goal": a}, lambda a: ("name", [[1], [a, 2]])]
)
def test_numbers_inside_args_tell_problems_apart(path, wrap):
    def fun(x, data):
        return bowl(x)

    run(path, fun, args=(wrap(2),), maxfun=5)
    run(path, fun, args=(wrap(2),), maxfun=6)
    with pytest.raises(ValueError, match=r"another problem: .*args"):
        run(path, fun, args=(wrap(7),))


def test_args_that_hold_themselves_are_no_trouble(path):
    loop = [1.0]
    loop.append({"again": loop, "twice": loop})
    assert run(path, lambda x, data: bowl(x), args=(loop,), maxfun=5).nfev == 5


def test_changed_code_draws_a_warning(path, recwarn):
    run(path, lambda x: x[0] + 1, maxfun=5)
    run(path, lambda y: y[0] + 1, maxfun=5)
    assert not recwarn.list
    with pytest.warns(UserWarning, match="code of the functions has changed") as caught:
        run(path, lambda x: x[0] + 2, maxfun=5)
    assert caught[0].filename == __file__


def scaled(x, factor=1, name=""):
    return factor * x[0]


def documented(x, factor=1, name=""):
    """This changes nothing."""
    return factor * x[0]


class Rising:
    def __call__(self, x):
        return x[0]


class Falling:
    def __call__(self, x):
        return -x[0]


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (lambda x: sum((v - 1) ** 2 for v in x), lambda x: sum((v - 4) ** 2 for v in x)),
        (lambda x: np.polyval([1, -2, 1], x[0]), lambda x: np.polyval([1, -8, 16], x[0])),
        (lambda x: x[0] * len("steel"), lambda x: x[0] * len("copper")),
        (lambda x: x[0] in {1, 2, 3}, lambda x: x[0] in {1, 2, 4}),
        (lambda x, a=1: a * x[0], lambda x, a=2: a * x[0]),
        (partial(scaled, factor=2), partial(scaled, factor=3)),
        (Rising(), Falling()),
    ],
    ids=["generator", "list", "string", "set", "default", "partial", "object"],
)
def test_so_does_a_change_deep_in_it(path, before, after):
    run(path, before, maxfun=5)
    with pytest.warns(UserWarning, match="code of the functions has changed"):
        run(path, after, maxfun=5)


def test_a_docstring_or_a_path_is_no_change(path, recwarn):
    run(path, partial(scaled, name="here"), maxfun=5)
    run(path, partial(documented, name="there"), maxfun=5)
    assert not recwarn.list


def test_a_model_is_kept_in_its_own_sense_and_known_by_its_formulas(path, tmp_path):
    def model(expression):
        (tmp_path / "m.nl").write_text(objective_only(expression).replace("O0 0", "O0 1"))
        return expmip.read_nl(tmp_path / "m.nl")

    waves = model("o0 o41 v0 o46 v1")
    first = expmip.solve(waves, maxfun=60, checkpoint=path)
    assert expmip.read_journal(path)[1].max() == first.fun > 1.5
    assert expmip.solve(waves, maxfun=2, checkpoint=path).fun == first.fun
    with pytest.raises(ValueError, match="another problem: the model's formulas"):
        expmip.solve(model("o1 o41 v0 o46 v1"), checkpoint=path)


@pytest.mark.parametrize("is_old", [False, True])
def test_any_change_in_the_formulas_of_a_model_is_seen(path, tmp_path, is_old):
    def model(threshold, price):
        text = objective_only(f"o0 o41 v0 o2 n{price} o12 2 n0 o0 v1 n{-float(threshold)!r}")
        (tmp_path / "m.nl").write_text(text)
        return expmip.read_nl(tmp_path / "m.nl")

    # The price counts at the one highest point, or with the digest at none.
    expmip.solve(model(99, 0), maxfun=400, checkpoint=tmp_path / "points")
    threshold = np.unique(expmip.read_journal(tmp_path / "points")[0][:, 1])[-2] if is_old else 99
    first = expmip.solve(model(threshold, 1e-3), maxfun=400, checkpoint=path)
    if is_old:
        contents = decode(path.read_bytes(), path)
        records = path.read_bytes()[len(contents.header.encode()) :]
        del contents.header.notes["formulas"]
        path.write_bytes(contents.header.encode() + records)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="the model's formulas"):
        expmip.solve(model(threshold, 2), checkpoint=path)
    assert expmip.solve(model(threshold, 1e-3), maxfun=400, checkpoint=path).fun == first.fun
    assert path.read_bytes() == before


def test_the_digest_of_a_model_stays_as_released(path, tmp_path):
    (tmp_path / "m.nl").write_text(objective_only("o54 3 o41 v0 o2 n3 o5 v1 n2 o3 v0 o44 v1"))
    expmip.solve(expmip.read_nl(tmp_path / "m.nl"), maxfun=1, checkpoint=path)
    assert decode(path.read_bytes(), path).header.notes["formulas"] == "d39d4d123b573a9e"


def test_what_is_no_journal_is_left_alone(path, tmp_path):
    path.write_text("x")
    for call in (run, expmip.read_journal):
        with pytest.raises(ValueError, match="is not an expmip journal"):
            call(path)
    assert path.read_text() == "x"
    with pytest.raises(ValueError, match="regular file"):
        run(tmp_path)
    with pytest.raises(FileNotFoundError):
        run(tmp_path / "absent" / "run.journal")
    with pytest.raises(TypeError, match="checkpoint must be a path"):
        run(True)


@posix
@pytest.mark.slow
def test_a_full_disk_leaves_the_file_whole(path, tmp_path):
    code = """
import resource
resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))
try:
    expmip.minimize(bowl, checkpoint="run.journal", **PROBLEM)
except OSError as error:
    print(error, error.expmip_result.nfev)
"""
    out, _ = hosted.start_script(code, tmp_path).communicate(timeout=100)
    count, before = len(expmip.read_journal(path)[0]), path.read_bytes()
    assert out.endswith(f"is whole: 'run.journal' {count + 1}\n")
    assert outcome(run(path)) == outcome(expmip.minimize(bowl, **PROBLEM))
    assert path.read_bytes().startswith(before)
    assert path.stat().st_size == len(before) + (200 - count) * RECORD


def test_version_1_still_resumes(path):
    shutil.copy(VERSION_1, path)
    x, fun, rows = expmip.read_journal(path)
    assert x.shape == (25, 4) and fun.tolist() == pytest.approx(bowl(x.T).tolist())
    usable = (x == x.round())[:, [0, 3]].all(axis=1) & np.isin(x[:, 1], LISTED["discrete"][1])
    usable &= (rows <= 2.5).all(axis=1) & (x @ [1, 1, 0, 1] <= 20)
    assert run(path, **{**LISTED, "maxfun": 1, "x0": [15, 3, 0, 0]}).fun == fun[usable].min()


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="the file was written by 3.11")
def test_version_1_still_knows_its_code(path, recwarn):
    shutil.copy(VERSION_1, path)
    run(path, **LISTED)
    assert not recwarn.list
    with pytest.warns(UserWarning, match="code of the functions has changed"):
        run(path, scaled, **LISTED)


def test_an_older_version_stays_as_it_is(path):
    shutil.copy(VERSION_1, path)
    result = run(path, **LISTED)
    data, size = path.read_bytes(), RECORD - 40
    assert data.startswith(VERSION_1.read_bytes()) and result.nfev == 200
    *record, checksum = struct.unpack("<7dI", data[-size:])
    assert record[4:] == [bowl(record), *limits(record)] and checksum == zlib.crc32(data[-size:-4])


def test_a_reason_follows_its_record(path):
    run(path, lambda x: {}["licence"], catch=KeyError, maxfun=1)
    data = path.read_bytes()
    start = 28 + struct.unpack_from("<I", data, 20)[0]
    *_, state, _, length = struct.unpack_from("<qqddHHI", data, start)
    assert state == 2 and json.loads(data[-length:-4]) == {"reason": "KeyError: 'licence'"}
    for size in range(len(data) - length, len(data)):
        path.write_bytes(data[:size])
        assert not len(expmip.read_journal(path)[0])


def test_the_file_is_as_the_manual_says(path):
    began = time.time()
    run(path, maxfun=2)
    data = path.read_bytes()
    magic, version, n, width, length = struct.unpack_from("<8s4I", data)
    assert (magic, version, n, width) == (b"\x89EXPMIP\n", 3, 4, 3)
    for start, end in [(0, 24 + length), (28 + length, 24 + length + RECORD)]:
        assert struct.unpack_from("<I", data, end)[0] == zlib.crc32(data[start:end])
    number, _, start, end, *kinds = struct.unpack_from("<qqddHHI", data, 28 + length + RECORD)
    assert (number, kinds) == (1, [1, 0, 0]) and began - 1 < start <= end < time.time() + 1
    record = struct.unpack_from("<7d", data, 68 + length)
    assert record[4:] == (bowl(record), *limits(record))
    sides = struct.pack("<10d", 4, 0, -2, -1, -9, 4, 30, 3, 2, 9)
    notes = json.loads(data[24 : 24 + length])
    assert notes["problem"]["bounds"] == hashlib.sha256(sides).hexdigest()[:16]
    assert notes["rows"] == [2]
