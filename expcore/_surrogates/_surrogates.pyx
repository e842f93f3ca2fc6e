"""Models of costly functions, and the search on them for the point to evaluate next."""

cimport cython
from libc.float cimport DBL_MIN
from libc.math cimport INFINITY, erfc, exp, expm1, fabs, floor, log, log1p, sqrt
from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memcmp

from expcore._base._blocks cimport Block, doubles, fit, flags, indices, release, zeros
from expcore._base._numbers cimport numbers_at, write_numbers
from expcore._base._random cimport below, uniform
from expcore._base._rounding cimport nearest_integer
from expcore._base._vectors cimport add_multiple, clamp, clear, clip, copy, dot, long_dot
from expcore._domain._polytope cimport Polytope, Projector
from expcore._evaluation._evaluator cimport Evaluator
from expcore._evaluation._reading cimport unit_step
from expcore._smooth._qp cimport Quadratic, Steps, Tree
from expcore._smooth._rows cimport Rows, add_entry, end_row, end_scaled_row, reset_rows, row_dot

include "_warp.pxi"
include "_kernel.pxi"
include "_process.pxi"
include "_likelihood.pxi"
include "_forecast.pxi"
include "_newton.pxi"
include "_proposer.pxi"
