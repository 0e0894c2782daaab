"""Words and numbers as LaTeX that pdfLaTeX prints in either font encoding."""

import re
import unicodedata

from sdsim.document.blocks import one_line, with_code, with_maths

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


def prose(words: str) -> str:
    return with_code(one_line(words), text, lambda code: rf"\texttt{{{text(code)}}}")


def text(label: str) -> str:
    """A label, on one line. Letters that are neither Latin nor Greek stay as they are."""
    return with_maths(
        one_line(label), lambda plain: _PIECE.sub(_piece, unicodedata.normalize("NFC", plain))
    )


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
