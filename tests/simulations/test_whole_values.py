"""A function that takes only whole values needs no `relax=False`."""

import math

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from simulations import by_ask_and_tell, logged, outcome

import expmip

PRICE = {1: 5.0, 2: 3.0, 3: 4.0, 4: 6.0, 5: 1.0, 6: 2.0}
PROBLEM = {"bounds": [(1, 6), (0, 1)], "integrality": [1, 0], "maxfun": 300}


def looks_up(x):
    return PRICE[x[0]] + (x[1] - 0.3) ** 2


FORMS = {
    "raised": looks_up,
    "raised an": lambda x: PRICE.get(x[0]) + (x[1] - 0.3) ** 2,
    "raised an error": lambda x: (
        [0, *PRICE.values()][list(range(7)).index(x[0])] + (x[1] - 0.3) ** 2
    ),
    "failed": lambda x: PRICE.get(x[0], np.nan) + (x[1] - 0.3) ** 2,
    "flat": lambda x: looks_up([int(x[0]), x[1]]),
    "is flat": lambda x: looks_up([round(x[0]), x[1]]),
    "flat between": lambda x: looks_up([math.ceil(x[0]), x[1]]),
}


@pytest.mark.parametrize("sign", FORMS)
@pytest.mark.parametrize("polish", [True, False])
def test_the_run_finds_out_and_says_so(sign, polish):
    fun = logged(FORMS[sign])
    result = expmip.minimize(fun, **PROBLEM, polish=polish)
    assert result.x == pytest.approx([5, 0.3], abs=1e-3)
    assert sign in result.message and "whole values" in result.message
    assert sum(x[0] % 1 != 0 for x in fun.calls) <= 2
    assert len(fun.calls) == result.nfev == 300


@pytest.mark.parametrize("whole", [int, round])
def test_one_flat_variable_among_smooth_ones(whole):
    fun = logged(lambda x: PRICE[whole(x[0])] + np.sum((x[1:] - 3.2) ** 2))
    result = expmip.minimize(fun, [(1, 6)] + [(-20, 20)] * 3, integrality=True, maxfun=400)
    assert result.x.tolist() == [5, 3, 3, 3] and "flat" in result.message
    assert not (np.array(fun.calls[200:]) % 1).any()


def test_a_smooth_function_keeps_its_fractions():
    result = expmip.minimize(
        lambda x: (x[0] - 2.6) ** 2 + x[1] * x[2],
        [(1, 6), (0, 1), (0, 3)],
        integrality=[1, 0, 1],
        maxfun=300,
    )
    assert "whole" not in result.message


def late(x):
    """It looks the price up only near its optimum."""
    return (x[0] - 5.2) ** 2 + (x[1] - 0.3) ** 2 + (0 * PRICE[x[0]] if x[0] > 4.9 else 0)


@pytest.mark.parametrize("fun", [looks_up, late])
def test_workers_and_journals_find_out_at_the_same_point(fun, tmp_path):
    expected = expmip.minimize(fun, **PROBLEM)
    assert expected.x == pytest.approx([5, 0.3]) and "raised" in expected.message
    journal = tmp_path / "journal"
    assert outcome(expmip.minimize(fun, **PROBLEM, workers=2, checkpoint=journal)) == outcome(
        expected
    )
    size = journal.stat().st_size
    assert outcome(expmip.minimize(fun, **PROBLEM, checkpoint=journal)) == outcome(expected)
    assert journal.stat().st_size == size


def test_constraints_lists_columns_and_ask_and_tell():
    cheap = NonlinearConstraint(lambda x: PRICE[x[0]], 0, 1.5)
    assert expmip.minimize(sum, **PROBLEM, constraints=cheap).x[0] == 5
    assert (
        expmip.minimize(looks_up, [(1, 6), (0, 1)], discrete={0: [1, 2, 5]}, maxfun=200).x[0] == 5
    )
    assert by_ask_and_tell(FORMS["failed"], **PROBLEM).x[0] == 5
    columns = expmip.minimize(lambda xs: [late(x) for x in xs.T], **PROBLEM, vectorized=True)
    assert outcome(columns) == outcome(expmip.minimize(late, **PROBLEM))


def test_an_error_that_the_rounded_point_raises_too_reaches_the_caller():
    def fun(x):
        return math.sqrt(4.6 - x[0]) + x[1]

    with pytest.raises(ValueError, match=r"math domain|nonnegative") as caught:
        expmip.minimize(fun, **PROBLEM)
    assert caught.value.expmip_result.success


def test_other_errors_and_an_explicit_relax_are_not_forgiven():
    with pytest.raises(KeyError):
        expmip.minimize(looks_up, **PROBLEM, relax=True)
    with pytest.raises(ZeroDivisionError):
        expmip.minimize(lambda x: 1 / int(x[0] % 1 == 0), **PROBLEM)


def test_a_small_lattice_costs_no_more_than_enumeration():
    result = expmip.minimize(lambda x: np.sin(x[0] * x[1]), [(1, 6)] * 2, integrality=True)
    assert result.certified and result.nfev == 36
