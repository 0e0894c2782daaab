#!/bin/sh
# Runs a study on a real one-node SLURM, and checks that its records equal those of a local run:
# with workers that retire, a job that is cancelled, jobs that reach their time limit, and as an
# array job. It also runs a search there, and tries the ways in which a run must stop.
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
[cluster.job]
cores = 1
memory = "1GB"
walltime = "00:01:00"
END
# The study with one more line in [cluster.job].
variant() { { cat study.toml; echo "$2"; } > "$1.toml"; }
ended() { grep dask-worker jobs.txt | grep -c "JobState=$1" || true; }
until_empty() { timeout 90 sh -c 'while [ -n "$(squeue -h)" ]; do sleep 1; done'; }
until_saved() { timeout 120 sh -c "until ls $1/store/*.parquet; do sleep 1; done" > /dev/null 2>&1; }
# A command must stop with status 2 and this message, and leave no job.
stops() {
    message=$1; shift
    status=0; timeout 300 "$@" 2> stopped.log || status=$?
    [ $status = 2 ]
    grep "$message" stopped.log
    until_empty
}
sdsim run study.toml --cluster local --out local > /dev/null

echo "== Workers that retire, and a job that is cancelled"
# 300 replications of half a second outlast two jobs of a minute.
TOY_PAUSE=0.5 timeout 600 sdsim run study.toml --out queued > /dev/null &
run=$!
until_saved queued
scancel "$(squeue -h -t RUNNING -o %i | head -n 1)"
wait $run
until_empty
echo "Completed: $(ended COMPLETED); cancelled: $(ended CANCELLED); timed out: $(ended TIMEOUT)"
[ "$(ended '')" -gt 3 ]
[ "$(ended TIMEOUT)" = 0 ]

echo "== Jobs that reach their time limit"
variant unretiring 'worker_extra_args = ["--lifetime", "1h"]'
TOY_PAUSE=0.7 timeout 600 sdsim run unretiring.toml --out timed-out > /dev/null
until_empty
echo "Timed out: $(ended TIMEOUT)"
[ "$(ended TIMEOUT)" -gt 0 ]

echo "== An array job, which submits no jobs of its own"
before=$(ended '')
sbatch --wait --array 1-3 --wrap 'sdsim run study.toml --workers 1 --shard $SLURM_ARRAY_TASK_ID/3'
sdsim merge runs/study-*-of-3 --out merged > /dev/null
[ "$(ended '')" = "$before" ]

echo "== A search"
{
    sed '/^\[sweep\]/,+1d' study.toml
    printf '[stress]\nbudget = 1200\nranges = { n = [3, 30] }\n'
} > search.toml
sdsim stress search.toml --cluster local --out search-local > /dev/null
timeout 600 sdsim stress search.toml --out search-queued > /dev/null
cmp search-local/stress.csv search-queued/stress.csv
until_empty

echo "== Runs that must stop"
variant partition 'queue = "nowhere"'
stops "refused the job.*partition" sdsim run partition.toml
variant python 'python = "/no/python"'
stops "ended before their workers connected" sdsim run python.toml
variant brief 'worker_extra_args = ["--lifetime", "10s"]'
stops "Raise the wall time" env TOY_PAUSE=600 sdsim run brief.toml
# Of four jobs, two run and two wait.
TOY_PAUSE=0.5 sdsim run study.toml --workers 4 --out terminated &
run=$!
until_saved terminated
kill -TERM $run
wait $run || [ $? = 143 ]
[ -z "$(squeue -h -t PENDING,RUNNING)" ]

PYTHONPATH=$here/../.. python - <<END
from xarray import load_dataset
from tests.experiment.helpers import assert_same
pairs = [(name, "local") for name in ("queued", "timed-out", "merged")]
for pair in [*pairs, ("search-queued", "search-local")]:
    assert_same(*(load_dataset(f"{folder}/results.nc") for folder in pair))
print("All equal the local runs.")
END
