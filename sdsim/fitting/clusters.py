"""Groups of rows that share shocks, and so are resampled whole."""

from collections.abc import Iterator

import numpy as np

from sdsim.arrays import Ints
from sdsim.data.names import in_a_sentence
from sdsim.data.sample import Rows, Sample
from sdsim.errors import InputError
from sdsim.spec import Spec

PERIOD = "period"
_FEW_CLUSTERS = 10


class ClusterOptions(Spec):
    cluster_by: str | None = None
    """"period", or a table's column such as a village: a region's rows that share shocks."""


def cluster_labels(rows: Rows, cluster_by: str) -> Ints | None:
    return rows.period if cluster_by == PERIOD else rows.cluster


def of_whole_periods(sample: Sample, cluster_by: str | None) -> bool:
    """Whether the clusters are periods, or groups of them such as years. The population, being one
    period, then lies in a single cluster."""
    if cluster_by is None or cluster_by == PERIOD:
        return cluster_by == PERIOD
    return all(
        len(np.unique([rows.period, _labels(rows, cluster_by)], axis=1).T)
        == len(np.unique(rows.period))
        for rows in (sample.target, *sample.sources)
    )


def cluster_counts(sample: Sample, cluster_by: str) -> list[tuple[str, int]]:
    """For each region that is fitted; then for the population, if its clusters are resampled."""
    parts = [(rows.region, rows) for rows in (sample.target, *sample.sources)]
    own_rows = sample.population is not sample.target
    if (
        own_rows
        and sample.population.cluster is not None
        and not of_whole_periods(sample, cluster_by)
    ):
        parts.append((f"{in_a_sentence(sample.target.region)}'s population", sample.population))
    return [(name, len(np.unique(_labels(rows, cluster_by)))) for name, rows in parts]


def freedom(sample: Sample, cluster_by: str | None) -> float:
    """The degrees of freedom that the draws' variance has at least, whichever region decides it."""
    if cluster_by is None:
        return np.inf
    return min(count for _, count in cluster_counts(sample, cluster_by)) - 1


def check_clusters(sample: Sample, cluster_by: str) -> None:
    if single := [name for name, count in cluster_counts(sample, cluster_by) if count < 2]:
        held_out = sample.population.period.min() > sample.target.period.max()
        hint = " The target's last period is not fitted." * bool(cluster_by == PERIOD and held_out)
        raise InputError(
            f"There are too few clusters to resample: {', '.join(single)} "
            f"{'has' if len(single) == 1 else 'have'} only one {cluster_by}.{hint} Use more "
            "periods or smaller clusters, or leave `cluster_by` out."
        )


def refuse_groups_of_periods(sample: Sample, cluster_by: str) -> None:
    """For an estimator that knows only single periods, and clusters within them."""
    if cluster_by != PERIOD and of_whole_periods(sample, cluster_by):
        raise InputError(
            f"Each {cluster_by} holds whole periods, which this estimator cannot cluster by. Set "
            f"`period` to {cluster_by} too."
        )


def cluster_warnings(sample: Sample, cluster_by: str | None) -> Iterator[str]:
    counts = [] if cluster_by is None else cluster_counts(sample, cluster_by)
    if few := [f"{count} in {name}" for name, count in counts if count < _FEW_CLUSTERS]:
        yield (
            f"There are too few clusters for reliable intervals and tests: {', '.join(few)}. The "
            "intervals are widened to allow for this, but only roughly. Each region needs "
            f"{_FEW_CLUSTERS} or more clusters."
        )


def _labels(rows: Rows, cluster_by: str) -> Ints:
    labels = cluster_labels(rows, cluster_by)
    if labels is None:
        raise InputError(
            f"The rows of {rows.region!r} have no clusters called {cluster_by!r}. Set `cluster_by` "
            f'to "{PERIOD}", or give the rows a `cluster`.'
        )
    return labels
