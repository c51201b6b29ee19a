//! Orderings of a graph's vertices. They look at connections only, so units and offsets cannot change them.

use std::collections::VecDeque;

use super::SolveError;
use super::sparse::Lists;

/// An order of elimination with little fill.
pub fn nested_dissection(graph: &Lists) -> Result<Vec<u32>, SolveError> {
    let order = || {
        i32::try_from(graph.items.len()).ok()?;
        let starts: Vec<i32> = graph.starts.iter().map(|&start| start as i32).collect();
        let pattern =
            feral_metis::CscPattern::new(graph.count(), &starts, bytemuck::cast_slice(&graph.items))?;
        feral_metis::metis_order(&pattern).ok().map(bytemuck::cast_vec)
    };
    order().ok_or(SolveError::TooLarge)
}

/// The Cuthill-McKee order: breadth first from a vertex of least degree, lower degrees first.
pub fn cuthill_mckee(graph: &Lists) -> Vec<u32> {
    let degree = |vertex: &u32| graph.list(*vertex as usize).len();
    let mut seeds: Vec<u32> = (0..graph.count() as u32).collect();
    seeds.sort_by_key(degree);
    let mut seen = vec![false; graph.count()];
    let mut order = Vec::with_capacity(graph.count());
    for seed in seeds {
        let mut next = order.len();
        if !std::mem::replace(&mut seen[seed as usize], true) {
            order.push(seed);
        }
        while let Some(&vertex) = order.get(next) {
            let first_new = order.len();
            let neighbours = graph.list(vertex as usize).iter();
            order.extend(neighbours.filter(|&&other| !std::mem::replace(&mut seen[other as usize], true)));
            order[first_new..].sort_by_key(degree);
            next += 1;
        }
    }
    order
}

/// An order in which each run of about `size` vertices is a compact blob, for locality in the cache.
pub fn blobs(graph: &Lists, size: usize) -> Vec<u32> {
    let mut placed = vec![false; graph.count()];
    let mut order = Vec::with_capacity(graph.count());
    let mut frontier = VecDeque::new();
    let mut unvisited = 0..graph.count() as u32;
    while let Some(seed) = frontier.pop_front().or_else(|| unvisited.next()) {
        let mut queue = VecDeque::from([seed]);
        let end = (order.len() / size + 1) * size;
        while order.len() < end {
            let Some(vertex) = queue.pop_front() else { break };
            if !std::mem::replace(&mut placed[vertex as usize], true) {
                order.push(vertex);
                queue.extend(graph.list(vertex as usize).iter().filter(|&&other| !placed[other as usize]));
            }
        }
        frontier.extend(queue);
    }
    order
}

/// The position of each vertex in an order.
pub fn inverse(order: &[u32]) -> Vec<u32> {
    let mut positions = vec![0; order.len()];
    order.iter().enumerate().for_each(|(position, &vertex)| positions[vertex as usize] = position as u32);
    positions
}

/// The parent of each row of the Cholesky factor in some order: the first row below it in its column. A root has the graph's size.
fn elimination_tree(graph: &Lists, order: &[u32]) -> Vec<u32> {
    let none = order.len() as u32;
    let positions = inverse(order);
    let mut parents = vec![none; order.len()];
    // A short cut from each row towards the root of its subtree so far.
    let mut ancestors = parents.clone();
    for (row, &vertex) in (0..).zip(order) {
        for mut earlier in graph.list(vertex as usize).iter().map(|&other| positions[other as usize]) {
            while earlier < row {
                let next = std::mem::replace(&mut ancestors[earlier as usize], row);
                if next == none {
                    parents[earlier as usize] = row;
                }
                earlier = next;
            }
        }
    }
    parents
}

/// An order of elimination with the same fill, in which every subtree of the factor is a run that ends with its root.
pub fn postorder(graph: &Lists, given: &[u32]) -> Vec<u32> {
    let size = given.len();
    let children = Lists::positions(&elimination_tree(graph, given), size + 1);
    let mut pending = children.list(size).to_vec();
    let mut order = Vec::with_capacity(size);
    while let Some(row) = pending.pop() {
        order.push(given[row as usize]);
        pending.extend(children.list(row as usize));
    }
    order.reverse();
    order
}
