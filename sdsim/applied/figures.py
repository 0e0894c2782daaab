"""The figures of one fit. The curves and the overlap can also be drawn for a design's population.

There is a panel for each level of a covariate that the weights depend on. Of several indices,
the first is the horizontal axis.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from sdsim.analysis.figures import style
from sdsim.analysis.figures.looks import series_look
from sdsim.analysis.figures.overviews import CORNERS, draw_simplex
from sdsim.applied.evidence import Curves, Evidence
from sdsim.applied.fit import Fit
from sdsim.applied.sensitivity import Sensitivity
from sdsim.arrays import Bools, Floats
from sdsim.data.names import in_a_sentence
from sdsim.design.regional import RegionalDGP
from sdsim.document import percent
from sdsim.errors import InputError
from sdsim.estimators.base import Result
from sdsim.fitting.smoothers.base import OUTSIDE
from sdsim.inference.sets import ConfidenceSet

_CURVE_BINS, _HISTOGRAM_BINS = 70, 45
_ROWS_DRAWN = 20_000
_POLICIES_DRAWN = 6
_STEPS = 200
_SET = style.PALE
_ESTIMATE: style.Look = {"color": style.INK, "marker": "o", "markersize": 4, "linestyle": ""}
_POINT: style.Look = {"color": style.ACCENT, "marker": "o", "markersize": 4, "linestyle": ""}
_OWN: style.Look = {"color": style.INK, "linewidth": 1.0, "linestyle": "--"}
_EDGE: style.Look = series_look(6) | {"markersize": 6, "linestyle": ""}
_SOURCE: style.Look = series_look(4) | {"marker": "+", "linestyle": ""}
_BREAKDOWN: style.Look = {"color": style.ALERT, "linewidth": 1.2}


class _View(NamedTuple):
    """One level's population under the new policy. Regions come target first."""

    caption: str
    regions: tuple[str, ...]
    mass: Floats
    indices: Floats
    curves: Floats
    """(regions, rows); the target's is NaN where it is not known."""
    matched: Bools
    outside: Bools
    """(regions, rows): whether the index lies outside the range of the region's own data."""
    weights: Floats


def plot_curves(
    subject: Fit | RegionalDGP,
    *,
    labels: Mapping[str, str] | None = None,
    size: tuple[float, float] | None = None,
) -> Figure:
    """Each region's mean outcome for the target's people under the new policy, and the weighted
    mix of the sources, against the target's index. The matched group is shaded.

    Parameters
    ----------
    subject : Fit or RegionalDGP
        A fit of `synthetic` or `efficient`, or a design, whose true values are then drawn.
    labels : mapping, optional
        New words for texts of the figure, as in `{"Mean outcome": "Employment"}`.
    size : tuple of float, optional
        The width and height in inches.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from dgps.minimum_wage import MinimumWage
    >>> from sdsim import analysis
    >>> figure = analysis.plot_curves(MinimumWage())
    """
    views = list(_views(subject))
    figure, every = style.panels(len(views), 2, 2.9 if len(views) == 1 else 2.4, sharey=True)
    target, *sources = views[0].regions
    looks = [series_look(k) for k in range(len(sources))]
    own: style.Look = {"color": "#a0a0a0", "linewidth": 4.0, "zorder": 1}
    mix: style.Look = {"color": style.INK, "linewidth": 1.6, "linestyle": (0, (2, 1.3))}
    for axes, view in zip(every, views, strict=True):
        index, mass = view.indices[0], view.mass
        edges = np.linspace(index.min(), np.nextafter(index.max(), np.inf), _CURVE_BINS)
        ends = index[view.matched]
        if ends.size:
            edges = np.union1d(edges, [ends.min(), np.nextafter(ends.max(), np.inf)])
        bins = np.digitize(index, edges) - 1
        lines = [*view.curves[1:], view.curves[0], view.weights @ view.curves[1:]]
        for values, look in zip(lines, [*looks, own, mix], strict=True):
            known = ~np.isnan(values)
            x, y = (_means(bins[known], mass[known], one[known]) for one in (index, values))
            axes.plot(x, y, markevery=len(x) // 16 * 2 or 1, **look)
        filled = np.flatnonzero(np.bincount(bins, mass))
        # An empty bin lies in the matched group only if its neighbours on both sides do.
        shares, every_bin = _means(bins, mass, view.matched), np.arange(len(edges) - 1)
        after = np.searchsorted(filled, every_bin).clip(max=len(filled) - 1)
        before = np.searchsorted(filled, every_bin, side="right") - 1
        shade = np.minimum(shares[before], shares[after])
        place: style.Look = {"transform": axes.get_xaxis_transform(), "zorder": 0}
        axes.fill_between(edges, [*shade, 0], step="post", color=style.SHADE, linewidth=0, **place)
        axes.set_xlabel(style.literal(f"Index of {in_a_sentence(target)} under the new policy"))
        style.title(axes, view.caption, 40)
    for axes in every[::2]:
        axes.set_ylabel("Mean outcome")
    entries = {f"{in_a_sentence(target)} (target)": own, "mix of sources": mix}
    entries |= dict(zip(sources, looks, strict=True))
    style.legend(figure, entries | {"matched": Patch(color=style.SHADE)})
    return style.finished(figure, size, labels)


def _means(bins: np.ndarray, mass: Floats, values: np.ndarray) -> Floats:
    totals = np.bincount(bins, mass)
    return np.bincount(bins, mass * values)[totals > 0] / totals[totals > 0]


def plot_overlap(
    subject: Fit | RegionalDGP,
    *,
    labels: Mapping[str, str] | None = None,
    size: tuple[float, float] | None = None,
) -> Figure:
    """For each region, the index in its own data beside the index of the target's people under the
    new policy. It also gives the share of those people who lie outside the region's range.

    Each index is standardised over those people, since the regions' scales are unrelated.

    Parameters
    ----------
    subject : Fit or RegionalDGP
        A fit of `synthetic` or `efficient`, or a design, whose true values are then drawn.
    labels : mapping, optional
        New words for texts of the figure, as in `{"A": "Ohio"}`.
    size : tuple of float, optional
        The width and height in inches.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from dgps.minimum_wage import MinimumWage
    >>> from sdsim import analysis
    >>> figure = analysis.plot_overlap(MinimumWage())
    """
    views = list(_views(subject))
    height = 0.55 * len(views[0].regions) + 0.3
    figure, every = style.panels(len(views), 2, height, sharey=True)
    seen: style.Look = {"color": style.PALE, "linewidth": 0}
    asked: style.Look = {"edgecolor": style.ALERT, "facecolor": "none", "linewidth": 1.1}
    for axes, view, given in zip(every, views, _samples(subject, views), strict=True):
        samples = [_standardised(pair, given[0][1][0]) for pair in given]
        values = np.concatenate([index for pair in samples for index, _ in pair])
        edges = np.histogram_bin_edges(values, _HISTOGRAM_BINS)
        for k, pair in enumerate(samples):
            _histograms(axes, -k, edges, pair, (seen, asked))
            outside = view.mass @ view.outside[k] / view.mass.sum()
            place: style.Look = {"transform": axes.get_yaxis_transform(), "va": "center"}
            axes.text(1.01, 0.3 - k, f"{outside:.0%}\noutside", size=style.FONT - 1, **place)
        names = [f"{view.regions[0]} (target)", *view.regions[1:]]
        axes.set_yticks(0.3 - np.arange(len(names)), [style.literal(name, 16) for name in names])
        axes.tick_params(axis="y", length=0)
        axes.spines["left"].set_visible(False)
        axes.set_xlabel("Each region's index, standardised")
        style.title(axes, view.caption, 40)
    style.legend(
        figure,
        {"the region's own data": Patch(**seen), "the target, new policy": Patch(**asked)},
    )
    return style.finished(figure, size, labels)


_Weighted = tuple[Floats, Floats]


def _standardised(pair: list[_Weighted], target_index: Floats) -> list[_Weighted]:
    """The population's index gets mean 0 and variance 1, and rises with the target's own."""
    index, mass = pair[1]
    mean, (variance, shared) = (
        np.average(index, weights=mass),
        np.cov(index, target_index, aweights=mass, ddof=0)[0],
    )
    scale = np.copysign(np.sqrt(variance) if np.ptp(index) else 1.0, shared)
    return [((values - mean) / scale, own) for values, own in pair]


def _histograms(
    axes: Axes, base: float, edges: Floats, pair: list[_Weighted], looks: tuple[dict, dict]
) -> None:
    shares = [np.histogram(index, edges, weights=mass / mass.sum())[0] for index, mass in pair]
    for share, look in zip(shares, looks, strict=True):
        axes.stairs(base + 0.85 * share / np.max(shares), edges, baseline=base, fill=True, **look)


def _samples(subject: Fit | RegionalDGP, views: list[_View]) -> Iterator[list[list[_Weighted]]]:
    """For each level and region: its own index, and the population's under the new policy."""
    if not isinstance(subject, RegionalDGP):
        for view, level in zip(views, _with_curves(subject)[1].analysis.fitted.levels, strict=True):
            yield [
                [(region.observed[0], region.rows.weights), (index, view.mass)]
                for region, index in zip(level.regions, view.indices, strict=True)
            ]
        return
    # Quadrature nodes would make a ragged histogram, so a design's is of a large sample.
    sample = subject.replace(n=_ROWS_DRAWN).sample(np.random.default_rng(0))

    def weighted(k: int, x: Floats, policy: Floats, mass: Floats, level: str) -> _Weighted:
        by = subject.weights_by
        own = np.isclose(x[:, sample.covariates.index(by)], float(level)) if by else slice(None)
        return np.atleast_2d(subject.index_at(k, x[own], policy[own]))[0], mass[own]

    people = sample.population
    new = sample.x_under_new_policy, np.full(len(people), sample.new_policy), people.weights
    for label in subject.population().levels:
        yield [
            [weighted(k, rows.x, rows.policy, rows.weights, label), weighted(k, *new, label)]
            for k, rows in enumerate((sample.target, *sample.sources))
        ]


def _with_curves(fit: Any) -> tuple[Evidence, Curves]:
    """Users give a `Fit`, and the report its evidence."""
    if not isinstance(fit, Fit | Evidence):
        raise InputError(f"Give what sdsim.estimate returned, not a {type(fit).__name__}.")
    evidence = fit._evidence if isinstance(fit, Fit) else fit
    if evidence.curves is None:
        raise InputError(
            'Only an estimator that fits weights, such as "synthetic", keeps its curves.'
        )
    return evidence, evidence.curves


def _level_caption(fit: Evidence, label: str | None) -> str:
    return "" if label is None else f"{fit.option('by')} = {label}"


def _views(subject: Fit | RegionalDGP) -> Iterator[_View]:
    if isinstance(subject, RegionalDGP):
        people = subject.population()
        names = tuple(region.name for region in subject.regions())
        weights = np.reshape(list(subject.true_weights().values()), (len(people.levels), -1))
        for (label, own), mix in zip(people.levels.items(), weights, strict=True):
            yield _View(
                f"{subject.weights_by} = {label}" if label else "",
                names,
                people.mass[own],
                people.index[:, 0, own],
                people.curves[:, own],
                people.matched[own],
                ~people.supported[:, own],
                mix,
            )
        return
    fit, found = _with_curves(subject)
    analysis = found.analysis
    for level, mix in zip(analysis.fitted.levels, analysis.inference.weights, strict=True):
        regions = level.regions
        indices = [region.index_at(level.level.new_x, fit.sample.new_policy) for region in regions]
        curves = np.array([r.curve_at(i).values[0] for r, i in zip(regions, indices, strict=True)])
        curves[0, ~level.matched] = np.nan
        yield _View(
            _level_caption(fit, level.level.label),
            tuple(region.rows.region for region in regions),
            level.shares,
            np.array([index[0] for index in indices]),
            curves,
            level.matched,
            level.places == OUTSIDE,
            mix,
        )


def plot_weight_set(
    fit: Fit, *, labels: Mapping[str, str] | None = None, size: tuple[float, float] | None = None
) -> Figure:
    """The range of each weight over the 1 − α set and, for three sources, the set itself.

    Parameters
    ----------
    fit : Fit
        What `sdsim.estimate` returned for `synthetic` or `efficient`.
    labels : mapping, optional
        New words for texts of the figure, as in `{"A": "Ohio"}`.
    size : tuple of float, optional
        The width and height in inches.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np, sdsim
    >>> from dgps.minimum_wage import MinimumWage
    >>> from sdsim import analysis
    >>> from sdsim.design import as_frame
    >>> table = as_frame(MinimumWage(n=300).sample(np.random.default_rng(1)))
    >>> fit = sdsim.estimate(
    ...     table, target="T", sources="A,B,C", covariates="skill,male", new_policy=12, bootstrap=40
    ... )
    >>> figure = analysis.plot_weight_set(fit)
    """
    evidence, curves = _with_curves(fit)
    analysis = curves.analysis
    sets, sources = analysis.inference.sets, evidence.sample.source_names
    if not sets:
        raise InputError(
            "The confidence set for the weights needs bootstrap draws. Set bootstrap above 0."
        )
    columns = 2 if len(sources) == 3 and evidence.option("weight_rule") != "span" else 1
    height = 2.5 if columns == 2 else 0.22 * len(sources) + 0.5
    figure, every = style.panels(columns * len(sets), columns, height)
    levels = zip(sets, analysis.inference.weights, analysis.fitted.levels, strict=True)
    for position, (held, estimate, level) in enumerate(levels):
        axes = every[columns * position]
        each = np.eye(len(sources))
        low, high = held.minima(each), -held.minima(-each)
        places = np.arange(len(sources))
        finite = np.isfinite(low) & np.isfinite(high)
        axes.hlines(places[finite], low[finite], high[finite], color=_SET, linewidth=5)
        for place in places[~finite & (low < high)]:
            axes.axhline(place, color=_SET, linewidth=5)
        axes.plot(estimate, places, **_ESTIMATE)
        axes.update_datalim([(0, 0), (1, 0)])
        axes.set_yticks(places, [style.literal(source, 16) for source in sources])
        axes.set(ylim=(len(sources) - 0.5, -0.5), xlabel="Weight")
        style.title(axes, _level_caption(evidence, level.level.label), 40)
        if columns == 2:
            triangle = every[2 * position + 1]
            draw_simplex(triangle, sources)
            _fill(triangle, held)
            triangle.plot(*estimate @ CORNERS, zorder=5, **_ESTIMATE)
    name = f"{percent(evidence.level)} confidence set"
    style.legend(figure, {"estimate": _ESTIMATE, name: Patch(color=_SET)})
    return style.finished(figure, size, labels)


def _fill(axes: Axes, held: ConfidenceSet) -> None:
    """The set reaches further along a face than beside it, so faces are tested on their own."""

    def inside(points: Floats) -> np.ndarray:
        return np.array([held.contains(w) for w in points])

    steps = range(_STEPS + 1)
    lattice = np.array([(i, j, _STEPS - i - j) for i in steps for j in steps[: _STEPS + 1 - i]])
    interior = (lattice + 1e-6) / (_STEPS + 3e-6)
    x, y = (interior @ CORNERS).T
    axes.tricontourf(x, y, inside(interior), levels=[0.5, 1.5], colors=[_SET])
    for source in range(3):
        edge = lattice[lattice[:, source] == 0] / _STEPS
        line = np.where(inside(edge)[:, None], edge @ CORNERS, np.nan)
        axes.plot(*line.T, color=style.ACCENT, linewidth=2.5, solid_capstyle="butt", zorder=3)
    axes.plot(*CORNERS[inside(np.eye(3))].T, "o", color=style.ACCENT, markersize=7, zorder=4)


def plot_sensitivity(
    fit: Fit, *, labels: Mapping[str, str] | None = None, size: tuple[float, float] | None = None
) -> Figure:
    """The effect as transferability fails, and against the policy's strength, the source left out
    and the bandwidth. Each of these fits has an interval if `sensitivity=True` was asked for.

    Parameters
    ----------
    fit : Fit
        What `sdsim.estimate` returned for `synthetic` or `efficient`.
    labels : mapping, optional
        New words for texts of the figure, as in `{"Effect": "Change in employment"}`.
    size : tuple of float, optional
        The width and height in inches.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np, sdsim
    >>> from dgps.minimum_wage import MinimumWage
    >>> from sdsim import analysis
    >>> from sdsim.design import as_frame
    >>> table = as_frame(MinimumWage(n=300).sample(np.random.default_rng(1)))
    >>> fit = sdsim.estimate(
    ...     table, target="T", sources="A,B,C", covariates="skill,male", new_policy=12, bootstrap=40
    ... )
    >>> figure = analysis.plot_sensitivity(fit)
    """
    evidence, curves = _with_curves(fit)
    found, result = curves.sensitivity, evidence.result
    has_effect = bool(np.isfinite(result.effect.value))
    own = _finite(result.effect if has_effect else result.prediction)
    varied = {
        "The policy's strength": found.policy_strength,
        "Source left out": found.without_source,
        "Bandwidth over the cross-validated one": found.bandwidth,
    }
    varied = {title: refits for title, refits in varied.items() if refits}
    has_gap = has_effect and curves.source_share > 0 and bool(np.isfinite(own).all())
    figure, every = style.panels(len(varied) + has_gap, 2, 2.1, sharey=True)
    entries: dict[str, Any] = {"this fit": _OWN}
    if np.isfinite(own).all():
        entries[f"its {percent(evidence.level)} interval"] = Patch(color=style.SHADE)
    entries["another fit"] = _POINT
    if has_gap:
        entries |= _gap_panel(every[0], own, curves.source_share, found, evidence.outcome_range)
    for axes, (title, refits) in zip(every[has_gap:], varied.items(), strict=True):
        if np.isfinite(own).all():
            axes.axhspan(own[1], own[2], color=style.SHADE, linewidth=0)
        values = _finite(
            [
                (at.effect, at.effect_lower, at.effect_upper)
                if has_effect
                else (at.theta, at.lower, at.upper)
                for at in refits.values()
            ]
        ).T
        places = np.arange(len(refits))
        axes.vlines(places, values[1], values[2], color=_POINT["color"], linewidth=1.2)
        axes.plot(places, values[0], **_POINT)
        ticks = [style.literal(label, 10, 2) for label in refits]
        axes.set_xticks(places, ticks, rotation=90 if len(ticks) > 8 else 0)
        axes.set(xlabel=title, xlim=(-0.5, len(places) - 0.5))
    for position, axes in enumerate(every):
        axes.axhline(own[0], **_OWN)
        if has_effect:
            axes.axhline(0, color=style.GREY, linewidth=0.6)
        if position % 2 == 0:
            axes.set_ylabel("Effect" if has_effect else "Prediction")
    style.legend(figure, entries)
    return style.finished(figure, size, labels)


def _gap_panel(
    axes: Axes, own: np.ndarray, share: float, found: Sensitivity, most: float
) -> dict[str, Any]:
    """The interval widens with the miss; the yardsticks sit on the end nearer to zero."""
    gaps = np.abs([gap for gap in found.source_gaps.values() if np.isfinite(gap)])
    edge, breakdown = abs(found.edge_gap), found.breakdown if found.breakdown <= most else 0.0
    misses = np.array([0, 1.2 * max(breakdown, edge, *gaps, 1e-3)])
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


def plot_policy_curve(fit: Evidence) -> Figure:
    """At the policies that were asked for, or else from the current policy to the new one."""
    target, curve = fit.sample.target, fit.result.series("curve")
    if not curve:
        current = np.median(target.policy[target.period == target.period.max()])
        between = np.unique(np.linspace(current, fit.sample.new_policy, _POLICIES_DRAWN)).tolist()
        swept = _with_curves(fit)[1].estimator.replace(
            policies=between, tests=(), weight_limits=False
        )
        curve = Result(swept.analyse(fit.sample, fit.context).outputs).series("curve")
    keys = sorted(curve, key=float)
    policies, seen = np.array(keys, dtype=float), (target.policy.min(), target.policy.max())
    value, lower, upper = _finite([curve[key] for key in keys]).T
    figure, (axes,) = style.panels(1, 1, 2.4)
    entries: dict[str, Any] = {f"prediction, with {percent(fit.level)} limits": _POINT}
    axes.vlines(policies, lower, upper, color=_POINT["color"], linewidth=1.2)
    axes.plot(policies, value, color=_POINT["color"], linewidth=0.8)
    axes.plot(policies, value, **_POINT)
    axes.axvspan(*seen, facecolor=style.SHADE, edgecolor=style.SHADE, linewidth=3, zorder=0)
    entries[f"policies seen in {in_a_sentence(target.region)}"] = Patch(color=style.SHADE)
    if np.isfinite(fit.baseline):
        axes.axhline(fit.baseline, **_OWN)
        entries["baseline"] = _OWN
    axes.set(xlabel="New policy", ylabel="Mean outcome")
    style.legend(figure, entries)
    return figure


def _finite(values: Any) -> Floats:
    """An infinite limit is not drawn."""
    return np.where(np.isfinite(values), values, np.nan)
