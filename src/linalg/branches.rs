//! Cuts the elimination tree of a large factor into branches that can be made and solved with side by side.
//!
//! The cut depends on the pattern alone, so no result depends on the number of threads.

use std::ops::Range;

/// A subtree with fewer entries than this is not worth a second thread.
pub const LEAST_ENTRIES: usize = 500_000;
/// The tree forks at most this often on the way from its root to a leaf.
const MOST_FORKS: usize = 4;
/// A subtree with less than this share of its parent's entries stays with that.
const LEAST_SHARE: f64 = 0.1;

/// Something for one branch, and for those that grow from it.
pub struct Tree<T> {
    pub own: T,
    pub forks: Vec<Tree<T>>,
}

/// Each has the supernodes of its subtree that its forks leave, in the order of elimination.
pub type Branch = Tree<Vec<usize>>;

/// The trunk, from each supernode's columns and its rows below them.
pub fn of(supernodes: &[(Range<usize>, &[u32])]) -> Branch {
    let owner = |&row: &u32| supernodes.partition_point(|(columns, _)| columns.end <= row as usize);
    let parents = Vec::from_iter(supernodes.iter().map(|(_, below)| below.first().map(owner)));
    let entries = supernodes.iter().map(|(own, below)| own.len() * (own.len() / 2 + below.len()));
    Forest::new(&parents, &Vec::from_iter(entries)).branch(parents.len(), MOST_FORKS)
}

/// A forest in postorder, with one more node as the parent of all its roots.
struct Forest {
    /// The entries and the first node of each subtree.
    weights: Vec<usize>,
    firsts: Vec<usize>,
}

impl Forest {
    fn new(parents: &[Option<usize>], entries: &[usize]) -> Self {
        let top = parents.len();
        let mut weights = [entries, &[0]].concat();
        let mut firsts = Vec::from_iter(0..=top);
        for (node, parent) in parents.iter().map(|parent| parent.unwrap_or(top)).enumerate() {
            weights[parent] += weights[node];
            firsts[parent] = firsts[parent].min(firsts[node]);
        }
        Self { weights, firsts }
    }

    fn heavy_children(&self, node: usize) -> Vec<usize> {
        let Self { weights, firsts } = self;
        let before = |first: usize| first.checked_sub(1).filter(|&child| child >= firsts[node]);
        let children = std::iter::successors(before(node), |&child| before(firsts[child]));
        children.filter(|&child| weights[child] as f64 >= LEAST_SHARE * weights[node] as f64).collect()
    }

    fn subtree(&self, root: usize) -> Range<usize> {
        self.firsts[root]..(root + 1).min(self.firsts.len() - 1)
    }

    /// That of a subtree, which may fork so often on the way to a leaf.
    fn branch(&self, root: usize, most_forks: usize) -> Branch {
        let mut forks = Vec::new();
        if most_forks > 0 && self.weights[root] >= LEAST_ENTRIES {
            forks = self.heavy_children(root);
            while let [only] = forks[..] {
                forks = self.heavy_children(only);
            }
        }
        let is_own = |node: &usize| !forks.iter().any(|&fork| self.subtree(fork).contains(node));
        Branch {
            own: self.subtree(root).filter(is_own).collect(),
            forks: forks.iter().map(|&fork| self.branch(fork, most_forks - 1)).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn heavy_subtrees_become_branches_and_light_ones_stay() {
        // Two heavy leaves and a light one meet in node 3, below the root. Node 5 is a tree of its own.
        let parents = [Some(3), Some(3), Some(3), Some(4), None, None];
        let trunk = |entries: &[usize]| Forest::new(&parents, entries).branch(parents.len(), MOST_FORKS);
        let Branch { own, forks } = trunk(&[LEAST_ENTRIES, 1, LEAST_ENTRIES, 1, 1, 1]);
        assert_eq!(own, [1, 3, 4, 5]);
        assert_eq!(Vec::from_iter(forks.iter().map(|fork| &fork.own[..])), [[2], [0]]);
        assert_eq!(trunk(&[1; 6]).own, [0, 1, 2, 3, 4, 5]);
    }
}
