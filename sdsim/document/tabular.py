"""A table as LaTeX that fits the width of an article's page, and needs only booktabs."""

import re
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from sdsim.document.blocks import MATHS, Table, errors_below, one_line
from sdsim.document.latex_text import number, prose, text
from sdsim.document.numbers import WithError

# Lengths are in ems. The class `article` has 32.7 to 34.5 in a line, depending on the type's size.
_LINE = 32.5
_MOST_LINES = 42
_NARROWEST_NOTE = 15.0
_USUAL_GAP, _NARROW_GAP = 1.2, 0.7
_SCALES = {"": 1.0, r"\small": 0.93, r"\footnotesize": 0.86}
_LETTERS = (
    dict.fromkeys(" ijlf.,:;'![]|I", 0.3)
    | dict.fromkeys("rst()", 0.39)
    | dict.fromkeys("cez", 0.45)
    | dict.fromkeys("bdhnpuvxyk", 0.55)
    | dict.fromkeys("mwM%=+<>-", 0.8)
    | {"W": 1.03}
)
_LONGEST_HEADER_LINE, _SHORTEST_HEADER_LINE = 14, 8
_FOLDED_LABEL = 24


class _Layout(NamedTuple):
    is_below: bool
    """Whether the errors are under their values."""
    header_line: int = 1000
    """The letters in a line of the header."""
    label_line: int = 1000
    gap: float = _USUAL_GAP
    size: str = ""


class _Entry(NamedTuple):
    latex: str
    width: float


def tabular(table: Table) -> str:
    """With a caption it is a float. Without one it is a `tabular`, which holds the note too."""
    for layout in _layouts(table):
        header, body = _header(table, layout), _body(table, layout)
        width = _table_width(table, [header, *(row for rows in body for row in rows)], layout.gap)
        if width * _SCALES[layout.size] <= _LINE:
            break
    else:
        warnings.warn(
            "This table may be wider than a portrait page, even in small type. Choose fewer "
            'columns, shorter `labels`, or another layout such as columns="estimator".',
            stacklevel=2,
        )
    count = len(table.header)
    lines = [r"\toprule", *_spanners(table), _line(header), r"\midrule", *_rows(table, body)]
    height = len(lines) - lines.count(r"\addlinespace") // 2 + round(_width(table.note) / width)
    if table.caption and height > _MOST_LINES:
        warnings.warn(
            f"This table takes about {height} lines, which may not fit one page. Choose cells with "
            '.sel(...), or move the errors with errors="note".',
            stacklevel=2,
        )
    lines.append(r"\bottomrule")
    if table.note:
        # A note that is wider than the columns would push the last of them away.
        room = min(max(0.96 * width - _USUAL_GAP, _NARROWEST_NOTE), _LINE - _USUAL_GAP)
        note = rf"\footnotesize {prose(table.note)}"
        lines += [
            r"\addlinespace[2pt]",
            rf"\multicolumn{{{count}}}{{p{{{room:.1f}em}}}}{{{note}}} \\",
        ]
    between = "" if layout.gap == _USUAL_GAP else rf"@{{\hspace{{{layout.gap}em}}}}"
    columns = between.join("l" * table.labels + "r" * (count - table.labels))
    whole = "\n".join([rf"\begin{{tabular}}{{{columns}}}", *lines, r"\end{tabular}"])
    whole = f"{{{layout.size}{whole}}}" if layout.size else whole
    if not table.caption:
        return whole
    reference = rf"\label{{{table.reference}}}" if table.reference else ""
    caption = rf"\caption{{{prose(table.caption)}}}{reference}"
    return "\n".join(
        [r"\begin{table}[htbp]", r"\centering", caption, r"\smallskip", whole, r"\end{table}"]
    )


def _layouts(table: Table) -> Iterator[_Layout]:
    """Ever narrower ones."""
    yield (layout := _Layout(table.errors == "below"))
    yield (layout := layout._replace(header_line=_LONGEST_HEADER_LINE))
    yield layout._replace(gap=_NARROW_GAP)
    yield (layout := layout._replace(is_below=table.errors != "beside"))
    yield (layout := layout._replace(header_line=_SHORTEST_HEADER_LINE))
    yield (layout := layout._replace(gap=_NARROW_GAP))
    yield (layout := layout._replace(label_line=_FOLDED_LABEL))
    yield layout._replace(size=r"\small")
    yield layout._replace(size=r"\footnotesize")


def _width(words: str) -> float:
    """Nearly that in Computer Modern. A command in mathematics counts as one letter."""
    words = re.sub(r"\\[A-Za-z]+", "x", words) if MATHS in words else words
    letters = re.sub(rf"[{MATHS}{{}}^]|(?<=[A-Za-z])-", lambda m: "." * (m[0] == "-"), words)
    return sum(_LETTERS.get(letter, 0.72 if letter.isupper() else 0.5) for letter in letters)


def _folded(words: str, letters: int) -> list[str]:
    if MATHS in words:
        words = re.sub(f"{MATHS}.*?{MATHS}", lambda maths: maths[0].replace(" ", "\0"), words)
    lines = textwrap.wrap(words, letters, break_long_words=False, break_on_hyphens=False)
    return [line.replace("\0", " ") for line in lines] or [""]


def _stacked(words: str, letters: int, side: str, base: str = "b") -> _Entry:
    lines = _folded(one_line(words), letters)
    latex = r"\\".join(map(text, lines))
    if len(lines) > 1:
        latex = rf"\begin{{tabular}}[{base}]{{@{{}}{side}@{{}}}}{latex}\end{{tabular}}"
    return _Entry(latex, max(map(_width, lines)))


def _header(table: Table, layout: _Layout) -> list[_Entry]:
    return [
        _stacked(words, layout.header_line, "l" if column < table.labels else "r")
        for column, words in enumerate(table.header)
    ]


def _body(table: Table, layout: _Layout) -> list[list[list[_Entry]]]:
    """The lines of each row."""
    numbers = [row[table.labels :] for row in table.body]
    parts = [errors_below(row) if layout.is_below else [row] for row in numbers]
    columns = zip(*(line for lines in parts for line in lines), strict=True)
    aligned = zip(*map(_aligned, columns), strict=True)
    body = []
    for position, (row, lines) in enumerate(zip(table.body, parts, strict=True)):
        repeated = _repeated(table, position)
        labels = [
            _stacked("" if column < repeated else str(words), layout.label_line, "l", "t")
            for column, words in enumerate(row[: table.labels])
        ]
        stubs = [labels, [_Entry("", 0)] * table.labels][: len(lines)]
        body.append([[*stub, *next(aligned, ())] for stub in stubs])
    return body


def _repeated(table: Table, position: int) -> int:
    """How many of a row's first labels are those of the row above, and so go without saying."""
    if position == 0 or position in table.panels:
        return 0
    row, above = table.body[position], table.body[position - 1]
    shared = range(table.labels - 1)
    return next((column for column in shared if row[column] != above[column]), len(shared))


def _aligned(column: Sequence[str | WithError]) -> list[_Entry]:
    """Numbers with invisible digits after them, so that their points are in one line."""
    pairs = [each if isinstance(each, WithError) else WithError(each) for each in column]
    found = [re.fullmatch(r"(\(?-?[\d,]+)(\.\d+)?(\))?", value) for value, _ in pairs]
    longest = max((each[2] or "" for each in found if each), key=len, default="")
    widest = max((f" ({error})" for _, error in pairs if error), key=_width, default="")
    entries = []
    for (value, error), parts in zip(pairs, found, strict=True):
        beside = f" ({error})" if error else ""
        if not parts:
            entries.append(_Entry(number(value + beside), _width(value + beside)))
            continue
        whole, decimals, closing = parts.groups("")
        latex = number(whole + decimals) + (r"\rlap{)}" if closing else "")
        latex += _phantom(longest[len(decimals) :]) + number(beside)
        lacking = "0" * (len(widest) - len(beside)) if beside else widest
        entries.append(_Entry(latex + _phantom(lacking), _width(whole + longest + widest)))
    return entries


def _phantom(shown: str) -> str:
    return rf"\phantom{{{number(re.sub('[1-9]', '0', shown))}}}" if shown else ""


def _spans(table: Table) -> Iterator[tuple[str, int, int]]:
    """Each spanning heading, its first column, and the one after its last."""
    for words, run in groupby(enumerate(table.spanners), lambda pair: pair[1]):
        columns = [column for column, _ in run]
        yield words, columns[0], columns[-1] + 1


def _table_width(table: Table, lines: Sequence[Sequence[_Entry]], gap: float) -> float:
    widths = [max(entry.width for entry in column) for column in zip(*lines, strict=True)]
    for words, first, end in _spans(table):
        widths[end - 1] += max(_width(words) - sum(widths[first:end]) - gap * (end - first - 1), 0)
    return sum(widths) + gap * (len(widths) - 1) + _USUAL_GAP


def _spanners(table: Table) -> Iterator[str]:
    if spans := list(_spans(table)):
        heads = (rf"\multicolumn{{{end - at}}}{{c}}{{{text(words)}}}" for words, at, end in spans)
        yield " & ".join(heads) + r" \\"
        yield "".join(rf"\cmidrule(lr){{{at + 1}-{end}}}" for words, at, end in spans if words)


def _rows(table: Table, body: Sequence[Sequence[Sequence[_Entry]]]) -> Iterator[str]:
    # A little space parts the groups of rows that share their labels, if there are such groups.
    repeats = [_repeated(table, position) for position in range(len(body))]
    for position, lines in enumerate(body):
        if position and (position in table.panels or repeats[position] < max(repeats)):
            yield r"\addlinespace"
        if position in table.panels:
            heading = text(table.panels[position])
            yield rf"\multicolumn{{{len(table.header)}}}{{l}}{{\emph{{{heading}}}}} \\"
        yield from map(_line, lines)


def _line(entries: Sequence[_Entry]) -> str:
    return " & ".join(entry.latex for entry in entries) + r" \\"
