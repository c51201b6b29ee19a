//! Finds the measurements that the others contradict, and discounts them.
//!
//! A flexible field absorbs a wrong value, so its residual says little. Each measurement is therefore compared with
//! what the others predict for it. Within a threshold the noise is normal, and clean data get the Gaussian posterior.
//! Beyond it, a measurement has the weight of a Student-t's tail.

use crate::inference::{Estimate, Options, Target};
use crate::linalg::{Mat, sparse};
use crate::model::left_out::{LARGEST_LEVERAGE, LeftOut, scale, threshold};
use crate::model::{Data, Prediction, discount};

/// Widens what the others predict for each local measurement near an edge in the field. The fit draws an edge as a ramp, while a
/// sensor lies on one side of it. A bump that one wrong value has raised is a point, and the blur all but removes it.
pub fn allow_for_edges(target: &Target, estimate: &mut Estimate, prediction: &Prediction) {
    let Some(structure) = prediction.linearisation.structure().filter(|_| target.keeps_blind) else { return };
    let prior = target.prior();
    let field = Mat::of(&estimate.mean[..target.unknowns().nodes]);
    let detail = prior.blur(&field).plus(-1.0, &field).map(|_, _, detail| detail.abs());
    let edges = prior.blur(&prior.blur(&detail)).into_values();
    let rows = structure.local_sensitivity();
    for (row, variance) in estimate.left_out.variances.iter_mut().enumerate() {
        let around = sparse::entries(&rows, row)
            .filter_map(|(node, weight)| Some((edges.get(node as usize)?, weight.abs())));
        let (sum, total) =
            around.fold((0.0, 0.0), |(sum, total), (edge, weight)| (sum + edge * weight, total + weight));
        if total > 0.0 {
            let size = prediction.values[row].abs().max(target.data.groups[target.data.group_of[row]].scale);
            *variance += (target.options.edge_allowance * size * sum / total).powi(2);
        }
    }
}

/// What a round does beside weighing the known outliers anew.
#[derive(Clone, Copy, PartialEq)]
pub enum Look {
    /// The field is still moving too much to judge by.
    Away,
    /// It clears those that only a coarser mesh has failed to explain. The interpolation's error would pass for new ones.
    Back,
    /// It finds others, or else clears those that have turned out ordinary. A field can hide a wrong value until that is discounted, so
    /// it also tries those that stand out only from the bulk.
    Closely,
    /// The same without such trials, which take two steps.
    Briefly,
}

/// What a step has shown of the measurements.
#[derive(Clone, Copy)]
struct Findings<'a> {
    left_out: &'a LeftOut,
    /// For each group: τ, γ, and the doubt of the evidence.
    precisions: &'a [f64],
    informed: &'a [f64],
    doubts: &'a [f64],
}

/// The memory of one fit's search for outliers.
#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
pub struct Screen {
    /// How often each measurement has been discounted and then found ordinary.
    clearings: Vec<f64>,
}

impl Screen {
    /// The measurements of a group that are to be discounted next.
    fn suspects(
        &self,
        options: &Options,
        data: &Data,
        findings: Findings,
        group: usize,
        look: Look,
    ) -> Vec<usize> {
        let Findings { left_out, informed, doubts, .. } = findings;
        let all = || data.fitted_rows().filter(move |&row| data.group_of[row] == group);
        let size = |row: usize| left_out.score(row).abs();
        let mut rows: Vec<usize> = all().filter(|&row| !data.is_outlier(row)).collect();
        let scale = scale(&rows.iter().map(|&row| size(row)).collect::<Vec<_>>());
        let room = ((options.most_outliers * all().count() as f64) as usize)
            .saturating_sub(all().count() - rows.len());
        let threshold = threshold(data, group);
        // If most residuals are too large, it is the noise or the model that is wrong.
        let scale_for = |row: usize| if self.clearings[row] == 0.0 { scale } else { scale.max(1.0) };
        // A measurement that was given a mean leverage may have none, and the median those of others that have more.
        let spare = 1.0 - doubts[group].min(LARGEST_LEVERAGE);
        let limit = |row: usize| threshold * (scale_for(row) / spare).min(scale.max(1.0) / spare.sqrt());
        rows.retain(|&row| size(row) > limit(row) && self.clearings[row] < options.most_clearings);
        if look == Look::Briefly {
            // Each takes its squared score out of the misfit, and must be an outlier beside what is left.
            let freedom = (all().count() as f64 - informed[group]).max(1.0);
            let left = 1.0 - rows.iter().map(|&row| size(row).powi(2)).sum::<f64>() / freedom;
            rows.retain(|&row| size(row) > threshold * left.max(0.0).sqrt());
        }
        rows.sort_by(|&a, &b| size(b).total_cmp(&size(a)));
        let worst = rows.first().map_or(0.0, |&row| size(row));
        rows.into_iter().take_while(|&row| size(row) >= options.share_of_worst * worst).take(room).collect()
    }

    /// The discounts after one round.
    fn discounts(&mut self, options: &Options, data: &Data, findings: Findings, look: Look) -> Vec<f64> {
        let Findings { precisions, left_out, .. } = findings;
        let finds_others = matches!(look, Look::Closely | Look::Briefly);
        self.clearings.resize(data.values.len(), 0.0);
        let mut discounts = data.discounts.clone();
        let weigh = |row: usize| {
            discount(left_out.residuals[row].abs() / data.noise_variance(precisions, row).sqrt())
                .min(options.largest_discount)
        };
        for group in 0..data.groups.len() {
            let suspects = if finds_others && data.groups[group].is_screened {
                self.suspects(options, data, findings, group, look)
            } else {
                Vec::new()
            };
            let threshold = threshold(data, group);
            for row in data.fitted_rows().filter(|&row| data.is_outlier(row) && data.group_of[row] == group) {
                let is_cleared =
                    look != Look::Away && suspects.is_empty() && left_out.score(row).abs() <= threshold;
                discounts[row] = if is_cleared { 1.0 } else { weigh(row) };
                self.clearings[row] += f64::from(is_cleared && finds_others);
            }
            suspects.into_iter().for_each(|row| discounts[row] = weigh(row));
        }
        discounts
    }

    /// Gives an estimate those discounts, and returns the share of them that have changed.
    pub fn revise(&mut self, target: &Target, estimate: &mut Estimate, doubts: &[f64], look: Look) -> f64 {
        let Estimate { hyper, left_out, effective_parameters, .. } = &*estimate;
        let findings =
            Findings { left_out, precisions: hyper.noise(), informed: effective_parameters, doubts };
        estimate.discounts = self.discounts(target.options, target.data, findings, look);
        target.options.unsettled_share(&estimate.discounts, &target.data.discounts)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn findings(left_out: &LeftOut) -> Findings<'_> {
        Findings { left_out, precisions: &[1.0], informed: &[0.0], doubts: &[0.0] }
    }

    #[test]
    fn only_a_close_look_tries_a_score_below_the_threshold() {
        let data = Data::uniform(vec![0.0; 10_000], None);
        let threshold = threshold(&data, 0);
        let mut residuals: Vec<f64> = (0..10_000).map(|row| 0.1 * f64::from(row).sin()).collect();
        residuals[..2].copy_from_slice(&[0.95 * threshold, 1.05 * threshold]);
        let left_out = LeftOut { residuals, variances: vec![1.0; 10_000] };
        for (look, expected) in [(Look::Closely, &[0, 1][..]), (Look::Briefly, &[1])] {
            let discounts = Screen::default().discounts(&Options::DEFAULT, &data, findings(&left_out), look);
            assert_eq!(Vec::from_iter((0..10_000).filter(|&row| discounts[row] < 1.0)), expected);
        }
    }

    #[test]
    fn outliers_that_hide_each_other_are_found_and_an_ordinary_row_is_cleared() {
        let mut data = Data::uniform(vec![0.0; 20], None);
        data.discounts[5] = 1e-4;
        let mut residuals: Vec<f64> = (0..20).map(|row| 0.1 * f64::from(row).sin()).collect();
        residuals[..2].copy_from_slice(&[3.0, -2.9]);
        let left_out = LeftOut { residuals, variances: vec![1.0; 20] };
        let mut screen = Screen::default();
        assert_eq!(screen.discounts(&Options::DEFAULT, &data, findings(&left_out), Look::Back), [1.0; 20]);
        for expected in [&[0, 1, 5][..], &[]] {
            data.discounts = screen.discounts(&Options::DEFAULT, &data, findings(&left_out), Look::Closely);
            assert_eq!((0..20).filter(|&row| data.is_outlier(row)).collect::<Vec<_>>(), expected);
        }
    }
}
