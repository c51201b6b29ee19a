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
# For each class, its families of field and the largest mean error. A few runs scatter more than the whole study.
CLASSES = {
    "one flow": ((study.waves, study.inclusion), 0.45),
    "one flow, 3D": ((study.waves, study.inclusion, study.layers), 0.5),
    "with pressures": (study.FAMILIES, 0.25),
    "two flows": ((study.waves, study.inclusion, study.rough), 0.13),
}


def shortfalls(name: str) -> list[str]:
    families, largest_error = CLASSES[name]
    with tempfile.TemporaryDirectory() as work:
        found = study.totals(study.run_class(sys.argv[1], name, SEED, Path(work), families=families))
    print(f"{name}: {study.line(found)}", flush=True)
    checks = {
        "error": found["error"] <= largest_error,
        "coverage": found["coverage"] >= LEAST_COVERAGE,
        "width": found["width"] <= LARGEST_WIDTH,
        "verdict": found["misled"] == 0 and found["trusted"] >= found["runs"] - 1,
    }
    return [f"{name}: {check}" for check, is_met in checks.items() if not is_met]


if __name__ == "__main__":
    with ThreadPoolExecutor(2) as pool:
        missed = [shortfall for found in pool.map(shortfalls, CLASSES) for shortfall in found]
    sys.exit(f"the study falls short in {missed}" if missed else 0)
