"""The blocks of a document. Their text is plain, except that `backticks` mark code in prose."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Literal

from sdsim.document.numbers import WithError

if TYPE_CHECKING:
    import matplotlib.figure

MATHS = "\ufdd0"
"""Stands on both sides of mathematics. Unicode keeps this code for a program's own use, so a `$`
in someone's data stays a dollar."""


class Markdown(str):
    """Text that we wrote in Markdown, which `to_markdown` therefore does not escape."""


@dataclass(frozen=True)
class Heading:
    """Level 1 is the document's title. `Contents` links to the headings that have an `anchor`."""

    text: str
    level: int = 2
    anchor: str = ""


@dataclass(frozen=True)
class Paragraph:
    """Prose. A page shows a `lead` in bold."""

    text: str
    lead: bool = False


@dataclass(frozen=True)
class Note:
    """Small print. A terminal has none, so there it begins with its `label`, such as "Note".

    An `indented` one is a detail of the line above it.
    """

    text: str
    label: str = ""
    indented: bool = False


@dataclass(frozen=True)
class Finding:
    """A sentence that stands out. A page marks a `bad` one as a warning."""

    text: str
    bad: bool = False
    label: str = ""


def warning(text: str) -> Finding:
    """A finding that begins with "Warning" in every format."""
    return Finding(text, bad=True, label="Warning")


@dataclass(frozen=True)
class Check:
    """A verdict such as "Support: passed", with the sentences that explain it."""

    verdict: str
    sentences: Sequence[str]
    bad: bool = False


@dataclass(frozen=True)
class Bullets:
    items: Sequence[str]


@dataclass(frozen=True)
class Facts:
    """Names with their values. A value may have several lines."""

    pairs: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Code:
    """Text whose lines stay as they are, such as a command."""

    text: str


@dataclass(frozen=True)
class Table:
    """Entries that are already rounded. A value keeps its error apart, for the renderer to place.

    The first `labels` columns name the rows, and the others hold numbers. The `note` goes under
    the table. The `title` is what a screen reader calls it. HTML ignores the fields after it.
    """

    header: Sequence[str]
    body: Sequence[Sequence[str | WithError]]
    labels: int = 1
    _: KW_ONLY
    note: str = ""
    title: str = ""
    caption: str = ""
    reference: str = ""
    """LaTeX's `\\label`."""
    spanners: Sequence[str] = ()
    """A heading above each column's own. Neighbours that are equal are joined."""
    panels: Mapping[int, str] = field(default_factory=dict)
    """The heading that stands before a row."""
    errors: Literal["beside", "below"] | None = None
    """By default they are beside their values, if the table then fits."""

    @property
    def full_header(self) -> list[str]:
        """For a format in which no heading can span columns."""
        above = self.spanners or [""] * len(self.header)
        return [": ".join(filter(None, pair)) for pair in zip(above, self.header, strict=True)]


@dataclass(frozen=True)
class Figure:
    """A figure that is drawn only by a format that shows it. A terminal leaves it out.

    The `note` says how to read it. Markdown and LaTeX refer to an image `file`, which the caller
    saves.
    """

    caption: str
    draw: "Callable[[], matplotlib.figure.Figure]"
    _: KW_ONLY
    note: str = ""
    file: str = ""


@dataclass(frozen=True)
class Contents:
    """Where a page puts its links to the headings that have an anchor."""


@dataclass(frozen=True)
class Folded:
    """Blocks that a page shows when their title is clicked. Other formats give them a heading."""

    title: str
    blocks: "Sequence[Block]"


@dataclass(frozen=True)
class ReportOnly:
    """Blocks that the terminal leaves out."""

    blocks: "Sequence[Block]"


Block = (
    Heading
    | Paragraph
    | Note
    | Finding
    | Check
    | Bullets
    | Facts
    | Code
    | Table
    | Figure
    | Contents
    | Folded
    | ReportOnly
)


def flattened(
    blocks: Iterable[Block], *, terminal: bool = False, unfold: bool = True
) -> Iterator[Block]:
    """The blocks that a format shows, with those inside other blocks brought to the top."""
    for block in blocks:
        if isinstance(block, ReportOnly):
            yield from () if terminal else flattened(block.blocks, unfold=unfold)
        elif isinstance(block, Folded) and unfold:
            yield Heading(block.title, 3)
            yield from flattened(block.blocks, terminal=terminal)
        elif not (terminal and isinstance(block, Figure)):
            yield block


def one_line(text: object) -> str:
    """Line breaks and a terminal's control characters become spaces."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", str(text))


def with_code(text: str, plain: Callable[[str], str], code: Callable[[str], str]) -> str:
    """Prose with one function applied between pairs of backticks, and another to the rest."""
    parts = re.split(r"`([^`]+)`", text)
    return "".join(code(part) if at % 2 else plain(part) for at, part in enumerate(parts))


def with_maths_marked(text: str) -> str:
    """Text in which `$x$` is mathematics. As in Pandoc, "$5 or $10" is not."""
    return re.sub(
        r"(?<!\\)\$(?=\S)([^$]+)(?<=[^\s\\])\$(?!\d)", rf"{MATHS}\1{MATHS}", text
    ).replace(r"\$", "$")


def with_maths(text: str, plain: Callable[[str], str] = str) -> str:
    """Marked mathematics between dollar signs, and a function applied to the rest."""
    parts = re.split(f"{MATHS}([^{MATHS}]*){MATHS}", text)
    return "".join(f"${part}$" if at % 2 else plain(part) for at, part in enumerate(parts))


def errors_below(row: Sequence[str | WithError], pad: str = "") -> list[list[str]]:
    """A row's values, and then a row of their errors if they have any. `pad` follows a value."""
    values = [each.value + pad if isinstance(each, WithError) else each for each in row]
    errors = [f"({e.error})" if isinstance(e, WithError) and e.error else "" for e in row]
    return [values, errors] if any(errors) else [values]


def as_paragraphs(block: Block) -> list[str]:
    """A block's prose, for a format that has no special look for it."""
    match block:
        case Paragraph(text) | Note(text) | Finding(text, label=""):
            return [text]
        case Finding(text, label=label):
            return [f"{label}: {text}"]
        case Check(verdict, sentences):
            return [" ".join([f"{verdict}.", *filter(None, sentences)])]
        case Facts(pairs):
            return [f"{name}: {value}" for name, value in pairs]
    return []
