#!/bin/bash
# Adapt an installation's sequence to each data file that is new in INBOX, in the order of their names:
#   sbatch slurm/adapt.sbatch JOB BASELINE INBOX DIR [--set section.key=value]...
# Submit it after each download, or from scrontab. DIR/processed.txt lists the files that are done. A broken or partial
# file leaves the sequence in DIR as it was, is tried again next time, and makes the job end with status 2.
#SBATCH --job-name=hpc-erto-adapt
#SBATCH --cpus-per-task=8
#SBATCH --time=02:00:00
#SBATCH --dependency=singleton
set -u

ending=0
for file in "$3"/*; do
    name=$(basename "$file")
    if [ ! -f "$file" ] || [ "$file" -ef "$2" ] || grep -qsxF -e "$name" "$4/processed.txt"; then
        continue
    fi
    srun ${HPC_ERTO_MPI:+--mpi="$HPC_ERTO_MPI"} --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" --kill-on-bad-exit=0 --wait=120 \
        hpc-erto adapt "$1" "$2" "$file" -o "$4" "${@:5}"
    status=$?
    case $status in
        0) printf '%s\n' "$name" >>"$4/processed.txt" ;;
        2) ending=2 ;;
        *) exit "$status" ;;
    esac
done
exit "$ending"
