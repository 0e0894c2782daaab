import pytest

from sdsim import InputError
from sdsim.experiment.study import file as study_file
from sdsim.experiment.study.file import MOST_BYTES, load_study
from tests.experiment.helpers import toy_file


@pytest.fixture
def file(tmp_path):
    return toy_file(tmp_path / "my studies")


def refusal(file):
    with pytest.raises(InputError) as caught:
        load_study(file)
    assert file.name in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_encodings_and_line_ends_give_the_same_study(file, encoding, newline):
    text = 'description = "Honoré"\n' + file.read_text("utf-8")
    file.write_bytes(text.replace("\n", newline).encode(encoding))
    study = load_study(file)[0]
    assert (study.name, study.description, len(study.grid)) == ("toy", "Honoré", 2)


def test_a_code_page_passes_in_a_comment_but_is_never_guessed_in_a_value(file):
    text = file.read_text("utf-8")
    file.write_bytes(f'name = "a" # Honoré\n{text}'.encode("cp1252"))
    assert load_study(file)[0].name == "a"
    file.write_bytes(f'\ndescription = "# Honoré"\n{text}'.encode("cp1252"))
    assert "line 2, is not UTF-8" in refusal(file)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("replications", "replicatons", "Did you mean 'replications'"),
        ("[estimators.", "[estimator.", "Did you mean 'estimators'"),
        ("n = [5, 8]", "n = [5, 8]\nn = [3]", "line 7"),
        ('"mine.py:Normal"', "“mine.py:Normal”", "straight quotes"),
        ("mine.py:Normal", "mine.py:Nromal", "Did you mean 'Normal'"),
        ("mine.py:Normal", "gone.py:Normal", "dgp.kind: Cannot read"),
        ("mine.py:Normal", "mine.py", "Give a file and a name"),
        ("mine.py:Mean", "no_such_package:Mean", "estimators.mean.kind: Cannot import"),
        ("[5, 8]", "[" * 30 + "]" * 30, "more than 20 deep"),
        ("[5, 8]", "[" * 5000 + "]" * 5000, "more than 20 deep"),
        ("n = ", "a." * 100_000 + "n = ", "more than 20 deep"),
        ("seed", "#" * MOST_BYTES + "\nseed", "the limit"),
    ],
    ids=lambda text: text[:20],
)
def test_an_error_names_the_file_and_the_place(file, old, new, message):
    file.write_text(file.read_text("utf-8").replace(old, new), "utf-8")
    assert message in refusal(file)


def test_a_fault_in_the_users_file_gives_its_line(file):
    file.with_name("mine.py").write_text("import sdsim\n1 / 0\n", "utf-8")
    assert "mine.py, line 2: ZeroDivisionError" in refusal(file)


def test_a_name_is_a_file_or_a_bundled_study(file, monkeypatch):
    monkeypatch.chdir(file.parent)
    assert load_study("toy", replications=7)[0].replications == 7
    monkeypatch.chdir(file.parents[1])
    monkeypatch.setattr(study_file, "bundled_studies", lambda: {"quickstart": file})
    assert load_study("quickstart")[1] == file
    with pytest.raises(InputError, match="Did you mean 'quickstart'"):
        load_study("quikstart")


def test_a_users_package_registers_a_design_by_entry_point(file, monkeypatch):
    info = file.with_name("mine-1.0.dist-info")
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: mine\nVersion: 1.0\n", "utf-8")
    (info / "entry_points.txt").write_text("[sdsim.designs]\nbell = mine:Normal\n", "utf-8")
    monkeypatch.syspath_prepend(file.parent)
    file.write_text(file.read_text("utf-8").replace("mine.py:Normal", "bell"), "utf-8")
    assert [cell.design.n for cell in load_study(file)[0].grid] == [5, 8]
