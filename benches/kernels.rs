//! Each kernel beside its yardstick, on one thread: `cargo bench --bench kernels`.

use std::hint::black_box;
use std::time::Instant;

use bfr::workbench;
use fearless_simd::prelude::*;

/// Additions and multiplications for one cell, velocity component and sample, counted from the kernels.
const CELL_FLOPS: [(&str, f64); 2] = [("flow operator", 1221.0), ("cell inverses", 1626.0)];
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
    let (factor, mut sums) =
        (S::f32s::splat(simd, black_box(0.5)), black_box([S::f32s::splat(simd, 1.0); 12]));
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
    let (mut a, b) = (vec![1.0f32; 1 << 26], vec![2.0f32; 1 << 26]);
    3.0 * size_of_val(&b[..]) as f64
        / seconds(|| black_box(&mut a).iter_mut().zip(&b).for_each(|(a, b)| *a += b))
}

fn against_the_assembled_operator() {
    let (matrix, x, matrix_free) = workbench::flow_operator(3);
    let mut image = vec![0.0; x.len()];
    // Each sample has its own k, and so would have its own matrix.
    let assembled = 4.0 * seconds(|| sprs::prod::mul_acc_mat_vec_csr(matrix.view(), &x[..], &mut image[..]));
    let ours = seconds(matrix_free);
    println!(
        "flow operator, refinement 3: {:.1} ms for four samples, {:.1} times as fast as sprs",
        1e3 * ours,
        assembled / ours
    );
}

fn against_the_hardware() -> Result<(), bfr::Error> {
    let options =
        ["inference.iterations=10", "inference.variance_samples=4", "output.samples=0"].map(String::from);
    let profile = workbench::profile("configs/paper/baseline.toml".as_ref(), &options)?;
    let (figure, peak, bandwidth) =
        (|name: &str| profile[name].as_f64().unwrap_or(f64::NAN), peak_flops(), bandwidth());
    println!("peak {:.1} GFLOP/s in single precision, bandwidth {:.1} GB/s", peak / 1e9, bandwidth / 1e9);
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

fn main() -> Result<(), Box<dyn std::error::Error>> {
    rayon::ThreadPoolBuilder::new().num_threads(1).use_current_thread().build_global()?;
    against_the_assembled_operator();
    Ok(against_the_hardware()?)
}
