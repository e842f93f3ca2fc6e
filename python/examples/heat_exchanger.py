"""A shell-and-tube cooler that takes methanol from 95 to 40 °C, designed in 150 simulations.

It needs the heat transfer library: pip install ht
"""

import math
from typing import Any

import fluids
import ht
import numpy as np
from scipy.optimize import NonlinearConstraint

import expmip
from expmip import Choice, Integer, Real

METHANOL_FLOW = 27.8  # kg/s, in the shell
# Density, heat capacity, viscosity and conductivity, in SI units.
METHANOL, WATER = (750, 2840, 3.4e-4, 0.19), (995, 4200, 8e-4, 0.59)
# Conductivity, wall in m, fouling resistance, the speed that erodes it, and relative price.
ALLOYS = {
    "carbon steel": (50, 2.1e-3, 5e-4, 2.0, 1.0),
    "titanium": (21, 0.7e-3, 1.5e-4, 5.0, 2.1),
    "brass": (110, 1.6e-3, 2.5e-4, 1.2, 1.3),
    "cupronickel": (45, 1.2e-3, 2e-4, 2.5, 1.55),
}

SPACE = {
    "shell_diameter": Real(0.5, 1.5),
    "length": Real(2, 8),
    "tube_diameter": Choice([0.0159, 0.0191, 0.0222, 0.0254, 0.0318, 0.0381], ordered=True),
    "pitch_ratio": Real(1.25, 1.6),
    "layout": Choice([30, 90]),  # triangular or square
    "passes": Choice([1, 2, 4, 6, 8], ordered=True),
    "baffles": Integer(4, 40),
    "water_flow": Real(30, 200, log=True),
    "alloy": Choice(list(ALLOYS)),
}
# The outlet in °C, the water's speed in m/s (slow water fouls) and as a share of the speed that
# erodes, and the shell's pressure drop in kPa.
CONSTRAINTS = [NonlinearConstraint(None, [-np.inf, 0.8, -np.inf, -np.inf], [40, np.inf, 1, 70])]


def simulate(p: dict[str, Any]) -> tuple[float, list[float]]:
    """The yearly cost of the exchanger, its pumping and its water. The shell is by Kern."""
    conductivity, wall, fouling, eroding, price = ALLOYS[p["alloy"]]
    shell, length, passes = p["shell_diameter"], p["length"], p["passes"]
    outer = p["tube_diameter"]
    inner, pitch = outer - 2 * wall, outer * p["pitch_ratio"]
    tubes = ht.Ntubes(shell - 0.04, outer, pitch, passes, p["layout"])

    rho, cp, mu, k = WATER
    speed = p["water_flow"] * passes / (rho * tubes * math.pi * inner**2 / 4)
    reynolds = rho * speed * inner / mu
    friction = fluids.friction_factor(reynolds, 1e-5 / inner)
    inside = ht.Nu_conv_internal(reynolds, cp * mu / k, Di=inner, x=length, fd=friction) * k / inner
    tube_drop = passes * (friction * length / inner + 2.5) * rho * speed**2 / 2
    water_capacity, pumping = p["water_flow"] * cp, p["water_flow"] / rho * tube_drop

    rho, cp, mu, k = METHANOL
    spacing = length / (p["baffles"] + 1)
    cell = pitch**2 * (math.sqrt(3) / 2 if p["layout"] == 30 else 1)
    hydraulic = 4 * cell / (math.pi * outer) - outer
    reynolds = METHANOL_FLOW / (shell * spacing * (1 - outer / pitch)) * hydraulic / mu
    outside = 0.36 * reynolds**0.55 * (cp * mu / k) ** (1 / 3) * k / hydraulic
    shell_drop = ht.dP_Kern(METHANOL_FLOW, rho, mu, shell, spacing, pitch, outer, p["baffles"])
    shell_drop *= 4 * pitch**2 - math.pi * outer**2  # it assumes the square layout's diameter
    shell_drop /= math.pi * outer * hydraulic
    capacity, pumping = METHANOL_FLOW * cp, pumping + METHANOL_FLOW / rho * shell_drop

    area = tubes * math.pi * outer * length
    resistance = 1 / outside + 2e-4 + outer / inner * (1 / inside + fouling)
    resistance += outer * math.log(outer / inner) / (2 * conductivity)
    effectiveness = ht.temperature_effectiveness_TEMA_E(
        capacity / water_capacity, area / (resistance * capacity), passes
    )
    capital = 8000 + 260 * price * area**0.91 + 2500 * shell * length + 150 * shell * p["baffles"]
    cost = 0.2 * capital + 0.12 * 7 * pumping / 0.7 + 90 * p["water_flow"]
    return cost, [95 - 70 * effectiveness, speed, speed / eroding, shell_drop / 1e3]


if __name__ == "__main__":
    result = expmip.minimize(simulate, SPACE, constraints=CONSTRAINTS, costly=True, maxfun=150)
    for name, value in result.x.items():
        print(f"{name:15}", f"{value:.4g}" if isinstance(value, float) else value)
    print(f"It costs {result.fun:,.0f} a year, after {result.nfev} simulations.")
