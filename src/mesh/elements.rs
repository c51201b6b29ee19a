//! The element types that can be imported, with their nodes in Gmsh's order.

use crate::linalg::Mat;
use crate::linalg::dense;

use super::Point;
use super::reference::{corner_values, digits, node_count, node_position};

const COEFFICIENT_UNIT: f64 = 1.0 / 64.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Shape {
    Point,
    Line,
    Triangle,
    Quadrilateral,
    Tetrahedron,
    Prism,
    Hexahedron,
}

/// Sets of vertices are written as strings of their digits.
struct Layout {
    dim: usize,
    /// The vertices in the unit cell, as local nodes of it.
    vertices: &'static [usize],
    edges: &'static str,
    facets: &'static str,
    /// The nodes that follow those on the edges, each in the middle of a set of vertices.
    middles: &'static str,
    /// The first axes, which form a simplex.
    simplex_axes: usize,
}

fn sets(text: &'static str) -> impl Iterator<Item = Vec<usize>> + Clone {
    text.split_whitespace().map(|set| set.bytes().map(|digit| usize::from(digit - b'0')).collect())
}

impl Shape {
    fn layout(self) -> Layout {
        let layout = |dim, vertices, edges, facets, middles, simplex_axes| Layout {
            dim,
            vertices,
            edges,
            facets,
            middles,
            simplex_axes,
        };
        match self {
            Self::Point => layout(0, &[0], "", "", "", 0),
            Self::Line => layout(1, &[0, 2], "01", "0 1", "", 0),
            Self::Triangle => layout(2, &[0, 2, 6], "01 12 20", "01 12 20", "", 2),
            Self::Quadrilateral => layout(2, &[0, 2, 8, 6], "01 12 23 30", "01 12 23 30", "0123", 0),
            Self::Tetrahedron => layout(3, &[0, 2, 6, 18], "01 12 20 30 32 31", "012 013 023 123", "", 3),
            Self::Prism => layout(
                3,
                &[0, 2, 6, 18, 20, 24],
                "01 02 03 12 14 25 34 35 45",
                "012 345 0143 0253 1254",
                "0143 0253 1254",
                2,
            ),
            Self::Hexahedron => layout(
                3,
                &[0, 2, 8, 6, 18, 20, 26, 24],
                "01 03 04 12 15 23 26 37 45 47 56 67",
                "0321 0154 0473 1265 2376 4567",
                "0321 0154 0473 1265 2376 4567 01234567",
                0,
            ),
        }
    }

    pub fn dim(self) -> usize {
        self.layout().dim
    }

    pub fn vertex_count(self) -> usize {
        self.layout().vertices.len()
    }

    pub fn is_box(self) -> bool {
        self.layout().simplex_axes == 0
    }
}

/// A shape with a number of nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Kind {
    pub shape: Shape,
    pub nodes: usize,
}

/// One quadrilateral or hexahedron within an element.
pub struct Piece {
    /// For each corner, the element's vertices whose middle it is.
    pub corners: Vec<Vec<usize>>,
    /// For each side, the vertices of the element's facet that it lies in, if any.
    pub facets: Vec<Option<Vec<usize>>>,
    /// For each node, its position as a combination of the element's nodes.
    pub weights: Vec<Vec<f64>>,
}

impl Layout {
    fn middle(&self, set: &[usize]) -> Point {
        std::array::from_fn(|axis| {
            set.iter().map(|&v| node_position(self.vertices[v])[axis]).sum::<f64>() / set.len() as f64
        })
    }

    /// The smallest vertex, edge, face or cell that holds all of `set`.
    fn span(&self, set: &[usize]) -> Vec<usize> {
        let holding = sets(self.facets).filter(|facet| set.iter().all(|vertex| facet.contains(vertex)));
        (0..self.vertices.len())
            .filter(|vertex| holding.clone().all(|facet| facet.contains(vertex)))
            .collect()
    }

    /// The piece between a vertex and the middles of the edges, faces and cell around it.
    fn corners_at(&self, vertex: usize) -> Vec<Vec<usize>> {
        let ends: Vec<usize> =
            sets(self.edges).filter(|edge| edge.contains(&vertex)).map(|e| e[0] + e[1] - vertex).collect();
        let towards = |corner: usize| {
            let chosen = (0..self.dim).filter(|axis| corner >> axis & 1 == 1).map(|axis| ends[axis]);
            self.span(&chosen.chain([vertex]).collect::<Vec<_>>())
        };
        (0..1 << self.dim).map(towards).collect()
    }
}

impl Kind {
    /// The exponents of the monomials that span this element's shape functions.
    fn monomials(self, layout: &Layout) -> Vec<[usize; 3]> {
        let order = if self.nodes == layout.vertices.len() { 1 } else { 2 };
        let degrees = |powers: &[usize; 3]| {
            let (simplex, others) = powers.split_at(layout.simplex_axes);
            others.iter().copied().chain([simplex.iter().sum()]).collect::<Vec<usize>>()
        };
        let mut monomials: Vec<[usize; 3]> = (0..node_count(layout.dim)).map(digits).collect();
        monomials.retain(|powers| degrees(powers).iter().all(|&degree| degree <= order));
        // The serendipity elements leave out whatever is quadratic in two directions.
        monomials.sort_by_key(|powers| degrees(powers).iter().filter(|&&degree| degree == 2).count());
        monomials.truncate(self.nodes);
        monomials
    }

    /// The element as one cell if it is a box and not to be `split`, else as one cell for each vertex.
    /// The cells are exact: the element's map, composed with a piece's multilinear one, is quadratic along each axis.
    pub fn pieces(self, split: bool) -> Vec<Piece> {
        let layout = self.shape.layout();
        let dim = layout.dim;
        let vertices = 0..layout.vertices.len();
        let node_sets =
            vertices.clone().map(|vertex| vec![vertex]).chain(sets(layout.edges)).chain(sets(layout.middles));
        let nodes: Vec<Point> = node_sets.take(self.nodes).map(|set| layout.middle(&set)).collect();
        let monomials = self.monomials(&layout);
        let table = |points: &[Point]| {
            Mat::from_fn(self.nodes, points.len(), |m, p| {
                (0..3).map(|i| points[p][i].powi(monomials[m][i] as i32)).product()
            })
        };
        // The shape functions' coefficients are multiples of a power of two. Making them exact keeps a node on a wall in its plane.
        let interpolation = dense::least_squares(&table(&nodes), &Mat::identity(self.nodes))
            .map(|_, _, coefficient| (coefficient / COEFFICIENT_UNIT).round() * COEFFICIENT_UNIT);
        let piece = |corners: Vec<Vec<usize>>| {
            let place = |local: usize| -> Point {
                let terms = corners.iter().zip(corner_values(dim, node_position(local)));
                std::array::from_fn(|axis| {
                    terms.clone().map(|(set, weight)| weight * layout.middle(set)[axis]).sum()
                })
            };
            let weights = dense::product(
                interpolation.view(),
                table(&(0..node_count(dim)).map(place).collect::<Vec<_>>()).view(),
            );
            let facet = |side: usize| {
                let on_side =
                    corners.iter().enumerate().filter(|(corner, _)| corner >> (side / 2) & 1 == side % 2);
                let span = layout.span(&on_side.flat_map(|(_, set)| set.clone()).collect::<Vec<_>>());
                (span.len() < layout.vertices.len()).then_some(span)
            };
            let facets = (0..2 * dim).map(facet).collect();
            Piece {
                facets,
                weights: (0..weights.ncols()).map(|node| weights.column(node).to_vec()).collect(),
                corners,
            }
        };
        if split {
            vertices.map(|vertex| piece(layout.corners_at(vertex))).collect()
        } else {
            vec![piece([0, 1, 3, 2, 4, 5, 7, 6][..1 << dim].iter().map(|&vertex| vec![vertex]).collect())]
        }
    }
}
