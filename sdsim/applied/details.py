"""A fit's tables by region, each with the legend that explains it."""

from collections.abc import Iterator

from sdsim.analysis.markup import TextTable
from sdsim.applied.tables import Values, has_curves, limits, number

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


def region_tables(fit: Values) -> Iterator[tuple[TextTable, str]]:
    if not has_curves(fit):
        return
    gamma = fit["gamma"]
    if names := list(dict.fromkeys(name for own in gamma.values() for name in own)):
        body = [
            [label, *(number(own.get(name), ".4g") for name in names)]
            for label, own in gamma.items()
        ]
        is_normalised = all(1 in own.values() for own in gamma.values())
        yield TextTable(["Region", *names], body, 1), _COEFFICIENTS + _OWN_SCALE * is_normalised
    ranges, shares, several = [], [], False
    for label, reach in fit["support"].items():
        bandwidth = fit["bandwidth"][label]
        several = isinstance(bandwidth, list)
        widths = ", ".join(f"{width:.3g}" for width in (bandwidth if several else [bandwidth]))
        ends = (reach[name] for name in ("needed", "own", "observed"))
        ranges.append([label, widths, *(limits(low, high, ".4g") for low, high in ends)])
        outside = (reach[name] for name in ("outside_own", "outside_observed", "in_gap"))
        shares.append([label, *(f"{share:.1%}" for share in outside)])
    header = ["Region", "Bandwidth", "Needed (S_k0)", "Own (S_kk)", "Observed"]
    yield TextTable(header, ranges, 1), _RANGES + " The ranges are of the first index." * several
    header = ["Region", "Outside own range", "Outside observed range", "In a gap"]
    yield TextTable(header, shares, 1), _SHARES
