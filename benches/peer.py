"""Solves the same problems in bfr and in hIPPYlib, checks that the answers agree, and prints their CPU times.

    apt-get install python3-dolfin python3-matplotlib python3-pip libopenblas0-pthread
    /usr/bin/python3 -m pip install --no-deps --target target/peer hippylib==3.2.0
    export PYTHONPATH=target/peer OPENBLAS_NUM_THREADS=1
    /usr/bin/python3 benches/peer.py target/release/bfr ../shared/peer/{square,cube}.toml

Each config is a unit box with a pressure of 0 and 1 on the ends of its last axis, and a complete prior.
Both programs get one thread. hIPPYlib's time leaves out its imports and the compiling of its forms, and it
writes no output and stops at the mode; bfr's is that of the whole command.
"""

import argparse
import csv
import io
import json
import math
import resource
import subprocess
import sys
import tempfile
import time
import tomllib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import dolfin
import hippylib
import numpy as np
from petsc4py import PETSc

# The rank of hIPPYlib's Hessian by dimension, and the further vectors of its randomised eigensolver.
RANK = {2: 60, 3: 120}
OVERSAMPLING = 10
# The answers are compared at this many random points. The means may differ by this many standard
# deviations, and the standard deviations by this share, each as the root mean square.
POINTS = 500
MEAN_TOLERANCE = 0.25
STD_TOLERANCE = 0.1
# hIPPYlib finds the mode. The way from there to the mean takes this many draws by dimension, which leave
# a standard error of about half the tolerance. They are shrunk by this factor.
SHIFT_DRAWS = {2: 128, 3: 32}
SHRINKAGE = 0.1
# hIPPYlib takes as many draws as bfr. Where bfr needs none, it takes these, for an error of 6 %.
DRAWS_BESIDE_EXACT = 150


@dataclass(frozen=True)
class Problem:
    cells: list[int]
    mean: float
    range: float
    sigma: float
    # A row for each sensor: its position, its pressure, and the noise.
    table: Any

    @staticmethod
    def read(path: Path) -> "Problem":
        config = tomllib.loads(path.read_text())
        table = np.loadtxt(path.parent / config["observations"]["file"], delimiter=",", skiprows=1)
        return Problem(cells=config["mesh"]["cells"], table=table, **config["prior"])


@dataclass(frozen=True)
class Answer:
    mean: Any
    std: Any
    seconds: float
    draws: int


class Cholesky:
    """CHOLMOD behind the interface of hIPPYlib's solvers."""

    def __init__(self) -> None:
        self.solver = PETSc.KSP().create()
        self.solver.setType("preonly")
        self.solver.getPC().setType("cholesky")
        self.solver.getPC().setFactorSolverType("cholmod")
        self.matrix: Any = None

    def set_operator(self, matrix: Any) -> None:
        # Copying into the last matrix keeps its symbolic factor.
        new = dolfin.as_backend_type(matrix).mat()
        self.matrix = new.copy(self.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self.solver.setOperators(self.matrix)

    def solve(self, x: Any, rhs: Any) -> int:
        self.solver.solve(dolfin.as_backend_type(rhs).vec(), dolfin.as_backend_type(x).vec())
        x.apply("")
        return 1


def peer_model(problem: Problem) -> Any:
    """Linear elements on twice as many cells, which have bfr's nodes."""
    dim = len(problem.cells)
    mesh = (dolfin.UnitSquareMesh if dim == 2 else dolfin.UnitCubeMesh)(*(2 * n for n in problem.cells))
    space = dolfin.FunctionSpace(mesh, "Lagrange", 1)
    ends = f"on_boundary && (near(x[{dim - 1}], 0) || near(x[{dim - 1}], 1))"
    given = dolfin.DirichletBC(space, dolfin.Expression(f"x[{dim - 1}]", degree=1), ends)
    zero = dolfin.DirichletBC(space, dolfin.Constant(0), ends)

    def form(pressure: Any, log_k: Any, test: Any) -> Any:
        conduction = dolfin.exp(log_k) * dolfin.inner(dolfin.grad(pressure), dolfin.grad(test))
        # DOLFIN cannot assemble a system whose right-hand side is absent.
        return (conduction - dolfin.Constant(0) * test) * dolfin.dx(degree=1)

    flow = hippylib.PDEVariationalProblem([space] * 3, form, given, zero, is_fwd_linear=True)
    flow.solver, flow.solver_fwd_inc, flow.solver_adj_inc = (Cholesky(), Cholesky(), Cholesky())

    kappa2 = 8 * (2 - dim / 2) / problem.range**2
    unit_variance = 1 / (4 * math.pi * kappa2) if dim == 2 else 1 / (8 * math.pi * math.sqrt(kappa2))
    gamma = math.sqrt(unit_variance) / problem.sigma
    mean = dolfin.interpolate(dolfin.Constant(problem.mean), space).vector()
    prior = hippylib.BiLaplacianPrior(space, gamma, gamma * kappa2, mean=mean, robin_bc=True)
    prior.Asolver = prior.Rsolver.Asolver = Cholesky()
    prior.Asolver.set_operator(prior.A)

    sensors = hippylib.assemblePointwiseObservation(space, np.ascontiguousarray(problem.table[:, :dim]))
    misfit = hippylib.DiscreteStateObservation(sensors)
    misfit.d.set_local(np.ascontiguousarray(problem.table[:, dim]))
    misfit.d.apply("")
    misfit.noise_variance = float(problem.table[0, dim + 1]) ** 2
    return hippylib.Model(flow, prior, misfit)


def laplace(model: Any, mode: Any, rank: int) -> Any:
    """The Laplace approximation, with this many directions of the data's Hessian."""
    prior = model.prior
    probes = hippylib.MultiVector(mode, rank + OVERSAMPLING)
    hippylib.parRandom.normal(1.0, probes)
    hessian = hippylib.ReducedHessian(model, misfit_only=True)
    values, vectors = hippylib.doublePassG(hessian, prior.R, prior.Rsolver, probes, rank)
    return hippylib.GaussianLRPosterior(prior, values, vectors)


def mean_of(model: Any, posterior: Any, mode: Any, noise: Any, draws: int) -> Any:
    """The posterior mean to second order: a Newton step on the gradient's average over opposite draws."""

    def gradient(field: Any) -> Any:
        point = model.generate_vector()
        point[hippylib.PARAMETER] = field
        model.solveFwd(point[hippylib.STATE], point)
        model.solveAdj(point[hippylib.ADJOINT], point)
        result = field.copy()
        model.evalGradientParameter(point, result)
        return result

    def informed_part(draw: Any) -> Any:
        pull, part = mode.copy(), mode.copy()
        model.prior.R.mult(draw, pull)
        part.zero()
        posterior.U.reduce(part, posterior.U.dot_v(pull))
        return part

    at_mode = gradient(mode)
    of_prior, draw, bend, shift = mode.copy(), mode.copy(), mode.copy(), mode.copy()
    bend.zero()
    for _ in range(draws):
        hippylib.parRandom.normal(1.0, noise)
        posterior.sample(noise, of_prior, draw, add_mean=False)
        # The two parts are independent, so their mixed terms vanish on average, and would only add noise.
        informed = informed_part(draw)
        for part in (informed, draw - informed):
            bend += gradient(mode + part * SHRINKAGE) + gradient(mode - part * SHRINKAGE) - at_mode * 2.0
    posterior.Hlr.solve(shift, bend)
    return mode - shift / (2 * draws * SHRINKAGE**2)


def run_peer(problem: Problem, points: Any, draws: int) -> Answer:
    started = time.process_time()
    model = peer_model(problem)
    prior = model.prior
    settings = hippylib.ReducedSpaceNewtonCG_ParameterList()
    settings["rel_tolerance"] = 1e-4
    settings["GN_iter"] = settings["max_iter"]
    settings["print_level"] = -1
    solution = hippylib.ReducedSpaceNewtonCG(model, settings).solve([None, prior.mean.copy(), None])
    mode = solution[hippylib.PARAMETER]

    model.setPointForHessianEvaluations(solution, gauss_newton_approx=True)
    posterior = laplace(model, mode, RANK[len(problem.cells)])

    observe = hippylib.assemblePointwiseObservation(prior.Vh, points)
    noise = dolfin.Vector()
    posterior.init_vector(noise, "noise")
    of_prior, draw = mode.copy(), mode.copy()
    squares = np.zeros(len(points))
    for _ in range(draws):
        hippylib.parRandom.normal(1.0, noise)
        posterior.sample(noise, of_prior, draw, add_mean=False)
        squares += (observe * draw).get_local() ** 2
    seconds = time.process_time() - started
    # The way to the mean is not timed. It needs all the directions that the data see, since one that the rank
    # leaves out is too wide in the draws, and is not held back in the step either.
    whole = laplace(model, mode, len(problem.table) - OVERSAMPLING)
    mean = mean_of(model, whole, mode, noise, SHIFT_DRAWS[len(problem.cells)])
    return Answer((observe * mean).get_local(), np.sqrt(squares / draws), seconds, draws)


def run_bfr(binary: str, config: Path, points: Any) -> Answer:
    def call(*arguments: str) -> str:
        return subprocess.run([binary, *arguments], check=True, capture_output=True, text=True).stdout

    def children_seconds() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    with tempfile.TemporaryDirectory() as folder:
        started = children_seconds()
        summary = json.loads(call("infer", str(config), "-o", f"{folder}/out", "--threads", "1", "--json"))
        seconds = children_seconds() - started
        header = ",".join("xyz"[: points.shape[1]])
        np.savetxt(f"{folder}/points.csv", points, delimiter=",", header=header, comments="")
        answers = csv.DictReader(
            io.StringIO(call("query", f"{folder}/out", "--points", f"{folder}/points.csv"))
        )
    rows = [row for row in answers if row["quantity"] == "log_k"]
    mean, std = (np.array([float(row[name]) for row in rows]) for name in ("mean", "std"))
    return Answer(mean, std, seconds, summary["variance_samples"])


def compare(binary: str, config: Path) -> bool:
    problem = Problem.read(config)
    # Both interpolate between the nodes, each in its own way, so the points are nodes.
    random = np.random.default_rng(0)
    points = np.stack([random.integers(0, 2 * n + 1, POINTS) / (2 * n) for n in problem.cells], axis=1)
    # A small run compiles the forms.
    run_peer(replace(problem, cells=[8] * len(problem.cells)), points, 1)
    ours = run_bfr(binary, config, points)
    theirs = run_peer(problem, points, ours.draws or DRAWS_BESIDE_EXACT)
    offset = math.sqrt(np.mean(((ours.mean - theirs.mean) / ours.std) ** 2))
    mismatch = math.sqrt(np.mean((theirs.std / ours.std - 1) ** 2))
    print(
        f"{config.stem}: bfr {ours.seconds:.1f} s, hIPPYlib {theirs.seconds:.1f} s, ratio "
        f"{theirs.seconds / ours.seconds:.1f}; {theirs.draws} draws; the means differ by {offset:.2f} standard "
        f"deviations, and those by {100 * mismatch:.1f} %",
        flush=True,
    )
    return offset <= MEAN_TOLERANCE and mismatch <= STD_TOLERANCE


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("bfr", help="the binary")
    parser.add_argument("configs", type=Path, nargs="+")
    arguments = parser.parse_args()
    dolfin.set_log_active(False)
    agreements = [compare(arguments.bfr, config) for config in arguments.configs]
    sys.exit(0 if all(agreements) else "the answers do not agree")


if __name__ == "__main__":
    main()
