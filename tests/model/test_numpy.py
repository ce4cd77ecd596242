"""On symbols, NumPy's functions, methods and operators give NumPy's value or a ModelError."""

import functools
import itertools
import math
import operator
import warnings
from contextlib import suppress

import casadi as ca
import numpy as np
import pytest
import scipy.special
from pytest import approx

import transcribe as tr
from transcribe.kernels.emit import Module
from transcribe.model import indexing
from transcribe.model.expression import NUMPY, Condition, Expr, wrap
from transcribe.model.graph import rebuilt

INF, NAN = math.inf, math.nan
EDGES = np.array([-INF, -1000, -3, -1, -0.1, 0, 0.1, 0.5, 1, 2, 3, 1000, INF, NAN])
SHAPES = [(), (1,), (3,), (2, 3), (3, 3), (2, 3, 2), (0,), (2, 0)]
RANDOM = np.random.default_rng(0)


def sample(shape):
    """Numbers of both signs, with zeros and ties among them."""
    whole = RANDOM.integers(-2, 3, shape)
    return np.where(RANDOM.random(shape) < 0.5, whole, RANDOM.normal(size=shape))


ARRAYS = [sample(shape) for shape in SHAPES]
ARRAYS += [np.asarray(sample(shape) > 0) for shape in [(), (4,), (2, 3)]]
PAIRS = [
    (sample(a), sample(b))
    for a, b in [
        *[(shape, shape) for shape in [(), (2,), (3,), (3, 3), (2, 3), (2, 2, 2), (0,)]],
        *[((), (3,)), ((2, 3), ()), ((2, 3), (3,)), ((3,), (3, 2)), ((2,), (3,)), ((1,), (3,))],
        *[((2, 3), (3, 2)), ((2, 1, 3), (3, 2)), ((3,), (2, 3, 2)), ((2, 1, 2, 3), (2, 3, 1))],
        *[((2, 0), (0, 3)), ((0, 2), (2, 3)), ((1, 0), (0,)), ((0, 1, 2), (0, 2, 1))],
    ]
]
TRUTHS = np.array([True, True, False, False]), np.array([True, False, True, False])
PAIRS += [TRUTHS, (TRUTHS[0], TRUTHS[0]), (TRUTHS[0], sample(4))]


def symbols(arrays):
    """A symbol for each array, and what stands for the array: for booleans, a comparison."""
    plain = [Expr(ca.SX.sym("x", np.size(a)), np.shape(a)) for a in arrays]
    given = [
        x > 0 if np.asarray(a).dtype == bool else x for x, a in zip(plain, arrays, strict=True)
    ]
    return [x.sx for x in plain], given


def evaluate(inputs, result, arrays):
    function = ca.Function("f", inputs, [result.sx])
    values = function(*(np.asarray(a, float).ravel() for a in arrays))
    values = values.full().reshape(result.shape)
    return values == 1 if isinstance(result, Condition) else values


def on_symbols(function, *arrays):
    inputs, given = symbols(arrays)
    return evaluate(inputs, wrap(function(*given)), arrays)


def agrees(function, *arrays, may_refuse=False, may_accept=False):
    """Assert NumPy's value, shape and kind, or a ModelError if it raises. Say if it gave one."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            wanted = np.asarray(function(*arrays))
        except (TypeError, ValueError, IndexError):
            with suppress(tr.ModelError) if may_accept else pytest.raises(tr.ModelError):
                function(*symbols(arrays)[1])
            return False
        try:
            found = on_symbols(function, *arrays)
        except tr.ModelError:
            if may_refuse:
                return False
            raise
    assert (found.shape, found.dtype == bool) == (wanted.shape, wanted.dtype == bool), arrays
    # On booleans, NumPy's elementary functions work in half precision.
    rtol = 2e-3 if wanted.dtype == np.float16 else 1e-12
    assert np.allclose(found, wanted, rtol, 1e-14, equal_nan=True), (arrays, found, wanted)
    return True


def numpy(name):
    return scipy.special.erf if name == "erf" else operator.attrgetter(name)(np)


def conditions(*arrays):
    return all(array.dtype == bool for array in arrays)


def each(**choices):
    """Every combination of some options."""
    return [dict(zip(choices, v, strict=True)) for v in itertools.product(*choices.values())]


UFUNCS = [n for n in NUMPY if "." not in n and isinstance(numpy(n), np.ufunc) and n != "matmul"]
BINARY = [name for name in UFUNCS if (numpy(name).nin, numpy(name).nout) == (2, 1)]
#: What NumPy does on booleans alone, and symbols refuse.
NOT_ON_CONDITIONS = ("add", "floor_divide", "remainder", "fmod", "divmod", "reciprocal")

AXES = [None, 0, -1, 2, (0, -1), ()]
REDUCING = [{}, *each(axis=AXES), *each(axis=[None, 1, (0, 2)], keepdims=[True])]
MASKED = [{"where": np.array([True, False, True]), "axis": -1}]
STARTED = [*REDUCING, {"initial": 0.5}, {"initial": -1, **MASKED[0]}]
ORDERS = [None, 1, -1, INF, -INF, "fro"]
#: For each function of one array, its further arguments: a tuple by position, a dict by name.
OF_ONE = {
    **dict.fromkeys(["sum", "prod"], (*STARTED, *MASKED, (0,), {"dtype": float}, {"out": None})),
    **dict.fromkeys(["max", "min", "amax", "amin"], STARTED),
    **dict.fromkeys(["mean", "all", "any"], REDUCING + MASKED),
    **dict.fromkeys(["cumsum", "cumprod"], ({}, *each(axis=[0, 1, -1, (0, 1)]))),
    "linalg.norm": [
        *each(ord=ORDERS, axis=[None, (1, 0), (0, 2)]),
        *each(ord=[*ORDERS, 0, 2, 3, 0.5, -2], axis=[-1]),
        *each(ord=[None, 1], axis=[None, 0], keepdims=[True]),
    ],
    "diff": [{}, (2,), (0,), (5,), (-1,), (1, 0), {"prepend": 0}, {"append": [1.5], "axis": 0}],
    **dict.fromkeys(["trace", "diagonal"], ((), (1,), (-1,), (5,), (0, 1, 2), {"axis2": -1})),
    **dict.fromkeys(["linalg.trace", "linalg.diagonal"], ((), {"offset": 1})),
    **dict.fromkeys(["diag", "triu", "tril"], ((), (1,), {"k": -2})),
    **dict.fromkeys(["flipud", "fliplr", "atleast_1d", "atleast_2d", "copy"], ((),)),
    "delete": [(0,), ([0, -1], -1), (np.s_[::2], 0)],
    **dict.fromkeys(["zeros_like", "ones_like"], ((), (float,), {"dtype": bool}, {"shape": 2})),
    "full_like": [(2.5,), ([1, 0, 3],), (2, float), {"fill_value": 1, "shape": (2, 2)}],
    "transpose": [(), ((1, 0),), {"axes": (1, 2, 0)}],
    **dict.fromkeys(["swapaxes", "moveaxis"], ((0, -1), (0, 1))),
    "reshape": [(-1,), ((3, -1),), ((3, 2), "F"), ((),)],
    "ravel": [(), ("F",)],
    **dict.fromkeys(["squeeze", "flip", "size"], ((), (0,), {"axis": -1})),
    "expand_dims": [(0,), ((0, -1),)],
    "broadcast_to": [((2, 3),)],
    "roll": [(1,), (-1, 0), ((1, 2), (0, 1))],
    "tile": [(2,), ((2, 1),), (0,)],
    "repeat": [(2,), ([1, 0, 2], -1), (-1,)],
    "take": [(0,), ([-1, 0],), ([[1], [0]], -1), (99,), {"indices": 7, "mode": "wrap"}],
    **dict.fromkeys(["shape", "ndim"], ((),)),
    "astype": [(float,), (bool,)],
    "clip": [(-1, 0.5), (1, -1), (None, 0), (0, None), ([-1, 0, 1], INF), (False, True)],
    "interp": [
        ([-1, 0, 2], [3, -1, 5]),
        ([-1, 0, 0, 1, 1], [0, 1, 5, 6, 2], -7, 7),
        ([0], [2], 1, 3),
        ([0, 1], [0, 5, 1]),
        ([[0, 1]], [[0, 1]]),
        {"xp": [2.5, -1, 0.25], "fp": [1, 2, 4], "period": 1.5},
        {"xp": [0, 1], "fp": [1, 2], "period": 0},
    ],
}
OF_TWO = {
    **dict.fromkeys(["matmul", "dot", "inner", "outer", "linalg.matmul", "linalg.outer"], ((),)),
    "kron": [()],
    "append": [(), (0,), {"axis": -1}],
    "tensordot": [(), (0,), (1,), ((0, -1),), (([0, 1], [1, 0]),)],
    "cross": [(), {"axis": 0}, {"axisa": 0, "axisc": 0}],
    "linalg.cross": [(), {"axis": 0}],
}
JOINS = {
    **dict.fromkeys(["concatenate", "stack"], ((), (1,), {"axis": -1}, {"axis": None})),
    **dict.fromkeys(["hstack", "vstack"], ((), {"dtype": float})),
    **dict.fromkeys(["column_stack", "dstack"], ((),)),
}
SPLITS = ["split", "array_split", "hsplit", "vsplit", "dsplit"]
#: These are in ``test_assignment.py``.
CHANGING = [*indexing.METHODS, "empty_like", "fill_diagonal"]


def calling(function, arguments):
    if isinstance(arguments, dict):
        return lambda *arrays: function(*arrays, **arguments)
    return lambda *arrays: function(*arrays, *arguments)


def test_every_name_in_the_table_is_tested():
    methods = [f"{name}.{how}" for name in BINARY for how in ("reduce", "accumulate", "outer")]
    others = [*JOINS, *SPLITS, *CHANGING, "where", "select", "einsum"]
    assert set(NUMPY) == {*UFUNCS, *methods, *OF_ONE, *OF_TWO, *others}


@pytest.mark.parametrize("name", UFUNCS)
def test_ufunc(name):
    ufunc = numpy(name)
    if ufunc.nin == 1:
        cases = [(array,) for array in (EDGES, *ARRAYS)]
    else:
        cases = [(EDGES[:, None], EDGES), *PAIRS[::3], *PAIRS[-3:]]
    refused = name in NOT_ON_CONDITIONS
    if name == "erf":  # on booleans, some releases of SciPy work in single precision
        ufunc = lambda x: scipy.special.erf(x * 1.0 if type(x) is np.ndarray else x)  # noqa: E731
    if name in ("maximum", "minimum"):  # what they do with a NaN is left to the verifier
        cases[0] = EDGES[:-1, None], EDGES[:-1]
    assert sum(agrees(ufunc, *case, may_refuse=refused and conditions(*case)) for case in cases)


@pytest.mark.parametrize("name", BINARY)
def test_ufunc_with_a_constant(name):
    """CasADi simplifies these: 0 * x and 0 / x are 0 even where NumPy has NaN."""
    ufunc, values = numpy(name), EDGES[1:-2]
    constants = np.array([-2, -1, 0, 0.5, 1, 2, 3])
    agrees(lambda x: ufunc(x[:, None], constants), values)
    agrees(lambda x: ufunc(constants[:, None], x), values[values != 0])


@pytest.mark.parametrize("name", BINARY)
def test_ufunc_methods(name):
    ufunc, refused = numpy(name), name in NOT_ON_CONDITIONS
    for array in (*ARRAYS[:2], ARRAYS[3], ARRAYS[7], ARRAYS[-1], -np.ones(1)):
        may_refuse = refused and conditions(array) and name != "add"
        if name in ("power", "arctan2") and not conditions(array):
            # With AVX-512, NumPy 2.4 reduces doubles wrongly: [2, 3, 2] by power gives 4, not 64.
            array = array.astype(np.longdouble)
        for options in ({}, {"axis": -1, "keepdims": True}, {"axis": None, "initial": 2}):
            agrees(calling(ufunc.reduce, options), array, may_refuse=may_refuse)
        options = {"initial": 1, **MASKED[0]}
        agrees(calling(ufunc.reduce, options), array, may_refuse=may_refuse)
        agrees(calling(ufunc.accumulate, {"axis": -1}), array, may_refuse=may_refuse)
    for pair in (PAIRS[9], TRUTHS):
        agrees(ufunc.outer, *pair, may_refuse=refused and conditions(*pair))


def test_a_reduction_goes_from_left_to_right():
    values = np.array([2.0, 3, 2])
    assert on_symbols(np.power.reduce, values) == approx(64)
    assert on_symbols(np.arctan2.reduce, values) == approx(math.atan2(math.atan2(2, 3), 2))


@pytest.mark.parametrize("name", OF_ONE)
def test_function_of_one_array(name):
    calls = [calling(numpy(name), arguments) for arguments in OF_ONE[name]]
    assert sum(agrees(call, array) for call in calls for array in ARRAYS)


@pytest.mark.parametrize("name", OF_TWO)
def test_product(name):
    calls = [calling(numpy(name), arguments) for arguments in OF_TWO[name]]
    assert sum(agrees(call, *pair) for call in calls for pair in PAIRS)


@pytest.mark.parametrize("name", JOINS)
def test_join(name):
    calls = [calling(lambda a, b, *v, **k: numpy(name)([a, b], *v, **k), c) for c in JOINS[name]]
    assert sum(agrees(call, *pair) for call in calls for pair in PAIRS)
    assert agrees(lambda a: numpy(name)([a, [1, 2, 3], [a[0], 0, a[1]]]), ARRAYS[2])
    assert agrees(numpy(name), ARRAYS[3])


@pytest.mark.parametrize("name", SPLITS)
def test_split(name):
    def part(a, arguments, i):
        parts = numpy(name)(a, *arguments)
        return parts[i % len(parts)]

    cuts = [(2,), (3,), ([1],), ([2, 1, 9],), *[(2, -1)] * (name in SPLITS[:2])]
    calls = [functools.partial(part, arguments=cut, i=i) for cut in cuts for i in range(3)]
    assert sum(agrees(call, array) for call in calls for array in ARRAYS)


def test_select():
    for pair in PAIRS[:-3]:
        agrees(lambda a, b: np.select([a > b, a > 0], [a, 2 * b]), *pair)
        agrees(lambda a, b: np.select([a > 0, b > 0, True], [1, b, 3], default=a), *pair)
        agrees(lambda a, b: np.select([a > 0], [1, b]), *pair)


@pytest.mark.parametrize("seed", range(6))
def test_einsum(seed):
    """Random subscripts, with repeats, ellipses, axes of length one and implicit outputs."""
    rng, lengths, valid = np.random.default_rng(seed), {"i": 2, "j": 3, "K": 2, "l": 1}, 0
    for _ in range(40):
        terms = [
            "".join(rng.choice(list(lengths), rng.integers(4))) for _ in range(rng.integers(1, 4))
        ]
        shapes = [[lengths[k] if rng.random() < 0.9 else 1 for k in term] for term in terms]
        output = "".join(rng.permutation(sorted(set("".join(terms))))[: rng.integers(4)])
        if rng.random() < 0.3:
            terms, output = [f"...{term}" for term in terms], f"{output}..."
            shapes = [[2, 3][rng.integers(3) :] + shape for shape in shapes]
        text = ",".join(terms) + f" -> {output}" * (rng.random() < 0.7)
        valid += agrees(functools.partial(np.einsum, text), *map(sample, shapes))
    assert valid > 20


def test_where():
    for pair in [*PAIRS, (EDGES, EDGES[::-1])]:
        agrees(lambda a, b: np.where(a, b, 1), *pair)
        agrees(lambda a, b: np.where(a > b, a, b), *pair)


@pytest.mark.parametrize("name", [name for name in dir(np.ndarray) if name[0] != "_"])
def test_array_method(name):
    special = {
        "reshape": [(-1,), (3, 2), ((3, 2),), ()],
        "transpose": [(), (1, 0), ((1, 0),), (None,)],
        "clip": [(0,), (-1, 1), {"max": 0}],
        "dot": [([1, 2, 3],)],
        "flatten": [(), ("F",)],
        **dict.fromkeys(["copy", "conj", "conjugate", "tolist"], ((),)),
    }
    if name in ("T", "shape", "ndim", "size"):
        assert agrees(operator.attrgetter(name), ARRAYS[5])
    elif name == "fill":
        assert agrees(lambda a: [b := a.copy(), b.fill(a[0])][0], ARRAYS[2])
    elif arguments := special.get(name) or OF_ONE.get(name):
        calls = [calling(lambda a, *v, **k: getattr(a, name)(*v, **k), c) for c in arguments]
        assert sum(agrees(call, array) for call in calls for array in (ARRAYS[1], ARRAYS[3]))
    else:
        x = symbols([0])[1][0]
        assert not hasattr(x, name)
        with pytest.raises(tr.ModelError, match=name):
            getattr(x, name)


#: These also take what NumPy's refuse: conditions as numbers, or numbers as conditions.
WIDER = (operator.sub, operator.and_, operator.or_, operator.neg, operator.pos, operator.invert)
OPERATORS = "add sub mul truediv floordiv mod pow matmul and_ or_ xor lt le gt ge eq ne"


@pytest.mark.parametrize("function", [divmod, *map(vars(operator).get, OPERATORS.split())])
def test_operator(function):
    refused = function in (operator.add, operator.floordiv, operator.mod, divmod)
    check = functools.partial(agrees, may_accept=function in WIDER)
    for a, b in (PAIRS[9], PAIRS[11], *PAIRS[-3:]):
        may_refuse = refused and conditions(a, b)
        check(function, a, b, may_refuse=may_refuse)
        check(lambda x, b=b: function(x, b), a, may_refuse=may_refuse)
        if a.all() or b.all():  # CasADi takes 0 / x to be 0, even at 0
            check(lambda y, a=a: function(a, y), b, may_refuse=may_refuse)
    check(lambda y: function(True, y), TRUTHS[1], may_refuse=refused)
    check(lambda x: function(2.5, x), ARRAYS[2])


@pytest.mark.parametrize("function", [operator.neg, operator.pos, operator.invert, abs])
def test_unary_operator(function):
    # +True is 1 in Python and on symbols. NumPy refuses it, or from 2.6 keeps it a boolean.
    arrays = [a for a in ARRAYS if not (function is operator.pos and conditions(a))]
    assert sum(agrees(function, array, may_accept=function in WIDER) for array in arrays)


@pytest.mark.parametrize("key", [0, -1, 5, np.s_[::-1], np.s_[..., None], [1, 0], (0, 1), 0.5])
def test_indexing(key):
    for array in ARRAYS:
        agrees(lambda x: x[key], array)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: sum(x > 0),
        lambda x: 1 * (x > 0) + (x > 1),
        lambda x: np.add(x > 0, x > 1, dtype=float),
        lambda x: 1 - (x > 0),
        lambda x: ~((x > 0) * (x < 2)),
        lambda x: ~np.where(x > 1, x > 2, x < 0),
        lambda x: ~np.hstack([x > 0, True])[1:],
        lambda x: np.bitwise_and(x > 0, np.array([1, 0, 1, 1])),
        lambda x: (x > 0).astype(int) + (x > 1),
        lambda x: ~tr.between(0, x, 2)[::-1] if isinstance(x, Expr) else (abs(x - 1) > 1)[::-1],
        lambda x: np.sum(x, where=x > 0),
        lambda x: np.mean(x, where=x > 0),
        lambda x: np.max(x, initial=x[1], where=x < 0),
        lambda x: np.diff(x, prepend=x[0]),
        lambda x: np.interp(x / 2, [-1, 0, 0.5, 1], x, left=x[2]),
        lambda x: np.interp([0.25, 3], [-1, 0, 0.5, 1], x),
        lambda x: np.clip(1, x, x[::-1] + 2),
        lambda x: np.exp(np.array([x[0], x[1]])),
        lambda x: np.linalg.norm([x[0], x[2]]),
        lambda x: np.where([True, False, True, True], x / np.array([1, 0, 2, 4]), 0),
        lambda x: x / 0,
        lambda x: tr.clip(x, None, 1),
    ],
)
def test_formula(function):
    assert agrees(function, np.array([-1.5, 0, 1, 3]))


@pytest.mark.parametrize(
    ("function", "wanted"),
    [
        (lambda x: (x[2] > 0) + (x[2] > 1), 2),
        (lambda x: np.sum([x[1] > 0, x[2] > 0]), 2),
        (lambda x: (x > -1) - (x > 1), [1, 1, 0]),
        (lambda x: -(x > 0), [0, -1, -1]),
        (lambda x: +(x > 0) + +(x > 1), [0, 1, 2]),
        (lambda x: x & (x < 2), [0, 1, 0]),
        (lambda x: ~x, [1, 0, 0]),
        (lambda x: x * [x, 1], [[0, 1, 9], [0, 1, 3]]),
        (lambda x: x.reduce(ca.fmax), 3),
    ],
)
def test_operators_that_mean_more_than_numpys(function, wanted):
    assert np.array_equal(on_symbols(function, [0.0, 1.0, 3.0]), wanted)


def test_casadis_own_comparisons_are_conditions():
    found = on_symbols(lambda x: (x < 2) & (ca.sin(x.sx) > 0), [-1.0, 1.0, 3.0])
    assert found.tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda x: (x > 0) + (x > 1), "ambiguous"),
        (lambda x: np.subtract(x > 0, x > 1), "1.0 \\*"),
        (lambda x: np.bitwise_and(x > 0, 2), "on conditions"),
        (lambda x: x << 1, "left_shift"),
        (round, "numpy.round"),
        (lambda x: x[x > 0], "index cannot be symbolic"),
        (lambda x: np.einsum(x, [0], x, [0]), "must be numeric"),
        (lambda x: np.zeros_like(x, int), "cannot be of int64"),
        (lambda x: x * np.ones((3, 3)).view(np.matrix), "np.matrix"),
        (lambda x: x * np.ma.array([1, 2, 3], mask=[0, 1, 0]), "masked"),
        (lambda x: np.where(x > 0), "numpy.where"),
        (lambda x: np.roll(x, x[0]), "must be numeric"),
        (lambda x: np.tile([1, 2], x[0]), "must be numeric"),
        (lambda x: np.ravel(x, "K"), "layout"),
        (lambda x: np.sum(x, dtype=int), "dtype"),
        (lambda x: x.astype(int), "int64"),
        (lambda x: x.sum(axes=0), "'axes'"),
        (lambda x: np.exp(x, where=x > 0), "'where'"),
        (lambda x: np.add(x, 1, np.zeros(3)), "existing NumPy array"),
        (lambda x: np.add.reduceat(x, [0, 1]), "add.reduceat"),
        (lambda x: np.add.at(x, [0], 1), "add.at"),
        (np.emath.sqrt, "sqrt does not work"),
        (lambda x: np.linalg.norm(np.outer(x, x), 2), "singular values"),
        (lambda x: np.interp(x, [1, 0], [0, 1]), "must increase"),
        (lambda x: np.interp(x, [0, 1], [0, INF]), "infinite"),
        (lambda x: np.interp(0, x, x), "must be numeric"),
        (lambda x: tr.maximum(x, 0, 1), "2 operand"),
    ],
)
def test_refusal(mistake, words):
    with pytest.raises(tr.ModelError, match=words) as caught:
        mistake(*symbols([np.zeros(3)])[1])
    assert caught.value.origin.file == __file__


def test_a_refused_call_writes_nothing():
    out = np.zeros(3)
    with pytest.raises(tr.ModelError):
        np.cumsum(*symbols([out])[1], 0, None, out)
    assert not out.any()


def test_remainders_and_quotients_are_exact():
    a, b = np.arange(-20, 21)[:, None] / 10, np.array([0.1, -0.1, 0.3, 1 / 3, 7, 1e-17])
    assert np.array_equal(on_symbols(divmod, a, b), divmod(a, b))
    assert np.array_equal(on_symbols(lambda x: divmod(x, b), a), divmod(a, b))


def test_logarithms_and_roots_are_exact_at_whole_values():
    k = np.arange(-307, 309)
    assert np.array_equal(on_symbols(np.log10, [float(f"1e{i}") for i in k]), k)
    k = np.arange(-1022, 1024)
    assert np.array_equal(on_symbols(np.log2, np.ldexp(1.0, k)), k)
    assert np.array_equal(on_symbols(np.cbrt, k**3.0), k)
    x = np.array([5e-324, 1e-310, 1 - 1e-12, 1 + 1e-15, np.finfo(float).max])
    for function in (np.log10, np.log2, np.cbrt):
        assert on_symbols(function, x) == approx(function(x), rel=1e-15, abs=0)


def test_the_square_of_a_root_is_its_argument_and_so_has_a_slope_at_zero():
    """The manual's exception to NumPy's values. By the chain rule, the slope would be 0 / 0."""
    assert on_symbols(lambda x: np.sqrt(x) ** 2, np.array([-1.0, 2.0])).tolist() == [-1, 2]
    u = tr.Problem(1).control("u", size=2)
    effort = (np.linalg.norm(u) ** 2).sx
    curvature = ca.Function("f", [u.sx], [ca.hessian(effort, u.sx)[0]])(0)
    assert np.array(curvature).tolist() == [[2, 0], [0, 2]]


def test_a_table_is_exact_at_its_knots():
    knots, values = [0, 0.1, 0.3, 0.7], [1e20, 0.1, 0.7, 0]
    x = [*knots, -INF, INF, NAN]
    found = on_symbols(lambda x: np.interp(x, knots, values), x)
    assert np.array_equal(found, np.interp(x, knots, values), equal_nan=True)


@pytest.mark.parametrize("function", [np.fmax, np.fmin])
def test_fmax_drops_a_nan_even_if_the_operation_keeps_it(function):
    def keeping(op, _, operands):
        return ca.if_else(
            ca.logic_and(*(x <= INF for x in operands)), ca.SX.binary(op, *operands), NAN
        )

    def strict(a, b):
        result = function(a, b)
        return Expr(rebuilt(result.sx, (ca.OP_FMAX, ca.OP_FMIN), keeping), result.shape)

    a, b = EDGES[:, None], EDGES
    assert np.array_equal(on_symbols(strict, a, b), function(a, b), equal_nan=True)


def test_extremes_stay_the_operations_that_the_optimiser_rewrites():
    (x,) = symbols([np.zeros(2)])[1]
    for largest in (np.maximum(x[0], 0), x.max(), x[0].clip(0), np.linalg.norm(x, INF)):
        assert largest.sx.is_op(ca.OP_FMAX)
    for least in (np.minimum(x[0], 0), x.min(), np.clip(x[0], 0, 1)):
        assert least.sx.is_op(ca.OP_FMIN)


@pytest.mark.parametrize("name", [n for n in UFUNCS if {"d->d", "dd->d"} & {*numpy(n).types}])
def test_slopes_and_native_code(name):
    ufunc, step = numpy(name), 1e-6
    points = np.array([[0.3, -0.7, 1.7, -8, 1000, 8], [0.8, 0.45, -0.6, -3, 7, 3]])[: ufunc.nin]
    if name in ("floor", "ceil", "power", "float_power"):  # which have no slope at the others
        points = points[:, [0, 2]]
    with np.errstate(all="ignore"):
        points = points[:, np.isfinite(ufunc(*points))]
    inputs, given = symbols(points)
    result = ufunc(*given).sx
    for x, shift in zip(inputs, step * np.eye(ufunc.nin)[:, :, None], strict=True):
        wanted = (ufunc(*(points + shift)) - ufunc(*(points - shift))) / (2 * step)
        for slope in (ca.gradient(ca.sum1(result), x), ca.jtimes(result, x, ca.DM.ones(x.shape))):
            found = evaluate(inputs, Expr(slope, wanted.shape), points)
            assert found == approx(wanted, rel=1e-5, abs=1e-6)
    Module(2, lambda _: True).add("f", ca.Function("f", inputs, [result]))


def test_the_derivatives_of_logaddexp_at_a_tie():
    x = ca.SX.sym("x", 2)
    hessian, gradient = ca.Function("f", [x], ca.hessian(np.logaddexp(*wrap(x)).sx, x))([1, 1])
    assert gradient.full().ravel() == approx([0.5, 0.5])
    assert hessian.full().ravel() == approx([0.25, -0.25, -0.25, 0.25])


@pytest.mark.parametrize(
    ("rate", "area"),
    [
        (lambda t: t % 0.1, 0.1),
        (lambda t: t // 0.1, 19),
        (lambda t: (t - 1) % 0.25, 0.25),
        (lambda t: np.interp(t, [0, 1, 1, 2], [0, 1, 5, 5]), 5.5),
    ],
)
def test_jumps_in_time_are_integrated(rate, area):
    p = tr.Problem(2)
    p.state("x", initial=0)
    p.dynamics(x=rate(p.t))
    assert tr.simulate(p)["x"](2) == approx(area, rel=1e-9)


MATRIX = np.array([[1.0, -2.0], [3.0, 4.0]])


@pytest.mark.parametrize(("order", "norm"), [(1, 6), (INF, 7), (None, 30**0.5)])
def test_the_norm_of_a_matrix_is_the_induced_one(order, norm):
    assert on_symbols(lambda m: np.linalg.norm(m, order), MATRIX) == approx(norm)


def test_the_cross_product_of_rows():
    assert agrees(lambda m: np.cross(m, [1, -2, 4]), np.arange(9.0).reshape(3, 3))


def test_a_table_with_a_repeated_knot():
    assert on_symbols(lambda a: np.interp(a, [0, 1, 1, 2], [0, 0, 5, 5]), 1.5) == 5


def test_a_table_with_too_many_values():
    with pytest.raises(tr.ModelError, match="same length"):
        on_symbols(lambda a: np.interp(a, [0, 1], [0, 5, 1]), 1.5)


@pytest.mark.skipif(np.lib.NumpyVersion(np.__version__) < "2.1.0", reason="new in NumPy 2.1")
def test_the_limits_of_clip_by_name():
    assert agrees(lambda m: np.clip(m, min=0, max=2), MATRIX)
    assert agrees(lambda m: np.clip(m, max=2), MATRIX)
