//! The track on the Earth, as a table and as GeoJSON.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;

use serde_json::json;

use super::error::{AtPath, OutputError};
use super::folder;
use crate::earth::{Georeference, Utm};
use crate::eval::Trajectory;

/// GeoJSON is for a look at a map, so it has no more positions than this.
const MOST_POSITIONS: usize = 20_000;

/// Writes nothing unless the trajectory in `out` can be placed. A `survey` in UTM places it better than any fixes.
pub(super) fn write(
    out: &Path,
    survey: Option<&str>,
    georeference: Option<&Georeference>,
) -> Result<(), OutputError> {
    let to_geodetic: Box<dyn Fn([f64; 3]) -> [f64; 3]> = match (survey.and_then(Utm::in_wkt), georeference) {
        (Some(utm), _) => Box::new(move |position| utm.unproject(position)),
        (None, Some(georeference)) => Box::new(georeference.to_geodetic()),
        (None, None) => return Ok(()),
    };
    let Ok(trajectory) = Trajectory::read(out.join(folder::TRAJECTORY)) else { return Ok(()) };
    let places = Vec::from_iter(trajectory.positions().into_iter().map(to_geodetic));
    let path = out.join(folder::GEODETIC);
    let mut table = BufWriter::new(File::create(&path).at(&path)?);
    writeln!(table, "t,latitude,longitude,height").at(&path)?;
    for (time, [latitude, longitude, height]) in trajectory.times().unwrap_or_default().iter().zip(&places) {
        writeln!(table, "{time},{latitude:.10},{longitude:.10},{height:.4}").at(&path)?;
    }
    table.flush().at(&path)?;

    let some = places.iter().step_by(places.len() / MOST_POSITIONS + 1);
    let rounded = |value: f64, steps: f64| (value * steps).round() / steps;
    let positions = Vec::from_iter(
        some.map(|place| [rounded(place[1], 1e9), rounded(place[0], 1e9), rounded(place[2], 1e3)]),
    );
    // A line must be cut where it crosses the date line.
    let lines =
        Vec::from_iter(positions.chunk_by(|a, b| (a[0] - b[0]).abs() < 180.0).filter(|line| line.len() > 1));
    let feature = json!({ "type": "Feature", "properties": {}, "geometry": { "type": "MultiLineString", "coordinates": lines } });
    let path = out.join(folder::GEOJSON);
    fs::write(&path, format!("{feature}\n")).at(&path)
}
