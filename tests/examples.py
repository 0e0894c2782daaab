"""Run the manual's examples. `make examples` writes what they print back into the pages.

A page runs from top to bottom, in an empty folder. Its fenced blocks are read so:

- A block whose first line is a comment with a file's name, as in `# first.toml`, is saved there.
- A `console` block has commands after `$ `, each followed by what it prints.
- A `python` block runs. If a `text` block comes next, that is what it prints.
- Output that ends with the line `...` is cut after as many paragraphs as it has now.
"""

import argparse
import io
import re
import shlex
import shutil
import sys
import tempfile
from contextlib import chdir, contextmanager, nullcontext, redirect_stdout
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

from sdsim.cli.main import main
from sdsim.experiment.execution import clusters

ROOT = Path(__file__).parents[1]
MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
_BORROWED = ("cps_2022_2023.csv.gz", "rand_hie.csv.gz", "star.rda")
_BLOCK = re.compile(r"^```(\w+)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.M | re.S)
_COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", re.M)
_FILE = re.compile(r"# ([\w-]+\.(?:toml|py))\n")
_NUMBER = re.compile(r"(-?\d+(?:\.\d+)?)")
_TIME = re.compile(r"\d+(\.\d+)? (ms|s|min|h|seconds?|minutes?|hours?)\b")
_CUT = "...\n"


class Output(NamedTuple):
    start: int
    shown: str
    printed: str


def borrowed(page):
    """The files of other people's data that a page needs."""
    return [name for name in _BORROWED if name in page.read_text(encoding="utf-8")]


def has_examples(page):
    return bool(re.search(r"^```(python|console)$", page.read_text(encoding="utf-8"), re.M))


@contextmanager
def one_worker():
    """Starting workers is most of a small study's cost, so all the examples share one."""
    with (
        clusters._local(1) as cluster,
        patch.object(clusters, "_local", lambda *_, **__: nullcontext(cluster)),
    ):
        yield


def outputs(page, data):
    """Each output that the page shows, beside what its example prints now."""
    found, names = [], {"__name__": "example"}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for name in borrowed(page):
            shutil.copy(data / name, name)
        for block in _BLOCK.finditer(page.read_text(encoding="utf-8")):
            language, body, shown = block.groups()
            if file := _FILE.match(body):
                Path(file[1]).write_text(body, encoding="utf-8")
            elif language == "console":
                for command in _COMMAND.finditer(body):
                    start, shown = block.start(2) + command.start(2), command[2]
                    found.append(Output(start, shown, cut(_printed(_run, command[1]), shown)))
            elif language == "python":
                printed = _printed(exec, compile(body, page.name, "exec"), names)
                if shown is not None:
                    found.append(Output(block.start(3), shown, cut(printed, shown)))
    return found


def _run(command):
    words = shlex.split(command.replace("\\\n", ""))
    assert words[0] == "sdsim", command
    with patch.object(sys, "argv", words):
        try:
            main()
        except SystemExit as end:
            assert not end.code, command


def _printed(function, *arguments):
    with redirect_stdout(io.StringIO()) as stream, patch.dict("os.environ", COLUMNS="100"):
        function(*arguments)
    return "".join(f"{line.rstrip()}\n" for line in stream.getvalue().strip("\n").splitlines())


def cut(printed, shown):
    if not shown.endswith(_CUT):
        return printed
    kept = shown.removesuffix(_CUT).strip()
    paragraphs = printed.rstrip().split("\n\n")[: len(kept.split("\n\n"))] if kept else []
    return "\n\n".join(paragraphs) + "\n" * bool(paragraphs) + _CUT


def agree(shown, printed):
    """The same words and whole numbers. Spacing, times and a decimal's last digit may differ."""
    first, second = (
        _NUMBER.split(" ".join(re.sub("-{3,}", "", _TIME.sub("", text)).split()))
        for text in (shown, printed)
    )
    return first[::2] == second[::2] and all(map(_close, first[1::2], second[1::2]))


def _close(*numbers):
    decimals = min(len(number.partition(".")[2]) for number in numbers)
    allowed = 1.5 * 10.0**-decimals if decimals else 0
    return abs(float(numbers[0]) - float(numbers[1])) <= allowed


def rewrite(page, data):
    text = page.read_text(encoding="utf-8")
    for start, shown, printed in reversed(outputs(page, data)):
        text = text[:start] + printed + text[start + len(shown) :]
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Rewrite the outputs that the manual shows.")
    parser.add_argument("pages", nargs="*", type=Path, default=MANUAL)
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared" / "data")
    asked = parser.parse_args()
    with one_worker():
        for page in filter(has_examples, asked.pages):
            if borrowed(page) and not asked.data.is_dir():
                print(f"Skipped {page.name}, which needs {asked.data}")
            else:
                rewrite(page.resolve(), asked.data.resolve())
                print(f"Rewrote {page.name}")
