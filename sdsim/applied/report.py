"""A fit as one HTML page that opens offline."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, cast

import jinja2
import numpy as np
from matplotlib.figure import Figure

from sdsim.analysis.figures.selection import picture
from sdsim.applied import summary, tables
from sdsim.applied.details import region_tables
from sdsim.applied.figures.regions import plot_curves, plot_overlap
from sdsim.applied.figures.sensitivity import policy_curve_figure, sensitivity_figure
from sdsim.applied.figures.weight_set import plot_weight_set
from sdsim.applied.fit import Fit, plain_values
from sdsim.applied.problem import Problem
from sdsim.applied.sensitivity import sensitivity
from sdsim.estimators.base import Estimator
from sdsim.estimators.decomposition import Decomposition

_POLICIES_DRAWN = 6


def page(fit: Fit, problem: Problem[Estimator]) -> str:
    values, pictures, varied = fit.to_dict(), [], []
    if (analysis := fit._analysis) is not None:
        decomposition, found = cast(Problem[Decomposition], problem), values["sensitivity"]
        if not fit._requests.sensitivity:
            found = plain_values(sensitivity(decomposition, analysis, limits=True))
        varied = list(tables.sensitivity(values, found))
        pictures = [picture(*each) for each in _figures(fit, decomposition, found)]
    details = [(tables.diagnostics(values), ""), *region_tables(values)]
    return rendered(
        "fit.html.jinja",
        name=summary.title(values),
        headline=tables.headline(values),
        checks=values["checks"],
        warnings=summary.other_warnings(values),
        basis=summary.basis(values),
        why_these_sources=summary.why_these_sources(values),
        choice=tables.source_choice(values) if "source_choice" in values else None,
        series=list(tables.series(values)),
        pictures=pictures,
        at_estimated_strength=values.get("policy_strength_lower") is not None,
        sensitivity=varied,
        details=[(table, legend) for table, legend in details if table.body],
        notes=list(summary.notes(values)),
        options=values["options"],
    )


def rendered(template: str, **values: Any) -> str:
    loaders = [jinja2.PackageLoader(name, ".") for name in ("sdsim.applied", "sdsim.analysis")]
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders), autoescape=True, trim_blocks=True
    )
    return environment.get_template(template).render(**values)


def _figures(
    fit: Fit, problem: Problem[Decomposition], found: Any
) -> Iterator[tuple[str, Callable[[], Figure]]]:
    yield (
        "Curves: each region's mean outcome for the target's people under the new policy. On the "
        "matched group, the mix of the sources should follow the target's own curve.",
        partial(plot_curves, fit),
    )
    yield (
        "Overlap: the values of the index in each region's data, and the values that the "
        "prediction needs.",
        partial(plot_overlap, fit),
    )
    if problem.estimator.bootstrap:
        yield "Weights: the estimates and their confidence set.", partial(plot_weight_set, fit)
    yield (
        "Policy curve: the prediction at each new policy, with its own weights and interval.",
        partial(_policy_curve, fit, problem),
    )
    yield (
        "Sensitivity: the effect if the mix misses the target's curve on the unmatched group, "
        "and in fits that each change one choice. At the breakdown value, the effect's interval "
        "reaches zero. Misses that the data do show are marked for comparison.",
        partial(sensitivity_figure, fit.to_dict(), found),
    )


def _policy_curve(fit: Fit, problem: Problem[Decomposition]) -> Figure:
    """At the policies that were asked for, or else from the current policy to the new one."""
    sample, curve = problem.sample, fit.to_dict()
    seen = sample.target.policy
    if "curve" not in curve:
        current = np.median(seen[sample.target.period == sample.target.period.max()])
        policies = np.unique(np.linspace(current, sample.new_policy, _POLICIES_DRAWN)).tolist()
        swept = problem.estimator.replace(policies=policies, tests=(), weight_limits=False)
        outputs: Any = swept.estimate(sample, problem.context)
        curve = {name: outputs[name].values for name in ("curve", "curve_lower", "curve_upper")}
    return policy_curve_figure(fit.to_dict(), curve, (seen.min(), seen.max()))
