"""Optics: a four-layer coating on glass that reflects the least visible light."""

from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint

from expmip import Choice, Real

LAYERS = 4
# Cauchy's A and B: the index is A + B / wavelength^2, in micrometres.
MATERIALS = {
    "SiO2": (1.448, 0.0036),
    "TiO2": (2.20, 0.050),
    "MgF2": (1.373, 0.0018),
    "ZrO2": (1.99, 0.018),
    "Al2O3": (1.61, 0.006),
}
GLASS = (1.505, 0.0042)
WAVELENGTHS = np.linspace(410, 690, 9)  # nm

SPACE = {
    **{f"material{i}": Choice(list(MATERIALS)) for i in range(LAYERS)},
    **{f"nanometres{i}": Real(5, 180) for i in range(LAYERS)},
}
CONSTRAINTS = [LinearConstraint([[0] * LAYERS + [1] * LAYERS], ub=400)]  # a thicker stack cracks


def simulate(p: dict[str, Any]) -> float:
    """The mean reflectance at normal incidence, in percent."""
    import tmm

    stack = [(1, 0), *(MATERIALS[p[f"material{i}"]] for i in range(LAYERS)), GLASS]
    thicknesses = [np.inf, *(p[f"nanometres{i}"] for i in range(LAYERS)), np.inf]
    reflectances = [
        tmm.coh_tmm("s", [a + b * 1e6 / nm**2 for a, b in stack], thicknesses, 0, nm)["R"]
        for nm in WAVELENGTHS
    ]
    return 100 * float(np.mean(reflectances))
