"""Small simulations, and ways to run them."""

import numpy as np
from scipy.optimize import NonlinearConstraint

import expmip
from expmip import Choice, Integer, Real

SPACE = {
    "tubes": Integer(10, 400, step=2),
    "flow": Real(1e-4, 10, log=True),
    "alloy": Choice(["steel", "copper", "titanium"]),
    "gauge": Choice([0.7, 0.9, 1.2], ordered=True),
}
LIMITS = NonlinearConstraint(None, -np.inf, [120, 0.02])
# Its optimum is 1.04 + log10(2.5)², at 120 tubes of copper 0.9 and a flow of 0.02.
OPTIMUM = 1.04 + np.log10(2.5) ** 2
_ALLOYS = {"steel": (2, 60, 1e-3), "copper": (1, 140, 0.05), "titanium": (1.5, 300, 1)}


def simulate(p):
    price, tubes, flow = _ALLOYS[p["alloy"]]
    cost = price + ((p["tubes"] - tubes) / 100) ** 2 + np.log10(p["flow"] / flow) ** 2
    return cost + abs(p["gauge"] - 0.9), [p["tubes"], p["flow"]]


def logged(fun):
    """The function, with its points in `calls`."""

    def wrapper(x, *args):
        wrapper.calls.append(x.copy())
        return fun(x, *args)

    wrapper.calls = []
    return wrapper


def by_ask_and_tell(fun, bounds, **keywords):
    with expmip.AskTell(bounds, **keywords) as search:
        while not search.done:
            for x in search.ask():
                search.tell(x, fun(x))
    return search.result()


def outcome(result):
    return repr(result.x), result.fun, result.nfev, result.nfail, result.status
