//! The pose graph: a node for each submap's anchor, edges for the odometry, the loops and gravity, and priors for
//! what places a node from outside.
//!
//! A node is turned about its own position and shifted, both along the world's axes.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use nalgebra::{Isometry3, Matrix3, Matrix6, Vector3, Vector6};
use serde::Serialize;

use super::equations::Equations;
use super::spool::Entry;
use crate::geometry::perturbed;
use crate::places::{Chain, Drift};
use crate::site::Constraint;

/// How well the filter knows which way is up, rad.
const GRAVITY_DEVIATION: f64 = 0.003;
/// No edge is surer than this.
const LEAST_DRIFT: Drift = Drift { position: 1e-3, rotation: 1e-4 };
/// From an error of this many deviations on, a robust factor loses its weight.
const KERNEL: f64 = 4.0;
/// A refined track has these shares of the odometry's drift left.
pub(super) const REFINED_SHARES: Drift = Drift { position: 0.25, rotation: 0.25 };
const WHOLE: Drift = Drift { position: 1.0, rotation: 1.0 };
const MAX_STEPS: usize = 12;
/// Steps end when none moves a node by more than this, in m or rad.
const CONVERGED: f64 = 1e-3;

/// How far a loop's two ends lie from where their surfaces say they should.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Misclosure {
    /// The ends, in seconds from the first scan.
    pub seconds: [f64; 2],
    /// The way between them.
    pub length_m: f64,
    /// The gap between the ends by the odometry.
    pub before_m: f64,
    /// Once refined.
    pub after_m: f64,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Edge {
    /// The earlier node, and the later.
    pub nodes: (usize, usize),
    pub earlier_from_later: Isometry3<f64>,
    pub drift: Drift,
}

/// Says where a point that is fixed to a node lies, and how the node is turned.
#[derive(Debug, Clone, Copy)]
pub(super) struct Prior {
    pub node: usize,
    /// In the node's frame.
    pub point: Vector3<f64>,
    pub target: Isometry3<f64>,
    /// The weights of the turn and then of the shift, along the world's axes.
    pub weights: Vector6<f64>,
}

impl Prior {
    pub fn of_pose(node: usize, target: Isometry3<f64>, drift: Drift) -> Self {
        Self { node, point: Vector3::zeros(), target, weights: weights_of(drift) }
    }
}

#[derive(Debug)]
pub(super) struct Node {
    /// The number of the submap's anchor scan.
    pub scan: usize,
    pub odometry: Isometry3<f64>,
    pub pose: Isometry3<f64>,
    /// Opposite to gravity, in the anchor's frame.
    up: Option<Vector3<f64>>,
}

#[derive(Debug)]
pub(super) struct Graph {
    pub nodes: Vec<Node>,
    odometry: Vec<Edge>,
    loops: Vec<Edge>,
    priors: Vec<Prior>,
    /// A fix may be false, or show that the odometry erred by more than its drift. So both then get a robust loss.
    has_fixes: bool,
}

impl Graph {
    pub fn new(chain: &Chain, submaps: &[Entry]) -> Self {
        let pose = |entry: &Entry| chain.links[entry.anchor].world_from_lidar;
        let odometry = Vec::from_iter(submaps.array_windows().enumerate().map(|(index, [a, b])| Edge {
            nodes: (index, index + 1),
            earlier_from_later: pose(a).inv_mul(&pose(b)),
            drift: chain.drift_between(a.anchor, b.anchor),
        }));
        // The filter knows best at the end of a map which way was up at its start.
        let (mut nodes, mut first_up) = (Vec::new(), None);
        for (index, entry) in submaps.iter().enumerate().rev() {
            if odometry.get(index).is_none_or(|edge| edge.drift.is_lost()) {
                first_up = None;
            }
            let up =
                entry.up.map(|(here, first)| (*first_up.get_or_insert(first) + here - first).normalize());
            let up = up.map(|up| pose(entry).inverse_transform_vector(&up));
            nodes.push(Node { scan: entry.anchor, odometry: pose(entry), pose: pose(entry), up });
        }
        nodes.reverse();
        Self { nodes, odometry, loops: Vec::new(), priors: Vec::new(), has_fixes: false }
    }

    /// A graph that holds `poses` as they are, as firmly as the `constraints` say.
    pub fn flexible(poses: impl Iterator<Item = Isometry3<f64>>, constraints: &[Constraint]) -> Self {
        let nodes = Vec::from_iter(poses.enumerate().map(|(scan, pose)| Node {
            scan,
            odometry: pose,
            pose,
            up: None,
        }));
        let edge = |&Constraint(a, b, drift): &Constraint| Edge {
            nodes: (a, b),
            earlier_from_later: nodes[a].pose.inv_mul(&nodes[b].pose),
            drift,
        };
        Self {
            odometry: constraints.iter().map(edge).collect(),
            nodes,
            loops: Vec::new(),
            priors: Vec::new(),
            has_fixes: false,
        }
    }

    /// What a site keeps of the edges.
    pub fn constraints(&self) -> Vec<Constraint> {
        let edges = self.odometry.iter().chain(&self.loops).filter(|edge| !edge.drift.is_lost());
        edges.map(|&Edge { nodes: (a, b), drift, .. }| Constraint(a, b, drift)).collect()
    }

    pub fn misclosures(&self, chain: &Chain) -> Vec<Misclosure> {
        let misclosure = |edge: &Edge| {
            let [a, b] = [&self.nodes[edge.nodes.0], &self.nodes[edge.nodes.1]];
            let gap = |from: Isometry3<f64>, to: Isometry3<f64>| {
                (from * edge.earlier_from_later).inv_mul(&to).translation.vector.norm()
            };
            Misclosure {
                seconds: [a, b].map(|node| chain.links[node.scan].time.since(chain.links[0].time)),
                length_m: chain.links[b.scan].metres - chain.links[a.scan].metres,
                before_m: gap(a.odometry, b.odometry),
                after_m: gap(a.pose, b.pose),
            }
        };
        self.loops.iter().map(misclosure).collect()
    }

    /// The node whose anchor is nearest to `scan`.
    pub fn nearest_node(&self, scan: usize) -> Option<usize> {
        let next = self.nodes.partition_point(|node| node.scan < scan);
        (next.saturating_sub(1)..self.nodes.len())
            .take(2)
            .min_by_key(|&it| self.nodes[it].scan.abs_diff(scan))
    }

    /// Bends the graph to a receiver's fixes, from the shape that loops, gravity and planes have given it.
    pub fn follow_fixes(&mut self, fixes: Vec<Prior>) {
        for edge in self.odometry.iter_mut().chain(&mut self.loops) {
            edge.earlier_from_later = self.nodes[edge.nodes.0].pose.inv_mul(&self.nodes[edge.nodes.1].pose);
        }
        self.nodes.iter_mut().for_each(|node| node.up = None);
        self.has_fixes = true;
        self.follow(fixes, REFINED_SHARES);
    }

    /// Bends the graph to `priors`, which alone then place it.
    pub fn follow(&mut self, priors: Vec<Prior>, shares: Drift) {
        self.priors = priors;
        self.optimise(shares, None);
    }

    pub fn loops(&self) -> impl Iterator<Item = (usize, usize)> {
        self.loops.iter().map(|edge| edge.nodes)
    }

    /// Each node's scan, and what turns its odometry into its pose.
    pub fn corrections(&self) -> Vec<(usize, Isometry3<f64>)> {
        self.nodes.iter().map(|node| (node.scan, node.pose * node.odometry.inverse())).collect()
    }

    pub fn has_gravity(&self) -> bool {
        self.nodes.iter().any(|node| node.up.is_some())
    }

    pub fn is_connected(&self) -> bool {
        self.nodes.is_empty() || self.drifts_from(0).iter().all(|drift| !drift.is_lost())
    }

    /// How far each node may be off as seen from `start`, along the surest way between them (Dijkstra).
    pub fn drifts_from(&self, start: usize) -> Vec<Drift> {
        let mut neighbours = vec![Vec::new(); self.nodes.len()];
        for &Edge { nodes: (a, b), drift, .. } in self.odometry.iter().chain(&self.loops) {
            neighbours[a].push((b, drift));
            neighbours[b].push((a, drift));
        }
        let mut drifts = vec![Drift::LOST; self.nodes.len()];
        drifts[start] = Drift::default();
        // Positive floats order as their bits do.
        let mut open = BinaryHeap::from([Reverse((0, start))]);
        while let Some(Reverse((_, node))) = open.pop() {
            for &(next, step) in &neighbours[node] {
                let drift = drifts[node] + step;
                if drift.position < drifts[next].position {
                    drifts[next] = drift;
                    open.push(Reverse((drift.position.to_bits(), next)));
                }
            }
        }
        drifts
    }

    /// For each node, the share of the odometry's drift since the start that the loops have left.
    pub fn drift_shares(&self, chain: &Chain) -> Vec<f64> {
        let share = |(node, by_graph): (&Node, Drift)| {
            let by_odometry = chain.drift_between(self.nodes[0].scan, node.scan);
            let is_shortened = !by_odometry.is_lost() && by_graph.position < by_odometry.position;
            if is_shortened { by_graph.position / by_odometry.position } else { 1.0 }
        };
        let drifts = if self.loops.is_empty() { Vec::new() } else { self.drifts_from(0) };
        self.nodes.iter().zip(drifts).map(share).collect()
    }

    /// Adds a loop. If that joins two pieces, the later node's is first moved as a whole to where it belongs.
    pub fn add_loop(&mut self, edge: Edge) {
        let (drifts, (earlier, later)) = (self.drifts_from(edge.nodes.1), edge.nodes);
        if drifts[earlier].is_lost() {
            let mut motion = self.expected(&edge) * self.nodes[later].pose.inverse();
            // The piece with the first node defines the world, so then all the others move.
            let holds_first = !drifts[0].is_lost();
            motion = if holds_first { motion.inverse() } else { motion };
            let moving =
                self.nodes.iter_mut().zip(&drifts).filter(|(_, drift)| drift.is_lost() == holds_first);
            moving.for_each(|(node, _)| node.pose = motion * node.pose);
        }
        self.loops.push(edge);
        if !self.holds(&edge) {
            self.optimise(WHOLE, Some(self.loops.len() - 1));
        }
    }

    /// Optimises, and drops the loops that the others contradict.
    pub fn settle(&mut self) {
        if self.loops.is_empty() {
            return;
        }
        self.optimise(WHOLE, None);
        let (count, loops) = (self.loops.len(), std::mem::take(&mut self.loops));
        self.loops = loops.into_iter().filter(|edge| self.holds(edge)).collect();
        if self.loops.len() < count {
            self.optimise(WHOLE, None);
        }
    }

    /// Where the edge puts its later node.
    pub fn expected(&self, edge: &Edge) -> Isometry3<f64> {
        self.nodes[edge.nodes.0].pose * edge.earlier_from_later
    }

    fn holds(&self, edge: &Edge) -> bool {
        edge.drift.explains(&self.expected(edge), &self.nodes[edge.nodes.1].pose)
    }

    /// Gauss-Newton. The `newest` loop is believed however large its error is.
    fn optimise(&mut self, shares: Drift, newest: Option<usize>) {
        for _ in 0..MAX_STEPS {
            let Some(steps) = self.equations(shares, newest).solve(self.nodes.len()) else { return };
            self.apply(&steps);
            if steps.iter().all(|step| step.amax() < CONVERGED) {
                break;
            }
        }
    }

    pub fn apply(&mut self, steps: &[Vector6<f64>]) {
        for (node, step) in self.nodes.iter_mut().zip(steps) {
            node.pose = perturbed(&node.pose, step.xyz(), step.fixed_rows::<3>(3).into());
        }
    }

    /// The odometry's small drifts are taken times these `shares`.
    pub fn equations(&self, shares: Drift, newest: Option<usize>) -> Equations {
        let mut equations = Equations::default();
        for edge in self.odometry.iter().filter(|edge| !edge.drift.is_lost()) {
            let mut drift = edge.drift;
            if drift.is_small() {
                drift = Drift {
                    position: drift.position * shares.position,
                    rotation: drift.rotation * shares.rotation,
                };
            }
            self.add_edge(&mut equations, &Edge { drift, ..*edge }, self.has_fixes);
        }
        for (index, edge) in self.loops.iter().enumerate() {
            self.add_edge(&mut equations, edge, newest != Some(index));
        }
        let tilt = Vector6::new(1.0, 1.0, 0.0, 0.0, 0.0, 0.0);
        for (index, up) in
            self.nodes.iter().enumerate().filter_map(|(index, it)| Some((index, it.pose * it.up?)))
        {
            let residual = stacked(Vector3::z().cross(&up), Vector3::zeros());
            let weights = cauchy(tilt / GRAVITY_DEVIATION.powi(2), &residual);
            equations.add(&[(index, Matrix6::identity())], &residual, &weights);
        }
        for &Prior { node, point, target, weights } in &self.priors {
            let pose = self.nodes[node].pose;
            let (lever, mut jacobian) = (pose * point, Matrix6::identity());
            jacobian.fixed_view_mut::<3, 3>(3, 0).copy_from(&-lever.cross_matrix());
            let shift = pose.translation.vector + lever - target.translation.vector;
            let residual = stacked((pose.rotation / target.rotation).scaled_axis(), shift);
            let weights = if self.has_fixes { huber(weights, &residual) } else { weights };
            equations.add(&[(node, jacobian)], &residual, &weights);
        }
        if !self.priors.is_empty() {
            return equations;
        }
        // The first node stays, but gravity may tilt it.
        let weights = (Vector6::repeat(1.0) - tilt * f64::from(self.has_gravity())) * 1e10;
        equations.add(&[(0, Matrix6::identity())][..self.nodes.len().min(1)], &Vector6::zeros(), &weights);
        equations
    }

    fn add_edge(&self, equations: &mut Equations, edge: &Edge, is_robust: bool) {
        let ((earlier, later), expected) = (edge.nodes, self.expected(edge));
        let (from, to) = (&self.nodes[earlier].pose, &self.nodes[later].pose);
        let residual = stacked(
            (to.rotation / expected.rotation).scaled_axis(),
            to.translation.vector - expected.translation.vector,
        );
        let mut of_earlier = -Matrix6::identity();
        let lever: Matrix3<f64> = (expected.translation.vector - from.translation.vector).cross_matrix();
        of_earlier.fixed_view_mut::<3, 3>(3, 0).copy_from(&lever);
        let weights = weights_of(edge.drift);
        let weights = if is_robust { cauchy(weights, &residual) } else { weights };
        equations.add(&[(earlier, of_earlier), (later, Matrix6::identity())], &residual, &weights);
    }
}

pub(super) fn stacked(turn: Vector3<f64>, shift: Vector3<f64>) -> Vector6<f64> {
    Vector6::new(turn.x, turn.y, turn.z, shift.x, shift.y, shift.z)
}

fn weights_of(drift: Drift) -> Vector6<f64> {
    let Drift { position, rotation } = drift + LEAST_DRIFT;
    stacked(Vector3::repeat(rotation.powi(-2)), Vector3::repeat(position.powi(-2)))
}

/// Unlike Cauchy's, this loss still pulls from far off, where an unbent track has all its fixes.
fn huber(weights: Vector6<f64>, residual: &Vector6<f64>) -> Vector6<f64> {
    weights * (KERNEL / weights.dot(&residual.component_mul(residual)).sqrt()).min(1.0)
}

fn cauchy(weights: Vector6<f64>, residual: &Vector6<f64>) -> Vector6<f64> {
    weights / (1.0 + weights.dot(&residual.component_mul(residual)) / (KERNEL * KERNEL))
}
