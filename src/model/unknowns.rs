//! What is inferred, as named blocks of one vector: the fields, of which log k is the first, and then the scalars.

use std::ops::Range;

use crate::linalg::Mat;
use crate::linalg::sparse::{self, Csr, Lists};
use crate::mesh::Mesh;

/// How a parameter follows from its unknown θ, whose prior mean is zero.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Law {
    /// guess·exp(θ).
    Factor,
    /// guess + unit·θ.
    Shift { unit: f64 },
}

/// A parameter that is learned beside the field.
#[derive(Clone, Debug)]
pub struct Scalar {
    /// Its dotted path in the config.
    pub key: String,
    pub guess: f64,
    pub law: Law,
    /// The prior standard deviation of θ.
    pub spread: f64,
}

impl Scalar {
    pub fn value(&self, unknown: f64) -> f64 {
        match self.law {
            Law::Factor => self.guess * unknown.exp(),
            Law::Shift { unit } => self.guess + unit * unknown,
        }
    }
}

/// An offset of log k in each zone of the mesh.
#[derive(Clone, Debug)]
struct Offsets {
    /// The unknown of each cell's offset.
    of_cell: Vec<u32>,
    /// From the unknowns to log k at the nodes. On a contact it is the mean over the cells that meet there.
    to_nodes: Csr,
}

/// A block of values at the nodes.
#[derive(Clone, Debug)]
pub struct Field {
    pub key: String,
    pub indices: Range<usize>,
}

const LOG_K: &str = "log_k";

#[derive(Clone, Debug)]
pub struct Unknowns {
    /// Of the mesh. The unknowns begin with a value of log k at each.
    pub nodes: usize,
    fields: Vec<Field>,
    pub scalars: Vec<Scalar>,
    offsets: Option<Offsets>,
}

impl Unknowns {
    pub fn new(nodes: usize, scalars: Vec<Scalar>) -> Self {
        Self { nodes, fields: Vec::new(), scalars, offsets: None }.with_field(LOG_K)
    }

    /// Adds a field. That moves the scalars, so it must come before any index of theirs is taken.
    pub fn with_field(mut self, key: &str) -> Self {
        let start = self.first_scalar();
        self.fields.push(Field { key: key.into(), indices: start..start + self.nodes });
        self
    }

    pub fn fields(&self) -> &[Field] {
        &self.fields
    }

    pub fn first_scalar(&self) -> usize {
        self.fields.last().map_or(0, |field| field.indices.end)
    }

    /// Whether there is nothing but log k at the nodes.
    pub fn is_plain(&self) -> bool {
        self.count() == self.nodes
    }

    /// Adds an offset for each of a mesh's zones, whose keys are their names below `key`.
    pub fn with_zones(mut self, mesh: &Mesh, key: &str, spread: f64) -> Self {
        let of_cell: Vec<u32> = mesh.zones.of_cell.iter().map(|zone| zone + self.count() as u32).collect();
        let offset = |name: &String| Scalar {
            key: format!("{key}.{name}"),
            guess: 0.0,
            law: Law::Shift { unit: 1.0 },
            spread,
        };
        self.scalars.extend(mesh.zones.names.iter().map(offset));
        let uses = Lists::positions(&mesh.cells, self.nodes);
        let to_nodes = sparse::from_rows((self.nodes, self.count()), |node, row| {
            let share = (uses.list(node).len() as f64).recip();
            row.push((node as u32, 1.0));
            row.extend(
                uses.list(node)
                    .iter()
                    .map(|&position| (of_cell[position as usize / mesh.nodes_per_cell()], share)),
            );
        });
        Self { offsets: Some(Offsets { of_cell, to_nodes }), ..self }
    }

    pub fn count(&self) -> usize {
        self.first_scalar() + self.scalars.len()
    }

    /// The index of each scalar among the unknowns, with that scalar.
    pub fn indexed(&self) -> impl Iterator<Item = (usize, &Scalar)> {
        (self.first_scalar()..).zip(&self.scalars)
    }

    /// Where the block of some name begins.
    pub fn index_of(&self, key: &str) -> Option<usize> {
        let fields = self.fields.iter().map(|field| (field.indices.start, &field.key));
        let scalars = self.indexed().map(|(index, scalar)| (index, &scalar.key));
        fields.chain(scalars).find(|block| block.1 == key).map(|block| block.0)
    }

    /// The unknown that is added to the field within a cell.
    #[inline]
    pub fn offset_in(&self, cell: usize) -> Option<u32> {
        self.offsets.as_ref().map(|offsets| offsets.of_cell[cell])
    }

    /// The unknowns behind log k within a cell, given the weights of its nodes.
    pub fn in_cell(&self, cell: usize, weights: impl Iterator<Item = (u32, f64)>) -> Vec<(u32, f64)> {
        weights.chain(self.offset_in(cell).map(|offset| (offset, 1.0))).collect()
    }

    /// The unknowns behind log k at a node, and their weights.
    pub fn at_node(&self, node: usize) -> (Vec<u32>, Vec<f64>) {
        match &self.offsets {
            Some(offsets) => sparse::entries(&offsets.to_nodes, node).unzip(),
            None => (vec![node as u32], vec![1.0]),
        }
    }

    /// log k at the nodes.
    pub fn log_k(&self, unknowns: &Mat) -> Mat {
        match &self.offsets {
            Some(offsets) => sparse::product(&offsets.to_nodes, unknowns),
            None => unknowns.subrows(0..self.nodes),
        }
    }

    /// The same for one vector.
    pub fn log_k_of(&self, unknowns: &[f64]) -> Vec<f64> {
        self.log_k(&Mat::of(unknowns)).into_values()
    }

    /// The first blocks, with zeros for the others. That puts every scalar at its first guess.
    pub fn with_guesses(&self, fields: &[f64]) -> Vec<f64> {
        [fields, &vec![0.0; self.count() - fields.len()]].concat()
    }
}
