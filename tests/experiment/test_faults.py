"""Replications that fail, crash their process or never end."""

import threading

import pytest

import sdsim
from sdsim import InputError
from tests.experiment.helpers import assert_same, faulty, plain_loop, toy_study
from tests.experiment.toys import Mean, Normal

CASES = [
    ("error", "error", "ValueError: too large, é"),
    ("crash", "crash", "exited with status 3"),
    ("hang", "timeout", "time limit of 1 s"),
]


@pytest.mark.parametrize(("fault", "status", "reason"), CASES)
def test_a_fault_costs_only_its_own_record(run, fault, status, reason):
    estimators = {"before": Mean(), "bad": Mean(fault=fault), "mean": Mean()}
    study = toy_study(estimators=estimators, replications=4, time_limit=1)
    results, struck = run(study), faulty(study)
    assert 0 < struck.sum() < struck.size
    bad = results.sel(estimator="bad")
    assert (bad["status"].values[struck] == status).all()
    assert all(reason in text for text in bad["reason"].values[struck])
    assert (bad["estimate"].isnull().values == struck).all()
    for label in ("before", "mean"):
        assert (results["estimate"].sel(estimator=label) == plain_loop(study)).all()
    assert sdsim.performance(results)["failures"].sum() == struck.sum()


@pytest.mark.parametrize(("fault", "status", "reason"), CASES)
def test_a_fault_in_the_sample_fails_every_estimator(run, fault, status, reason):
    estimators = {"a": Mean(), "b": Mean()}
    study = toy_study(dgp=Normal(fault=fault), estimators=estimators, replications=6, time_limit=1)
    results = run(study)
    failed = results["status"] == status
    assert failed.any() and (failed.any("estimator") == failed.all("estimator")).all()
    assert (failed | (results["status"] == "ok")).all()
    for text in results["reason"].values[failed]:
        assert reason in text and "rawing the sample" in text


def test_a_longer_time_limit_reruns_the_timeouts(run):
    study = toy_study(estimators={"mean": Mean(fault="slow")}, replications=4, time_limit=0.3)
    first = run(study)
    assert (first["status"] == "timeout").any()
    assert run(study).attrs["runs"] == first.attrs["runs"]
    assert_same(run(study.replace(time_limit=None)), run(toy_study(replications=4), "clean"))


class Importer(Mean):
    folder: str
    module: str

    def estimate(self, sample, context):
        __import__("sys").path.append(self.folder)
        __import__(self.module)
        return super().estimate(sample, context)


def test_imports_do_not_count_toward_the_time_limit(run, tmp_path):
    (tmp_path / "heavy.py").write_text("import time\ntime.sleep(2)\n", "utf-8")
    estimators = {"a": Importer(folder=str(tmp_path), module="heavy")}
    results = run(toy_study(estimators=estimators, replications=2, time_limit=1))
    assert (results["status"] == "ok").all()


def test_a_truth_that_fails_stops_the_run_and_names_its_cell(run):
    with pytest.raises(InputError, match="cell fault=truth: ArithmeticError: no closed form"):
        run(toy_study(sweep={"fault": ["", "truth"]}))


def test_code_that_cannot_be_sent_is_refused(run):
    lock = threading.Lock()

    class Locked(Mean):
        def check(self, design):
            assert not lock.locked()

    with pytest.raises(InputError, match="cannot be sent to the workers"):
        run(toy_study(estimators={"a": Locked()}))
