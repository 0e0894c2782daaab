import subprocess
import sys

import pytest
from matplotlib.figure import Figure as Drawing

from sdsim.document import (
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
    counted,
    extent,
    interval,
    number,
    percent,
    to_html,
    to_latex,
    to_markdown,
    to_text,
    warning,
    with_error,
)

NAN = float("nan")


def every_block(text):
    return [
        Heading(f"{text} 1", 1),
        Contents(),
        Paragraph(f"{text} 2"),
        Finding(f"{text} 3"),
        warning(f"{text} 4"),
        Note(f"{text} 5", "Note"),
        Check(f"{text} 6", [f"{text} 7", ""]),
        Bullets([f"{text} 8"]),
        Facts([(f"{text} 9", f"{text} 10")]),
        Table([f"{text} 11", "b"], [[f"{text} 12", with_error(-1, 0.5, 1)]], note=f"{text} 13"),
        Folded(f"{text} 14", [Paragraph(f"{text} 15")]),
        Code("run  it"),
        ReportOnly([Heading(f"{text} 16", anchor="end")]),
        Figure(f"{text} 17", Drawing, file="a.png"),
    ]


def test_the_terminal_leaves_out_figures_and_keeps_remarks_together():
    assert to_text(every_block("x")).split("\n\n") == [
        "x 1",
        "x 2",
        "x 3\nWarning: x 4\nNote: x 5",
        "x 6\n  x 7",
        "- x 8",
        "x 9: x 10",
        "x 11           b\n----------------\nx 12  -1.0 (0.5)",
        "x 13",
        "x 14",
        "x 15",
        "run  it",
    ]


@pytest.mark.parametrize(
    ("render", "escaped"),
    [
        (to_html, "&lt;b&gt;*&amp;"),
        (to_markdown, r"\<b\>\*\&"),
        (to_latex, r"\textless{}b\textgreater{}{*}\&"),
    ],
)
def test_other_formats_show_every_block_and_keep_labels_as_text(render, escaped):
    shown = render(every_block("<b>*&"))
    assert "<b>" not in shown
    assert [n for n in range(1, 18) if f"{escaped} {n}" not in shown] == []


def test_backticks_mark_code_and_our_own_markdown_is_kept():
    blocks = [Paragraph("Set `a_b`."), Paragraph(Markdown("**bold**"))]
    assert to_markdown(blocks) == "Set `a_b`.\n\n**bold**\n"
    assert "Set <code>a_b</code>." in to_html(blocks)
    assert r"Set \texttt{a\_b}." in to_latex(blocks)


def test_a_figure_that_fails_costs_only_itself():
    page = to_html([Figure("Bad.", lambda: 1 / 0), Figure("Good.", Drawing)])
    assert "could not be drawn (ZeroDivisionError" in page
    assert page.count("<img") == 1


def test_numbers():
    assert [number(-1e-9), number(None), number(NAN, missing="n/a")] == ["0.0000", "", "n/a"]
    assert [number(0.25, ".0%"), number(1234, ",.0f"), number(2, "+.1f")] == [
        "25%",
        "1,234",
        "+2.0",
    ]
    assert [str(with_error(1, error, 1)) for error in (0.5, 0, NAN)] == ["1.0 (0.5)", "1.0", "1.0"]
    assert [interval(0, None, 1), interval(None, NAN)] == ["[0.0, n/a]", ""]
    assert [extent([NAN, 2, 1], 0), extent([1.01, 1.02], 1)] == ["1 to 2", "1.0"]
    assert [percent(0.975), counted(1, "cell"), counted(1200, "cell")] == [
        "97.5%",
        "1 cell",
        "1,200 cells",
    ]


def test_importing_loads_nothing_heavy_and_nothing_else_of_sdsim():
    script = "import sys, sdsim.document; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"numpy", "pandas", "matplotlib"} & set(loaded)
    assert {name.split(".")[1] for name in loaded if name.startswith("sdsim.")} == {
        "document",
        "lazy",
    }
