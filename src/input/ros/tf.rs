//! `tf2_msgs/TFMessage`, and the tree that such messages make.

use std::collections::{BTreeMap, BTreeSet};

use super::wire::{Encoding, Wire, frame_name};
use crate::geometry::{Pose, Timestamp};
use crate::input::error::Fault;
use crate::input::message::{Edge, Form, Message};

/// Past this many frames, more are ignored.
const MAX_FRAMES: usize = 10_000;
/// A transform on `/tf` that changes by more than this, in metres or radians, is a moving joint.
const FIXED: f64 = 1e-4;

pub(in crate::input) fn parse(mut message: Message) -> Result<Vec<Edge>, Fault> {
    if let Form::Transforms(edges) = message.form {
        return Ok(edges.to_vec());
    }
    let mut wire = message.whole()?;
    let mut edges = Vec::new();
    for _ in 0..wire.sequence()? {
        let parent = wire.header()?.frame();
        let child = frame_name(wire.string()?);
        edges.extend(pose(&mut wire)?.map(|parent_from_child| Edge { parent, child, parent_from_child }));
    }
    Ok(edges)
}

/// `None` if the numbers are no pose.
pub(super) fn pose(wire: &mut Wire) -> Result<Option<Pose>, Fault> {
    let pose = Pose { translation: wire.f64s()?, rotation: wire.f64s()? };
    let length = pose.rotation.iter().map(|part| part * part).sum::<f64>().sqrt();
    Ok(((0.5..2.0).contains(&length) && pose.translation.iter().all(|part| part.abs() < 1e9)).then_some(pose))
}

pub(crate) struct StampedPose {
    pub stamp: Timestamp,
    pub frame: String,
    pub pose: Pose,
}

impl StampedPose {
    /// From a ROS 2 message that begins with a header and a pose.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let mut wire = Wire::message(bytes, Encoding::Cdr).ok()?;
        let header = wire.header().ok()?;
        Some(Self { stamp: header.stamp, frame: header.frame(), pose: pose(&mut wire).ok()?? })
    }
}

/// By child frame: its parent, and `parent_from_child` unless that moves.
#[derive(Debug, Default)]
pub(crate) struct Tree(BTreeMap<String, (String, Option<Pose>)>);

impl Tree {
    /// A transform that is not `is_fixed` is only noted as a joint that moves. The last one for a frame holds.
    pub(in crate::input) fn insert(&mut self, edge: Edge, is_fixed: bool) {
        if self.0.len() < MAX_FRAMES {
            self.0.insert(edge.child, (edge.parent, is_fixed.then_some(edge.parent_from_child)));
        }
    }

    /// A transform from `/tf` counts as fixed until it changes.
    pub(in crate::input) fn observe(&mut self, edge: Edge) {
        match self.0.get_mut(&edge.child) {
            Some((_, known)) => *known = known.filter(|&known| is_still(known, edge.parent_from_child)),
            None => self.insert(edge, true),
        }
    }

    /// The transforms of `other` prevail.
    pub(in crate::input) fn extend(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    /// Every frame that fixed transforms join to `frame`.
    pub fn frames_fixed_to(&self, frame: &str) -> BTreeSet<String> {
        let all = self.0.iter().flat_map(|(child, (parent, _))| [child, parent]);
        all.filter(|other| self.target_from_source(other, frame).is_some()).cloned().collect()
    }

    /// The highest frame that is fixed to `frame`, with `that_from_frame`, unless it has a parent that moves it.
    pub fn free_root<'a>(&'a self, frame: &'a str) -> Option<(&'a str, Pose)> {
        self.ancestors(frame).last().filter(|(root, _)| !self.0.contains_key(*root))
    }

    pub fn target_from_source(&self, target: &str, source: &str) -> Option<Pose> {
        let above_target: BTreeMap<_, _> = self.ancestors(target).collect();
        self.ancestors(source).find_map(|(common, common_from_source)| {
            Some(above_target.get(common)?.inverse() * common_from_source)
        })
    }

    /// `frame` and those above it, each with `that_from_frame`. It ends even if the tree has a loop.
    pub fn ancestors<'a>(&'a self, frame: &'a str) -> impl Iterator<Item = (&'a str, Pose)> {
        let up = |&(child, child_from_frame): &(&str, Pose)| {
            let (parent, parent_from_child) = self.0.get(child)?;
            Some((parent.as_str(), (*parent_from_child)? * child_from_frame))
        };
        std::iter::successors(Some((frame, Pose::IDENTITY)), up).take(self.0.len() + 1)
    }
}

fn is_still(before: Pose, now: Pose) -> bool {
    let change = (before.inverse() * now).isometry();
    change.translation.vector.norm() < FIXED && change.rotation.angle() < FIXED
}
