"""Files of Stata, SPSS, SAS and R, and the formats that are not read."""

import gzip
import lzma
import pickle
import subprocess
import sys
import zipfile
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata

from sdsim.data.all_regions import all_regions
from sdsim.data.layout import Columns, Layout
from sdsim.data.readers import base, files
from sdsim.data.readers.files import read_table
from sdsim.data.table import read_once, sample_from_table
from sdsim.errors import InputError
from tests.data.formats import WITH_LABELS, WRITERS, haven_column, r_frame, r_object, save, write_r
from tests.data.tables import FIELDS, assert_same, clean_table, read

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = clean_table()
CODES = {"Québec": 24, "NA": 6, "OH": 39}
BINARY = [form for form in WRITERS if form not in ("csv", "ascii.rds")]
NEW = ["sav", "zsav", "xpt", "rds", "rda"]


@pytest.mark.parametrize("form", WRITERS)
def test_each_format_gives_the_clean_sample_whatever_its_name(tmp_path, form):
    path = save(CLEAN, tmp_path, form)
    (tmp_path / "packed").write_bytes(gzip.compress(path.read_bytes()))
    for found in (read(path), read(tmp_path / "packed")):
        assert_same(found)
        assert not found.left_out and not found.warnings


def test_a_portable_spss_file(tmp_path):
    pyreadstat.write_por(CLEAN.replace("Québec", "QC").rename(columns=str.upper), tmp_path / "data")
    found, clean = read(tmp_path / "data", target="QC").sample, read(CLEAN).sample
    # Its numbers are written in base 30.
    np.testing.assert_allclose(found.target.x, clean.target.x, rtol=1e-12)


def test_a_portable_file_has_the_same_guards(tmp_path, monkeypatch):
    path = tmp_path / "data"
    pyreadstat.write_por(CLEAN[["policy", "skill"]].rename(columns=str.upper), path)
    monkeypatch.setattr(base, "MOST_CELLS", 100)
    with pytest.raises(InputError, match="72 rows of up to 2 cells, past the limit"):
        read_table(path)
    path.write_bytes(path.read_bytes() * 2)
    with pytest.raises(InputError, match="joined end to end"):
        read_table(path)


@pytest.mark.parametrize("form", ["sav", "xpt", "rds"])
def test_whole_numbers_stored_as_floats_name_regions_and_periods(tmp_path, form):
    coded = CLEAN.assign(region=CLEAN.region.map(CODES)).astype(float)
    coded.loc[0, "region"] = np.nan
    columns = Columns(covariates="skill")
    found = all_regions(read_once(save(coded, tmp_path, form), columns), columns, None, None)
    assert [rows.region for rows in found.regions] == ["24", "39", "6"]
    assert found.periods == ["2019", "2020", "2021"]


@pytest.mark.parametrize("form", WITH_LABELS)
def test_value_labels(tmp_path, form):
    coded = CLEAN.assign(region=CLEAN.region.map(CODES), outcome=2 - CLEAN.outcome)
    regions = {code: name for name, code in CODES.items()}
    path = save(coded, tmp_path, form, region=regions, outcome={1: "Yes", 2: "No"})
    assert_same(read(path))
    assert_same(read(path, target=24, sources="06,39"))


def test_declared_missing_values_are_missing(tmp_path):
    coded, blank = CLEAN.copy(), CLEAN.copy()
    coded.loc[[0, 1, 2], "skill"], blank.loc[[0, 1, 2], "skill"] = [-9, 97, 99], np.nan
    ranges = {"skill": [-9, {"lo": 97, "hi": 99}]}
    pyreadstat.write_sav(coded, tmp_path / "data.sav", missing_ranges=ranges)
    column = haven_column(coded.skill, {-9: "Refused"}, na_values=[-9.0], na_range=[97.0, 99.0])
    write_r(coded, tmp_path / "data.rds", {"skill": column})
    for name in ("data.sav", "data.rds"):
        found = read(tmp_path / name)
        assert_same(found, read(blank))
        assert found.left_out == {"no value of skill": 3}


@pytest.mark.parametrize("form", WITH_LABELS)
def test_regions_with_one_label_are_kept_apart(tmp_path, form):
    other = CLEAN[:24].assign(region=99, outcome=0, wage=np.nan)
    coded = pd.concat([CLEAN.assign(region=CLEAN.region.map(CODES)), other], ignore_index=True)
    path = save(coded, tmp_path, form, region={24: "Lake", 6: "NA", 39: "OH", 99: "Lake"})
    with pytest.raises(InputError, match=r"'Lake \(24\)' and 'Lake \(99\)'"):
        read(path, target="Lake")
    assert_same(read(path, target=24))
    assert_same(read(path, target="Lake (24)"))
    assert_same(read(path, target="Lake", where="region != 99"))
    columns = Columns(covariates="skill")
    regions = all_regions(read_once(path, columns), columns, None, None).regions
    assert [rows.region for rows in regions] == ["Lake (24)", "Lake (99)", "NA", "OH"]


@pytest.mark.parametrize("form", WITH_LABELS)
def test_categories_units_and_clusters_with_one_label_are_kept_apart(tmp_path, form):
    table = CLEAN.assign(town=np.tile([1, 2, 3], 24))
    path = save(table, tmp_path, form, town={1: "Ayr", 2: "Bath", 3: "Bath", 4: "Ayr"})
    layout = Layout(**FIELDS | {"covariates": "town", "categorical": "town", "unit": "town"})
    found, plain = (sample_from_table(source, layout, "town") for source in (path, table))
    assert found.sample.covariates == ("town=Bath (2)", "town=Bath (3)")
    for name in ("x", "unit", "cluster"):
        np.testing.assert_array_equal(*(getattr(f.sample.target, name) for f in (found, plain)))
    assert any("kept apart, as in 'Bath (2)' and 'Bath (3)'" in note for note in found.notes)
    (tmp_path / "people").mkdir()
    people = save(pd.DataFrame({"town": [3]}), tmp_path / "people", form, town={3: "Bath"})
    assert read(path, covariates="town", population=people).sample.population.x.tolist() == [[0, 1]]


def test_periods_with_one_label(tmp_path):
    coded = CLEAN.assign(period=CLEAN.period - 2018)
    assert_same(read(save(coded, tmp_path, "sav", period={1: "Spring", 2: "Fall", 3: "Spring"})))
    with pytest.raises(InputError, match="same label as another code"):
        read(save(coded, tmp_path, "sav", period={1: "2019", 2: "2020", 3: "2020"}))


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("form", ["114.dta", "118.dta", "sav"])
def test_text_in_a_code_page(tmp_path, form, labelled):
    """Stata 13 wrote the machine's code page, and later versions keep those bytes."""
    table, labels = CLEAN.replace("Québec", "Plze~-jih"), {}
    if labelled:
        table = CLEAN.assign(region=CLEAN.region.map(CODES))
        labels = {"region": {24: "Plze~-jih", 6: "NA", 39: "OH"}}
    path = save(table.rename(columns={"male": "muzx"}), tmp_path, form, **labels)
    data = path.read_bytes().replace(b"Plze~-jih", "Plzeň-jih".encode("cp1250"))
    path.write_bytes(data.replace(b"muzx", "mužů".encode("cp1250")))
    found = read(path, target="Plzeň-jih", covariates="skill,mužů", encoding="cp1250")
    np.testing.assert_array_equal(found.sample.target.x, read(CLEAN).sample.target.x)
    with pytest.raises(InputError, match=r"`encoding`.*no region 'Plzeň-jih'"):
        read(path, target="Plzeň-jih", covariates="skill")
    with pytest.raises(InputError, match="is not ascii text"):
        read(path, encoding="ascii")
    with pytest.raises(InputError, match="no encoding called 'czech'"):
        read(path, encoding="czech")


@pytest.mark.parametrize("form", ["114.dta", "118.dta", "sav", "xpt"])
def test_utf8_is_recognised_in_a_format_that_does_not_declare_it(tmp_path, form):
    path = save(CLEAN.replace("Québec", "Plze~~"), tmp_path, form)
    path.write_bytes(path.read_bytes().replace(b"Plze~~", "Plzeň".encode()))
    assert_same(read(path, target="Plzeň"))


def test_rs_own_types(tmp_path):
    days = pd.to_datetime(CLEAN.period.astype(str)).to_numpy().astype("datetime64[D]").astype(float)
    ids = np.arange(72) % 8 + 2**60
    table = CLEAN.assign(region=pd.Categorical(CLEAN.region), id=0, wide=0)
    columns = {
        "period": r_object(days, **{"class": ["Date"]}),
        "skill": r_object(CLEAN.skill.to_numpy(), dim=np.int32([72, 1])),
        "id": r_object(ids.view(float), **{"class": ["integer64"]}),
        "wide": r_object(np.zeros(144), dim=np.int32([72, 2])),
    }
    write_r(table, tmp_path / "data.rds", columns)
    assert_same(read(tmp_path / "data.rds", unit="id"), read(CLEAN.assign(id=ids), unit="id"))
    with pytest.raises(InputError, match="'wide' holds lists"):
        read(tmp_path / "data.rds", covariates="wide")


def test_r_text_without_a_mark_of_its_encoding(tmp_path):
    names = r_object(CLEAN.region.replace("Québec", "Plze~").to_numpy(dtype=str))
    for each in names.value:
        each.info.gp, each.value = 0, each.value.replace(b"~", "ň".encode("cp1250"))
    write_r(CLEAN, tmp_path / "data.rds", {"region": names}, format_version=2)
    assert_same(read(tmp_path / "data.rds", target="Plzeň", encoding="cp1250"))
    assert "Windows-1252" in read(tmp_path / "data.rds", target="Plzeò").notes[0]


def test_a_workspace_with_several_objects(tmp_path):
    path, table = tmp_path / "data.RData", r_frame(CLEAN)
    rdata.write_rda(path, {"n": 3, "names": table[["region"]], "survey": table})
    assert_same(read(path))
    rdata.write_rda(path, {"old": table[:60], "new": table})
    with pytest.raises(InputError, match=r"data frames \['old', 'new'\].*`sheet`"):
        read(path)
    assert_same(read(path, sheet="new"))
    rdata.write_rda(path, {"n": 3})
    with pytest.raises(InputError, match="no data frame"):
        read(path)


@pytest.mark.parametrize("form", BINARY)
def test_files_that_are_cut_off_or_joined_are_refused(tmp_path, form):
    path = save(CLEAN, tmp_path, form)
    data = path.read_bytes()
    path.write_bytes(data[: len(data) * 4 // 5 | 1])
    with pytest.raises(InputError, match="damaged or cut off"):
        read(path)
    path.write_bytes(data * 2)
    with pytest.raises(InputError, match="joined end to end"):
        read(path)


def test_a_stata_file_that_lost_only_its_labels_is_refused(tmp_path):
    path = save(CLEAN, tmp_path, "118.dta", male={0: "Woman", 1: "Man"})
    path.write_bytes(path.read_bytes().rpartition(b"<lbl>")[0])
    with pytest.raises(InputError, match="cut off"):
        read(path)


@pytest.mark.parametrize("form", NEW)
def test_the_limits_hold_in_each_format(tmp_path, monkeypatch, form):
    path = save(CLEAN, tmp_path, form)
    monkeypatch.setattr(base, "MOST_CELLS", 500)
    with pytest.raises(InputError, match="72 rows of up to 7 cells, past the limit"):
        read(path)
    monkeypatch.setattr(files, "MOST_BYTES", 10_000)
    path.write_bytes(lzma.compress(b"RDX3\n" + bytes(10_000)))
    with pytest.raises(InputError, match="holds more than"):
        read(path)


@pytest.mark.parametrize(
    ("contents", "name"),
    [
        (b"2019480001 7251\n2019060002 6700\n2020390003 7001\n", "fixed-width extract"),
        (CLEAN.to_json().encode(), "JSON"),
        (CLEAN.to_json(orient="records", indent=2).encode(), "JSON"),
        (CLEAN.to_html().encode(), "web page"),
        (pickle.dumps(CLEAN), "pickle"),
        (b"ARROW1\0\0", "Feather"),
        (b"SQLite format 3\0", "SQLite"),
        (b"**COMPRESSED** **COMPRESSED**", "CPORT"),
        (b"%PDF-1.7", "PDF"),
    ],
    ids=range(9),
)
def test_formats_that_are_not_read_are_named(tmp_path, contents, name):
    (tmp_path / "data").write_bytes(contents)
    with pytest.raises(InputError, match=f"{name}.*CSV"):
        read(tmp_path / "data")


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, contents in parts.items():
            archive.writestr(*change(name, contents))
    return path


def test_workbooks_that_are_not_read_are_named(tmp_path):
    usual = b"http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    strict = b"http://purl.oclc.org/ooxml/spreadsheetml/main"
    changes = {
        "Strict Open XML": lambda name, xml: (name, xml.replace(usual, strict)),
        "xlsb": lambda name, xml: (name.replace("workbook.xml", "workbook.bin"), xml),
        "OpenDocument": lambda name, xml: (name.replace("xl/workbook.xml", "content.xml"), xml),
    }
    for name, change in changes.items():
        with pytest.raises(InputError, match=f"{name}.*Save it as"):
            read(rewritten(save(CLEAN, tmp_path, "xlsx"), change))


def test_a_sheet_is_found_by_a_relative_link_as_excel_writes_it(tmp_path):
    def relative(name, xml):
        return name, xml.replace(b'Target="/xl/', b'Target="') if "workbook.xml" in name else xml

    assert_same(read(rewritten(save(CLEAN, tmp_path, "xlsx"), relative)))


def test_a_change_in_a_library_is_not_called_damage(tmp_path, monkeypatch):
    path = save(CLEAN, tmp_path, "xlsx")
    monkeypatch.delattr(openpyxl, "load_workbook")
    with pytest.raises(InputError, match="the library that reads this format failed") as error:
        read(path)
    assert "damaged" not in str(error.value)


def test_a_csv_file_loads_no_other_formats_library(tmp_path):
    program = (
        "import sys; from sdsim.data.readers.files import read_table; read_table(sys.argv[1]); "
        "assert not {'pyreadstat', 'rdata', 'openpyxl'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program, save(CLEAN, tmp_path, "csv")], check=True)


@pytest.mark.parametrize("suffix", ["sav", "zsav", "sas7bdat", "xpt"])
def test_files_that_spss_and_sas_wrote(shared_data, suffix):
    cells = read_table(shared_data / f"formats/sample.{suffix}")
    frame = cells.frame.rename(columns=str.lower)
    assert frame.mynum.tolist() == pytest.approx([1.1, 1.2, -1000.3, -1.4, 1000.3])
    assert frame.mychar.tolist() == list("abcde") and str(frame.mydate[1]) == "2018-05-06"
    assert cells.labels.get("mylabl") == ({1: "Male", 2: "Female"} if "sav" in suffix else None)


def test_sas_labels_come_from_a_catalogue_beside_the_file(shared_data, tmp_path, monkeypatch):
    path = tmp_path / "sample.sas7bdat"
    path.write_bytes((shared_data / "formats/sample.sas7bdat").read_bytes())
    (tmp_path / "formats.sas7bcat").write_bytes(b"not a catalogue")
    with pytest.raises(InputError, match=r"catalogue formats\.sas7bcat beside it cannot be read"):
        read_table(path)
    # No library writes a catalogue.
    catalogue = SimpleNamespace(value_labels={"BEST": {1.0: "one"}})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_, **__: (None, catalogue))
    labels = read_table(path).labels
    assert labels["mylabl"] == {1: "one"} and "mychar" not in labels


@pytest.mark.parametrize("name", ["one.Rds", "two.RData"])
def test_files_that_r_wrote(shared_data, name):
    frame = read_table(shared_data / f"formats/{name}", expected=["num", "fac"]).frame
    np.testing.assert_array_equal(frame["int"], [1, 2, 3, np.nan, np.nan, np.nan])
    np.testing.assert_array_equal(frame["log"], [1, 1, 0, 1, 0, np.nan])
    assert frame.fac.dropna().tolist() == ["james", "cecil", "zoe", "amber", "rob"]
    assert str(frame.tstamp1[1].date()) == "2017-02-03" and frame.tstamp2[3:].isna().all()


def test_statas_tagged_missing_values(shared_data):
    frame = read_table(shared_data / "formats/tagged-na-int.dta").frame
    np.testing.assert_array_equal(frame.x, [1, 2, 3, 4, 5, np.nan, np.nan, np.nan])


def test_project_star_reads_as_it_is(shared_data):
    roles = {"region": "schurban", "policy": "small", "outcome": "totalscore"}
    columns = Columns(covariates="boy,freelunch", where="aide == 0", **roles)
    opened = read_once(shared_data / "star.rda", columns)
    assert opened.notes == ["`where` kept 3,743 of 5,786 rows."]
    regions = all_regions(opened, columns, "tchid", None).regions
    assert [rows.region for rows in regions] == ["0", "1"]
    assert sum(map(len, regions)) == 3743
