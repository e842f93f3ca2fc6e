"""Oil transport: a buried, heated line that carries waxy crude for 240 km."""

import math
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint

from expmip import Choice, Integer, Real

LENGTH, STEPS = 240e3, 12  # m, and steps from one heater to the next
FLOW, DENSITY, HEAT_CAPACITY, GROUND = 220.0, 900.0, 2000.0, 6.0  # kg/s, SI, SI, °C
# Yield stress in Pa, and price a kg.
GRADES = {"X42": (290e6, 1.5), "X52": (359e6, 1.62), "X60": (414e6, 1.8), "X70": (483e6, 2.1)}
# Conductivity, price a m^3, and the most °C that it stands.
INSULATIONS = {
    "polyurethane": (0.03, 900, 65),
    "foam glass": (0.05, 1100, 200),
    "polypropylene": (0.17, 450, 110),
}

SPACE = {
    "inches": Integer(12, 30, step=2),
    "wall_mm": Real(5, 16),
    "grade": Choice(list(GRADES), ordered=True),
    "pump_stations": Integer(1, 8),
    "heaters": Integer(1, 6),
    "heated_to": Real(40, 90),
    "insulation": Choice(list(INSULATIONS)),
    "insulation_mm": Real(5, 120, log=True),
    "drag_reducer_ppm": Real(0, 40),
}
# The hoop stress as a share of yield, the coldest oil in °C (wax forms below it), the
# insulation's margin in K, and diameter over wall.
CONSTRAINTS = [NonlinearConstraint(None, [-np.inf, 35, 0, -np.inf], [0.72, np.inf, np.inf, 90])]


def simulate(p: dict[str, Any]) -> tuple[float, list[float]]:
    """The yearly cost in millions. Cold oil in a wide pipe turns laminar, so friction jumps."""
    import fluids
    import ht

    strength, steel_price = GRADES[p["grade"]]
    conductivity, insulation_price, hottest = INSULATIONS[p["insulation"]]
    outer, wall = 0.0254 * p["inches"], p["wall_mm"] / 1e3
    inner, jacket = outer - 2 * wall, outer + 2e-3 * p["insulation_mm"]
    soil = 1 / (1.4 * ht.S_isothermal_pipe_to_plane(jacket, 1.5))
    resistance = ht.R_cylinder(outer, jacket, conductivity, 1) + soil  # of a metre
    speed = FLOW / (DENSITY * math.pi * inner**2 / 4)
    reduction = 0.45 * p["drag_reducer_ppm"] / (p["drag_reducer_ppm"] + 18)

    step, celsius, drop = LENGTH / (p["heaters"] * STEPS), p["heated_to"], 0.0
    for _ in range(STEPS):
        reynolds = DENSITY * speed * inner / (0.12 * math.exp(-0.045 * (celsius - 40)))
        friction = fluids.friction_factor(reynolds, 4.5e-5 / inner)
        if reynolds > fluids.friction.LAMINAR_TRANSITION_PIPE:
            friction = max(friction * (1 - reduction), 64 / reynolds)
        loss = friction * step / inner * DENSITY * speed**2 / 2
        cooling = math.exp(-step / (resistance * FLOW * HEAT_CAPACITY))
        celsius = GROUND + (celsius - GROUND) * cooling + loss / (DENSITY * HEAT_CAPACITY)
        drop += p["heaters"] * loss

    pump_kw = FLOW / DENSITY * drop / 0.78e3
    kelvins = p["heated_to"] - 35 + (p["heaters"] - 1) * max(p["heated_to"] - celsius, 0)
    heat_kw = FLOW * HEAT_CAPACITY * kelvins / 1e3
    metre = math.pi / 4 * 7850 * steel_price * (outer**2 - inner**2) + 350 * jacket
    metre += math.pi / 4 * insulation_price * (jacket**2 - outer**2)
    capital = LENGTH * metre + 4e6 * p["pump_stations"] + 1200 * pump_kw + 2e6 * p["heaters"]
    running = 8400 * (0.1 * pump_kw + 0.025 * heat_kw + 0.0036 * FLOW * 6 * p["drag_reducer_ppm"])
    stress = (3e5 + drop / p["pump_stations"]) * outer / (2 * wall)
    limits = [stress / strength, celsius, hottest - p["heated_to"], outer / wall]
    return (0.1 * capital + running) / 1e6, limits
