"""``noisy=True``: the same point gives another value each time."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from simulations import by_ask_and_tell, logged, outcome

import expmip

pytestmark = pytest.mark.core


def noisy_bowl(seed):
    rng = np.random.default_rng(seed)
    return logged(lambda x: 0.3 * np.sum((x - 2) ** 2) + 0.5 * rng.normal())


LATTICE = {"bounds": [(0, 5)] * 2, "integrality": True, "noisy": True, "maxfun": 400}


def test_a_noisy_lattice_gives_the_true_best_and_an_honest_error():
    errors, right = [], 0
    for seed in range(30):
        result = expmip.minimize(noisy_bowl(seed), **LATTICE)
        assert not result.certified and result.dual_bound == -np.inf
        right += result.x.tolist() == [2, 2]
        errors.append((result.fun - 0.3 * np.sum((result.x - 2) ** 2)) / result.fun_stderr)
    assert right >= 28 and abs(np.mean(errors)) < 0.6 and 0.6 < np.std(errors) < 1.5


def test_a_lucky_draw_does_not_reach_the_target():
    assert expmip.minimize(noisy_bowl(0), **LATTICE, f_target=-0.7).status != 3
    reached = expmip.minimize(noisy_bowl(0), **LATTICE, f_target=0.5)
    assert reached.status == 3 and reached.fun <= 0.5


@pytest.mark.parametrize("integrality", [True, [1, 0]])
def test_repeats_are_counted_kept_and_replayed(integrality, tmp_path):
    problem, fun = LATTICE | {"integrality": integrality}, noisy_bowl(1)
    result = expmip.minimize(fun, **problem, history=True, checkpoint=tmp_path / "journal")
    assert len({x.tobytes() for x in fun.calls}) < len(fun.calls) == result.nfev <= 400
    x, values, _ = expmip.read_journal(tmp_path / "journal")
    assert np.array_equal(x, fun.calls) and np.array_equal(x[:, 1], result.history["x[1]"])
    assert np.array_equal(values, result.history["fun"])
    again = noisy_bowl(2)
    assert outcome(expmip.minimize(again, **problem, checkpoint=tmp_path / "journal")) == outcome(
        result
    )
    assert not again.calls
    assert outcome(by_ask_and_tell(noisy_bowl(1), **problem)) == outcome(result)


def test_noisy_goes_with_no_proof():
    with pytest.raises(ValueError, match="noisy"):
        expmip.minimize(sum, [(0, 1)], noisy=True, lipschitz=1)


def true_values(noisy):
    for seed in range(20):
        result = expmip.minimize(noisy_bowl(seed), [(0, 5)] * 4, noisy=noisy, maxfun=1000)
        yield 0.3 * np.sum((result.x - 2) ** 2)


def test_the_point_is_truly_better_than_the_luckiest_draw():
    assert sum(true_values(noisy=True)) < 0.7 * sum(true_values(noisy=False))


def test_the_search_loses_nothing_before_the_closing_race():
    plain, noisy = noisy_bowl(0), noisy_bowl(0)
    expmip.minimize(plain, [(0, 5)] * 4, maxfun=500)
    expmip.minimize(noisy, [(0, 5)] * 4, maxfun=500, noisy=True)
    assert np.array_equal(plain.calls[:488], noisy.calls[:488])


def test_a_noisy_constraint_is_not_met_by_luck():
    excesses = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        limit = NonlinearConstraint(lambda x, rng=rng: x.sum() + 0.1 * rng.normal(), -np.inf, 3)
        result = expmip.minimize(
            lambda x: -x.sum(), [(0, 4)] * 2, constraints=limit, noisy=True, maxfun=600
        )
        assert result.success
        excesses.append(result.x.sum() - 3)
    assert max(excesses) < 0.1 and -0.3 < np.mean(excesses) < 0


def test_a_run_that_is_stopped_has_an_estimate():
    def stop(intermediate_result):
        if intermediate_result.nfev > 300:
            raise StopIteration

    result = expmip.minimize(noisy_bowl(0), [(0, 5)] * 2, noisy=True, maxfun=9999, callback=stop)
    assert result.nfev < 1000
    assert abs(result.fun - 0.3 * np.sum((result.x - 2) ** 2)) < 3 * result.fun_stderr < 3
