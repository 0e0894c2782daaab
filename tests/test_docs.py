"""The manual's examples print what it shows, its study files load, and its links lead somewhere."""

import re
import tomllib
from pathlib import Path

import pytest
from typer.main import get_command

import sdsim
from sdsim.cli.main import app
from sdsim.experiment.search.plan import Stress
from tests import examples

ROOT = Path(__file__).parents[1]
PAGES = sorted([ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("results/**/*.md")])


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


@pytest.fixture(scope="module")
def worker():
    with examples.one_worker():
        yield


@each(list(filter(examples.has_examples, examples.MANUAL)))
def test_examples_run_and_print_what_is_shown(page, worker, request):
    data = request.getfixturevalue("shared_data") if examples.borrowed(page) else None
    for _, shown, printed in examples.outputs(page, data):
        if not examples.agree(shown, printed):
            assert shown == printed, "Run `make examples`, and read the prose around the changes."


@pytest.mark.parametrize(
    ("printed", "agrees"),
    [
        ("bias   -0.0001 (0.002)\n-----\n40 fits in 12.5 s", True),
        ("bias 0.0002 (0.002)\n---\n40 fits in 3 s", False),
        ("bias 0.0000 (0.002)\n---\n41 fits in 3 s", False),
        ("RMSE 0.0000 (0.002)\n---\n40 fits in 3 s", False),
        ("bias 0.0000 (0.002)", False),
    ],
)
def test_only_spacing_times_and_last_digits_may_differ(printed, agrees):
    assert examples.agree("bias 0.0000 (0.002)\n---\n40 fits in 3 s", printed) == agrees


def test_rewriting_renews_stale_output_and_keeps_its_cut(tmp_path):
    page = tmp_path / "page.md"
    text = "```console\n$ sdsim --version\n...\n$ sdsim \\\n  --version\n{}\n```\n\n"
    text += "```python\nprint('a\\n\\nb')\n```\n\n```text\n{}\n...\n```\n"
    page.write_text(text.format("sdsim 0.0", "old"))
    examples.rewrite(page, None)
    assert page.read_text() == text.format(f"sdsim {sdsim.__version__}", "a")


@each([page for page in PAGES if blocks(page, "sh")])
def test_commands_that_are_not_run_have_real_flags(page):
    commands = get_command(app).commands
    text = "".join(blocks(page, "sh")).replace("\\\n", "")
    for name, rest in re.findall(r"\bsdsim (\w+)([^#\n]*)", text):
        command = commands[name].make_context(name, ["--help"], resilient_parsing=True).command
        flags = {flag for option in command.params for flag in option.opts}
        assert set(re.findall(r"--[\w-]+", rest)) <= flags | {"--help"}, name


@each([page for page in PAGES if blocks(page, "toml")])
def test_toml_examples_parse_and_whole_studies_load(page):
    for table in map(tomllib.loads, blocks(page, "toml")):
        assert table
        if "stress" in table:
            assert Stress(**table.pop("stress"))
        if {"dgp", "estimators"} <= table.keys() and ".py:" not in str(table):
            assert sdsim.Study(**table).grid


@each(PAGES)
def test_links_lead_to_files_and_headings(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text(encoding="utf-8")):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            slugs = [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
            assert anchor in slugs, link


def test_the_api_page_names_everything_public():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in sdsim.__all__ if f"| `{name}" not in page] == []


def test_the_readme_lists_every_page():
    listed = (ROOT / "README.md").read_text(encoding="utf-8").partition("## Documentation")[2]
    assert [page.name for page in ROOT.glob("docs/*.md") if f"/{page.name})" not in listed] == []


def test_the_version_is_the_same_everywhere():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert project["version"] == sdsim.__version__
    assert f"\nversion: {sdsim.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
