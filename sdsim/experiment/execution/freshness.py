"""Whether a child process would run the very code that the client has.

Users' own files travel with each batch. The library of designs and installed packages do not: a
child imports them, perhaps before they were edited, and perhaps from another copy.
"""

import hashlib
import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, NamedTuple, Self

import psutil

from sdsim.errors import InputError
from sdsim.experiment.study.user_code import LIBRARY, UserCode, is_installed


class Code(NamedTuple):
    """Classes go by "module:name"."""

    sent: dict[str, str]
    """The fingerprint of each class that travels."""
    imported: dict[str, set[str]]
    """The marks of each class that a child imports. One that agrees is enough."""

    @classmethod
    def of(cls, specs: Iterable[Any]) -> Self:
        sent, imported = {}, {}
        for one in UserCode(specs, [LIBRARY]).classes:
            name = f"{one.__module__}:{one.__qualname__}"
            if is_installed(one.__module__) and _imported(name) is one:
                imported[name] = _marks(one)
            else:
                sent[name] = UserCode([one]).fingerprint
        return cls(sent, imported)

    def check(self) -> None:
        for name, marks in self.imported.items():
            if not marks & _marks(resolve_name(name)):
                raise InputError(
                    f"its {name} is not the one that this process has loaded. If that file has "
                    "been edited since, start Python again"
                )


def edited_since(moment: float, modules: Iterable[str]) -> bool:
    for name in modules:
        with suppress(OSError, KeyError, TypeError):
            # Installing a package may give its files an old time of modification.
            status = os.stat(vars(sys.modules[name])["__file__"])  # noqa: PTH116 (thousands)
            if max(status.st_mtime, status.st_ctime) >= moment:
                return True
    return False


def _imported(name: str) -> Any:
    with suppress(Exception):
        return resolve_name(name)
    return None


def _marks(cls: type) -> set[str]:
    code = UserCode([cls], [LIBRARY])
    marks = {code.fingerprint}
    # Another's package may fill its globals as it is used, so equal files will do for it.
    is_anothers = not cls.__module__.startswith(f"{LIBRARY}.")
    if is_anothers and not edited_since(psutil.Process().create_time(), code.modules):
        with suppress(OSError, TypeError):
            file = Path(sys.modules[cls.__module__.partition(".")[0]].__file__ or "")
            files = sorted(file.parent.rglob("*.py")) if file.stem == "__init__" else [file]
            marks.add(hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest())
    return marks
