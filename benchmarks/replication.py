"""One reference replication, against the textbook estimator and against its floor."""

import numpy as np

from benchmarks import textbook
from benchmarks.timing import Row, analyse, side_by_side
from dgps.minimum_wage import MinimumWage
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
    ours, draw, candidate, least = side_by_side(
        product,
        lambda: textbook.draw(sample, starts, widths, rng),
        textbook_candidate,
        floor,
        rounds=15,
    )
    plain = (DRAWS + 1) * draw + textbook.CANDIDATE_BANDWIDTHS * candidate
    return [
        (
            "One reference replication, against the textbook",
            "at least 500×",
            f"{plain / ours:.0f}× ({ours:.3f} s, against {plain:.0f} s)",
            plain / ours >= 500,
        ),
        (
            "The same, against its floor",
            "at most 2.5×",
            f"{ours / least:.2f}× (the floor is {least:.3f} s)",
            ours / least <= 2.5,
        ),
    ]
