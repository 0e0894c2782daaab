"""Blocks as Markdown, with its lines wrapped for reading as it is."""

import re
import textwrap
from collections.abc import Iterable

from sdsim.document.blocks import (
    Block,
    Bullets,
    Code,
    Figure,
    Heading,
    Markdown,
    Table,
    as_paragraphs,
    errors_below,
    flattened,
    one_line,
    with_code,
    with_maths,
)

_WIDTH = 100
_SPECIAL = re.compile(r"([\\`*\[\]<>|&$~]|(?<![^\W_])_|_(?![^\W_]))")
_KEPT_TOGETHER = re.compile(r"\w = \d|\d \(\d|`[^`]*`|\[[^]]*]")


def to_markdown(blocks: Iterable[Block]) -> str:
    """Text is escaped, unless it is marked as `Markdown`."""
    return "\n\n".join(part for block in flattened(blocks) for part in _block(block) if part) + "\n"


def _block(block: Block) -> list[str]:
    match block:
        case Heading(text, level):
            return [f"{'#' * level} {_prose(text)}"]
        case Bullets(items):
            return ["\n".join(_filled(f"- {_prose(item)}", indent="  ") for item in items)]
        case Code(text):
            return [textwrap.indent(text, "    ")]
        case Table():
            return [_filled(_prose(block.caption)), _table(block), _filled(_prose(block.note))]
        case Figure(caption, note=note, file=file):
            words = f"{_prose(caption).removesuffix('.')}. {_prose(note)}".strip()
            return [f"![{_prose(caption)}]({file})" if file else "", _filled(f"*{words}*")]
    return [_filled(_prose(paragraph)) for paragraph in as_paragraphs(block)]


def _table(table: Table) -> str:
    rule = [":--"] * table.labels + ["--:"] * (len(table.header) - table.labels)
    lines: list[Iterable[str]] = [map(_escaped, table.full_header), rule]
    for position, row in enumerate(table.body):
        if position in table.panels:
            lines.append([f"**{_escaped(table.panels[position])}**", *[""] * (len(row) - 1)])
        parts = errors_below(row) if table.errors == "below" else [row]
        lines += [map(_escaped, part) for part in parts]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _escaped(text: object) -> str:
    if isinstance(text, Markdown):
        return text
    return with_maths(one_line(text), lambda plain: _SPECIAL.sub(r"\\\1", plain))


def _prose(text: str) -> str:
    return (
        text if isinstance(text, Markdown) else with_code(one_line(text), _escaped, "`{}`".format)
    )


def _filled(text: str, indent: str = "") -> str:
    lines = textwrap.fill(
        _KEPT_TOGETHER.sub(lambda found: found[0].replace(" ", "\0"), text),
        _WIDTH,
        subsequent_indent=indent,
        break_long_words=False,
        break_on_hyphens=False,
    )
    return lines.replace("\0", " ")
