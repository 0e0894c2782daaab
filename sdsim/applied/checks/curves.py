"""The checks of the curves and weights."""

import numpy as np

from sdsim.activity import activity
from sdsim.applied.checks.verdict import Check, Values, in_words, p_is, robust_remedy
from sdsim.applied.problem import Problem
from sdsim.applied.transfer_gaps import side_of_sources
from sdsim.data.names import in_a_sentence
from sdsim.estimators.decomposition import Analysis, Decomposition
from sdsim.estimators.on_pipeline import labels_by_level
from sdsim.fitting.support import policy_reach

_SHARE_TO_WARN_OF = 0.05
_AS_GOOD_A_FIT = 1.25
# Of the outcome's standard deviation: the yardstick for a fit that has no interval.
_USUAL_LENGTH = 0.15
_FEWEST_DRAWS = 20


@activity("Checking the assumptions")
def check_curves(
    problem: Problem[Decomposition], analysis: Analysis, fit: Values
) -> dict[str, Check]:
    return {
        "transferability": _transferability(problem, analysis, fit),
        "support": _support(problem, analysis, fit),
        "identified weights": _weights(problem, fit),
        "bandwidth": _bandwidth(problem, fit),
    }


def _transferability(problem: Problem[Decomposition], analysis: Analysis, fit: Values) -> Check:
    estimator, target = problem.estimator, in_a_sentence(problem.sample.target.region)
    given = [fit.get(name, np.nan) for name in ("p_value", "p_value_placebo")]
    tested = [p_value for p_value in given if not np.isnan(p_value)]
    rejects = min(tested, default=1) <= estimator.alpha
    # At a tenth of the level, so that it adds little to the test's false alarms.
    side, significant = side_of_sources(analysis.fitted.moments, estimator.alpha / 10)
    # Weights in the span can reach a curve beyond every source's.
    beyond = side and getattr(estimator, "weight_rule", "simplex") == "simplex"
    significant &= estimator.bootstrap >= _FEWEST_DRAWS
    if rejects or (beyond and significant):
        findings = []
        if rejects:
            findings.append(
                f"Transferability is rejected: no mix of the sources fits {target}'s curve "
                f"({p_is(min(tested))})."
            )
        if beyond:
            where = "significantly " * significant + ("below" if side < 0 else "above")
            findings.append(f"On the matched group, {target}'s mean lies {where} every source's.")
        advice = f"Choose sources more like {target}. The interval does not allow for this misfit."
        return Check("failed", " ".join(findings), advice)
    fragile, advice = _breakdown(fit)
    if not tested:
        why = "`tests` does not include residual, or the index has too few values"
        why = why if estimator.bootstrap else "it needs bootstrap draws"
        return Check("not tested", f"There is no test of transferability: {why}.{fragile}", advice)
    finding = (
        f"A mix of the sources fits {target}'s curve on the matched group ({p_is(tested[0])}). "
        "Beyond that group, transferability cannot be tested."
    )
    return Check("passed", finding + fragile, advice)


def _breakdown(fit: Values) -> tuple[str, str]:
    found = fit["sensitivity"]
    if not 0 < found["breakdown"] < np.inf:
        return "", ""
    edge, between_sources = abs(found["edge_gap"]), np.abs(list(found["source_gaps"].values()))
    finding = (
        " The effect's interval would include zero if the mix were wrong by "
        f"{found['breakdown']:.3g} on the unmatched group. For comparison, the mix is wrong by "
        f"{edge:.3g} on the matched people nearest to that group."
    )
    if not np.isnan(between_sources).all():
        finding += (
            " Predicting one source from the others is wrong by at most "
            f"{np.nanmax(between_sources):.3g} on the unmatched group."
        )
    is_fragile = np.nanmax([edge, *between_sources]) >= found["breakdown"]
    return finding, "Treat the effect's sign as uncertain." if is_fragile else ""


def _support(problem: Problem[Decomposition], analysis: Analysis, fit: Values) -> Check:
    sample, findings = problem.sample, []
    labels = labels_by_level(sample.source_names, analysis.fitted)
    if short := _shares(fit, "far_outside", labels):
        findings.append(
            "For a share of the population, the index under the new policy lies outside a "
            f"source's data: {short}. That source's curve is extended as a flat line, and the "
            "interval does not allow for the resulting error."
        )
    weights = dict(zip(sample.source_names, analysis.inference.weights.mean(axis=0), strict=True))
    idle = [
        rows.region
        for rows in sample.sources
        if weights[rows.region] > 0 and not policy_reach(rows, sample)
    ]
    if (share := sum(weights[name] for name in idle)) > 0.5:
        findings.append(
            f"{share:.0%} of the weight goes to {in_words(map(in_a_sentence, idle))}, whose policy "
            f"came no nearer to {sample.new_policy:g} than "
            f"{in_a_sentence(sample.target.region)}'s did."
        )
    if findings:
        advice = "Prefer sources whose policies span the new one: set `sources` to auto."
        if "source_choice" in fit:
            advice = (
                "These are already the best-ranked regions. Try fewer sources, or a new "
                "policy nearer to those observed."
            )
        return Check("failed", " ".join(findings), advice)
    return Check("passed", "Each source's data cover the index of 95% of the population or more.")


def _weights(problem: Problem[Decomposition], fit: Values) -> Check:
    estimator = problem.estimator
    if len(problem.sample.sources) == 1:
        return Check("passed", "There is one source.")
    if fit["nearly_singular"]:
        finding = (
            "The matched group does not tell the sources' curves apart, so the weights may not be "
            "identified."
        )
        if estimator.allows_for_weak_weights:
            return Check("failed", f"{finding} The interval allows for that.")
        remedy = robust_remedy(getattr(estimator, "weight_rule", None))
        return Check("failed", finding, f"For an interval that is valid even then, {remedy}.")
    margin = _length(problem, fit) / 2
    pivotal = [
        f"{in_a_sentence(name)} ({without['theta']:.3g})"
        for name, without in fit["sensitivity"]["without_source"].items()
        if abs(without["theta"] - fit["theta"]) > margin
        and without["matched_error"] <= _AS_GOOD_A_FIT * fit["matched_error"]
    ]
    if pivotal:
        finding = (
            "Leaving out one source hardly worsens the fit, yet moves the prediction far from "
            f"{fit['theta']:.3g}. This happens without {in_words(pivotal)}."
        )
        return Check("failed", finding, "Report the prediction with and without that source.")
    if not estimator.bootstrap:
        return Check("not tested", "Telling the sources' curves apart needs bootstrap draws.")
    return Check("passed", "The matched group tells the sources' curves apart.")


def _bandwidth(problem: Problem[Decomposition], fit: Values) -> Check:
    predictions = [fit["theta"], *(at["theta"] for at in fit["sensitivity"]["bandwidth"].values())]
    least, greatest = np.nanmin(predictions), np.nanmax(predictions)
    finding = f"Over a range of bandwidths the prediction runs from {least:.4f} to {greatest:.4f}."
    advice = "Report that range beside the interval, which holds the bandwidth fixed."
    if sparse := _shares(fit, "in_gap", list(fit["support"])):
        finding += (
            " For a share of the population, a region has no observation within one "
            f"bandwidth of the index: {sparse}."
        )
    if greatest - least > _length(problem, fit) / 3:
        return Check("failed", finding, advice)
    if not problem.estimator.bootstrap:
        return Check(
            "not tested",
            f"{finding} Without bootstrap draws there is no interval to compare that range with.",
        )
    return Check("passed", finding)


def _length(problem: Problem[Decomposition], fit: Values) -> float:
    """The interval's, against which a move of the prediction is large or small."""
    if (length := fit["upper"] - fit["lower"]) >= 0:
        return length
    return _USUAL_LENGTH * float(problem.sample.target.outcome.std())


def _shares(fit: Values, share: str, labels: list[str]) -> str:
    shares = {label: fit["support"][label][share] for label in labels}
    return ", ".join(
        f"{in_a_sentence(label)} ({value:.0%})"
        for label, value in shares.items()
        if value > _SHARE_TO_WARN_OF
    )
