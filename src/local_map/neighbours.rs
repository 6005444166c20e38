//! Exact nearest neighbours in a cloud.

use std::fmt;
use std::num::NonZero;

use kiddo::{ImmutableKdTree, SquaredEuclidean};
use nalgebra::Vector3;

#[derive(Default)]
pub(crate) struct Neighbours {
    /// Points count from here, which keeps `f32` precise far from the world's origin.
    origin: Vector3<f64>,
    points: Vec<[f32; 3]>,
    /// `None` without points: an empty tree would answer with item 0.
    tree: Option<ImmutableKdTree<f32, 3>>,
}

impl Neighbours {
    pub(super) fn new(origin: Vector3<f64>, cloud: &[Vector3<f64>]) -> Self {
        let points: Vec<[f32; 3]> = cloud.iter().map(|point| (point - origin).cast().into()).collect();
        let tree = if points.is_empty() { None } else { ImmutableKdTree::new_from_slice(&points).ok() };
        Self { origin, points, tree }
    }

    /// The `count` nearest points, nearest first, each as seen from `point`.
    pub fn nearest(&self, point: &Vector3<f64>, count: NonZero<usize>) -> impl Iterator<Item = Vector3<f32>> {
        let point: Vector3<f32> = (point - self.origin).cast();
        let query = |tree: &ImmutableKdTree<f32, 3>| {
            tree.query(&point.into()).nearest_n::<SquaredEuclidean<f32>>(count).execute()
        };
        let found = self.tree.as_ref().map(query).unwrap_or_default();
        found.into_iter().map(move |found| Vector3::from(self.points[found.item as usize]) - point)
    }
}

impl fmt::Debug for Neighbours {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Neighbours({} points)", self.points.len())
    }
}
