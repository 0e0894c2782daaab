"""The flags of `sdsim estimate`, by panel of its help.

They are listed here, and not read from the classes that take them, so that `--help` loads no
numerical library. A test holds the two together. Only flags that are typed are passed on.
"""

from collections.abc import Mapping, Sequence
from inspect import Parameter
from typing import Annotated, Any, NamedTuple

import typer

SWITCH, LIST, PAIRS = "switch", "A,B,...", "NAME=VALUE"


class Flag(NamedTuple):
    name: str
    form: str
    help: str
    default: str | None = None
    """As the help shows it."""


REQUIRED = ("target", "sources", "covariates", "new_policy")

# fmt: off
PANELS = {
    "The question": (
        Flag("target", "REGION", "The region whose outcome is predicted."),
        Flag("sources", LIST, "The source regions, or auto to let sdsim choose them."),
        Flag("source_count", "N", "How many regions --sources auto takes.", "5"),
        Flag("covariates", LIST, "The columns that enter the index. Text becomes dummies."),
        Flag("new_policy", "NUMBER", "The policy at which to predict."),
        Flag("where", "CONDITION", "Use only the table's rows that meet it, as in 'age < 25'."),
        Flag("population", "FILE", "A table of the people to predict for. By default they are "
             "those of the target's last period."),
        Flag("spillover", PAIRS, "If the policy also changes a covariate, name the column of its "
             "new values, as in skill=new_skill. Repeatable."),
    ),
    "Columns": (
        Flag("region", "COLUMN", "Region names or codes.", "region"),
        Flag("period", "COLUMN", "Years, quarters, months or dates, if any.", "period"),
        Flag("policy", "COLUMN", "The policy in force.", "policy"),
        Flag("outcome", "COLUMN", "Numbers, true/false or yes/no.", "outcome"),
        Flag("wage", "COLUMN", "Wages, which the minimum-wage index needs.", "wage"),
        Flag("survey_weight", "COLUMN", "Survey weights. Without it, rows count equally."),
        Flag("unit", "COLUMN", "A person's identifier in a panel. The bootstrap then resamples "
             "people, not rows."),
        Flag("categorical", LIST, "Covariates whose numbers are codes of categories."),
    ),
    "Where the file is ambiguous": (
        Flag("encoding", "NAME", "The encoding of a text file, such as cp1250."),
        Flag("decimal", ".|,", "The decimal mark."),
        Flag("sheet", "NAME", "The sheet of a workbook."),
        Flag("day_first", SWITCH, "Whether 01/02/2024 is the first of February."),
    ),
    "Index and curves": (
        Flag("index", "KIND", "How the covariates and the policy form the index: minimum-wage (the "
             "default), single-index, subsidy, scaled-coefficient or choice. FILE.py:NAME runs "
             "that file and uses your own index."),
        Flag("index_option", PAIRS, "An option of the index, as in covariate=income. Repeatable."),
        Flag("smoother", "NAME", "The kernel regression: local-constant "
             "or local-linear.", "local-constant"),
        Flag("bandwidth", "RULE|NUMBER", "cv (cross-validated), undersmooth (narrower than cv), or "
             "a number in the index's units.", "undersmooth"),
        Flag("matching", "NAME", "Whose range of the index defines the matched group: observed "
             "(all the target's fitted rows) or last-period.", "observed"),
        Flag("policy_strength", "NUMBER|estimate", "How strongly the policy moves the index: 1 as "
             "in the paper, 0 not at all. estimate learns it from past changes of policy.", "1"),
        Flag("missing_wages", "NAME", "For workers who report no wage: reweight gives similar "
             "workers more weight in the index, and drop does not.", "reweight"),
        Flag("by", "COVARIATE", "Give each level of this covariate its own curves and weights."),
    ),
    "Weights and inference": (
        Flag("bootstrap", "N", "The number of bootstrap draws; 0 gives no interval.", "200"),
        Flag("cluster_by", "COLUMN", "Allow for shocks shared within a period, or a group such as "
             "a village, by resampling these whole."),
        Flag("alpha", "NUMBER", "One minus the confidence level.", "0.05"),
        Flag("kappa", "NUMBER", "The part of alpha spent on the confidence set for "
             "the weights.", "0.005"),
        Flag("weight_rule", "NAME", "simplex, or span for unconstrained weights.", "simplex"),
        Flag("robust", SWITCH, "Give an interval that is valid even if the weights are not "
             "identified (the paper's Appendix A.4).", "False"),
        Flag("ends", "NAME", "How to find the interval's endpoints: exact, or grid for the paper's "
             "random grid of weights.", "exact"),
        Flag("grid_points", "N", "The number of points in the paper's random grid.", "10000"),
        Flag("solver", "NAME", "What computes the weights: active-set or cvxpy.", "active-set"),
        Flag("tests", LIST, "Tests of transferability: residual, placebo, or published (the "
             "paper's). The index assumption is tested in any case.", "residual"),
        Flag("weight_limits", SWITCH, "Give a confidence interval for each weight.", "True"),
    ),
    "Further results": (
        Flag("report", "FILE", "Write an HTML page with the checks and the figures."),
        Flag("latex", "FILE", "Write the fit as a LaTeX table."),
        Flag("sensitivity", SWITCH, "Show how the effect changes if transferability fails, and "
             "with the bandwidth, the sources and the policy's strength.", "False"),
        Flag("details", SWITCH, "Show each region's coefficients and support, and numerical "
             "diagnostics.", "False"),
        Flag("policies", LIST, "More new policies to predict at, from the same fits."),
        Flag("thresholds", LIST, "Values t at which to predict P(Y <= t)."),
        Flag("decomposition", SWITCH, "Give the Kitagawa-Oaxaca-Blinder terms.", "False"),
    ),
    "Other estimators": (
        Flag("estimator", "NAME", "One from `sdsim list`, or FILE.py:Class.", "synthetic"),
        Flag("joint", SWITCH, "For tobit: fit wages and employment in one likelihood.", "False"),
        Flag("degree", "N", "For polynomial: the highest total power.", "2"),
        Flag("on_index", SWITCH, "For polynomial: take powers of the Tobit index.", "False"),
    ),
}
# fmt: on

FLAGS = {flag.name: flag for flags in PANELS.values() for flag in flags}


def spelling(name: str) -> str:
    return "--" + name.replace("_", "-")


def parameters(panels: Mapping[str, Sequence[Flag]], required: Sequence[str]) -> list[Parameter]:
    """The flags as typer reads them from a signature."""
    return [
        _parameter(flag, panel, flag.name in required)
        for panel, flags in panels.items()
        for flag in flags
    ]


def _parameter(flag: Flag, panel: str, required: bool) -> Parameter:
    option = typer.Option(
        help=flag.help + (f" Default: {flag.default}." if flag.default else ""),
        metavar=None if flag.form == SWITCH else flag.form,
        show_default=False,
        rich_help_panel=panel,
    )
    kind: Any = {SWITCH: bool, LIST: list[str], PAIRS: list[str]}.get(flag.form, str)
    return Parameter(
        flag.name,
        Parameter.KEYWORD_ONLY,
        default=Parameter.empty if required else None,
        annotation=Annotated[kind | None, option],
    )
