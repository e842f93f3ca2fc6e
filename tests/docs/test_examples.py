"""The examples reach the published optima, which enumeration confirms."""

import itertools
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from running import processes_with
from scipy.optimize import brentq

EXAMPLES = Path(__file__).parents[2] / "python" / "examples"


def run_example(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")


@pytest.mark.slow
def test_gear_train(capsys):
    pytest.importorskip("numba")
    products = np.unique(np.outer(np.arange(12, 61), np.arange(12, 61)))
    least = ((1 / 6.931 - products[:, None] / products) ** 2).min()
    assert least == pytest.approx(2.700857e-12, rel=1e-6, abs=0)

    assert run_example("gear_train")["result"].fun == pytest.approx(least, rel=1e-6, abs=0)
    assert "2.700857e-12" in capsys.readouterr().out


def test_pressure_vessel(capsys):
    result = run_example("pressure_vessel")["result"]
    # Yang et al. (2013) prove this optimum.
    assert result.fun == pytest.approx(6059.714335, rel=1e-5)
    assert result.x == pytest.approx([13, 7, 42.0984456, 176.6365958], rel=1e-4)
    assert "shell 13/16 in" in capsys.readouterr().out


def test_heat_exchanger(capsys):
    pytest.importorskip("ht")
    result = run_example("heat_exchanger")["result"]
    # The best that long runs have found is 18,416. A typical design costs 50,600.
    assert result.success and result.nfev == 150 and 18_400 < result.fun < 21_500
    assert "alloy" in capsys.readouterr().out


def least_spring_volume(wires):
    """For given coils and wire, the best diameter is the least that is soft and wide enough."""
    coils, wire = np.meshgrid(np.arange(1, 71), wires)
    index = np.maximum(3, np.cbrt(11.5e6 * wire / (8 * coils * 700 / 1.25)))
    stiffness = 11.5e6 * wire / (8 * coils * index**3)
    stress = 8000 * index * (1 + 0.75 / (index - 1) + 0.615 / index) / (np.pi * wire**2)
    allowed = (stress <= 189000) & (1000 / stiffness + 1.05 * (coils + 2) * wire <= 14)
    allowed &= ((index + 1) * wire <= 3) & (stiffness >= 50)
    return (np.pi**2 / 4 * index * wire**3 * (coils + 2))[allowed].min()


@pytest.mark.skipif(not (os.environ.get("CC") or shutil.which("cc")), reason="needs a C compiler")
def test_coil_spring(capsys):
    example = run_example("coil_spring")
    least = least_spring_volume(example["WIRES"])
    assert least == pytest.approx(2.65856, abs=5e-6)
    assert example["result"].fun == pytest.approx(least, rel=1e-5)
    assert "9 coils" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the list of processes")
def test_external_program():
    simulator = runpy.run_path(str(EXAMPLES / "exchanger_simulator.py"))
    costs = []
    for tubes, alloy in itertools.product(range(10, 401, 2), simulator["ALLOYS"]):
        # Cost and duty both rise with the flow, so the least that does the duty is best.
        def surplus(flow, tubes=tubes, alloy=alloy):
            return simulator["report"](tubes, flow, alloy)["duty"] - 400

        if surplus(most := min(100, 2 * 0.12 * tubes)) >= 0:
            costs.append(simulator["report"](tubes, brentq(surplus, 0.1, most), alloy)["cost"])

    command = [sys.executable, EXAMPLES / "external_program.py"]
    output = subprocess.check_output(command, text=True, timeout=600)  # a hang lasts 3600 s
    assert float(re.search(r"costs (\S+)", output)[1]) == pytest.approx(min(costs), rel=1e-4)
    assert int(re.search(r"(\d+) of 800 simulations failed", output)[1]) > 10
    assert processes_with("exchanger_simulator.py") == []


def test_tomography():
    wrong = run_example("tomography")["wrong"]
    assert wrong["expmip"] == 0 and wrong["relaxed, then rounded"] > 30
