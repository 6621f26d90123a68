#!/usr/bin/env bash
# A study on a Slurm allocation. With the project's venv active, on a disk that every node sees:
#   sbatch tuning/cluster/slurm.sh tuning/paper.yaml runs/paper
# A requeued job resumes where it stopped. Nodes get DELAC_START_SECONDS to come up.
#SBATCH --job-name=delac
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=12G
#SBATCH --time=01:00:00
#SBATCH --requeue
set -euo pipefail

study=${1:?give a study file and an output folder} out=${2:?give an output folder}
mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
cpus=${SLURM_CPUS_PER_TASK:-1}
port=$((20000 + SLURM_JOB_ID % 10000))
# Slurm's name for a node need not be one that resolves.
head=$(scontrol show node "${nodes[0]}" | grep -oP 'NodeAddr=\K\S+')
address=$head:$port
RAY_AUTH_TOKEN=$(python -c "import secrets; print(secrets.token_hex(32))")
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0

steps=()
trap 'kill "${steps[@]}" 2> /dev/null || true' EXIT

# Some Slurm releases do not pass --cpus-per-task from sbatch to srun. Ray's workers take any free
# port, since its usual range may hold another job's.
start() {
    srun --nodes=1 --ntasks=1 --cpus-per-task="$cpus" --nodelist="$1" \
        ray start --block --num-cpus="$cpus" --min-worker-port=0 --max-worker-port=0 "${@:2}" &
    steps+=($!)
}

wait_for_nodes() {
    local deadline=$((SECONDS + ${DELAC_START_SECONDS:-300}))
    local count='import ray, sys; ray.init(sys.argv[1]); exit(len(ray.nodes()) < int(sys.argv[2]))'
    until timeout 30 python -c "$count" "$address" "$1" &> /dev/null; do
        for step in "${steps[@]}"; do
            kill -0 "$step" 2> /dev/null || deadline=0
        done
        if ((SECONDS >= deadline)); then
            echo "Ray did not come up on $2. See its errors above, or raise DELAC_START_SECONDS." >&2
            exit 1
        fi
        sleep 2
    done
}

start "${nodes[0]}" --head --port="$port" --include-dashboard=false
wait_for_nodes 1 "the head, ${nodes[0]}"
for node in "${nodes[@]:1}"; do
    start "$node" --address="$address"
done
wait_for_nodes "${#nodes[@]}" "every node"

# The batch script runs on the first node, beside the head.
delac study "$study" --out "$out" --address "$address"
delac report "$out"
