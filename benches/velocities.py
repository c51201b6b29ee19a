"""Prints the tables of docs/validation.md on velocities from another solver.

    python3 benches/velocities.py target/release/bfr 21 22 23

It runs the study in ../shared/independent on its own families of field, and on four with more edges.
"""

import argparse
import itertools
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

sys.dont_write_bytecode = True
sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "shared" / "independent"))
import study

# log k at some points, which have their coordinates on the last axis.
Field = Callable[[Any], Any]
Score = dict[str, Any]

RUNS_AT_ONCE = 2
BLOCKS = 4
BLOCK_HEIGHT = 1.2


def facies(random: Any, dim: int) -> Field:
    waves = study.waves(random, dim)
    steepness = random.uniform(1.5, 4)
    return lambda at: np.tanh(steepness * waves(at))


def bands(random: Any, dim: int) -> Field:
    wavevector = study.direction(random, dim) * random.uniform(5, 14)
    phase = random.uniform(0, 7)
    return lambda at: np.tanh(3 * np.sin(at @ wavevector + phase))


def block(random: Any, dim: int) -> Field:
    height = random.choice([-BLOCK_HEIGHT, BLOCK_HEIGHT])
    centre = random.uniform(0.1, 0.9, dim)
    half_widths = random.uniform(0.15, 0.35, dim)
    return lambda at: height * (abs(at - centre) < half_widths).all(-1)


def blocks(random: Any, dim: int) -> Field:
    parts = [block(random, dim) for _ in range(BLOCKS)]
    return lambda at: sum(part(at) for part in parts)


def mixed(random: Any, dim: int) -> Field:
    background = study.rough(random, dim)
    inclusion = study.inclusion(random, dim)
    return lambda at: 0.6 * background(at) + 0.7 * inclusion(at)


TABLES = {"the study's own fields": study.FAMILIES, "fields with more edges": (facies, bands, blocks, mixed)}


def run(binary: str, name: str, seed: int) -> list[Score]:
    families = [family for some in TABLES.values() for family in some]
    with tempfile.TemporaryDirectory() as work:
        return list(study.run_class(binary, name, seed, Path(work), ["--threads=1"], families))


def row(name: str, scores: list[Score]) -> str:
    cells = "{runs} | {error:.3f} | {coverage:.3f} | {least:.2f} | {width:.2f} | {trusted} | {misled}"
    return f"| {name} | {cells.format(**study.totals(scores))} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("bfr", help="the binary")
    parser.add_argument("seeds", type=int, nargs="+")
    arguments = parser.parse_args()
    scores: dict[str, list[Score]] = {name: [] for name in study.CLASSES}
    jobs = list(itertools.product(study.CLASSES, arguments.seeds))
    with ThreadPoolExecutor(RUNS_AT_ONCE) as pool:
        for (name, _), found in zip(jobs, pool.map(lambda job: run(arguments.bfr, *job), jobs), strict=True):
            scores[name] += found
    for title, families in TABLES.items():
        print(title)
        prefixes = tuple(f"{family.__name__}-" for family in families)
        for name, found in scores.items():
            print(row(name, [score for score in found if score["case"].startswith(prefixes)]))


if __name__ == "__main__":
    main()
