//! Every parallel loop of the crate.
//!
//! Work is cut into tasks whose bounds do not depend on the number of threads. A task reaches `rayon` as a
//! trait object, so its machinery is compiled once instead of once for each closure, and the loop within a
//! task is still inlined.

use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use rayon::prelude::*;

/// Rows in one task of a cheap loop. Sums are taken task by task and then in order, so no result depends on
/// the number of threads.
pub const TASK_ROWS: usize = 4096;

/// The values that [`tabulate`] makes with one dynamic call.
const BLOCK: usize = 64;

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

/// Has another thread do a serial task while this one does some work, whose own loops get the remaining threads.
pub fn beside<S: Send, T>(task: impl FnOnce() -> S + Send, work: impl FnOnce() -> T) -> (S, T) {
    let mut of_task = None;
    let of_work = rayon::in_place_scope(|scope| {
        scope.spawn(|_| of_task = Some(crate::timing::muted(task)));
        work()
    });
    (of_task.expect("a scope ends after its tasks"), of_work)
}

/// Makes each run of `size` values a task. `work` gets the index of the run's first value.
pub fn chunks<T: Send>(values: &mut [T], size: usize, work: impl Fn(usize, &mut [T]) + Sync) {
    if values.len() <= size {
        // Small problems make many such calls, which then allocate nothing.
        return (&work as &dyn Fn(usize, &mut [T]))(0, values);
    }
    each(values.chunks_mut(size), |task, chunk| work(task * size, chunk));
}

/// Changes each value in place, given its index.
pub fn update<T: Send>(values: &mut [T], change: impl Fn(usize, &mut T) + Sync) {
    chunks(values, TASK_ROWS, |first, chunk| {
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

fn fill_blocks<T: Copy + Default + Send>(length: usize, fill: &(dyn Fn(usize, &mut [T]) + Sync)) -> Vec<T> {
    if length <= TASK_ROWS {
        let mut values = vec![T::default(); length];
        fill(0, &mut values);
        return values;
    }
    let block = |index: usize| {
        let mut block = [T::default(); BLOCK];
        fill(index * BLOCK, &mut block[..BLOCK.min(length - index * BLOCK)]);
        block
    };
    let blocks = (0..length.div_ceil(BLOCK)).into_par_iter().with_min_len(TASK_ROWS / BLOCK);
    let mut values = blocks.map(block).collect::<Vec<[T; BLOCK]>>().into_flattened();
    values.truncate(length);
    values
}

/// One cheap value for each index below `length`. The memory is written once, by all threads.
pub fn tabulate<T: Copy + Default + Send>(length: usize, value: impl Fn(usize) -> T + Sync) -> Vec<T> {
    fill_blocks(length, &|first, block| {
        for (offset, slot) in block.iter_mut().enumerate() {
            *slot = value(first + offset);
        }
    })
}

/// A vector of zeros.
pub fn zeros<T: Copy + Default + Send>(length: usize) -> Vec<T> {
    if length <= TASK_ROWS {
        return vec![T::default(); length];
    }
    (0..length).into_par_iter().with_min_len(TASK_ROWS).map(|_| T::default()).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(40))]

        #[test]
        fn every_loop_visits_each_index_once_and_in_order(length in 0..3 * TASK_ROWS, size in 1..500usize) {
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
