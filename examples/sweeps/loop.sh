#!/bin/sh
# A sweep over the noise level with three seeds each, one run after another on all cores.
# Usage: sh loop.sh CONFIG [OPTIONS FOR bfr infer...]
set -eu
for snr in 10 40; do
    for seed in 0 1 2; do
        bfr infer "$@" --set "observations.synthetic.snr=$snr" --set "seed=$seed" \
            --output "results/sweep/snr$snr-seed$seed" --resume > /dev/null
    done
done
bfr table results/sweep/*
