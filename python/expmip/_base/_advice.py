"""What to write in place of another optimiser's keyword."""

import difflib
from collections.abc import Collection, Iterable

_NOTHING = "leave it out: the searches need no tuning"
_STOPPING = "a run spends its budget, so limit it with maxfun=, maxtime=, f_target= or a callback"
_INSTEAD = {
    # differential_evolution
    "func": "the objective is called fun",
    "maxiter": "write maxfun=, the most evaluations. Its match is (maxiter + 1) * popsize * n",
    "popsize": "leave it out, and set the most evaluations with maxfun=",
    "tol": _STOPPING,
    "atol": _STOPPING,
    "strategy": _NOTHING,
    "mutation": _NOTHING,
    "recombination": _NOTHING,
    "init": "write x0=, which takes several points, or known= for points that have values",
    "updating": "leave it out: workers= and vectorized= work alone",
    # Optuna, and SciPy's other methods
    "n_trials": "write maxfun=",
    "maxfev": "write maxfun=",
    "n_jobs": "write workers=",
    "storage": "write checkpoint=, with the path of a file",
    "callbacks": "write callback=, with one function",
    "direction": "it always minimises, so return the negative of what you maximise",
    "random_state": "write rng=",
}


def refuse_keywords(unknown: Iterable[str], accepted: Collection[str]) -> None:
    for name in sorted(unknown):
        close = difflib.get_close_matches(name, accepted, 1)
        advice = _INSTEAD.get(name) or (f"did you mean {close[0]}?" if close else "")
        complaint = f"minimize() got an unexpected keyword argument {name!r}"
        raise TypeError(f"{complaint}: {advice}" if advice else complaint)
