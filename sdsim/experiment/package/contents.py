"""What a replication package says of itself: `code/package.json`, and the README."""

import os
import shlex
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from sdsim.errors import InputError
from sdsim.experiment.store.folder import STORE
from sdsim.experiment.store.manifest import Manifest
from sdsim.experiment.store.versions import OWN
from sdsim.saving import cannot_read, replacing

CONTENTS, README, REQUIREMENTS = "package.json", "README.md", "requirements.txt"
WRITTEN_BY = "Written by sdsim, which rewrites it with every run."


class Contents(BaseModel):
    """Files go by their places in the folder of code."""

    command: str = "run"
    """The command of sdsim that made the results."""
    study_file: str | None = None
    import_from: list[str] = ["."]
    data: dict[str, str | None] = {}
    """The data files that the study may read, each with the way to it from the run's folder."""
    arguments: dict[str, Any] | None = None
    """Those of a backtest, which has no study file."""


def code_folder(folder: Path) -> Path:
    """`code/`, unless that is a folder of the user's own."""
    usual = folder / "code"
    is_taken = usual.exists() and not (usual / CONTENTS).exists()
    return folder / STORE / "code" if is_taken or (folder / STORE / "code").exists() else usual


def read_contents(folder: Path) -> Contents | None:
    path = code_folder(folder) / CONTENTS
    try:
        return Contents.model_validate_json(path.read_bytes()) if path.is_file() else None
    except OSError as error:
        raise cannot_read(path, error) from None
    except ValidationError:
        raise InputError(f"{path} is damaged. Restore it, or delete {path.parent}.") from None


def copy_of(place: str, code: Path) -> Path:
    """Where the folder of code keeps a data file, even one that lay above the study's folder."""
    return code.joinpath(*("parent" if part == ".." else part for part in Path(place).parts))


def way_to(file: Path, folder: Path) -> str | None:
    """A relative path, unless it would spell out the absolute one."""
    file, folder = file.resolve(), folder.resolve()
    if file.parts[:2] != folder.parts[:2]:
        return None
    return Path(os.path.relpath(file, folder)).as_posix()


def write_description(folder: Path, contents: Contents, manifest: Manifest, pins: bytes) -> None:
    """Write package.json, the README and the requirements. A user's own files are left alone."""
    code = code_folder(folder)
    write_changed(code / CONTENTS, contents.model_dump_json(indent=1).encode())
    requirements = free_place(folder, REQUIREMENTS)
    write_changed(requirements, pins)
    readme = _readme(folder, contents, manifest, requirements.relative_to(folder).as_posix())
    write_changed(free_place(folder, README), readme.encode())


def free_place(folder: Path, name: str) -> Path:
    path = folder / name
    is_ours = path.is_file() and WRITTEN_BY.encode() in path.read_bytes()
    return path if is_ours or not path.exists() else code_folder(folder) / name


def write_changed(path: Path, content: bytes) -> None:
    if not (path.is_file() and path.read_bytes() == content):
        with replacing(path) as temporary:
            temporary.write_bytes(content)


def _readme(folder: Path, contents: Contents, manifest: Manifest, requirements: str) -> str:
    code = code_folder(folder)
    shown = code.relative_to(folder).as_posix()
    lines = [
        f"# {manifest.name}",
        "",
        f"These results come from sdsim {manifest.versions[OWN]} under Python "
        f"{manifest.versions['python']}. To check them, give these commands in this folder:",
        "",
        "```sh",
        f"pip install -r {requirements}",
        "sdsim verify .",
        "```",
        "",
        "That computes a sample of the stored records again, and rebuilds the summary from the "
        "store. `--all` computes every record. If pip cannot find that version of "
        f"`{OWN}`, install it from its source first.",
        "",
        f"`sdsim verify` and `sdsim replay` run the Python code in `{shown}/`, so use them only if "
        "you trust it. `sdsim report`, `export` and `merge` never run it.",
    ]
    if manifest.recipe is None and contents.arguments is None:
        lines += [
            "",
            "Some of the study's classes or values are in no file, as in a notebook. Define the "
            'study in Python again, and call `sdsim.verify(".", study)`.',
        ]
    elif contents.study_file:
        count = f" --replications {manifest.study['replications']}" * (contents.command == "run")
        again = f"sdsim {contents.command} {shlex.quote(contents.study_file)}{count} --out again"
        lines += ["", f"To compute everything afresh, go to `{shown}/` and give `{again}`."]
    if absent := [place for place in contents.data if not copy_of(place, code).exists()]:
        lines += [
            "",
            f"The study may read these data files, which are not included: {', '.join(absent)}. "
            "Give each to `sdsim verify` with `--data FILE`.",
        ]
    return "\n".join([*lines, "", f"<!-- {WRITTEN_BY} -->", ""])
