"""The words in which figures, tables and reports name fields, estimators, measures and levels."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sdsim.analysis.replications import KIND, USUAL_LEVEL, attribute, has_output
from sdsim.document import percent
from sdsim.document.blocks import with_maths_marked
from sdsim.errors import InputError, suggest

_ESTIMATORS = {
    "paper": "paper's recipe",
    "no-change": "no change",
    "fixed-effects": "fixed effects",
    "tobit": "Tobit",
    "joint-tobit": "joint Tobit",
    "index-polynomial": "index polynomial",
    "best-source": "best source",
    "equal-weights": "equal weights",
    "true-weights": "true weights",
    "true-index": "true index",
    "cv": "cross-validated",
    "local-linear": "local linear",
    "local-linear-cv": "local linear, cross-validated",
}
_MEASURES = {
    "rmse": "RMSE",
    "mse": "MSE",
    "empirical_se": "standard deviation",
    "model_se": "reported standard error",
    "length": "interval length",
    "median_bias": "median bias",
    "median_length": "median interval length",
    "relative_bias": "relative bias",
    "relative_se_error": "relative error of the standard error",
    "bias_eliminated_coverage": "bias-eliminated coverage",
    "rejection": "rejection rate",
    "nominal": "nominal level",
    "baseline_nominal": "baseline's level",
    "truth": "true value",
    "seconds": "seconds a fit",
    "failures": "failed",
    "detectable_effect": "smallest detectable effect",
    "rmse_ratio": "ratio of RMSEs",
    "null_holds": "null is true",
    "nearly_singular_mean": "warns that H is nearly singular",
}
_OUTPUTS = {
    "weight": "the weights",
    "weight_set": "the weight set",
    "pseudo": "the pseudo-true value",
    "effect": "the effect",
    "curve": "the policy curve",
    "cdf": "the distribution",
    "policy_strength": "the policy strength",
}
_TESTS = {"published_grid": "published test on a grid", "effect": "test of no effect"}
TRANSFERABILITY, WALD, OWN_TEST = "transferability test", "Wald test of zero", "own test"
_EXPLAINED = {
    TRANSFERABILITY: "the test that a mix of the sources fits the target's matched group",
    WALD: "the Wald test that the estimand is zero",
    OWN_TEST: "the test whose p-value the estimator returns",
}
_MOST_NAMED = 6
_LABELS = "estimator_labels"

Labels = Mapping[str, str]
"""What to show for estimators, measures, fields, and fields' values that are text."""


def relabelled(dataset: xr.Dataset, labels: Labels | None) -> xr.Dataset:
    """A copy that carries a user's labels, where the functions below find them."""
    if labels is None:
        return dataset
    shown, dataset = checked_labels(labels), dataset.copy()
    estimators = [str(each) for each in np.atleast_1d(dataset.coords.get("estimator", []))]
    known = [*estimators, *map(str, dataset.variables), "measure"]
    for name, field in list(dataset.coords.items()):
        if field.dtype.kind in "OU" and not str(name).startswith("estimator") and field.ndim == 1:
            known += map(str, field.values)
            values = [shown.get(value, value) for value in field.values]
            if len(set(values)) < len(set(field.values)):
                raise InputError(f"`labels` gives two values of {name!r} the same name.")
            dataset = dataset.assign_coords({name: (field.dims, values, field.attrs)})
    # One mapping may serve a whole paper, so it may name what a selection has left out.
    known += [*attribute(dataset, "estimators"), *_MEASURES, "bias", "coverage"]
    for name, text in shown.items():
        if name not in known:
            raise InputError(
                f"`labels` names {name!r}, which is no estimator, measure, field or value of these "
                f"results. {suggest(name, known)}"
            )
        if name in dataset.variables:
            dataset[name].attrs["long_name"] = text
    return dataset.assign_attrs({_LABELS: json.dumps(shown)})


def checked_labels(labels: Labels) -> dict[str, str]:
    """With the mathematics in them marked."""
    if not isinstance(labels, Mapping) or not all(
        isinstance(text, str) for pair in labels.items() for text in pair
    ):
        raise InputError(
            f'`labels` maps names to text, as in {{"synthetic": "Ours"}}. It is not {labels!r}.'
        )
    return {name: with_maths_marked(text) for name, text in labels.items()}


def given_label(name: object, dataset: xr.Dataset | None) -> str | None:
    return None if dataset is None else attribute(dataset, _LABELS).get(str(name))


def field_label(dataset: xr.Dataset, name: str) -> str:
    """The title that the design gave a field, or else its name with spaces."""
    stated = dataset[name].attrs.get("long_name") if name in dataset.coords else None
    return str(stated or name.replace("_", " "))


def field_labels(dataset: xr.Dataset) -> dict[str, str]:
    """Every coordinate's label. Fields that share one are told apart by their names."""
    labels = {str(name): field_label(dataset, str(name)) for name in dataset.coords}
    taken = list(labels.values())
    return {n: text if taken.count(text) == 1 else f"{text} ({n})" for n, text in labels.items()}


def estimator_name(label: object, dataset: xr.Dataset | None = None) -> str:
    """The one name of a known method, also before a comma or bracket. Other labels stay."""
    if given := given_label(label, dataset):
        return given
    head, rest = re.match(r"([^,(]*)(.*)", str(label), re.DOTALL).groups()  # type: ignore[union-attr]
    return _ESTIMATORS.get(head, head) + rest


def measure_words(measure: str, dataset: xr.Dataset | None = None) -> str:
    """`weight_rmse` is "RMSE of the weights". With the results, `rejection` names its test."""
    measure, _, component = measure.partition("[")
    words = _words(measure, dataset)
    return f"{words} ({component[:-1]})" if component else words


def _words(measure: str, dataset: xr.Dataset | None) -> str:
    known: Any = {} if dataset is None else dataset.data_vars
    if measure in known and (stated := known[measure].attrs.get("long_name")):
        return str(stated)
    stem, _, last = measure.rpartition("_")
    if last == "n" and stem in known:
        return f"replications for {_words(stem, dataset).removesuffix(' rejects')}"
    if last == "difference":
        return f"difference in {_words(stem, None)}"
    if measure.startswith("rejection") and (test := name_of_test(measure, dataset)):
        return f"{test} rejects"
    if (measure in _MEASURES and f"true_{stem}" not in known) or not stem:
        return _MEASURES.get(measure, measure)
    output = _OUTPUTS.get(stem, stem.replace("_", " "))
    if last in ("bias", "rmse", "coverage", "length", "mean"):
        link = "against" if measure == "pseudo_bias" else "for" if last == "length" else "of"
        return f"{_MEASURES.get(last, last)} {link} {output}"
    return measure.replace("_", " ")


def name_of_test(measure: str, dataset: xr.Dataset | None = None) -> str:
    """The test behind a rejection rate. It is empty if unknown, or if estimators differ in it."""
    if test := measure.partition("_")[2]:
        return _TESTS.get(test, f"{test.replace('_', ' ')} test")
    tests = set(main_tests(dataset).values()) if dataset is not None else set()
    return tests.pop() if len(tests) == 1 and tests != {OWN_TEST} else ""


def main_tests(dataset: xr.Dataset) -> dict[str, str]:
    """By estimator that has a `rejection` in a summary, the test that it counts."""
    if "rejection" not in dataset or "estimator" not in dataset.coords:
        return {}
    rates = dataset["rejection"]
    has_rate = rates.notnull().any([dim for dim in rates.dims if dim != "estimator"])
    mixes = has_output(dataset, "weight") & has_output(dataset, "weights_covered")
    own = np.where(
        mixes | dataset[KIND].isin(["synthetic", "efficient"]), TRANSFERABILITY, OWN_TEST
    )
    tests = np.where(has_output(dataset, "p_value", if_unknown=True), own, WALD)
    columns = (np.atleast_1d(each).tolist() for each in (dataset["estimator"], tests, has_rate))
    return {label: test for label, test, counts in zip(*columns, strict=True) if counts}


def tests_in_words(dataset: xr.Dataset) -> str:
    """A sentence on each test that `rejection` counts."""
    tests, sentences = main_tests(dataset), []
    for test in dict.fromkeys(tests.values()):
        who = [estimator_name(label, dataset) for label in tests if tests[label] == test]
        sentences.append(f"For {listing(who)}, the rejection rate is that of {_EXPLAINED[test]}.")
    return " ".join(sentences)


def capital(text: str) -> str:
    """To begin an axis or a sentence. A symbol, such as n or ρ, keeps its case."""
    return text[0].upper() + text[1:] if re.match(r"[a-z]{3,}(?![\w(])", text) else text


def listing(names: Sequence[str]) -> str:
    """The first few, and "and more" if there are others."""
    shown = ", ".join(names[:_MOST_NAMED])
    return f"{shown}, and more" if len(names) > _MOST_NAMED else shown


def share(rate: float, count: int) -> str:
    """`10 of 10` where a percentage would claim too much, and else `96.2% of`."""
    is_coarse = count < 100 or not 0.0005 < rate < 0.9995
    return f"{round(rate * count):,} of {count:,}" if is_coarse else f"{rate:.1%} of"


def is_unusual(levels: Any) -> bool:
    return not np.allclose(np.asarray(levels, float), USUAL_LEVEL, rtol=0, atol=1e-9)


def depends_on_level(measure: str) -> bool:
    return any(word in measure for word in ("coverage", "length", "rejection"))


def with_level(name: str, rows: pd.DataFrame, measure: str) -> str:
    """An estimator's name in a figure of its rows: `ridge (50% level)`."""
    if not (depends_on_level(measure) and "nominal" in rows and is_unusual(rows["nominal"])):
        return name
    return f"{name} ({percent(rows['nominal'].iloc[0])} level)".strip()
