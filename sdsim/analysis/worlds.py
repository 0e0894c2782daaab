"""Measures over many worlds, and which of the worlds' features go with failure.

Each world counts as one observation, so the errors and tests allow for all that sets worlds apart.
"""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import betaincc

from sdsim import registry
from sdsim.analysis.cells import fields, require, rows, summarised
from sdsim.analysis.names import estimator_name, measure_words
from sdsim.analysis.replications import null_of
from sdsim.arrays import Floats
from sdsim.document import (
    Block,
    Heading,
    Note,
    Table,
    WithError,
    number,
    to_csv,
    to_text,
    with_error,
)
from sdsim.document.csv import inert
from sdsim.errors import InputError
from sdsim.saving import write_text

WORLD = "world"
FAILED = "failed"
"""The measure that is the share of a world's fits that failed."""
FEATURE = "feature."
"""Begins the name of a feature's column, since a feature may be named like a measure."""

_FILE = "worlds.csv"
_USUAL_MEASURES = ("coverage", "effect_coverage", "rejection", "rejection_index")
_GROUPS, _FEWEST_IN_A_GROUP = 3, 5
_SHUFFLES = 1999
_LEVEL = 0.05
_MOST_SHOWN = 4
_ROUNDING = 1e-12


class OverWorlds(NamedTuple):
    """Print it for its tables."""

    means: pd.DataFrame
    """By estimator and measure: the number of `worlds`, their `mean`, and its `mcse`."""
    features: pd.DataFrame
    """By estimator, measure and feature: the `worst_group` of worlds, its mean `in_group`, the mean
    `elsewhere`, the `p_value` of no relation, and whether it is `flagged`."""
    worlds: pd.DataFrame
    """Each world's measures and features."""

    def __repr__(self) -> str:
        return to_text(self.blocks())

    def blocks(self) -> list[Block]:
        return [*_means_section(self), *_features_section(self)]


def over_worlds(
    results: xr.Dataset, measures: str | Sequence[str] | None = None, design: Any = None
) -> OverWorlds:
    """Average a study that sweeps `world`, and find the features that go with failure.

    Each feature splits the worlds into its categories, or into thirds. A permutation test asks
    whether the measure differs between these groups. Its p-value allows for all the features that
    were tried, by Westfall and Young's method. After a feature is flagged, the others are tested on
    what it leaves unexplained. If each world was run at several values of another field,
    each value is analysed on its own.

    Parameters
    ----------
    results
        A study's results, or their summary.
    measures
        By default, the coverage of θ and of the effect, and the sizes of the transferability and
        index tests. A low coverage is failure, and so is a high value of any other measure. A
        rejection rate counts only in the worlds where its null hypothesis is true.
    design
        The study's design, if it is not registered by name. It needs a method `features()`.

    Returns
    -------
    OverWorlds
        Print it, or read its DataFrames `means`, `features` and `worlds`.

    Examples
    --------
    >>> import sdsim.analysis
    >>> study = sdsim.Study(
    ...     dgp={"kind": "random-world", "n": 50, "sources": 1, "covariates": 1},
    ...     sweep={"world": list(range(20))},
    ...     estimators={"no-change": {}},
    ...     replications=2,
    ... )
    >>> results = sdsim.run(study, "runs/worlds", report=False, progress=False)
    >>> sdsim.analysis.over_worlds(results, "coverage").means[["measure", "worlds"]]
        measure  worlds
    0  coverage      20
    """
    summary = summarised(results)
    frame, names = rows(summary), fields(summary["usable"])
    if WORLD not in names:
        raise InputError("These results do not vary the field `world`. Sweep it in the study.")
    if measures is None:
        measures = [name for name in _USUAL_MEASURES if name in frame]
    measures = [measures] if isinstance(measures, str) else list(measures)
    for measure in measures:
        require(measure, frame, "measure")
    design = _stated_design(results) if design is None else design
    if not has_worlds(design):
        raise InputError(f"{type(design).__name__} needs a field `world` and a method `features`.")
    cells = frame[names].to_dict("records")
    given = (
        {name: value for name, value in cell.items() if not _is_blank(value)} for cell in cells
    )
    table = world_table(frame, [design.replace(**own).features() for own in given], measures, names)
    is_repeated = table.duplicated([WORLD, "estimator"]).any()
    return analysed(table, measures, [name for name in names if name != WORLD and is_repeated])


def has_worlds(design: Any) -> bool:
    return WORLD in getattr(type(design), "model_fields", ()) and hasattr(design, "features")


def world_table(
    frame: pd.DataFrame,
    features: Sequence[Mapping[str, Any]],
    measures: Sequence[str],
    names: Sequence[str] = (WORLD,),
) -> pd.DataFrame:
    """From a summary's rows, and the features of each."""
    table = frame[[*names, "estimator", "usable"]].reset_index(drop=True)
    for measure in dict.fromkeys([*measures, "length"]):
        if measure in frame:
            null = null_of(measure, frame)
            counts = frame[null] == 1 if measure.startswith("rejection") and null in frame else True
            table[measure] = np.where(counts, frame[measure], np.nan)
    table[FAILED] = (frame["failures"] / (frame["failures"] + frame["usable"])).to_numpy()
    return table.join(pd.DataFrame(features).add_prefix(FEATURE))


def analysed(table: pd.DataFrame, measures: Sequence[str], by: Sequence[str] = ()) -> OverWorlds:
    keys, means, related = [*by, "estimator"], [], []
    for values, own in table.groupby(keys, sort=False, dropna=False):
        for measure in [*measures, *([FAILED] if own[FAILED].any() else [])]:
            known = own[np.isfinite(own[measure])] if measure in own else own[:0]
            if len(known):
                named = dict(zip(keys, values, strict=True)) | {"measure": measure}
                rates = known[measure]
                means.append(
                    named | {"worlds": len(rates), "mean": rates.mean(), "mcse": rates.sem()}
                )
                related += [named | row for row in _relations(known, measure)]
    columns = ["feature", "worst_group", "worlds", "in_group", "elsewhere", "p_value", "flagged"]
    return OverWorlds(
        pd.DataFrame(means, columns=[*keys, "measure", "worlds", "mean", "mcse"]),
        pd.DataFrame(related, columns=[*keys, "measure", *columns]),
        table,
    )


def _relations(worlds: pd.DataFrame, measure: str) -> Iterator[dict[str, Any]]:
    """A row for each feature that splits these worlds, the clearest first.

    A flagged feature's group means are taken out before the others are tested, so that a feature is
    not flagged only because it goes with that one.
    """
    rates = worlds[measure].to_numpy(float)
    columns = (name for name in worlds if name.startswith(FEATURE))
    splits = {name.removeprefix(FEATURE): _groups(worlds[name]) for name in columns}
    splits = {name: groups for name, groups in splits.items() if len(groups) > 1}
    badness = (rates - rates.mean()) * (-1 if measure.endswith("coverage") else 1)
    while splits and np.ptp(badness) > _ROUNDING * np.abs(rates).max():
        for name, p_value in _p_values(badness, splits).items():
            groups = splits.pop(name)
            label, inside = max(groups.items(), key=lambda group: badness[group[1]].mean())
            yield {
                "feature": name,
                "worst_group": label,
                "worlds": int(inside.sum()),
                "in_group": rates[inside].mean(),
                "elsewhere": rates[~inside].mean(),
                "p_value": p_value,
                "flagged": p_value <= _LEVEL,
            }
            if p_value <= _LEVEL:
                for own in groups.values():
                    badness[own] -= badness[own].mean()
                break


def _p_values(rates: Floats, splits: Mapping[str, Mapping[str, np.ndarray]]) -> dict[str, float]:
    """For each feature, the clearest first: how often a shuffle makes any feature as clear."""
    rng = np.random.default_rng(0)
    shuffled = np.vstack([rates, rng.permuted(np.tile(rates, (_SHUFFLES, 1)), axis=1)])
    single = np.array([_anova_p_values(shuffled, groups) for groups in splits.values()])
    adjusted, names = (single.min(axis=0) <= single[:, :1]).mean(axis=1), list(splits)
    return {names[at]: float(adjusted[at]) for at in np.argsort(single[:, 0], kind="stable")}


def _groups(feature: pd.Series) -> dict[str, np.ndarray]:
    """The worlds in each category or third, by its label. Tiny groups are left out."""
    if not pd.api.types.is_numeric_dtype(feature) or feature.nunique() <= _GROUPS:
        found = {_shown(value): feature == value for value in feature.dropna().unique()}
    else:
        edges = feature.quantile(np.arange(1, _GROUPS) / _GROUPS, interpolation="lower")
        # An edge at the greatest value would leave the top group empty.
        edges = np.minimum(edges, feature[feature < feature.max()].max())
        place = pd.Series(np.searchsorted(edges, feature), feature.index).where(feature.notna())
        found = {_extent(own): place == at for at, own in feature.groupby(place)}
    return {name: own.to_numpy() for name, own in found.items() if own.sum() >= _FEWEST_IN_A_GROUP}


def _anova_p_values(rates: Floats, groups: Mapping[str, np.ndarray]) -> Floats:
    """Of the F test, for each row of (shuffles, worlds). They put all features on one scale."""
    members = np.array(list(groups.values()), dtype=float)
    rates, members = rates[:, members.any(axis=0)], members[:, members.any(axis=0)]
    rates = rates - rates.mean(axis=1, keepdims=True)
    between = ((rates @ members.T) ** 2 / members.sum(axis=1)).sum(axis=1)
    explained = np.round(between / np.maximum((rates**2).sum(axis=1), 1e-300), 10).clip(max=1)
    return betaincc((len(members) - 1) / 2, (rates.shape[1] - len(members)) / 2, explained)


def _shown(value: Any) -> str:
    return number(value, ".4g") if isinstance(value, float) else str(value)


def _extent(values: pd.Series) -> str:
    return " to ".join(dict.fromkeys(_shown(float(end)) for end in (values.min(), values.max())))


def _is_blank(value: Any) -> bool:
    return value == "" or bool(pd.isna(value))


def _stated_design(results: xr.Dataset) -> Any:
    """Only a registered design is rebuilt, so that reading results never runs a file."""
    stated = dict(json.loads(results.attrs.get("study", "{}")).get("dgp") or {})
    if (kind := registry.find(str(stated.pop("kind", "")))) is None:
        raise InputError("These results do not name a registered design. Pass it as `design`.")
    return kind(**stated)


def save_worlds(found: OverWorlds | None, folder: Path) -> None:
    if found:
        write_text(folder / _FILE, to_csv(found.worlds))
    else:
        (folder / _FILE).unlink(missing_ok=True)


def saved_worlds(folder: Path, worst: pd.DataFrame) -> OverWorlds | None:
    """Of the search whose finalists are `worst`. None if it had no worlds, or a damaged file."""
    try:
        table = pd.read_csv(
            folder / _FILE, keep_default_na=False, na_values=[""], dtype={"estimator": str}
        )
        labels = {inert(label): label for label in worst["estimator"]}
        table["estimator"] = [labels.get(saved, saved) for saved in table["estimator"]]
        return analysed(table, [name for name in worst["measure"].unique() if name != "length"])
    except (OSError, ValueError, KeyError, TypeError):
        return None


# The words ----------------------------------------------------------------------------------------


def _labels(row: Mapping[str, Any], names: Sequence[str]) -> list[str]:
    words: dict[str, Callable[[Any], str]] = {
        "estimator": estimator_name,
        "measure": _measure_words,
    }
    return [words.get(name, _shown)(row[name]) for name in names]


def _measure_words(measure: str) -> str:
    return "share of fits that fail" if measure == FAILED else measure_words(measure)


def _means_section(found: OverWorlds) -> Iterator[Block]:
    names = list(found.means.loc[:, :"measure"])
    body: list[list[str | WithError]] = [
        [*_labels(row, names), f"{row['worlds']:,}", with_error(row["mean"], row["mcse"], 3)]
        for row in found.means.to_dict("records")
    ]
    yield Heading("Over all the worlds", 3)
    yield Table(
        [*names, "worlds", "mean"],
        body,
        len(names),
        note="In parentheses is the standard error, which allows for the draw of the worlds. A "
        "test's rate is over the worlds in which its null hypothesis is true.",
    )
    yield from map(Note, _lengths(found.worlds, names[:-2]))


def _lengths(table: pd.DataFrame, by: Sequence[str]) -> Iterator[str]:
    """Worlds have different units, so lengths are compared as ratios."""
    if "length" not in table or by:
        return
    logs = np.log(table["length"].where(table["length"].between(0, np.inf, inclusive="neither")))
    logs = logs.groupby([table["estimator"], table[WORLD]]).mean()
    first, *others = table["estimator"].unique()
    for label in others:
        if len(gaps := (logs[label] - logs[first]).dropna()):
            yield (
                f"The interval of {estimator_name(label)} is {np.exp(gaps.mean()):.2f} times as "
                f"long as that of {estimator_name(first)}, by the geometric mean over "
                f"{len(gaps):,} worlds."
            )


def _features_section(found: OverWorlds) -> Iterator[Block]:
    names = list(found.features.loc[:, :"measure"])
    flagged = found.features[found.features["flagged"].astype(bool)]
    flagged = flagged.groupby(names, sort=False, dropna=False).head(_MOST_SHOWN)
    yield Heading("Which features go with failure", 3)
    if flagged.empty:
        yield Note("No feature is clearly related to any measure. More worlds might show one.")
        return
    body = [
        [
            *_labels(row, names),
            f"{row['feature']}: {row['worst_group']}",
            *(number(row[name], 3) for name in ("in_group", "elsewhere")),
        ]
        for row in flagged.to_dict("records")
    ]
    yield Table(
        [*names, "worst group of worlds", "there", "elsewhere"],
        body,
        len(names) + 1,
        note="Each feature splits the worlds into its categories, or into thirds. The clearest "
        f"comes first, and up to {_MOST_SHOWN - 1} more if they still matter after allowing for "
        f"those above. If no feature mattered, the chance of listing any would be {_LEVEL:.0%} for "
        "each measure. To see whether a feature is the cause, set it as a field.",
    )
