"""Vehicle dynamics: the most comfortable passive strut and seat for a quarter of a van."""

import math
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint

from expmip import Choice, Integer, Real

WHEEL, LINK, BODY, SEAT = range(4)  # the link is a small mass inside the strut
BODY_MASSES = 350.0, 600.0  # kg, empty and laden
# The road's vertical speed is white noise of this intensity: ISO 8608's class B at 25 m/s.
ROAD = 2 * math.pi**2 * 64e-6 * 0.1**2 * 25
# What the damper and the inerter join. The main spring always joins the wheel and the body.
LAYOUTS = {
    "parallel": ((WHEEL, BODY), (WHEEL, BODY)),
    "series": ((WHEEL, LINK), (LINK, BODY)),
    "tuned inerter": ((WHEEL, BODY), (LINK, BODY)),
    "relaxed damper": ((LINK, BODY), (WHEEL, BODY)),
}

SPACE = {
    "layout": Choice(list(LAYOUTS)),
    "spring": Integer(15_000, 80_000, step=2500),  # N/m
    "damper": Real(500, 8000, log=True),  # N s/m
    "inerter": Real(1, 500, log=True),  # kg
    "link_spring": Real(1e3, 1e6, log=True),
    "seat_spring": Real(8e3, 1e5, log=True),
    "seat_damper": Real(100, 3000, log=True),
    "tyre_bar": Choice([2.2, 2.5, 2.8, 3.1, 3.4], ordered=True),
}
# Root mean squares: the tyre's load as a percent of the static one, and the travel of the strut
# and of the seat in mm. Then the sag under the payload in mm.
CONSTRAINTS = [NonlinearConstraint(None, [-np.inf] * 4, [16, 6, 2, 90])]


def joining(ends: tuple[int, int], rate: float) -> np.ndarray:
    difference = np.eye(4)[ends[0]] - np.eye(4)[ends[1]]
    return rate * np.outer(difference, difference)


def ride(p: dict[str, Any], body: float) -> np.ndarray:
    """The seat's acceleration, the tyre's load and the two travels, as root mean squares."""
    import control

    damper, inerter = LAYOUTS[p["layout"]]
    masses, tyre = np.array([45, 1, body, 80]), 30e3 + 75e3 * p["tyre_bar"]
    inertia = np.diag(masses) + joining(inerter, p["inerter"])
    damping = joining(damper, p["damper"]) + joining((BODY, SEAT), p["seat_damper"])
    damping += joining((WHEEL, LINK), 20)  # its seals
    stiffness = joining((WHEEL, BODY), p["spring"]) + joining((BODY, SEAT), p["seat_spring"])
    stiffness += joining((WHEEL, LINK), p["link_spring"]) + np.diag([tyre, 0, 0, 0])

    # The state is the heights above the road, then the speeds.
    accelerations = -np.linalg.solve(inertia, np.hstack([stiffness, damping]))
    state, road = np.eye(8), np.repeat([-1.0, 0], 4)
    covariance = control.lyap(np.vstack([state[4:], accelerations]), ROAD * np.outer(road, road))
    outputs = np.array(
        [
            accelerations[SEAT],
            100 * tyre / (9.81 * masses.sum()) * state[WHEEL],
            1e3 * (state[BODY] - state[WHEEL]),
            1e3 * (state[SEAT] - state[BODY]),
        ]
    )
    return np.sqrt(np.diag(outputs @ covariance @ outputs.T))


def simulate(p: dict[str, Any]) -> tuple[float, list[float]]:
    """The seat's acceleration in m/s^2. Every figure is the worse of empty and laden."""
    comfort, *limits = np.max([ride(p, body) for body in BODY_MASSES], axis=0).tolist()
    return comfort, [*limits, 9810 * (BODY_MASSES[1] - BODY_MASSES[0]) / p["spring"]]
