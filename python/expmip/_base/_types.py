"""Types that annotations share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.intp]
Box = tuple[Floats, Floats]  # lower and upper bounds
Jacobian = Callable[[Floats], Floats | None]  # None where it has failed

# What a user may pass in many forms, most of them from libraries that need not be installed.
UserFunction = Any  # a callable, or a C function from ctypes, cffi, numba or SciPy
UserBounds = Any  # pairs, an array, a table or `Bounds`
UserConstraints = Any  # one or several of SciPy's objects and dicts
UserWorkers = Any  # a count, a map, a pool, an executor or a Dask client
