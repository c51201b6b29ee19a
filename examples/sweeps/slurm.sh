#!/bin/sh
# The sweep of loop.sh as a SLURM array. A task that reaches its time limit writes a checkpoint,
# and submitting the array again continues it.
# Usage: sbatch slurm.sh CONFIG [OPTIONS FOR bfr infer...]; afterwards: bfr table results/sweep/*
#SBATCH --job-name=bfr-sweep
#SBATCH --array=0-5
#SBATCH --cpus-per-task=8
#SBATCH --mem=4G
#SBATCH --time=00:30:00
#SBATCH --signal=B:TERM@60
set -eu
snr=$(echo 10 40 | cut -d ' ' -f $((SLURM_ARRAY_TASK_ID / 3 + 1)))
seed=$((SLURM_ARRAY_TASK_ID % 3))
# exec lets the signal reach bfr itself.
exec bfr infer "$@" --set "observations.synthetic.snr=$snr" --set "seed=$seed" \
    --output "results/sweep/snr$snr-seed$seed" --resume --threads "${SLURM_CPUS_PER_TASK:-1}"
