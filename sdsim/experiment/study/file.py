"""Finding, reading and writing study files."""

import codecs
import json
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sdsim.activity import activity
from sdsim.errors import InputError, suggest
from sdsim.experiment.study.bundled import bundled_studies
from sdsim.experiment.study.cluster import Cluster
from sdsim.experiment.study.statement import Study
from sdsim.saving import cannot_read

MOST_BYTES = 5_000_000
MOST_DEPTH = 20

KEYS_OF_CODE = ("kind", "index", "function")
DESIGN_DATA = ".design.npz"
_MARKS = {  # UTF-32's mark begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_HINTS = {
    "“”‘’": 'Use straight quotes (") in place of curly ones.',
    "\u00a0\u200b\ufeff": "The line holds an invisible character: type it again.",
    "−–": "Use a plain minus sign (-).",
    "\\": "Write a path with forward slashes, or in single quotes.",
}


@activity("Checking the study")
def load_study(study: Study | str | os.PathLike[str], **changes: Any) -> tuple[Study, Path | None]:
    """A study, with the changes that are not None, and its file if it has one."""
    changes = {name: value for name, value in changes.items() if value is not None}
    if isinstance(study, Study):
        return (study.replace(**changes) if changes else study), None
    if not isinstance(study, str | os.PathLike):
        raise InputError(f"Give a Study, a study file or a name, not a {type(study).__name__}.")
    file = find_study(study)
    table = read_toml(file)
    if "stress" in table:
        raise InputError(f"{file} states a search. Run it with `sdsim stress`.")
    return study_in(table | changes, file), file


def find_study(name: str | os.PathLike[str]) -> Path:
    """The file at that path, or else the bundled study of that name."""
    path, bundled = Path(name), bundled_studies()
    for candidate in (path, Path(f"{path}.toml"), bundled.get(str(name).removesuffix(".toml"))):
        if candidate and os.path.isfile(candidate):  # noqa: PTH113 (never raises)
            return candidate
    nearby = [str(file) for file in sorted(path.parent.glob("*.toml"))]
    raise InputError(
        f"There is no study file or bundled study called {str(name)!r}. "
        + suggest(str(name), [*bundled, *nearby])
    )


def study_in(table: dict[str, Any], path: Path) -> Study:
    """The study of a file's table. Python files that it names are found beside it, and run."""
    table = _rebased(table, path.resolve().parent)
    table.setdefault("name", re.sub(r"[^\w .+-]|^\W", "_", path.stem)[:100])
    try:
        return Study(**table).stated_in(path.resolve())
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix('Study: ')}") from None


def design_in(path: Path) -> dict[str, Any]:
    """The `[dgp]` table of a study file."""
    table = read_toml(path).get("dgp")
    if not (isinstance(table, dict) and "kind" in table):
        raise InputError(f"{path} has no [dgp] table with a kind. Name the design itself.")
    return _rebased(table, path.resolve().parent)


def _rebased(value: Any, folder: Path, key: str = "") -> Any:
    """A table with each "file.py:name" that stands for code, and each design's data file, made
    relative to the folder."""
    if isinstance(value, dict):
        return {name: _rebased(item, folder, name) for name, item in value.items()}
    if isinstance(value, list):
        return [_rebased(item, folder, key) for item in value]
    if not isinstance(value, str):
        return value
    if (key in KEYS_OF_CODE and ".py:" in value) or value.endswith(DESIGN_DATA):
        return str(folder / Path(value).expanduser())
    return value


def read_cluster(path: Path) -> Cluster:
    """The `[cluster]` table of a file."""
    table = read_toml(path).get("cluster")
    if not isinstance(table, dict):
        raise InputError(f"{path} has no [cluster] table.")
    try:
        return Cluster(**table)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise cannot_read(path, error) from None
    if len(content) > MOST_BYTES:
        raise InputError(f"{path} is over {MOST_BYTES:,} bytes, the limit for a study file.")
    return re.sub(r"\r+\n|\r", "\n", _decode(content, path)).rstrip("\x1a")


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    too_deep = InputError(f"{path} nests lists or tables more than {MOST_DEPTH} deep, the limit.")
    # The parser's time grows with the square of a dotted key's length.
    if re.search(rf"^[ \t\[]*(?:[\w\"'-]+ ?\. ?){{{MOST_DEPTH}}}", text, re.MULTILINE):
        raise too_deep
    try:
        table = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_show_line(text, error)}") from None
    if _is_deeper(table, MOST_DEPTH):
        raise too_deep
    return table


def _decode(content: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    if encoding:
        try:
            return content.decode(encoding)
        except UnicodeDecodeError:
            raise InputError(f"{path} is not a text file. Save it as UTF-8.") from None
    # The code page of a file that is not UTF-8 is unknown, but it does not matter in comments.
    text = content.decode("utf-8-sig", errors="replace")
    for number, line in enumerate(text.splitlines(), 1):
        if "\ufffd" in re.sub(r"""^((?:[^#"']|"[^"]*"|'[^']*')*+)#.*""", r"\1", line):
            raise InputError(
                f"{path}, line {number}, is not UTF-8: {line.strip()[:80]!r}. "
                "Save the file as UTF-8."
            )
    return text


def _show_line(text: str, error: ValueError) -> str:
    if not (found := re.search(r"at line (\d+)", str(error))):
        return ""
    line = text.split("\n")[int(found[1]) - 1]
    hints = [hint for marks, hint in _HINTS.items() if set(marks) & set(line)]
    return "\n".join(["", f"    {line.strip()[:200]}", *hints])


def _is_deeper(value: Any, depth: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    parts = value.values() if isinstance(value, dict) else value
    return depth == 0 or any(_is_deeper(part, depth - 1) for part in parts)


def toml_text(study: Mapping[str, Any]) -> str:
    """A study's keys as a file, with a section for each table and for each estimator."""
    lines = toml_lines({k: v for k, v in study.items() if not isinstance(v, Mapping)})
    for name, table in study.items():
        if name == "estimators":
            for label, options in table.items():
                lines += ["", f"[estimators.{_toml_key(label)}]", *toml_lines(options)]
        elif isinstance(table, Mapping):
            lines += ["", f"[{name}]", *toml_lines(table)]
    return "\n".join(lines) + "\n"


def toml_lines(table: Mapping[str, Any]) -> list[str]:
    return [f"{_toml_key(name)} = {toml_value(value)}" for name, value in table.items()]


def toml_value(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(toml_lines(value))} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml_value, value))}]"
    value = value.item() if hasattr(value, "item") else value
    if not isinstance(value, str | int | float):
        raise InputError(
            f"A study file cannot hold {value!r}. Name it by its kind or its place, as in "
            "'file.py:name', or leave `out` out and give the design to sdsim.Study."
        )
    return json.dumps(value, ensure_ascii=False)


def _toml_key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else toml_value(name)
