//! The columns of a table that give a place on the Earth.

use super::cells::{Cells, number};
use super::header::{Column, Dimension, Field, Quantity};

const NOT_A_PLACE: &[&str] = &["acc", "rate", "ref", "vel", "velocity", "speed", "ns", "ew"];
const LATITUDE: Quantity = Quantity {
    name: "latitude",
    synonyms: &["latitude", "lat"],
    unless: NOT_A_PLACE,
    dimension: Dimension::Angle,
};
const LONGITUDE: Quantity =
    Quantity { name: "longitude", synonyms: &["longitude", "lon", "long", "lng"], ..LATITUDE };
/// Heights above the ellipsoid come first, and those above the sea last.
pub(crate) const HEIGHT: Quantity = Quantity {
    name: "height",
    synonyms: &[
        "ellipsoid",
        "ellipsoidal",
        "hae",
        "height",
        "altitude",
        "alt",
        "elevation",
        "elev",
        "ele",
        "hgt",
        "h",
        "hmsl",
        "msl",
        "z",
    ],
    unless: &[
        "acc", "rate", "vel", "velocity", "geoid", "geoidal", "antenna", "baro", "relative", "rel", "agl",
    ],
    dimension: Dimension::Length,
};
const NORTH_OR_SOUTH: Quantity = Quantity {
    name: "north or south",
    synonyms: &[
        "lat dir",
        "latitude dir",
        "lat direction",
        "latitude direction",
        "lat hemisphere",
        "latitude hemisphere",
        "lat ref",
        "latitude ref",
        "ns",
        "n s",
    ],
    unless: &[],
    dimension: Dimension::None,
};
const EAST_OR_WEST: Quantity = Quantity {
    name: "east or west",
    synonyms: &[
        "lon dir",
        "longitude dir",
        "lon direction",
        "longitude direction",
        "lon hemisphere",
        "longitude hemisphere",
        "lon ref",
        "longitude ref",
        "ew",
        "e w",
    ],
    ..NORTH_OR_SOUTH
};

/// A latitude or a longitude, whose sign may be a letter.
#[derive(Debug, Clone)]
struct Coordinate {
    degrees: Field,
    hemisphere: Option<Field>,
    /// The letters of the positive and of the negative hemisphere.
    letters: [char; 2],
}

impl Coordinate {
    fn read(&self, cells: &Cells) -> Option<f64> {
        let cell = cells.get(self.degrees.index)?.to_uppercase();
        // Without a name of its own, the letter may still follow in the next cell.
        let beside = cells.get(self.hemisphere.as_ref().map_or(self.degrees.index + 1, |field| field.index));
        let beside = beside.map(|cell| cell.to_uppercase()).unwrap_or_default();
        let negative = self.letters[1];
        let is_beside =
            ["S", "SOUTH", "W", "WEST"].contains(&beside.as_str()) && beside.starts_with(negative);
        let degrees = sexagesimal(cell.trim_matches(self.letters).trim())? * self.degrees.factor;
        Some(if is_beside || cell.contains(negative) { -degrees.abs() } else { degrees })
    }
}

/// Decimal degrees, or such as `33°51'36.2"`.
fn sexagesimal(cell: &str) -> Option<f64> {
    let parts = cell.split(['°', '\'', '"', '′', '″', ' ']).filter(|part| !part.is_empty());
    let parts =
        parts.map(number).collect::<Option<Vec<f64>>>().filter(|parts| (1..=3).contains(&parts.len()))?;
    let degrees: f64 =
        parts.iter().zip([1.0, 60.0, 3600.0]).map(|(part, per_degree)| part.abs() / per_degree).sum();
    Some(degrees.copysign(parts[0]))
}

#[derive(Debug, Clone)]
pub(crate) struct PlaceColumns {
    latitude: Coordinate,
    longitude: Coordinate,
    pub height: Option<Field>,
}

impl PlaceColumns {
    /// `None` unless there are a latitude and a longitude.
    pub fn find(columns: &[Column]) -> Result<Option<Self>, String> {
        let (Some(latitude), Some(longitude)) = (LATITUDE.find(columns)?, LONGITUDE.find(columns)?) else {
            return Ok(None);
        };
        Ok(Some(Self {
            latitude: Coordinate {
                degrees: latitude,
                hemisphere: NORTH_OR_SOUTH.find(columns)?,
                letters: ['N', 'S'],
            },
            longitude: Coordinate {
                degrees: longitude,
                hemisphere: EAST_OR_WEST.find(columns)?,
                letters: ['E', 'W'],
            },
            height: HEIGHT.find(columns)?,
        }))
    }

    /// Degrees, and metres. The height is NaN if there is none.
    pub fn read(&self, cells: &Cells) -> Result<[f64; 3], &'static str> {
        let (Some(latitude), Some(longitude)) = (self.latitude.read(cells), self.longitude.read(cells))
        else {
            return Err("no latitude and longitude");
        };
        if !(latitude.abs() <= 90.0 && longitude.abs() <= 360.0) {
            return Err("a latitude or a longitude that is not in degrees");
        }
        Ok([
            latitude,
            longitude,
            self.height.as_ref().and_then(|field| field.read(cells)).unwrap_or(f64::NAN),
        ])
    }

    pub fn fields(&self) -> impl Iterator<Item = &Field> {
        let coordinates = [&self.latitude, &self.longitude].into_iter();
        coordinates
            .flat_map(|it| [Some(&it.degrees), it.hemisphere.as_ref()])
            .chain([self.height.as_ref()])
            .flatten()
    }
}
