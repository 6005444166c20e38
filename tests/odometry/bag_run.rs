//! `tilio::run` on a bag of messages that a test may first spoil.

use std::fs;
use std::ops::ControlFlow;

use tilio::output::Summary;
use tilio::settings::Settings;
use tilio::{Event, Pose, RunError, RunOptions, Timestamp, WarningCode};

use crate::bag_writer::{self, Compression, Container, Message};
use crate::sim::Sim;

pub const SECONDS: f64 = 7.0;

pub struct Run {
    pub summary: Summary,
    pub poses: Vec<(Timestamp, Pose)>,
    pub trajectory: String,
    pub saved: Settings,
    pub calibrations: usize,
}

impl Run {
    pub fn of(messages: &[Message], settings: &Settings) -> Self {
        Self::try_of(messages, settings).unwrap()
    }

    pub fn try_of(messages: &[Message], settings: &Settings) -> Result<Self, RunError> {
        let folder = tempfile::tempdir().unwrap();
        let [bag, out] = ["in.bag", "out"].map(|name| folder.path().join(name));
        bag_writer::write(&bag, Container::Ros1(Compression::None), messages);
        let mut options = RunOptions::new(vec![bag], out.clone());
        (options.settings, options.occupancy) = (settings.clone(), false);
        let (mut poses, mut calibrations) = (Vec::new(), 0);
        let summary = tilio::run(&options, |event| {
            match event {
                Event::Started => poses.clear(),
                Event::Calibrating => calibrations += 1,
                Event::Registered(estimate) => poses.push((estimate.time, estimate.world_from_lidar)),
                _ => {}
            }
            ControlFlow::Continue(())
        });
        let summary = summary?;
        let trajectory = fs::read_to_string(out.join("trajectory.tum")).unwrap();
        Ok(Self {
            summary,
            poses,
            trajectory,
            saved: Settings::load(Some(&out.join("config.yaml")), &[]).unwrap(),
            calibrations,
        })
    }

    pub fn warnings(&self) -> Vec<WarningCode> {
        self.summary.warnings.iter().map(|warning| warning.code).collect()
    }

    #[track_caller]
    pub fn assert_true_to(&self, sim: &Sim, limit: f64) {
        let ate = sim.errors(self.poses.clone()).ate.rmse;
        assert!(ate < limit && self.trajectory.lines().count() == 70, "{ate}: {:?}", self.summary);
    }
}
