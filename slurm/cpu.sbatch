#!/bin/bash
# Design one job on CPUs:  sbatch [sbatch options] slurm/cpu.sbatch JOB DIR [--set section.key=value]...
# HPC_ERTO_MPI is srun's --mpi: pmi2 for MPICH and Intel MPI, pmix for Open MPI.
#SBATCH --job-name=hpc-erto
#SBATCH --nodes=1
#SBATCH --ntasks=8
#SBATCH --cpus-per-task=4
#SBATCH --time=08:00:00
#SBATCH --signal=USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append
set -u

srun --mpi="${HPC_ERTO_MPI:-pmi2}" --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
    hpc-erto design "$1" -o "$2" --resume "${@:3}"
status=$?
# 75: the signal before the time limit arrived, and a checkpoint was written.
[ "$status" -ne 75 ] || exec scontrol requeue "$SLURM_JOB_ID"
exit "$status"
