"""Global optimisation of mixed-integer problems by Lucidi and Rinaldi's exact penalty method."""

import importlib as _importlib
import threading as _threading
import typing as _typing

from expmip._base._version import __version__

# A name is loaded at its first use, so that `expmip --version` need not wait for SciPy.
_HOMES = {
    "AskTell": "_api._ask_tell",
    "Choice": "_problem._variables",
    "Integer": "_problem._variables",
    "Model": "_models._model",
    "Real": "_problem._variables",
    "direct": "_api._direct",
    "exact_penalty": "_api._exact_penalty",
    "get_include": "_c_api",
    "minimize": "_api._minimize",
    "plot": "plot",
    "read_journal": "_hosting._journal._reading",
    "read_nl": "_models._model",
    "scipy_method": "_api._scipy_method",
    "solve": "_api._solve",
}
__all__ = [
    "AskTell",
    "Choice",
    "Integer",
    "Model",
    "Real",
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

if _typing.TYPE_CHECKING:
    from expmip import plot
    from expmip._api._ask_tell import AskTell
    from expmip._api._direct import direct
    from expmip._api._exact_penalty import exact_penalty
    from expmip._api._minimize import minimize
    from expmip._api._scipy_method import scipy_method
    from expmip._api._solve import solve
    from expmip._c_api import get_include
    from expmip._hosting._journal._reading import read_journal
    from expmip._models._model import Model, read_nl
    from expmip._problem._variables import Choice, Integer, Real
else:
    _loading = _threading.RLock()  # NumPy breaks if threads race to import it by different routes

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'expmip' has no attribute {name!r}")
        with _loading:
            home = _importlib.import_module(f"expmip.{_HOMES[name]}")
        globals()[name] = value = home if name == "plot" else getattr(home, name)
        return value

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
