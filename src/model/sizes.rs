//! How much a field varies over the domain, and in how much of it.

use crate::linalg::quantile;

pub struct Sizes<'a> {
    /// Of each node. Unknowns beyond them do not count.
    volumes: &'a [f64],
}

impl<'a> Sizes<'a> {
    pub fn new(volumes: &'a [f64]) -> Self {
        Self { volumes }
    }

    /// The volume average of a function of a field.
    fn average(&self, field: &[f64], function: impl Fn(f64) -> f64) -> f64 {
        let volumes = self.volumes.iter().map(|volume| volume.abs());
        volumes.clone().zip(field).map(|(volume, &x)| volume * function(x)).sum::<f64>()
            / volumes.sum::<f64>()
    }

    /// The standard deviation of a field over the domain.
    pub fn spread(&self, field: &[f64]) -> f64 {
        let level = self.average(field, |x| x);
        self.average(field, |x| (x - level).powi(2)).sqrt()
    }

    /// The share of the domain in which a field departs from its background. For one inclusion, it is that one's share of the volume.
    pub fn extent(&self, field: &[f64]) -> f64 {
        let background = quantile(field[..self.volumes.len()].to_vec(), 0.5);
        let squares = self.average(field, |x| (x - background).powi(2));
        if squares > 0.0 { self.average(field, |x| (x - background).abs()).powi(2) / squares } else { 1.0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_inclusion_has_the_extent_and_the_spread_of_its_share() {
        let sizes = Sizes::new(&[3.0, 3.0, 2.0, 2.0]);
        let field = [1.0, 1.0, 1.0, 6.0, 99.0];
        assert!((sizes.extent(&field) - 0.2).abs() < 1e-12);
        assert!((sizes.spread(&field) - 5.0 * (0.2_f64 * 0.8).sqrt()).abs() < 1e-12);
    }
}
