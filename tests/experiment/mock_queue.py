"""`sbatch`, `squeue` and `scancel` as shell scripts, whose jobs run on this machine."""

import os
import signal
from contextlib import suppress

SCRIPTS = {
    # Each submission takes the next line of the plan, and the last line stands for the rest.
    "sbatch": """
        echo >> submitted; id=$(wc -l < submitted); cp "$1" script-$id
        case $(head -n $id plan | tail -n 1) in
        refuse) echo "sbatch: error: invalid partition specified: nowhere" >&2; exit 1;;
        die) echo "python: command not found" > logs/dask-worker-$id.err;;
        wait) touch job-$id;;
        run) setsid sh -c "echo \\$\\$ > job-$id; sh script-$id; rm job-$id" > log-$id 2>&1 &
             until [ -s job-$id ]; do sleep 0.01; done;;
        esac
        echo "Submitted batch job $id"
    """,
    "squeue": "ls | sed -n 's/^job-//p'",
    "scancel": """
        for id; do
            if [ -s job-$id ]; then kill -s KILL -- -$(cat job-$id); fi
            rm -f job-$id
        done
    """,
}


class MockQueue:
    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        for name, script in SCRIPTS.items():
            (folder / name).write_text(f'#!/bin/sh\ncd "{folder}"\n{script}\n', "utf-8")
            (folder / name).chmod(0o755)
        self.plan("run")

    def plan(self, *fates):
        (self.folder / "submitted").write_text("", "utf-8")
        (self.folder / "plan").write_text("".join(f"{fate}\n" for fate in fates), "utf-8")

    def table(self, workers=1, **job):
        """The study's `cluster`."""
        usual = {"cores": 1, "memory": "2GB", "nanny": False, "walltime": "01:00:00"}
        usual["log_directory"] = str(self.folder / "logs")
        usual["worker_extra_args"] = ["--host", "127.0.0.1", "--no-dashboard"]
        usual["worker_extra_args"] += ["--dashboard-address", "127.0.0.1:0", *job.pop("flags", [])]
        return {"queue": "slurm", "host": "127.0.0.1", "workers": workers, "job": usual | job}

    @property
    def submitted(self):
        return len((self.folder / "submitted").read_text("utf-8"))

    @property
    def jobs(self):
        return sorted(self.folder.glob("job-*"))

    def close(self):
        for job in self.jobs:
            with suppress(OSError, ValueError):
                os.killpg(int(job.read_text("utf-8")), signal.SIGKILL)
