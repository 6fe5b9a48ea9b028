"""Another process compiles while this one works, and is left behind at the exit."""

from fresh_process import assert_runs

PRELUDE = """
    import jax, numpy as np, gnejax as gx
    from gnejax.execution import background, compilation, kernels

    orders, place = [], background.Order.__init__

    def spy(order, *arguments):
        place(order, *arguments)
        orders.append(order)

    background.Order.__init__ = spy
    compilation._BACKGROUND_SHARE = 1e-9
    compilation._FIXED_SECONDS = 100  # Nothing is ever worth waiting for.
    game = gx.Game([gx.Player(lambda x, p: jax.numpy.cosh(x[0] - p))], params=1.0)
"""


def test_kernels_from_the_background_take_over_single_solves_and_batches():
    script = """
    from gnejax.execution.program import Program
    from benchmarks.watching import XLA_ALONE, compilations

    def solve():
        one, many = gx.solve(game, params=2.0), gx.solve_batch(game, params=np.arange(3.0))
        np.testing.assert_allclose(np.append(one.flat, many.flat), [2, 0, 1, 2], atol=1e-9)

    solve()
    kernels.support()
    with compilations(XLA_ALONE) as events:
        solve()
        assert len(orders) == 4 and all(kernels.is_kernel(order.result()) for order in orders)
        Program.on_numpy = None
        solve()
    assert not events, events
    """
    assert_runs(PRELUDE + script)


def test_derivatives_go_on_when_the_background_takes_over():
    script = """
    from gnejax.execution.program import Program

    def differentiate():
        for mode in jax.grad, jax.jacfwd:
            slope = mode(lambda p: gx.solve(game, params=p).flat.sum() ** 2)(3.0)
            np.testing.assert_allclose(slope, 6, rtol=1e-7)

    differentiate()
    differentiate()
    assert all(order.result() for order in orders)
    Program.on_numpy = None
    differentiate()
    """
    assert_runs(PRELUDE + script)


def test_nothing_is_ordered_until_its_tables_are_repaid():
    script = """
    from gnejax.linalg import sparse_lu

    def count_orders(update_seconds):
        sparse_lu._UPDATE_SECONDS, before = update_seconds, len(orders)
        fresh = gx.Game([gx.Player(lambda x: (x[0] ** 4).sum() - x[0].sum(), 50, lower=0)])
        assert all(gx.solve(fresh, method=gx.Newton()).converged for _ in range(2))
        return len(orders) - before

    assert count_orders(1e3) < count_orders(0)
    """
    assert_runs(PRELUDE + script)


def test_the_exit_does_not_wait_for_xla():
    script = """
    gx.solve(game), gx.solve(game)
    worker = background._workers._processes[0]
    assert worker.poll() is None and not orders[-1].done()
    """
    # Handlers run in reverse, so this one sees what gnejax's has left.
    first = """
    import atexit, os

    atexit.register(lambda: os._exit(0 if worker.returncode == -9 else 1))
    """
    assert_runs(first + PRELUDE + script)


def test_what_the_background_cannot_compile_is_compiled_here():
    script = """
    from gnejax.execution.interpreter.blocks import Interpreter
    from gnejax.execution.program import Program

    def ways(function):
        program = Program(function, [1.0], Interpreter())
        before = [program(1.0), program(1.0)]
        for order in orders:
            order._answer.exception()
        program.compilation._charged = 1000
        assert before == [2, 2] and program(1.0) == 2
        return [isinstance(each, jax.Array) for each in (*before, program(1.0))]

    twice = lambda a: a + a
    assert ways(lambda a: jax.pure_callback(twice, a, a)) == [False, False, True] and not orders
    broken = background._start_process()
    background._start_process = lambda: broken
    broken.kill()
    assert ways(twice) == [False, False, True] and orders[0]._answer.exception()
    """
    assert_runs(PRELUDE + script)


def test_a_program_from_the_background_runs_with_the_persistent_cache_on(tmp_path):
    script = """
    import jax, numpy as np
    from gnejax.execution import background

    x, function = np.ones(5), jax.jit(lambda x: jax.numpy.sin(x).cumsum())
    exported = jax.export.export(function, platforms=["cpu"])(x)
    for _ in range(2):  # The second worker would find what the first had cached.
        np.testing.assert_allclose(background.Order(exported, None).result()(x), np.sin(x).cumsum())
        background._workers.stop()
        background._forget_workers()
    """
    cache = {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    assert_runs(script, JAX_COMPILATION_CACHE_DIR=str(tmp_path), **cache)
