//! LAS 1.4 and LAZ, in point format 6.

use std::fs::File;
use std::io::{self, BufWriter};
use std::path::{Path, PathBuf};

use las::{Builder, GpsTimeType, Transform, Vector, Writer};

use super::{AtPath, OutputError};
use crate::buckets::CloudPoint;
use crate::earth::{Georeference, Utm};
use crate::settings::{CloudFormat, OutputSettings};

/// Coordinates count in these metres.
const SCALE: f64 = 0.001;
/// LAS counts seconds from this Unix time: a thousand million after GPS time began.
const LAS_EPOCH: f64 = 1_315_964_800.0;
/// GPS time was 15 s ahead of UTC from 2009, and a second more from each of these Unix times.
const LEAP_SECONDS: [f64; 3] = [1_341_100_800.0, 1_435_708_800.0, 1_483_228_800.0];
/// A stamp before this is on a sensor's own clock, and is kept as it is.
const FIRST_UNIX_TIME: f64 = 1e9;

/// From a stamp.
fn las_time(seconds: f64) -> f64 {
    let ahead = 15 + LEAP_SECONDS.iter().filter(|&&leap| seconds >= leap).count();
    if seconds < FIRST_UNIX_TIME { seconds } else { seconds - LAS_EPOCH + ahead as f64 }
}

/// The inverse of [`las_time`], for a stamp that was on the Unix clock.
pub(crate) fn unix_time(las: f64) -> f64 {
    let about = las + LAS_EPOCH;
    about - (las_time(about) - las)
}

type Projection = Box<dyn Fn([f64; 3]) -> [f64; 3]>;

pub(super) struct LasWriter {
    path: PathBuf,
    is_compressed: bool,
    /// Its description, and what takes the run's points into it.
    system: Option<(String, Projection)>,
    /// Takes the sensor's scale to 16 bits.
    intensity_factor: f32,
    /// It is opened at the first point, which sets the offsets.
    writer: Option<Writer<BufWriter<File>>>,
}

impl LasWriter {
    pub fn create(
        path: &Path,
        settings: &OutputSettings,
        georeference: Option<&Georeference>,
        brightest: f32,
    ) -> Self {
        let system = georeference.and_then(|georeference| {
            let utm = settings.utm_zone.as_deref().map_or_else(|| Utm::around(georeference), Utm::named)?;
            let to_geodetic = georeference.to_geodetic();
            Some((utm.wkt(), Box::new(move |point| utm.project(to_geodetic(point))) as Projection))
        });
        let full_scale =
            [1.0, 255.0, 65535.0].into_iter().find(|&scale| brightest <= scale).unwrap_or(brightest);
        let is_compressed = settings.cloud == CloudFormat::Laz;
        Self {
            path: path.into(),
            is_compressed,
            system,
            intensity_factor: 65535.0 / full_scale,
            writer: None,
        }
    }

    pub fn write(&mut self, points: &[CloudPoint]) -> Result<(), OutputError> {
        for point in points {
            let position @ [x, y, z] =
                self.system.as_ref().map_or(point.position, |(_, project)| project(point.position));
            let record = las::Point {
                x,
                y,
                z,
                intensity: (point.intensity * self.intensity_factor) as u16,
                return_number: 1,
                number_of_returns: 1,
                gps_time: Some(las_time(point.time)),
                ..Default::default()
            };
            let written = self.writer(position).and_then(|writer| writer.write_point(record));
            written.map_err(io::Error::other).at(&self.path)?;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<(), OutputError> {
        let closed = self.writer([0.0; 3]).map(drop).and_then(|()| self.close());
        closed.map_err(io::Error::other).at(&self.path)
    }

    fn close(&mut self) -> las::Result<()> {
        let Some(mut writer) = self.writer.take() else { return Ok(()) };
        match writer.close() {
            Ok(()) => Ok(io::Write::flush(&mut writer.into_inner()?)?),
            Err(error) => {
                // Dropping it would try again, and panic.
                std::mem::forget(writer);
                Err(error)
            }
        }
    }

    fn writer(&mut self, first: [f64; 3]) -> las::Result<&mut Writer<BufWriter<File>>> {
        let writer = match self.writer.take() {
            Some(writer) => writer,
            None => {
                let mut builder = Builder::from((1, 4));
                builder.point_format = las::point::Format::new(6)?;
                builder.point_format.is_compressed = self.is_compressed;
                builder.gps_time_type = GpsTimeType::Standard;
                builder.generating_software = "tilio".into();
                builder.has_wkt_crs = true;
                let [x, y, z] =
                    first.map(|part| Transform { scale: SCALE, offset: (part / 1000.0).round() * 1000.0 });
                builder.transforms = Vector { x, y, z };
                let mut header = builder.into_header()?;
                if let Some((wkt, _)) = &self.system {
                    header.set_wkt_crs(format!("{wkt}\0").into_bytes())?;
                }
                Writer::new(BufWriter::new(File::create(&self.path)?), header)?
            }
        };
        Ok(self.writer.insert(writer))
    }
}

impl Drop for LasWriter {
    fn drop(&mut self) {
        // An error has been reported already.
        let _ = self.close();
    }
}
