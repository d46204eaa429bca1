#!/bin/bash
# One GPU per rank: sbatch jobs/gpus.sbatch solve jobs/strain-512.toml --out runs/strain-512
#SBATCH --job-name=hpcinst-gpus
#SBATCH --nodes=2 --ntasks-per-node=4 --gpus-per-node=4 --time=04:00:00
# Messages and saved fields pass through the host. solve --dry-run tells how much that takes.
#SBATCH --mem-per-cpu=16G
#SBATCH --signal=USR1@300 --requeue --open-mode=append
set -euo pipefail
source jobs/mpi.sh
source jobs/requeue.sh

# Each rank picks its own card. Hiding the others can break transfers within a node.
srun --gpu-bind=none hpcinst doctor --device gpu
run_or_requeue srun --gpu-bind=none hpcinst "$@" --device gpu
