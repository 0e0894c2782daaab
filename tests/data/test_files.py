import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest

from sdsim.data.readers import base, files
from sdsim.data.readers.files import read_table
from sdsim.errors import InputError
from tests.data.tables import assert_same, clean_table, read

CLEAN = clean_table()
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")
SEMICOLONS = CLEAN.to_csv(index=False, sep=";", decimal=",")
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
TEXTS = {
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "tabs": TEXT.replace(",", "\t"),
    "pipes": TEXT.replace(",", "|"),
    "spaces": CLEAN.to_csv(index=False, sep=" ", na_rep="."),
    "padded": TEXT.replace(",", " , "),
    "semicolons": SEMICOLONS,
    "separator line": "sep=;\n" + SEMICOLONS,
    "title": "Wages, jobs, skills, by region, year, sex, and more, in one, long, title\n\n" + TEXT,
    "empty rows": TEXT.replace("\nOH,2019", "\n\n,,,,,,\nOH,2019") + "\n \n",
    "empty columns": TEXT.replace("\n", ",,\n"),
    "empty cells past the header": TEXT.replace("1\n", "1,,\n"),
    "quoted": CLEAN.to_csv(index=False, quoting=1),
    "row names": CLEAN.to_csv(na_rep="NA"),
    "letter case": TEXT.upper(),
}


def saved(folder, contents, name="data.csv"):
    path = folder / name
    path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
    return path


@pytest.mark.parametrize("form", TEXTS)
def test_text_files_give_the_clean_sample(tmp_path, form):
    found = read(saved(tmp_path, TEXTS[form]))
    assert_same(found)
    assert found.left_out == {}


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_encodings_are_recognised_also_inside_gzip(tmp_path, encoding):
    found = read(saved(tmp_path, gzip.compress(TEXT.encode(encoding))))
    assert_same(found)
    assert any("Windows-1252" in note for note in found.notes) == (encoding == "cp1252")


def test_another_code_page_must_be_named(tmp_path):
    path = saved(tmp_path, TEXT.replace("Québec", "Москва").encode("cp1251"))
    with pytest.raises(InputError, match=r"`encoding`.*no region 'Москва'"):
        read(path, target="Москва")
    assert_same(read(path, target="Москва", encoding="cp1251"))
    with pytest.raises(InputError, match="row 2 is not utf-8"):
        read(path, encoding="utf-8")
    with pytest.raises(InputError, match="no encoding called 'russian'"):
        read(path, encoding="russian")


def test_parquet_with_an_index(tmp_path):
    CLEAN.set_index(["region", "period"]).to_parquet(tmp_path / "data")
    assert_same(read(tmp_path / "data"))


@pytest.mark.parametrize("version", [114, 118])
def test_stata_with_labels_and_single_precision(tmp_path, version):
    frame = CLEAN.astype({"policy": "float32", "wage": "float32", "skill": "float32"}).assign(
        region=CLEAN.region.map({"Québec": 24, "NA": 6, "OH": 39}),
        period=2022 - CLEAN.period,
        outcome=2 - CLEAN.outcome,
        school=np.tile([10, 20, 30], 24),
        age=np.tile([20, 90], 36),
    )
    labels = {
        "region": {24: "Québec", 6: "NA", 39: "OH"},
        "period": {1: "Q1 2021", 2: "Q2 2020", 3: "Q3 2019"},
        "outcome": {1: "Yes", 2: "No"},
        "male": {0: "Woman", 1: "Man"},
        "school": {10: "basic", 20: "high", 30: "college"},
        "age": {90: "90 and over"},
    }
    path = tmp_path / "data.dta"
    frame.to_stata(path, value_labels=labels, version=version)
    assert_same(read(path))
    assert_same(read(path, target=24, sources="06,39"))
    names = read(path, covariates="school,age").sample.covariates
    assert names == ("school=college", "school=high", "age")


def test_a_workbook_with_a_title_and_a_sheet_of_notes(tmp_path):
    path = tmp_path / "data.xlsx"
    dated = CLEAN.assign(period=pd.to_datetime(CLEAN.period.astype(str)), male=CLEAN.male == 1)
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["wage", "in dollars"]}).to_excel(book, sheet_name="Notes")
        dated.to_excel(book, sheet_name="Data", startrow=2, startcol=1, index=False)
        book.sheets["Data"]["A1"] = "A survey"
    assert_same(read(path))
    assert read_table(path, sheet="data").frame.index[0] == 4
    with pd.ExcelWriter(path, mode="a") as book:
        CLEAN.to_excel(book, sheet_name="Revised")
    with pytest.raises(InputError, match=r"'Data', 'Revised'.*`sheet`"):
        read(path)
    with pytest.raises(InputError, match="Did you mean 'Revised'"):
        read(path, sheet="revise")
    assert_same(read(path, sheet="revised"))


def test_a_fault_is_placed_by_the_row_of_the_file(tmp_path):
    lines = f"Title\n\n{TEXT}".split("\n")
    lines[39] = lines[39].replace(",7.0,", ",seven,")
    with pytest.raises(InputError, match=r"data.csv, column 'policy', row 40: 'seven'"):
        read(saved(tmp_path, "\n".join(lines)))


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("", "empty"),
        (TEXT.partition("\n")[0], "no rows of data"),
        (TEXT.replace("6.7", "6,7"), "row 2 has more cells than the header"),
        (TEXT.replace("\nOH", '\n"OH', 1), "quotation mark"),
        (TEXT.replace("male", "Skill ").replace("skill", "SKILL"), "columns 6 and 7"),
        (gzip.compress(TEXT.encode())[:-30], "damaged or cut off"),
        (b"PAR1 and no more", "damaged or cut off"),
        (b"\xd0\xcf\x11\xe0", "Save it as .xlsx"),
        (b"abc\0def" * 9, "not text"),
    ],
    ids=range(9),
)
def test_unreadable_files_are_explained(tmp_path, contents, message):
    with pytest.raises(InputError, match=message):
        read(saved(tmp_path, contents))


def test_paths_that_hold_no_table(tmp_path):
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        archive.writestr("data.csv", TEXT)
    for name, message in {
        "": "folder",
        "absent.csv": "Check the path",
        "data.zip": "Unpack",
    }.items():
        with pytest.raises(InputError, match=message):
            read(tmp_path / name)


def test_limits_on_size(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="limit of 20,000 columns"):
        read(saved(tmp_path, TEXT + "," * base.MOST_COLUMNS))
    monkeypatch.setattr(files, "MOST_BYTES", 10_000)
    with pytest.raises(InputError, match="holds more than"):
        read(saved(tmp_path, gzip.compress(TEXT.encode() + b"\n" * 10_000)))
