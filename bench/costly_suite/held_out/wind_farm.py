"""Wind energy: seven turbines on a plot beside a house, in the wind of Horns Rev."""

from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import pdist, squareform

from expmip import Choice, Integer, Real

COUNT = 7
HOUSE, SUBSTATION = np.array([2250, 1000]), np.array([0, 200])
DIRECTIONS, SPEEDS = np.arange(0, 360, 10), np.arange(5, 21, 3)
# Rotor in m, rating in kW, sound power in dB, and price in millions.
TURBINES = {
    "compact": (82, 2300, 103.5, 2.2),
    "low wind": (100, 2000, 104.0, 2.35),
    "large": (112, 3300, 106.5, 3.3),
}

SPACE = {
    "turbine": Choice(list(TURBINES)),
    "hub_height": Integer(70, 140, step=10),
    **{f"x{i}": Real(0, 2000) for i in range(COUNT)},
    **{f"y{i}": Real(0, 1400) for i in range(COUNT)},
}
# The least spacing in rotors, and the dB at the house.
CONSTRAINTS = [NonlinearConstraint(None, [2.5, -np.inf], [np.inf, 42])]


@cache
def farm(turbine: str) -> Any:
    from py_wake.deficit_models.gaussian import BastankhahGaussianDeficit
    from py_wake.examples.data.hornsrev1 import Hornsrev1Site
    from py_wake.site.shear import PowerShear
    from py_wake.superposition_models import SquaredSum
    from py_wake.wind_farm_models import PropagateDownwind
    from py_wake.wind_turbines.generic_wind_turbines import GenericWindTurbine

    rotor, rating, _, _ = TURBINES[turbine]
    return PropagateDownwind(
        Hornsrev1Site(shear=PowerShear(h_ref=100, alpha=0.18)),
        GenericWindTurbine(turbine, rotor, 100, rating),
        BastankhahGaussianDeficit(),
        superpositionModel=SquaredSum(),
    )


def simulate(p: dict[str, Any]) -> tuple[float, list[float]] | float:
    """The cost of a MWh, with the cables and roads that join the turbines."""
    rotor, _, sound, price = TURBINES[p["turbine"]]
    spots = np.array([(p[f"x{i}"], p[f"y{i}"]) for i in range(COUNT)])
    spacing, height = pdist(spots).min(), p["hub_height"]
    if spacing < 1:  # PyWake refuses two turbines on one spot
        return np.nan
    gwh = farm(p["turbine"]).aep(*spots.T, h=height, wd=DIRECTIONS, ws=SPEEDS)
    cable = minimum_spanning_tree(squareform(pdist(np.vstack([spots, SUBSTATION])))).sum()
    capital = COUNT * (price + 0.4 + 0.3 * rotor / 100 * (height / 100) ** 2.5) + 3e-4 * cable
    distances = np.hypot(np.linalg.norm(spots - HOUSE, axis=1), height)
    levels = sound - 10 * np.log10(2 * np.pi * distances**2) - 0.005 * distances
    noise = 10 * np.log10((10 ** (levels / 10)).sum())
    return float(0.11e3 * capital / gwh), [spacing / rotor, noise]
