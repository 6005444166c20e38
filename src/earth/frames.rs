//! Between the Earth's own frame, latitude and longitude, and UTM.

use geodesy::prelude::*;
use nalgebra::{Isometry3, Point3, UnitQuaternion};

fn wgs84() -> Ellipsoid {
    Ellipsoid::new(6_378_137.0, 1.0 / 298.257_223_563)
}

pub(super) fn earth_centred([latitude, longitude, height]: [f64; 3]) -> Point3<f64> {
    let [x, y, z, _] = wgs84().cartesian(&Coor4D::geo(latitude, longitude, height, 0.0)).0;
    Point3::new(x, y, z)
}

pub(super) fn geodetic(point: &Point3<f64>) -> [f64; 3] {
    let [longitude, latitude, height, _] = wgs84().geographic(&Coor4D([point.x, point.y, point.z, 0.0])).0;
    [latitude.to_degrees(), longitude.to_degrees(), height]
}

/// The plane's axes are east, north and up at `place`.
pub(crate) fn earth_from_tangent_plane(place: [f64; 3]) -> Isometry3<f64> {
    let rotation = UnitQuaternion::from_euler_angles(
        (90.0 - place[0]).to_radians(),
        0.0,
        (90.0 + place[1]).to_radians(),
    );
    Isometry3::from_parts(earth_centred(place).into(), rotation)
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

    pub fn around(latitude: f64, longitude: f64) -> Option<Self> {
        let zone = ((longitude + 180.0) / 6.0).floor().rem_euclid(60.0) + 1.0;
        Self::named(&format!("{zone}{}", if latitude < 0.0 { 'S' } else { 'N' }))
    }

    /// The zone that a coordinate system's description names.
    pub fn in_wkt(wkt: &str) -> Option<Self> {
        Self::named(wkt.split_once("WGS 84 / UTM zone ")?.1.split(['"', ' ']).next()?)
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

    pub fn name(&self) -> String {
        format!("WGS 84 / UTM zone {}{}", self.zone, if self.is_south { 'S' } else { 'N' })
    }

    /// In the first version of WKT, which LAS asks for.
    pub fn wkt(&self) -> String {
        let (northing, first_code) = if self.is_south { (10_000_000, 32700) } else { (0, 32600) };
        let (name, meridian, code) = (self.name(), self.meridian(), first_code + u32::from(self.zone));
        format!(
            r#"PROJCS["{name}",GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]],PROJECTION["Transverse_Mercator"],PARAMETER["latitude_of_origin",0],PARAMETER["central_meridian",{meridian}],PARAMETER["scale_factor",0.9996],PARAMETER["false_easting",500000],PARAMETER["false_northing",{northing}],UNIT["metre",1],AXIS["Easting",EAST],AXIS["Northing",NORTH],AUTHORITY["EPSG","{code}"]]"#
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

/// The name that a coordinate system's WKT gives it.
#[cfg(feature = "bag")]
pub(crate) fn name_in_wkt(wkt: &str) -> &str {
    wkt.split('"').nth(1).unwrap_or_default()
}

#[cfg(all(test, feature = "bag"))]
mod tests {
    use super::*;

    #[test]
    fn the_zones_own_meridian_is_at_500_km_and_its_scale_is_0_9996() {
        let [east, north, _] = Utm::named("32N").unwrap().project([0.001, 9.0, 0.0]);
        approx::assert_abs_diff_eq!([east, north][..], [5e5, 0.9996 * 110.574_276][..], epsilon = 1e-3);
    }
}
