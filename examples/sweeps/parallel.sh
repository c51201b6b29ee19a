#!/bin/sh
# The sweep of loop.sh with GNU parallel: as many runs at once as there are cores, one thread each.
# Usage: sh parallel.sh CONFIG [OPTIONS FOR bfr infer...]
set -eu
parallel --quote --halt soon,fail=1 \
    bfr infer "$@" --set 'observations.synthetic.snr={1}' --set 'seed={2}' \
    --output 'results/sweep/snr{1}-seed{2}' --resume --threads 1 \
    ::: 10 40 ::: 0 1 2 > /dev/null
bfr table results/sweep/*
