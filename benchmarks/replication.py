"""One reference replication, against the textbook estimator, its floor and one without draws."""

import numpy as np

from benchmarks import textbook
from benchmarks.timing import Row, analyse, side_by_side
from dgps.minimum_wage import MinimumWage
from sdsim.estimators.base import Context
from sdsim.estimators.synthetic import Synthetic
from sdsim.fitting.options import Extras, FitOptions
from sdsim.fitting.pipeline import fit_sample

DRAWS = 200


def measure() -> list[Row]:
    design, rng = MinimumWage(), np.random.default_rng(0)
    sample = design.sample(rng)
    regions = [sample.target, *sample.sources]
    fitted = fit_sample(sample, FitOptions(bootstrap=0), Extras(), np.random.SeedSequence(0))
    curves = fitted.levels[0].regions
    starts = [region.index.coefficients for region in curves]
    widths = [float(region.bandwidth[0]) for region in curves]

    cold = [np.zeros(2)] * len(regions)
    plain_h = textbook.moments(regions, sample.population, sample.new_policy, cold, widths)[1]
    np.testing.assert_allclose(plain_h, fitted.moments[0].h[0], atol=1e-5)

    def product() -> None:
        analyse(design.sample(rng), design)

    def without_draws() -> None:
        context = Context(np.random.SeedSequence(0), design)
        Synthetic(bootstrap=0).estimate(design.sample(rng), context)

    def textbook_candidate() -> None:
        for region, width in zip(curves, widths, strict=True):
            textbook.leave_out_error(region.observed[0], region.rows.outcome, width)

    def floor() -> None:
        for _ in range(DRAWS):
            for rows in (*regions, sample.population):
                np.bincount(rng.integers(len(rows), size=len(rows)), minlength=len(rows))
            for region in curves:
                np.argsort(region.observed[0])

    product()
    ours, bare, draw, candidate, least = side_by_side(
        product,
        without_draws,
        lambda: textbook.draw(sample, starts, widths, rng),
        textbook_candidate,
        floor,
        rounds=15,
    )
    plain = (DRAWS + 1) * draw + textbook.CANDIDATE_BANDWIDTHS * candidate
    return [
        (
            "One reference replication, against the textbook",
            "at least 850×",
            f"{plain / ours:.0f}× ({ours:.3f} s, against {plain:.0f} s)",
            plain / ours >= 850,
        ),
        (
            "The same, against its floor",
            "at most 2.5×",
            f"{ours / least:.2f}× (the floor is {least:.3f} s)",
            ours / least <= 2.5,
        ),
        (
            f"A replication without draws, against one with {DRAWS}",
            "at most 0.1×",
            f"{bare / ours:.2f}× ({1000 * bare:.1f} ms)",
            bare / ours <= 0.1,
        ),
    ]
