"""A fit as text for a person: the prediction first, then whether to trust it."""

import textwrap
from collections.abc import Iterable, Iterator

from sdsim.analysis.markup import WIDTH, one_line
from sdsim.applied import tables
from sdsim.applied.checks.verdict import robust_remedy
from sdsim.applied.details import region_tables
from sdsim.applied.requests import Requests
from sdsim.applied.tables import Values
from sdsim.data.names import in_a_sentence

_NOISE_OR_MISFIT = {
    "passed": "The check of transferability found no misfit beyond that noise.",
    "failed": "But the check of transferability found more misfit than noise explains.",
    "not tested": "Without a test of transferability, noise cannot be told from misfit.",
}
_NOT_IN_CHECKS = ("reject_published", "p_value_placebo")


def summary(fit: Values, requests: Requests) -> str:
    sections = [title(fit), tables.headline(fit).text()]
    # Before the checks, since a fault in the data makes them fail for the wrong reason.
    sections += [_remarks("Warning", other_warnings(fit)), "\n".join(_checks(fit))]
    sections += [_filled(text) for text in (basis(fit), why_these_sources(fit))]
    shown = [tables.source_choice(fit)] if "source_choice" in fit else []
    shown += tables.series(fit)
    if requests.sensitivity and tables.has_curves(fit):
        shown += tables.sensitivity(fit, fit["sensitivity"])
    # A result that was asked for is shown, even if no check speaks of it.
    if requests.details or not tables.has_curves(fit) or any(key in fit for key in _NOT_IN_CHECKS):
        shown.append(tables.diagnostics(fit))
    sections += [table.text() for table in shown if table.body]
    if requests.details:
        for table, legend in region_tables(fit):
            sections += [table.text(), _filled(legend)]
    sections.append(_remarks("Note", notes(fit)))
    return "\n\n".join(section.rstrip() for section in sections if section)


def title(fit: Values) -> str:
    target = in_a_sentence(fit["target"], first=True)
    return f"{target} under the new policy {fit['new_policy']:g} ({fit['estimator']})"


def basis(fit: Values) -> str:
    if not tables.has_curves(fit):
        return ""
    target = in_a_sentence(fit["target"])
    return (
        f"The sources give the prediction for {fit['source_share']:.1%} of the population. For "
        f"the rest, the matched group, the prediction comes from {target}'s own curve. On "
        f"that group, the mix of the sources misses that curve by {fit['matched_error']:.3g} "
        "(root mean square). This figure includes the sampling noise of the fitted curves. "
        + _NOISE_OR_MISFIT[fit["checks"]["transferability"]["status"]]
    )


def why_these_sources(fit: Values) -> str:
    if "source_choice" not in fit:
        return ""
    choice, target = fit["source_choice"], in_a_sentence(fit["target"])
    return (
        f"These {len(choice['chosen'])} of {len(choice['ranking'])} regions were chosen without "
        f"using {target}'s outcomes. A region's score is the product of two shares. One is "
        f"how much of the way its policy went from {target}'s policy to the new one. The "
        f"other is the share of {target}'s people whose new index lies within the region's "
        "data."
    )


def other_warnings(fit: Values) -> list[str]:
    """Those that the checks do not already give."""
    given = {f"{check['finding']} {check['advice']}" for check in fit["checks"].values()}
    return [text for text in fit["warnings"] if text not in given]


def notes(fit: Values) -> Iterator[str]:
    yield from fit["notes"]
    if left_out := [f"{n:,} with {why}" for why, n in fit["rows_left_out"].items()]:
        yield f"Rows left out: {', '.join(left_out)}."
    lacking = fit.get("rows_left_out_of_index", {})
    if counts := [f"{n:,} in {in_a_sentence(name)}" for name, n in lacking.items() if n]:
        reweighted = fit["options"]["missing_wages"] == "reweight"
        how = (
            "Similar workers stand in for them when fitting"
            if reweighted
            else "They are left out when fitting"
        )
        yield f"Workers with no wage: {', '.join(counts)}. {how} the index."
    for name, reason in fit.get("source_choice", {}).get("skipped", {}).items():
        yield f"{in_a_sentence(name, first=True)} cannot be a source. {reason}"
    limited = any(value not in (None, 1) for value in fit.get("weight_lower", {}).values())
    if limited and fit["options"].get("robust") is False:
        remedy = robust_remedy(fit["options"].get("weight_rule"))
        yield (
            "The intervals for the weights can be too narrow, above all with many sources, a "
            f"weight near 1 or a rare outcome. For safer intervals, {remedy}, or use the estimator "
            "efficient."
        )


def _checks(fit: Values) -> Iterator[str]:
    for name, check in fit["checks"].items():
        status = check["status"].replace("failed", "FAILED")
        yield f"{name.capitalize()}: {status}"
        yield from (
            _filled(check[part], "  ", "  ") for part in ("finding", "advice") if check[part]
        )


def _remarks(kind: str, texts: Iterable[str]) -> str:
    return "\n".join(_filled(f"{kind}: {text}", "  ") for text in texts)


def _filled(text: str, indent: str = "", first: str = "") -> str:
    return textwrap.fill(
        one_line(text),
        WIDTH,
        initial_indent=first,
        subsequent_indent=indent,
        break_on_hyphens=False,
    )
