"""No reader loses, merges or blanks rows without saying so."""

import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from sdsim.errors import InputError
from tests.data.tables import assert_same, clean_table, read

CLEAN = clean_table().assign(person=np.arange(72) % 8, school=["low", "high"] * 36)
FIRST, SECOND = CLEAN[:30], CLEAN[30:]


def text(frame):
    return frame.to_csv(index=False, lineterminator="\n")


def with_cells(column, values, frame=CLEAN):
    frame = frame.astype({column: object})
    frame.loc[list(values), column] = list(values.values())
    return frame


@pytest.fixture
def saved(tmp_path):
    def save(contents):
        path = tmp_path / "data"
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return path

    return save


def workbook(*frames, change=lambda sheet: None, markup=lambda xml: xml):
    book = openpyxl.Workbook()
    for frame in frames:
        for row in [list(frame), *frame.astype(object).where(frame.notna(), None).to_numpy()]:
            book.active.append(list(row))
    change(book.active)
    book.save(written := io.BytesIO())
    with zipfile.ZipFile(written) as old, zipfile.ZipFile(result := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, markup(old.read(name)) if "sheet1" in name else old.read(name))
    return result.getvalue()


@pytest.mark.parametrize("form", [text, workbook])
@pytest.mark.parametrize(
    ("column", "error"),
    [
        ("skill", "#DIV/0!"),
        ("outcome", "#VALUE!"),
        ("region", "#REF!"),
        ("period", "#NAME?"),
        ("school", "#BEZUG!"),
        ("person", "#NUM!"),
        ("policy", "=A1+1"),
        ("school", "=A1"),
    ],
)
def test_spreadsheet_errors_are_refused_alike(saved, form, column, error):
    path = saved(form(with_cells(column, {3: error})))
    with pytest.raises(InputError, match="spreadsheet's error") as refusal:
        read(path, covariates="skill,school", unit="person")
    assert f"column '{column}', row 5: '{error}" in str(refusal.value)


@pytest.mark.parametrize("form", [text, workbook])
def test_an_error_in_a_cell_that_is_not_used_does_no_harm(saved, form):
    assert_same(read(saved(form(CLEAN.fillna({"wage": np.inf}).replace(np.inf, "#DIV/0!")))))


def test_a_formula_gives_its_stored_value_but_not_a_stand_in(saved):
    def stored(value):
        def markup(xml):
            return xml.replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")

        frame = with_cells("policy", {3: "=6+0.7"})
        return saved(workbook(frame, markup=lambda xml: markup(xml).replace(b"<v></v>", value)))

    assert_same(read(stored(b"<v>6.7</v>")))
    with pytest.raises(InputError, match="no stored value"):
        read(stored(b"<v>0</v>"))


def test_merged_cells_and_a_wrong_record_of_the_size(saved):
    found = read(saved(workbook(CLEAN, change=lambda sheet: sheet.merge_cells("A2:A25"))))
    assert_same(found)
    assert "A2:A25" in found.notes[0]
    short = workbook(CLEAN, markup=lambda xml: xml.replace(b"A1:I73", b"A1:C9"))
    assert b"A1:C9" in short
    assert_same(read(saved(short)))


@pytest.mark.parametrize(
    "join",
    [
        workbook,
        lambda *parts: "\n".join(map(text, parts)),
        lambda *parts: b"".join(gzip.compress(text(part).encode("utf-8-sig")) for part in parts),
    ],
    ids=["sheet", "text", "gzip"],
)
def test_several_tables_in_one_file(saved, join):
    found = read(saved(join(FIRST, SECOND)))
    assert_same(found)
    assert found.left_out == {} and "repeats the header" in found.notes[0]
    swapped = SECOND.rename(columns={"skill": "male", "male": "skill"})
    with pytest.raises(InputError, match="starts another table, with 'male'"):
        read(saved(join(FIRST, swapped)))
    above = read(saved(join(CLEAN.drop(columns="wage"), CLEAN))).warnings[0]
    assert "row 2 (and 71 more) looks like data" in above


def test_binary_files_cannot_be_joined(saved):
    for whole in (CLEAN.to_parquet(), workbook(CLEAN)):
        with pytest.raises(InputError, match="several files joined"):
            read(saved(whole * 2))


def test_a_sheet_that_was_not_read_is_pointed_out(saved):
    def more(sheet):
        sheet.parent.create_sheet("Later").append(["region", "period", "policy", "outcome"])

    assert "'Later'" in read(saved(workbook(CLEAN, change=more))).warnings[0]


def test_stray_quotes_do_not_swallow_rows(saved):
    stray = text(with_cells("school", {3: "@5 years", 9: "ditto@"})).replace("@", '"')
    with pytest.raises(InputError, match="line 5 is not closed before line 11"):
        read(saved(stray))
    remarks = {3: "two\nlines, with, commas", 5: "long " * 40_000 + ","}
    found = read(saved(text(with_cells("school", remarks))))
    assert_same(found)
    assert found.warnings == []


def test_short_rows_and_nul_bytes(saved):
    lines = text(CLEAN).split("\n")
    lines[4] = lines[4].replace(",6.7", "")
    assert (
        "row 5 has 8 cells where the header has 9"
        in read(saved("\n".join(lines)), wage=None).warnings[0]
    )
    assert "512 NUL bytes" in read(saved(text(CLEAN) + "\0" * 512)).warnings[0]
    with pytest.raises(InputError, match="row 50 has a NUL byte"):
        read(saved(text(CLEAN).replace("\nOH", "\n\0OH", 1)))


def test_comment_lines_are_counted_and_cost_no_row(saved):
    found = read(saved("# A survey\n" + text(CLEAN).replace("\nOH", "\n# Ohio, next\nOH", 1)))
    assert_same(found)
    assert sum(found.left_out.values()) == 1 and found.warnings == []


def test_long_identifiers_stay_apart_or_are_pointed_out(saved):
    long = CLEAN.assign(person=(10**17 + CLEAN.person).astype("Int64").mask(CLEAN.index == 0))
    bare = io.BytesIO()
    long.astype({"person": object}).replace({pd.NA: None}).to_parquet(bare)
    for contents in (text(long), bare.getvalue()):
        found = read(saved(contents), unit="person")
        assert len(set(found.sample.sources[0].unit)) == 8 and found.warnings == []
    for rounded in (
        CLEAN.assign(person=1e17 + 10 * CLEAN.person),
        CLEAN.assign(person=(2e7 + CLEAN.person).astype("float32")),
        CLEAN.assign(person=["1.23457E+17", "1.23458E+17"] * 36),
    ):
        assert "more digits than were stored" in read(rounded, unit="person").warnings[0]
    sheet = saved(workbook(CLEAN.assign(person=10**15 + 10 * (CLEAN.person // 2))))
    assert "more digits than were stored" in read(sheet, unit="person").warnings[0]


def test_names_that_became_one_are_shown():
    for column, values, shown in [
        ("person", {0: "01"}, "'01' and '1'"),
        ("person", {0: "aB", 1: "Ab"}, "'Ab' and 'aB'"),
        ("region", {70: "Oh"}, "'OH' and 'Oh'"),
    ]:
        (warning,) = read(with_cells(column, values), unit="person").warnings
        assert f"{shown} were taken as one name" in warning


@pytest.mark.parametrize("name", ["Quebec", "<b>Québec</b>", "Qué bec", "Québec*"])
def test_a_region_that_is_nearly_a_chosen_one_is_pointed_out(name):
    (warning,) = read(with_cells("region", {0: name, 1: "West Québec"})).warnings
    assert f"row 0: '{name}' was left out as another region" in warning
