"""Each solver set up to spend a whole budget on the objective in speed_objective.c."""

import ctypes
from collections.abc import Callable
from ctypes import POINTER, c_double, c_int, c_void_p
from functools import partial

import nlopt
import numpy as np
import scipy.optimize
from harness import compiled

import expmip

LOWER, UPPER = -5.0, 5.0

Solver = Callable[[int, int], object]  # takes n and the budget


def library() -> ctypes.PyDLL:
    built = compiled("speed_objective.c")
    built.make_builtin.restype = ctypes.py_object
    return built


def call_counter() -> ctypes.c_long:
    return ctypes.c_long.in_dll(library(), "calls")


def c_objective() -> object:
    return ctypes.CFUNCTYPE(c_double, c_int, POINTER(c_double), c_void_p)(("for_expmip", library()))


def run_direct(direct: Callable, objective: Callable, biased: bool, n: int, budget: int) -> None:
    bounds = [(LOWER, UPPER)] * n
    limits = {"maxfun": budget, "maxiter": budget, "vol_tol": 0, "len_tol": 0}
    direct(objective(), bounds, locally_biased=biased, **limits)


def run_minimize(n: int, budget: int) -> None:
    integrality = np.arange(n) < n // 2
    expmip.minimize(c_objective(), [(LOWER, UPPER)] * n, integrality=integrality, maxfun=budget)


def run_nlopt(algorithm: int, n: int, budget: int) -> None:
    """Goes through the C API, which the wheel's extension module exports."""
    api = ctypes.CDLL(nlopt._nlopt.__file__)
    api.nlopt_create.restype = c_void_p
    optimiser = c_void_p(api.nlopt_create(algorithm, n))
    api.nlopt_set_lower_bounds1(optimiser, c_double(LOWER))
    api.nlopt_set_upper_bounds1(optimiser, c_double(UPPER))
    api.nlopt_set_min_objective(optimiser, library().for_nlopt, None)
    api.nlopt_set_maxeval(optimiser, budget)
    api.nlopt_optimize(optimiser, (c_double * n)(), ctypes.byref(c_double()))
    api.nlopt_destroy(optimiser)


_ours = partial(run_direct, expmip.direct, c_objective)
_scipy = partial(run_direct, scipy.optimize.direct, lambda: library().make_builtin())

DIRECT: Solver = partial(_ours, True)
DIRECT_UNBIASED: Solver = partial(_ours, False)
PEERS: dict[str, Solver] = {
    **{
        name: partial(run_nlopt, getattr(nlopt, name))
        for name in ("GN_DIRECT", "GN_DIRECT_L", "GN_ORIG_DIRECT", "GN_ORIG_DIRECT_L")
    },
    "SciPy": partial(_scipy, True),
    "SciPy unbiased": partial(_scipy, False),
}
