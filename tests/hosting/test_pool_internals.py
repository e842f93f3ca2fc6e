"""A pool still serves when the attributes that it never promised are gone."""

from concurrent.futures import Executor, Future
from multiprocessing.pool import ThreadPool

import pytest
from hosted_problems import BOX, bowl, outcome

import expmip


class BarePool(ThreadPool):
    def __init__(self):
        pass

    def __del__(self):
        pass

    def apply_async(self, func, args, kwds, callback, error_callback):
        callback(func(*args, **kwds))


class BareExecutor(Executor):
    def submit(self, fn, *args):
        future = Future()
        future.set_result(fn(*args))
        return future


def bare_dask_executor():
    class Bare(pytest.importorskip("distributed.cfexecutor").ClientExecutor):
        def __init__(self):
            pass

        def submit(self, fn, *args, pure):
            return BareExecutor().submit(fn, *args)

    return Bare()


@pytest.mark.parametrize("make", [BarePool, BareExecutor, bare_dask_executor])
def test_only_public_methods_are_needed(make):
    result = expmip.minimize(bowl, workers=make(), maxfun=30, **BOX)
    assert outcome(result) == outcome(expmip.minimize(bowl, maxfun=30, **BOX))


@pytest.mark.parametrize(("library", "is_copied"), [("pytest", True), ("numpy", False)])
def test_a_fork_gets_its_own_copy_of_a_librarys_connection(library, is_copied):
    from expmip._hosting._workers._by_value import has_own_pickling

    session = type("Session", (), {"__module__": library, "__setstate__": None})
    assert has_own_pickling(session) == is_copied
