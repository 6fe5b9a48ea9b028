"""Each NumPy rule gives XLA's result, on seeded random arrays with awkward entries in them."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.random import threefry2x32_p
from jax.extend.random import threefry_prng_impl as threefry

from gnejax.execution.interpreter import blocks, rules
from gnejax.execution.interpreter.blocks import Interpreter
from gnejax.execution.jaxprs import equations_in
from gnejax.execution.program import Program

FLOATS, INTEGERS = ("f4", "f8"), ("i4", "i8", "u1", "u4")
NUMBERS = FLOATS + INTEGERS
AWKWARD = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1, -1, 0.5, -0.5, 1.5, 2.5, 2, 3e9, -3e9, 1e20, 1e-9]
DRAWS = 6  # For each compiled case


def draw(random, shape, dtype):
    """A third of the entries are awkward."""
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return np.asarray(random.random(shape) < 0.6)
    if dtype.kind == "f":
        usual, awkward = 3 * random.normal(size=shape), np.array(AWKWARD)
    else:
        limits = np.iinfo(dtype)
        usual = random.integers(max(limits.min, -9), 70, shape).astype(dtype)
        awkward = np.array([0, 1, limits.min, limits.max, max(limits.min, -1)], dtype)
    chosen = np.where(random.random(shape) < 1 / 3, random.choice(awkward, shape), usual)
    return chosen.astype(dtype)


def tame(random, shape, dtype):
    """For sums, in which large entries would cancel differently in each order."""
    values = draw(random, shape, dtype)
    is_large = np.isfinite(values) & (np.abs(values) > 100) & (values.dtype.kind == "f")
    return np.where(is_large, 1, values).astype(dtype)


@pytest.fixture
def check(monkeypatch):
    """Compares a list of cases `(function, draw arguments)` both ways. Returns their primitives."""
    monkeypatch.setattr(blocks, "on_xla", lambda p, _: pytest.fail(f"{p} fell back to XLA."))

    def compare(cases):
        random = np.random.default_rng(0)
        every = lambda arguments: [f(*a) for (f, _), a in zip(cases, arguments, strict=True)]
        draws = [[make(random) for _, make in cases] for _ in range(DRAWS)]
        program, compiled = Program(every, draws[:1], Interpreter()), jax.jit(every)
        for arguments in draws:
            found = jax.tree.structure(program.results).unflatten(
                program.on_numpy(jax.tree.leaves(arguments))
            )
            for given, ours, theirs in zip(arguments, found, compiled(arguments), strict=True):
                jax.tree.map(functools.partial(assert_same, given), ours, theirs)
        return {equation.primitive.name for equation in equations_in(program.jaxpr)}

    return compare


def assert_same(given, ours, theirs):
    assert isinstance(ours, np.ndarray | np.generic)
    ours, theirs, message = np.asarray(ours), np.asarray(theirs), f"Given {given}"
    if ours.dtype.kind != "f":
        np.testing.assert_array_equal(ours, theirs, message, strict=True)
        return
    limits = np.finfo(ours.dtype)
    close = {"rtol": 100 * limits.eps, "atol": 300 * limits.eps, "err_msg": message}
    np.testing.assert_allclose(ours, theirs, **close, strict=True)


def on(function, *kinds, make=draw):
    """A case, with a `(shape, dtype)` for each argument."""
    return function, lambda random: [make(random, *kind) for kind in kinds]


def entrywise(function, count, dtypes):
    """On arrays, on scalars, and on an array with a scalar."""
    shapes = [[(40,)] * count, [()] * count, [(40,)] * (count - 1) + [()]]
    return [
        on(function, *((shape, dtype) for shape in each))
        for each, dtype in itertools.product(shapes[: 2 + (count > 1)], dtypes)
    ]


def named(names, count, dtypes):
    return {name: entrywise(getattr(lax, name), count, dtypes) for name in names.split()}


def indexed(function, shape, indices, *updates, low=-3, high=9):
    """Indices run from below zero to past the end."""

    def make(dtype, index_type, random):
        places = random.integers(low, high, indices).astype(index_type)
        return [tame(random, shape, dtype), places, *(tame(random, s, dtype) for s in updates)]

    types = [("f8", "i4"), ("i4", "i8"), ("f4", "u4")]
    return [(function, functools.partial(make, *pair)) for pair in types]


def gathers(mode):
    get = lambda a, index: a.at[index].get(mode=mode, wrap_negative_indices=False)
    windows = lax.GatherDimensionNumbers((0, 2), (1,), (2, 0))
    window = lambda a, i: lax.gather(a, i, windows, (2, 1, 3), mode=mode)
    return [
        *indexed(get, (6,), (20,)),
        *indexed(get, (6,), ()),
        *indexed(get, (6,), (0,)),
        *indexed(lambda a, i: get(a, np.s_[:, i]), (3, 6, 2), (4, 2)),
        *indexed(lambda a, i: get(a, np.s_[i[0], :, i[1]]), (5, 2, 6), (2, 7)),
        *indexed(jax.vmap(get, (1, 0)), (6, 3, 2), (3, 4)),
        *indexed(window, (4, 3, 6), (9, 2)),
    ]


def scatters(method, mode):
    def write(a, index, new):
        return getattr(a.at[index], method)(new, mode=mode, wrap_negative_indices=False)

    def same_everywhere(a, index, new):
        """Which of two writes to one place wins is not defined."""
        return write(a, index, new.ravel()[0] if method == "set" else new)

    windows = lax.ScatterDimensionNumbers((0, 2), (1,), (2, 0))
    window = lambda a, i, new: lax.scatter_add(a, i, new, windows, mode=mode)
    return [
        *indexed(same_everywhere, (6,), (8,), (8,)),
        *indexed(same_everywhere, (6,), (8,), (8,), low=0, high=6),
        *indexed(write, (6, 2), (), (2,)),
        *indexed(lambda a, i, new: write(a, np.s_[:, i], new), (3, 6), (1,), (3, 1)),
        *indexed(jax.vmap(same_everywhere, (1, 0, 0)), (6, 3), (3, 4), (3, 4)),
        *(indexed(window, (4, 3, 6), (9, 2), (2, 9, 3)) if method == "add" else []),
    ]


def reducing(function, dtypes, empty=True):
    axes = [((3, 4, 2), (0, 2)), ((5,), (0,)), ((3, 2), (1,))] + [((2, 0), (1,))] * empty
    return [
        on(functools.partial(function, axes=along), (shape, dtype), make=tame)
        for (shape, along), dtype in itertools.product(axes, dtypes)
    ]


def accumulating(function):
    return [
        on(functools.partial(function, axis=axis, reverse=reverse), ((4, 5), dtype), make=tame)
        for axis, reverse, dtype in itertools.product((0, 1), (False, True), ("f8", "i4"))
    ]


def product(formula, dtypes=("f8", "f4", "i4")):
    sizes = {"i": 3, "j": 2, "k": 4, "b": 2, "z": 0}
    shapes = [tuple(map(sizes.get, each)) for each in formula.split("->")[0].split(",")]
    multiply = functools.partial(jnp.einsum, formula)
    return [on(multiply, *((shape, dtype) for shape in shapes), make=tame) for dtype in dtypes]


def moving(function, *shapes):
    return [on(function, *((shape, dtype) for shape in shapes)) for dtype in ("f8", "i4", "?")]


def padding(config):
    return moving(lambda a, fill: lax.pad(a, fill, [config, (1, 0, 0)]), (5, 2), ())


def binding(name, **params):
    """For a primitive that no public function is sure to make."""
    return functools.partial(getattr(jax._src.lax.lax, f"{name}_p").bind, **params)


def conversions(convert, pairs):
    return [
        on(functools.partial(convert, new_dtype=np.dtype(new)), (shape, old))
        for old, new in pairs
        for shape in [(40,), ()]
    ]


def selections():
    which = lambda i, *cases: lax.select_n(jnp.abs(i % 3), *cases)
    return [on(lax.select_n, (flags, "?"), ((9,), "f8"), ((9,), "f8")) for flags in [(), (9,)]] + [
        on(which, (flags, "i4"), *[((9,), "f4")] * 3) for flags in [(), (9,)]
    ]


def bounded(function):
    """XLA's sines of huge angles are rough."""
    return lambda a: function(jnp.where(jnp.isfinite(a), jnp.clip(a, -9, 9), a))


MODES = ("clip", "fill", "promise_in_bounds")
CASES = {
    **named("add sub mul div rem max min eq ne lt le gt ge", 2, NUMBERS),
    **named("neg abs sign", 1, (*FLOATS, "i4")),
    **named("atan2 pow", 2, FLOATS),
    **named("floor ceil is_finite sqrt rsqrt cbrt square exp exp2 expm1 log log1p", 1, FLOATS),
    **named("logistic sinh cosh tanh asin acos atan asinh acosh atanh", 1, FLOATS),
    **{name: entrywise(bounded(getattr(lax, name)), 1, FLOATS) for name in ("sin", "cos", "tan")},
    **named("shift_left shift_right_arithmetic shift_right_logical", 2, INTEGERS),
    **named("clamp", 3, NUMBERS),
    **{
        name: entrywise(getattr(lax, f"bitwise_{name}"), 1 + (name != "not"), ("?", *INTEGERS))
        for name in ("and", "or", "xor", "not")
    },
    "add_any": entrywise(jax.interpreters.ad.add_jaxvals_p.bind, 2, FLOATS)[:4],
    "integer_pow": [
        case
        for y, dtypes in [(0, NUMBERS), (2, NUMBERS), (3, NUMBERS), (-1, FLOATS), (-2, FLOATS)]
        for case in entrywise(functools.partial(lax.integer_pow, y=y), 1, dtypes)
    ],
    "round": [
        case
        for how in lax.RoundingMethod
        for case in entrywise(functools.partial(lax.round, rounding_method=how), 1, FLOATS)
    ],
    "select_n": selections(),
    "convert_element_type": conversions(
        lax.convert_element_type, itertools.permutations(("?", *NUMBERS), 2)
    ),
    "bitcast_convert_type": [
        *conversions(lax.bitcast_convert_type, [("f8", "u1"), ("f4", "i4"), ("i8", "u4")]),
        on(lambda a: lax.bitcast_convert_type(a.T, np.int32), ((4, 3), "u1")),
    ],
    "broadcast_in_dim": [
        *moving(lambda a: lax.broadcast_in_dim(a, (3, 2, 4), (0, 2)), (1, 4)),
        *moving(lambda a: lax.broadcast_in_dim(a, (1, 4), (1,)), (4,)),
        *moving(lambda a: lax.broadcast_in_dim(a, (70, 70), ()), ()),
    ],
    "concatenate": moving(lambda *parts: lax.concatenate(parts, 1), (2, 3), (2, 0), (2, 1)),
    "copy": moving(jnp.copy, (3,)),
    "pad": [
        case
        for config in [(1, 2, 0), (0, 1, 2), (-2, 1, 0), (-3, -2, 1), (-4, 2, 2), (-6, 3, 0)]
        for case in padding(config)
    ],
    "reshape": moving(lambda a: (a.reshape(3, 4), lax.reshape(a, (12,), (1, 0))), (2, 6)),
    "rev": moving(lambda a: lax.rev(a, (0, 2)), (2, 3, 4)),
    "slice": moving(lambda a: (a[1:, :2], lax.slice(a, (0, 1), (4, 5), (3, 2))), (4, 5)),
    "split": moving(lambda a: lax.split(a, (2, 0, 3), 1), (2, 5)),
    "squeeze": moving(lambda a: (lax.squeeze(a, (0, 2)), a[0, 1, 0]), (1, 3, 1)),
    "stack": moving(binding("stack", axis=1), (2, 3), (2, 3)),
    "stop_gradient": moving(lax.stop_gradient, (3,)),
    "tile": moving(binding("tile", reps=(2, 3)), (2, 2)),
    "transpose": moving(lambda a: a.transpose(2, 0, 1), (2, 3, 4)),
    "unstack": moving(binding("unstack", axis=1), (2, 3)),
    "iota": moving(lambda _: [lax.broadcasted_iota(t, (2, 3, 4), 1) for t in ("f4", "i8")], ()),
    "empty": moving(lambda a: lax.empty((3,), a.dtype).at[:].set(a), (3,)),
    "dynamic_slice": indexed(
        lambda a, i: lax.dynamic_slice(a, list(i), (2, 3), allow_negative_indices=False),
        *((4, 6), (2,)),
    ),
    "dynamic_update_slice": indexed(
        lambda a, i, new: lax.dynamic_update_slice(a, new, list(i), allow_negative_indices=False),
        *((4, 6), (2,), (2, 3)),
    ),
    "gather": [case for mode in MODES for case in gathers(mode)],
    **{
        name: [case for mode in MODES for case in scatters(method, mode)]
        for name, method in {
            "scatter": "set",
            "scatter-add": "add",
            "scatter-sub": "subtract",
            "scatter-mul": "multiply",
            "scatter-max": "max",
            "scatter-min": "min",
        }.items()
    },
    **{
        f"reduce_{name}": reducing(getattr(lax, f"reduce_{name}"), ("f8", "f4", "i4", "u1"))
        for name in ("sum", "prod", "max", "min")
    },
    **{f"reduce_{n}": reducing(getattr(lax, f"reduce_{n}"), ("?", "i4")) for n in ("and", "or")},
    **{
        name: [
            on(functools.partial(getattr(lax, name), axis=1, index_dtype=np.int32), ((9, 4), dtype))
            for dtype in ("?", *NUMBERS)
        ]
        for name in ("argmax", "argmin")
    },
    **{n: accumulating(getattr(lax, n)) for n in ("cumsum", "cumprod", "cummax", "cummin")},
    "threefry2x32": [
        on(lambda *a: threefry2x32_p.bind(*a), *[(shape, "u4")] * 4) for shape in [(), (9,)]
    ],
    "iota_2x32_shape": [on(lambda key: threefry.random_bits(key, 64, (3, 5)), ((2,), "u4"))],
    "sort": [
        on(lambda *a, k=keys: lax.sort(a, 0, True, k), *[((12, 2), t) for t in ("f8", "i4", "f4")])
        for keys in (1, 2)
    ],
    "dot_general": [
        case
        for formula in ("i,i->", "ij,j->i", "ji,kj->ik", "bij,kjb->bik", "ijk,kj->i", "iz,zk->ik")
        for case in product(formula)
    ]
    + [on(jnp.matmul, ((3, 2), "f8"), (shape, "f8"), make=tame) for shape in [(2,), (2, 4)]],
}


def test_every_rule_has_cases():
    assert CASES.keys() == rules.RULES.keys()


@pytest.mark.parametrize("name", CASES)
def test_a_rule_gives_what_xla_does(name, check):
    if name == "empty" and jax.__version_info__ < (0, 12):
        pytest.skip(f"JAX {jax.__version__} has no such primitive.")
    assert name in check(CASES[name])


def test_loops_and_branches(check):
    def collatz(n):
        step = lambda c: (jnp.where(c[0] % 2, 3 * c[0] + 1, c[0] // 2), c[1].at[c[0] % 3].add(1))
        return lax.while_loop(lambda c: c[0] > 1, step, (jnp.abs(n % 50), jnp.zeros(3)))

    def scan(reverse, a, b):
        return lax.scan(lambda c, x: (c / 2 + x * b, (c, x > 0)), b, a, reverse=reverse)

    switch = lambda i, a: lax.switch(i, [jnp.negative, jnp.abs, jnp.zeros_like], a)
    solve = lambda a, b: lax.custom_linear_solve(lambda x: a * x, b, lambda _, r: r / a)
    by_platform = lambda a: lax.platform_dependent(a, cuda=jnp.abs, default=jnp.negative)
    cases = [
        on(collatz, ((), "i4")),
        on(jax.vmap(collatz), ((7,), "i4")),
        on(jax.vmap(jax.vmap(collatz)), ((2, 3), "i8")),
        *(
            on(functools.partial(scan, reverse), ((length, 2), "f8"), ((2,), "f8"), make=tame)
            for reverse, length in itertools.product((False, True), (0, 1, 5))
        ),
        on(switch, ((), "i4"), ((3,), "f8")),
        on(solve, ((9,), "f8"), ((9,), "f8")),
        on(by_platform, ((3,), "f8")),
        on(jax.checkpoint(jax.nn.relu), ((9,), "f8")),
    ]
    assert check(cases) >= {"while", "scan", "cond", "custom_linear_solve", "platform_index"}


@pytest.mark.parametrize("partitionable", [True, False])
def test_random_draws_have_the_same_bits(partitionable, check):
    def bits(dtype, shape, data, number):
        key = jax.random.fold_in(jax.random.wrap_key_data(data), number)
        return jax.random.bits(key, shape, dtype)

    cases = []
    for dtype, shape in [("u8", (7,)), ("u4", (3, 2)), ("u4", ())]:
        one = functools.partial(bits, dtype, shape)
        cases += [
            on(one, ((2,), "u4"), ((), "u4")),
            on(jax.vmap(one, (None, 0)), ((2,), "u4"), ((5,), "u4")),
            on(jax.vmap(jax.vmap(one)), ((3, 4, 2), "u4"), ((3, 4), "i4")),
        ]
    with jax.threefry_partitionable(partitionable):
        assert check(cases) >= {"random_wrap", "random_fold_in", "random_bits"}


def test_only_equations_with_equal_operands_and_parameters_are_merged(check):
    def alike(a):
        signs = [jnp.signbit(jnp.where(a > 0, a, zero)) for zero in (0.0, -0.0)]
        return a[:2] + 1, a[:2] + 1, a[1:] + 1, a[:2] + 2, a.sum(0), a.sum(1), 1 / a - a / 1, signs

    check([on(alike, ((3, 3), "f8"), make=lambda random, *_: -random.random((3, 3)))])
    twice = jax.make_jaxpr(lambda a: jnp.sin(a + 1) * jnp.sin(a + 1))(np.ones(3))
    assert len(Interpreter().block(twice)._steps) == 3
