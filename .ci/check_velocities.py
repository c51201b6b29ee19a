"""A quick version of the study on velocities from another solver. Usage: check_velocities.py BFR"""

import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

sys.dont_write_bytecode = True
sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "shared" / "independent"))
import study

SEED = 1
LEAST_COVERAGE = 0.9
LARGEST_WIDTH = 2.0
LEAST_TRUSTED = 0.9
# Of all the runs, which are about twenty.
MOST_MISLED = 1
# For each class, its families of field and the largest mean error. A few runs scatter more than the whole study.
CLASSES = {
    "one flow": ((study.waves, study.inclusion), 0.45),
    "one flow, 3D": ((study.waves, study.inclusion, study.layers), 0.5),
    "with pressures": (study.FAMILIES, 0.25),
    "two flows": ((study.waves, study.inclusion, study.rough), 0.13),
}


def totals(name: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as work:
        scores = study.run_class(sys.argv[1], name, SEED, Path(work), families=CLASSES[name][0])
    found: dict[str, float] = study.totals(scores)
    print(f"{name}: {study.line(found)}", flush=True)
    return found


def main() -> None:
    with ThreadPoolExecutor(2) as pool:
        results = dict(zip(CLASSES, pool.map(totals, CLASSES), strict=True))
    for name, found in results.items():
        assert found["error"] <= CLASSES[name][1], name
        assert found["coverage"] >= LEAST_COVERAGE and found["width"] <= LARGEST_WIDTH, name
    keys = ("runs", "trusted", "misled")
    runs, trusted, misled = (sum(found[key] for found in results.values()) for key in keys)
    assert trusted >= LEAST_TRUSTED * runs and misled <= MOST_MISLED


if __name__ == "__main__":
    main()
