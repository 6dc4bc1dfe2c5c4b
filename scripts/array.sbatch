#!/bin/sh
# A plain array job, for when you would rather not use `python -m simstudy.submit`.
# Activate the environment that has simstudy, edit the settings below, and then:
#
#   job=$(sbatch --parsable scripts/array.sbatch)
#   sbatch --dependency=afterany:${job%;*} --wrap 'python -m simstudy.collect results/runs/array'
#
# To redo some shards only: sbatch --array=3,17 scripts/array.sbatch
# Variables such as SBATCH_TIMELIMIT in your environment take precedence over the lines below.
#SBATCH --job-name=simstudy
#SBATCH --array=0-49
#SBATCH --cpus-per-task=1
#SBATCH --mem=1G
#SBATCH --time=00:30:00
#SBATCH --output=simstudy-%A_%a.log
set -eu

# shards is the size of the whole array above. It must stay the same when some shards are redone.
# Arguments given after the script's name come last, and so take the place of these settings.
exec python -m simstudy.run scenario=miss25 reps=100000 out=results/runs/array \
  shards=50 shard="$SLURM_ARRAY_TASK_ID" "$@"
