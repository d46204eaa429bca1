#!/bin/bash
# One point of a scaling study: sbatch --ntasks=RANKS jobs/scaling.sbatch --n 256 --out DIR
# tools/scaling.py jobs writes these lines for a whole study.
#SBATCH --job-name=hpcinst-scaling
#SBATCH --exclusive --time=00:20:00
set -euo pipefail
source jobs/mpi.sh

srun --gpu-bind=none hpcinst bench "$@"
