#!/bin/bash
# Invert a survey on CPUs:  sbatch [sbatch options] slurm/invert.sbatch JOB DIR DATA... [--set section.key=value]...
# The job ends with status 3 if the image in DIR does not fit the data.
# Where the site's default does not suit, HPC_ERTO_MPI is srun's --mpi: pmi2 for MPICH, pmix for Open MPI.
# No number of tasks is set here, since it would beat --nodes and --ntasks-per-node; Slurm's default is one a node.
#SBATCH --job-name=hpc-erto-invert
#SBATCH --cpus-per-task=16
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append
set -u

# The first task to exit with 75 must not have the others killed, and a dead one must not leave them waiting.
srun ${HPC_ERTO_MPI:+--mpi="$HPC_ERTO_MPI"} --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" --kill-on-bad-exit=0 --wait=120 \
    hpc-erto invert "$1" -o "$2" --resume --set compute.device=cpu "${@:3}"
status=$?
# The signal before the time limit has come: 75 after a checkpoint, and 138 before Python could listen for it.
case "$status" in 75 | 138) exec scontrol requeue "$SLURM_JOB_ID" ;; esac
exit "$status"
