//! Generated inverse problems, for the calibration study.

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

use crate::sandbox::Sandbox;

/// The factors of the study with their levels. A class is one level of one factor.
pub const DIMENSIONS: [&str; 2] = ["2D", "3D"];
pub const DATA: [&str; 3] = ["velocities", "heads", "velocities and heads"];
pub const AMOUNTS: [&str; 3] =
    ["1 to 10 measurements", "20 to 400 measurements", "1,500 to 5,000 measurements"];
pub const FIELDS: [&str; 4] = ["smooth", "layered", "blocky", "drawn from the prior"];
pub const PRIORS: [&str; 2] = ["default prior", "explicit prior"];
pub const SOLVERS: [&str; 2] = ["direct solver", "iterative solver"];
/// Every combination of all factors but the solver.
pub const COMBINATIONS: usize = DIMENSIONS.len() * DATA.len() * AMOUNTS.len() * FIELDS.len() * PRIORS.len();

const COUNTS: [(f64, f64); 3] = [(1.0, 10.0), (20.0, 400.0), (1500.0, 5000.0)];
/// Along each axis of the unit square and of the unit cube.
const CELLS: [usize; 2] = [12, 5];
/// The steps between the finer mesh's nodes within one of those cells.
const FINER_STEPS: usize = 4;
const AXES: [&str; 3] = ["x", "y", "z"];

pub struct Case {
    pub dim: usize,
    pub cells: usize,
    pub classes: [&'static str; 6],
    pub random: ChaCha8Rng,
    /// The well's position and rate.
    pub well: (Vec<f64>, f64),
    /// The columns that are measured, and their signal over their noise.
    pub columns: Vec<&'static str>,
    pub snr: f64,
}

impl Case {
    /// One in two dimensions that only draws numbers and shapes.
    pub fn flat(seed: u64) -> Self {
        let random = ChaCha8Rng::seed_from_u64(seed);
        Self {
            dim: 2,
            cells: CELLS[0],
            classes: [""; 6],
            random,
            well: (Vec::new(), 0.0),
            columns: Vec::new(),
            snr: 0.0,
        }
    }

    /// Waves of many lengths, whose sum varies by about one.
    pub fn rough_shape(&mut self) -> String {
        let wave = |index: i32| {
            format!(
                "+{}*sin({})",
                0.6 * 0.9f64.powi(index),
                self.phase((1.5 * 1.25f64.powi(index), 2.0 * 1.25f64.powi(index)))
            )
        };
        (0..14).map(wave).collect()
    }

    pub fn log_uniform(&mut self, (least, most): (f64, f64)) -> f64 {
        self.random.random_range(least.ln()..most.ln()).exp()
    }

    /// A log-normal number within some bounds.
    fn log_normal(&mut self, median: f64, spread: f64, within: std::ops::Range<f64>) -> f64 {
        let draw = || median * (spread * self.random.sample::<f64, _>(StandardNormal)).exp();
        std::iter::repeat_with(draw).find(|value| within.contains(value)).unwrap()
    }

    /// The phase of a plane wave in a random direction.
    fn phase(&mut self, wavenumbers: (f64, f64)) -> String {
        let direction: Vec<f64> = (0..self.dim).map(|_| self.random.sample(StandardNormal)).collect();
        let scale = self.log_uniform(wavenumbers) / direction.iter().map(|x| x * x).sum::<f64>().sqrt();
        let terms: String =
            direction.iter().zip(AXES).map(|(k, axis)| format!("{:+}*{axis}", k * scale)).collect();
        format!("{}{terms}", self.random.random_range(0.0..6.3))
    }

    fn block(&mut self) -> String {
        let side = |axis: &&str| {
            format!(
                "abs({axis}-{})<{}",
                self.random.random_range(0.1..0.9),
                self.random.random_range(0.15..0.35)
            )
        };
        let sides: Vec<String> = AXES[..self.dim].iter().map(side).collect();
        format!("{}*({})", if self.random.random() { 1.5 } else { -1.5 }, sides.join("&&"))
    }

    /// A formula that varies by about one.
    pub fn shape(&mut self, kind: usize) -> String {
        match kind {
            0 => (0..4).map(|_| format!("+0.7*sin({})", self.phase((2.0, 10.0)))).collect(),
            1 => format!("tanh(3*sin({}))", self.phase((5.0, 14.0))),
            _ => (0..4).map(|_| self.block()).collect::<Vec<_>>().join("+"),
        }
    }

    /// Writes `case.toml` for one combination of the factors, with everything else drawn from the seed.
    pub fn write(sandbox: &Sandbox, combination: usize, seed: u64) -> Self {
        let mut rest = combination;
        let mut level_of = |levels: usize| {
            let level = rest % levels;
            rest /= levels;
            level
        };
        let [data, amount, field, prior, space] =
            [DATA.len(), AMOUNTS.len(), FIELDS.len(), PRIORS.len(), DIMENSIONS.len()].map(&mut level_of);
        let seed = seed * COMBINATIONS as u64 + combination as u64;
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        // Many measurements take the iterative solver by themselves, and a third of the other cases are made to.
        let solver = usize::from(amount == 2 || random.random_range(0..3) == 0);
        let dim = 2 + space;
        let classes =
            [DIMENSIONS[space], DATA[data], AMOUNTS[amount], FIELDS[field], PRIORS[prior], SOLVERS[solver]];
        let mut case = Self {
            dim,
            cells: CELLS[space],
            classes,
            random,
            well: (Vec::new(), 0.0),
            columns: Vec::new(),
            snr: 0.0,
        };

        let level: f64 = case.random.random_range(-12.0..3.0);
        let well: Vec<f64> = (0..dim).map(|_| case.random.random_range(0.2..0.8)).collect();
        let source = level.exp() * case.random.random_range(0.0..3.0);
        let rate = -level.exp() * case.random.random_range(0.2..1.0);
        let flow = format!(
            "seed = {seed}\nmesh = {{ kind = 'box', cells = {:?} }}\n[flow]\nboundary = {{ xmin.pressure = 1, xmax.pressure = 0 }}\n\
             source = {source:e}\nwells = [{{ position = {well:?}, rate = {rate:e} }}]\n",
            vec![case.cells; dim],
        );
        case.well = (well, rate);
        let (truth, explicit) = if field == 3 {
            let range = case.log_normal(0.5, 1.0, 0.2..3.0);
            let sigma = case.log_normal(1.0, 0.7, 0.2..2.0);
            let prior = format!("[prior]\nmean = {level}\nrange = {range}\nsigma = {sigma}\n");
            case.write_draw(sandbox, &format!("{flow}{prior}"));
            ("file = 'truth.csv'".to_owned(), prior)
        } else {
            let amplitude = case.log_uniform((0.3, 1.5));
            (
                format!("log_k = '{level}+{amplitude}*({})'", case.shape(field)),
                format!("[prior]\nrange = {}\n", case.log_uniform((0.3, 1.0))),
            )
        };
        let count = case.log_uniform(COUNTS[amount]).round() as usize;
        let (quantities, each) =
            [("'velocity'", dim), ("'pressure'", 1), ("'velocity', 'pressure'", dim + 1)][data];
        let velocities = &["ux", "uy", "uz"][..dim];
        case.columns = [velocities.to_vec(), vec!["p"], [velocities, &["p"]].concat()][data].clone();
        case.snr = case.log_uniform((3.0, 100.0));
        let config = format!(
            "{flow}[truth]\n{truth}\n[observations.synthetic]\npoints = {}\nquantities = [{quantities}]\nsnr = {}\n\
             [inference]\nhessian = '{}'\nvariance_samples = 128\n{}",
            (count / each).max(1),
            case.snr,
            ["direct", "iterative"][solver],
            if prior == 1 { &explicit } else { "" },
        );
        sandbox.write("case.toml", config);
        case
    }

    /// Writes a draw from a config's prior, on the finer mesh that the data come from, as `truth.csv`.
    fn write_draw(&self, sandbox: &Sandbox, config: &str) {
        sandbox.write("prior.toml", config);
        sandbox.json("sample-prior prior.toml --set mesh.refinement=1 -n 1 -o prior");
        let [nodes, values] =
            ["mesh/nodes", "prior/samples"].map(|name| sandbox.dataset("prior/prior.h5", name));
        let row = |(node, value): (&[f64], f64)| {
            node.iter().map(|x| format!("{x},")).collect::<String>() + &format!("{value}\n")
        };
        let rows: String = nodes.chunks(self.dim).zip(values).map(row).collect();
        sandbox.write("truth.csv", format!("{},log_k\n{rows}", AXES[..self.dim].join(",")));
    }

    /// The nodes of the finer mesh that the data come from, end to end.
    pub fn finer_nodes(&self) -> Vec<f64> {
        let steps = FINER_STEPS * self.cells;
        let coordinate = |node: usize, axis: usize| {
            (node / (steps + 1).pow(axis as u32) % (steps + 1)) as f64 / steps as f64
        };
        (0..(steps + 1).pow(self.dim as u32))
            .flat_map(|node| (0..self.dim).map(move |axis| coordinate(node, axis)))
            .collect()
    }

    /// A random box of whole cells: its formula, and the weight of each of the finer nodes in its volume average.
    pub fn region(&mut self, nodes: &[f64]) -> (String, Vec<f64>) {
        let cells = self.cells;
        let mut span = |_| {
            let width = self.random.random_range(cells.div_ceil(5)..=cells.div_ceil(2));
            let first = self.random.random_range(0..=cells - width);
            (first, first + width)
        };
        let spans: Vec<(usize, usize)> = (0..self.dim).map(&mut span).collect();
        // Simpson's rule is exact for the quadratic field.
        let simpson = |(x, &(first, end)): (&f64, &(usize, usize))| {
            let index = (x * (FINER_STEPS * cells) as f64).round() as usize;
            let weight = match index {
                _ if index < FINER_STEPS * first || index > FINER_STEPS * end => 0.0,
                _ if index == FINER_STEPS * first || index == FINER_STEPS * end => 1.0,
                _ => [2.0, 4.0][index % 2],
            };
            weight / (3 * FINER_STEPS * (end - first)) as f64
        };
        let side = |(axis, (first, end)): (&&str, &(usize, usize))| {
            format!("{axis}>{first}/{cells}&&{axis}<{end}/{cells}")
        };
        let sides: Vec<String> = AXES.iter().zip(&spans).map(side).collect();
        (
            sides.join("&&"),
            nodes.chunks(self.dim).map(|node| node.iter().zip(&spans).map(simpson).product()).collect(),
        )
    }

    /// A table of positions that lie end to end.
    pub fn table(&self, positions: &[f64]) -> String {
        let row = |position: &[f64]| Vec::from_iter(position.iter().map(f64::to_string)).join(",") + "\n";
        format!("{}\n{}", AXES[..self.dim].join(","), positions.chunks(self.dim).map(row).collect::<String>())
    }

    /// A table of random positions.
    pub fn points(&mut self, count: usize) -> String {
        let positions: Vec<f64> = (0..count * self.dim).map(|_| self.random.random()).collect();
        self.table(&positions)
    }
}
