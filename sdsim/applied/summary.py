"""A fit as text for a person."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

Values = Mapping[str, Any]
"""What `Fit.to_dict` gives."""

_WIDTH = 100
_NARROW_LIMITS = (
    "The weights' limits can be too narrow, above all with many sources, a weight near 1 or rare "
    "events. With simplex weights, those from `robust` are safer."
)
_SERIES = {
    "weights": ("Source", "Weight", "weight"),
    "curve": ("New policy", "Prediction", "curve"),
    "cdf": ("Threshold t", "P(Y <= t)", "cdf"),
    "composition": ("Source", "Composition term", "composition"),
    "structure": ("Source", "Structure term", "structure"),
}


def summary(fit: Values) -> str:
    level = f"{100 * (1 - fit['options'].get('alpha', 0.05)):g}%"
    sections = [
        [f"{fit['target']} under the new policy {fit['new_policy']:g} ({fit['estimator']})"],
        _aligned(list(_headline(fit, level))),
        *(_series(fit, name, level) for name in _SERIES if name in fit),
        _aligned(list(_diagnostics(fit))),
        _regions(fit) if "support" in fit else [],
        list(_remarks(fit)),
    ]
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


def _number(value: float | None, form: str = ".4f") -> str:
    return "n/a" if value is None else format(value, form)


def _limits(lower: float | None, upper: float | None, form: str = ".4f") -> str:
    if lower is None and upper is None:
        return "n/a"
    return f"[{_number(lower, form)}, {_number(upper, form)}]"


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _headline(fit: Values, level: str) -> Iterator[tuple[str, str, str]]:
    def interval(prefix: str) -> str:
        limits = _limits(fit.get(f"{prefix}lower"), fit.get(f"{prefix}upper"))
        return f"{level} interval {'empty' if fit['empty_interval'] else limits}"

    yield "Prediction", _number(fit["theta"], " .4f"), interval("")
    if fit.get("baseline") is not None:
        name = "Observed baseline" if fit["baseline_observed"] else "Fitted baseline"
        yield name, _number(fit["baseline"], " .4f"), ""
        yield "Effect", _number(fit["effect"], "+.4f"), interval("effect_")
    if fit.get("se") is not None:
        remark = "at the estimated weights; the interval also allows for their error"
        yield "Standard error", _number(fit["se"], " .4f"), remark if "H" in fit else ""


def _series(fit: Values, name: str, level: str) -> list[str]:
    label, heading, stem = _SERIES[name]
    lower, upper = fit.get(f"{stem}_lower", {}), fit.get(f"{stem}_upper", {})
    limited = any(value is not None for value in lower.values())
    rows = [(label, heading, f"{level} limits" if limited else "")]
    rows += [
        (key, _number(value), _limits(lower[key], upper[key]) if limited else "")
        for key, value in fit[name].items()
    ]
    return _aligned(rows)


def _diagnostics(fit: Values) -> Iterator[tuple[str, str]]:
    tests = {"p_value": "Transferability test", "p_value_placebo": "Placebo test"}
    for key, name in tests.items():
        if key in fit:
            yield name, f"p = {_number(fit[key], '.3f')}"
    verdicts = {True: "rejects", False: "does not reject", None: "n/a"}
    if "reject_published" in fit:
        exact, grid = verdicts[fit["reject_published"]], verdicts[fit["reject_published_grid"]]
        yield "Published test", f"{exact}; on a grid: {grid}"
    if "matched_share" in fit:
        yield "Matched share", f"{fit['matched_share']:.1%} of {fit['population_rows']:,} rows"
    if "H" not in fit:
        return
    yield "Queries moved", f"for {fit['moved_share']:.1%} of the population, in some region"
    condition = fit["condition_number"]
    yield "Condition number of H", "singular" if condition is None else f"{condition:.3g}"
    if fit["identified_lower"] != fit["identified_upper"]:
        yield "Identified set", _limits(fit["identified_lower"], fit["identified_upper"])
    yield "Draws that failed", f"{fit['failed_draws']} of {fit['options']['bootstrap']}"


def _regions(fit: Values) -> list[str]:
    rows = [
        ("Region", "Bandwidth", "Needed S_k0", "Own S_kk", "pi_k", "Observed", "Outside", "In gap")
    ]
    for label, reach in fit["support"].items():
        bandwidth = fit["bandwidth"][label]
        widths = bandwidth if isinstance(bandwidth, list) else [bandwidth]
        needed, own, observed = (
            _limits(reach[name][0], reach[name][1], ".2f") for name in ("needed", "own", "observed")
        )
        beyond, outside, gap = (
            f"{reach[name]:.1%}" for name in ("outside_own", "outside_observed", "in_gap")
        )
        shown = ", ".join(f"{width:.3g}" for width in widths)
        rows.append((label, shown, needed, own, beyond, observed, outside, gap))
    return ["Support of each region's index", *_aligned(rows)]


def _remarks(fit: Values) -> Iterator[str]:
    notes = list(fit["notes"])
    counted = {
        "Rows left out": [f"{n:,} with {why}" for why, n in fit["rows_left_out"].items()],
        "Rows with no wage, left out of the index only": [
            f"{n:,} in {region}" for region, n in fit.get("rows_left_out_of_index", {}).items() if n
        ],
    }
    notes += [f"{what}: {', '.join(counts)}." for what, counts in counted.items() if counts]
    limited = any(value not in (None, 1) for value in fit.get("weight_lower", {}).values())
    if limited and not fit["options"]["robust"]:
        notes.append(_NARROW_LIMITS)
    for prefix, texts in (("Note", notes), ("Warning", fit["warnings"])):
        for text in texts:
            yield textwrap.fill(f"{prefix}: {text}", _WIDTH, subsequent_indent="  ")
