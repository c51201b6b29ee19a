//! Every parallel loop of the crate.
//!
//! Work is cut into tasks whose bounds do not depend on the number of threads. A task reaches `rayon` as a
//! trait object, so its machinery is compiled once instead of once for each closure, and the loop within a
//! task is still inlined.

use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use rayon::prelude::*;

/// Rows in one task of a cheap loop. Sums are taken task by task and then in order, so no result depends on
/// the number of threads.
pub const TASK_ROWS: usize = 4096;

/// The values that [`tabulate`] makes with one dynamic call on several threads.
const BLOCK: usize = 128;
/// A cheap loop over fewer values than this stays on its thread. They are in its cache, and another would first have to fetch them.
const LEAST_SHARED: usize = 32_768;

pub fn threads() -> usize {
    rayon::current_num_threads()
}

fn run(tasks: usize, work: &(dyn Fn(usize) + Sync)) {
    match tasks {
        1 => work(0),
        _ => (0..tasks).into_par_iter().with_max_len(1).for_each(work),
    }
}

fn consume<T: Send>(items: &mut dyn Iterator<Item = T>, work: &(dyn Fn(usize, T) + Sync)) {
    let slots: Vec<Mutex<Option<T>>> = items.map(|item| Mutex::new(Some(item))).collect();
    run(slots.len(), &|task| {
        let item = slots[task].lock().unwrap_or_else(PoisonError::into_inner).take();
        if let Some(item) = item {
            work(task, item);
        }
    });
}

/// Makes each item a task. `work` gets its index too.
pub fn each<T: Send>(items: impl IntoIterator<Item = T>, work: impl Fn(usize, T) + Sync) {
    consume(&mut items.into_iter(), &work);
}

/// The same for a cheap pass over each of some columns of a height.
pub fn each_column<T: Send>(columns: impl Iterator<Item = T>, height: usize, work: impl Fn(usize, T) + Sync) {
    match height < LEAST_SHARED {
        true => columns.enumerate().for_each(|(index, column)| (&work as &dyn Fn(usize, T))(index, column)),
        false => each(columns, work),
    }
}

/// Has another thread do a task while this one does some work. Where either is serial, the other's loops get the remaining threads.
pub fn beside<S: Send, T>(task: impl FnOnce() -> S + Send, work: impl FnOnce() -> T) -> (S, T) {
    if threads() == 1 {
        return (task(), work());
    }
    let mut of_task = None;
    let of_work = rayon::in_place_scope(|scope| {
        scope.spawn(|_| of_task = Some(crate::timing::muted(task)));
        work()
    });
    (of_task.expect("a scope ends after its tasks"), of_work)
}

/// The value of a cell. It is made outside the cell's lock, since making it may run other tasks that ask for it.
pub fn try_shared<T, E>(cell: &OnceLock<T>, make: impl FnOnce() -> Result<T, E>) -> Result<&T, E> {
    match cell.get() {
        Some(value) => Ok(value),
        None => make().map(|value| cell.get_or_init(|| value)),
    }
}

/// The same for a value that cannot fail.
pub fn shared<T>(cell: &OnceLock<T>, make: impl FnOnce() -> T) -> &T {
    let Ok(value) = try_shared::<_, std::convert::Infallible>(cell, || Ok(make()));
    value
}

/// A cell like those, which can be emptied again.
pub struct Cache<T>(Mutex<Option<Arc<T>>>);

impl<T> Default for Cache<T> {
    fn default() -> Self {
        Self(Mutex::new(None))
    }
}

impl<T> Cache<T> {
    fn lock(&self) -> MutexGuard<'_, Option<Arc<T>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn get_or_make<E>(&self, make: impl FnOnce() -> Result<T, E>) -> Result<Arc<T>, E> {
        let known = self.lock().clone();
        known.map_or_else(|| make().map(|value| self.lock().get_or_insert(Arc::new(value)).clone()), Ok)
    }

    pub fn release(&self) {
        self.lock().take();
    }
}

/// Makes each run of `size` values a task. `work` gets the index of the run's first value.
pub fn chunks<T: Send>(values: &mut [T], size: usize, work: impl Fn(usize, &mut [T]) + Sync) {
    if values.len() <= size {
        // Small problems make many such calls, which then allocate nothing.
        return (&work as &dyn Fn(usize, &mut [T]))(0, values);
    }
    each(values.chunks_mut(size), |task, chunk| work(task * size, chunk));
}

/// The same for a cheap pass, whose result must not depend on where the runs end.
pub fn pass<T: Send>(values: &mut [T], work: impl Fn(usize, &mut [T]) + Sync) {
    chunks(
        values,
        if is_shared::<T>(values.len()) {
            TASK_ROWS * size_of::<[f64; 4]>().div_ceil(size_of::<T>())
        } else {
            usize::MAX
        },
        work,
    );
}

/// Whether a cheap pass over so many values is worth sharing.
fn is_shared<T>(length: usize) -> bool {
    length * size_of::<T>() >= LEAST_SHARED * size_of::<f64>() && threads() > 1
}

/// Changes each value in place, given its index.
pub fn update<T: Send>(values: &mut [T], change: impl Fn(usize, &mut T) + Sync) {
    pass(values, |first, chunk| {
        for (offset, value) in chunk.iter_mut().enumerate() {
            change(first + offset, value);
        }
    });
}

fn collect<R: Send>(count: usize, size: usize, work: &(dyn Fn(Range<usize>) -> R + Sync)) -> Vec<R> {
    let mut results: Vec<Option<R>> = (0..count.div_ceil(size)).map(|_| None).collect();
    each(&mut results, |task, result| *result = Some(work(task * size..count.min((task + 1) * size))));
    results.into_iter().flatten().collect()
}

/// One result for each run of `size` indices below `count`, in order.
pub fn ranges<R: Send>(count: usize, size: usize, work: impl Fn(Range<usize>) -> R + Sync) -> Vec<R> {
    collect(count, size, &work)
}

/// A task for each index below `count`, with their results in order.
pub fn tasks<R: Send>(count: usize, work: impl Fn(usize) -> R + Sync) -> Vec<R> {
    match count {
        1 => vec![work(0)],
        _ => ranges(count, 1, |range| crate::timing::muted(|| work(range.start))),
    }
}

/// One costly value for each index below `count`.
pub fn map<R: Send>(count: usize, value: impl Fn(usize) -> R + Sync) -> Vec<R> {
    const TASK_VALUES: usize = 128;
    let value: &(dyn Fn(usize) -> R + Sync) = &value;
    ranges(count, TASK_VALUES, |range| range.map(value).collect::<Vec<R>>()).into_iter().flatten().collect()
}

/// `extend` appends the values of some indices.
fn in_blocks<T: Copy + Default + Send>(
    length: usize,
    extend: &(dyn Fn(Range<usize>, &mut Vec<T>) + Sync),
) -> Vec<T> {
    if !is_shared::<T>(length) {
        let mut values = Vec::with_capacity(length);
        extend(0..length, &mut values);
        return values;
    }
    let block = |values: &mut Vec<T>, index: usize| {
        values.clear();
        extend(index * BLOCK..length.min((index + 1) * BLOCK), values);
        values.resize(BLOCK, T::default());
        *values.first_chunk().expect("a whole block")
    };
    let blocks = (0..length.div_ceil(BLOCK)).into_par_iter().with_min_len(TASK_ROWS / BLOCK);
    let mut values =
        blocks.map_init(|| Vec::with_capacity(BLOCK), block).collect::<Vec<[T; BLOCK]>>().into_flattened();
    values.truncate(length);
    values
}

/// One cheap value for each index below `length`. The memory is written once.
pub fn tabulate<T: Copy + Default + Send>(length: usize, value: impl Fn(usize) -> T + Sync) -> Vec<T> {
    in_blocks(length, &|indices, values| values.extend(indices.map(&value)))
}

/// A vector of zeros.
pub fn zeros<T: Copy + Default + Send>(length: usize) -> Vec<T> {
    // Threads gain only on a vector that lies beyond the caches.
    if !is_shared::<T>(length / 16) {
        return vec![T::default(); length];
    }
    let blocks = (0..length.div_ceil(BLOCK)).into_par_iter().with_min_len(TASK_ROWS / BLOCK);
    let mut values = blocks.map(|_| [T::default(); BLOCK]).collect::<Vec<_>>().into_flattened();
    values.truncate(length);
    values
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(40))]

        #[test]
        fn every_loop_visits_each_index_once_and_in_order(length in 0..2 * LEAST_SHARED, size in 1..500usize) {
            let expected: Vec<usize> = (0..length).collect();
            let mut updated = zeros::<usize>(length);
            update(&mut updated, |index, value| *value += index);
            prop_assert_eq!(&updated, &expected);
            prop_assert_eq!(&tabulate(length, |index| index), &expected);
            prop_assert_eq!(&map(length, |index| index), &expected);
            prop_assert_eq!(&ranges(length, size, Vec::from_iter).concat(), &expected);
        }
    }
}
