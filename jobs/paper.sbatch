#!/bin/bash
# The paper at its own size, on one GPU: sbatch jobs/paper.sbatch [--only NAME...]
#SBATCH --job-name=hpcinst-paper
#SBATCH --ntasks=1 --gpus=1 --mem=32G --time=24:00:00
#SBATCH --signal=USR1@300 --requeue --open-mode=append
set -euo pipefail
source jobs/requeue.sh

hpcinst doctor --device gpu
run_or_requeue python tools/reproduce.py --size paper --launcher srun --serial-launcher srun "$@"
