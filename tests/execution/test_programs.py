"""A program is right on NumPy whatever it holds, and is compiled once that pays."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax.experimental import io_callback
from jax.extend import core
from jax.interpreters import mlir
from numpy.testing import assert_allclose

from benchmarks.watching import XLA_ALONE, compilations
from gnejax.execution import compilation
from gnejax.execution.choice import choosing
from gnejax.execution.function import Function
from gnejax.execution.interpreter import rules
from gnejax.execution.interpreter.blocks import Interpreter
from gnejax.execution.program import Program
from gnejax.linalg.factorisations import lu_solver

X = np.array([0.3, 1.7, 2.5])


def program_of(function, *arguments):
    return Program(function, arguments, Interpreter())


def ran_on_numpy(result):
    return isinstance(result, np.ndarray | np.generic)


def count_to(n):
    return jax.lax.while_loop(lambda i: i < n, lambda i: i + 1, jnp.zeros_like(n))


def test_factors_made_on_numpy_never_reach_a_compiled_loop():
    """A scan that stacks complex numbers is left to XLA, which numbers the pivots differently."""
    matrix = np.random.default_rng(0).normal(size=(3, 3))

    def solves(matrix, sides):
        solve = lu_solver(matrix)
        return jax.lax.map(lambda b: 1j * solve(b), sides)

    found = program_of(solves, matrix, np.eye(3))(matrix, np.eye(3))
    assert_allclose(found, 1j * np.linalg.inv(matrix).T)


def test_a_first_call_compiles_nothing():
    with compilations(XLA_ALONE) as events:
        found = program_of(lambda a: {"sum": jnp.cumsum(a) @ a}, X)(X)
    assert not events
    assert_allclose(found["sum"], np.cumsum(X) @ X)


def test_a_primitive_with_no_rule_falls_back():
    cube_p = core.Primitive("cube")
    cube_p.def_abstract_eval(lambda a: a)
    mlir.register_lowering(cube_p, mlir.lower_fun(lambda a: a * a * a, multiple_results=False))

    def mixed(a):
        draw = jax.vmap(jax.random.uniform)(jax.random.split(jax.random.key(1), 3))
        root = jnp.linalg.cholesky(jnp.diag(a))
        return cube_p.bind(a) + 1, jax.lax.lgamma(a), jnp.fft.fft(a) * 2, root.sum(0), draw

    *found, draw = program_of(mixed, X)(X)
    assert all(map(ran_on_numpy, found))
    assert_allclose(found, [X**3 + 1, scipy.special.gammaln(X), 2 * np.fft.fft(X), np.sqrt(X)])
    assert_allclose(draw, jax.jit(mixed)(X)[-1])


def test_a_parameter_that_a_rule_does_not_know_falls_back():
    like = [jax.typeof(X)]
    assert rules.on_numpy(jax.lax.neg_p, {}, like, like)
    assert rules.on_numpy(jax.lax.neg_p, {"twice": True}, like, like) is None


def test_a_mutable_array_is_left_to_xla():
    def doubled(a):
        held = jax.new_ref(a)
        held[1] *= 2
        return held[...]

    assert_allclose(program_of(doubled, X)(X), X * [1, 2, 1])


@pytest.mark.parametrize(("length", "programs"), [(50, 0), (5000, 1)])
def test_only_a_long_scan_is_compiled_on_its_own(length, programs):
    def decay(a):
        return jax.lax.scan(lambda level, _: (level * 0.999, None), a, length=length)[0] + 1

    with compilations(XLA_ALONE) as events, choosing(False):
        found = program_of(decay, X)(X)
    assert ran_on_numpy(found) and len(events) == programs
    assert_allclose(found, X * 0.999**length + 1)


def test_results_do_not_follow_a_later_change_to_an_argument():
    given = X.copy()
    found = program_of(lambda a: a[::-1], given)(given)
    given[:] = 0
    assert_allclose(found, X[::-1])


def test_repeated_calls_are_compiled_once_they_have_repaid_it():
    program, n = program_of(count_to, 1.0), np.float64(5000)
    ways = [ran_on_numpy(found) for _ in range(40) if (found := program(n)) == n]
    assert len(ways) == 40 and ways[0] and not ways[-1] and ways == sorted(ways, reverse=True)
    with choosing(False):
        assert ran_on_numpy(program(n))


def test_a_long_call_is_overtaken():
    """On NumPy it would take an hour."""
    found = program_of(count_to, 1.0)(np.float64(2e8))
    assert found == 2e8 and not ran_on_numpy(found)


def test_a_call_with_effects_is_never_run_twice(monkeypatch):
    monkeypatch.setattr(compilation, "_FIXED_SECONDS", 0.01)
    heard = []

    def noisy(n):
        io_callback(heard.append, None, n)
        return count_to(n)

    program = program_of(noisy, 1.0)
    assert ran_on_numpy(program(np.float64(1e5))) and not ran_on_numpy(program(np.float64(3)))
    jax.effects_barrier()
    assert heard == [1e5, 3]


def test_the_choice_is_checked(monkeypatch):
    with pytest.raises(TypeError, match="compile must be True, False or None, not 'yes'"):
        choosing("yes").__enter__()
    monkeypatch.setenv("GNEJAX_COMPILE", "sometimes")
    with pytest.raises(ValueError, match="GNEJAX_COMPILE must be always, never or auto"):
        program_of(jnp.sin, X)(X)


def test_tracing_leaves_the_collector_as_it_was():
    program_of(jnp.sin, X)
    assert gc.isenabled()
    gc.disable()
    try:
        program_of(jnp.sin, X)
        assert not gc.isenabled()
    finally:
        gc.enable()


def wave(a, p):
    return jnp.sin(a * p["rate"]) @ a, a > 1, jnp.zeros(())


TRANSFORMS = {
    "grad": lambda f: jax.grad(lambda a, p: f(a, p)[0], (0, 1)),
    "jacfwd": lambda f: jax.jacfwd(lambda a, p: f(a, p)[0], 1),
    "hessian": lambda f: jax.hessian(lambda a, p: f(a, p)[0]),
    "reverse twice": lambda f: jax.jacrev(jax.grad(lambda a, p: f(a, p)[0]), 1),
    "vmap": lambda f: lambda a, p: jax.vmap(f, (1, None))(np.outer(a, [1, 2]), p),
    # A root of a constant zero has a slope only if that zero's tangent is not made a number.
    "zero": lambda f: jax.jacfwd(lambda a, p: jnp.sqrt(f(a, p)[2])),
    "backward under jit": lambda f: lambda a, p: jax.jit(jax.vjp(lambda a: f(a, p)[0], a)[1])(1.0),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_function_transforms_as_the_plain_one_does(name, both_ways):
    found, expected = (TRANSFORMS[name](f)(X, {"rate": 0.7}) for f in (Function(wave), wave))
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-12, equal_nan=False), found, expected)
