"""Several starts, `known`, and what a run leaves behind."""

import pickle

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint
from simulations import LIMITS, OPTIMUM, SPACE, logged, simulate

import expmip
from expmip import Choice, Integer, Real

pytestmark = pytest.mark.core
BOX = [(-50, 50)] * 4
HOLE = np.array([31.0, -17, 8, 44])


def needle(x):
    """A wide bowl, and a deep hole that no search would find by itself."""
    return min(1 + 1e-4 * x @ x, np.sum((x - HOLE) ** 2))


def test_several_starts_are_tried_first_and_each_is_followed():
    starts = [[1, 2, 3, 4], HOLE + 0.4, [5, 5, 5, 5]]
    fun = logged(needle)
    result = expmip.minimize(fun, BOX, x0=starts, maxfun=60)
    assert np.array_equal(fun.calls[:3], starts) and result.fun < 1e-8
    with pytest.raises(ValueError, match="outside the bounds"):
        expmip.minimize(fun, BOX, x0=[starts[0], [99] * 4])


def test_each_start_is_moved_onto_the_constraints():
    fun = logged(needle)
    row = LinearConstraint(np.ones(4), 8, 8, keep_feasible=True)
    expmip.minimize(fun, BOX, x0=np.eye(4) * 3.3, integrality=True, constraints=row, maxfun=4)
    assert all(x.sum() == 8 and not (x % 1).any() for x in fun.calls)


def test_known_points_are_free_and_guide_the_first_step():
    known = [(x, needle(x)) for x in [np.zeros(4), HOLE + 0.4, np.full(4, 9.0)]]
    fun = logged(needle)
    with pytest.warns(UserWarning, match="1 point of known is skipped"):
        others = [([99] * 4, -1), ([1] * 4, np.nan)]
        result = expmip.minimize(fun, BOX, known=[*known, *others], maxfun=30)
    assert result.fun < 1e-8 and result.nfev == len(fun.calls) == 30 and result.nfail == 0
    assert abs(fun.calls[0] - HOLE).max() < 1
    assert not any(np.array_equal(x, point) for x in fun.calls for point, _ in known)


def test_a_known_point_can_be_the_answer():
    best = {"tubes": 120, "flow": 0.019999999999999993, "alloy": "copper", "gauge": 0.9}
    result = expmip.minimize(
        pytest.fail,
        SPACE,
        constraints=LIMITS,
        known=[(best, simulate(best))],
        f_target=OPTIMUM + 1e-9,
    )
    assert result.x == best and (result.nfev, result.status) == (0, 3)


def test_constraints_are_called_at_known_points():
    row = NonlinearConstraint(lambda x: x[:2], -40, 0)
    result = expmip.minimize(needle, BOX, constraints=row, known=[(HOLE, 0)], maxfun=50)
    assert result.success and result.fun >= 1


def test_known_points_complete_a_proof():
    known = [([k], (k - 3) ** 2) for k in range(8)]
    result = expmip.minimize(lambda x: (x[0] - 3) ** 2, [(0, 9)], integrality=True, known=known)
    assert result.certified and (result.x[0], result.nfev) == (3, 2)


def test_a_journal_with_other_variables_is_known(tmp_path):
    journal, first, second = tmp_path / "journal", logged(simulate), logged(simulate)
    earlier = expmip.minimize(first, SPACE, constraints=LIMITS, maxfun=400, checkpoint=journal)
    space = {
        "alloy": Choice(["copper", "titanium"]),
        "gauge": SPACE["gauge"],
        "flow": Real(1e-3, 100, log=True),
        "tubes": Integer(100, 500),
    }
    with pytest.warns(UserWarning, match="points of known are skipped"):
        result = expmip.minimize(second, space, constraints=LIMITS, known=journal, maxfun=20)
    assert earlier.x["alloy"] == "copper" and result.fun <= earlier.fun
    assert not [p for p in second.calls if p in first.calls]
    with pytest.raises(ValueError, match="nonlinear constraints"):
        expmip.minimize(second, SPACE, known=journal)
    with pytest.raises(ValueError, match="variable depth"):
        expmip.minimize(second, SPACE | {"depth": Real(0, 1)}, constraints=LIMITS, known=journal)
    with pytest.raises(ValueError, match="named variables"):
        other = SPACE | {"alloy": Choice(["steel", "copper", "brass"])}
        expmip.minimize(second, other, constraints=LIMITS, checkpoint=journal)


@pytest.mark.parametrize("known", [5, {"a": 1}, [1], [([0] * 3, 1)], [([0] * 4, "low")]], ids=repr)
def test_bad_known_is_refused(known):
    with pytest.raises((TypeError, ValueError), match="known"):
        expmip.minimize(pytest.fail, BOX, known=known)


@pytest.mark.parametrize("rounds", [0, 3])
def test_tell_takes_a_point_that_was_not_asked_for(rounds, tmp_path):
    def answer(search, count):
        asked = []
        while not search.done and len(asked) < count:
            for x in search.ask():
                search.tell(x, needle(x))
                asked.append(x.tobytes())
        return asked

    problem = {"bounds": BOX, "maxfun": 300, "checkpoint": tmp_path / "journal"}
    with expmip.AskTell(**problem) as search:
        asked = answer(search, rounds)
        waiting = search.ask()
        search.tell(HOLE + 0.4, needle(HOLE + 0.4))
        assert search.result().fun == needle(HOLE + 0.4)
        assert np.array_equal(search.ask(), waiting)
        with pytest.raises(ValueError, match="told already"):
            search.tell(HOLE + 0.4, 1)
        with pytest.raises(ValueError, match="within the bounds"):
            search.tell(HOLE + 99, 1)
        asked += answer(search, 1)
    with expmip.AskTell(**problem) as search:
        asked += answer(search, np.inf)
    assert search.result().fun < 1e-6
    assert len(set(asked)) == len(asked) >= 300


def flaky(p):
    return np.nan if p["alloy"] == "titanium" else simulate(p)


def test_the_history_has_every_evaluation(tmp_path):
    pandas, fun = pytest.importorskip("pandas"), logged(flaky)
    problem = {"constraints": LIMITS, "maxfun": 80, "checkpoint": tmp_path / "journal"}
    result = expmip.minimize(fun, SPACE, history=True, **problem)
    table = pandas.DataFrame(pickle.loads(pickle.dumps(result)).history)
    assert table[list(SPACE)].to_dict("records") == fun.calls
    assert table["failed"].sum() == result.nfail > 0
    assert table[table["feasible"]]["fun"].min() == result.fun
    assert (table["constraint[0]"] == table["tubes"])[~table["failed"]].all()
    from_journal = pandas.DataFrame(expmip.read_journal(tmp_path / "journal", history=True))
    pandas.testing.assert_frame_equal(from_journal, table.drop(columns="feasible"))


def test_the_history_of_plain_variables():
    fun = logged(needle)
    history = expmip.minimize(fun, BOX, known=[(HOLE, 0)], maxfun=9, history=True).history
    assert list(history) == [
        "x[0]",
        "x[1]",
        "x[2]",
        "x[3]",
        "fun",
        "failed",
        "feasible",
        "reason",
        "seconds",
    ]
    assert history["x[2]"].tolist() == [x[2] for x in fun.calls]
    named = expmip.minimize(lambda p: 7, {"fun": Integer(1, 2)}, history=True).history
    assert sorted(named["fun"]) == [1, 2] and named["fun_"].tolist() == [7, 7]


def test_the_plots_show_each_improvement_and_each_variable():
    pytest.importorskip("matplotlib").use("agg")
    result = expmip.minimize(flaky, SPACE, constraints=LIMITS, maxfun=80, history=True)
    best = np.minimum.accumulate(np.where(result.history["feasible"], result.history["fun"], 99))
    gains = np.flatnonzero(np.diff(best, prepend=99))
    line = expmip.plot.convergence(result).lines[0]
    assert line.get_xydata()[:-1].tolist() == np.c_[gains + 1, best[gains]].tolist()
    panels = expmip.plot.variables(result)
    assert [ax.get_xlabel() for ax in panels] == list(SPACE)
    assert panels[1].get_xscale() == "log"
    assert sum(len(dots.get_offsets()) for dots in panels[0].collections) == 80 - result.nfail
    with pytest.raises(TypeError, match="history=True"):
        expmip.plot.variables(expmip.minimize(needle, BOX, maxfun=5))


@pytest.mark.parametrize("with_known", [False, True])
def test_a_journal_of_failures_alone_resumes_under_scalar_bounds(tmp_path, with_known):
    def fails_on_the_right(x):
        return np.nan if x[0] > 3 else (x @ x, x)

    path, fun = tmp_path / "run.journal", logged(fails_on_the_right)
    call = {"bounds": [(0, 5)] * 2, "constraints": NonlinearConstraint(None, 1, 4)}
    call |= {"x0": [[4, 1], [5, 1], [4, 2]], "history": True}
    for maxfun in 1, 2, 1:
        assert expmip.minimize(fun, **call, maxfun=maxfun, checkpoint=path).nfail == maxfun
    before = path.read_bytes()
    with pytest.raises(ValueError, match="another problem"):
        expmip.minimize(fun, **call | {"bounds": [(0, 6)] * 2}, checkpoint=path)
    assert path.read_bytes() == before and len(fun.calls) == 2
    call["known"] = [([2, 2], (8, [2, 2]))] if with_known else None
    unbroken = expmip.minimize(fails_on_the_right, **call, maxfun=30)
    for _ in range(2):
        resumed = expmip.minimize(fun, **call, maxfun=30, checkpoint=path)
        np.testing.assert_equal(resumed.history | {"seconds": 0}, unbroken.history | {"seconds": 0})
    assert len(fun.calls) == len(expmip.read_journal(path)[0]) - with_known == 30


class Material:
    def __init__(self, price):
        self.price = price


@pytest.mark.parametrize(("then", "now"), [([1, 2], [3, 2, 1]), ([1, 2], [3]), ([1], [3, 1])])
def test_a_known_journal_is_refused_if_its_choices_cannot_be_told_apart(tmp_path, then, now):
    def run(prices, **keywords):
        space = {"material": Choice([Material(price) for price in prices])}
        return expmip.minimize(lambda p: p["material"].price, space, **keywords)

    run(then, checkpoint=tmp_path / "run.journal")
    with pytest.raises(ValueError, match=r"variable material.*same repr"):
        run(now, known=tmp_path / "run.journal")


def test_a_known_failure_is_not_repeated_to_learn_the_length_of_a_constraint():
    fun, limits = logged(lambda x: (x @ x, x)), NonlinearConstraint(None, 1, 4)
    expmip.minimize(fun, [(0, 4)] * 2, constraints=limits, known=[([2, 2], np.nan)], maxfun=5)
    assert [2, 2] not in np.array(fun.calls).tolist()


@pytest.mark.parametrize("keyword", ["checkpoint", "known"])
def test_a_journal_proves_nothing_of_objects_that_it_cannot_tell_apart(keyword, tmp_path):
    class Pump:
        def __init__(self, price):
            self.price = price

    def run(price, **keywords):
        space = {"pump": Choice([None, Pump(price)])}
        return expmip.minimize(lambda p: p["pump"].price if p["pump"] else 5, space, **keywords)

    assert run(9, checkpoint=tmp_path / "journal").certified
    stale = run(1, **{keyword: tmp_path / "journal"})
    assert not stale.certified and "variable pump" in stale.message
