# shellcheck shell=bash
# Sourced by the job scripts, which are submitted from the project's folder.

# Runs a command. Status 75 means that it saved its state, so the job goes back into the queue.
run_or_requeue() {
    local status=0 job=$SLURM_JOB_ID
    "$@" || status=$?
    if ((status == 75)); then
        # The plain id of an array's last task would requeue the whole array.
        [[ -z ${SLURM_ARRAY_TASK_ID:-} ]] || job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
        scontrol requeue "$job"
    fi
    ((status == 0)) || exit "$status"
}
