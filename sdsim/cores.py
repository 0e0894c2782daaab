"""How many cores this process may use. Dask knows too, but is slow to import."""

import math
import os
from contextlib import suppress
from pathlib import Path


def usable_cores(root: Path = Path("/")) -> int:
    """Those that it may run on, or fewer if a container or a queue has set a quota."""
    allowed = getattr(os, "sched_getaffinity", None)
    cores = len(allowed(0)) if allowed else os.cpu_count() or 1
    for files in _quota_files(root):
        with suppress(OSError, ValueError):  # "max" is no quota, and nor is -1
            quota, period = map(int, " ".join(file.read_text() for file in files).split())
            if quota > 0:
                cores = min(cores, math.ceil(quota / period))
    return cores


def _quota_files(root: Path) -> list[list[Path]]:
    """Where Linux's control groups, of version 1 and 2, state a quota and its period."""
    groups = root / "sys/fs/cgroup"
    found = [[groups / "cpu/cpu.cfs_quota_us", groups / "cpu/cpu.cfs_period_us"]]
    own = Path()
    with suppress(OSError):
        own = Path((root / "proc/self/cgroup").read_text().strip().rpartition(":")[2].lstrip("/"))
    return found + [[groups / group / "cpu.max"] for group in (own, *own.parents)]
