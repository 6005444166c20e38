//! Where a run's frame lies on the Earth.

use nalgebra::{Isometry3, Point3, Vector3};
use serde::{Deserialize, Serialize};

use super::frames::{earth_centred, earth_from_tangent_plane, geodetic};
use super::receiver::HeightDatum;
use crate::geometry::Pose;

/// A frame whose origin is farther from its track is anchored near the track, m.
const FAR: f64 = 1e4;

/// Where a run's frame lies on the Earth.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Georeference {
    /// The point of the run's frame that the next three place, m: its origin, unless that is far from the track.
    pub anchor: [f64; 3],
    /// WGS 84 degrees.
    pub latitude: f64,
    /// WGS 84 degrees.
    pub longitude: f64,
    /// Metres above `height_datum`.
    pub height: f64,
    /// What this height, and every height that follows from it, counts from.
    #[serde(default)]
    pub height_datum: HeightDatum,
    /// Turns the run's axes into east, north and up there: a quaternion x, y, z, w.
    pub rotation: [f64; 4],
    /// The heading of the run's x axis, clockwise from north.
    pub heading_deg: f64,
    /// The uncertainty of the place.
    pub position_deviation_m: f64,
    /// The uncertainty of the heading.
    pub heading_deviation_deg: f64,
    /// The fixes that it rests on.
    pub fixes_used: usize,
    /// The fixes that were left out as false.
    pub fixes_rejected: usize,
    /// The used fixes' RMS distance from the track: across, and up.
    pub residual_m: [f64; 2],
    /// Seconds by which the fixes' stamps are late.
    pub delay_s: f64,
    /// The antenna in the LiDAR's frame, m: as it was given, or as far as the motion shows it.
    pub antenna_in_lidar: [f64; 3],
}

impl Georeference {
    /// Latitude, longitude and height of a point in the run's frame.
    pub fn geodetic(&self, point: [f64; 3]) -> [f64; 3] {
        self.to_geodetic()(point)
    }

    /// The inverse of [`geodetic`](Self::geodetic).
    pub fn local(&self, place: [f64; 3]) -> [f64; 3] {
        self.earth_from_world().inverse_transform_point(&earth_centred(place)).into()
    }

    /// For many points.
    pub(crate) fn to_geodetic(&self) -> impl Fn([f64; 3]) -> [f64; 3] + use<> {
        let earth_from_world = self.earth_from_world();
        move |point| geodetic(&(earth_from_world * Point3::from(point)))
    }

    pub(crate) fn earth_from_world(&self) -> Isometry3<f64> {
        let turn = Pose { translation: [0.0; 3], rotation: self.rotation }.isometry();
        let plane = earth_from_tangent_plane([self.latitude, self.longitude, self.height]);
        plane * turn * Isometry3::from(-Vector3::from(self.anchor))
    }

    /// The place and the rotation alone. The track passes `near`.
    pub(crate) fn of(earth_from_world: &Isometry3<f64>, near: Vector3<f64>) -> Self {
        let anchor = if near.norm() > FAR { near.map(f64::round) } else { Vector3::zeros() };
        let place @ [latitude, longitude, height] = geodetic(&(earth_from_world * Point3::from(anchor)));
        let rotation = earth_from_tangent_plane(place).rotation.inverse() * earth_from_world.rotation;
        let x_axis = rotation * Vector3::x();
        let heading_deg = x_axis.x.atan2(x_axis.y).to_degrees().rem_euclid(360.0);
        let rotation = rotation.coords.into();
        Self { anchor: anchor.into(), latitude, longitude, height, rotation, heading_deg, ..Self::default() }
    }
}

#[cfg(all(test, feature = "bag"))]
mod tests {
    use super::*;
    use crate::earth::frames::Utm;

    #[test]
    fn a_point_comes_back_from_anywhere_on_the_earth() {
        let mut rng = fastrand::Rng::with_seed(1);
        for index in 0..200 {
            let longitude = if index % 4 == 0 { 179.9999 } else { 360.0 * rng.f64() - 180.0 };
            let plane = earth_from_tangent_plane([160.0 * rng.f64() - 80.0, longitude, 300.0]);
            let georeference =
                Georeference::of(&(plane * Isometry3::rotation(Vector3::z() * rng.f64())), Vector3::zeros());
            let (utm, point) = (
                Utm::around(georeference.latitude, georeference.longitude).unwrap(),
                [(); 3].map(|()| 2000.0 * rng.f64() - 1000.0),
            );
            let projected = utm.project(georeference.geodetic(point));
            let back = georeference.local(Utm::in_wkt(&utm.wkt()).unwrap().unproject(projected));
            approx::assert_abs_diff_eq!(back[..], point[..], epsilon = 1e-4);
            assert!((projected[0] - 5e5).abs() < 3.4e5);
        }
    }
}
