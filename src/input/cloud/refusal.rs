//! Clouds that are well formed, but from which no odometry can be had.

use std::sync::Arc;

use nalgebra::{Matrix3, Vector3};

use super::layout::Cloud;
use super::probe::{Lidar, Sample};
use crate::geometry::{Eigen, quantile};
use crate::input::container::{Cursor, Storage};
use crate::input::error::BagError;
use crate::settings::Settings;

/// What the first clouds suggest is checked at this many places through the bag.
const PLACES: usize = 8;
/// Words in the names of frames that are fixed to the world.
const FIXED_FRAMES: [&str; 9] = ["odom", "map", "world", "earth", "ecef", "utm", "enu", "global", "init"];
/// A LiDAR is amid its points. They are elsewhere if their spread is under this share of their range.
const OFF_CENTRE: f64 = 0.6;
/// Under this share, no LiDAR's view is so narrow, whatever the frame is called.
const FAR_OFF_CENTRE: f64 = 0.01;
/// A LiDAR has returns within this share of its farthest.
const NEARBY: f64 = 0.25;
/// Rays that leave a plane by less than this are a 2D scanner's, rad.
const PLANAR: f64 = 0.002;

type Points = Vec<Vector3<f64>>;

impl Lidar {
    /// Why the odometry cannot use this LiDAR, if it cannot.
    pub fn refusal(&self, storage: &Arc<Storage>, settings: &Settings) -> Result<Option<String>, BagError> {
        let (topic, frame, Settings { min_range, max_range, .. }) = (&self.topic.name, &self.frame, settings);
        let lowercase = frame.to_lowercase();
        let is_named_fixed =
            lowercase.split(|c: char| !c.is_alphabetic()).any(|word| FIXED_FRAMES.contains(&word));
        let is_in_range = |point: &Vector3<f64>| (*min_range..=*max_range).contains(&point.norm());
        let mut clouds = vec![Vec::from_iter(self.returns.iter().map(|&point| Vector3::from(point).cast()))];
        if is_named_fixed || is_planar(&clouds[0]) || !clouds[0].iter().any(is_in_range) {
            clouds.extend(self.later_clouds(storage)?);
        }
        let least_spread = clouds.iter().map(spread).fold(1.0, f64::min);
        // A LiDAR that looks only ahead is not amid its points either, but it does see something nearby.
        let points = || clouds.iter().flatten();
        let nearby = NEARBY * points().map(Vector3::norm).fold(0.0, f64::max);
        let looks_ahead =
            points().all(|point| point.x > 0.4 * point.norm()) && points().any(|point| point.norm() < nearby);
        let is_fixed =
            least_spread < FAR_OFF_CENTRE || (is_named_fixed && least_spread < OFF_CENTRE && !looks_ahead);
        Ok(if is_fixed {
            Some(format!(
                "{topic} holds clouds that are already in a fixed frame, '{frame}': they do not lie around their \
                 origin. Record the driver's own topic, in the sensor's frame"
            ))
        } else if clouds.iter().all(is_planar) {
            Some(format!(
                "{topic} is from a 2D scanner: all its rays lie in one plane. tilio needs a 3D LiDAR"
            ))
        } else if !clouds.iter().flatten().any(is_in_range) {
            let median = quantile(clouds.iter().flatten().map(Vector3::norm), 0.5).unwrap_or(0.0);
            Some(format!(
                "`min_range` ({min_range} m) and `max_range` ({max_range} m) exclude every point of {topic}, whose \
                 median range is {median:.1} m. Change them, or `point_unit`"
            ))
        } else {
            None
        })
    }

    /// Some returns of clouds from all through the bag, m.
    fn later_clouds(&self, storage: &Arc<Storage>) -> Result<Vec<Points>, BagError> {
        let (mut cursor, mut clouds) = (Cursor::probe(storage, &self.topic), Vec::new());
        let (first, last) = storage.span(&self.topic).unwrap_or_default();
        for place in 1..PLACES {
            cursor.skip_to(first.plus(last.since(first) * place as f64 / PLACES as f64));
            let sample = cursor.next(|mut message| {
                let cloud = Cloud::parse(self.kind, &mut message)?;
                cloud.layout.map_or(Ok(Sample::default()), |layout| Sample::of(&cloud, &layout, &mut message))
            });
            let returns = sample.transpose()?.unwrap_or_default().returns.into_iter();
            clouds.push(Vec::from_iter(
                returns.map(|point| (Vector3::from(point) * self.unit.metres()).cast()),
            ));
        }
        clouds.retain(|cloud| !cloud.is_empty());
        Ok(clouds)
    }
}

/// The points' distance from their own middle, as a share of that from the origin. It is about 1 around a sensor.
fn spread(points: &Points) -> f64 {
    /// A few points can lie together by chance.
    const FEWEST: usize = 100;
    let distance =
        |from: Vector3<f64>| quantile(points.iter().map(|point| (point - from).norm()), 0.75).unwrap_or(1.0);
    let middle =
        Vector3::from_fn(|axis, _| quantile(points.iter().map(|point| point[axis]), 0.5).unwrap_or(0.0));
    if points.len() < FEWEST { 1.0 } else { distance(middle) / distance(Vector3::zeros()) }
}

fn is_planar(points: &Points) -> bool {
    let rays = points.iter().map(|point| point.normalize());
    let [across, within, _] = Eigen::of(&rays.map(|ray| ray * ray.transpose()).sum::<Matrix3<f64>>()).values;
    // One packet of a 3D LiDAR is an upright fan, but a narrow one.
    across < PLANAR * PLANAR * points.len() as f64 && within > 0.1 * points.len() as f64
}
