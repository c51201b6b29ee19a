//! Every key of a config: its type, its default and its meaning. The validator, the suggestions, the
//! JSON Schema and the reference in docs/config.md are all made from this table.

/// What a value must be.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// Within these bounds.
    Integer(i64, i64),
    Number,
    Positive,
    /// At least 0 and below 1.
    Fraction,
    Boolean,
    Path,
    Text,
    /// A JSON object, as text.
    Json,
    Urls,
    Choice(&'static [&'static str]),
    /// A number, or a formula in x, y and z.
    Field,
    /// Either of those, a table or a raster of values, or a first guess from which it is learned.
    Coefficient,
    /// For each axis, a positive number or a first guess.
    Factors,
    /// Two or more positions in the plane.
    Line,
    /// `"learn"`, or a positive number.
    Precision,
    /// Two or three numbers.
    Position,
    /// Two or three positive integers.
    Counts,
    /// `"learn"`, a positive number, or one for each axis.
    Lengths,
    Wells,
    Quantities,
    /// A list of positions, a file of them, or how many to draw at random.
    Points,
}

/// When a key has an effect.
#[derive(Clone, Copy)]
pub enum Scope {
    Always,
    /// With one of these values of `mesh.kind`.
    Mesh(&'static [&'static str]),
    /// With one of these values of `inference.method`.
    Method(&'static [&'static str]),
    /// Without this other key.
    Unless(&'static str),
}

pub struct Key {
    /// `*` stands for a name that the user chooses.
    pub path: &'static str,
    pub kind: Kind,
    /// As TOML; empty if there is none, or if it depends on other keys.
    pub default: &'static str,
    pub meaning: &'static str,
    pub scope: Scope,
}

pub const QUANTITIES: [&str; 8] = ["velocity", "ux", "uy", "uz", "pressure", "p", "log_k", "drawdown"];

/// Keys of one table that exclude each other. Setting one replaces an inherited other.
pub const RIVALS: [[&str; 2]; 6] = [
    ["file", "synthetic"],
    ["file", "log_k"],
    ["kappa2", "range"],
    ["precision", "sigma"],
    ["pressure", "flux"],
    ["shell", "grid"],
];

const fn key(path: &'static str, kind: Kind, default: &'static str, meaning: &'static str) -> Key {
    Key { path, kind, default, meaning, scope: Scope::Always }
}

use Kind::*;

#[rustfmt::skip]
pub const KEYS: &[Key] = &[
    key("extends", Path, "", "Another config to start from."),
    key("seed", Integer(0, i64::MAX), "0", "Seeds every random number, synthetic noise included."),

    key("mesh.kind", Choice(&["eccentric-shell", "box", "gmsh", "well-field", "raster"]), "", "Required, unless `file` is given."),
    key("mesh.refinement", Integer(0, 30), "0", "How often each cell is halved along every axis."),
    key("mesh.file", Path, "", "gmsh: the MSH file. raster: an ESRI ASCII grid, whose NODATA cells lie outside.").only(Scope::Mesh(&["gmsh", "raster"])),
    key("mesh.radius", Positive, "", "well-field: the distance to the boundary `far`; by default well beyond what the test reaches.").only(Scope::Mesh(&["well-field"])),
    key("mesh.spacing", Positive, "", "well-field: the size of the triangles among the sensors, each of which becomes three cells; by default an eighth of the site.").only(Scope::Mesh(&["well-field"])),
    key("mesh.thickness", Positive, "", "well-field: makes it three-dimensional.").only(Scope::Mesh(&["well-field"])),
    key("mesh.top", Number, "", "well-field: the z of its top. By default 0 if a sensor or a well lies below that, and otherwise the thickness.").only(Scope::Mesh(&["well-field"])),
    key("mesh.rivers.*", Line, "", "well-field: a line for a boundary of that name. Its ends run on straight.").only(Scope::Mesh(&["well-field"])),
    key("mesh.min", Position, "", "box: the lower corner; the origin by default.").only(Scope::Mesh(&["box"])),
    key("mesh.max", Position, "", "box: the upper corner; 1 on every axis by default.").only(Scope::Mesh(&["box"])),
    key("mesh.cells", Counts, "", "box: the cells along each axis. Their number sets the dimension.").only(Scope::Mesh(&["box"])),
    key("mesh.dimension", Integer(2, 3), "", "eccentric-shell: 3 by default.").only(Scope::Mesh(&["eccentric-shell", "box"])),
    key("mesh.inner_centre", Position, "", "eccentric-shell: the centre of the void; the paper's by default.").only(Scope::Mesh(&["eccentric-shell"])),
    key("mesh.inner_radius", Positive, "0.3", "eccentric-shell: the radius of the void.").only(Scope::Mesh(&["eccentric-shell"])),
    key("mesh.outer_radius", Positive, "1.0", "eccentric-shell: the radius of the outer sphere, about the origin.").only(Scope::Mesh(&["eccentric-shell"])),

    key("flow.elements", Choice(&["pressure", "mixed"]), "", "`pressure` by default. `mixed` are the paper's, and have less physics and less accurate velocities."),
    key("flow.source", Coefficient, "0.0", "The source per volume, such as recharge."),
    key("flow.storage", Coefficient, "", "Makes the flow transient: the storativity in 2D, and the specific storage in 3D."),
    key("flow.anisotropy", Factors, "", "k along each axis, over exp(log k)."),
    key("flow.leakage.conductance", Coefficient, "", "A source per volume of conductance·(pressure − p). In 2D it is one over the aquitard's resistance."),
    key("flow.leakage.pressure", Coefficient, "", "The pressure beyond the aquitard."),
    key("flow.mean_pressure", Coefficient, "", "In a closed domain, the volume average of the steady pressure; 0 by default."),
    key("flow.boundary.*.pressure", Coefficient, "", "The pressure, or head, on a boundary."),
    key("flow.boundary.*.conductance", Coefficient, "", "With `pressure`, makes the outward flux per area conductance·(p − pressure). It may lie inside the mesh."),
    key("flow.boundary.*.flux", Coefficient, "", "The outward flux per area. A boundary that is not named is closed."),
    key("flow.wells", Wells, "[]", "The wells of every experiment. A positive rate injects, a negative one pumps."),
    key("flow.experiments.*.source", Coefficient, "", "Replaces `flow.source` in this experiment."),
    key("flow.experiments.*.boundary.*.pressure", Coefficient, "", "Replaces a boundary's pressure in this experiment."),
    key("flow.experiments.*.boundary.*.flux", Coefficient, "", "Replaces a boundary's flux in this experiment."),
    key("flow.experiments.*.wells", Wells, "[]", "Wells of this experiment, besides `flow.wells`."),

    key("model.urls", Urls, "", "Instead of `[flow]`: UM-Bridge servers of one model, which are used side by side."),
    key("model.name", Text, "\"forward\"", "The model's name on those servers."),
    key("model.config", Json, "\"{}\"", "What the model gets as its `config`."),
    key("model.timeout", Positive, "600.0", "The seconds that one request may take."),

    key("truth.log_k", Field, "", "The true field: for synthetic data, `bfr forward` and the error measures."),
    key("truth.file", Path, "", "Or a table of positions and `log_k`, or a raster of it; each node takes the nearest value."),

    key("observations.file", Path, "", "The table of measurements."),
    key("observations.synthetic.points", Points, "", "Or measure `[truth]`: at these positions, at those in a table, or at this many random ones."),
    key("observations.synthetic.points.grid", Counts, "", "Or at the cell centres of a grid over the mesh, where they lie in it."),
    key("observations.synthetic.points.shell.refinement", Integer(1, 6), "", "Or at the vertices of an eccentric shell of this refinement, as in the paper."),
    key("observations.synthetic.points.shell.inner_radius", Positive, "0.35", "The inner radius of that shell."),
    key("observations.synthetic.points.shell.outer_radius", Positive, "0.95", "Its outer radius."),
    key("observations.synthetic.points.shell.shift", Number, "0.001", "Added to every coordinate of its vertices."),
    key("observations.synthetic.quantities", Quantities, "[\"velocity\"]", "What is measured at each point, in each experiment."),
    key("observations.synthetic.snr", Positive, "20.0", "A quantity's root mean square over its noise. For pressure it is taken about the mean, and for log k it is 1."),
    key("observations.synthetic.refinement", Integer(0, 4), "", "How often the mesh is refined to compute them. By default once, if that fits in memory. With 0 the fit looks better than it is."),
    key("observations.holdout", Fraction, "0.0", "The share of rows kept out of the fit, to test it on. Readings over time are kept out by whole wells."),

    key("prior.kind", Choice(&["spde", "adaptive", "laplacian", "constant"]), "\"spde\"", "The precision δ·A\\*M⁻¹A\\*, or that with local scales that keep edges, or δ·A\\*, or one uncertain k. With 400 velocities or more and no `sigma`, the default is `adaptive`."),
    key("prior.mean", Field, "", "The mean of log k. Without it, or with a learned range, a constant in it is learned."),
    key("prior.mean.file", Path, "", "Or a table of positions and `log_k`, or a raster of it."),
    key("prior.zones.sigma", Positive, "", "Adds an unknown offset of log k with this standard deviation in each physical volume, or for each value of a raster mesh."),
    key("prior.skin", Number, "", "The standard deviation of the skin factor of a pumped well whose own head is read. By default 3 if other heads are read too, and otherwise 0."),
    key("prior.range", Lengths, "", "The distance at which the correlation has fallen to about 0.14. Learned by default, if the prior is `spde` or `adaptive` without `kappa2` or `precision` and the method is not `svi`."),
    key("prior.kappa2", Positive, "", "Or κ² itself. Where neither is given or learned, κ² = 4·10⁻⁴/L² for a mesh whose longest side is L."),
    key("prior.sigma", Positive, "", "The standard deviation of log k. It needs a range, given or learned, or `kappa2`. For `constant` it is 3 by default."),
    key("prior.precision", Precision, "\"learn\"", "Or δ itself.").only(Scope::Unless("prior.sigma")),
    key("prior.robin", Boolean, "", "Keeps the variance from swelling at the boundary. On by default with a range."),
    key("prior.trend", Boolean, "", "Learns a smooth trend in the mean. On by default without `mean`, `sigma` and `precision`, unless the method is `svi`, the prior `constant`, the mesh a `well-field` or the velocities 400 or more."),
    key("prior.hold_level", Boolean, "", "Holds the volume average of log k at the prior mean's. By default, if neither the data nor a complete prior determine it."),

    key("noise.kind", Choice(&["student-t", "gaussian"]), "", "`student-t` discounts outliers, and is the default unless the method is `svi`."),
    key("noise.correlated", Boolean, "", "Whether the errors along a well's readings are correlated. On by default, unless `kind` is set to `gaussian`."),
    key("noise.precision", Precision, "\"learn\"", "τ = 1/σ² of the measurements that have no `sigma_` of their own."),

    key("inference.method", Choice(&["laplace", "svi", "mcmc"]), "\"laplace\"", "Gauss-Newton with a Laplace posterior, variational inference, or exact samples."),
    key("inference.iterations", Integer(1, 100_000_000), "", "svi: 500 by default, or 2,000 from a Newton start. laplace: the most Newton steps on each mesh, 40 by default. mcmc: the draws of each chain, 1,000 by default."),
    key("inference.hessian", Choice(&["auto", "direct", "iterative"]), "", "How Newton's method solves; by default as an estimate of the time decides. The posterior is the same."),
    key("inference.chains", Integer(1, 64), "4", "mcmc: the chains. Multiples of 4 fill the SIMD lanes.").only(Scope::Method(&["mcmc"])),
    key("inference.warmup", Integer(0, 1_000_000), "200", "mcmc: the iterations that tune each chain, and are dropped.").only(Scope::Method(&["mcmc"])),
    key("inference.variance_samples", Integer(4, 1_000_000), "", "The draws behind the standard deviations. By default they are exact for few measurements, and otherwise take 16 to 1,024 draws, by their cost.").only(Scope::Method(&["laplace", "svi"])),
    key("inference.family", Choice(&["sparse-precision", "mean-field", "banded-covariance", "point"]), "\"sparse-precision\"", "svi: the variational family.").only(Scope::Method(&["svi"])),
    key("inference.bandwidth", Integer(0, 1000), "10", "svi: the off-diagonals of `banded-covariance`.").only(Scope::Method(&["svi"])),
    key("inference.start", Choice(&["incomplete-cholesky", "diagonal", "newton"]), "\"incomplete-cholesky\"", "svi: the first two start at the prior mean. `newton` starts at the centre of `laplace`, and keeps its δ and τ.").only(Scope::Method(&["svi"])),
    key("inference.initial_variance", Positive, "0.013523", "svi: the inverse of the mean diagonal of the first precision.").only(Scope::Method(&["svi"])),
    key("inference.batch", Integer(1, 4096), "4", "svi: the samples in an iteration. Multiples of 4 fill the SIMD lanes.").only(Scope::Method(&["svi"])),
    key("inference.optimizer", Choice(&["adam", "adamax"]), "\"adam\"", "svi: the optimizer.").only(Scope::Method(&["svi"])),
    key("inference.learning_rate", Positive, "0.05", "svi: its step size.").only(Scope::Method(&["svi"])),
    key("inference.decay", Positive, "", "svi: the step falls as 1/(1 + iteration/decay). By default 200 from a Newton start, and otherwise no decay.").only(Scope::Method(&["svi"])),
    key("inference.natural_gradient", Choice(&["full", "mean", "none"]), "\"full\"", "svi: which parameters follow the natural gradient.").only(Scope::Method(&["svi"])),
    key("inference.tolerance", Positive, "0.001", "svi: converged once 50 iterations raise the ELBO by less than this per unknown.").only(Scope::Method(&["svi"])),
    key("inference.stop_early", Boolean, "", "svi: stop once converged. On by default from a Newton start.").only(Scope::Method(&["svi"])),

    key("solver.tolerance", Fraction, "0.0", "The relative error of every flow solve; below 2e-5 they run in double precision. 0 lets the method choose."),

    key("output.directory", Path, "", "By default `results/` and the config's name, in the working directory."),
    key("output.samples", Integer(0, 100_000), "16", "The samples to store."),
    key("output.checkpoint_seconds", Positive, "300.0", "The time between checkpoints."),
];

impl Key {
    const fn only(self, scope: Scope) -> Self {
        Self { scope, ..self }
    }
    pub fn segments(&self) -> impl Iterator<Item = &'static str> {
        self.path.split('.')
    }

    /// Whether a path is this key or one of the tables above it.
    pub fn starts_with(&self, path: &[String]) -> bool {
        self.segments().count() >= path.len()
            && self.segments().zip(path).all(|(known, given)| known == "*" || known == given)
    }

    pub fn find(path: &[String]) -> Option<&'static Self> {
        KEYS.iter().find(|key| key.segments().count() == path.len() && key.starts_with(path))
    }

    /// The names that may follow a path.
    pub fn children(path: &[String]) -> Vec<&'static str> {
        let mut names: Vec<_> = KEYS
            .iter()
            .filter(|key| key.starts_with(path))
            .filter_map(|key| key.segments().nth(path.len()))
            .collect();
        names.dedup();
        names
    }
}
