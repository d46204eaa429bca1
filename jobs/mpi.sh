# shellcheck shell=bash
# Sourced by the job scripts. Where a site sets no MpiDefault, srun starts processes that do not know
# of each other, which hpcinst refuses. This finds a plugin with which they do.

if [[ -z ${SLURM_MPI_TYPE:-} ]]; then
    for plugin in "" pmix pmi2; do
        if srun ${plugin:+"--mpi=$plugin"} --time=2 hpcinst --version >/dev/null 2>&1; then
            [[ -z $plugin ]] || export SLURM_MPI_TYPE=$plugin
            break
        fi
    done
fi
