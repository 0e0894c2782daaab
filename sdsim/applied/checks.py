"""Each assumption of a fit: whether it passed, failed or could not be tested, and what to do.

A check is a function of the `Evidence`, listed in `CHECKS` at the end of this file. It returns a
`Check`, a sentence that is only a warning, or None if it has nothing to say. The summary, the
report and `to_dict()` show whatever the list gives, and then the fit's weaknesses.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from sdsim.activity import activity
from sdsim.applied.evidence import Curves, Evidence, index_tester
from sdsim.applied.sensitivity import Sensitivity, side_of_sources, weights_stake
from sdsim.data.names import in_a_sentence
from sdsim.data.sample import Rows
from sdsim.errors import InputError
from sdsim.estimators.base import Result
from sdsim.estimators.efficient import Efficient
from sdsim.estimators.on_pipeline import OnPipeline, labels_by_level
from sdsim.fitting.clusters import PERIOD, cluster_warnings
from sdsim.fitting.indices.strength import fits_policy_coefficient, policy_varies
from sdsim.fitting.indices.wage_index import is_wage_index
from sdsim.fitting.missing_wages import WageReporting, lacks_wage
from sdsim.fitting.support import policy_reach
from sdsim.inference.draws import critical_value, spread
from sdsim.inference.index_assumption import STRENGTHS_SEARCHED
from sdsim.inference.intervals import predictions

_SHARE_TO_WARN_OF = 0.05
_AS_GOOD_A_FIT = 1.25
# Of the outcome's standard deviation: the yardstick for a fit that has no interval.
_USUAL_LENGTH = 0.15
_FEWEST_DRAWS = 20
# Of the interval's length. A bias of this size costs a 95% interval under two points of coverage.
_NEGLIGIBLE = 0.1
_BASELINE_ALPHA = 0.01
_OTHER_INDEX = "Try other covariates or another index."


class Check(NamedTuple):
    name: str
    status: Literal["passed", "failed", "not tested", "not needed"]
    finding: str
    advice: str = ""
    """What to do about a doubt. A check that has advice is also one of the fit's warnings."""


class Verdicts(NamedTuple):
    checks: dict[str, Check]
    warnings: list[str]
    """Those that are not the advice of a check."""


@activity("Checking the assumptions")
def run_checks(fit: Evidence) -> Verdicts:
    found = [check(fit) for check in CHECKS]
    found += [Check(each.name, "failed", each.finding, each.remedy) for each in fit.weaknesses]
    return Verdicts(
        {each.name: each for each in found if isinstance(each, Check)},
        [*(each for each in found if isinstance(each, str)), *fit.result.warnings],
    )


def index(fit: Evidence) -> Check | None:
    """Does the policy act on the outcome only through the index?"""
    if not (test := fit.index_test):
        return None
    estimator, p_value = test.tester, test.p_value
    if test.obstacle:
        finding = f"The index is assumed, and cannot be tested. {test.obstacle}"
        return Check("index", "not tested", finding, "The prediction rests on this assumption.")
    if not policy_varies(fit.sample):
        return Check(
            "index",
            "not tested",
            "No region's policy varies, so the index assumption cannot be tested.",
            "The prediction rests on this assumption, so add a source whose policy changed.",
        )
    if not estimator.bootstrap:
        return Check("index", "not tested", "The index test needs bootstrap draws.")
    if _leaves_nothing_to_test(fit, estimator):
        finding = (
            "This index estimates the policy's coefficient itself, so only its curvature could be "
            "tested. That needs a region with three policies or more."
        )
        return Check("index", "not tested", finding, "The prediction rests on this assumption.")
    if np.isnan(p_value):
        finding = (
            "The index assumption cannot be tested: too few bootstrap draws or covariate values."
        )
        return Check(
            "index",
            "not tested",
            finding,
            "The prediction rests on this assumption, so raise `bootstrap` or add covariates.",
        )
    if estimator.policy_strength == "estimate":
        return _index_at_estimated_strength(fit, estimator)
    if p_value <= estimator.alpha:
        if excused := _false_alarm(fit, "index", p_value, _robust_index_p_value):
            return excused
        finding = (
            f"The data fail the index test ({p_is(p_value)}): where the policy changed, the "
            "outcome did not move as the index says. The predicted effect may only reflect "
            "differences between people."
        )
        remedy = (
            "Set `policy_strength` to estimate, to learn the policy's effect from past "
            "changes of policy."
        )
        remedy = remedy if estimator.has_strength(fit.sample) else _OTHER_INDEX
        return Check(
            "index", "failed", finding + _shocks(fit), f"Do not rely on this fit. {remedy}"
        )
    if (opposite := test.p_value_opposite) > estimator.alpha:
        other = "the full" if estimator.policy_strength < 0.5 else "no"
        return Check(
            "index",
            "not tested",
            f"The index test does not reject ({p_is(p_value)}), but neither does it reject a "
            f"policy with {other} effect ({p_is(opposite)}). The policies vary too little, so the "
            "assumption cannot be tested.",
            "Set `policy_strength` to estimate, or add a source whose policy changed by more.",
        )
    finding = f"Where the policy changed, the outcome moved as the index says ({p_is(p_value)})."
    return Check("index", "passed", finding)


def _leaves_nothing_to_test(fit: Evidence, estimator: OnPipeline) -> bool:
    sample = fit.sample
    return all(
        len(np.unique(rows.policy)) < 3 for rows in (sample.target, *sample.sources)
    ) and fits_policy_coefficient(estimator.index_fits(sample, fit.context).model, sample)


def _index_at_estimated_strength(fit: Evidence, estimator: OnPipeline) -> Check:
    strength = estimator.strength(fit.sample, fit.context)
    if strength.p_value <= estimator.alpha or not strength.fits:
        finding = (
            "The data fail the index test at every strength of the policy "
            f"({p_is(strength.p_value)})."
        )
        if strength.estimate in STRENGTHS_SEARCHED:
            finding += " The best strength may lie beyond those that were searched."
        return Check(
            "index", "failed", finding + _shocks(fit), f"Do not rely on this fit. {_OTHER_INDEX}"
        )
    full = "do not reject" if strength.lower <= 1 <= strength.upper else "reject"
    none = "cannot rule out" if strength.lower <= 0 <= strength.upper else "rule out"
    finding = (
        "The policy's strength (how strongly it moves the index) was estimated, and the interval "
        f"allows for that. The data {full} the model's strength of 1. They {none} a policy with "
        f"no effect.{_shocks(fit)}"
    )
    if strength.is_unlimited or not strength.tests_curvature:
        return Check(
            "index",
            "not tested",
            f"{finding} The policies vary too little to test the index assumption further.",
        )
    return Check("index", "passed", finding)


def _shocks(fit: Evidence) -> str:
    regions = (fit.sample.target, *fit.sample.sources)
    has_periods = [np.ptp(rows.period) > 0 for rows in regions]
    # Within one period, a region's shock is the same under all its policies.
    if fit.option("cluster_by") is not None or not any(has_periods):
        return ""
    how = "setting `cluster_by` to period allows"
    how = how if all(has_periods) else "there are too few periods to allow"
    return f" A shock to a whole region looks like an effect of the policy, and {how} for that."


def common_shift(fit: Evidence) -> Check | None:
    """Does a programme move every region's index equally far?"""
    if not fit.estimator.capabilities.fits_curves:
        return None
    tester = index_tester(fit.estimator)
    if not (shift := tester.programme_shift(fit.sample, fit.context)):
        return None
    target = in_a_sentence(fit.sample.target.region)
    each = in_words(f"{own:.2f} in {in_a_sentence(name)}" for name, own in shift.by_region.items())
    finding = f"In standard deviations, a unit of the policy moves the index by {each}."
    if fit.sample.target.region in shift.by_region:
        finding += f" The prediction uses {target}'s own shift."
        return Check("common shift", "not needed", finding)
    if np.isnan(shift.p_value):
        finding += f" The prediction assumes a common shift, which {target} shares."
        advice = "To test that, add a second source that tried the programme."
        if len(shift.by_region) > 1:
            finding, advice = f"{finding} Testing that needs more bootstrap draws or clusters.", ""
        return Check("common shift", "not tested", finding, advice)
    if shift.p_value <= tester.alpha:
        finding += f" These differ ({p_is(shift.p_value)}), so {target}'s may be unlike their mean."
        advice = (
            "The interval does not allow for that. Report the prediction from each source alone."
        )
        return Check("common shift", "failed", finding, advice)
    finding += (
        f" These do not differ significantly ({p_is(shift.p_value)}). That {target} shares their "
        "shift cannot be tested."
    )
    return Check("common shift", "passed", finding)


def transferability(fit: Evidence) -> Check | None:
    if not (curves := fit.curves):
        return None
    estimator, target = curves.estimator, in_a_sentence(fit.sample.target.region)
    given = fit.result.p_value, fit.result.p_value_placebo
    tested = [p_value for p_value in given if not np.isnan(p_value)]
    rejects = min(tested, default=1) <= estimator.alpha
    # At a tenth of the level, so that it adds little to the test's false alarms.
    side, significant = side_of_sources(curves.analysis.fitted.moments, estimator.alpha / 10)
    # Weights in the span can reach a curve beyond every source's.
    beyond = side and fit.option("weight_rule", "simplex") == "simplex"
    significant &= estimator.bootstrap >= _FEWEST_DRAWS
    if rejects or (beyond and significant):
        where = "below" if side < 0 else "above"
        where = f"significantly {where}" if significant else where
        findings = [f"On the matched group, {target}'s mean lies {where} every source's."]
        findings = findings if beyond else []
        p_value = min(tested) if rejects else np.nan
        if excused := _false_alarm(fit, "transferability", p_value, _efficient_p_value):
            excused = excused._replace(finding=" ".join([*findings, excused.finding]))
            return _weighed(excused, fit, _sources_stake(fit, curves))
        if rejects:
            findings.insert(
                0,
                f"Transferability is rejected: no mix of the sources fits {target}'s curve "
                f"({p_is(p_value)}).",
            )
        advice = f"Choose sources more like {target}. The interval does not allow for this misfit."
        failed = Check("transferability", "failed", " ".join(findings), advice)
        return _weighed(failed, fit, _sources_stake(fit, curves))
    fragile, advice = _breakdown(fit, curves.sensitivity)
    if not tested:
        why = "`tests` does not include residual, or the index has too few values"
        why = why if estimator.bootstrap else "it needs bootstrap draws"
        return Check(
            "transferability",
            "not tested",
            f"There is no test of transferability: {why}.{fragile}",
            advice,
        )
    finding = (
        f"A mix of the sources fits {target}'s curve on the matched group ({p_is(tested[0])}). "
        "Beyond that group, transferability cannot be tested."
    )
    return Check("transferability", "passed", finding + fragile, advice)


def _false_alarm(
    fit: Evidence, name: str, p_value: float, retest: Callable[[Evidence, Efficient], float]
) -> Check | None:
    """A rejection is put down to the fit's weaknesses if `efficient` does not reject too."""
    if not (fit.curves and (found := fit.weaknesses)):
        return None
    estimator, again = fit.curves.estimator, ""
    if not any(each.spoils_tests for each in found):
        if isinstance(estimator, Efficient):
            return None
        own = (
            "index",
            "by",
            "missing_wages",
            "cluster_by",
            "policy_strength",
            "bootstrap",
            "alpha",
        )
        mended = Efficient(**{each: getattr(estimator, each) for each in own}, weight_limits=False)
        try:
            other = retest(fit, mended)
        except InputError:  # It needs more draws or clusters than the fit has.
            return None
        if not other > estimator.alpha:
            return None
        again = f" The more robust test of `efficient` passes ({p_is(other)})."
    causes = in_words(f"the {each.name}" for each in found if each.spoils_tests or again)
    shown = "" if np.isnan(p_value) else f" ({p_is(p_value)})"
    finding = f"The data seem to fail this assumption{shown}, but {causes} can explain that.{again}"
    return Check(name, "not tested", finding, f"Mend {causes} first.")


def _efficient_p_value(fit: Evidence, efficient: Efficient) -> float:
    return Result(efficient.estimate(fit.sample, fit.context)).p_value


def _robust_index_p_value(fit: Evidence, efficient: Efficient) -> float:
    return efficient.index_p_value(fit.sample, fit.context)


def _weighed(failed: Check, fit: Evidence, stake: float) -> Check:
    """A failure is no cause for doubt if the prediction could hardly move because of it."""
    if not stake <= _NEGLIGIBLE * _length(fit):
        return failed
    finding = f"{failed.finding} But that can move the prediction by {fit.size(stake, 'at most ')}."
    return Check(failed.name, "not needed", finding)


def correction(fit: Evidence, curves: Curves) -> float:
    """What `efficient` adds to the curves' prediction, from their gaps on the matched group."""
    analysis = curves.analysis
    plain = predictions(analysis.fitted.moments, analysis.inference.weights)[0]
    return float(analysis.inference.theta - plain)


def _sources_stake(fit: Evidence, curves: Curves) -> float:
    """The most by which wrong curves of the sources could have moved the prediction."""
    if fit.option("weight_rule") == "span" and curves.source_share:
        return np.inf
    return curves.source_share * fit.outcome_range + abs(correction(fit, curves))


def _breakdown(fit: Evidence, found: Sensitivity) -> tuple[str, str]:
    """A finding on how far transferability may fail, and advice if the data show as much."""
    if not 0 < found.breakdown < np.inf:
        return "", ""
    if found.breakdown > fit.outcome_range:
        return " But no error of the mix there could bring the effect's interval to zero.", ""
    edge, between_sources = abs(found.edge_gap), np.abs(list(found.source_gaps.values()))
    finding = (
        " The effect's interval would include zero if the mix were wrong by "
        f"{fit.size(found.breakdown)} on the unmatched group. For comparison, the mix is wrong by "
        f"{fit.size(edge)} on the matched people nearest to that group."
    )
    if not np.isnan(between_sources).all():
        finding += (
            " Predicting one source from the others is wrong by "
            f"{fit.size(np.nanmax(between_sources), 'at most ')} on the unmatched group."
        )
    is_fragile = np.nanmax([edge, *between_sources]) >= found.breakdown
    return finding, "Treat the effect's sign as uncertain." if is_fragile else ""


def support(fit: Evidence) -> Check | None:
    if not (curves := fit.curves):
        return None
    sample, findings = fit.sample, []
    labels = labels_by_level(sample.source_names, curves.analysis.fitted)
    if short := _large_shares(
        {label: curves.regions[label].support.far_outside for label in labels}
    ):
        findings.append(
            "For a share of the population, the index under the new policy lies outside a "
            f"source's data: {short}. That source's curve is extended as a flat line, and the "
            "interval does not allow for the resulting error."
        )
    weights = dict(
        zip(sample.source_names, curves.analysis.inference.weights.mean(axis=0), strict=True)
    )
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
        if fit.choice:
            advice = (
                "These are already the best-ranked regions. Try fewer sources, or a new "
                "policy nearer to those observed."
            )
        failed = Check("support", "failed", " ".join(findings), advice)
        return _weighed(failed, fit, _sources_stake(fit, curves))
    return Check(
        "support", "passed", "Each source's data cover the index of 95% of the population or more."
    )


def identified_weights(fit: Evidence) -> Check | None:
    if not (curves := fit.curves):
        return None
    estimator, theta = curves.estimator, fit.result.prediction.value
    if len(fit.sample.sources) == 1:
        return Check("identified weights", "passed", "There is one source.")
    if curves.analysis.inference.nearly_singular:
        finding = (
            "The matched group does not tell the sources' curves apart, so the weights may not be "
            "identified."
        )
        rule = fit.option("weight_rule")
        stake = weights_stake(curves.analysis.fitted.moments)
        advice = f"For an interval that is valid even then, {robust_remedy(rule)}."
        failed = Check("identified weights", "failed", finding, advice)
        check = _weighed(failed, fit, np.inf if rule == "span" and stake else stake)
        if check is failed and estimator.allows_for_weak_weights:
            return failed._replace(finding=f"{finding} The interval allows for that.", advice="")
        return check
    margin = _length(fit) / 2
    pivotal = [
        f"{in_a_sentence(name)} ({without.theta:.3g})"
        for name, without in curves.sensitivity.without_source.items()
        if abs(without.theta - theta) > margin
        and without.matched_error <= _AS_GOOD_A_FIT * curves.matched_error
    ]
    if pivotal:
        finding = (
            "Leaving out one source hardly worsens the fit, yet moves the prediction far from "
            f"{theta:.3g}. This happens without {in_words(pivotal)}."
        )
        return Check(
            "identified weights",
            "failed",
            finding,
            "Report the prediction with and without that source.",
        )
    if not estimator.bootstrap:
        return Check(
            "identified weights",
            "not tested",
            "Telling the sources' curves apart needs bootstrap draws.",
        )
    return Check(
        "identified weights", "passed", "The matched group tells the sources' curves apart."
    )


def bandwidth(fit: Evidence) -> Check | None:
    if not (curves := fit.curves):
        return None
    predictions = [at.theta for at in curves.sensitivity.bandwidth.values()]
    predictions.append(fit.result.prediction.value)
    least, greatest = np.nanmin(predictions), np.nanmax(predictions)
    finding = f"Over a range of bandwidths the prediction runs from {least:.4f} to {greatest:.4f}."
    advice = "Report that range beside the interval, which holds the bandwidth fixed."
    in_gap = {label: region.support.in_gap for label, region in curves.regions.items()}
    if sparse := _large_shares(in_gap):
        finding += (
            " For a share of the population, a region has no observation within one "
            f"bandwidth of the index: {sparse}."
        )
    if greatest - least > _length(fit) / 3:
        return Check("bandwidth", "failed", finding, advice)
    if not curves.estimator.bootstrap:
        return Check(
            "bandwidth",
            "not tested",
            f"{finding} Without bootstrap draws there is no interval to compare that range with.",
        )
    return Check("bandwidth", "passed", finding)


def _length(fit: Evidence) -> float:
    """The interval's, against which a move of the prediction is large or small."""
    _, lower, upper = fit.result.prediction
    if upper >= lower:
        return upper - lower
    return _USUAL_LENGTH * float(fit.sample.target.outcome.std())


def adjusted_baseline(fit: Evidence) -> str | None:
    """An adjustment that only removes noise varies less than the observed mean does."""
    if not (fit.curves and fit.adjusts_baseline):
        return None
    levels = fit.curves.analysis.fitted.moments
    se = float(spread(np.sum([level.baseline for level in levels], axis=0)))
    gap = abs(fit.baseline_used - fit.baseline)
    if not gap > critical_value(_BASELINE_ALPHA, levels[0].freedom) * se:
        return None
    return (
        f"The effect is measured from an adjusted baseline of {fit.baseline_used:.4f}, but the "
        f"observed one is {fit.baseline:.4f}. Sampling noise cannot explain that gap, so the "
        f"sources' curves are probably unlike {in_a_sentence(fit.sample.target.region)}'s, and "
        "have moved the prediction too. Compare with the estimator synthetic, which makes no such "
        "adjustment."
    )


def few_clusters(fit: Evidence) -> str | None:
    can, cluster_by = fit.estimator.capabilities, fit.option("cluster_by")
    if not can.has_clusters or (cluster_by == PERIOD and can.allows_for_period_shocks):
        return None
    sample = fit.sample if can.uses_sources else replace(fit.sample, sources=())
    return " ".join(cluster_warnings(sample, cluster_by)) or None


def missing_wages(fit: Evidence) -> str | None:
    regions = {rows.region: rows for rows in _with_wage_equation(fit) if lacks_wage(rows).any()}
    if fit.option("missing_wages") == "drop":
        shares = {name: _share_without_wage(rows) for name, rows in regions.items()}
        text = (
            "Workers without a wage were dropped in {}, which can bias the index. Set "
            "`missing_wages` to reweight."
        )
    else:
        shares = {name: WageReporting(rows).unrepresented_share for name, rows in regions.items()}
        text = (
            "Some workers in {} belong to groups that hardly ever report a wage. Reweighting "
            "cannot make up for them, so the index may be biased. Leave those groups out, or use "
            "fewer covariates."
        )
    return text.format(listed) if (listed := _large_shares(shares)) else None


def _with_wage_equation(fit: Evidence) -> tuple[Rows, ...]:
    can, sample = fit.estimator.capabilities, fit.sample
    if not can.fits_curves:
        return (sample.target,) if can.fits_wage_equation else ()
    model = index_tester(fit.estimator).index_fits(sample, fit.context).model
    return (sample.target, *sample.sources) if is_wage_index(model) else ()


def _share_without_wage(rows: Rows) -> float:
    return float(rows.weights @ lacks_wage(rows) / (rows.weights @ (rows.outcome != 0)))


def _large_shares(shares: Mapping[str, float]) -> str:
    """`A (12%), B (7%)`, or nothing if all are small."""
    large = {label: share for label, share in shares.items() if share > _SHARE_TO_WARN_OF}
    return ", ".join(f"{in_a_sentence(label)} ({share:.0%})" for label, share in large.items())


def p_is(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"


def in_words(names: Iterable[str]) -> str:
    *first, last = names
    return f"{', '.join(first)} and {last}" if first else last


def robust_remedy(weight_rule: str | None) -> str:
    """`robust` needs simplex weights, which are the default."""
    if weight_rule == "span":
        return "set `robust` and change `weight_rule` to simplex"
    return "set `robust`"


CHECKS: list[Callable[[Evidence], Check | str | None]] = [
    index,
    common_shift,
    transferability,
    support,
    identified_weights,
    bandwidth,
    adjusted_baseline,
    few_clusters,
    missing_wages,
]
"""In the order in which a fit shows them."""
