#!/bin/bash
# A CPU cluster: sbatch jobs/cpu.sbatch solve jobs/strain-256.toml --out runs/strain-256
#SBATCH --job-name=hpcinst-cpu
#SBATCH --nodes=2 --ntasks-per-node=32 --mem-per-cpu=2G --time=04:00:00
#SBATCH --signal=USR1@300 --requeue --open-mode=append
set -euo pipefail
source jobs/mpi.sh
source jobs/requeue.sh

run_or_requeue srun hpcinst "$@" --device cpu
