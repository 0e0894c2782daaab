"""A run survives a release of Dask or pandas that lacks what they do not promise."""

from types import SimpleNamespace

import numpy as np
from distributed import Status

from sdsim.experiment.execution import jobs, supervisor
from sdsim.experiment.store import records
from sdsim.experiment.store.manifest import Manifest
from tests.experiment.helpers import toy_study


def test_a_worker_without_dasks_internals_still_watches_its_children(monkeypatch):
    monkeypatch.setattr(supervisor, "get_worker", lambda: SimpleNamespace(status=Status.running))
    batch = SimpleNamespace(run="", cell="", with_truth=True, work=[])
    first, second = supervisor._Watch(batch), supervisor._Watch(batch)
    first.look()
    assert first.pool is second.pool


def test_workers_are_found_without_the_clusters_own_list(local_client):
    names = jobs._worker_names(local_client.cluster)
    assert jobs._worker_names(local_client.scheduler.address) == names == [0]


def test_swept_numbers_are_tidy_without_pandas_private_constructor(monkeypatch):
    monkeypatch.setattr(records._RoundingIndex, "_simple_new", None)
    study = toy_study(sweep={"mean": np.arange(0, 0.4, 0.1)})
    assert records.Records(Manifest.of(study)).dataset().sel(mean=0.3)["mean"] == 0.3
