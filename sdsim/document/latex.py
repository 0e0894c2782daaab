"""Blocks as LaTeX."""

from collections.abc import Iterable, Sequence

from sdsim.document.blocks import (
    Block,
    Bullets,
    Code,
    Figure,
    Heading,
    Table,
    as_paragraphs,
    flattened,
)
from sdsim.document.latex_text import prose
from sdsim.document.tabular import tabular


def to_latex(blocks: Iterable[Block]) -> str:
    """A part of a document's body. A table needs the package booktabs, and a figure graphicx."""
    return "\n\n".join(part for block in flattened(blocks) for part in _block(block) if part) + "\n"


def _block(block: Block) -> list[str]:
    match block:
        case Heading(title, level):
            return [rf"\{'sub' * min(level - 1, 2)}section*{{{prose(title)}}}"]
        case Bullets(items):
            return [_environment("itemize", [rf"\item {prose(item)}" for item in items])]
        case Code(lines):
            return [_environment("verbatim", [lines])]
        case Table():
            return [tabular(block)]
        case Figure(caption, note=note, file=file):
            image = rf"\includegraphics[width=\linewidth]{{{file}}}"
            words = rf"\caption{{{prose(f'{caption} {note}'.strip())}}}"
            return [_environment("figure", [image, words] if file else [words])]
    return [prose(paragraph) for paragraph in as_paragraphs(block)]


def _environment(name: str, lines: Sequence[str]) -> str:
    return "\n".join([rf"\begin{{{name}}}", *lines, rf"\end{{{name}}}"]) if lines else ""
