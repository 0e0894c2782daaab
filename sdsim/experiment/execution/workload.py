"""What is left to compute, cut into batches that each take a few seconds."""

from collections import deque
from collections.abc import Sequence
from functools import cached_property
from itertools import compress
from uuid import uuid4

import numpy as np

from sdsim.arrays import Bools
from sdsim.errors import InputError
from sdsim.experiment.execution.child import Batch, Workspace
from sdsim.experiment.execution.freshness import Code
from sdsim.experiment.study.identity import stream_key
from sdsim.experiment.study.statement import Study
from sdsim.experiment.study.user_code import UserCode

_BATCH_SECONDS = 2.0
_SHORTEST_BATCH_SECONDS = 0.2
_SECONDS_BETWEEN_TASKS = 0.05
"""On a large cluster, batches lengthen so that the client gets no more than one in this time."""
_LARGEST_BATCH = 5_000


class Workload:
    """Cells take turns, so partial results cover them all, and each one's cost is soon known."""

    def __init__(
        self,
        study: Study,
        versions: dict[str, str],
        keys: Sequence[str] = (),
        *,
        in_new_processes: bool = False,
        workspace: Workspace | None = None,
    ) -> None:
        """`keys` are the cells' keys in the store, if not their own."""
        self.study, self.versions = study, versions
        self._keys = keys or [cell.key for cell in study.grid]
        self._in_new_processes, self._workspace = in_new_processes, workspace or Workspace()
        self.cost = np.full(len(study.grid), np.nan)
        """The seconds that a replication of each cell took in its latest batch."""
        self.unfinished = np.zeros(len(study.grid), np.int64)
        self.run = uuid4().hex
        self._turns: deque[int] = deque()
        self._pickled_designs: dict[int, tuple[bytes, int]] = {}
        self._specs = [*study.compared.values(), *(cell.design for cell in study.grid)]
        self._code = UserCode(self._specs)

    def assign(self, missing: Bools, needs_truth: Bools) -> None:
        """Take on the records marked in an array of cells by estimators by replications."""
        self._missing, self._needs_truth = missing, needs_truth.copy()
        self._waiting = [np.flatnonzero(row) for row in np.asarray(missing.any(axis=1))]
        self.unfinished = np.array([len(waiting) for waiting in self._waiting])
        self._turns = deque(np.flatnonzero((self.unfinished > 0) | needs_truth).tolist())

    def __bool__(self) -> bool:
        return bool(self._turns)

    def next_batch(self, slots: int) -> tuple[int, Batch]:
        cell = self._turns.popleft()
        size = self._size(cell, slots)
        chosen, self._waiting[cell] = np.split(self._waiting[cell], [size])
        labels = tuple(self.study.compared)
        lacking = self._missing[cell][:, chosen].T.tolist()
        work = [
            (replication, labels if all(lacks) else tuple(compress(labels, lacks)))
            for replication, lacks in zip(chosen.tolist(), lacking, strict=True)
        ]
        with_truth, self._needs_truth[cell] = bool(self._needs_truth[cell]), False
        design, key = (
            self._pickled_designs.pop(cell)
            if cell in self._pickled_designs
            else self._pickled_design(cell)
        )
        if len(self._waiting[cell]):
            self._turns.append(cell)
            self._pickled_designs[cell] = design, key
        study = self.study
        return cell, Batch(
            run=self.run,
            cell=self._keys[cell],
            design=design,
            estimators=self._estimators,
            code=self._expected,
            seed=study.seed,
            stream_key=key,
            time_limit=study.time_limit,
            with_truth=with_truth,
            work=work,
            in_new_process=self._in_new_processes,
            workspace=self._workspace,
        )

    def finished(self, cell: int, replications: int, seconds: float) -> None:
        self.unfinished[cell] -= replications
        if replications and seconds:
            self.cost[cell] = seconds / replications

    def seconds_left(self) -> float | None:
        """On one core. Cells not yet timed count as typical."""
        known = ~np.isnan(self.cost)
        if not known.any():
            return None
        return float(np.where(known, self.cost, np.median(self.cost[known])) @ self.unfinished)

    def _size(self, cell: int, slots: int) -> int:
        if np.isnan(self.cost[cell]):
            return 1
        # Batches shrink toward the end, so that all workers finish together.
        share = (self.seconds_left() or 0) / (4 * slots)
        seconds = np.clip(share, _SHORTEST_BATCH_SECONDS, _BATCH_SECONDS)
        seconds = max(seconds, slots * _SECONDS_BETWEEN_TASKS)
        return int(np.clip(seconds / self.cost[cell], 1, _LARGEST_BATCH))

    def _pickled_design(self, cell: int) -> tuple[bytes, int]:
        design = self.study.grid[cell].design
        return self._pickled(design), stream_key(design)

    @cached_property
    def _estimators(self) -> bytes:
        return self._pickled(self.study.compared)

    @cached_property
    def _expected(self) -> Code:
        return Code.of(self._specs)

    def _pickled(self, thing: object) -> bytes:
        try:
            return self._code.pickled(thing)
        except Exception as error:
            raise InputError(
                f"The design or an estimator cannot be sent to the workers: {error}. "
                "Open files, connections and locks inside its methods, not outside them."
            ) from None
