#!/usr/bin/env bash
# A study on a Slurm allocation. This file has not been run on a real Slurm cluster.
#
# With the project's venv active, and on a file system that every node sees:
#   sbatch tuning/cluster/slurm.sh tuning/paper.yaml runs/paper
# A requeued job resumes where it stopped.
#SBATCH --job-name=delac
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=12G
#SBATCH --time=01:00:00
#SBATCH --requeue
set -euo pipefail

mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
port=$((20000 + SLURM_JOB_ID % 10000))
address=${nodes[0]}:$port
RAY_AUTH_TOKEN=$(python -c "import secrets; print(secrets.token_hex(32))")
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0

start() {
    srun --nodes=1 --ntasks=1 --nodelist="$1" \
        ray start --block --num-cpus="$SLURM_CPUS_PER_TASK" "${@:2}" &
}
start "${nodes[0]}" --head --port="$port" --include-dashboard=false
for _ in $(seq 60); do
    ray health-check --address="$address" 2> /dev/null && break
    sleep 2
done
for node in "${nodes[@]:1}"; do
    start "$node" --address="$address"
done

# The batch script runs on the first node, beside the head. Slurm ends Ray when the script ends.
delac study "$1" --out "$2" --address "$address"
delac report "$2"
