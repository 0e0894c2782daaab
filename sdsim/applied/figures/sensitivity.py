"""How a fit's effect moves with the new policy, and with what was assumed or chosen."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from sdsim.analysis.figures import style
from sdsim.analysis.figures.looks import series_look
from sdsim.applied.figures.regions import analysis_of
from sdsim.applied.fit import Fit
from sdsim.applied.tables import Values, level
from sdsim.data.names import in_a_sentence

_POINT: style.Look = {"color": style.ACCENT, "marker": "o", "markersize": 4, "linestyle": ""}
_OWN: style.Look = {"color": style.INK, "linewidth": 1.0, "linestyle": "--"}
_EDGE: style.Look = series_look(6) | {"markersize": 6, "linestyle": ""}
_SOURCE: style.Look = series_look(4) | {"marker": "+", "linestyle": ""}
_BREAKDOWN: style.Look = {"color": style.ALERT, "linewidth": 1.2}
_AXES = {
    "policy_strength": "The policy's strength",
    "without_source": "Source left out",
    "bandwidth": "Bandwidth over the cross-validated one",
}


def plot_sensitivity(fit: Fit) -> Figure:
    """The effect as transferability fails, and against the policy's strength, the source left out
    and the bandwidth. Each of these fits has an interval if `sensitivity=True` was asked for."""
    analysis_of(fit)
    return sensitivity_figure(fit.to_dict(), fit.sensitivity)


def sensitivity_figure(fit: Values, found: Values) -> Figure:
    key, prefix = ("effect", "effect_") if fit["effect"] is not None else ("theta", "")
    own = _numbers(fit, key, prefix)
    varied = [name for name in _AXES if found[name]]
    has_gap = key == "effect" and fit["source_share"] > 0 and bool(np.isfinite(own).all())
    figure, every = style.panels(len(varied) + has_gap, 2, 2.1, sharey=True)
    entries: dict[str, Any] = {"this fit": _OWN}
    if np.isfinite(own).all():
        entries[f"its {level(fit)} interval"] = Patch(color=style.SHADE)
    entries["another fit"] = _POINT
    if has_gap:
        entries |= _gap_panel(every[0], own, fit["source_share"], found)
    for axes, name in zip(every[has_gap:], varied, strict=True):
        if np.isfinite(own).all():
            axes.axhspan(own[1], own[2], color=style.SHADE, linewidth=0)
        values = np.array([_numbers(at, key, prefix) for at in found[name].values()]).T
        places = np.arange(len(found[name]))
        axes.vlines(places, values[1], values[2], color=_POINT["color"], linewidth=1.2)
        axes.plot(places, values[0], **_POINT)
        labels = [style.literal(label, 10, 2) for label in found[name]]
        axes.set_xticks(places, labels, rotation=90 if len(labels) > 8 else 0)
        axes.set(xlabel=_AXES[name], xlim=(-0.5, len(places) - 0.5))
    for position, axes in enumerate(every):
        axes.axhline(own[0], **_OWN)
        if key == "effect":
            axes.axhline(0, color=style.GREY, linewidth=0.6)
        if position % 2 == 0:
            axes.set_ylabel("Effect" if key == "effect" else "Prediction")
    style.legend(figure, entries)
    return figure


def _gap_panel(axes: Axes, own: np.ndarray, share: float, found: Values) -> dict[str, Any]:
    """The interval widens with the miss; the yardsticks sit on the end nearer to zero."""
    gaps = np.abs([gap for gap in found["source_gaps"].values() if gap is not None])
    edge, breakdown = abs(found["edge_gap"]), found["breakdown"]
    misses = np.array([0, 1.2 * max(breakdown or 0, edge, *gaps, 1e-3)])
    axes.fill_between(
        misses, own[1] - share * misses, own[2] + share * misses, color=style.SHADE, linewidth=0
    )
    end, way = (own[2], share) if own[0] < 0 else (own[1], -share)
    axes.plot(gaps, end + way * gaps, **_SOURCE)
    axes.plot(edge, end + way * edge, **_EDGE)
    axes.set(xlabel="The mix's mean miss on the unmatched group", xlim=misses)
    axes.locator_params(axis="x", nbins=5)
    entries = {"miss at the matched group's edge": _EDGE}
    if len(gaps):
        entries["miss when a source is the target"] = _SOURCE
    if breakdown:
        axes.axvline(breakdown, **_BREAKDOWN)
        entries["breakdown value"] = _BREAKDOWN
    return entries


def policy_curve_figure(fit: Values, curve: Mapping[str, Any], seen: tuple[float, float]) -> Figure:
    """`curve` has the keys `curve`, `curve_lower` and `curve_upper`, by policy."""
    keys = sorted(curve["curve"], key=float)
    policies = np.array(keys, dtype=float)
    value, lower, upper = (
        np.array([curve[f"curve{end}"][key] for key in keys], dtype=float)
        for end in ("", "_lower", "_upper")
    )
    figure, (axes,) = style.panels(1, 1, 2.4)
    entries: dict[str, Any] = {f"prediction, with {level(fit)} limits": _POINT}
    axes.vlines(policies, lower, upper, color=_POINT["color"], linewidth=1.2)
    axes.plot(policies, value, color=_POINT["color"], linewidth=0.8)
    axes.plot(policies, value, **_POINT)
    axes.axvspan(*seen, facecolor=style.SHADE, edgecolor=style.SHADE, linewidth=3, zorder=0)
    entries[f"policies seen in {in_a_sentence(fit['target'])}"] = Patch(color=style.SHADE)
    if fit["baseline"] is not None:
        axes.axhline(fit["baseline"], **_OWN)
        entries["baseline"] = _OWN
    axes.set(xlabel="New policy", ylabel="Mean outcome")
    style.legend(figure, entries)
    return figure


def _numbers(values: Values, key: str, prefix: str) -> np.ndarray:
    return np.array([values[key], values[f"{prefix}lower"], values[f"{prefix}upper"]], dtype=float)
