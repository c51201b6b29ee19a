"""Opens what bfr writes with the tools that its users have: h5py, VTK, a schema validator and Chromium.

Usage: python check_outputs.py BFR
"""

import json
import math
import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import h5py
import jsonschema
import numpy as np
import pyvista
import rasterio
import rasterio.shutil

REPOSITORY = Path(__file__).resolve().parent.parent
QUICKSTART = REPOSITORY / "configs/quickstart.toml"
HOSTILE_NAME = "</pre><img src=x onerror=document.title='ran'>"


def run(*command: str | Path) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, timeout=300).stdout


def check_fields(directory: Path) -> None:
    grid = pyvista.read(directory / "posterior.vtu")
    with h5py.File(directory / "posterior.h5") as result:
        assert result.attrs["format_version"] == 3
        assert tomllib.loads(result.attrs["config"])["mesh"]["refinement"] == 2
        assert result["mesh/cells"].shape == (768, 27)
        assert result["posterior/samples"].shape == (16, 6930)
        np.testing.assert_array_equal(grid.points, result["mesh/nodes"])
        for name in ["mean", "std", "k_mean", "k_std"]:
            np.testing.assert_allclose(grid[name], result["posterior"][name], rtol=1e-6)
    # VTK measures a curved cell by flat pieces, which fall a little short.
    assert abs(grid.volume / (4 / 3 * math.pi * (1 - 0.3**3)) - 1) < 0.01, grid.volume


def check_long_datasets(bfr: str, directory: Path) -> None:
    mesh = ["--set", "mesh.dimension=2", "--set", "mesh.refinement=6"]
    run(bfr, "sample-prior", QUICKSTART, "-n", "1", "--output", directory, *mesh)
    with h5py.File(directory / "prior.h5") as result:
        samples = result["prior/samples"][:]
    assert samples.shape[1] > 2**16 and np.isfinite(samples).all()


def check_schema(bfr: str) -> None:
    validator = jsonschema.Draft7Validator(json.loads(run(bfr, "schema")))
    for config in [*REPOSITORY.glob("configs/**/*.toml"), *REPOSITORY.glob("examples/**/*.toml")]:
        validator.validate(tomllib.loads(config.read_text()))
    well = {"Position": [0, 0], "RATE": 1}
    validator.validate({"Prior": {"Range": "Learn", "hold-level": True}, "FLOW": {"wells": [well]}})
    validator.validate({"noise": {"kind": "Student_T"}})
    for wrong in [{"prior": {"rnage": 1}}, {"Prior": {"Kind": "other"}}, {"flow": {"wells": [{"rate": 1}]}}]:
        assert not validator.is_valid(wrong)


def check_report(directory: Path) -> None:
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    assert browser, "Chromium is not on the PATH"
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += [f"--user-data-dir={directory / 'profile'}"] + ["--no-sandbox"] * (os.geteuid() == 0)
    page = run(browser, *flags, "--dump-dom", (directory / "report.html").as_uri())
    for title in ["Truth", "Posterior mean", "Standard deviation", "Residuals", "Sample 3"]:
        assert f'aria-label="{title}"' in page, f"the page did not draw {title}"
    assert "&lt;img src=x" in page and "<img" not in page


def check_rasters(bfr: str, directory: Path) -> None:
    """A grid that GDAL has written is the mesh, and GDAL finds each exported value where `query` does."""
    outline = np.array([[1, 1, -1, -1], [1, 1, 1, 1], [1, 1, 1, 1]], dtype="int16")
    transform = rasterio.Affine(50, 0, 5e5, 0, -50, 6e6)
    layout = {"width": 4, "height": 3, "count": 1, "dtype": "int16", "nodata": -1, "crs": "EPSG:32632"}
    with rasterio.open(directory / "outline.tif", "w", transform=transform, **layout) as grid:
        grid.write(outline, 1)
    rasterio.shutil.copy(directory / "outline.tif", directory / "outline.asc", driver="AAIGrid")
    (directory / "raster.toml").write_text(
        "mesh.file = 'outline.asc'\nflow = { source = 1, boundary.xmin.pressure = 0 }\n"
        "truth.log_k = '(x - 5e5)/200 - (y - 6e6)/100'\n"
        "observations.synthetic = { points = 20, quantities = ['pressure', 'log_k'] }"
    )
    result = directory / "raster"
    run(bfr, "infer", directory / "raster.toml", "--output", result)
    run(bfr, "export", result, "--like", directory / "outline.asc")
    with rasterio.open(result / "mean.asc") as mean:
        assert mean.transform == transform and mean.crs.to_epsg() == 32632
        values = mean.read(1, masked=True)
        x, y = mean.xy(2, 3)
    (directory / "points.csv").write_text(f"x,y\n{x},{y}\n")
    answer = json.loads(run(bfr, "query", result, "--points", directory / "points.csv", "--json"))[0]
    assert (values.mask == (outline < 0)).all() and math.isclose(values[2, 3], answer["mean"], rel_tol=1e-6)


def main(bfr: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        directory = Path(folder)
        options = [
            "inference.method=svi",
            "inference.iterations=20",
            f'flow.experiments."{HOSTILE_NAME}"={{}}',
        ]
        run(bfr, "infer", QUICKSTART, "--output", directory, *[f"--set={option}" for option in options])
        check_fields(directory)
        check_report(directory)
        check_long_datasets(bfr, directory)
        check_rasters(bfr, directory)
    check_schema(bfr)


if __name__ == "__main__":
    main(sys.argv[1])
