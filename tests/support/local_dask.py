"""A Dask cluster on this computer."""

from contextlib import contextmanager

import pytest


@contextmanager
def start_dask_cluster():
    """One worker, which listens on the loopback address only."""
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster),
    ):
        yield
