#!/bin/sh
# Runs a study on a real one-node SLURM: through dask-jobqueue, with a wall time so short that
# jobs must be replaced, and as an array job. Both must equal a run without SLURM.
#
# As root, with Debian's slurm-wlm, munge and iproute2:  sh tests/experiment/slurm.sh
# It all happens in new namespaces: loopback is the only network, and every daemon ends with it.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
if [ "${1:-}" != inside ]; then
    exec unshare --net --uts --pid --fork --kill-child --mount-proc sh "$0" inside
fi
PATH=$here/../../.venv/bin:$PATH
hostname localhost
ip link set lo up
# SLURM resolves names with AI_ADDRCONFIG, which does not count 127.0.0.1 as an address.
ip address add 127.0.0.2/8 dev lo

work=$(mktemp -d)
trap 'status=$?; [ $status = 0 ] || tail -n 20 "$work"/*.log "$work"/*.out; rm -rf "$work"' EXIT
chmod 755 "$work"
cd "$work"
export SLURM_CONF="$work/slurm.conf"
cat > slurm.conf <<END
ClusterName=sdsim
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$work/munge.socket
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
JobCompType=jobcomp/filetxt
JobCompLoc=$work/jobs.txt
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000
PartitionName=main Nodes=localhost Default=YES State=UP
END
mungekey --create --keyfile munge.key
munged --foreground --force --key-file munge.key --socket "$work/munge.socket" \
    --pid-file munge.pid --seed-file munge.seed 2> munge.log &
sleep 1
slurmctld -D 2> slurmctld.log &
slurmd -D -N localhost 2> slurmd.log &
timeout 60 sh -c 'until [ "$(sinfo -h -o %t)" = idle ]; do sleep 1; done'
sinfo --version

cat > study.toml <<END
replications = 150
[dgp]
kind = "$here/toys.py:Normal"
[sweep]
n = [5, 8]
[estimators.mean]
kind = "$here/toys.py:Mean"
[cluster]
queue = "slurm"
workers = 2
host = "127.0.0.1"
wait = 120
job = { cores = 1, memory = "1GB", walltime = "00:01:00" }
END
sdsim run study.toml --cluster local --out local > /dev/null
# 300 replications of half a second outlast two jobs of a minute.
TOY_PAUSE=0.5 timeout 600 sdsim run study.toml --out queued
timeout 60 sh -c 'while [ -n "$(squeue -h)" ]; do sleep 1; done'
jobs=$(grep -c dask-worker jobs.txt)
echo "$jobs worker jobs:" $(grep -o 'JobState=[A-Z]*' jobs.txt)
[ "$jobs" -gt 2 ]
[ "$(grep -c JobState=TIMEOUT jobs.txt)" = 0 ]

sbatch --wait --array 1-3 --wrap \
    'sdsim run study.toml --cluster local --workers 1 --shard $SLURM_ARRAY_TASK_ID/3'
sdsim merge runs/study-*-of-3 --out merged > /dev/null

PYTHONPATH=$here/../.. python - <<END
from xarray import load_dataset
from tests.experiment.helpers import assert_same
for folder in ("queued", "merged"):
    assert_same(load_dataset(f"{folder}/results.nc"), load_dataset("local/results.nc"))
print("Both equal the local run.")
END
