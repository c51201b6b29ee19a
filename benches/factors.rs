//! Each kernel of linear algebra that is still our own against `faer`'s, on one thread and on the matrices of a real run:
//! `cargo bench --features internals --bench factors`. One stays only while it is 1.5 times as fast.

use std::hint::black_box;
use std::process::Command;
use std::time::Instant;

use bfr::linalg::cholesky::{Cholesky, analyse};
use bfr::linalg::lane_factor::LaneFactor;
use bfr::linalg::sparse::{self, Csr, Lists};
use bfr::linalg::triangular::Lower;
use bfr::linalg::{self, Batch, LANES, Lanes, dense, ordering};
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::perm::PermRef;
use faer::sparse::linalg::cholesky::{LltRef, SymmetricOrdering, factorize_symbolic_cholesky};
use faer::sparse::linalg::{matmul, triangular_solve};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMatRef};
use faer::{Accum, Conj, Mat, Par, Side};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const OUTPUT: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/factors");
const REPEATS: usize = 15;

/// The shortest time of several runs.
fn seconds<T>(mut work: impl FnMut() -> T) -> f64 {
    let once = |_| {
        let start = Instant::now();
        black_box(work());
        start.elapsed().as_secs_f64()
    };
    (0..REPEATS).map(once).fold(f64::INFINITY, f64::min)
}

fn report(kernel: &str, ours: f64, theirs: f64) {
    println!(
        "{kernel}: {:.2} ms against {:.2} ms, {:.1} times as fast",
        1e3 * ours,
        1e3 * theirs,
        theirs / ours
    );
}

/// The result of a bundled config.
fn run(config: &str, overrides: &[&str]) -> Result<hdf5_pure::File> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_bfr"));
    command.args(["infer", config, "--force", "--output", OUTPUT]);
    let output = command.args(overrides.iter().flat_map(|assignment| ["--set", assignment])).output()?;
    if !output.status.success() {
        return Err(String::from_utf8_lossy(&output.stderr).into());
    }
    Ok(hdf5_pure::File::open(format!("{OUTPUT}/posterior.h5"))?)
}

/// A definite matrix that couples the nodes of each cell, as the pressure's and the prior's do. Only its pattern matters.
fn matrix_on_mesh(result: &hdf5_pure::File) -> Result<Csr> {
    let table = result.dataset("mesh/cells")?;
    let width = table.shape()?[1] as usize;
    let cells = table.read_u32()?;
    let nodes = result.dataset("posterior/mean")?.read_f64()?.len();
    let uses = Lists::positions(&cells, nodes);
    Ok(sparse::from_rows((nodes, nodes), |node, row| {
        let others =
            uses.list(node).iter().flat_map(|&place| &cells[place as usize / width * width..][..width]);
        row.extend(others.flat_map(|&other| [(other, -1.0), (node as u32, 1.01)]));
    }))
}

fn ones(rows: usize) -> Batch {
    Batch::from_columns(&vec![vec![1.0; rows]; LANES])
}

/// A prediction for four fields, each with a matrix of its own and one solve.
fn lane_factor(name: &str, matrix: &Csr) -> Result<()> {
    let analysis = analyse(matrix, None)?;
    let pattern = Lists::of(matrix);
    let entries: Vec<Lanes> = matrix.data().iter().copied().map(Lanes::splat).collect();
    let [four, one] = [ones(matrix.rows()), Batch::from_columns(&[vec![1.0; matrix.rows()]])];
    let ours = seconds(|| LaneFactor::new(&pattern, &entries, &analysis).map(|factor| factor.solve(&four)));
    let theirs =
        LANES as f64 * seconds(|| Cholesky::new(matrix, &analysis).map(|factor| factor.solve_batch(&one)));
    report(&format!("four factors at once, {name}"), ours, theirs);
    Ok(())
}

/// The matrix is symmetric, so `faer` gets it in whichever layout it is faster in.
fn sparse_product(name: &str, matrix: &Csr) {
    let size = matrix.rows();
    let starts: Vec<u32> = matrix.proper_indptr().iter().map(|&start| start as u32).collect();
    let pattern = SymbolicSparseColMatRef::new_checked(size, size, &starts, None, matrix.indices());
    let theirs = SparseColMatRef::new(pattern, matrix.data());
    let x = Mat::<f64>::ones(size, LANES);
    let across = x.transpose().to_owned();
    let (mut image, mut image_across) = (x.clone(), across.clone());
    let by_columns = seconds(|| {
        matmul::sparse_dense_matmul(image.as_mut(), Accum::Replace, theirs, x.as_ref(), 1.0, Par::Seq)
    });
    let by_rows = seconds(|| {
        matmul::dense_sparse_matmul(
            image_across.as_mut(),
            Accum::Replace,
            across.as_ref(),
            theirs,
            1.0,
            Par::Seq,
        )
    });
    let batch = ones(size);
    report(
        &format!("a sparse matrix times a batch, {name}"),
        seconds(|| sparse::multiply(matrix, &batch)),
        by_columns.min(by_rows),
    );
}

/// Makes a Cholesky factor in double precision, which has the same order in both, and solves with it.
fn cholesky(name: &str, matrix: &Csr) -> Result<()> {
    let size = matrix.rows();
    let starts: Vec<u32> = matrix.proper_indptr().iter().map(|&start| start as u32).collect();
    let pattern = SymbolicSparseColMatRef::new_checked(size, size, &starts, None, matrix.indices());
    let order = ordering::nested_dissection(&Lists::of(matrix))?;
    let positions = ordering::inverse(&order);
    let order = SymmetricOrdering::Custom(PermRef::new_checked(&order, &positions, size));
    let symbolic = factorize_symbolic_cholesky(pattern, Side::Lower, order, Default::default())?;
    let scratch = symbolic.factorize_numeric_llt_scratch::<f64>(Par::Seq, Default::default());
    let mut scratch =
        MemBuffer::new(scratch.or(symbolic.solve_in_place_scratch::<f64>(linalg::WIDE, Par::Seq)));
    let stack = MemStack::new(&mut scratch);
    let mut values = vec![0.0; symbolic.len_val()];
    let lower = SparseColMatRef::new(pattern, matrix.data());
    let mut factorise = || {
        let (rule, settings) = Default::default();
        symbolic
            .factorize_numeric_llt(&mut values, lower, Side::Lower, rule, Par::Seq, stack, settings)
            .map(drop)
    };
    factorise()?;
    let analysis = analyse(matrix, None)?;
    report(
        &format!("a sparse factor, {name}"),
        seconds(|| Cholesky::new(matrix, &analysis)),
        seconds(factorise),
    );
    let theirs = LltRef::new(&symbolic, &values);
    let ours = Cholesky::new(matrix, &analysis)?;
    for width in [1, LANES, linalg::WIDE] {
        report(
            &format!("substitution for {width} columns, {name}"),
            seconds(|| ours.solve(linalg::Mat::from_fn(size, width, |_, _| 1.0))),
            seconds(|| {
                theirs.solve_in_place_with_conj(Conj::No, Mat::ones(size, width).as_mut(), Par::Seq, stack)
            }),
        );
    }
    Ok(())
}

/// Z·Zᵀ·x for the deflated directions Z of the paper's problem at full size.
fn tall_products() {
    const ROWS: usize = 405_570;
    const DIRECTIONS: usize = 44;
    for width in [1, LANES] {
        let [directions, x] =
            [DIRECTIONS, width].map(|columns| linalg::Mat::from_fn(ROWS, columns, |_, _| 1.0));
        let ours = seconds(|| {
            dense::product(directions.view(), dense::product(directions.transpose(), x.view()).view())
        });
        let [directions, x] = [DIRECTIONS, width].map(|columns| Mat::<f64>::ones(ROWS, columns));
        let product = |a: faer::MatRef<f64>, b: faer::MatRef<f64>| {
            let mut product = Mat::zeros(a.nrows(), b.ncols());
            faer::linalg::matmul::matmul(&mut product, Accum::Add, a, b, 1.0, Par::Seq);
            product
        };
        let theirs =
            seconds(|| product(directions.as_ref(), product(directions.transpose(), x.as_ref()).as_ref()));
        report(&format!("tall products with {width} columns"), ours, theirs);
    }
}

/// Both solves by `faer`, in whichever layout it is faster in.
fn solves_by_faer<T: faer::traits::RealField>(lower: SparseColMatRef<u32, T>) -> f64 {
    let solve = |mut x: faer::MatMut<T>| {
        triangular_solve::solve_lower_triangular_in_place(lower, Conj::No, x.as_mut(), Par::Seq);
        triangular_solve::solve_lower_triangular_transpose_in_place(lower, Conj::No, x, Par::Seq);
    };
    let by_columns = seconds(|| solve(Mat::ones(lower.nrows(), LANES).as_mut()));
    by_columns.min(seconds(|| solve(Mat::ones(LANES, lower.nrows()).as_mut().transpose_mut())))
}

/// Both solves with the variational factor. Ours stores it in single precision and solves in double. `faer` cannot mix the
/// two, so it is timed in each, though only double precision would give the same solutions.
fn triangular_solves(result: &hdf5_pure::File) -> Result<()> {
    let array = |name: &str| result.dataset(&format!("posterior/factor/{name}"));
    let mut starts = vec![0];
    array("column_counts")?
        .read_u32()?
        .iter()
        .for_each(|&count| starts.push(starts[starts.len() - 1] + count as usize));
    let lower = Lower {
        pattern: Lists { starts, items: array("rows")?.read_u32()? },
        below: array("values")?.read_f32()?,
        diagonal: array("diagonal")?.read_f64()?,
    };
    let size = lower.diagonal.len();
    let starts: Vec<u32> =
        lower.pattern.starts.iter().zip(0..).map(|(&start, column)| start as u32 + column).collect();
    let whole = |column: usize| {
        let (rows, values) = lower.column(column);
        [(column as u32, lower.diagonal[column] as f32)]
            .into_iter()
            .chain(rows.iter().copied().zip(values.iter().copied()))
    };
    let (rows, values): (Vec<u32>, Vec<f32>) = (0..size).flat_map(whole).unzip();
    let pattern = SymbolicSparseColMatRef::new_checked(size, size, &starts, None, &rows);
    let doubles: Vec<f64> = values.iter().copied().map(f64::from).collect();
    let batch = ones(size);
    let ours = seconds(|| lower.solve_transposed(lower.solve(batch.clone())));
    report("SVI's triangular solves", ours, solves_by_faer(SparseColMatRef::new(pattern, &doubles)));
    report("the same against single precision", ours, solves_by_faer(SparseColMatRef::new(pattern, &values)));
    Ok(())
}

fn main() -> Result<()> {
    rayon::ThreadPoolBuilder::new().num_threads(1).build_global()?;
    let plane = matrix_on_mesh(&run("examples/pumping-test/pumping-test.toml", &[])?)?;
    lane_factor("pumping test", &plane)?;
    sparse_product("pumping test", &plane);
    let baseline = run("configs/paper/baseline.toml", &["mesh.refinement=3", "inference.iterations=5"])?;
    sparse_product("baseline", &matrix_on_mesh(&baseline)?);
    let square = run("configs/quickstart.toml", &["mesh.dimension=2", "mesh.refinement=5"])?;
    cholesky("two dimensions", &matrix_on_mesh(&square)?)?;
    cholesky("three dimensions", &matrix_on_mesh(&run("configs/quickstart.toml", &[])?)?)?;
    tall_products();
    triangular_solves(&baseline)
}
