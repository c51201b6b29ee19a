#!/bin/sh
# Runs every row of the paper's table and the recommended method, then prints our figures beside the
# published ones. Run again, it skips what is finished and resumes what is not.
#
# Usage: sh reproduce.sh [OUTPUT [OPTIONS FOR bfr infer...]]
# Set BFR to use a binary that is not on the PATH.
set -eu
here=$(dirname "$0")
bfr=${BFR:-bfr}
output=${1:-results/paper}
[ $# -eq 0 ] || shift

rows="$(sed '1,2d; s/,.*//' "$here/published.csv") recommended"
for row in $rows; do
    config="$here/$row.toml"
    [ -f "$config" ] || config="$here/../$row.toml"
    echo "== $row" >&2
    "$bfr" infer "$config" --output "$output/$row" --resume "$@" > /dev/null
done

set --
for row in $rows; do
    set -- "$@" "$output/$row"
done
"$bfr" table "$@" --published "$here/published.csv" --plot "$output/convergence.svg" --force
