//! Which columns of a trajectory's table hold the pose.

use crate::geometry::Pose;
use crate::text::{Cells, Column, Dimension, Field, HEIGHT, PlaceColumns, Quantity, find_along, number};

pub(super) const TUM_COLUMNS: [&str; 8] = ["t", "x", "y", "z", "qx", "qy", "qz", "qw"];
/// How far rounding may take a rotation from unit length.
pub(super) const UNIT_TOLERANCE: f64 = 0.05;
/// Sums of squares of smaller numbers stay finite.
const MAX_NUMBER: f64 = 1e30;

/// The empty stem is the axis's letter alone.
const POSITION: Quantity = Quantity {
    name: "position",
    synonyms: &["position", "pos", "translation", "trans", "p", "t", "", "pose", "utm", "ecef", "local"],
    unless: &["orientation", "rotation", "q", "quat", "quaternion", "twist", "vel", "velocity"],
    dimension: Dimension::Length,
};
const QUATERNION: Quantity = Quantity {
    name: "quaternion",
    synonyms: &["q", "quat", "quaternion", "orientation", "orient", "ori", "rotation", "rot", "r", "o"],
    unless: &["p", "v", "b", "a"],
    dimension: Dimension::None,
};
const EAST: Quantity = Quantity { name: "position x", synonyms: &["easting", "east", "e"], ..POSITION };
const NORTH: Quantity = Quantity { name: "position y", synonyms: &["northing", "north", "n"], ..POSITION };
const UP: Quantity = Quantity { name: "position z", synonyms: &["up", "u"], ..POSITION };
const DOWN: Quantity = Quantity { name: "position -z", synonyms: &["down", "d"], ..POSITION };

#[derive(Debug, Clone)]
enum Position {
    Metres(Box<[Field; 3]>),
    Geodetic(Box<PlaceColumns>),
}

#[derive(Debug, Clone)]
pub(super) struct PoseColumns {
    position: Position,
    /// The quaternion's x, y, z and w.
    rotation: Option<[Field; 4]>,
}

impl PoseColumns {
    /// The columns of a TUM file, after the `first`, which is its time.
    pub fn tum(first: usize) -> Self {
        let names = std::iter::repeat_n("", first).chain(TUM_COLUMNS);
        let found = Self::find(&Vec::from_iter(names.map(|name| Column::new(name, ""))));
        found.ok().flatten().expect("TUM's own names are understood")
    }

    /// `None` if the header names no position. It fails if it names a quaternion's parts in an unknown way, since a
    /// guess at their order would be wrong in silence.
    pub fn find(columns: &[Column]) -> Result<Option<Self>, String> {
        // pandas numbers the columns of a table that has no names, after one for its index.
        let unnamed = columns.iter().take_while(|column| column.name.is_empty()).count();
        let is_numbered =
            columns[unnamed..].iter().zip(0..).all(|(column, index)| column.name.parse() == Ok(index));
        if is_numbered && columns.len() == unnamed + TUM_COLUMNS.len() {
            return Ok(Some(Self::tum(unnamed)));
        }
        let columns = &with_quaternion_named(columns);
        let mut parts = Vec::new();
        for axis in ["x", "y", "z", "w"] {
            parts.extend(find_along(columns, &QUATERNION, axis)?);
        }
        let has_w_elsewhere =
            columns.len() >= TUM_COLUMNS.len() && parts.last().is_some_and(|w| w.index != 7);
        match (position(columns)?, <[Field; 4]>::try_from(parts)) {
            (Some(position), Ok(rotation)) => Ok(Some(Self { position, rotation: Some(rotation) })),
            (None, _) if has_w_elsewhere => Err(format!(
                "its columns are named in a way that is not understood. Name them {}",
                TUM_COLUMNS.join(" ")
            )),
            (position, _) => Ok(position.map(|position| Self { position, rotation: None })),
        }
    }

    pub fn has_rotation(&self) -> bool {
        self.rotation.is_some()
    }

    pub fn fields(&self) -> Vec<&Field> {
        let mut fields = match &self.position {
            Position::Metres(fields) => Vec::from_iter(fields.iter()),
            Position::Geodetic(place) => place.fields().collect(),
        };
        fields.extend(self.rotation.iter().flatten());
        fields
    }

    pub fn read(&self, cells: &Cells) -> Result<Pose, String> {
        let value = |field: &Field| Ok::<_, String>(finite(&cells[field.index])? * field.factor);
        let rotation = match &self.rotation {
            Some([x, y, z, w]) => unit_quaternion([value(x)?, value(y)?, value(z)?, value(w)?])?,
            None => Pose::IDENTITY.rotation,
        };
        match &self.position {
            Position::Metres(fields) => {
                let [x, y, z] = &**fields;
                Ok(Pose { translation: [value(x)?, value(y)?, value(z)?], rotation })
            }
            Position::Geodetic(columns) => {
                let [latitude, longitude, _] =
                    columns.read(cells).map_err(|problem| format!("has {problem}"))?;
                let height = value(columns.height.as_ref().ok_or("has no height")?)?;
                Ok(earth_from_east_north_up([latitude, longitude, height])?
                    * Pose { rotation, ..Pose::IDENTITY })
            }
        }
    }
}

/// Metres come before latitude and longitude, where a table has both.
fn position(columns: &[Column]) -> Result<Option<Position>, String> {
    let along = |axis| find_along(columns, &POSITION, axis);
    if let (Some(x), Some(y), Some(z)) = (along("x")?, along("y")?, along("z")?) {
        return Ok(Some(Position::Metres([x, y, z].into())));
    }
    if let (Some(east), Some(north)) = (EAST.find(columns)?, NORTH.find(columns)?) {
        let down = DOWN.find(columns)?.map(Field::negated);
        let up = UP.find(columns)?.or(down).or(HEIGHT.find(columns)?);
        let up = up.ok_or("it has east and north, but no height")?;
        return Ok(Some(Position::Metres([east, north, up].into())));
    }
    Ok(PlaceColumns::find(columns)?.map(|place| Position::Geodetic(place.into())))
}

/// In `x y z w x y z` the second three are the quaternion's, and `q0` to `q3` begin with its real part.
fn with_quaternion_named(columns: &[Column]) -> Vec<Column> {
    let mut named: Vec<Column> = Vec::new();
    for column in columns {
        let is_repeat = named.iter().any(|earlier| earlier.name == column.name);
        let name = match column.name.replace('_', "").as_str() {
            "w" | "q0" => "qw".into(),
            "q1" => "qx".into(),
            "q2" => "qy".into(),
            "q3" => "qz".into(),
            axis @ ("x" | "y" | "z") if is_repeat => format!("q{axis}"),
            _ => column.name.clone(),
        };
        named.push(Column { name, ..column.clone() });
    }
    named
}

#[cfg(feature = "site")]
fn earth_from_east_north_up(place: [f64; 3]) -> Result<Pose, String> {
    Ok(Pose::from_isometry(&crate::earth::earth_from_tangent_plane(place)))
}

#[cfg(not(feature = "site"))]
fn earth_from_east_north_up(_: [f64; 3]) -> Result<Pose, String> {
    Err("has a latitude and a longitude, which need tilio's feature `site`".into())
}

pub(super) fn finite(cell: &str) -> Result<f64, String> {
    number(cell)
        .filter(|x| x.abs() < MAX_NUMBER)
        .ok_or_else(|| format!("has `{cell:.40}` where a number belongs"))
}

fn unit_quaternion(parts: [f64; 4]) -> Result<[f64; 4], String> {
    let length = parts.iter().map(|part| part * part).sum::<f64>().sqrt();
    if (length - 1.0).abs() > UNIT_TOLERANCE {
        let columns = TUM_COLUMNS.join(" ");
        return Err(format!("has a quaternion of length {length:.3}, not 1. The columns must be {columns}"));
    }
    Ok(parts.map(|part| part / length))
}
