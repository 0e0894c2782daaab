"""Four real tables, and every choice of their backtests and calibrations.

The choices were fixed before these ran. The tables are other people's, and lie outside the
project.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import rdata

FOLDER = Path(__file__).parents[2] / "shared" / "data"
_STATES = {"region": "state", "period": "year", "policy": "min_wage", "outcome": "employed"}


class RealTable(NamedTuple):
    file: str
    keep: str | None
    columns: dict[str, Any]
    cases: dict[str, Any]

    def read(self) -> pd.DataFrame:
        if not (FOLDER / self.file).exists():
            raise SystemExit(f"This page needs {self.file} in ../shared/data.")
        if self.file.endswith(".rda"):
            frame = rdata.read_rda(FOLDER / self.file)["star"]
            kinds = [frame["schurban"] == 1, frame["schrural"] == 1]
            frame["location"] = np.select(kinds, ["urban", "rural"], "suburban")
        else:
            frame = pd.read_csv(FOLDER / self.file)
        if "coinsurance" in frame:
            frame["log_price"] = np.log1p(frame["coinsurance"])
            frame["log_income"] = np.log1p(frame["income"])
        return frame if self.keep is None else frame.query(self.keep)


TABLES = {
    "cps": RealTable(
        "cps_2022_2023.csv.gz",
        None,
        _STATES
        | {"covariates": "male,hispanic,black,other_race,high_school", "survey_weight": "weight"},
        {},
    ),
    "atus": RealTable(
        "atus_2003_2016.csv.gz",
        "16 <= age <= 24 or (24 < age <= 64 and education <= 1)",
        _STATES | {"covariates": "age,male,married,hispanic,education", "survey_weight": "weight"},
        {"min_rows": 100},
    ),
    "rand": RealTable(
        "rand_hie.csv.gz",
        "individual_deductible == 0",
        {
            "region": "site",
            "policy": "log_price",
            "outcome": "any_spending",
            "unit": "person",
            "covariates": "chronic_diseases,age,female,log_income",
            "index": "single-index",
        },
        # Site 1 has no 95% arm.
        {"hide": "highest", "targets": "2,3,4,5,6", "sources": "1,2,3,4,5,6"},
    ),
}
TABLES["rand-free"] = TABLES["rand"]._replace(cases=TABLES["rand"].cases | {"hide": "lowest"})
STAR = RealTable(
    "star.rda",
    None,
    {
        "region": "location",
        "policy": "small",
        "outcome": "totalscore",
        # All were settled before the year began. Absences were not.
        "covariates": "tchexper,boy,black,freelunch",
        "cluster_by": "tchid",
        "index": "programme",
    },
    # Regular classes with and without an aide are the control arm. The sources are the other two.
    {"hide": "small == 1", "strata": "schid", "sources": "urban,suburban,rural"},
)

_ON_CURVES = ("synthetic", "efficient", "best-source", "equal-weights", "pooled")
_REDUCED_FORMS = ("fixed-effects", "probit", "logit", "linear", "polynomial")
ESTIMATED = ", strength estimated"


def estimators(table: RealTable) -> dict[str, dict[str, Any]]:
    """Each kind that applies. An index that fits the policy's coefficient has no strength."""
    has_wages = "index" not in table.columns
    found: dict[str, dict[str, Any]] = {}
    for kind in (*_ON_CURVES, *["tobit"] * has_wages):
        brief = {"tests": (), "weight_limits": False} if kind in _ON_CURVES[:2] else {}
        found[kind] = {"kind": kind, **brief}
        if has_wages:
            found[kind + ESTIMATED] = found[kind] | {"policy_strength": "estimate"}
    # The others need a policy that varies in the target.
    forms = _REDUCED_FORMS[:1] if table.columns.get("index") == "programme" else _REDUCED_FORMS
    return found | {kind: {"kind": kind} for kind in forms}


CALIBRATIONS: dict[str, dict[str, Any]] = {
    "cps": {"target": "IA", "sources": "NE,SD,MN", "new_policy": 9},
    "atus": {"target": "TX", "sources": "IL,OH,WA", "new_policy": 9},
}
"""Iowa and three neighbours that went past $9; Texas and three states with higher minima."""
