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
