"""Blocks as one HTML page that opens offline, on a phone too."""

import base64
import io
import warnings
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from itertools import groupby
from pathlib import Path
from typing import Any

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
    Note,
    Paragraph,
    Table,
    flattened,
    with_code,
)

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_MOST_ROWS_UNSCROLLED = 40
_LONGEST_UNWRAPPED_LABEL = 36
# A table beyond either limit does not fit a phone, where each of its rows becomes a card.
_MOST_COLUMNS_ON_A_PHONE, _MOST_LETTERS_ON_A_PHONE = 4, 44


def to_html(blocks: Iterable[Block]) -> str:
    """A whole page, with its figures inside it. Its title is its first heading."""
    shown = list(flattened(blocks, unfold=False))
    title = next((block.text for block in shown if isinstance(block, Heading)), "sdsim")
    style = Path(__file__).with_name("page.css").read_text(encoding="utf-8")
    lines = [
        "<!doctype html>",
        '<html lang="en">',
        "<head>",
        '<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{escape(title)}</title>",
        f"<style>\n{style}</style>",
        "</head>",
        "<body>",
        *_body(shown, title),
        "</body>",
        "</html>",
    ]
    return "\n".join(lines) + "\n"


def _body(blocks: Sequence[Block], heading: str) -> Iterator[str]:
    for stands_out, run in groupby(blocks, lambda block: isinstance(block, Finding | Check)):
        if stands_out:
            yield '<ul class="findings">'
        for block in run:
            heading = block.text if isinstance(block, Heading) else heading
            yield _contents(blocks) if isinstance(block, Contents) else _block(block, heading)
        if stands_out:
            yield "</ul>"


def _block(block: Block, heading: str) -> str:
    match block:
        case Heading(text, level, anchor):
            return _tag(f"h{level}", escape(text), id=anchor)
        case Paragraph(text, lead):
            return _tag("p", _prose(text), class_="lead" if lead else "")
        case Note(text):
            return _note(text)
        case Finding(text, bad, label):
            return _finding(label or ("Warning" if bad else ""), text, bad)
        case Check(verdict, sentences, bad):
            return _finding(verdict, " ".join(filter(None, sentences)), bad)
        case Bullets(items):
            return _tag("ul", "".join(_tag("li", _prose(item)) for item in items))
        case Facts(pairs):
            return _tag("dl", "\n".join(_fact(name, value) for name, value in pairs))
        case Code(text):
            return _tag("pre", escape(text))
        case Table():
            return _table(block, block.title or heading) + _note(block.note)
        case Figure():
            return _figure(block)
        case Folded(title, blocks):
            inner = _body(list(flattened(blocks, unfold=False)), title)
            return _tag("details", "\n".join([_tag("summary", escape(title)), *inner]))
    raise TypeError(f"{block!r} is not a block.")


def _tag(name: str, content: str, **attributes: str) -> str:
    """`content` is HTML already. An empty attribute is left out."""
    stated = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(value)}"'
        for key, value in attributes.items()
        if value
    )
    return f"<{name}{stated}>{content}</{name}>"


def _prose(text: str) -> str:
    return with_code(text, escape, lambda code: _tag("code", escape(code)))


def _note(text: str) -> str:
    return _tag("p", _prose(text), class_="note") if text else ""


def _finding(label: str, text: str, bad: bool) -> str:
    start = f"<strong>{escape(label)}.</strong> " if label else ""
    return _tag("li", start + _prose(text), class_="bad" if bad else "")


def _fact(name: str, value: str) -> str:
    lines = (_tag("dd", _prose(line)) for line in value.splitlines() or [""])
    return _tag("dt", escape(name)) + "".join(lines)


def _contents(blocks: Sequence[Block]) -> str:
    linked = [block for block in blocks if isinstance(block, Heading) and block.anchor]
    return _tag("nav", " ".join(_tag("a", escape(h.text), href=f"#{h.anchor}") for h in linked))


def _table(table: Table, title: str) -> str:
    def head(column: int, text: str) -> str:
        return _tag(
            "th", escape(text), scope="col", class_="label" if column < table.labels else ""
        )

    def entry(column: int, text: str) -> str:
        label = "label long" if len(text) > _LONGEST_UNWRAPPED_LABEL else "label"
        look = label if column < table.labels else ""
        return _tag("td", escape(text), data_name=table.header[column], class_=look)

    body = [[str(each) for each in row] for row in table.body]
    header = _tag("tr", "".join(head(*each) for each in enumerate(table.header)))
    rows = (_tag("tr", "".join(entry(*each) for each in enumerate(row))) for row in body)
    is_wide = len(table.header) > _MOST_COLUMNS_ON_A_PHONE or any(
        len("".join(row)) > _MOST_LETTERS_ON_A_PHONE for row in body
    )
    content = "\n".join([_tag("thead", header), "<tbody>", *rows, "</tbody>"])
    return _tag(
        "div",
        _tag("table", content, class_="wide" if is_wide else ""),
        class_="scroll tall" if len(body) > _MOST_ROWS_UNSCROLLED else "scroll",
        tabindex="0",
        role="region",
        aria_label=title,
    )


def _figure(figure: Figure) -> str:
    image, caption = "", f"{figure.caption} {figure.note}".strip()
    try:
        image = f'<img src="{_data_url(figure)}" alt="{escape(figure.caption)}">'
    except Exception as error:  # The rest of the report is worth more than any one figure.
        caption += f" This figure could not be drawn ({type(error).__name__}: {error})."
    return _tag("figure", image + _tag("figcaption", escape(caption)))


def _data_url(figure: Figure) -> str:
    import matplotlib
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    image = io.BytesIO()
    # The browser sets the text, so a letter that matplotlib's font lacks is no fault.
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "sdsim", "text.usetex": False}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        drawn = figure.draw()
        # Saving would draw the whole figure a second time, only to lay it out.
        ConstrainedLayoutEngine().execute(drawn)
        drawn.set_layout_engine(None)
        drawn.savefig(image, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
