//! Cuts the elimination tree of a large factor into branches that can be solved with side by side.
//!
//! The cut depends on the pattern alone, so no result depends on the number of threads.

use std::ops::Range;

/// A subtree with fewer entries than this is not worth a second thread.
pub const LEAST_ENTRIES: usize = 3_000_000;
/// The tree forks at most this often on the way from its root to a leaf.
const MOST_FORKS: usize = 3;
/// A subtree with less than this share of its parent's entries stays with that.
const LEAST_SHARE: f64 = 0.1;

/// The supernodes of a subtree that its own branches leave.
pub struct Branch {
    /// In the order of elimination.
    pub supernodes: Vec<usize>,
    /// The branch that it grows from, which comes before it, and the number of those below it.
    pub parent: Option<usize>,
    pub depth: usize,
}

/// The first branch is the trunk. `parents` are those of a forest in postorder, and `entries` those of each supernode.
pub fn cut(parents: &[Option<usize>], entries: &[usize]) -> Vec<Branch> {
    // One more node is the parent of all roots.
    let top = parents.len();
    let mut weights = [entries, &[0]].concat();
    let mut firsts = Vec::from_iter(0..=top);
    for (node, parent) in parents.iter().map(|parent| parent.unwrap_or(top)).enumerate() {
        weights[parent] += weights[node];
        firsts[parent] = firsts[parent].min(firsts[node]);
    }
    let heavy_children = |node: usize| {
        let before = |first: usize| first.checked_sub(1).filter(|&child| child >= firsts[node]);
        let children = std::iter::successors(before(node), |&child| before(firsts[child]));
        Vec::from_iter(children.filter(|&child| weights[child] as f64 >= LEAST_SHARE * weights[node] as f64))
    };
    let subtree = |root: usize| -> Range<usize> { firsts[root]..top.min(root + 1) };

    let mut roots = vec![(top, None, 0)];
    let mut branches = Vec::new();
    while let Some(&(root, parent, depth)) = roots.get(branches.len()) {
        let mut forks = Vec::new();
        if depth < MOST_FORKS && weights[root] >= LEAST_ENTRIES {
            forks = heavy_children(root);
            while let [only] = forks[..] {
                forks = heavy_children(only);
            }
        }
        roots.extend(forks.iter().map(|&fork| (fork, Some(branches.len()), depth + 1)));
        let is_own = |node: &usize| !forks.iter().any(|&fork| subtree(fork).contains(node));
        branches.push(Branch { supernodes: subtree(root).filter(is_own).collect(), parent, depth });
    }
    branches
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn heavy_subtrees_become_branches_and_light_ones_stay() {
        // Two heavy leaves and a light one meet in node 3, below the root. Node 5 is a tree of its own.
        let parents = [Some(3), Some(3), Some(3), Some(4), None, None];
        let found = cut(&parents, &[LEAST_ENTRIES, 1, LEAST_ENTRIES, 1, 1, 1]);
        let found =
            Vec::from_iter(found.iter().map(|branch| (&branch.supernodes[..], branch.parent, branch.depth)));
        assert_eq!(found, [(&[1, 3, 4, 5][..], None, 0), (&[2], Some(0), 1), (&[0], Some(0), 1)]);
        assert_eq!(cut(&parents, &[1; 6]).len(), 1);
    }
}
