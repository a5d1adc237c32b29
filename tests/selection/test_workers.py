import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import ocbag_jax as ocbag
from ocbag_jax import Problem
from tests.support import DESIGNS, noisy_bowl

PROBLEM = Problem.from_callable(noisy_bowl, DESIGNS)


def test_results_do_not_depend_on_the_workers():
    alone = ocbag.select(PROBLEM, budget=120)
    for pool in (
        ThreadPoolExecutor(5),
        ProcessPoolExecutor(2, multiprocessing.get_context("spawn")),
    ):
        with pool:
            np.testing.assert_array_equal(
                ocbag.select(PROBLEM, budget=120, executor=pool).means, alone.means
            )


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_result_and_neither_loses_nor_replays_a_run(tmp_path):
    from distributed import Client, LocalCluster

    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        spread = ocbag.select(PROBLEM, budget=60, executor=client.get_executor())

        def simulate(x, rng):
            if x == -1 and not (tmp_path / "mended").exists():
                raise RuntimeError("a missing file")
            time.sleep(0.1)
            (tmp_path / f"{rng.random()}.done").touch()
            return x + rng.random()

        run = Problem.from_callable(simulate, DESIGNS[:4], name="slow"), "ea", 8
        with pytest.raises(RuntimeError, match="a missing file"):
            ocbag.select(*run, executor=client, log=tmp_path / "log")
        assert (
            len((tmp_path / "log").read_text().splitlines()) - 2
            == len(list(tmp_path.glob("*.done")))
            == 6
        )
        (tmp_path / "mended").touch()
        assert ocbag.select(*run, executor=client, log=tmp_path / "log").spent == 8
    np.testing.assert_array_equal(spread.means, ocbag.select(PROBLEM, budget=60).means)
