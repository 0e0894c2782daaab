"""The regions' curves and indices, in one fit or in a design's population.

There is a panel for each level of a covariate that the weights depend on. Of several indices,
the first is the horizontal axis.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from sdsim.analysis.figures import style
from sdsim.analysis.figures.looks import series_look
from sdsim.applied.fit import Fit
from sdsim.arrays import Bools, Floats
from sdsim.data.names import in_a_sentence
from sdsim.design.regional import RegionalDGP
from sdsim.errors import InputError
from sdsim.estimators.decomposition import Analysis
from sdsim.fitting.smoothers.base import OUTSIDE

_CURVE_BINS, _HISTOGRAM_BINS = 70, 45
_ROWS_DRAWN = 20_000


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


def plot_curves(subject: Fit | RegionalDGP) -> Figure:
    """Each region's mean outcome for the target's people under the new policy, and the weighted
    mix of the sources, against the target's index. The matched group is shaded."""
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
    return figure


def _means(bins: np.ndarray, mass: Floats, values: np.ndarray) -> Floats:
    totals = np.bincount(bins, mass)
    return np.bincount(bins, mass * values)[totals > 0] / totals[totals > 0]


def plot_overlap(subject: Fit | RegionalDGP) -> Figure:
    """For each region, the index in its own data beside the index of the target's people under the
    new policy. It also gives the share of those people who lie outside the region's range."""
    views = list(_views(subject))
    height = 0.55 * len(views[0].regions) + 0.3
    figure, every = style.panels(len(views), 2, height, sharey=True)
    seen: style.Look = {"color": style.PALE, "linewidth": 0}
    asked: style.Look = {"edgecolor": style.ALERT, "facecolor": "none", "linewidth": 1.1}
    for axes, view, samples in zip(every, views, _samples(subject, views), strict=True):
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
        axes.set_xlabel("Each region's index")
        style.title(axes, view.caption, 40)
    style.legend(
        figure,
        {"the region's own data": Patch(**seen), "the target, new policy": Patch(**asked)},
    )
    return figure


_Weighted = tuple[Floats, Floats]


def _histograms(
    axes: Axes, base: float, edges: Floats, pair: list[_Weighted], looks: tuple[dict, dict]
) -> None:
    shares = [np.histogram(index, edges, weights=mass / mass.sum())[0] for index, mass in pair]
    for share, look in zip(shares, looks, strict=True):
        axes.stairs(base + 0.85 * share / np.max(shares), edges, baseline=base, fill=True, **look)


def _samples(subject: Fit | RegionalDGP, views: list[_View]) -> Iterator[list[list[_Weighted]]]:
    """For each level and region: its own index, and the population's under the new policy."""
    if isinstance(subject, Fit):
        for view, level in zip(views, analysis_of(subject).fitted.levels, strict=True):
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


def analysis_of(fit: Fit) -> Analysis:
    if not isinstance(fit, Fit):
        raise InputError(f"Give what sdsim.estimate returned, not a {type(fit).__name__}.")
    if fit._analysis is None:
        raise InputError(
            'Only an estimator that fits weights, such as "synthetic", keeps its curves.'
        )
    return fit._analysis


def level_caption(fit: Fit, label: str | None) -> str:
    return "" if label is None else f"{fit.options['by']} = {label}"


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
    analysis = analysis_of(subject)
    for level, mix in zip(analysis.fitted.levels, analysis.inference.weights, strict=True):
        regions = level.regions
        indices = [region.index_at(level.level.new_x, subject.new_policy) for region in regions]
        curves = np.array([r.curve_at(i).values[0] for r, i in zip(regions, indices, strict=True)])
        curves[0, ~level.matched] = np.nan
        yield _View(
            level_caption(subject, level.level.label),
            tuple(region.rows.region for region in regions),
            level.shares,
            np.array([index[0] for index in indices]),
            curves,
            level.matched,
            level.places == OUTSIDE,
            mix,
        )
