"""`direct` against the counts of Jones et al., and against SciPy's own tests."""

import importlib.util
import inspect
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from jones_functions import PROBLEMS
from random_problems import Spy

import expmip

pytestmark = pytest.mark.core


def scipys_test_class():
    """The test class that ships inside the installed SciPy, calling `expmip.direct`."""
    path = Path(scipy.optimize.__file__).parent / "tests" / "test_direct.py"
    if not path.exists():
        return pytest.mark.skip("this SciPy ships no tests")(type("Absent", (), {}))
    spec = importlib.util.spec_from_file_location("scipys_test_direct", path)
    module = importlib.util.module_from_spec(spec)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(vars(pytest.mark), "xslow", pytest.mark.skip("xslow in SciPy"))
        spec.loader.exec_module(module)
    assert module.direct is scipy.optimize.direct
    module.direct = expmip.direct
    return module.TestDIRECT


TestSciPysOwn = scipys_test_class()


def test_the_signature_is_scipys():
    ours, theirs = (
        [(p.name, p.kind, p.default) for p in inspect.signature(f).parameters.values()]
        for f in (expmip.direct, scipy.optimize.direct)
    )
    assert ours == theirs


@pytest.mark.parametrize("name", PROBLEMS)
def test_evaluation_counts_match_the_paper(name):
    fun, bounds, optimum, count = PROBLEMS[name]
    result = expmip.direct(
        fun, bounds, locally_biased=False, f_min=optimum, maxfun=5000, vol_tol=0, len_tol=0
    )
    assert (result.status, result.nfev) == (3, count)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_locally_biased_form_finds_each_optimum(name):
    fun, bounds, optimum, _ = PROBLEMS[name]
    result = expmip.direct(fun, bounds, f_min=optimum, maxfun=5000, vol_tol=0, len_tol=0)
    assert result.status == 3 and result.fun == fun(result.x) <= optimum + 1e-4 * abs(optimum)


@pytest.mark.parametrize("locally_biased", [False, True])
@pytest.mark.parametrize("maxfun", [1, 2, 5, 6, 101])
def test_maxfun_is_a_hard_cap(maxfun, locally_biased):
    fun = Spy(PROBLEMS["shubert"][0])
    result = expmip.direct(fun, [(-10, 10)] * 2, maxfun=maxfun, locally_biased=locally_biased)
    assert result.nfev == len(fun.calls) == maxfun
    assert result.fun == min(map(fun.fun, fun.calls)) == fun.fun(result.x)


def test_a_box_of_a_few_doubles_is_exhausted():
    fun = Spy(np.sum)
    result = expmip.direct(fun, [(1, 1 + 2e-15)], vol_tol=0, len_tol=0)
    assert result.status == -6 and len(np.unique(fun.points)) == result.nfev


def test_the_default_budget_stretches_only_while_nothing_is_finite():
    assert expmip.direct(lambda x: np.nan, [(0, 1)], maxiter=10**6).nfev == 10_000
