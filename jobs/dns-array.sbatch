#!/bin/bash
# An ensemble in parts: sbatch jobs/dns-array.sbatch RUN.toml OUT [SAMPLES_PER_TASK]
# Then join them: hpcinst merge OUT/part-* --out OUT/all
#SBATCH --job-name=hpcinst-dns-array
#SBATCH --array=0-9 --ntasks=8 --time=04:00:00
#SBATCH --signal=USR1@300 --requeue --open-mode=append
set -euo pipefail
source jobs/mpi.sh
source jobs/requeue.sh

samples=${3:-1000}
run_or_requeue srun hpcinst dns "$1" --out "$2/part-$SLURM_ARRAY_TASK_ID" \
    --samples "$samples" --first-sample $((SLURM_ARRAY_TASK_ID * samples))
