"""Makes heads.csv and candidates.csv. Run it in this folder, with `bfr` on the PATH.

The heads come from a mesh twice as fine as the one that they are fitted on, so that they carry
model error as real ones do, plus 2 cm of noise.
"""

import csv
import itertools
import random
import subprocess
import tempfile
from pathlib import Path

BOREHOLES = list(itertools.product([13, 34, 56, 77], [10, 29, 43, 60]))
PIEZOMETERS = [(x, y, z) for x, y in BOREHOLES for z in (-4, -14)]
CORES = [(34, 43, -14), (56, 29, -4), (13, 10, -4), (77, 60, -14), (56, 43, -14)]
HEAD_NOISE = 0.02
CORE_NOISE = 0.3


def write(path: Path, header: str, rows: list[tuple[object, ...]]) -> None:
    lines = [header] + [",".join(map(str, row)) for row in rows]
    path.write_text("\n".join(lines) + "\n")


def predict(folder: Path) -> list[dict[str, str]]:
    points = folder / "points.csv"
    write(points, "x,y,z", list(PIEZOMETERS))
    options = ["--set", "mesh.refinement=1", "--set", f"observations.file={points}"]
    subprocess.run(["bfr", "forward", "tomography.toml", "--output", folder, *options], check=True)
    return list(csv.DictReader((folder / "predictions.csv").read_text().splitlines()))


def main() -> None:
    noise = random.Random(1)
    heads: list[tuple[object, ...]] = []
    cores: list[tuple[object, ...]] = []
    with tempfile.TemporaryDirectory() as folder:
        rows = sorted(predict(Path(folder)), key=lambda row: row["experiment"])
    for row in rows:
        place = tuple(int(row[axis]) for axis in "xyz")
        head = round(noise.gauss(float(row["p"]), HEAD_NOISE), 3)
        heads.append((row["experiment"], *place, head, "", ""))
        if row["log_k"] and place in CORES:
            log_k = round(noise.gauss(float(row["log_k"]), CORE_NOISE), 2)
            cores.append(("", *place, "", log_k, CORE_NOISE))
    write(Path("heads.csv"), "experiment,x,y,z,head,log_k,sigma_log_k", heads + cores)
    grid = itertools.product(range(5, 90, 16), range(5, 70, 15), (-4, -14))
    write(Path("candidates.csv"), "x,y,z", list(grid))


if __name__ == "__main__":
    main()
