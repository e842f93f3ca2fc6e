"""Size a heat exchanger whose simulator is a program that sometimes crashes and sometimes hangs.

The simulator is exchanger_simulator.py. Any program that reads a file and prints a report would do.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.optimize import NonlinearConstraint

import expmip

SIMULATOR = [sys.executable, "-S", Path(__file__).with_name("exchanger_simulator.py")]

space = {
    "tubes": expmip.Integer(10, 400, step=2),
    "flow": expmip.Real(0.1, 100, log=True),  # kg/s
    "alloy": expmip.Choice(["steel", "copper", "titanium"]),
}


def simulate(design, folder):
    # A call that is ended cannot tidy up, so its files go where the main process will.
    with tempfile.NamedTemporaryFile("w", dir=folder, delete=False) as file:
        json.dump(design, file)
    run = subprocess.run([*SIMULATOR, file.name], capture_output=True, check=True)
    report = json.loads(run.stdout)
    return report["cost"], [report["duty"], report["speed"]]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        result = expmip.minimize(
            simulate,
            space,
            args=(folder,),
            # At least 400 kW, and at most 2 m/s in the tubes.
            constraints=NonlinearConstraint(None, [400, -np.inf], [np.inf, 2]),
            workers=4,
            timeout=3,
            catch=subprocess.CalledProcessError,
            maxfun=800,
        )
    print(f"{result.x} costs {result.fun:.1f} a year")
    print(f"{result.nfail} of {result.nfev} simulations failed. {result.message}")
