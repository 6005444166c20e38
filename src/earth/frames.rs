//! Between a run's frame, the Earth's own, latitude and longitude, and UTM.

use geodesy::prelude::*;
use nalgebra::{Isometry3, Point3, UnitQuaternion, Vector3};

use super::Georeference;
use crate::geometry::Pose;

/// A frame whose origin is farther from its track is anchored near the track, m.
const FAR: f64 = 1e4;

fn wgs84() -> Ellipsoid {
    Ellipsoid::new(6_378_137.0, 1.0 / 298.257_223_563)
}

pub(super) fn earth_centred([latitude, longitude, height]: [f64; 3]) -> Point3<f64> {
    let [x, y, z, _] = wgs84().cartesian(&Coor4D::geo(latitude, longitude, height, 0.0)).0;
    Point3::new(x, y, z)
}

fn geodetic(point: &Point3<f64>) -> [f64; 3] {
    let [longitude, latitude, height, _] = wgs84().geographic(&Coor4D([point.x, point.y, point.z, 0.0])).0;
    [latitude.to_degrees(), longitude.to_degrees(), height]
}

/// The plane's axes are east, north and up at `place`.
pub(super) fn earth_from_tangent_plane(place: [f64; 3]) -> Isometry3<f64> {
    let rotation = UnitQuaternion::from_euler_angles(
        (90.0 - place[0]).to_radians(),
        0.0,
        (90.0 + place[1]).to_radians(),
    );
    Isometry3::from_parts(earth_centred(place).into(), rotation)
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

/// One zone of UTM on WGS 84. It keeps its hemisphere, so a track may cross the equator.
#[cfg(feature = "bag")]
pub(crate) struct Utm {
    zone: u8,
    is_south: bool,
    context: Minimal,
    projection: OpHandle,
}

#[cfg(feature = "bag")]
impl Utm {
    /// From such as `32N`.
    pub fn named(name: &str) -> Option<Self> {
        let (zone, is_south) = crate::settings::utm_zone(name)?;
        let mut context = Minimal::new();
        let south = if is_south { " south" } else { "" };
        let projection = context.op(&format!("utm zone={zone} ellps=WGS84{south}")).ok()?;
        Some(Self { zone, is_south, context, projection })
    }

    pub fn around(georeference: &Georeference) -> Option<Self> {
        let zone = ((georeference.longitude + 180.0) / 6.0).floor().rem_euclid(60.0) + 1.0;
        Self::named(&format!("{zone}{}", if georeference.latitude < 0.0 { 'S' } else { 'N' }))
    }

    /// The zone that a coordinate system's description names.
    pub fn in_wkt(wkt: &str) -> Option<Self> {
        Self::named(wkt.split_once("UTM zone ")?.1.split('"').next()?)
    }

    /// Easting, northing and height.
    pub fn project(&self, [latitude, longitude, height]: [f64; 3]) -> [f64; 3] {
        // Across the date line, the longitude must lie on the zone's side.
        let longitude = self.meridian() + (longitude - self.meridian() + 180.0).rem_euclid(360.0) - 180.0;
        self.apply(Fwd, [longitude.to_radians(), latitude.to_radians(), height])
    }

    pub fn unproject(&self, point: [f64; 3]) -> [f64; 3] {
        let [longitude, latitude, height] = self.apply(Inv, point);
        [latitude.to_degrees(), longitude.to_degrees(), height]
    }

    /// In the first version of WKT, which LAS asks for.
    pub fn wkt(&self) -> String {
        let (letter, northing, first_code) =
            if self.is_south { ('S', 10_000_000, 32700) } else { ('N', 0, 32600) };
        let (zone, meridian, code) = (self.zone, self.meridian(), first_code + u32::from(self.zone));
        format!(
            r#"PROJCS["WGS 84 / UTM zone {zone}{letter}",GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]],PROJECTION["Transverse_Mercator"],PARAMETER["latitude_of_origin",0],PARAMETER["central_meridian",{meridian}],PARAMETER["scale_factor",0.9996],PARAMETER["false_easting",500000],PARAMETER["false_northing",{northing}],UNIT["metre",1],AXIS["Easting",EAST],AXIS["Northing",NORTH],AUTHORITY["EPSG","{code}"]]"#
        )
    }

    fn meridian(&self) -> f64 {
        6.0 * f64::from(self.zone) - 183.0
    }

    /// NaN where the projection fails.
    fn apply(&self, direction: Direction, [x, y, height]: [f64; 3]) -> [f64; 3] {
        let mut points = [Coor2D([x, y])];
        match self.context.apply(self.projection, direction, &mut points) {
            Ok(1) => [points[0][0], points[0][1], height],
            _ => [f64::NAN; 3],
        }
    }
}

#[cfg(all(test, feature = "bag"))]
mod tests {
    use super::*;

    #[test]
    fn a_point_comes_back_from_anywhere_on_the_earth() {
        let mut rng = fastrand::Rng::with_seed(1);
        for index in 0..200 {
            let longitude = if index % 4 == 0 { 179.9999 } else { 360.0 * rng.f64() - 180.0 };
            let plane = earth_from_tangent_plane([160.0 * rng.f64() - 80.0, longitude, 300.0]);
            let georeference =
                Georeference::of(&(plane * Isometry3::rotation(Vector3::z() * rng.f64())), Vector3::zeros());
            let (utm, point) =
                (Utm::around(&georeference).unwrap(), [(); 3].map(|()| 2000.0 * rng.f64() - 1000.0));
            let projected = utm.project(georeference.geodetic(point));
            let back = georeference.local(Utm::in_wkt(&utm.wkt()).unwrap().unproject(projected));
            approx::assert_abs_diff_eq!(back[..], point[..], epsilon = 1e-4);
            assert!((projected[0] - 5e5).abs() < 3.4e5);
        }
    }

    #[test]
    fn the_zones_own_meridian_is_at_500_km_and_its_scale_is_0_9996() {
        let [east, north, _] = Utm::named("32N").unwrap().project([0.001, 9.0, 0.0]);
        approx::assert_abs_diff_eq!([east, north][..], [5e5, 0.9996 * 110.574_276][..], epsilon = 1e-3);
    }
}
