"""Joining the replications of several folders of one study."""

import ast
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from sdsim.activity import tell
from sdsim.errors import InputError
from sdsim.experiment.package.contents import (
    CONTENTS,
    REQUIREMENTS,
    Contents,
    code_folder,
    free_place,
    read_contents,
    way_to,
    write_changed,
    write_description,
)
from sdsim.experiment.package.python_files import parsed
from sdsim.experiment.store.agreement import differences_between, usual_sizes
from sdsim.experiment.store.folder import (
    STORE,
    read_manifest,
    read_records,
    stored_records,
    writing,
)
from sdsim.experiment.store.manifest import FORMAT_VERSION, Manifest
from sdsim.experiment.store.shards import read_shards, shard_files
from sdsim.experiment.store.versions import OWN, version_changes
from sdsim.experiment.study.cells import describe
from sdsim.experiment.study.outputs import Record

_REPLICATIONS_COMPARED = 20


def merge(folders: Sequence[Path], out: Path) -> xr.Dataset:
    """The union of the folders and of what `out` holds. `out` can be run on afterwards.

    A replication that is in several folders counts once.
    """
    if shard_files(out / STORE) and read_manifest(out):
        folders = [out, *(folder for folder in folders if folder.resolve() != out.resolve())]
    manifest = _joint_manifest(folders)
    _check_common_records(folders, manifest)
    with writing(out, manifest) as store:
        for folder in folders:
            if folder.resolve() == out.resolve():
                continue
            for path, table in read_shards(folder / STORE):
                if table is None:
                    tell(f"{path} is damaged, and left out.")
                else:
                    store.add(table)
                    store.save()
        _merge_packages(folders, out, store.records.manifest)
        return store.finish(report=True)


def _joint_manifest(folders: Sequence[Path]) -> Manifest:
    joint, *others = map(_manifest, folders)
    for folder, other in zip(folders[1:], others, strict=True):
        builds = [(one.design.build or f"sdsim {one.versions[OWN]}") for one in (joint, other)]
        if builds[0] != builds[1] and not _have_the_same_code(folders[0], folder):
            raise InputError(
                f"{folder} was last run with {builds[1]}, and {folders[0]} with {builds[0]}. Give "
                "each folder's `sdsim run` again under one installation, which checks its records. "
                "Then merge them."
            )
        changes = other.changes_from(joint)
        if not changes and (other.cells, other.dimensions) != (joint.cells, joint.dimensions):
            changes = ["the cells of the sweep"]
        if changes:
            raise InputError(
                f"{folder} differs from {folders[0]}: {'; '.join(changes)}. "
                "Merge only runs of one study."
            )
        if newer := version_changes(joint.versions, other.versions):
            tell(f"Warning: {folder} was run with {newer}. Its numbers may differ.")
        estimators = list(dict.fromkeys(joint.estimators + other.estimators))
        counts = list(map(max, joint.replications, other.replications))
        study = other.study | {
            "estimators": joint.study["estimators"] | other.study["estimators"],
            "replications": max(joint.study["replications"], other.study["replications"]),
        }
        skipped = joint.skipped | other.skipped
        for name in joint.skipped.keys() & other.skipped.keys():
            skipped[name] = sorted(set(joint.skipped[name]) & set(other.skipped[name]))
        recipe = None
        if joint.recipe and other.recipe:
            recipe = other.recipe | {
                "estimators": joint.recipe["estimators"] | other.recipe["estimators"],
                "replications": study["replications"],
            }
        joint = other.continuing(joint, folder)
        joint.skipped, joint.recipe = skipped, recipe
        joint.estimators, joint.replications, joint.study = estimators, counts, study
    return joint.model_copy(update={"format_version": FORMAT_VERSION})


def _have_the_same_code(*folders: Path) -> bool:
    """Under another Python or an edited sdsim, fingerprints cannot tell. The copied files can."""
    found = set()
    for folder in folders:
        manifest, code = _manifest(folder), code_folder(folder)
        if manifest.recipe is None:
            return False
        release = manifest.design.build.partition(" (")[0]
        files = {(file.relative_to(code), ast.dump(parsed(file))) for file in code.rglob("*.py")}
        found.add((release, frozenset(files)))
    return len(found) == 1


def _check_common_records(folders: Sequence[Path], manifest: Manifest) -> None:
    """A merge runs no code, but it can compare true values, and records that two folders have."""
    cells = dict(zip(manifest.cells, map(describe, manifest.swept_values()), strict=True))
    first: dict[tuple[str, str, int], tuple[Path, Record]] = {}
    for folder in folders:
        records = read_records(folder, manifest)
        among = records.repeatable()
        among &= np.arange(among.shape[2]) < _REPLICATIONS_COMPARED
        stored = stored_records(folder, records, among, records.has_truth)
        sizes = usual_sizes(record for _, record in stored)
        for cell, record in stored:
            key = cell, record.estimator, record.replication
            owner, earlier = first.setdefault(key, (folder, record))
            found = differences_between(cells[cell], earlier, record, sizes[record.estimator])
            if found and earlier.status == record.status:  # a failure may have a passing cause
                raise InputError(
                    f"{folder} differs from {owner}: {found[0]}. Merge only runs of one study."
                )


def _merge_packages(folders: Sequence[Path], out: Path, manifest: Manifest) -> None:
    """Copy the folders' code, without running any. Of two versions of a file, the later stands."""
    packages = {folder: contents for folder in folders if (contents := read_contents(folder))}
    joint, files, pins = Contents(), dict[Path, bytes](), b""
    for folder, contents in packages.items():
        code = code_folder(folder)
        for file in sorted(filter(Path.is_file, code.rglob("*"))):
            place, content = file.relative_to(code), file.read_bytes()
            if file.suffix == ".py" and files.get(place, content) != content:
                tell(
                    f"Warning: the folders have different versions of {place}, and that of "
                    f"{folder} is kept. Check it with `sdsim verify {out}`."
                )
            if file.is_symlink() or "__pycache__" in place.parts:
                continue
            files[place] = content
        ways = {name: way and way_to(folder / way, out) for name, way in contents.data.items()}
        joint.study_file, joint.data = contents.study_file, joint.data | ways
        joint.import_from = list(dict.fromkeys(joint.import_from + contents.import_from))
        if (requirements := free_place(folder, REQUIREMENTS)).is_file():
            pins = requirements.read_bytes()
    if packages:
        code = code_folder(out)
        for place in sorted(files, key=lambda place: place != Path(CONTENTS)):
            write_changed(code / place, files[place])
        write_description(out, joint, manifest, pins)


def _manifest(folder: Path) -> Manifest:
    if manifest := read_manifest(folder):
        return manifest
    raise InputError(f"{folder} holds no replications to merge. Give folders that runs wrote.")
