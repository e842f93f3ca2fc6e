"""Control: tune a robust PID loop on a process with two lags, a resonance and a dead time."""

import math
from functools import cache, reduce
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint

from expmip import Choice, Integer, Real

FREQUENCIES = 1j * np.geomspace(0.02, 100, 400)  # rad/s
TIMES = np.linspace(0, 60, 241)

SPACE = {
    "gain": Real(0.2, 10, log=True),
    "integral_time": Real(0.5, 20, log=True),
    "derivative_time": Real(0.05, 3, log=True),
    "filter_time": Real(0.01, 1, log=True),
    "filter_order": Integer(1, 3),
    "compensator": Choice(["none", "notch", "low pass"]),
    "compensator_frequency": Real(1, 12, log=True),
    "compensator_damping": Real(0.2, 1.5),
}
# The peak of the sensitivity, and the largest gain from sensor noise to the valve.
CONSTRAINTS = [NonlinearConstraint(None, [-np.inf, -np.inf], [1.6, 12])]


@cache
def process() -> Any:
    import control

    s = control.tf("s")
    resonance = 3.2**2 / (s**2 + 2 * 0.06 * 3.2 * s + 3.2**2)
    return resonance * control.tf(*control.pade(0.4, 3)) / ((5 * s + 1) * (1.2 * s + 1))


def simulate(p: dict[str, Any]) -> tuple[float, list[float]] | float:
    """The integral of the absolute error after a step in the load. An unstable loop fails."""
    import control

    ti, td, w = p["integral_time"], p["derivative_time"], p["compensator_frequency"]
    poles = [1, 2 * p["compensator_damping"] * w, w**2]
    above, below = {
        "none": ([1], [1]),
        "notch": ([1, 0.2 * w, w**2], poles),
        "low pass": ([w**2], poles),
    }[p["compensator"]]
    controller = control.tf(
        p["gain"] * np.convolve([ti * td, ti, 1], above),
        reduce(np.convolve, [[ti, 0], below, *[[p["filter_time"], 1]] * p["filter_order"]]),
    )
    loop = control.feedback(process(), controller)
    if loop.poles().real.max() >= 0:
        return math.nan
    error = abs(control.step_response(loop, TIMES).outputs)
    gains = controller(FREQUENCIES)
    sensitivity = 1 / (1 + process()(FREQUENCIES) * gains)
    peaks = [abs(sensitivity).max(), abs(gains * sensitivity).max()]
    return float(error.sum() * TIMES[1]), peaks
