//! Holds each scan's points back until the later scans that judge them, and the pictures that colour them, have come.

use std::collections::VecDeque;

use rayon::prelude::*;

use super::colour::{Painter, View};
use super::moving::MovingFilter;
use super::noise::NoiseFilter;
use crate::buckets::CloudPoint;
use crate::geometry::{SteadyTime, WorldCloud};
use crate::settings::OutputSettings;
use crate::threads::parallel;

/// A point is judged by the scans up to this many seconds before and after its own.
const WINDOW: f64 = 5.0;

struct HeldScan {
    time: SteadyTime,
    origin: [f64; 3],
    points: Vec<CloudPoint>,
    /// For each point, how good a view its colour is from. Empty without cameras.
    scores: Vec<f32>,
}

#[derive(Default)]
pub(super) struct HeldScans {
    scans: VecDeque<HeldScan>,
    /// Seconds.
    wait: f64,
    moving: Option<MovingFilter>,
    noise: Option<NoiseFilter>,
}

impl HeldScans {
    pub fn new(settings: &OutputSettings) -> Self {
        let OutputSettings { remove_moving, remove_noise, colour, .. } = *settings;
        Self {
            scans: VecDeque::new(),
            wait: if remove_moving || remove_noise || colour { WINDOW } else { 0.0 },
            moving: remove_moving.then(Default::default),
            noise: remove_noise.then(Default::default),
        }
    }

    /// Takes a scan, and those of its `points` that the cloud may want.
    pub fn push(
        &mut self,
        time: SteadyTime,
        cloud: &WorldCloud,
        mut points: Vec<CloudPoint>,
        painter: Option<&Painter>,
    ) {
        self.moving.iter_mut().for_each(|moving| moving.add(time, cloud));
        self.noise.iter_mut().for_each(|noise| noise.add(time, cloud));
        // No picture shows a point better than the sensor that measured it.
        let score = |point: &CloudPoint| if point.colour == [0; 3] { 0.0 } else { f32::INFINITY };
        let mut scores = painter.map_or(Vec::new(), |_| points.iter().map(score).collect());
        // The latest first, since they are likely the best and spare the others the work.
        for view in painter.iter().flat_map(|painter| painter.views.iter().rev()) {
            view.paint(&mut points, &mut scores, cloud.origin);
        }
        self.scans.push_back(HeldScan { time, origin: cloud.origin, points, scores });
    }

    pub fn paint(&mut self, view: &View) {
        self.scans.iter_mut().for_each(|scan| view.paint(&mut scan.points, &mut scan.scores, scan.origin));
    }

    /// What is kept of the oldest scan, if it has waited long enough by `now`. `None` is the end of the run.
    pub fn pop(&mut self, now: Option<SteadyTime>) -> Option<Vec<CloudPoint>> {
        let HeldScan { time, origin, points, .. } =
            self.scans.pop_front_if(|scan| now.is_none_or(|now| now.since(scan.time) >= self.wait))?;
        if self.moving.is_none() && self.noise.is_none() {
            return Some(points);
        }
        self.moving.iter_mut().for_each(|moving| moving.turn_to(time, WINDOW));
        self.noise.iter_mut().for_each(|noise| noise.turn_to(time, WINDOW));
        let is_kept = |&CloudPoint { position, .. }: &CloudPoint| {
            self.moving.as_ref().is_none_or(|moving| !moving.has_moved(position))
                && self.noise.as_ref().is_none_or(|noise| !noise.is_noise(position, origin))
        };
        Some(parallel(|| points.into_par_iter().filter(is_kept).collect()))
    }
}
