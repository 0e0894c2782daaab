import numpy as np
import pandas as pd
import pytest

import sdsim

# A went halfway, B never moved, C spans the new policy, and D started far beyond it.
PATHS = [[6, 9.625], [7.25, 7.25], [8, 13], [20, 22]]
FIELDS = {"weights": [0.25] * 4, "source_policy": PATHS, "n": 200}


@pytest.fixture
def choose(fit_of):
    def choose(change=lambda table: table, **options):
        return fit_of(FIELDS, change, **{"sources": "auto", "bootstrap": 0} | options)

    return choose


def test_regions_rank_by_their_policies_and_their_index(choose, fit_of):
    fit = choose(source_count=2)
    ranking = fit.source_choice["ranking"]
    assert next(iter(ranking)) == "C" and list(ranking)[-1] == "B"
    assert [ranking[name]["policy_reach"] for name in "ABCD"] == [0.5, 0, 1, 1]
    assert ranking["D"]["index_cover"] < 0.8 < 0.95 < ranking["C"]["index_cover"]
    assert fit.sources == list(ranking)[:2]
    assert fit.theta == fit_of(FIELDS, sources=fit.sources, bootstrap=0).theta
    assert "2 of 4 regions were chosen" in str(fit) and "8 to 13" in str(fit)


def test_the_targets_outcomes_and_wages_play_no_part(choose):
    def scrambled(table):
        own = table.index[table.region == "T"][::3]
        moved = table.loc[np.random.default_rng(0).permutation(own), ["outcome", "wage"]]
        table.loc[own, ["outcome", "wage"]] = moved.to_numpy()
        return table

    plain = choose(estimator="equal-weights").source_choice
    assert choose(scrambled, estimator="equal-weights").source_choice == plain
    assert choose(policy_strength="estimate").source_choice == plain


def test_a_region_that_cannot_be_fitted_is_skipped_with_its_reason(choose):
    fit = choose(lambda table: pd.concat([table, table.tail(2).assign(region="Tiny")]))
    assert len(fit.sources) == 4 and "too few" in fit.source_choice["skipped"]["Tiny"]
    assert "Tiny cannot be a source" in str(fit)


def test_a_source_whose_policy_varies_is_always_among_them(fit_of):
    fields = FIELDS | {"source_policy": [[12, 12], [12, 12], [12, 12], [6, 11]]}
    assert "D" in fit_of(fields, sources="auto", source_count=2, bootstrap=0).sources


def test_a_region_that_stands_for_no_answer_is_warned_of(choose):
    fit = choose(lambda table: table.replace({"region": {"C": "unknown"}}))
    assert "unknown" in fit.warnings[0]


def test_a_region_called_auto_is_still_that_region(choose):
    fit = choose(lambda table: table.replace({"region": {"C": "Auto"}}))
    assert fit.sources == ["auto"] and "source_choice" not in fit.to_dict()


def test_mistakes_are_explained(choose):
    with pytest.raises(sdsim.InputError, match="only the target"):
        choose(lambda table: table[table.region == "T"])
    with pytest.raises(sdsim.InputError, match="no column 'skil'"):
        choose(covariates=["skil"])
    with pytest.raises(sdsim.InputError, match="only when `sources` is auto"):
        choose(sources=["A"], source_count=2)
