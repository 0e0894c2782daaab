"""A fit as blocks, for the terminal and the HTML report alike; and as a table for a paper."""

import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from sdsim import document
from sdsim.applied.checks import Verdicts, correction, robust_remedy
from sdsim.applied.evidence import Curves, Evidence
from sdsim.applied.sources import SourceChoice
from sdsim.data.names import in_a_sentence
from sdsim.document import Block, Code, Figure, Folded, Heading, Note, Paragraph, ReportOnly, Table
from sdsim.document.numbers import Digits, interval, number, percent
from sdsim.estimators.base import Estimate
from sdsim.spec import Spec

_SERIES = {
    "weight": ("Source", "Weight"),
    "curve": ("New policy", "Prediction"),
    "cdf": ("Threshold t", "P(Y <= t)"),
    "composition": ("Source", "Composition term"),
    "structure": ("Source", "Structure term"),
}
_TESTS = {
    "p_value_effect": "Test of no effect",
    "p_value_index": "Index test",
    "p_value_shift": "Test of a common shift",
    "p_value": "Transferability test",
    "p_value_placebo": "Placebo test",
}
_NOISE_OR_MISFIT = {
    "passed": "The check of transferability found no misfit beyond that noise.",
    "failed": "But the check of transferability found more misfit than noise explains.",
    "not tested": "Without a test of transferability, noise cannot be told from misfit.",
    "not needed": "The misfit is more than noise explains, but it cannot matter here.",
}
_SMALL_SHARE = 0.05
_COEFFICIENTS = "These are the coefficients of each region's index."
_OWN_SCALE = (
    " One of them is set to 1, so the index has an arbitrary scale and sign in each region. Only "
    "their ratios have a meaning. If the covariate with the 1 hardly matters in a region, all the "
    "other coefficients are large there."
)
_RANGES = (
    "The bandwidth and the ranges are in the units of the region's own index. Needed is its range "
    "for the target's population under the new policy. Own is its range for the region's own "
    "people under the new policy. Observed is its range in the data, at the actual policies. "
    "S_k0 and S_kk are the paper's names."
)
_SHARES = (
    "These are shares of the target's population, by where their index under the new policy lies. "
    "The paper calls the first share pi_k. Outside the observed range, a source's curve is "
    "extended as a flat line. For the target, that share is the unmatched group. In a gap, no "
    "observation is within one bandwidth, so the nearest one is used."
)


class ReportOptions(Spec):
    kind = "estimate"

    sensitivity: bool = False
    """Show the whole sensitivity analysis, with an interval for each of its fits."""
    details: bool = False
    """Show each region's coefficients, support and bandwidth, and the numerical diagnostics."""
    report: Path | None = None
    """An HTML file to write, with the checks and the figures."""
    latex: Path | None = None
    """A file to write the fit's LaTeX table to."""


def fit_blocks(fit: Evidence, verdicts: Verdicts, asked: ReportOptions) -> Iterator[Block]:
    """The prediction first, then whether to trust it. The report has all that can be asked for."""
    target, curves = in_a_sentence(fit.sample.target.region, first=True), fit.curves
    yield Heading(f"{target} under the new policy {fit.sample.new_policy:g} ({fit.name})", 1)
    yield from _section("Prediction", [*_own_curve(fit), _headline(fit)])
    yield from _section("Assumptions", list(_assumptions(fit, verdicts)))
    yield from _section("Sources", list(_sources(fit, verdicts)))
    yield from _section("Further results", [*_series(fit, [*_SERIES][1:])])
    if curves:
        yield ReportOnly([Heading("Figures"), *_figures(fit, curves)])
        tables = list(_sensitivity(fit, curves))
        yield from _section("Sensitivity", tables if asked.sensitivity else [ReportOnly(tables)])
    # A result that was asked for is shown, even if no check speaks of it.
    unchecked = not curves or {"reject_published", "p_value_placebo"} & fit.result.keys()
    shown: list[Block] = []
    folded: list[Block] = []
    (shown if asked.details or unchecked else folded).extend(_diagnostics(fit))
    (shown if asked.details else folded).extend(_region_tables(curves) if curves else ())
    options = Code(json.dumps(fit.estimator.model_dump(mode="json"), indent=2, sort_keys=True))
    yield from _section("Details", [*shown, *(Note(text, "Note") for text in _notes(fit))])
    title = "Diagnostics and options" if folded else "Options"
    yield ReportOnly([Folded(title, [*folded, options])])


def paper_table(fit: Evidence, verdicts: Verdicts) -> Table:
    """The prediction, the weights and the tests, with a column for each limit."""
    rows = list(_headline_rows(fit))
    for name, (_, heading) in _SERIES.items():
        rows += [_Row(f"{heading}, {key}", each) for key, each in fit.result.series(name).items()]
    facts = {f"{_TESTS[key]} (p-value)": p_value for key, p_value in _p_values(fit).items()}
    if (index := verdicts.checks.get("index")) and index.status == "not tested":
        facts.pop("Index test (p-value)", None)
    if fit.curves:
        facts["Error on the matched group"] = fit.curves.matched_error
        facts["Share from the sources"] = fit.curves.source_share
    rows += [_Row(label, Estimate(value)) for label, value in facts.items() if math.isfinite(value)]
    body = [[label, *(number(_finite(x), digits) for x in each)] for label, each, digits in rows]
    title = f"{in_a_sentence(fit.sample.target.region)}, new policy {fit.sample.new_policy:g}"
    limits = [f"{percent(fit.level)} {end}" for end in ("lower", "upper")]
    return _table([title, "Estimate", *limits], body, limits=2)


class _Row(NamedTuple):
    label: str
    estimate: Estimate
    digits: Digits = 4

    def texts(self) -> list[str]:
        value, *limits = self.estimate
        return [self.label, _number(value, self.digits), _interval(limits, self.digits)]


def _section(title: str, blocks: Sequence[Block]) -> list[Block]:
    return [ReportOnly([Heading(title)]), *blocks] if blocks else []


def _headline_rows(fit: Evidence) -> Iterator[_Row]:
    yield _Row("Prediction", fit.result.prediction)
    if math.isfinite(fit.baseline):
        kind = "Observed" if fit.baseline_observed else "Fitted"
        baseline = _Row(f"{kind} baseline", Estimate(fit.baseline))
        effect = _Row("Effect", fit.result.effect)
        if fit.adjusts_baseline:  # The first three rows must still add up.
            yield from (_Row("Adjusted baseline", Estimate(fit.baseline_used)), effect, baseline)
        else:
            yield from (baseline, effect)
    if fit.option("policy_strength", 1) != 1 and math.isfinite(fit.policy_strength.value):
        # It is found only to a thousandth.
        yield _Row("Policy's strength", fit.policy_strength, 2)
    if fit.curves and "programme_shift" in fit.result:
        ends = (fit.result.number(f"programme_shift{end}") for end in ("", "_lower", "_upper"))
        yield _Row("Programme's shift", Estimate(*ends), 2)


def _headline(fit: Evidence) -> Table:
    body = [row.texts() for row in _headline_rows(fit)]
    if fit.has_empty_interval:
        body[0][-1] = "empty"
    return _table(["", "Estimate", f"{percent(fit.level)} interval"], body)


def _own_curve(fit: Evidence) -> Iterator[Paragraph]:
    if not (curves := fit.curves) or curves.source_share > _SMALL_SHARE:
        return
    share = curves.source_share
    whose = "nobody" if not share else f"only {max(share, 0.001):.1%} of the population"
    adjusts = curves.estimator.estimate_needs_draws and curves.estimator.bootstrap
    verb = "starts from" if adjusts else "is almost wholly" if share else "is"
    text = (
        f"This prediction {verb} {in_a_sentence(fit.sample.target.region)}'s own curve: the "
        f"sources' curves stand in for {whose}."
    )
    if adjusts:
        text += (
            f" But {fit.name} also uses them to adjust that curve, which moves the prediction by "
            f"{fit.size(correction(fit, curves))}."
        )
    yield Paragraph(text)


def _assumptions(fit: Evidence, verdicts: Verdicts) -> Iterator[Block]:
    # Before the checks, since a fault in the data makes them fail for the wrong reason.
    yield from map(document.warning, [*fit.table.warnings, *verdicts.warnings])
    for name, status, finding, advice in verdicts.checks.values():
        verdict = f"{name.capitalize()}: {status.replace('failed', 'FAILED')}"
        yield document.Check(verdict, [finding, advice], bad=bool(advice) or status == "failed")


def _sources(fit: Evidence, verdicts: Verdicts) -> Iterator[Block]:
    target = in_a_sentence(fit.sample.target.region)
    if curves := fit.curves:
        yield Paragraph(
            f"The sources give the prediction for {curves.source_share:.1%} of the population. For "
            f"the rest, the matched group, the prediction comes from {target}'s own curve. On "
            f"that group, the mix of the sources misses that curve by "
            f"{fit.size(curves.matched_error)} (root mean square). This figure includes the "
            "sampling noise of the fitted curves. "
            + _NOISE_OR_MISFIT[verdicts.checks["transferability"].status]
        )
    if fit.choice:
        yield from _choice(fit.choice, target)
    yield from _series(fit, ["weight"])


def _choice(choice: SourceChoice, target: str) -> Iterator[Block]:
    yield Paragraph(
        f"These {len(choice.chosen)} of {len(choice.ranking)} regions were chosen without "
        f"using {target}'s outcomes. A region's score is the product of two shares. One is "
        f"how much of the way its policy went from {target}'s policy to the new one. The "
        f"other is the share of {target}'s people whose new index lies within the region's "
        "data."
    )
    body = []
    for name in choice.chosen:
        found = choice.ranking[name]
        shares = (_number(share, ".0%") for share in (found.policy_reach, found.index_cover))
        body.append([name, document.extent(found.policies, "g"), *shares, f"{found.rows:,}"])
    header = ["Source", "Its policies", "Way to the new policy", "Population covered", "Rows"]
    yield Table(header, body)


def _series(fit: Evidence, names: Sequence[str]) -> Iterator[Table]:
    for name in names:
        if body := [_Row(*each).texts() for each in fit.result.series(name).items()]:
            yield _table([*_SERIES[name], f"{percent(fit.level)} limits"], body)


def _figures(fit: Evidence, curves: Curves) -> Iterator[Block]:
    def figure(name: str, caption: str) -> Figure:
        def draw() -> Any:
            from sdsim.applied import figures  # The terminal does without matplotlib.

            return getattr(figures, name)(fit)

        return Figure(caption, draw)

    if curves.estimator.policy_strength == "estimate":
        yield Note(
            "The curves, the overlap and the weights are drawn at the estimated strength. The "
            "other fits in the figure of sensitivity take a strength as known, so their intervals "
            "are shorter than this fit's."
        )
    yield figure(
        "plot_curves",
        "Curves: each region's mean outcome for the target's people under the new policy. On the "
        "matched group, the mix of the sources should follow the target's own curve.",
    )
    yield figure(
        "plot_overlap",
        "Overlap: the values of the index in each region's data, and the values that the "
        "prediction needs. Each index has its own scale, so all are standardised.",
    )
    if curves.estimator.bootstrap:
        yield figure("plot_weight_set", "Weights: the estimates and their confidence set.")
    yield figure(
        "plot_policy_curve",
        "Policy curve: the prediction at each new policy, with its own weights and interval.",
    )
    yield figure(
        "plot_sensitivity",
        "Sensitivity: the effect if the mix misses the target's curve on the unmatched group, "
        "and in fits that each change one choice. At the breakdown value, the effect's interval "
        "reaches zero. Misses that the data do show are marked for comparison.",
    )


def _sensitivity(fit: Evidence, curves: Curves) -> Iterator[Block]:
    found = curves.sensitivity
    misses = {"on the matched people nearest the unmatched": found.edge_gap}
    for name, gap in found.source_gaps.items():
        if math.isfinite(gap):
            misses[f"with {in_a_sentence(name)} as the target"] = gap
    breakdown = "none" if found.breakdown > fit.outcome_range else _number(found.breakdown)
    body = [["that would bring the effect's interval to zero", breakdown]]
    body += [[label, _number(abs(gap))] for label, gap in misses.items()]
    yield Table(["Mean error of the sources' mix", "Size"], body)
    if curves.estimator.policy_strength == "estimate":
        at = curves.analysis.inference
        yield Paragraph(
            "The fits below take the policy's strength as known. Without a source, and at other "
            f"bandwidths, it is held at its estimate of {_number(fit.policy_strength.value, 2)}. "
            "So compare their intervals with the effect's at that strength, "
            f"{_interval([at.effect_lower, at.effect_upper]) or 'n/a'}, and not with the wider "
            "one above."
        )
    if "programme_shift" in fit.result and found.without_source:
        yield Paragraph(
            "A source that is left out loses its weight, but still counts toward the programme's "
            "shift. To leave it out of both, fit again without it."
        )
    for label, refits in (
        ("Policy's strength", found.policy_strength),
        ("Source left out", found.without_source),
        ("Bandwidth / cross-validated one", found.bandwidth),
    ):
        body = [
            [
                key,
                _number(at.theta),
                _number(at.effect),
                _interval([at.effect_lower, at.effect_upper]),
            ]
            for key, at in refits.items()
        ]
        if body:
            yield _table([label, "Prediction", "Effect", f"{percent(fit.level)} interval"], body)


def _p_values(fit: Evidence) -> dict[str, float]:
    found = {key: fit.result.number(key) for key in _TESTS if key in fit.result}
    if fit.index_test and not fit.index_test.obstacle:
        found["p_value_index"] = fit.index_test.p_value
    return {key: found[key] for key in _TESTS if key in found}


def _diagnostics(fit: Evidence) -> Iterator[Table]:
    result = fit.result
    rows = {_TESTS[key]: f"p = {_number(p_value, 3)}" for key, p_value in _p_values(fit).items()}
    if math.isfinite(result.se):
        label = "Standard error at these weights" if fit.curves else "Standard error"
        rows[label] = _number(result.se)
    if "reject_published" in result:
        words = {1.0: "rejects", 0.0: "does not reject"}
        for label, key in (("", "reject_published"), (", on a grid", "reject_published_grid")):
            rows[f"Published test{label}"] = words.get(result.number(key), "n/a")
    if "matched_share" in result:
        rows["Matched share"] = _number(result.matched_share, ".1%")
    if fit.curves:
        rows["Population whose index falls outside the data"] = _number(result.moved_share, ".1%")
        rows["Condition number of H"] = number(_finite(result.condition_number), ".3g", "singular")
        rows["Draws that failed"] = f"{result.failed_draws} of {fit.curves.estimator.bootstrap}"
        low, high = map(_finite, (result.identified_lower, result.identified_upper))
        if low != high:
            rows["Identified set"] = interval(low, high)
    if rows:
        yield Table(["Diagnostic", "Value"], list(rows.items()))


def _region_tables(curves: Curves) -> Iterator[Table]:
    regions = curves.regions
    if names := list(dict.fromkeys(name for own in regions.values() for name in own.gamma)):
        body = [
            [label, *(_number(own.gamma.get(name, math.nan), ".4g") for name in names)]
            for label, own in regions.items()
        ]
        is_normalised = all(1 in own.gamma.values() for own in regions.values())
        note = _COEFFICIENTS + (_OWN_SCALE if is_normalised else "")
        yield Table(["Region", *names], body, note=note)
    ranges, shares, note = [], [], _RANGES
    for label, own in regions.items():
        reach, widths = own.support, ", ".join(f"{width:.3g}" for width in own.bandwidths)
        ends = (_interval(each, ".4g") for each in (reach.needed, reach.own, reach.observed))
        ranges.append([label, widths, *ends])
        outside = reach.outside_own, reach.outside_observed, reach.in_gap
        shares.append([label, *(f"{share:.1%}" for share in outside)])
        if len(own.bandwidths) > 1:
            note = f"{_RANGES} The ranges are of the first index."
    header = ["Region", "Bandwidth", "Needed (S_k0)", "Own (S_kk)", "Observed"]
    yield Table(header, ranges, note=note)
    header = ["Region", "Outside own range", "Outside observed range", "In a gap"]
    yield Table(header, shares, note=_SHARES)


def _notes(fit: Evidence) -> Iterator[str]:
    yield from fit.table.notes
    if left_out := [f"{n:,} with {why}" for why, n in fit.table.left_out.items()]:
        yield f"Rows left out: {', '.join(left_out)}."
    lacking = fit.curves.rows_left_out_of_index if fit.curves else {}
    if counts := [f"{n:,} in {in_a_sentence(name)}" for name, n in lacking.items() if n]:
        reweighted = fit.option("missing_wages") == "reweight"
        how = "Similar workers stand in for them" if reweighted else "They are left out"
        yield f"Workers with no wage: {', '.join(counts)}. {how} when fitting the index."
    for name, reason in fit.choice.skipped.items() if fit.choice else ():
        yield f"{in_a_sentence(name, first=True)} cannot be a source. {reason}"
    limited = any(_finite(w.lower) not in (None, 1) for w in fit.result.series("weight").values())
    if limited and fit.option("robust") is False:
        yield (
            "The intervals for the weights can be too narrow, above all with many sources, a "
            "weight near 1 or a rare outcome. For safer intervals, "
            f"{robust_remedy(fit.option('weight_rule'))}, or use the estimator efficient."
        )


def _table(header: list[str], body: list[list[str]], limits: int = 1) -> Table:
    """Without its last columns, of `limits`, if they are empty."""
    end = None if any(row[-1] for row in body) else -limits
    return Table(header[:end], [row[:end] for row in body])


def _finite(value: float) -> float | None:
    """As in `to_dict()`, what is infinite counts as not available."""
    return value if math.isfinite(value) else None


def _number(value: float, digits: Digits = 4) -> str:
    return number(_finite(value), digits, "n/a")


def _interval(limits: Sequence[float], digits: Digits = 4) -> str:
    return interval(_finite(limits[0]), _finite(limits[1]), digits)
