#!/bin/bash
# One command on a Ray cluster that lasts as long as a Slurm job. Activate the testbed's environment, and
# submit from a folder that every node sees:
#   sbatch --nodes 4 cluster/slurm.sh testbed run large --address auto --fidelity block --checkpoint run.npz
# A minute before the time limit, or on `scancel --batch --signal TERM JOB`, the command ends as on Ctrl-C.
# Options of sbatch replace those below; give memory as --mem-per-cpu, since Slurm refuses --mem beside it.
# One node needs no script: `srun --cpus-per-task 8 testbed ...` keeps to its share.
#SBATCH --job-name=cusum-testbed
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --mem-per-cpu=2G
#SBATCH --time=01:00:00
#SBATCH --signal=B:TERM@60
set -euo pipefail
: "${1:?Give the command to run, as in: sbatch cluster/slurm.sh testbed run large --address auto}"

# A home for Ray's processes that only you can read. The empty file keeps Ray from asking which cloud it is in.
private=$(mktemp -d "$PWD/.ray-$SLURM_JOB_ID-XXXXXX")
trap 'jobs -p | xargs -r kill || true; wait; rm -rf "$private"' EXIT
echo '{}' > "$private/ray_bootstrap_config.yaml"
python -c 'import secrets; print(secrets.token_hex(32), end="")' > "$private/token"
unset RAY_AUTH_TOKEN
export RAY_AUTH_MODE=token RAY_AUTH_TOKEN_PATH=$private/token RAY_USAGE_STATS_ENABLED=0

address_of() { scontrol show node "$1" | sed -n 's/.*NodeAddr=\([^ ]*\).*/\1/p'; }
head=$(address_of "$SLURMD_NODENAME")
port=$((20000 + SLURM_JOB_ID % 10000)) # jobs may share a node

# Left alone, Ray would count the whole machine's CPUs and memory.
cpus=$SLURM_CPUS_PER_TASK
bytes=$((${SLURM_MEM_PER_NODE:-$((SLURM_MEM_PER_CPU * cpus))} * 2 ** 20))
share=(--num-cpus="$cpus" --num-gpus=0 --resources='{"TPU": 0}')
((bytes == 0)) || share+=(--memory=$((bytes * 7 / 10)) --object-store-memory=$((bytes / 5)))

start_node() {
    srun --nodes=1 --ntasks=1 --nodelist="$1" --cpus-per-task="$cpus" \
        env HOME="$private" PYTHONUSERBASE="$(python -m site --user-base)" \
        ray start --block --node-ip-address="$(address_of "$1")" "${share[@]}" \
        --min-worker-port=0 --max-worker-port=0 --dashboard-agent-listen-port=0 "${@:2}" \
        > "slurm-$SLURM_JOB_ID-$1.out" 2>&1 &
}

start_node "$SLURMD_NODENAME" --head --port="$port" --include-dashboard=false --temp-dir="/tmp/ray-$SLURM_JOB_ID"
for node in $(scontrol show hostnames "$SLURM_JOB_NODELIST"); do
    [ "$node" = "$SLURMD_NODENAME" ] || start_node "$node" --address="$head:$port"
done

# A run spreads its actors over the nodes that are there when it starts.
export RAY_ADDRESS=$head:$port
timeout 300 python - << 'PYTHON' || { echo "Ray did not start on every node. See slurm-$SLURM_JOB_ID-*.out." >&2; exit 1; }
import os, time, ray
ray.init(logging_level="ERROR", log_to_driver=False)
while len(ray.nodes()) < int(os.environ["SLURM_JOB_NUM_NODES"]):
    time.sleep(1)
PYTHON

"$@" &
command=$!
trap 'kill -TERM $command' TERM
# The signal ends the first wait, while the command is still writing its result.
wait $command || wait $command
