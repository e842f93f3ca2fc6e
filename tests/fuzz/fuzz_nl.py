"""Fuzzes the .nl reader, outside CI: python tests/fuzz/fuzz_nl.py -max_total_time=60

It needs atheris. Any bytes must give a usable model, or a ValueError that says where.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import atheris
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))
from nl_samples import EVERY_SEGMENT, objective_only, to_binary

with atheris.instrument_imports(include=["expmip"]):
    from expmip._models._model import parse_nl

SEEDS = [EVERY_SEGMENT, objective_only("o54 3 o6 v0 n1.5 o11 2 o42 v1 l3 o48 o39 v0 o77 v1")]
SEEDS += [
    objective_only("o35 o70 2 o22 v0 n1.5 o34 v1 o58 o4 v0 v1 s1 o64 2 n1.0 n0.5 n2.0 v1", 3)
    + "S0 3 sosno\n0 -1\n1 -1\n2 -1\nS4 2 ref\n0 1.5\n2 0.5\n"
]


def read(data):
    try:
        model = parse_nl(data, Path("absent/m.nl"))
    except ValueError as error:
        if ", line " not in str(error) and ", offset " not in str(error):
            raise
        return
    x = np.ones(len(model.integrality))
    assert model.objective.jacobian(x).shape == (1, len(x))
    assert len(model.nonlinear.fun(x)) == len(model.nonlinear.lb)
    assert not np.isnan(np.r_[model.linear.lb, model.linear.ub, model.linear.A.data]).any()


if __name__ == "__main__":
    warnings.simplefilter("error")
    warnings.filterwarnings("ignore", ".*only the first is used")
    with tempfile.TemporaryDirectory() as corpus:
        for k, text in enumerate(SEEDS):
            Path(corpus, f"text{k}").write_text(text)
            Path(corpus, f"binary{k}").write_bytes(to_binary(text))
        atheris.Setup([*sys.argv, corpus], read)
        atheris.Fuzz()
