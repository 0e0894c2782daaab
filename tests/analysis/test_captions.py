import numpy as np
import pandas as pd
import pytest

from sdsim import analysis
from sdsim.analysis.cells import captions
from sdsim.document.text import wrapped
from tests.analysis import made_up


def listed(**fields):
    """Three listed cells with these fields."""
    results = made_up.results(20).isel(n=0, bump=0, drop=True).rename(weights="cell")
    return results.assign_coords(cell=range(3), **{k: ("cell", v) for k, v in fields.items()})


def ten_fields():
    return listed(**{f"source_errors.{k}": [0.125, 0.25, 0.5] for k in range(10)})


def cell_labels(figure):
    return [text.get_text() for text in figure.axes[0].get_yticklabels()]


@pytest.mark.parametrize(
    ("width", "lines"),
    [
        (42, ["n = 250, weights = (0.5, 0.3, 0.2),", "shift = 0"]),
        (28, ["n = 250,", "weights = (0.5, 0.3, 0.2),", "shift = 0"]),
        (20, ["n = 250,", "weights =", "(0.5, 0.3, 0.2),", "shift = 0"]),
    ],
)
def test_lines_break_between_fields(width, lines):
    assert wrapped("n = 250, weights = (0.5, 0.3, 0.2), shift = 0", width) == lines


def test_a_figure_states_once_what_most_cells_share():
    results = listed(weights=["(0.5, 0.3, 0.2)"] * 3, bump=[0, 0.3, 0], shift=[0, 0, -1])
    figure = analysis.plot_coverage(results)
    assert cell_labels(figure) == ["base case", "bump = 0.3", "shift = -1"]
    assert figure.get_supxlabel() == "Unless stated: weights = (0.5, 0.3, 0.2), bump = 0, shift = 0"


@pytest.mark.parametrize(
    "cells",
    [
        pytest.param({"a": [1, 1, 2, 2], "b": [1, 2, 1, 2]}, id="a full grid"),
        pytest.param({"a": [1, 2, 3], "b": [1, 1, np.nan]}, id="a cell lacks the field"),
    ],
)
def test_no_value_is_left_out_unless_the_note_would_be_true(cells):
    texts, note = captions(pd.DataFrame(cells), ["a", "b"], 0)
    assert (texts[0], note) == ("a = 1, b = 1", "")


def test_cells_that_differ_in_many_fields_go_by_their_numbers():
    results = ten_fields().isel(cell=[2, 0])
    assert cell_labels(analysis.plot_coverage(results)) == ["cell = 2", "cell = 0"]
    assert analysis.plot_zip(results).axes[0].get_title("left").endswith("\ncell = 2")
    along = analysis.plot_coverage(results, "source_errors.3")
    assert along.axes[0].lines[0].get_xdata().tolist() == [0.125, 0.5]


def test_the_report_spells_out_numbered_cells_once(tmp_path):
    analysis.write_report(ten_fields(), tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert page.count("source errors.9") == 3
    assert "source errors.8 = 0.25, source errors.9 = 0.25<" in page
    assert "could not be drawn" not in page
