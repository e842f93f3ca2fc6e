"""A NumPy function is traced rightly, or refused with the reason."""

import contextlib
import copy
import enum
import functools
import itertools
import math
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse, special
from slow_cases import slow

import expmip
from expcore._evaluation._caller import Limit, Stop
from expmip._abb import _step
from expmip._formulas._clock import heeding
from expmip._formulas._tape_builder import TapeBuilder
from expmip._formulas._tracer import Recording, TraceError, trace

A = np.arange(9.0).reshape(3, 3) / 7


def in_place(x):
    y = x.copy()
    y[0] *= 2
    y += np.arange(3)
    y[1:] /= x[:2]
    total = 0
    for entry in y:
        total += entry
    return total


def filled(x):
    out = np.zeros_like(x)
    out[0] = x[1] ** 2
    return np.exp(out)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: x @ A @ x + A[0] @ x - x.dot(x) + np.dot(A, x).sum(),
        lambda x: sum(x) - np.sum(x**2) + np.prod(x) + x.mean() + np.cumsum(x)[1],
        lambda x: np.linalg.norm(x - 1) + np.var(x) + np.std(x) + np.diff(x).sum(),
        lambda x: np.outer(x, x).sum(axis=0) + np.einsum("ij,j", A, x) + np.roll(x, 1),
        lambda x: np.polyval([1, -2, 3], x) + np.trace(np.diag(x)),
        lambda x: [2 ** x[0], x[0] ** x[1], 1 / x[2], np.float64(3) - x[0], -abs(+x[1]), 7],
        lambda x: np.maximum(x, 0.5) + np.minimum(x[0], x[::-1]) + x.max() - np.min(x),
        lambda x: np.clip(x, 0.3, 0.6) + np.clip(x[0], 0.5, np.inf) + x.clip(None, 0.4),
        lambda x: np.maximum(np.concatenate([x[:2], [0.5]]), 0.4) + np.sqrt(np.append(x[1:], 2)),
        lambda x: np.sin(np.array([x[0], x[1]])) * np.abs(np.asarray(x)[:2] - 0.5),
        lambda x: np.arctan2(x, x[0]) + np.hypot(x, 2) + np.logaddexp(x, 1) + special.expit(x),
        lambda x: A * x[0] + x[1] * A - (A / x) ** np.array(2),
        lambda x: copy.deepcopy(x)[[0, 2]] * len(f"{x[0]:.3f}"[:1]),
        lambda x: np.sum(x, dtype=float) * True,
        lambda x: x.real + x.imag + x.conj(),
        lambda x: np.where(x > 0.5, x, -1) + np.where(x[0] <= x[1], 2, x) + np.where(A[0], x, 7),
        lambda x: np.where((x < 0.3) | ~(x[0] >= x) & (x != x[1]), np.log(x - 0.05), x == x[2]),
        lambda x: np.where(np.logical_xor(x > 0.4, True), 1, 2) * (x[0] > 0.5) + np.any(x > 0.8),
        lambda x: np.floor(7 * x) + np.ceil(np.array([x[0], 2.5, 9 * x[2]])) - math.floor(5 * x[1]),
        in_place,
        filled,
    ],
)
def test_idioms_are_traced(fun):
    builder = TapeBuilder(3)
    tape = builder.tape(trace(builder, fun, (), "f"))
    for x in np.random.default_rng(0).uniform(0.1, 0.9, (5, 3)):
        assert tape(x) == pytest.approx(np.ravel(fun(x)), rel=1e-12)


def test_every_listed_ufunc_is_traced():
    names = (
        "exp exp2 expm1 log log2 log10 log1p sqrt square reciprocal fabs negative deg2rad rad2deg "
        "sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh"
    )
    for ufunc in (getattr(np, name) for name in names.split()):
        builder, x = TapeBuilder(2), np.array([0.3, 0.7]) + (ufunc is np.arccosh)
        nodes = trace(builder, lambda x, f: [*f(x), f(x[0]), *f(np.asarray(x))], (ufunc,), "f")
        assert builder.tape(nodes)(x) == pytest.approx(ufunc(x)[[0, 1, 0, 0, 1]], rel=1e-12)


def swallows_the_error(x):
    with contextlib.suppress(Exception):
        return math.exp(x[0])
    return x[0]


def fills_floats(x):
    out = np.zeros(2)
    out[0] = x[0]
    return out


@pytest.mark.parametrize(
    ("fun", "advice"),
    [
        (lambda x: x[0] if x[0] > 0 else -x[0], "np.maximum"),
        (lambda x: 5 if x[0] == 0 else x[1], "branches"),
        (lambda x: x[0] or x[1], "branches"),
        (lambda x: max(x[0], x[1]), "np.maximum"),
        (lambda x: (x[0] > 0) + (x[1] > 0), "booleans"),
        (lambda x: np.exp(x > 0), "booleans"),
        (lambda x: np.where(x > 0), "np.where"),
        (lambda x: np.sort(x)[0], "branches"),
        (lambda x: math.sin(x[0]), "math module"),
        (lambda x: float(x[0]), r"float\(\)"),
        (lambda x: np.asarray(x, dtype=float).sum(), "dtype=float"),
        (lambda x: [1, 2][int(x[0])], "discrete="),
        (lambda x: np.rint(x), "integrality="),
        (lambda x: x[0] % 2, "integrality="),
        (lambda x: special.gamma(x[0]), "calls gamma"),
        (lambda x: x[0] * 1j, "complex"),
        (lambda x: None, "NoneType"),
        (lambda x: x[0] + None, "unsupported operand"),
        (lambda x: {} * x[0], "unsupported operand"),
        (lambda x: np.sum(x + object()), "unsupported operand"),
        (lambda x: np.linalg.det(np.outer(x, x)), "raised"),
        (swallows_the_error, "math module"),
        (fills_floats, "np.zeros"),
    ],
)
def test_what_cannot_be_traced_is_refused_with_advice(fun, advice):
    with pytest.raises(TraceError, match=f"formula for the objective.*{advice}"):
        trace(TapeBuilder(3), fun, (), "the objective")


def assert_traced(fun, n=3, low=-2.0, high=2.0):
    """The formula has the function's values, in the same order, on the box and on its lattice."""
    builder = TapeBuilder(n)
    recording = Recording(builder, "f", (np.full(n, low), np.full(n, high)))
    tape = builder.tape(recording.outputs(lambda x: flat(fun(x)), ()))
    points = np.random.default_rng(0).uniform(low, high, (6, n))
    for x in (*points, *np.rint(points) + 0.0):
        with np.errstate(divide="ignore"):
            expected = flat(fun(x))
        is_finite = np.isfinite(expected)
        close = pytest.approx(expected[is_finite], rel=1e-11, abs=1e-14 * max(-low, high))
        assert tape(x)[is_finite] == close
        assert not np.isfinite(tape(x)[~is_finite]).any()
    return recording


def flat(values):
    """The entries, and the shape too."""
    return np.array([*np.ravel(values), *np.shape(values)])


def cube(x):
    return np.sin(np.arange(18.0)).reshape(2, 3, 3) * x + x[:, None]


VECTOR_ORDERS = [None, 1, 2, 3, 4, 0.5, 2.5, np.inf, -np.inf, 0]
MATRIX_ORDERS = [None, "fro", 1, -1, np.inf, -np.inf]


@pytest.mark.parametrize("order", [*VECTOR_ORDERS, -1, -2])
def test_vector_norms_are_traced(order):
    shift = 0.3 * (order in (-1, -2))  # off the poles
    assert_traced(lambda x: np.linalg.norm(x - shift, order))
    assert_traced(lambda x: np.linalg.norm([x[0] - shift, 0.7, x[2] + 0.1], ord=order))
    for axis, keepdims in itertools.product([0, -1, (1,)], [False, True]):
        assert_traced(lambda x: np.linalg.norm(cube(x) + 0.1, order, axis, keepdims))  # noqa: B023


@pytest.mark.parametrize("order", MATRIX_ORDERS)
def test_matrix_norms_are_traced(order):
    assert_traced(lambda x: np.linalg.norm(cube(x)[:, 1], order))
    for axis, keepdims in itertools.product([(0, 1), (2, 0), (-2, -1)], [False, True]):
        assert_traced(lambda x: np.linalg.norm(cube(x), order, axis, keepdims))  # noqa: B023


@pytest.mark.skipif(not hasattr(np, "matvec"), reason="needs NumPy 2.2")
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: np.linalg.vector_norm(cube(x)),
        lambda x: np.linalg.vector_norm(cube(x), axis=(2, 0), ord=np.inf, keepdims=True),
        lambda x: np.linalg.vector_norm(x[0], ord=3),
        lambda x: np.linalg.matrix_norm(cube(x)) + np.linalg.matrix_norm(cube(x), ord=1),
        lambda x: np.matvec(A, x) + np.matvec(cube(x), x),
        lambda x: np.vecmat(x, A) + np.vecmat(A[0], cube(x)),
        lambda x: np.vecdot(A, x) + np.linalg.vecdot(cube(x), A, axis=-2),
    ],
)
def test_the_newer_products_and_norms_are_traced(fun):
    assert_traced(fun)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: np.linalg.norm(cube(x)) + np.linalg.norm(x[0]) + np.linalg.norm(A, 2),
        lambda x: np.linalg.norm(x > 0.5, 1),
        lambda x: np.max([x[0], x[1], 0.5]) - np.amin(np.array([x[0], x[2]])) + np.ptp([*x]),
        lambda x: np.min([[x[0], 1], [x[1], x[2]]], axis=0) + np.clip([x[0], x[1]], -1, 0.5),
        lambda x: np.sign(x) + np.select([x < -1, x < 0.5, A[0] > 0], [x, 2 * x, 7.0], default=3),
        lambda x: np.logaddexp.reduce(x) + np.logaddexp2(x, x[0]) + special.exp10(x),
        lambda x: special.logit(x / 5 + 0.5) + special.huber(0.7, x) + special.pseudo_huber(2, x),
        lambda x: special.entr(abs(x)) + special.xlogy(x, abs(x)) + special.xlogy([0, 1, 2], x + 3),
        lambda x: special.xlog1py(x + 2, x / 2) + special.xlogy(0, x),
        lambda x: special.rel_entr(x + 2, A[1]) + special.kl_div(x + 2, x[::-1] + 3),
    ],
)
def test_everyday_calls_are_traced(fun):
    assert_traced(fun)


@pytest.mark.parametrize(("low", "high"), [(-2, 2), (800, 900), (-900, -800), (-2000, 2000)])
@pytest.mark.parametrize(
    "fun",
    [
        special.logsumexp,
        lambda x: special.logsumexp(x[0]) + special.logsumexp([x[1], -np.inf, x[0] + 1]),
        lambda x: special.logsumexp(x, b=[2, 0, 0.5]) + special.logsumexp(a=x, b=3, keepdims=True),
        lambda x: special.logsumexp(cube(x), axis=(0, 2)),
        lambda x: special.logsumexp(x, -1, A + 1, True),
        special.softmax,
        lambda x: special.softmax(cube(x), axis=1),
        lambda x: special.log_softmax(cube(x)) + special.log_softmax([*x], axis=-1),
    ],
)
def test_sums_of_exponentials_are_traced_without_overflow(fun, low, high):
    assert_traced(fun, low=low, high=high)


def test_the_weights_of_logsumexp_may_vary_and_be_negative():
    assert_traced(lambda x: special.logsumexp([5, x[0], 0], b=[1, -1, x[1]]))


WIDE = np.array([[0, 2, 0, -1], [0, 0, 0, 0], [3, 0, 0, 5]])


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia", "dok", "lil"])
def test_sparse_products_are_traced(layout, kind):
    for dtype in (float, np.float32, int, bool):
        s = getattr(sparse, f"{layout}_{kind}")(WIDE.astype(dtype))
        products = [
            lambda x, s: s @ x + s.dot([*x]) + s @ np.asarray(x),
            lambda x, s: x[:3] @ s + s.T @ x[1:],
            lambda x, s: s @ x[:, None] + s @ np.outer(x, x[:2]),
            lambda x, s: np.outer(x[:2], x[1:]) @ s,
            lambda x, s: np.maximum(s @ np.array([x[0], 1, 2.5, x[1]]), 0) + s @ np.ones(4),
            *[lambda x, s: [*(s * x), *(x[1:] * s)]] * (kind == "matrix"),
        ]
        for product in products:
            assert_traced(functools.partial(product, s=s), n=4)


def test_these_are_not_taken_for_code_that_could_hide_a_failure():
    assert not assert_traced(lambda x: special.logsumexp(sparse.csr_array(A).T.dot(x))).is_opaque


def test_a_sparse_product_sums_duplicates_and_skips_what_is_not_stored():
    s = sparse.coo_array(([1.0, 2.0, 4.0], ([1, 0, 1], [0, 0, 0])), shape=(2, 3))
    assert_traced(lambda x: s @ np.array([x[0], x[1], np.nan]))
    assert_traced(lambda x: sparse.csr_array((2, 3)) @ x)
    assert_traced(lambda x: sparse.coo_array(A[1]) @ x + x @ sparse.coo_array(A[0]))


@pytest.mark.parametrize(
    ("fun", "advice"),
    [
        (lambda x: np.linalg.norm(np.outer(x, x), 2), "singular values"),
        (lambda x: np.linalg.norm(np.outer(x, x), "nuc"), "singular values"),
        (lambda x: special.logsumexp(x, return_sign=True), "return_sign"),
        (lambda x: special.huber(x[0], x[1]), "delta is positive"),
        (lambda x: sparse.csr_array(1j * A) @ x, "complex"),
        (lambda x: sparse.csr_array(A) * x, "raised|no real number"),
        (lambda x: (sparse.csr_matrix(A) * x[0]).sum(), "raised|no real number"),
        (lambda x: sparse.csr_array(A > 0) @ (x > 0), "booleans"),
        (lambda x: sparse.csr_array(A, dtype=np.int8) @ (x > 0), "64 bits"),
    ],
)
def test_what_array_functions_cannot_trace_is_refused(fun, advice):
    with pytest.raises(TraceError, match=advice):
        trace(TapeBuilder(3), fun, (), "f")


def test_the_libraries_serve_other_threads_during_a_trace_and_are_as_before_after_it():
    functions = special.logsumexp, np.clip.__wrapped__, sparse.csr_array.__matmul__
    before = [(f.__code__, f.__kwdefaults__) for f in functions]

    def on_numbers():
        return special.logsumexp(A), np.clip(A, 0.2, 0.4).sum(), (sparse.csr_array(A) @ A).sum()

    def fun(x):
        with ThreadPoolExecutor(1) as pool:
            assert pool.submit(on_numbers).result() == expected
            pool.submit(assert_traced, special.softmax).result()
        return float(special.logsumexp(x))

    expected = on_numbers()
    with pytest.raises(TraceError, match="plain float"):
        trace(TapeBuilder(3), fun, (), "f")
    assert [(f.__code__, f.__kwdefaults__) for f in functions] == before


SLOPES = sparse.csr_array([[1, -2, 0], [0, 0.5, 1], [-1, 0, -0.7], [1, 1, 1]])


@pytest.mark.parametrize(
    ("fun", "reach"),
    [
        (lambda x: np.linalg.norm(SLOPES @ x - 2.3, np.inf), 6),
        (lambda x: np.linalg.norm(x @ SLOPES.T - 2.3, 3), 6),
        (lambda x: np.linalg.norm(np.outer(x, x) - 9 * A, 1), 6),
        (lambda x: special.logsumexp(SLOPES @ x - [1, 9, 4, 0]), 6),
        (lambda x: special.logsumexp(30 * (SLOPES @ x - [1, 9, 4, 0])), 4),
        (lambda x: special.logsumexp(300 * (SLOPES @ x - [1, 9, 4, 0])), 6),
        (lambda x: np.sum((special.softmax(x) - [0.1, 0.6, 0.3]) ** 2) + x @ x / 99, 6),
        (lambda x: x @ x / 9 - special.log_softmax(x)[1], 6),
        (lambda x: x @ [1, 2, 0.5] - special.entr(x + 6).sum() - 3 * x.sum(), 6),
        (lambda x: special.kl_div(x + 6, [0.2, 3.3, 7]).sum(), 6),
        (lambda x: special.huber(1, SLOPES @ x - 2.3).sum(), 6),
    ],
)
def test_their_proofs_agree_with_enumeration(fun, reach):
    least = min(fun(np.array(x, float)) for x in itertools.product(range(-reach, reach), repeat=3))
    result = expmip.minimize(fun, [(-reach, reach - 1)] * 3, integrality=True, method="abb")
    assert result.certified and result.dual_bound <= least + 1e-9
    assert result.fun == pytest.approx(least, rel=1e-4, abs=1e-6)


TALL = np.random.default_rng(0).normal(size=(300, 10))


@pytest.mark.parametrize(
    "loss",
    [lambda r: special.huber(1, r).sum(), special.logsumexp, lambda r: np.linalg.norm(r, np.inf)],
)
def test_convex_losses_are_bounded_with_few_boxes(loss, monkeypatch):
    monkeypatch.setattr(_step, "DEFAULT_NODES", 200)
    result = expmip.minimize(
        lambda x: loss(TALL[:12, :4] @ x - TALL[:12, 5]), [(-3, 3)] * 4, method="abb"
    )
    assert result.certified


class Clock:
    """A caller's clock that runs out at a given look. It counts the calls between looks."""

    def __init__(self, monkeypatch, last_look=math.inf, error=None):
        self.looks = self.calls = self.longest = 0
        self.last_look, self.error = last_look, error or Stop(Limit.MAXTIME)
        heeding = _step.heeding
        monkeypatch.setattr(_step, "heeding", lambda _: heeding(self.look))

    def look(self):
        self.looks, self.calls, self.longest = self.looks + 1, 0, max(self.longest, self.calls)
        if self.looks >= self.last_look:
            raise self.error

    def count(self, *_):
        self.calls += 1


def least_squares(x):
    return ((TALL @ x - 1) ** 2).sum()


def forgiving(x):
    try:
        return least_squares(x)
    except BaseException:
        return 1e9 + x[0]


@pytest.mark.parametrize("fun", [least_squares, forgiving])
def test_time_can_run_out_while_a_function_is_traced(fun, monkeypatch):
    clock, finished = Clock(monkeypatch, last_look=2), []

    def noted(x):
        value = fun(x)
        finished.append(x.dtype)
        return value

    result = expmip.minimize(noted, [(-3, 3)] * 10, method="abb")
    assert clock.looks == 2 and (fun is forgiving or object not in finished)
    assert result.message.startswith("The time is up") and result.fun == least_squares(result.x)
    assert result.dual_bound == -np.inf and not result.certified


def test_the_result_is_sound_wherever_the_time_runs_out(monkeypatch):
    def fun(x):
        return np.arctan(1 / (-x[0] - x[1])) + np.where(x[0] > 2, -1.5, x[1] ** 2) + x[0] / 9

    row = {"type": "ineq", "fun": lambda x: np.sqrt(x[0] + 1) - x[1] - 1.2}
    solve = functools.partial(
        expmip.minimize, fun, [(0, 7)] * 2, integrality=True, constraints=row, method="abb"
    )
    with np.errstate(divide="ignore"):
        clock = Clock(monkeypatch)
        assert solve().certified
        for last_look in np.linspace(1, clock.looks, 60):
            Clock(monkeypatch, int(last_look))
            result = solve()
            assert result.fun == fun(result.x) and result.dual_bound <= fun(np.array([3.0, 0]))
            assert result.certified or result.message.startswith("The time is up")


@pytest.mark.parametrize("is_seen_by_the_clock", [False, True])
def test_ctrl_c_ends_a_trace_even_if_the_function_catches_it(is_seen_by_the_clock, monkeypatch):
    def fun(x):
        with contextlib.suppress(BaseException):
            if x.dtype == object and not is_seen_by_the_clock:
                raise KeyboardInterrupt
            return least_squares(x)
        return x[0]

    Clock(monkeypatch, 2 if is_seen_by_the_clock else math.inf, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt) as caught:
        expmip.minimize(fun, [(-3, 3)] * 10, method="abb")
    assert caught.value.expmip_result.dual_bound == -np.inf


def test_what_runs_at_a_look_at_the_clock_is_not_taken_for_the_function():
    def progress_bar():
        with contextlib.suppress(OSError):
            looks.append(1)

    looks, recording = [], Recording(TapeBuilder(10), "f")
    with heeding(progress_bar):
        recording.outputs(least_squares, ())
    assert looks and not recording.is_opaque


@pytest.mark.parametrize(
    ("fun", "n"),
    [
        (least_squares, 10),
        (lambda x: x @ (np.cos(np.arange(60)[:, None] - np.arange(60)) + 60 * np.eye(60)) @ x, 60),
        slow(lambda x: np.sum(np.sin(x[1:] * (x[:-1] - 1)) + np.hypot(x[1:], 2)), 700),
        slow(lambda x: np.where(TALL @ x > 0, np.sqrt(TALL @ x + 99), 1).sum(), 10),
    ],
    ids=["least squares", "quadratic", "wide", "jumps"],
)
def test_no_part_of_the_set_up_goes_long_without_a_look_at_the_clock(fun, n, monkeypatch):
    def set_up_only(*_):
        clock.look()
        raise Stop(Limit.MAXTIME)

    clock, before = Clock(monkeypatch), sys.getprofile()
    monkeypatch.setattr(_step.BranchAndBoundStep, "solve", set_up_only)
    expmip.minimize(lambda x: x[0], [(0, 1)], method="abb")  # loads what is loaded lazily

    def watched(x):
        sys.setprofile(clock.count)
        return fun(x)

    try:
        expmip.minimize(watched, [(-3, 3)] * n, method="abb")
    finally:
        sys.setprofile(before)
    assert 0 < clock.longest < 40_000


class _Mode(enum.IntEnum):
    ON = 1


class _Proxy(float):
    def __getattr__(self, name):
        raise AttributeError(f"this Symbol table has no {name}")


@pytest.mark.parametrize(
    "one",
    [
        lambda: float((np.ones(1) == _Mode.ON)[0]),
        lambda: (np.ones(1) * _Proxy(1))[0],
        lambda: expmip.minimize(lambda y: (y[0] - 1) ** 2, [(0, 2)], maxfun=30).x[0],
    ],
)
def test_numpy_may_ask_a_constant_for_its_protocols(one):
    result = expmip.minimize(lambda x: (x[0] - one()) ** 2, [(0, 2)], method="abb")
    assert result.certified and result.x[0] == pytest.approx(1, abs=1e-2)
