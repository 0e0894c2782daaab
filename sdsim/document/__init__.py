"""What sdsim says, as a sequence of blocks, and the renderers that turn blocks into a format.

A product assembles its blocks once. `to_text` gives the terminal's version, and `to_html`,
`to_markdown` and `to_latex` the others. Whatever a user's label holds, it stays text in each.
Nothing here imports the rest of sdsim, or a heavy library before a figure is drawn.
"""

from sdsim.document.blocks import (
    Block,
    Bullets,
    Check,
    Code,
    Contents,
    Facts,
    Figure,
    Finding,
    Folded,
    Heading,
    Markdown,
    Note,
    Paragraph,
    ReportOnly,
    Table,
    warning,
)
from sdsim.document.csv import to_csv
from sdsim.document.html import to_html
from sdsim.document.latex import to_latex
from sdsim.document.markdown import to_markdown
from sdsim.document.numbers import WithError, counted, extent, interval, number, percent, with_error
from sdsim.document.text import to_text

__all__ = [
    "Block",
    "Bullets",
    "Check",
    "Code",
    "Contents",
    "Facts",
    "Figure",
    "Finding",
    "Folded",
    "Heading",
    "Markdown",
    "Note",
    "Paragraph",
    "ReportOnly",
    "Table",
    "WithError",
    "counted",
    "extent",
    "interval",
    "number",
    "percent",
    "to_csv",
    "to_html",
    "to_latex",
    "to_markdown",
    "to_text",
    "warning",
    "with_error",
]
