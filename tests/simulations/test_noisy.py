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


def bowl(x):
    return (x[0] - 2.6) ** 2 + (x[1] - 1) ** 2


def runs(fun, row=None, seeds=range(10), **keywords):
    """`fun` and `row` also get a normal number."""
    for rng in map(np.random.default_rng, seeds):
        limit = NonlinearConstraint(lambda x, rng=rng: row(x, rng.normal()), -np.inf, 0)
        yield expmip.minimize(
            lambda x, rng=rng: fun(x, rng.normal()),
            [(0, 10), (-5, 5)],
            constraints=limit if row else (),
            noisy=True,
            **keywords,
        )


def test_a_constraint_that_only_luck_meets_is_missed():
    for result in runs(lambda x, z: bowl(x), lambda x, z: 0.6 + 0.3 * z, maxfun=2000):
        assert not result.success and result.maxcv > 0


def test_a_target_that_is_reached_is_that_of_the_result():
    limit = {"row": lambda x, z: x.sum() - 2 + 0.2 * z, "maxfun": 300, "f_target": 1.6}
    results = [*runs(lambda x, z: bowl(x), seeds=range(30), **limit)]
    assert all(result.fun <= 1.6 for result in results if result.status == 3)
    assert any(result.status == 3 for result in results)


def test_a_target_below_the_minimum_is_seldom_reached():
    results = runs(lambda x, z: bowl(x) + 0.3 * z, seeds=range(30), maxfun=1000, f_target=-0.2)
    assert sum(result.status == 3 for result in results) <= 1


def test_a_target_that_the_start_meets_ends_the_run_at_once():
    assert max(result.nfev for result in runs(lambda x, z: bowl(x) + z, f_target=1e5)) <= 4


def test_outliers_from_where_the_noise_is_strong_do_not_win():
    results = runs(lambda x, z: bowl(x) * (1 + 0.5 * z), maxfun=5000)
    assert np.median([bowl(result.x) for result in results]) < 0.2


def test_a_sentinel_among_the_draws_is_a_failure():
    for result in runs(lambda x, z: 1e20 if z > 1.3 else bowl(x) + 0.3 * z, maxfun=300):
        assert abs(result.fun) < 2 and result.fun_stderr < 1
