"""Doubts about the rows that a fit rests on."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from sdsim.applied.problem import Problem
from sdsim.data.names import in_a_sentence
from sdsim.data.sample import Rows, Sample
from sdsim.estimators.base import Estimator
from sdsim.estimators.fixed_effects import FixedEffects
from sdsim.estimators.on_pipeline import OnPipeline
from sdsim.fitting.clusters import PERIOD, ClusterOptions, cluster_warnings
from sdsim.fitting.indices.wage_index import is_wage_index
from sdsim.fitting.missing_wages import WageOptions, WageReporting, lacks_wage

_SHARE_TO_WARN_OF = 0.05


def sampling_warnings(problem: Problem[Estimator]) -> Iterator[str]:
    estimator = problem.estimator
    if isinstance(estimator, ClusterOptions):
        yield from _few_clusters(estimator, problem.sample)
    if not isinstance(estimator, WageOptions):
        return
    regions = [rows for rows in _with_wage_equation(problem) if lacks_wage(rows).any()]
    if estimator.missing_wages == "drop":
        if listed := _listed(regions, _share_dropped):
            yield (
                f"Workers without a wage were dropped in {listed}, which can bias the index. Set "
                "`missing_wages` to reweight."
            )
    elif listed := _listed(regions, lambda rows: WageReporting(rows).unrepresented_share):
        yield (
            f"Some workers in {listed} belong to groups that hardly ever report a wage. "
            "Reweighting cannot make up for them, so the index may be biased. Leave those groups "
            "out, or use fewer covariates."
        )


def _few_clusters(estimator: ClusterOptions, sample: Sample) -> Iterator[str]:
    if isinstance(estimator, FixedEffects):
        if estimator.cluster_by == PERIOD:
            return  # Its errors always allow for the periods' shocks, from the regions.
    elif not isinstance(estimator, OnPipeline):
        sample = replace(sample, sources=())
    yield from cluster_warnings(sample, estimator.cluster_by)


def _with_wage_equation(problem: Problem[Estimator]) -> tuple[Rows, ...]:
    estimator, sample = problem.estimator, problem.sample
    if isinstance(estimator, OnPipeline):
        from_wages = is_wage_index(estimator.index_fits(sample, problem.context).model)
        return (sample.target, *sample.sources) if from_wages else ()
    # The joint Tobit's likelihood needs no weights, and a polynomial may not use wages at all.
    two_steps = getattr(estimator, "on_index", True) and not getattr(estimator, "joint", False)
    return (sample.target,) if two_steps else ()


def _share_dropped(rows: Rows) -> float:
    return float(rows.weights @ lacks_wage(rows) / (rows.weights @ (rows.outcome != 0)))


def _listed(regions: list[Rows], share_of: Callable[[Rows], float]) -> str:
    shares = {rows.region: share_of(rows) for rows in regions}
    return ", ".join(
        f"{in_a_sentence(name)} ({at:.0%})" for name, at in shares.items() if at > _SHARE_TO_WARN_OF
    )
