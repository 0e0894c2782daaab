"""Checking stored records by computing them again.

A record depends only on the seed, the cell, the replication and the code. So if the code still
gives a sample of the stored records, it is taken to be the code that gave them all.
"""

from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np
from distributed import Client

from sdsim.activity import activity
from sdsim.arrays import Bools
from sdsim.document import counted
from sdsim.experiment.execution.child import Workspace
from sdsim.experiment.execution.dispatch import Dispatcher
from sdsim.experiment.execution.workload import Workload
from sdsim.experiment.progress import Progress
from sdsim.experiment.store.agreement import Difference, differences_between, usual_sizes
from sdsim.experiment.store.manifest import Manifest
from sdsim.experiment.store.records import Records
from sdsim.experiment.store.shards import from_table
from sdsim.experiment.store.versions import SOURCE, versions
from sdsim.experiment.study.outputs import MAIN_OUTPUTS, TRUTH, Record
from sdsim.experiment.study.statement import Study

_SHARE_OF_A_RUN = 0.01
_FEWEST, _USUAL, _USUAL_SECONDS = 2, 32, 5.0
"""However short a run is, it checks the fewest replications, or the usual number if quick."""
_ENOUGH = 200
_FEWEST_FAILURES = 3
"""An estimator has changed if this many records, and all that were sound, now fail."""
_OF_THE_MACHINE = ("machine", "timeout")

Place = tuple[int, str, int]
"""The position of a cell, an estimator's label and a replication."""


@dataclass
class Comparison:
    """How recomputed records compare with the stored ones. True values go by the empty label."""

    checked: Counter[str] = field(default_factory=Counter)
    """The number of records, by estimator."""
    differences: list[Difference] = field(default_factory=list)
    """One for each record that differs, where the code agrees with itself."""
    unrepeatable: list[Difference] = field(default_factory=list)
    """One for each record that differs, where the code gives other numbers each time."""
    failures: list[Difference] = field(default_factory=list)
    """One for each record that failed then or fails now. That may have a passing cause."""
    new_outputs: dict[str, set[str]] = field(default_factory=dict)
    """By estimator, the outputs that an earlier sdsim did not give."""

    @property
    def agrees(self) -> bool:
        return not (self.differences or self.unrepeatable or self.failures)

    @property
    def design_differs(self) -> bool:
        return any(not one.estimator for one in self.differences)

    @property
    def changed_estimators(self) -> list[str]:
        return list(dict.fromkeys(one.estimator for one in self.differences if one.estimator))

    def add(self, other: "Comparison") -> None:
        self.checked += other.checked
        self.differences += other.differences
        self.unrepeatable += other.unrepeatable
        self.failures += other.failures
        self.new_outputs |= other.new_outputs

    def doubts(self) -> Iterator[str]:
        """What could not be checked, in sentences."""
        for label, one in {one.estimator: one for one in reversed(self.unrepeatable)}.items():
            yield (
                f"{label or 'the design'} gives other numbers each time, so its records cannot be "
                f"checked: {one}. Draw random numbers only from the design's `rng`, or from "
                "`context.rng()`."
            )
        if self.failures:
            yield (
                f"{counted(len(self.failures), 'record')} failed in only one of the two "
                f"computations: {self.failures[0]}. Once the cause is gone, a run with --retry "
                "computes the failed records again."
            )
        for label, names in self.new_outputs.items():
            yield (
                f"{label or 'the design'} now also gives {', '.join(sorted(names))}, which its "
                "stored records lack." + (" A run with --redo fills that in." if label else "")
            )

    def __str__(self) -> str:
        if not self.checked:
            return "Nothing was recomputed."
        truths = self.checked[TRUTH[0]]
        text = (
            f"Recomputed {counted(self.checked.total() - truths, 'record')}, and the true values "
            f"of {counted(truths, 'cell')}."
        )
        if self.agrees:
            return f"{text} All agree."
        faults = [*self.differences, *self.unrepeatable, *self.failures]
        sound = [label for label in self.checked if label not in {one.estimator for one in faults}]
        lines = [text]
        counts = Counter(one.estimator for one in self.differences)
        for label, count in counts.items():
            example = next(one for one in self.differences if one.estimator == label)
            share = f"{count:,} of {self.checked[label]:,}"
            lines.append(
                f"  Different: {label or 'true values'} ({share}). For example, {example}."
            )
        if sound:
            lines.append(f"  The same: {', '.join(label or 'true values' for label in sound)}.")
        return "\n".join(lines)


def compare(
    study: Study,
    stored: Iterable[tuple[str, Record]],
    client: Client,
    manifest: Manifest | None = None,
    progress: Progress | None = None,
    workspace: Workspace | None = None,
) -> Comparison:
    """Compute some records of a study again, and compare. Each comes with its cell's key.

    `manifest` gives the keys of the study's cells in the store, and says which sdsim ran there.
    """
    keys = manifest.cells if manifest else [cell.key for cell in study.grid]
    positions = {key: position for position, key in enumerate(keys)}
    old = {(positions[key], one.estimator, one.replication): one for key, one in stored}
    sources = {run["versions"].get(SOURCE) for run in manifest.runs} if manifest else {None}
    may_gain_outputs = sources != {versions()[SOURCE]}
    progress = progress or Progress(shown=False)

    found = Comparison(Counter(label for _, label, _ in old))
    new, scales = _recompute(study, old, client, progress, workspace), usual_sizes(old.values())
    broken = _always_failing_now(old, new)
    differing: dict[Place, list[Difference]] = {}
    for place, record in old.items():
        cell, label, now = str(study.grid[place[0]]), place[1], new[place]
        if may_gain_outputs and record.status == "ok":
            if gained := {one[0] for one in now.values} - {one[0] for one in record.values}:
                found.new_outputs.setdefault(label, set()).update(gained)
            now = now._replace(values={c: v for c, v in now.values.items() if c[0] not in gained})
        if differences := differences_between(cell, record, now, scales[label]):
            if now.status == record.status or label in broken:
                differing[place] = differences
            else:
                found.failures.append(differences[0])

    suspects = {label for _, label, _ in differing}
    # Those that differ come first. The others may show a random outcome that happened to agree.
    places = [place for place in dict.fromkeys([*differing, *old]) if place[1] in suspects]
    again = _recompute(
        study, _first_of_each(places), client, progress, workspace, in_new_processes=True
    )
    varying: defaultdict[str, set[str]] = defaultdict(set)
    for place, record in again.items():
        if not {record.status, new[place].status} & {*_OF_THE_MACHINE}:
            between = differences_between("", new[place], record, scales[place[1]])
            varying[place[1]] |= {one.output for one in between}
    for (_, label, _), differences in differing.items():
        # An extra output that varies, such as a timing, is no excuse for the main ones.
        main = {*MAIN_OUTPUTS, "truth", "status"}
        if varying[label] and not varying[label] & main:
            steady = [one for one in differences if one.output in main]
        else:
            steady = [] if varying[label] else differences
        (found.differences if steady else found.unrepeatable).append((steady or differences)[0])
    return found


def _recompute(
    study: Study,
    places: Iterable[Place],
    client: Client,
    progress: Progress,
    workspace: Workspace | None,
    *,
    in_new_processes: bool = False,
) -> dict[Place, Record]:
    if not (places := list(places)):
        return {}
    labels = {label: position for position, label in enumerate(study.compared)}
    shape = len(study.grid), len(labels), max(replication for *_, replication in places) + 1
    wanted, truths = np.zeros(shape, bool), np.zeros(shape[0], bool)
    for cell, label, replication in places:
        if (label, replication) == TRUTH:
            truths[cell] = True
        else:
            wanted[cell, labels[label], replication] = True
    positions = [str(position) for position in range(len(study.grid))]
    workload = Workload(
        study, versions(), positions, in_new_processes=in_new_processes, workspace=workspace
    )
    workload.assign(wanted, truths)
    records = {}
    with (
        activity("Recomputing stored records", len(places)) as recomputing,
        closing(Dispatcher(client, workload, progress).tables()) as tables,
    ):
        for table in tables:
            for cell_position, record in () if table is None else from_table(table):
                records[int(cell_position), record.estimator, record.replication] = record
                recomputing.advance()
    return records


def _always_failing_now(old: Mapping[Place, Record], new: Mapping[Place, Record]) -> set[str]:
    statuses = defaultdict(list)
    for place, record in old.items():
        if record.status == "ok":
            statuses[record.estimator].append(new[place].status)
    return {
        label
        for label, now in statuses.items()
        if len(now) >= _FEWEST_FAILURES and set(now) <= {"error", "crash"}
    }


def _first_of_each(places: Iterable[Place]) -> Iterator[Place]:
    counts: Counter[str] = Counter()
    for place in places:
        counts[place[1]] += 1
        if counts[place[1]] <= _USUAL:
            yield place


def spread(
    among: Bools, seed: int, first: Sequence[bool] | Bools = ()
) -> Iterator[tuple[int, int]]:
    """The cell and number of each replication that has one of these records, in a random order.

    The cells take turns, those marked in `first` before the others. The order begins with a
    replication of each estimator.
    """
    rng, stored = np.random.default_rng([seed, int(among.sum())]), np.asarray(among.any(axis=1))
    cells = rng.permutation(np.flatnonzero(stored.any(axis=1))).tolist()
    if len(first):
        cells.sort(key=lambda cell: not first[cell])
    unseen, opening = among.any(axis=(0, 2)), []
    while unseen.any():
        estimator = unseen.argmax()
        cell = next(cell for cell in cells if among[cell, estimator].any())
        replication = int(rng.choice(np.flatnonzero(among[cell, estimator])))
        unseen &= ~among[cell, :, replication]
        stored[cell, replication] = False
        opening.append((cell, replication))
        cells.append(cells.pop(cells.index(cell)))
    yield from opening
    turns: deque[tuple[int, Iterator[int] | None]] = deque((cell, None) for cell in cells)
    while turns:
        cell, left = turns.popleft()
        left = left or iter(rng.permutation(np.flatnonzero(stored[cell])))
        if (chosen := next(left, None)) is not None:
            yield cell, int(chosen)
            turns.append((cell, left))


def sample_before_adding(records: Records, among: Bools, planned: Bools) -> tuple[Bools, Bools]:
    """Which of some records to recompute before a run, and which cells' true values.

    They cost a small share of the `planned` records, going by the times of the stored ones.
    """
    counts, totals = among.sum(axis=2), records.seconds.sum(axis=2, where=among)
    usual = totals.sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
    each = np.where(counts, totals / np.maximum(counts, 1), usual)
    most_seconds = _SHARE_OF_A_RUN * (each * planned.sum(axis=2)).sum()
    # Stored times leave out the drawing of samples, so the number of these is held down too.
    most = min(_SHARE_OF_A_RUN * planned.any(axis=1).sum(), max(_ENOUGH, len(among)))

    chosen, truths = np.zeros_like(among), np.zeros(len(among), bool)
    unseen, spent = among.any(axis=(0, 2)), 0.0
    order = spread(among, records.manifest.seed, np.asarray(planned.any(axis=(1, 2))))
    for count, (cell, replication) in enumerate(order, 1):
        spent += records.seconds[cell, :, replication].sum(where=among[cell, :, replication])
        spent += 0 if truths[cell] else records.truth_seconds[cell]
        is_affordable = (count <= most and spent <= most_seconds) or (
            count <= _USUAL and spent <= _USUAL_SECONDS
        )
        if not (is_affordable or count <= _FEWEST or unseen.any()):
            break
        chosen[cell, :, replication], truths[cell] = among[cell, :, replication], True
        unseen &= ~among[cell, :, replication]
    if not chosen.any():  # every estimator is new or redone, but the true values will stay
        known = np.flatnonzero(records.has_truth)
        is_quick = np.cumsum(records.truth_seconds[known]) <= _USUAL_SECONDS
        truths[known[: np.clip(is_quick.sum(), _FEWEST, _USUAL)]] = True
    return chosen, truths
