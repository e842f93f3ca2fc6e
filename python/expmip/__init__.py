"""Global optimisation of mixed-integer problems by Lucidi and Rinaldi's exact penalty method."""

from expmip import plot
from expmip._api._ask_tell import AskTell
from expmip._api._direct import direct
from expmip._api._exact_penalty import exact_penalty
from expmip._api._minimize import minimize
from expmip._api._scipy_method import scipy_method
from expmip._api._solve import solve
from expmip._base._version import __version__
from expmip._c_api import get_include
from expmip._hosting._journal._format import read_journal
from expmip._models._model import Model, read_nl

__all__ = [
    "AskTell",
    "Model",
    "__version__",
    "direct",
    "exact_penalty",
    "get_include",
    "minimize",
    "plot",
    "read_journal",
    "read_nl",
    "scipy_method",
    "solve",
]
