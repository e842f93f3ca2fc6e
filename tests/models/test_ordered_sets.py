"""Special ordered sets, as Pyomo and AMPL write them."""

import itertools
import struct
from pathlib import Path

import numpy as np
import pytest
from nl_samples import objective_only, to_binary
from pyomo_samples import pyo, tariffs, written_and_read

import expmip
from expmip._hosting._journal._format import encode_records
from expmip._hosting._journal._reading import load
from expmip._models._model import parse_nl

TARGETS = [3, -1, 2.5, -4, 1.5]


def nearest_to_targets(level, weights, bounds):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5), bounds=bounds)
    m.few = pyo.SOSConstraint(var=m.x, sos=level, weights=dict(enumerate(weights)))
    m.goal = pyo.Objective(expr=sum((m.x[j] - a) ** 2 for j, a in enumerate(TARGETS)))
    return m


@pytest.mark.parametrize("method", ["direct", "abb"])
@pytest.mark.parametrize("bounds", [(-5, 5), (0, 5), (None, None)])
@pytest.mark.parametrize(("level", "weights"), [(1, [1, 2, 3, 4, 5]), (2, [0.5, 9, 0.25, 7, 3.5])])
def test_the_best_window_is_found(tmp_path, level, weights, bounds, method):
    model = written_and_read(nearest_to_targets(level, weights, bounds), tmp_path)
    result = expmip.solve(model, method=method, maxfun=3000)
    order, wanted = np.argsort(weights), np.clip(TARGETS, bounds[0], np.inf)
    points = [wanted * np.isin(range(5), order[k : k + level]) for k in range(6 - level)]
    assert result.x == pytest.approx(min(points, key=lambda x: model.objective(x)[0]), abs=1e-3)
    assert result.certified == (method == "abb")
    assert model.nonlinear_names == [f"SOS{level} set 1"]
    assert model.nonlinear.fun(result.x) <= 1e-5 < model.nonlinear.fun(wanted)


@pytest.mark.parametrize("method", ["direct", "abb"])
def test_piecewise_gives_the_enumerated_optimum(tmp_path, method):
    m, cost = tariffs()
    best = min(cost(x) for x in itertools.product(range(11), repeat=2) if sum(x) == 9)
    result = expmip.solve(written_and_read(m, tmp_path), method=method, maxfun=3000)
    assert result.fun == pytest.approx(best, abs=1e-5)


def test_the_user_sees_and_gives_only_the_models_variables(tmp_path):
    model, seen = written_and_read(nearest_to_targets(2, range(5), (-5, 5)), tmp_path), []
    start, journal = [0, 0, 0, -4, 1], tmp_path / "journal"
    first = expmip.solve(model, x0=start, maxfun=1, checkpoint=journal)
    assert first.success and first.x.tolist() == start
    for known in ([(start, first.fun)], journal):
        assert expmip.solve(model, known=known, maxfun=1).fun <= first.fun
    result = expmip.solve(model, maxfun=200, history=True, callback=seen.append, lipschitz=[20] * 5)
    assert {len(x) for x in (*seen, result.x, result.trace[0].x, result.trace[0].z)} == {5}
    assert [*result.history] == [
        *model.variable_names,
        "fun",
        "failed",
        "feasible",
        "reason",
        "seconds",
    ]
    with pytest.raises(ValueError, match="x0 has length 4 but bounds has length 5"):
        expmip.solve(model, x0=start[:4])


def with_suffixes(*suffixes):
    """Each is its kind, its name and its values for four variables. Zeros are left out."""
    text = objective_only("v0", 4)
    for kind, name, values in suffixes:
        lines = [f"{j} {value}\n" for j, value in enumerate(values) if value]
        text += f"S{kind} {len(lines)} {name}\n" + "".join(lines)
    return text


@pytest.mark.parametrize("encode", [str.encode, to_binary])
@pytest.mark.parametrize(
    ("suffixes", "allowed"),
    [
        ([(4, "sosno", [-3.0] * 4), (4, "ref", [2.0, 0, -1.0, 1.0])], [(1, 2), (1, 3), (0, 3)]),
        ([(0, "sosno", [1, 2, 1, 2])], [(0, 1), (0, 3), (1, 2), (2, 3)]),
        ([(0, "sos", [17] * 4), (4, "sosref", [0, 1.0, 2.0, 3.0])], [(0, 1), (1, 2), (2, 3)]),
    ],
)
def test_the_pairs_that_suffixes_allow(suffixes, allowed, encode):
    rows = parse_nl(encode(with_suffixes(*suffixes)), Path("m.nl")).nonlinear
    for pair in itertools.combinations(range(4), 2):
        assert (rows.fun(-1.0 * np.isin(range(4), pair)) <= rows.ub).all() == (pair in allowed)


@pytest.mark.parametrize(
    "suffix",
    [(0, "sosno", [-1, -1, 2, 0]), (0, "sos", [17, 17, 17, 18])],
    ids=["too small", "stated by AMPL's binaries"],
)
def test_a_set_that_adds_nothing_is_left_out(suffix):
    assert not parse_nl(with_suffixes(suffix).encode(), Path("m.nl")).nonlinear_names


def test_an_sos2_needs_an_order():
    text = with_suffixes((0, "sosno", [-7] * 4), (0, "ref", [1, 2, 2, 3]))
    with pytest.raises(ValueError, match=r"SOS2 set 7 has no order: .* distinct weights"):
        parse_nl(text.encode(), Path("m.nl"))


@pytest.mark.parametrize("method", ["direct", "abb"])
@pytest.mark.parametrize("bounds", [(0, 1e6), (0, 1e7), (-1e3, 1e3), (-1e8, 1e8)])
def test_a_member_outside_the_window_is_exactly_zero(tmp_path, bounds, method):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=bounds)
    m.one = pyo.SOSConstraint(var=m.x, sos=1)
    m.goal = pyo.Objective(expr=-1e3 * m.x[0] * m.x[1])
    result = expmip.solve(written_and_read(m, tmp_path), method=method, maxfun=1500)
    assert (result.fun, min(abs(result.x)), result.certified) == (0, 0, method == "abb")


@pytest.mark.parametrize("method", ["direct", "abb"])
@pytest.mark.parametrize(
    ("lower", "listed", "expected"),
    [
        ([0, 1e-6], None, [0, 1e-6]),
        ([1e-6, 1e-6], None, None),
        ([0, 0], [1e-9, 1], [0, 1e-9]),
        ([0, -1], [-1e-9, 0, 1], [1, 0]),
    ],
)
def test_a_tiny_member_is_not_zero(tmp_path, lower, listed, expected, method):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=lambda _, j: (lower[j], 1))
    m.one = pyo.SOSConstraint(var=m.x, sos=1)
    m.goal = pyo.Objective(expr=1e3 * m.x[1] - m.x[0])
    model = written_and_read(m, tmp_path)
    result = expmip.solve(model, method=method, discrete=listed and {1: listed}, maxfun=500)
    if expected is None:
        assert (result.success, result.dual_bound) == (False, np.inf)
    else:
        assert result.x.tolist() == pytest.approx(expected, rel=1e-4, abs=0)


@pytest.mark.parametrize("lower", [0, 1e-7])
def test_nor_in_an_earlier_result(tmp_path, lower):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=lambda _, j: (j * lower, 1))
    m.one = pyo.SOSConstraint(var=m.x, sos=1)
    m.goal = pyo.Objective(expr=-1e7 * m.x[0] * m.x[1])
    model, path = written_and_read(m, tmp_path), tmp_path / "journal"
    assert expmip.solve(model, known=[([1, 1e-7], -1.0)], maxfun=50).fun == 0
    expmip.solve(model, checkpoint=path, maxfun=1)
    header = load(path).header
    record = np.zeros(header.n + header.width)
    record[:5], head = (1, 1e-7, 1, 0, -1), struct.pack("<qqddHHI", 1, -1, 0, 0, 1, 0, 0)
    path.write_bytes(path.read_bytes() + encode_records(header, [(head + record.tobytes(), None)]))
    assert expmip.solve(model, checkpoint=path, maxfun=50).fun == 0
