"""The device methods and their gradients lower for CUDA, and call nothing on the host."""

import re

import jax
import numpy as np
import pytest

import gnejax as gx
from benchmarks.sparse_games import hydro

GAME = gx.Game(
    [
        gx.Player(lambda x, radius: (x[0] - 3) ** 2, lower=0),
        gx.Player(lambda x, radius: (x[1] - 4) ** 2, lower=0),
    ],
    inequality=lambda x, radius: x[0] ** 2 + x[1] ** 2 - radius**2,
    params=1.0,
)
RADII = np.linspace(1, 2, 4)


def host_calls(module):
    targets = re.findall(r"custom_call @([\w.]+)", module)
    transfers = re.findall(r"stablehlo\.(?:send|recv|infeed|outfeed)", module)
    return [target for target in targets if re.search("callback|lapack", target)] + transfers


def total(method):
    return lambda radii: gx.solve_batch(GAME, starts=4, params=radii, method=method).flat.sum()


@pytest.mark.parametrize(
    "method",
    [
        gx.Auto(),
        gx.EGNE(direction="cone"),
        gx.Newton(),
        gx.Rosen(),
        gx.Relaxation(),
        gx.BestResponse(),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_solve_and_its_gradient_lower_for_cuda(method):
    function = jax.jit(jax.value_and_grad(total(method)))
    exported = jax.export.export(function, platforms=["cuda"])(RADII)
    assert exported.platforms == ("cuda",)
    assert "stablehlo.while" in exported.mlir_module()
    assert host_calls(exported.mlir_module()) == []


def test_a_sparse_solve_and_its_gradient_lower_for_cuda():
    game = hydro(2, 12)

    def cost(demands):
        return gx.solve_batch(game, params={"demand": demands}).costs.sum()

    demands = np.tile(game.params["demand"], (3, 1))
    exported = jax.export.export(jax.jit(jax.value_and_grad(cost)), platforms=["cuda"])(demands)
    assert host_calls(exported.mlir_module()) == []
    assert "cusolver" not in exported.mlir_module()  # The factorisation is the sparse one.


def test_the_check_sees_the_host_call_of_the_lp_direction():
    assert host_calls(jax.jit(total(gx.EGNE(direction="lp"))).lower(RADII).as_text())
