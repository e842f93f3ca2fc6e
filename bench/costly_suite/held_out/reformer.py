"""Chemical engineering: hydrogen from an autothermal reformer and its shift reactors."""

import math
from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint

from expmip import Choice, Integer, Real

# The species, its carbon atoms, and its price a kg.
FUELS = {"methane": ("CH4", 1, 0.40), "propane": ("C3H8", 3, 0.42), "methanol": ("CH3OH", 1, 0.26)}
# Nitrogen for each oxygen, and the price of a kg of oxygen.
OXIDANTS = {"air": (3.76, 0.0), "oxygen": (0.02, 0.09), "enriched air": (1.2, 0.04)}
SHIFTING = ["H2", "H2O", "CO", "CO2"]

SPACE = {
    "fuel": Choice(list(FUELS)),
    "oxidant": Choice(list(OXIDANTS)),
    "steam_to_carbon": Real(0.5, 4),
    "oxygen_to_carbon": Real(0.2, 0.8),
    "preheat": Real(500, 950),  # K
    "bar": Real(3, 40, log=True),
    "shift_inlet": Real(450, 700),  # K
    "shift_beds": Integer(1, 3),
}
# The reformer's outlet in K, and the percent of CO and of methane in the dry product.
CONSTRAINTS = [NonlinearConstraint(None, [-np.inf] * 3, [1300, 1.5, 1.5])]


@cache
def gases() -> tuple[Any, Any]:
    """The reformer's gas, and one in which only the shift reaction can run."""
    import cantera

    species = {one.name: one for one in cantera.Species.list_from_file("gri30.yaml")}
    names = [*SHIFTING, "N2", "CH4", "O2", "C3H8", "CH3OH"]
    return (
        cantera.Solution(thermo="ideal-gas", species=[species[name] for name in names]),
        cantera.Solution(thermo="ideal-gas", species=[species[name] for name in names[:5]]),
    )


def simulate(p: dict[str, Any]) -> tuple[float, list[float]] | float:
    """The cost of a kg of hydrogen. It fails if the gas is too lean for pressure-swing recovery."""
    gas, shift = gases()
    fuel, carbons, fuel_price = FUELS[p["fuel"]]
    nitrogen, oxygen_price = OXIDANTS[p["oxidant"]]
    oxygen, steam, pascals = p["oxygen_to_carbon"], p["steam_to_carbon"], 1e5 * p["bar"]
    feed = {fuel: 1 / carbons, "H2O": steam, "O2": oxygen, "N2": nitrogen * oxygen}  # kmol

    gas.TPX = 300, pascals, feed
    mass, cold = sum(feed.values()) * gas.mean_molecular_weight, gas.enthalpy_mass
    gas.TP = p["preheat"], pascals
    heat = mass * (gas.enthalpy_mass - cold) + 44e6 * steam
    gas.equilibrate("HP")
    reformed = gas.X * mass / gas.mean_molecular_weight

    # Methane passes the beds unchanged, so it is counted with the nitrogen.
    methane = reformed[5]
    amounts = np.append(reformed[:4], reformed[4:].sum())
    approach = 1 - math.exp(-3 * math.exp(4500 * (1 / 560 - 1 / p["shift_inlet"])))
    for _ in range(p["shift_beds"]):
        shift.TPX = p["shift_inlet"], pascals, amounts
        shift.equilibrate("HP")
        amounts += approach * (shift.X * amounts.sum() - amounts)
    hydrogen, water, monoxide = amounts[:3]
    dry = amounts.sum() - water
    recovery = 0.93 - 0.9 / (p["bar"] * hydrogen / dry)
    if recovery < 0.2:
        return math.nan

    compression = 2.5e6 * oxygen * (1 + nitrogen) * math.log(p["bar"]) / 0.7
    compression += 2.5e6 * recovery * hydrogen * math.log(60 / p["bar"]) / 0.7
    cost = fuel_price * gas.molecular_weights[gas.species_index(fuel)] / carbons
    cost += 32 * oxygen_price * oxygen + 7e-9 * heat + 2.8e-8 * compression
    cost += amounts.sum() * (0.08 + 0.03 * p["shift_beds"]) * (1 + p["bar"] / 25)
    limits = [gas.T, 100 * monoxide / dry, 100 * methane / dry]
    return cost / (2.016 * recovery * hydrogen), limits
