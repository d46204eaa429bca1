#!/bin/bash
# A distribution in parts: sbatch jobs/distribution-array.sbatch RUN.toml OUT [SAMPLES_PER_TASK]
# Then join them: hpcinst merge OUT/part-* --out OUT/all
#SBATCH --job-name=hpcinst-distribution-array
#SBATCH --array=0-9 --ntasks=8 --time=04:00:00
#SBATCH --signal=USR1@300 --requeue --open-mode=append
set -euo pipefail
source jobs/mpi.sh
source jobs/requeue.sh

samples=${3:-64}
run_or_requeue srun hpcinst distribution "$1" --out "$2/part-$SLURM_ARRAY_TASK_ID" \
    --samples "$samples" --first-sample $((SLURM_ARRAY_TASK_ID * samples))
