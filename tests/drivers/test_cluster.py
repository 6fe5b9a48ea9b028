"""A Dask cluster on loopback gives the local results, even when it loses a worker."""

import jax
import numpy as np
import pytest

import gnejax as gx
from gnejax.drivers.progress import Progress

distributed = pytest.importorskip("distributed")

GAME = gx.Game(
    [gx.Player(lambda x, p: (x[0] - 1) ** 2), gx.Player(lambda x, p: (x[1] - 0.5) ** 2)],
    inequality=lambda x, p: x[0] + x[1] - p["cap"],
    params={"cap": 1.0},
)


def test_results_survive_the_loss_of_a_worker(monkeypatch):
    cap = np.linspace(0.2, 1.4, 203)
    options = {"starts": 203, "params": {"cap": cap}, "chunk_size": 8, "history": True}
    options |= {"max_steps": 40, "method": gx.EGNE(direction="cone"), "compile": True}
    local = gx.solve_batch(GAME, **options)
    np.testing.assert_allclose(local.flat.T, [0.25 + cap / 2, cap / 2 - 0.25], atol=1e-7)

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        both = gx.solve_batch(GAME, client=client, **options)
        finished = []

        def close_a_worker_after_the_first_block(_, lanes):
            if not finished:  # Its results are not moved to the other worker first.
                cluster.sync(next(iter(cluster.workers.values())).close)
            finished.append(lanes)

        monkeypatch.setattr(Progress, "advance", close_a_worker_after_the_first_block)
        interrupted = gx.solve_batch(GAME, client=client, **options)
        assert len(client.nthreads()) == 1
        assert len(finished) > 2 and sum(finished) == 203

    for found in (both, interrupted):
        assert found.flat.dtype == np.float64  # The workers were started in float32.
        jax.tree.map(np.testing.assert_array_equal, found, local)


def test_a_client_of_the_wrong_type_is_named():
    with pytest.raises(TypeError, match=r"client must be a distributed\.Client, not int"):
        gx.solve_batch(GAME, starts=2, client=4)
