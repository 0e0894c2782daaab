import json
import subprocess
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from typer.testing import CliRunner

import sdsim
from dgps.income_subsidy import IncomeSubsidy
from sdsim.cli.main import app
from sdsim.design.tables import as_frame
from sdsim.errors import InputError
from sdsim.estimators.base import Context
from sdsim.estimators.synthetic import Synthetic
from sdsim.fitting.indices.base import IndexModel
from sdsim.fitting.indices.choose import index_model
from sdsim.fitting.indices.single import SingleIndex, SubsidyIndex

DESIGN = IncomeSubsidy(n=200)
SAMPLE = DESIGN.sample(np.random.default_rng(0))
CODE = """
from sdsim.fitting.indices.least_squares import FeatureIndex

def features(x, policy):
    return {"income": x["income"] + policy * x["children"], "children": x["children"]}

class Own(FeatureIndex):
    def features(self, x, policy):
        return [features(x, policy)]

model = Own()
"""


def known(x, policy, premium=0.3):
    return x["income"] + (policy + premium) * x["children"]


def predict(index, sample=SAMPLE):
    return Synthetic(index=index, bootstrap=30).estimate(sample, Context(np.random.SeedSequence(0)))


@pytest.fixture
def file(tmp_path):
    (tmp_path / "own.py").write_text(CODE, encoding="utf-8")
    return tmp_path / "own.py"


def test_each_form_gives_the_same_model():
    model = SingleIndex(policy="log")
    assert index_model(model) is model
    assert index_model("single-index") == index_model(SingleIndex) == SingleIndex()
    for kind in ("single-index", SingleIndex, SingleIndex()):
        assert index_model({"kind": kind, "policy": "log"}) == model


@pytest.mark.parametrize(
    "index",
    [
        "minimum-wage",
        {"kind": "subsidy", "covariate": "income", "below": 2},
        {"kind": "scaled-coefficient", "covariate": "fee", "degree": 3},
        {"kind": "choice", "wage": "wage", "rivals": [["a", "b"], ["c"]]},
    ],
)
def test_built_in_models_go_through_json(index):
    estimator = Synthetic(index=index)
    assert Synthetic(**json.loads(estimator.model_dump_json())) == estimator


def test_a_users_code_is_named_in_json(file):
    assert Synthetic(index=known).model_dump(mode="json")["index"]["function"] == "known"
    assert Synthetic(index=f"{file}:Own").model_dump(mode="json")["index"]["kind"] == "Own"


@pytest.mark.parametrize("name", ["features", "Own", "model"])
def test_code_in_a_file_equals_the_built_in_index(file, name):
    own, built_in = predict(f"{file}:{name}"), predict(None)
    assert all(own[key] == built_in[key] for key in ("estimate", "se", "lower", "upper"))


def test_a_known_index_is_not_estimated():
    fitted = index_model(partial(known, premium=0.5)).fit(SAMPLE.target, SAMPLE.covariates)
    x, policy = SAMPLE.population.x, SAMPLE.population.policy
    values = fitted.values(fitted.refit(np.ones((3, 600))), x, policy)
    assert values.shape == (3, 1, 200)
    assert values[2, 0] == pytest.approx(x[:, 0] + (policy + 0.5) * x[:, 1])


@pytest.mark.parametrize(
    "index",
    [known, lambda x, v: [known(x, v), x["noise"]], lambda x, v: [known(x, v), {"n": x["noise"]}]],
    ids=["one", "two", "mixed"],
)
def test_known_indices_recover_the_truth(index):
    rng = np.random.default_rng(1)
    sample = DESIGN.replace(n=600).sample(rng)
    target, population, *sources = (
        replace(rows, x=np.column_stack([rows.x, rng.integers(0, 2, len(rows))]))
        for rows in (sample.target, sample.population, *sample.sources)
    )
    parts = {"target": target, "population": population, "sources": tuple(sources)}
    found = predict(index, replace(sample, **parts, covariates=(*sample.covariates, "noise")))
    assert abs(found["estimate"] - DESIGN.truth().theta) < 4 * found["se"] < 0.2


def test_on_the_command_line(file, tmp_path):
    as_frame(SAMPLE).to_csv(tmp_path / "table.csv", index=False)
    flags = "--target T --sources A,B,C --covariates income,children --new-policy 1.2 --json"
    arguments = ["estimate", str(tmp_path / "table.csv"), *flags.split()]
    result = CliRunner().invoke(app, [*arguments, "--index", f"{file}:features"])
    assert result.exit_code == 0, result.exception
    assert json.loads(result.stdout)["theta"] == pytest.approx(predict(None)["estimate"], abs=1e-6)


def test_a_study_sends_the_code_to_workers_and_notices_an_edit(file, tmp_path):
    study = f"""
        replications = 1
        dgp = {{ kind = "income-subsidy", n = 200 }}
        [estimators]
        built_in = {{ kind = "synthetic", bootstrap = 0 }}
        own = {{ kind = "synthetic", bootstrap = 0, index = '{file}:features' }}
    """
    (tmp_path / "study.toml").write_text(study, encoding="utf-8")
    run = partial(sdsim.run, tmp_path / "study.toml", tmp_path / "out", workers=1, report=False)
    built_in, own = run().estimate.values.ravel()
    assert own == built_in
    file.write_text(CODE.replace("+ policy", "+ 2 * policy"), encoding="utf-8")
    with pytest.raises(InputError, match=r"estimators\.own\.index\.function was"):
        run()


def test_naming_an_index_compiles_and_imports_no_other():
    code = "import sys, sdsim.fitting.indices.choose; assert 'numba' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


class Unfinished(IndexModel):
    pass


class Changeable(SubsidyIndex):
    bands: list[float]


@pytest.mark.parametrize(
    ("index", "message"),
    [
        ("subsdy", "Did you mean 'subsidy'"),
        ("subsidy", "needs the field 'covariate'"),
        ({"kind": "single-index", "polcy": "log"}, "Did you mean 'policy'"),
        ({"covariate": "income"}, "needs a `kind`"),
        (3, "not 3"),
        ("own.py", "a file and a name in it"),
        ("missing.py:f", "Cannot read"),
        ("math:sqr", "Did you mean 'sqrt'"),
        (lambda x: x, "two arguments"),
        (Unfinished, r"needs the method fit\(\)"),
        (Changeable(covariate="income", bands=[1]), "'bands'.*tuple"),
    ],
)
def test_a_bad_choice(index, message):
    with pytest.raises(InputError, match=message):
        index_model(index)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, v: x["incme"], "Did you mean 'income'"),
        (lambda x, v: x.income, "raised AttributeError"),
        (lambda x, v: x["income"].__iadd__(v), "read-only"),
        (lambda x, v: None, "returned nothing"),
        (lambda x, v: {}, "returned nothing"),
        (lambda x, v: v[:5], r"600 numbers, one a row, not shape \(5,\)"),
        (lambda x, v: {"a": "income"}, "'a' must be 600 numbers"),
        (lambda x, v: np.log(v), "not finite.*policy 0"),
        (lambda x, v: x["income"] - x["income"].mean(), "rows beside it"),
    ],
)
def test_a_bad_function(function, message):
    with pytest.raises(InputError, match=message):
        predict(function)
