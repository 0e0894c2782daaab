"""Blocks as text for a terminal."""

import re
import textwrap
from collections.abc import Iterable
from itertools import groupby

from rich.cells import cell_len

from sdsim.document.blocks import (
    MATHS,
    Block,
    Bullets,
    Check,
    Code,
    Facts,
    Finding,
    Heading,
    Note,
    Paragraph,
    Table,
    errors_below,
    flattened,
    one_line,
)
from sdsim.document.numbers import WithError

WIDTH = 100
_GAP = "  "


def to_text(blocks: Iterable[Block]) -> str:
    """Lines of at most `WIDTH`, with no line break at the end.

    A blank line parts the blocks, except within a run of notes and findings, or of checks.
    """
    runs = groupby(flattened(blocks, terminal=True), _run_of)
    texts = ("\n".join(filter(None, map(_block, run))) for _, run in runs)
    return "\n\n".join(filter(None, texts)).replace(MATHS, "$")


def _run_of(block: Block) -> object:
    if isinstance(block, Note | Finding):
        return Note
    return Check if isinstance(block, Check) else object()


def _block(block: Block) -> str:
    match block:
        case Note(text, indented=True):
            return _filled(text, _GAP, 2 * _GAP)
        case Heading(text) | Paragraph(text) | Note(text, label="") | Finding(text, label=""):
            return _filled(text)
        case Note(text, label=label) | Finding(text, label=label):
            return _filled(f"{label}: {text}", rest=_GAP)
        case Check(verdict, sentences):
            lines = [_filled(sentence, _GAP, _GAP) for sentence in sentences if sentence]
            return "\n".join([one_line(verdict), *lines])
        case Bullets(items):
            return "\n".join(_filled(item, "- ", _GAP) for item in items)
        case Facts(pairs):
            return "\n".join(_fact(f"{one_line(name)}: ", value) for name, value in pairs)
        case Code(text):
            return text
        case Table():
            parts = _filled(block.caption), _table(block), _filled(block.note)
            return "\n\n".join(filter(None, parts))
    return ""


def _filled(text: str, first: str = "", rest: str = "") -> str:
    return textwrap.fill(
        one_line(text), WIDTH, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
    )


def _fact(name: str, value: str) -> str:
    width = max(WIDTH - len(name), WIDTH // 4)
    lines = [line for part in value.splitlines() for line in wrapped(part, width)]
    return name + f"\n{' ' * len(name)}".join(lines)


def wrapped(text: str, width: int) -> list[str]:
    """Lines that end between fields. A field too long for a line breaks first after its `=`."""
    lines: list[str] = []
    for field in re.split(r"(?<=,) (?=[^,=]+ = )", one_line(text)):
        if lines and len(lines[-1]) + 1 + len(field) <= width:
            lines[-1] += f" {field}"
            continue
        name, equals, value = field.partition(" = ")
        fits_alone = len(value) <= width < len(field)
        for part in [name + equals, value] if fits_alone else [field]:
            lines += textwrap.wrap(part, width)
    return lines


def _table(table: Table) -> str:
    """Aligned columns within `WIDTH`. To make them fit, headers fold, then errors go under
    their values, then labels become headings between the rows, then the columns go on in
    further blocks."""
    header = [one_line(text) for text in table.full_header]
    rows, panels = _rows(table, table.errors == "below")
    heads = [header]
    if _span(_widths(heads + rows)) > WIDTH:
        heads = _folded(header, rows)
    if _span(_widths(heads + rows)) > WIDTH and table.errors is None:
        rows, panels = _rows(table, below=True)
        heads = _folded(header, rows)
    widths = _widths(heads + rows)
    lifted = 0
    # One short label would free too little room to be worth a heading above each row.
    if _span(widths) > WIDTH and (table.labels > 1 or widths[0] > WIDTH // 5):
        lifted = table.labels - (table.header[table.labels - 1] == "estimator")
    stub = list(range(lifted, table.labels))
    indent = _GAP if lifted else ""

    blocks = [list(stub)]
    for column in range(table.labels, len(widths)):
        span = len(indent) + _span([widths[j] for j in [*blocks[-1], column]])
        if span > WIDTH and blocks[-1] != stub:
            blocks.append(list(stub))
        blocks[-1].append(column)

    def line(row: list[str], block: list[int]) -> str:
        pads = {j: " " * (widths[j] - cell_len(row[j])) for j in block}
        cells = (row[j] + pads[j] if j < table.labels else pads[j] + row[j] for j in block)
        return (indent + _GAP.join(cells)).rstrip()

    lines = []
    for block in blocks:
        rule = "-" * (len(indent) + _span([widths[j] for j in block]))
        lines += ["", *filter(None, (line(head, block) for head in heads)), rule]
        cell = None
        for position, row in enumerate(rows):
            if position in panels:
                cell = None
                lines += wrapped(panels[position], WIDTH)
            if lifted and any(row[: table.labels]) and row[:lifted] != cell:
                cell = row[:lifted]
                heading = ", ".join(f"{header[j]} = {row[j]}" for j in range(lifted) if row[j])
                lines += wrapped(heading or "no field set", WIDTH)
            lines.append(line(row, block))
    return "\n".join(lines[1:])


def _rows(table: Table, below: bool) -> tuple[list[list[str]], dict[int, str]]:
    """The lines of the body, and the panel that begins at a line."""
    rows: list[list[str]] = []
    panels = {}
    columns = zip(*table.body, strict=True)
    errors = [max(len(getattr(each, "error", "")) for each in column) for column in columns]
    for position, row in enumerate(table.body):
        if position in table.panels:
            panels[len(rows)] = table.panels[position]
        # The space aligns a value's last digit with its error's.
        parts = errors_below(row, pad=" ") if below else [list(map(_padded, row, errors))]
        rows += [[one_line(text) for text in part] for part in parts]
    return rows, panels


def _padded(entry: str | WithError, error: int) -> str:
    """A decimal with no error stays under the values of its column, and not under their errors."""
    is_bare = isinstance(entry, WithError) and not entry.error and "." in entry.value
    return str(entry) + " " * (error + 3 if error and is_bare else 0)


def _folded(header: list[str], rows: list[list[str]]) -> list[list[str]]:
    """The header on several lines, so that the table stays narrow."""
    widths = _widths([[max(text.split() or [""], key=len) for text in header], *rows])
    # The room that is left goes to the tallest header, a letter at a time.
    for _ in range(WIDTH - _span(widths)):
        depths = [len(_fold(*each)) for each in zip(header, widths, strict=True)]
        if max(depths) <= 2:
            break
        widths[depths.index(max(depths))] += 1
    columns = [_fold(text, width) for text, width in zip(header, widths, strict=True)]
    depth = max(map(len, columns))
    padded = ([""] * (depth - len(column)) + column for column in columns)
    return [list(line) for line in zip(*padded, strict=True)]


def _fold(text: str, width: int) -> list[str]:
    return textwrap.wrap(text, max(width, 1), break_on_hyphens=False)


def _widths(rows: list[list[str]]) -> list[int]:
    return [max(map(cell_len, column)) for column in zip(*rows, strict=True)]


def _span(widths: list[int]) -> int:
    return sum(widths) + len(_GAP) * (len(widths) - 1)
