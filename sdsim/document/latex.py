"""Blocks as LaTeX that pdfLaTeX prints in either font encoding."""

import re
import unicodedata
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
    one_line,
    with_code,
)
from sdsim.document.numbers import WithError

_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon varphi chi psi omega"
)
# TeX has no names for the capitals that look Latin. Unicode leaves a gap where the `?` is.
_CAPITALS = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P ? Sigma T Upsilon Phi X Psi Omega"
_SIGNS = (
    "ϵepsilon ϑvartheta ϕphi ϱvarrho ℓell √surd ∞infty ≤leq ≥geq ≠neq ≈approx ≡equiv ∼sim ∝propto "
    "∈in ∉notin ⊂subset ∪cup ∩cap ∅emptyset ∂partial ∇nabla ∑Sigma ∆Delta ⊥perp ⋅cdot ⇒Rightarrow"
)
_MATHS = (
    {
        chr(first + position): f"\\{name}" if len(name) > 1 else rf"\mathrm{{{name}}}"
        for first, names in ((0x3B1, _GREEK), (0x391, _CAPITALS))
        for position, name in enumerate(names.split())
        if name != "?"
    }
    | {sign[0]: f"\\{sign[1:]}" for sign in _SIGNS.split()}
    | {"−": "-", "′": "'"}
)
_ACCENTS = {"\u0302": "hat", "\u0303": "tilde", "\u0304": "bar", "\u0307": "dot"}
_TEXT = (
    {char: f"\\{char}" for char in "&%$#_{}"}
    | {char: f"${name}$" for char, name in _MATHS.items()}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        # In the default encoding, only the typewriter font has a straight quotation mark.
        '"': r"\texttt{\char34}",
        # After a row's end, a bracket or a star would be read as that command's option.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
    }
)
_PIECE = re.compile(
    rf"(?P<letter>[A-Za-z{''.join(_MATHS)}])(?P<accent>[{''.join(_ACCENTS)}])"
    r"|(?P<minus>(?<![^\s(\[=,])-(?=\.?\d))"
    r"|(?P<ligature>[-',])(?=(?P=ligature))"
    r"|(?P<sub>[₀-₎ₐ-ₜᵢ-ᵥⱼ]+)|(?P<super>[⁰ⁱ⁴-ⁿ¹²³]+)|."
)


def to_latex(blocks: Iterable[Block]) -> str:
    """A part of a document's body. A table needs the package booktabs, and a figure graphicx."""
    return "\n\n".join(part for block in flattened(blocks) for part in _block(block) if part) + "\n"


def _block(block: Block) -> list[str]:
    match block:
        case Heading(title, level):
            return [rf"\{'sub' * min(level - 1, 2)}section*{{{_prose(title)}}}"]
        case Bullets(items):
            return [_environment("itemize", [rf"\item {_prose(item)}" for item in items])]
        case Code(lines):
            return [_environment("verbatim", [lines])]
        case Table():
            return [_tabular(block), _prose(block.note)]
        case Figure(caption, note=note, file=file):
            image = rf"\includegraphics[width=\linewidth]{{{file}}}"
            words = rf"\caption{{{_prose(f'{caption} {note}'.strip())}}}"
            return [_environment("figure", [image, words] if file else [words])]
    return [_prose(paragraph) for paragraph in as_paragraphs(block)]


def _environment(name: str, lines: Sequence[str], argument: str = "") -> str:
    return "\n".join([rf"\begin{{{name}}}{argument}", *lines, rf"\end{{{name}}}"]) if lines else ""


def _tabular(table: Table) -> str:
    def line(row: Sequence[str | WithError], labels: int) -> str:
        texts = [text(one_line(entry)) for entry in row[:labels]]
        return " & ".join([*texts, *(number(str(entry)) for entry in row[labels:])]) + r" \\"

    columns = "l" * table.labels + "r" * (len(table.header) - table.labels)
    lines = [
        r"\toprule",
        line(table.header, len(table.header)),
        r"\midrule",
        *(line(row, table.labels) for row in table.body),
        r"\bottomrule",
    ]
    return _environment("tabular", lines, f"{{{columns}}}")


def _prose(words: str) -> str:
    return with_code(one_line(words), text, lambda code: rf"\texttt{{{text(code)}}}")


def text(label: str) -> str:
    """A one-line label. Letters that are neither Latin nor Greek stay as they are."""
    return _PIECE.sub(_piece, unicodedata.normalize("NFC", label))


def _piece(found: re.Match[str]) -> str:
    kind, piece = found.lastgroup, found[0]
    if kind == "accent":
        return rf"$\{_ACCENTS[piece[1]]}{{{_MATHS.get(piece[0], piece[0])}}}$"
    if kind == "minus":
        return "$-$"
    if kind == "ligature":
        return rf"{piece}\/"
    if kind in ("sub", "super"):
        return rf"\text{kind}script{{{text(unicodedata.normalize('NFKC', piece))}}}"
    return _TEXT.get(piece, piece)


def number(shown: str) -> str:
    """A value, with its error if it has one."""
    shown = re.sub(r"e([-+]\d+)", lambda power: rf"${{}}\times10^{{{int(power[1])}}}$", shown)
    if shown.endswith("inf"):
        return rf"${shown.removesuffix('inf')}\infty$"
    return re.sub(r"^-", "$-$", shown).replace("%", r"\%")
