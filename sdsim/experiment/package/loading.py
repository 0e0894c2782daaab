"""Running the code in a folder of results, and never that of the project it was copied from."""

import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, chdir, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sdsim import registry
from sdsim.activity import tell
from sdsim.errors import InputError
from sdsim.experiment.package.contents import Contents, code_folder, copy_of, read_contents
from sdsim.experiment.store.manifest import Manifest
from sdsim.experiment.study.file import load_study
from sdsim.experiment.study.statement import Study
from sdsim.experiment.study.user_code import BUILT_IN, is_installed

_DEEPEST_STORE = 2
"""A map keeps a round's store in map/round-1."""
_ROOM_ABOVE = ("a", "b", "c", "code")
"""Code may read data from as far above its folder as ../../../data."""


def package_root(folder: Path) -> Path:
    """The folder whose package covers this one, which may be a round of a search."""
    for root in [folder, *folder.resolve().parents[:_DEEPEST_STORE]]:
        if (contents := read_contents(root)) and (root == folder or contents.command != "run"):
            return root
    return folder


class Unpacked:
    """A package's code, with its data files in their places."""

    def __init__(self, folder: Path, contents: Contents | None, code: Path) -> None:
        self.contents, self._folder, self._code = contents, folder, code
        self.table: pd.DataFrame | None = None
        """Stands in for a DataFrame that the package lacks."""
        self._has_warned = False

    @property
    def current_folder(self) -> str | None:
        """Where relative paths to the data start."""
        return str(self._code) if self.contents and self.contents.data else None

    @property
    def import_from(self) -> tuple[str, ...]:
        if not (self.contents and any(self._code.rglob("*.py"))):
            return ()
        return tuple(str(self._code / inner) for inner in self.contents.import_from)

    @property
    def absent_data(self) -> list[str]:
        places = self.contents.data if self.contents else ()
        return [place for place in places if not (self._code / place).exists()]

    def study(self, manifest: Manifest) -> Study:
        """The study of one of the package's stores."""
        if self.contents is None:
            return self._study_without_package(manifest)
        if self.contents.command == "backtest":
            raise InputError(f"{self._folder} holds a backtest, which has no samples to replay.")
        if manifest.recipe is None:
            raise InputError(
                f"The study of {self._folder} has classes or values that are in no file, as in a "
                "notebook. Define the study in Python again. Then sdsim.verify(folder, study) "
                "checks it, and study.draw(replication, cell) gives a sample."
            )
        return Study(**self.value(manifest.recipe))

    def value(self, stated: Any) -> Any:
        """What a part of a recipe stands for."""
        match stated:
            case list():
                return [self.value(item) for item in stated]
            case {"$named": name, "fields": fields}:
                return self._named(name)(**self.value(fields))
            case {"$named": name}:
                return self._named(name)
            case {"$code": place}:
                return str(self._code / place)
            case {"$file": place}:
                return str(self._data_file(place))
            case {"$frame": place} if self.table is not None and place in self.absent_data:
                return self.table
            case {"$frame": place}:
                file = self._data_file(place)
                return (
                    pd.read_parquet(file)
                    if file.resolve().suffix == ".parquet"
                    else str(file.resolve())
                )
            case {"$tuple": items}:
                return tuple(self.value(items))
            case {"$array": items}:
                return np.array(self.value(items))
            case {"$items": pairs}:
                return dict(self.value(pairs))
            case {"$path": text}:
                return Path(text)
            case {"$float": text}:
                return float(text)
            case dict():
                return {name: self.value(item) for name, item in stated.items()}
        return stated

    def _named(self, name: str) -> Any:
        if ":" not in name:
            return registry.find(name) or registry.load("estimators", name)
        return registry.named(str(self._code / name) if ".py:" in name else name)

    def _data_file(self, place: str) -> Path:
        if not (self._code / place).exists():
            raise InputError(
                f"{self._folder} needs the data file {place}, which it does not hold. Give it with "
                "--data FILE, or in Python give sdsim.verify the study or the table. To keep it in "
                "the folder, give the command that made it again with --with-data."
            )
        return (self._code / place).resolve()

    def _study_without_package(self, manifest: Manifest) -> Study:
        """sdsim 0.2 stored no code, only the absolute paths of its files."""
        stated = {key: value for key, value in manifest.study.items() if key != "precision"}
        try:
            study = Study(**stated)
        except InputError as error:
            if manifest.study_file is None or manifest.recipe:
                raise InputError(
                    f"{self._folder} holds no copy of its code, and its study cannot be rebuilt "
                    f"({error}) Give the command that made it again, which checks its records and "
                    "adds that copy. Or call sdsim.verify(folder, study) in Python."
                ) from None
            study = load_study(manifest.study_file)[0]
        if (study.file or ".py:" in str(stated)) and not self._has_warned:
            self._has_warned = True
            tell(f"Warning: {self._folder} holds no copy of its code, so the original files run.")
        return study


@contextmanager
def unpacked(folder: Path, data: Sequence[Path] = ()) -> Iterator[Unpacked]:
    """Inside, imports and relative paths lead to a temporary copy of the package's code.

    `data` are the files that the package lacks.
    """
    root = package_root(folder)
    if (contents := read_contents(root)) is None:
        yield Unpacked(folder, None, folder)
        return
    with tempfile.TemporaryDirectory(prefix="sdsim-") as top, ExitStack() as stack:
        code = Path(top).resolve().joinpath(*_ROOM_ABOVE)
        shutil.copytree(code_folder(root), code, copy_function=shutil.copyfile)
        for inner in [code, *code.rglob("*/")]:  # an archive may be read-only
            inner.chmod(0o700)
        for place, file in _data_files(root, contents, data).items():
            if (link := code / place).resolve().is_relative_to(Path(top).resolve()):
                _link(link, file)
        package = Unpacked(folder, contents, code)
        stack.enter_context(_importing_from(list(map(Path, package.import_from))))
        if package.current_folder:
            stack.enter_context(chdir(package.current_folder))
        yield package


def _data_files(root: Path, contents: Contents, given: Sequence[Path]) -> dict[str, Path]:
    """By place: the file given, the package's copy, or the original if it is still there."""
    found = {}
    for place, way in contents.data.items():
        candidates = [copy_of(place, code_folder(root)), *([root / way] if way else [])]
        if file := next(filter(Path.is_file, candidates), None):
            found[place] = file
    for file in given:
        if not file.is_file():
            raise InputError(f"--data: there is no file {file}.")
        places = [place for place in contents.data if Path(place).name == file.name]
        if not places and len(contents.data) == 1 and len(given) == 1:
            places = list(contents.data)
        found |= dict.fromkeys(places or [file.name], file)
    return {place: file.resolve() for place, file in found.items()}


def _link(link: Path, file: Path) -> None:
    link.parent.mkdir(parents=True, exist_ok=True)
    link.unlink(missing_ok=True)
    try:
        link.symlink_to(file)
    except OSError:  # Windows may forbid links
        shutil.copyfile(file, link)


@contextmanager
def _importing_from(folders: list[Path]) -> Iterator[None]:
    """Modules of the same names that this process has imported stand aside meanwhile."""
    files = (file.relative_to(folder) for folder in folders for file in folder.rglob("*.py"))
    names = {file.parts[0].removesuffix(".py") for file in files}
    names -= BUILT_IN | sys.stdlib_module_names

    def take_out() -> dict[str, Any]:
        return {
            name: sys.modules.pop(name)
            for name in list(sys.modules)
            if name.startswith(registry.FILE_MODULE_PREFIX)
            or (name.partition(".")[0] in names and not is_installed(name))
        }

    path, modules = list(sys.path), take_out()
    sys.path[:0] = map(str, folders)
    try:
        yield
    finally:
        take_out()
        sys.modules.update(modules)
        sys.path[:] = path
