"""Reads a result with h5py and draws it with pyvista.

Usage: python plot.py RESULT_DIRECTORY [PICTURE.png]
"""

import sys
from pathlib import Path

import h5py
import pyvista


def main(directory: Path, picture: str | None = None) -> None:
    with h5py.File(directory / "posterior.h5") as result:
        mean, std = result["posterior/mean"][:], result["posterior/std"][:]
        dimension = result["mesh/nodes"].shape[1]
    print(f"log k runs from {mean.min():.2f} to {mean.max():.2f}, give or take {std.mean():.2f}")

    # Both files number the nodes alike, so whatever is computed from one can be drawn on the other.
    grid = pyvista.read(directory / "posterior.vtu")
    panels = {"mean of log k": (mean, "viridis"), "half-width of the 95 % interval": (1.96 * std, "magma")}
    plotter = pyvista.Plotter(shape=(1, 2), off_screen=picture is not None)
    for column, (title, (values, colours)) in enumerate(panels.items()):
        grid[title] = values
        plotter.subplot(0, column)
        plotter.add_mesh(grid.slice("z") if dimension == 3 else grid.copy(), scalars=title, cmap=colours)
        plotter.camera_position = "xy"
    plotter.show(screenshot=picture or False)


if __name__ == "__main__":
    main(Path(sys.argv[1]), *sys.argv[2:3])
