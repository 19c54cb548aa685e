#!/bin/bash
# The strong- and weak-scaling study, on 1, 2, 4, ... ranks up to the allocation. Submit it from the checkout:
#   sbatch --nodes=2 --ntasks=64 slurm/scaling.sbatch DIR [--job JOB]
#SBATCH --job-name=hpc-erto-scaling
#SBATCH --cpus-per-task=1
#SBATCH --exclusive
#SBATCH --time=04:00:00
set -eu

# A step would otherwise take all the job's nodes, and put a single task on each of the later ones.
step="srun ${HPC_ERTO_MPI:+--mpi=$HPC_ERTO_MPI} --cpus-per-task=${SLURM_CPUS_PER_TASK:-1} --nodes={nodes} --ntasks"
python benchmarks/scaling.py --ranks "${SLURM_NTASKS:?give --ntasks}" --nodes "$SLURM_JOB_NUM_NODES" --output "$1" \
    "${@:2}" --launcher "$step"
