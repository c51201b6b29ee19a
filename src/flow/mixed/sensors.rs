//! Measurements as sparse linear functionals of the velocity, the pressure and the field.

use crate::fem::Space;
use crate::flow::sight::LOCAL_RESPONSE;
use crate::flow::{NodalFlow, Probe, Sensor};
use crate::linalg::sparse::{self, Csr};
use crate::mesh::reference::{corner_values, shape_values};

/// Each matrix has a row for every sensor, and all but one of a sensor's rows are empty.
pub struct Sensors {
    /// Columns are 3·node + component.
    pub velocity: Csr,
    pub pressure: Csr,
    pub field: Csr,
    pub field_transposed: Csr,
    /// The velocity, pressure and flux sensors of each experiment.
    pub of_experiment: Vec<Vec<usize>>,
    sensors: Vec<Sensor>,
}

impl Sensors {
    pub fn new(space: &Space, sensors: &[Sensor], experiments: usize) -> Self {
        let mesh = &space.mesh;
        let dim = space.dim();
        let velocity =
            sparse::from_rows((sensors.len(), 3 * space.node_count()), |index, row| {
                match &sensors[index].probe {
                    Probe::Velocity(location, i) => {
                        row.extend(location.weights(mesh).map(|(node, value)| (3 * node + *i as u32, value)))
                    }
                    Probe::Flux(faces) => {
                        for (cell, point) in faces
                            .iter()
                            .flat_map(|&face| space.face_points(face).map(move |point| (face.cell, point)))
                        {
                            for (node, value) in mesh.cell(cell).iter().zip(shape_values(dim, point.at)) {
                                row.extend((0..dim).map(|i| (3 * node + i as u32, value * point.normal[i])));
                            }
                        }
                    }
                    _ => {}
                }
            });
        let pressure = sparse::from_rows((sensors.len(), space.vertex_count()), |index, row| {
            if let Probe::Pressure(location) = &sensors[index].probe {
                row.extend(
                    space.cell_corners(location.cell).iter().copied().zip(corner_values(dim, location.at)),
                );
            }
        });
        let field = sparse::from_rows((sensors.len(), space.node_count()), |index, row| {
            if let Probe::LogK(location) = &sensors[index].probe {
                row.extend(location.weights(mesh));
            }
        });
        let mut of_experiment = vec![Vec::new(); experiments];
        for (index, sensor) in
            sensors.iter().enumerate().filter(|entry| !matches!(entry.1.probe, Probe::LogK(_)))
        {
            of_experiment[sensor.experiment].push(index);
        }
        Self {
            velocity,
            pressure,
            field_transposed: sparse::transpose(&field),
            field,
            of_experiment,
            sensors: sensors.to_vec(),
        }
    }

    /// The part of the Jacobian that acts where each velocity or log k is measured.
    pub fn local_sensitivity(&self, flows: &[NodalFlow]) -> Csr {
        sparse::from_rows(self.field.shape(), |index, row| {
            row.extend(sparse::entries(&self.field, index));
            if let Sensor { probe: Probe::Velocity(_, component), experiment, .. } = self.sensors[index] {
                let weights =
                    sparse::entries(&self.velocity, index).map(|(column, value)| (column / 3, value));
                let nodal = &flows[experiment].velocity;
                let velocity: f64 =
                    weights.clone().map(|(node, value)| value * nodal[node as usize][component]).sum();
                row.extend(weights.map(|(node, value)| (node, value * velocity * LOCAL_RESPONSE)));
            }
        })
    }
}
