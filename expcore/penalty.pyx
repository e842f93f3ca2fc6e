# cython: binding=True
"""The paper's penalty terms and its rounding, on arrays.

The last axis of `x` holds the integer variables of one point. `lower` and `upper`
broadcast against `x`; with 0 and 1 they give the boolean penalties (26) and (27).
"""

from libc.math cimport fabs, log, pow

from expcore._base._rounding cimport nearest_integer
from expcore._domain._target cimport LOG, POWER, PenaltyKind, penalty_term

import numpy as np

__all__ = ["log_penalty", "power_penalty", "round_to_lattice"]


def round_to_lattice(x, lower=-np.inf, upper=np.inf):
    """The nearest integers to `x` within the bounds (Proposition 3). A tie goes down."""
    first, last = np.ceil(lower), np.floor(upper)
    if not np.all(first <= last):
        raise ValueError("there is no integer between lower and upper")
    result = np.array(np.clip(x, first, last), dtype=float, order="C")
    cdef double[::1] z = result.reshape(-1)
    cdef Py_ssize_t i
    with nogil:
        for i in range(z.shape[0]):
            z[i] = nearest_integer(z[i])
    return result[()]


def log_penalty(x, double eps, lower=-np.inf, upper=np.inf):
    """Penalty (24): the sum of ``log(d + eps)``, d being the distance to the lattice."""
    return summed_terms(LOG, x, eps, 0, lower, upper)


def power_penalty(x, double eps, double p=0.5, lower=-np.inf, upper=np.inf):
    """Penalty (25): the sum of ``(d + eps)**p / eps``, d being the distance to the lattice."""
    if not 0 < p < 1:
        raise ValueError(f"p must lie strictly between 0 and 1, not {p}")
    return summed_terms(POWER, x, eps, p, lower, upper)


cdef object summed_terms(PenaltyKind kind, x, double eps, double p, lower, upper):
    if not eps > 0:
        raise ValueError(f"eps must be positive, not {eps}")
    result = np.ascontiguousarray(np.subtract(x, round_to_lattice(x, lower, upper)))
    cdef double[::1] terms = result.reshape(-1)
    cdef double on_lattice = log(eps) if kind == LOG else pow(eps, p - 1)
    cdef Py_ssize_t i
    with nogil:
        for i in range(terms.shape[0]):
            terms[i] = on_lattice + penalty_term(kind, fabs(terms[i]), eps, p)
    return result.sum(axis=-1)
