//! LAS 1.4 and LAZ, in point format 6, or 7 with colour.

use std::fs::File;
use std::io::{self, BufWriter, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use las::{Builder, GpsTimeType, Transform, Vector, Writer};

use super::error::{AtPath, OutputError};
use crate::buckets::CloudPoint;
use crate::earth::{Georeference, HeightDatum, Utm};
use crate::las_point::to_las;
use crate::settings::{CloudFormat, OutputSettings};

/// Coordinates count in these metres.
const SCALE: f64 = 0.001;
/// LAS counts seconds from this Unix time: a thousand million after GPS time began.
const LAS_EPOCH: f64 = 1_315_964_800.0;
/// GPS time was 15 s ahead of UTC from 2009, and a second more from each of these Unix times.
const LEAP_SECONDS: [f64; 3] = [1_341_100_800.0, 1_435_708_800.0, 1_483_228_800.0];
/// A stamp before this is on a sensor's own clock, and is kept as it is.
const FIRST_UNIX_TIME: f64 = 1e9;
/// Seconds.
const WEEK: f64 = 604_800.0;
/// The header's point counts for LAS 1.3 and before, which formats 6 and up must leave at zero.
const LEGACY_COUNTS_AT: u64 = 107;
const LEGACY_COUNTS: [u8; 24] = [0; 24];
const SEA_LEVEL: &str = r#"VERT_CS["MSL height",VERT_DATUM["Mean Sea Level",2005,AUTHORITY["EPSG","5100"]],UNIT["metre",1],AXIS["Gravity-related height",UP],AUTHORITY["EPSG","5714"]]"#;

/// From a stamp.
fn las_time(seconds: f64) -> f64 {
    let ahead = 15 + LEAP_SECONDS.iter().filter(|&&leap| seconds >= leap).count();
    if seconds < FIRST_UNIX_TIME { seconds } else { seconds - LAS_EPOCH + ahead as f64 }
}

/// The inverse of [`las_time`], for a stamp that was on the Unix clock. A time of 0 is none.
pub(crate) fn unix_time(las: f64) -> f64 {
    let about = las + LAS_EPOCH;
    if las == 0.0 { 0.0 } else { about - (las_time(about) - las) }
}

/// From a stamp, or from seconds that count from a week's start already.
fn week_time(seconds: f64) -> f64 {
    if seconds < FIRST_UNIX_TIME { seconds } else { (las_time(seconds) + 1e9) % WEEK }
}

/// The intensity that stands for full brightness, for a sensor whose `brightest` return is this.
pub(super) fn full_scale(brightest: f32) -> f32 {
    [1.0, 255.0, 65535.0].into_iter().find(|&scale| brightest <= scale).unwrap_or(brightest)
}

type Projection = Box<dyn Fn([f64; 3]) -> [f64; 3]>;

/// The coordinate system that a cloud is written in.
#[derive(Default)]
pub(super) struct CoordinateSystem {
    pub wkt: Option<String>,
    /// Takes the run's points into it. `None` if they are in it already.
    projection: Option<Projection>,
}

impl CoordinateSystem {
    /// A `survey`'s own system is kept, and so are coordinates as large as a projection's. Others are put into UTM, if
    /// they have a `georeference`.
    pub fn choose(
        settings: &OutputSettings,
        survey: Option<&str>,
        georeference: Option<&Georeference>,
    ) -> Self {
        let in_utm = |georeference: &Georeference| {
            let utm = zone_of(georeference, settings)?;
            let wkt = match georeference.height_datum {
                HeightDatum::SeaLevel => {
                    format!(r#"COMPD_CS["{} + MSL height",{},{SEA_LEVEL}]"#, utm.name(), utm.wkt())
                }
                _ => utm.wkt(),
            };
            let to_geodetic = georeference.to_geodetic();
            Some(Self {
                wkt: Some(wkt),
                projection: Some(Box::new(move |point| utm.project(to_geodetic(point)))),
            })
        };
        match survey {
            Some(wkt) => Self { wkt: Some(wkt.into()), projection: None },
            None => georeference.and_then(in_utm).unwrap_or_default(),
        }
    }
}

/// The zone that a run's cloud is projected into. `None` for a survey's frame, which is projected already.
pub(super) fn zone_of(georeference: &Georeference, settings: &OutputSettings) -> Option<Utm> {
    let around = || Utm::around(georeference.latitude, georeference.longitude);
    settings.utm_zone.as_deref().map_or_else(around, Utm::named).filter(|_| georeference.anchor == [0.0; 3])
}

/// What a LAS file's header must know of all its points.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Contents {
    pub brightest: f32,
    pub has_colour: bool,
    /// Some times count from the start of an unknown GPS week, so all are written that way.
    pub has_week_times: bool,
    /// The `point_source_id` of the visit that is being written.
    pub own_source: u16,
}

pub(super) struct LasWriter {
    path: PathBuf,
    is_compressed: bool,
    system: CoordinateSystem,
    contents: Contents,
    /// The file is opened at the first point, which sets the offsets.
    writer: Option<Writer<BufWriter<File>>>,
}

impl LasWriter {
    pub fn create(path: &Path, format: CloudFormat, system: CoordinateSystem, contents: Contents) -> Self {
        Self { path: path.into(), is_compressed: format == CloudFormat::Laz, system, contents, writer: None }
    }

    pub fn write(&mut self, points: &[CloudPoint]) -> Result<(), OutputError> {
        let Contents { brightest, has_colour, has_week_times, own_source } = self.contents;
        for point in points {
            let in_file = CloudPoint {
                position: self
                    .system
                    .projection
                    .as_ref()
                    .map_or(point.position, |project| project(point.position)),
                intensity: (point.intensity * 65535.0 / full_scale(brightest)).round(),
                time: if has_week_times { week_time(point.time) } else { las_time(point.time) },
                source: if point.source == 0 { own_source } else { point.source },
                ..*point
            };
            let written = self
                .writer(in_file.position)
                .and_then(|writer| writer.write_point(to_las(&in_file, has_colour)));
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
            Ok(()) => {
                let mut file = writer.into_inner()?;
                file.seek(SeekFrom::Start(LEGACY_COUNTS_AT))?;
                file.write_all(&LEGACY_COUNTS)?;
                Ok(file.flush()?)
            }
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
                builder.point_format = las::point::Format::new(6 + u8::from(self.contents.has_colour))?;
                builder.point_format.is_compressed = self.is_compressed;
                builder.gps_time_type =
                    if self.contents.has_week_times { GpsTimeType::Week } else { GpsTimeType::Standard };
                builder.date = Some(chrono::Utc::now().date_naive());
                builder.generating_software = "tilio".into();
                builder.has_wkt_crs = true;
                let [x, y, z] =
                    first.map(|part| Transform { scale: SCALE, offset: (part / 1000.0).round() * 1000.0 });
                builder.transforms = Vector { x, y, z };
                let mut header = builder.into_header()?;
                if let Some(wkt) = &self.system.wkt {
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
