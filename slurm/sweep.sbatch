#!/bin/bash
# Design one job for each value of a key, into DIR/0, DIR/1, ...; the array needs as many members as values:
#   sbatch --array=0-2 slurm/sweep.sbatch JOB DIR design.electrode_penalty 0 2 5
#   hpc-erto report DIR/* -o sweep.html
#SBATCH --job-name=hpc-erto-sweep
#SBATCH --array=0-2
#SBATCH --cpus-per-task=8
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append
set -u

values=("${@:4}")
# The first task to exit with 75 must not have the others killed, and a dead one must not leave them waiting.
srun ${HPC_ERTO_MPI:+--mpi="$HPC_ERTO_MPI"} --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" --kill-on-bad-exit=0 --wait=120 \
    hpc-erto design "$1" -o "$2/$SLURM_ARRAY_TASK_ID" --resume \
    --set "$3=${values[$SLURM_ARRAY_TASK_ID]?the array has more members than there are values}"
status=$?
# The signal before the time limit has come: 75 after a checkpoint, and 138 before Python could listen for it.
case "$status" in 75 | 138) exec scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID" ;; esac
exit "$status"
