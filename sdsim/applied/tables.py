"""A fit's numbers as tables, which the summary, the report and the LaTeX share."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from sdsim.analysis.markup import TextTable
from sdsim.data.names import in_a_sentence

Values = Mapping[str, Any]
"""What `Fit.to_dict` gives."""

_ENDS = ("lower", "upper")
_SERIES = {
    "weights": ("Source", "Weight", "weight"),
    "curve": ("New policy", "Prediction", "curve"),
    "cdf": ("Threshold t", "P(Y <= t)", "cdf"),
    "composition": ("Source", "Composition term", "composition"),
    "structure": ("Source", "Structure term", "structure"),
}
_VARIED = {
    "policy_strength": "Policy's strength",
    "without_source": "Source left out",
    "bandwidth": "Bandwidth / cross-validated one",
}
_TESTS = {
    "p_value_index": "Index test",
    "p_value": "Transferability test",
    "p_value_placebo": "Placebo test",
}


def number(value: float | None, form: str = ".4f") -> str:
    return "n/a" if value is None else format(value, form)


def limits(lower: float | None, upper: float | None, form: str = ".4f") -> str:
    if lower is None and upper is None:
        return ""
    return f"[{number(lower, form)}, {number(upper, form)}]"


def has_curves(fit: Values) -> bool:
    """By its checks, since a user's estimator may give its outputs any names."""
    return "support" in fit["checks"]


def level(fit: Values) -> str:
    return f"{100 * fit['confidence_level']:.6g}%"


class _Row(NamedTuple):
    label: str
    value: Any
    lower: Any = None
    upper: Any = None
    form: str = ".4f"

    def texts(self) -> list[str]:
        return [
            self.label,
            number(self.value, self.form),
            limits(self.lower, self.upper, self.form),
        ]


def _headline_rows(fit: Values) -> Iterator[_Row]:
    def row(label: str, key: str, prefix: str) -> _Row:
        return _Row(label, fit[key], fit.get(f"{prefix}lower"), fit.get(f"{prefix}upper"))

    yield row("Prediction", "theta", "")
    if fit.get("baseline") is not None:
        yield _Row(
            f"{'Observed' if fit['baseline_observed'] else 'Fitted'} baseline", fit["baseline"]
        )
        yield row("Effect", "effect", "effect_")
    if fit["options"].get("policy_strength", 1) != 1 and "policy_strength" in fit:
        # It is found only to a thousandth.
        yield row("Policy's strength", "policy_strength", "policy_strength_")._replace(form="z.2f")


def _series_rows(fit: Values, name: str) -> list[_Row]:
    lower, upper = (fit.get(f"{_SERIES[name][2]}_{end}", {}) for end in _ENDS)
    values = fit[name] if isinstance(fit.get(name), Mapping) else {}
    return [_Row(key, value, lower.get(key), upper.get(key)) for key, value in values.items()]


def headline(fit: Values) -> TextTable:
    body = [row.texts() for row in _headline_rows(fit)]
    if fit["empty_interval"]:
        body[0][-1] = "empty"
    return _table(["", "Estimate", f"{level(fit)} interval"], body)


def series(fit: Values) -> Iterator[TextTable]:
    for name, (label, heading, _) in _SERIES.items():
        if body := [row.texts() for row in _series_rows(fit, name)]:
            yield _table([label, heading, f"{level(fit)} limits"], body)


def source_choice(fit: Values) -> TextTable:
    choice, body = fit["source_choice"], []
    for name in choice["chosen"]:
        found = choice["ranking"][name]
        policies = " to ".join(dict.fromkeys(f"{policy:g}" for policy in found["policies"]))
        shares = (number(found[share], ".0%") for share in ("policy_reach", "index_cover"))
        body.append([name, policies, *shares, f"{found['rows']:,}"])
    header = ["Source", "Its policies", "Way to the new policy", "Population covered", "Rows"]
    return TextTable(header, body, 1)


def sensitivity(fit: Values, found: Values) -> Iterator[TextTable]:
    gaps = {
        f"with {in_a_sentence(name)} as the target": gap
        for name, gap in found["source_gaps"].items()
    }
    misses = {
        "that would bring the effect's interval to zero": found["breakdown"],
        "on the matched people nearest the unmatched": found["edge_gap"],
    } | {label: gap for label, gap in gaps.items() if gap is not None}
    body = [[label, number(None if gap is None else abs(gap))] for label, gap in misses.items()]
    yield TextTable(["Mean error of the sources' mix", "Size"], body, 1)
    for name, label in _VARIED.items():
        body = [
            [
                key,
                number(at["theta"]),
                number(at["effect"]),
                limits(at["effect_lower"], at["effect_upper"]),
            ]
            for key, at in found[name].items()
        ]
        if body:
            yield _table([label, "Prediction", "Effect", f"{level(fit)} interval"], body)


def diagnostics(fit: Values) -> TextTable:
    body = [[name, f"p = {number(fit[key], '.3f')}"] for key, name in _TESTS.items() if key in fit]
    if fit.get("se") is not None:
        body.append(["Standard error" + " at these weights" * has_curves(fit), number(fit["se"])])
    verdicts = {True: "rejects", False: "does not reject", None: "n/a"}
    if "reject_published" in fit:
        body.append(["Published test", verdicts[fit["reject_published"]]])
        body.append(["Published test, on a grid", verdicts[fit["reject_published_grid"]]])
    if "matched_share" in fit:
        body.append(["Matched share", f"{fit['matched_share']:.1%}"])
    if has_curves(fit):
        condition = fit["condition_number"]
        body += [
            ["Population whose index falls outside the data", f"{fit['moved_share']:.1%}"],
            ["Condition number of H", "singular" if condition is None else f"{condition:.3g}"],
            ["Draws that failed", f"{fit['failed_draws']} of {fit['options']['bootstrap']}"],
        ]
        if fit["identified_lower"] != fit["identified_upper"]:
            body.append(
                ["Identified set", limits(fit["identified_lower"], fit["identified_upper"])]
            )
    return TextTable(["Diagnostic", "Value"], body, 1)


def for_a_paper(fit: Values) -> TextTable:
    rows = list(_headline_rows(fit))
    for name, (_, heading, _) in _SERIES.items():
        rows += [row._replace(label=f"{heading}, {row.label}") for row in _series_rows(fit, name)]
    facts = {f"{name} (p-value)": key for key, name in _TESTS.items()}
    if fit["checks"].get("index", {}).get("status") == "not tested":
        del facts["Index test (p-value)"]
    facts |= {
        "Error on the matched group": "matched_error",
        "Share from the sources": "source_share",
    }
    rows += [_Row(label, fit[key]) for label, key in facts.items() if fit.get(key) is not None]
    body = [
        [label, *("" if value is None else number(value, form) for value in values)]
        for label, *values, form in rows
    ]
    title = f"{in_a_sentence(fit['target'])}, new policy {fit['new_policy']:g}"
    header = [title, "Estimate", *(f"{level(fit)} {end}" for end in _ENDS)]
    end = None if any(row[-1] for row in body) else -2
    return TextTable(header[:end], [row[:end] for row in body], 1)


def _table(header: list[str], body: list[list[str]]) -> TextTable:
    """Without its last column, of limits, if there are none."""
    end = None if any(row[-1] for row in body) else -1
    return TextTable(header[:end], [row[:end] for row in body], 1)
