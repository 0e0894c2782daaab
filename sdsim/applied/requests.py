"""What a user asks of a fit on a table, apart from its columns and its estimator."""

from pathlib import Path

from pydantic import Field

from sdsim.spec import Spec


class Requests(Spec):
    kind = "estimate"

    source_count: int = Field(default=5, ge=1)
    """How many regions `sources="auto"` takes."""
    sensitivity: bool = False
    """Show the whole sensitivity analysis, with an interval for each of its fits."""
    details: bool = False
    """Show each region's coefficients, support and bandwidth, and the numerical diagnostics."""
    report: Path | None = None
    """An HTML file to write, with the checks and the figures."""
    latex: Path | None = None
    """A file to write the fit's LaTeX table to."""
