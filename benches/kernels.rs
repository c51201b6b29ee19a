//! Each kernel beside its yardstick, on one thread: `cargo bench --features internals --bench kernels`.

use bfr::fem::Space;
use bfr::fem::diffusion::{Coefficients, Diffusion};
use bfr::linalg::{LANES, Mat};
use bfr::mesh::generate::Shell;
use fearless_simd::prelude::*;
use std::hint::black_box;
use std::process::Command;
use std::sync::Arc;
use std::time::Instant;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const OUTPUT: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/kernels");
/// Additions and multiplications for one cell, velocity component and sample, counted from the kernels.
const CELL_FLOPS: [(&str, f64); 2] = [("flow operator", 1221.0), ("cell inverses", 1626.0)];
/// The same for the stiffness of the pressure elements and of the prior, and the bytes of that cell's coefficients.
const STIFFNESS_FLOPS: f64 = 1890.0;
const STIFFNESS_BYTES: f64 = 27.0 * 7.0 * 4.0;
/// Bytes moved for each entry of the factor, and for each of its rows.
const FACTOR_BYTES: [(&str, f64, f64); 2] =
    [("triangular solves", 8.0, 80.0), ("optimizer step", 28.0, 200.0)];

/// The shortest time of several runs.
fn seconds(mut work: impl FnMut()) -> f64 {
    let once = |_| {
        let start = Instant::now();
        work();
        start.elapsed().as_secs_f64()
    };
    (0..7).map(once).fold(f64::INFINITY, f64::min)
}

/// Runs twelve independent chains of multiply-adds in the widest registers, and returns the operations done.
#[inline(always)]
fn multiply_adds<S: Simd>(simd: S) -> f64 {
    const ROUNDS: usize = 10_000_000;
    let factor = S::f32s::splat(simd, black_box(0.5));
    let mut sums = black_box([S::f32s::splat(simd, 1.0); 12]);
    for _ in 0..ROUNDS {
        for sum in &mut sums {
            *sum = sum.mul_add(factor, factor);
        }
    }
    black_box(sums);
    (2 * 12 * ROUNDS * S::f32s::LEN) as f64
}

fn peak_flops() -> f64 {
    let mut flops = 0.0;
    let time = seconds(|| {
        flops = fearless_simd::dispatch!(fearless_simd::Level::new(), simd => multiply_adds(simd))
    });
    flops / time
}

/// Bytes a second for a += b, on arrays far beyond the cache.
fn bandwidth() -> f64 {
    let mut a = vec![1.0f32; 1 << 26];
    let b = vec![2.0f32; 1 << 26];
    3.0 * size_of_val(&b[..]) as f64
        / seconds(|| black_box(&mut a).iter_mut().zip(&b).for_each(|(a, b)| *a += b))
}

/// The stdout and the stderr of a command on the paper's baseline.
fn bfr(command: &[&str], refinement: usize) -> Result<(String, String)> {
    let output = Command::new(env!("CARGO_BIN_EXE_bfr"))
        .args(command)
        .args(["configs/paper/baseline.toml", "--threads=1", "--json", "--force", "--output", OUTPUT])
        .args(
            ["inference.iterations=10", "inference.variance_samples=4", "output.samples=0"]
                .map(|set| format!("--set={set}")),
        )
        .arg(format!("--set=mesh.refinement={refinement}"))
        .output()?;
    let log = String::from_utf8(output.stderr)?;
    if output.status.success() { Ok((String::from_utf8(output.stdout)?, log)) } else { Err(log.into()) }
}

/// What `bfr check` prints, with the seconds of one call of each phase under its name.
fn profile(refinement: usize) -> Result<serde_json::Value> {
    let mut figures: serde_json::Value = serde_json::from_str(&bfr(&["check"], refinement)?.0)?;
    let (_, log) = bfr(&["infer", "--timings"], refinement)?;
    for line in log.lines().take_while(|line| !line.starts_with("statistics")) {
        let words: Vec<&str> = line.split_whitespace().filter(|&word| word != "serial").collect();
        if let [name @ .., milliseconds, "ms", _, "%", calls, "calls"] = &words[..] {
            figures[name.join(" ")] = (1e-3 * milliseconds.parse::<f64>()? / calls.parse::<f64>()?).into();
        }
    }
    Ok(figures)
}

/// A matrix with the pattern of [M B; Bᵀ 0], which is all that the time of a product depends on.
fn assembled_pattern(cells: &[[u32; 27]], nodes: usize) -> sprs::CsMatI<f32, u32, usize> {
    const CORNERS: [usize; 8] = [0, 2, 6, 8, 18, 20, 24, 26];
    let mut rows = vec![Vec::new(); 4 * nodes];
    for cell in cells {
        let pressures = CORNERS.map(|corner| 3 * nodes as u32 + cell[corner]);
        for component in 0..3 {
            let velocities = cell.map(|node| 3 * node + component);
            velocities.iter().for_each(|&row| rows[row as usize].extend(velocities.iter().chain(&pressures)));
            pressures.iter().for_each(|&row| rows[row as usize].extend(velocities));
        }
    }
    let mut starts = vec![0];
    let mut columns = Vec::new();
    for mut row in rows {
        row.sort_unstable();
        row.dedup();
        columns.extend(row);
        starts.push(columns.len());
    }
    let values = vec![1.0; columns.len()];
    sprs::CsMatI::new((4 * nodes, 4 * nodes), starts, columns, values)
}

fn against_the_assembled_operator() -> Result<()> {
    let ours = profile(3)?["flow operator"].as_f64().ok_or("the flow operator was not timed")?;
    let result = hdf5_pure::File::open(format!("{OUTPUT}/posterior.h5"))?;
    let nodes = result.dataset("posterior/mean")?.read_f64()?.len();
    let matrix = assembled_pattern(result.dataset("mesh/cells")?.read_u32()?.as_chunks().0, nodes);
    let x = vec![1.0; matrix.cols()];
    let mut image = vec![0.0; x.len()];
    // Each sample has its own k, and so would have its own matrix.
    let assembled = 4.0 * seconds(|| sprs::prod::mul_acc_mat_vec_csr(matrix.view(), &x[..], &mut image[..]));
    println!(
        "flow operator, refinement 3: {:.1} ms for four samples, {:.1} times as fast as sprs",
        1e3 * ours,
        assembled / ours
    );
    Ok(())
}

/// With the gathering and the scattering, which round each vector to single precision and back.
fn stiffness(peak: f64, bandwidth: f64) {
    let space = Arc::new(Space::new(Shell::paper(3).mesh(4)));
    let cells = space.mesh.cell_count() as f64;
    let coefficients = Coefficients { kappa2: 1.0, anisotropy: [1.0; 3], robin: 0.0, flat_sides: None };
    let operator = Diffusion::new(space.clone(), coefficients);
    for width in [1, LANES] {
        let x = Mat::from_fn(space.node_count(), width, |node, column| ((node + column) as f64).sin());
        let time = seconds(|| drop(black_box(operator.rounded_product(&x))));
        let rate = STIFFNESS_FLOPS * cells * width as f64 / time;
        let bytes = STIFFNESS_BYTES * cells + 2.0 * size_of_val(x.values()) as f64;
        println!(
            "stiffness for {width} columns: {:.1} ms, {:.1} GFLOP/s, {:.2} of the peak and {:.2} of the bandwidth; {:.1} ms in double precision",
            1e3 * time,
            rate / 1e9,
            rate / peak,
            bytes / time / bandwidth,
            1e3 * seconds(|| drop(black_box(operator.product(&x)))),
        );
    }
}

fn against_the_hardware() -> Result<()> {
    let profile = profile(4)?;
    let figure = |name: &str| profile[name].as_f64().unwrap_or(f64::NAN);
    let peak = peak_flops();
    let bandwidth = bandwidth();
    println!("peak {:.1} GFLOP/s in single precision, bandwidth {:.1} GB/s", peak / 1e9, bandwidth / 1e9);
    stiffness(peak, bandwidth);
    let report = |phase: &str, work: f64, limit: f64, unit: &str| {
        let rate = work / figure(phase);
        println!(
            "{phase}: {:.1} ms a call, {:.1} {unit}, {:.2} of the limit",
            1e3 * figure(phase),
            rate / 1e9,
            rate / limit
        );
    };
    for (phase, flops) in CELL_FLOPS {
        report(phase, 3.0 * 4.0 * flops * figure("cells"), peak, "GFLOP/s");
    }
    for (phase, entry, row) in FACTOR_BYTES {
        report(phase, entry * figure("off_diagonal_entries") + row * figure("dimension"), bandwidth, "GB/s");
    }
    Ok(())
}

fn main() -> Result<()> {
    rayon::ThreadPoolBuilder::new().num_threads(1).build_global()?;
    against_the_assembled_operator()?;
    against_the_hardware()
}
