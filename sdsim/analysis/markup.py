"""A table of text in each format. Whatever a user's label holds, it stays text."""

import re
import textwrap
from dataclasses import dataclass

import pandas as pd
from rich.cells import cell_len

from sdsim.document import latex

WIDTH = 100
_GAP = "  "


@dataclass(frozen=True)
class TextTable:
    header: list[str]
    body: list[list[str]]
    labels: int
    """How many columns, from the left, are labels. The others are numbers."""

    def markdown(self) -> str:
        def escape(text: str) -> str:
            return re.sub(r"([\\`*\[\]<>|&$~]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", one_line(text))

        rule = [":--"] * self.labels + ["--:"] * (len(self.header) - self.labels)
        lines = [map(escape, self.header), rule, *(map(escape, row) for row in self.body)]
        return "".join(f"| {' | '.join(line)} |\n" for line in lines)

    def latex(self) -> str:
        def line(row: list[str], labels: int) -> str:
            texts = [latex.text(one_line(text)) for text in row[:labels]]
            return " & ".join([*texts, *map(latex.number, row[labels:])]) + r" \\"

        columns = "l" * self.labels + "r" * (len(self.header) - self.labels)
        lines = [
            rf"\begin{{tabular}}{{{columns}}}",
            r"\toprule",
            line(self.header, len(self.header)),
            r"\midrule",
            *(line(row, self.labels) for row in self.body),
            r"\bottomrule",
            r"\end{tabular}",
        ]
        return "\n".join(lines) + "\n"

    def text(self) -> str:
        """Aligned columns within `WIDTH`. To make them fit, headers fold, then errors go under
        their values, then labels become headings between the rows, then the columns go on in
        further blocks."""
        header, *rows = [[one_line(text) for text in row] for row in [self.header, *self.body]]
        heads = [header]
        if _span(_widths(heads + rows)) > WIDTH:
            heads = _folded(header, rows)
        if _span(_widths(heads + rows)) > WIDTH:
            rows = [line for row in rows for line in self._stacked(row)]
            heads = _folded(header, rows)
        widths = _widths(heads + rows)
        lifted = 0
        # One short label would free too little room to be worth a heading above each row.
        if _span(widths) > WIDTH and (self.labels > 1 or widths[0] > WIDTH // 5):
            lifted = self.labels - (self.header[self.labels - 1] == "estimator")
        stub = list(range(lifted, self.labels))
        indent = _GAP * bool(lifted)

        blocks = [list(stub)]
        for column in range(self.labels, len(widths)):
            span = len(indent) + _span([widths[j] for j in [*blocks[-1], column]])
            if span > WIDTH and blocks[-1] != stub:
                blocks.append(list(stub))
            blocks[-1].append(column)

        def line(row: list[str], block: list[int]) -> str:
            pads = {j: " " * (widths[j] - cell_len(row[j])) for j in block}
            cells = (row[j] + pads[j] if j < self.labels else pads[j] + row[j] for j in block)
            return (indent + _GAP.join(cells)).rstrip()

        lines = []
        for block in blocks:
            rule = "-" * (len(indent) + _span([widths[j] for j in block]))
            lines += ["", *filter(None, (line(head, block) for head in heads)), rule]
            cell = None
            for row in rows:
                if lifted and any(row[: self.labels]) and row[:lifted] != cell:
                    cell = row[:lifted]
                    heading = ", ".join(f"{header[j]} = {row[j]}" for j in range(lifted) if row[j])
                    lines += wrapped(heading or "no field set", WIDTH)
                lines.append(line(row, block))
        return "\n".join(lines[1:]) + "\n"

    def _stacked(self, row: list[str]) -> list[list[str]]:
        parts = [text.partition(" (") for text in row[self.labels :]]
        values = [value + " " * bool(error) for value, _, error in parts]
        errors = [bracket[1:] + error for _, bracket, error in parts]
        return [row[: self.labels] + values] + [[""] * self.labels + errors] * any(errors)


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


def one_line(text: str) -> str:
    """Line breaks and a terminal's control characters become spaces."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", text)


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


def paragraph(text: str, indent: str = "") -> str:
    return textwrap.fill(one_line(text), WIDTH, initial_indent=indent, subsequent_indent=indent * 2)


def inert(value: object) -> object:
    """A label that a spreadsheet would take for a formula gets an apostrophe."""
    if not isinstance(value, str) or re.fullmatch(r"[-+]?(\d*\.?\d+(e[-+]?\d+)?|inf)", value):
        return value
    return f"'{value}" if re.match(r"[\t\r]|\s*[-=+@]", value) else value


def csv(frame: pd.DataFrame) -> str:
    """CSV in which no label is a formula to a spreadsheet."""
    safe = frame.apply(lambda column: column if column.dtype.kind in "fiub" else column.map(inert))
    return safe.rename(columns=inert).to_csv(index=False, lineterminator="\n")
