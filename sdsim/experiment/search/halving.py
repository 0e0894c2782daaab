"""A search by successive halving: each round keeps the worse half of the designs."""

import math
from pathlib import Path

import pandas as pd

from sdsim.analysis.maps.tallies import Target
from sdsim.analysis.performance import performance
from sdsim.analysis.replications import null_of
from sdsim.experiment.search.plan import Stress
from sdsim.experiment.search.rounds import Compute, Found, Say, check_measured, measured, seed_of
from sdsim.experiment.search.space import Space


def halve(space: Space, folder: Path, compute: Compute, say: Say) -> Found:
    """A round sees only the first replications of each point, so a resumed search chooses alike."""
    study, plan = space.study, space.plan
    starts = space.evenly(space.starts, study.seed)
    seed = seed_of(study, "search")
    points = list(range(len(starts.points)))
    ranking = {(label, measure): points for label in study.compared for measure in plan.measures}
    rounds, spent, depth, seen = plan.rounds(len(points)), 0, 0, []
    for number in range(rounds):
        least = int(space.first_share * plan.budget) if number == 0 else 0
        more = max((plan.budget - spent) // (rounds - number), least) // len(points)
        depth, spent = depth + more, spent + more * len(points)
        say(f"Round {number + 1} of {rounds}: {len(points)} designs, to {depth:,} replications")
        cells = [starts.points[point] for point in points]
        stage = study.replace(seed=seed, cells=cells, replications=depth, precision=None)
        summary = performance(compute(stage, folder / "search"))
        latest = measured(summary, points, plan.measures)
        seen.append(latest)
        ranking = _halved(ranking, latest, plan.finalists if number == rounds - 1 else 0, plan)
        check_measured(ranking, space, summary, folder / "search")
        points = sorted({point for kept in ranking.values() for point in kept})
    searched = pd.concat(seen)
    latest = searched[~searched.index.duplicated(keep="last")].sort_index()
    return Found(starts, latest, ranking, spent, seen[0])


def _halved(
    ranking: dict[Target, list[int]], latest: pd.DataFrame, keep: int, plan: Stress
) -> dict[Target, list[int]]:
    """Each target's worse half, or its `keep` worst, the worst first."""
    halved = {}
    for (label, measure), points in ranking.items():
        if measure not in latest:
            continue
        own = latest.xs(label, level="estimator").loc[points].dropna(subset=measure)
        if measure.startswith("rejection"):
            null = null_of(measure, own)
            own = own[own[null] == 1] if null in own else own
            excess = own[measure] - (1 - own["nominal"])
        else:
            excess = own["nominal"] - own[measure]
        # Errors are counted, so a rate over a few usable replications cannot lead by luck. Early
        # counts often tie; then the larger error for its interval's length goes first.
        order = pd.DataFrame(
            {"errors": (excess * own[f"{measure}_n"]).round(6), "tie": own["rmse"] / own["length"]}
        ).sort_values(["errors", "tie"], ascending=False)
        if len(order):
            count = keep or max(math.ceil(len(order) / 2), plan.finalists)
            halved[label, measure] = order.index[:count].tolist()
    return halved
