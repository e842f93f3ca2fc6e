"""A local solver for smooth problems that spends few evaluations."""

from expmip._local._derivatives import FINE_STEP
from expmip._local._quadratic import convexified, natural_units
from expmip._local._solver import LocalSolver, suits

__all__ = ["FINE_STEP", "LocalSolver", "convexified", "natural_units", "suits"]
