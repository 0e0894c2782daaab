from contextlib import nullcontext
from unittest.mock import Mock

import numpy as np
import pytest

from sdsim.experiment.execution.supervisor import _Attempt
from sdsim.experiment.execution.workload import Workload
from sdsim.experiment.study.outputs import TRUTH, Record
from tests.experiment.helpers import toy_study


def workload_of(missing):
    workload = Workload(toy_study(replications=missing.shape[2]), {})
    workload.assign(missing, np.array([True, False]))
    return workload


def test_batches_hold_each_missing_record_once():
    missing = np.random.default_rng(1).random((2, 1, 500)) < 0.5
    workload, sent, truths = workload_of(missing), np.zeros(missing.shape, int), []
    while workload:
        cell, batch = workload.next_batch(slots=2)
        for replication, _ in batch.work:
            sent[cell, 0, replication] += 1
        truths += [cell] * batch.with_truth
        workload.finished(cell, len(batch.work), 0.01 * len(batch.work))
    assert (sent == missing).all() and truths == [0]
    assert workload.seconds_left() == 0


@pytest.mark.parametrize(("slots", "seconds"), [(1, 2), (40, 2), (400, 20)])
def test_batches_lengthen_on_a_large_cluster(slots, seconds):
    workload = workload_of(np.ones((2, 1, 100_000), bool))
    for _ in range(2):
        cell, batch = workload.next_batch(slots)
        assert len(batch.work) == 1
        workload.finished(cell, 1, 0.25)
    assert len(workload.next_batch(slots)[1].work) * 0.25 == seconds
    assert workload.seconds_left() == 199_998 * 0.25


def test_a_worker_that_was_held_up_does_not_take_its_batch_for_free():
    waiting = [Record(*TRUTH, "ok", "", 9.0, {}), None, Record("mean", 0, "ok", "", 1.5, {})]
    child = Mock(**{"load.return_value": {}, "receive.side_effect": waiting})
    watch = Mock(**{"pool.child.return_value": nullcontext(child)})
    attempt = _Attempt(Mock(with_truth=True, work=[(0, ("mean",))]), watch)
    attempt.run()
    assert attempt.seconds == 1.5
