//! Servers as a forward model, with a request for each column.

use std::rc::Rc;

use super::pool::Pool;
use super::server::{Contract, Fault, Input, Server, Service};
use crate::linalg::Mat;
use crate::model::{
    Accuracy, Effort, Evaluation, Failure, Linearisation, Model, Prediction, Solver, Solves, Stateless, Weigh,
};
use crate::{interruption, ranks, timing};

/// In the units of [`Effort`]: mostly the writing and reading of four vectors as text.
const CALL_EFFORT: f64 = 10_000.0;
/// The rows of the Jacobian that are asked for at once, for each server.
const ROWS_A_SERVER: usize = 16;

/// What to ask of a server, given the request's index.
type Request<'a> = &'a (dyn Fn(&Server, usize) -> Result<Vec<f64>, Fault> + Sync);

pub struct External {
    pool: Pool,
    contract: Contract,
    /// The output that each measurement is of.
    measured: Vec<usize>,
    /// It counts the requests.
    solver: Stateless,
}

struct LinearisedAt<'a> {
    model: &'a External,
    field: Input,
}

fn check_finite(values: &[f64]) -> Result<(), Failure> {
    match values.iter().all(|value| value.is_finite()) {
        true => Ok(()),
        false => {
            Err(Failure { source: "a value for the model became infinite or NaN".into(), recoverable: true })
        }
    }
}

impl External {
    /// It connects to nothing until it is greeted or used.
    pub fn new(service: &Service, contract: Contract, measured: Vec<usize>) -> Self {
        let mut servers: Vec<Server> =
            service.urls.iter().map(|url| Server::new(url, service, contract)).collect();
        // Each rank begins with other servers.
        let first = ranks::index() * servers.len() / ranks::count();
        servers.rotate_left(first);
        Self { pool: Pool::new(servers), contract, measured, solver: Stateless::default() }
    }

    pub fn solver(&self) -> &dyn Solver {
        &self.solver
    }

    /// Asks every server for its sizes and derivatives, and returns what is wrong with any.
    pub fn greet(&self) -> Vec<Fault> {
        self.pool.servers.iter().filter_map(|server| server.greet().err()).collect()
    }

    /// Why servers have been given up.
    pub fn losses(&self) -> Vec<String> {
        self.pool.losses()
    }

    /// The answers to some requests, in order. Each rank sends its share, to as many servers at once as there are.
    fn call_all(&self, count: usize, request: Request) -> Result<Vec<Vec<f64>>, Failure> {
        let _timer = timing::parallel("requests to the model");
        let call = |&index: &usize| self.pool.call(|server| request(server, index));
        ranks::share(count, |own| {
            // These threads only wait, so they are not those of `rayon`.
            std::thread::scope(|scope| {
                let share = own.len().div_ceil(self.pool.servers.len()).max(1);
                let calls = |some: &[usize]| some.iter().map(call).collect::<Result<Vec<_>, Failure>>();
                let senders: Vec<_> =
                    own.chunks(share).map(|some| scope.spawn(move || calls(some))).collect();
                let joined = senders
                    .into_iter()
                    .map(|sender| sender.join().unwrap_or_else(|cause| std::panic::resume_unwind(cause)));
                Ok(joined.collect::<Result<Vec<_>, Failure>>()?.concat())
            })
        })
    }

    /// The measured ones of each vector of outputs.
    fn pick(&self, outputs: Vec<Vec<f64>>) -> Mat {
        let pick = |all: Vec<f64>| self.measured.iter().map(|&output| all[output]).collect::<Vec<f64>>();
        Mat::from_columns(self.measured.len(), outputs.into_iter().map(pick))
    }

    /// The transpose of [`External::pick`], for some rows with their weights.
    fn spread(&self, weights: impl IntoIterator<Item = (usize, f64)>) -> Vec<f64> {
        let mut all = vec![0.0; self.contract.outputs];
        weights.into_iter().for_each(|(row, weight)| all[self.measured[row]] = weight);
        all
    }

    /// The predictions of some fields, and those fields as requests hold them.
    fn solve(&self, fields: &Mat) -> Result<(Mat, Vec<Input>), Failure> {
        check_finite(fields.values())?;
        let fields: Vec<Input> = fields.columns().map(Input::new).collect();
        self.solver.solves().add(Solves { forward: fields.len(), adjoint: 0 });
        let outputs = self.call_all(fields.len(), &|server, index| server.evaluate(&fields[index]))?;
        Ok((self.pick(outputs), fields))
    }

    /// Jᵀ·w for each column of weights, at that column's field.
    fn adjoint<'a>(&self, weights: &Mat, field: impl Fn(usize) -> &'a Input + Sync) -> Result<Mat, Failure> {
        check_finite(weights.values())?;
        let weights: Vec<Vec<f64>> =
            weights.columns().map(|own| self.spread(own.iter().copied().enumerate())).collect();
        self.solver.solves().add(Solves { forward: 0, adjoint: weights.len() });
        let gradients =
            self.call_all(weights.len(), &|server, index| server.gradient(field(index), &weights[index]))?;
        Ok(Mat::from_columns(self.contract.inputs, gradients))
    }
}

impl Model for External {
    fn linearise(&self, field: &[f64], _accuracy: Accuracy) -> Result<Prediction<'_>, Failure> {
        let (values, mut fields) = self.solve(&Mat::of(field))?;
        Ok(Prediction {
            values: values.into_values(),
            linearisation: Rc::new(LinearisedAt { model: self, field: fields.remove(0) }),
        })
    }

    fn evaluate(
        &self,
        fields: &Mat,
        _accuracy: Accuracy,
        weigh: Option<Weigh>,
    ) -> Result<Evaluation, Failure> {
        let (values, fields) = self.solve(fields)?;
        let weights = weigh
            .into_iter()
            .flat_map(|weigh| values.columns().enumerate().map(|(index, own)| weigh(index, own)));
        let gradients = self.adjoint(&Mat::from_columns(values.nrows(), weights), |index| &fields[index])?;
        Ok(Evaluation { values, gradients })
    }

    fn effort(&self, rows: usize) -> Effort {
        Effort::of_solves(1, CALL_EFFORT, rows)
    }

    fn is_costly(&self) -> bool {
        true
    }
}

impl Linearisation for LinearisedAt<'_> {
    fn pull_back(&self, weights: &Mat) -> Result<Mat, Failure> {
        self.model.adjoint(weights, |_| &self.field)
    }

    fn push_forward(&self, directions: &Mat) -> Result<Mat, Failure> {
        check_finite(directions.values())?;
        self.model.solver.solves().add(Solves { forward: directions.ncols(), adjoint: 0 });
        let request =
            |server: &Server, index: usize| server.apply_jacobian(&self.field, directions.column(index));
        Ok(self.model.pick(self.model.call_all(directions.ncols(), &request)?))
    }

    /// Many at once, which keeps any number of servers busy.
    fn gradients(&self, rows: &[usize]) -> Option<Result<Mat, Failure>> {
        let model = self.model;
        let mut matrix = Mat::zeros(model.contract.inputs, rows.len());
        let size = ROWS_A_SERVER * model.pool.servers.len();
        for (first, round) in (0..).step_by(size).zip(rows.chunks(size)) {
            // The caller's own loop then ends the step. Ranks may differ in what they have heard, and so go on.
            if interruption::is_requested() && ranks::count() == 1 {
                return None;
            }
            let request = |server: &Server, index: usize| {
                server.gradient(&self.field, &model.spread([(round[index], 1.0)]))
            };
            match model.call_all(round.len(), &request) {
                Ok(columns) => (first..)
                    .zip(columns)
                    .for_each(|(j, column)| matrix.column_mut(j).copy_from_slice(&column)),
                Err(failure) => return Some(Err(failure)),
            }
        }
        model.solver.solves().add(Solves { forward: 0, adjoint: rows.len() });
        Some(Ok(matrix))
    }

    fn shared(&self) -> Option<Box<dyn Linearisation + Sync + '_>> {
        Some(Box::new(self))
    }
}
