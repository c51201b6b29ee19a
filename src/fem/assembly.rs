//! Sums the cells' matrices into a sparse one, whose pattern is found once.

use crate::linalg::parallel;
use crate::linalg::sparse::{Csr, Lists};

const TASK_ROWS: usize = 512;
/// The place of an entry whose column the matrix leaves out.
const NOWHERE: u16 = u16::MAX;

/// The unknowns of the cells, and which of them a matrix keeps.
pub struct Connections<'a> {
    /// With `per_cell` unknowns for each cell.
    pub cells: &'a [u32],
    pub per_cell: usize,
    pub rows: usize,
    pub row_of: &'a (dyn Fn(u32) -> Option<u32> + Sync),
}

/// Hands over the entries of one row that no cell holds, each with its column.
pub type Further<'a, T> = &'a (dyn Fn(usize, &mut dyn FnMut(u32, T)) + Sync);

pub struct Assembly {
    pub pattern: Lists,
    /// For each row, its positions among the cells' unknowns.
    uses: Lists,
    /// For each of those, the places within the row of that cell's unknowns.
    places: Vec<u16>,
    per_cell: usize,
}

impl Assembly {
    /// The pattern holds the diagonal too.
    pub fn new(Connections { cells, per_cell, rows, row_of }: Connections, further: Further<()>) -> Self {
        let keys = parallel::tabulate(cells.len(), |position| row_of(cells[position]).unwrap_or(rows as u32));
        let mut uses = Lists::positions(&keys, rows + 1);
        uses.starts.pop();
        uses.items.truncate(uses.starts[rows]);
        let around = |position: u32| &keys[position as usize / per_cell * per_cell..][..per_cell];
        let pattern = Lists::from_fn(rows, |row, list| {
            list.extend(
                uses.list(row)
                    .iter()
                    .flat_map(|&position| around(position))
                    .filter(|&&key| key < rows as u32),
            );
            list.push(row as u32);
            further(row, &mut |column, ()| list.push(column));
        });
        let mut places = parallel::zeros(uses.items.len() * per_cell);
        parallel::chunks(&mut places, TASK_ROWS * per_cell, |first, places| {
            for (places, &position) in places.chunks_exact_mut(per_cell).zip(&uses.items[first / per_cell..])
            {
                let columns = pattern.list(keys[position as usize] as usize);
                for (place, key) in places.iter_mut().zip(around(position)) {
                    *place = columns.binary_search(key).map_or(NOWHERE, |place| place as u16);
                }
            }
        });
        Self { pattern, uses, places, per_cell }
    }

    /// The entries in the pattern's order. `of_cell` writes the row of a cell's matrix that belongs to a position.
    pub fn sum<T: Copy + Default + Send + std::ops::AddAssign>(
        &self,
        of_cell: &(dyn Fn(usize, &mut [T]) + Sync),
        further: Further<T>,
    ) -> Vec<T> {
        let Self { pattern, uses, places, per_cell } = self;
        let mut entries = vec![T::default(); pattern.items.len()];
        let mut rest = &mut entries[..];
        let tasks = crate::linalg::runs(0..pattern.count(), TASK_ROWS).filter_map(|rows| {
            Some((rest.split_off_mut(..pattern.starts[rows.end] - pattern.starts[rows.start])?, rows))
        });
        parallel::each(tasks, |_, (entries, rows)| {
            let mut in_cell = vec![T::default(); *per_cell];
            for row in rows.clone() {
                let entries = &mut entries[pattern.starts[row] - pattern.starts[rows.start]..];
                for item in uses.range(row) {
                    of_cell(uses.items[item] as usize, &mut in_cell);
                    for (&place, &entry) in places[item * per_cell..].iter().zip(&in_cell) {
                        if place != NOWHERE {
                            entries[usize::from(place)] += entry;
                        }
                    }
                }
                further(row, &mut |column, entry| {
                    pattern
                        .list(row)
                        .binary_search(&column)
                        .into_iter()
                        .for_each(|place| entries[place] += entry);
                });
            }
        });
        entries
    }

    /// The same, from the cells' matrices end to end.
    pub fn sum_of(&self, matrices: &[f64], further: Further<f64>) -> Vec<f64> {
        self.sum(
            &|position, row| row.copy_from_slice(&matrices[position * self.per_cell..][..self.per_cell]),
            further,
        )
    }

    /// Adds a matrix to some entries. Its pattern must lie within this one.
    pub fn add(&self, entries: &mut [f64], matrix: &Csr) {
        for (entry, (row, column)) in matrix {
            let place = self.pattern.list(row as usize).partition_point(|&other| other < column);
            entries[self.pattern.starts[row as usize] + place] += entry;
        }
    }

    pub fn matrix(&self, entries: Vec<f64>) -> Csr {
        let Lists { starts, items } = self.pattern.clone();
        Csr::new((self.pattern.count(), self.pattern.count()), starts, items, entries)
    }
}
