//! TUM and KITTI files, as programs, editors and spreadsheets save them.

use std::path::Path;

use nalgebra::{Isometry3, Matrix3, Matrix3x4, Rotation3, UnitQuaternion};

use super::{EvalError, Trajectory};
use crate::geometry::{Pose, Timestamp};
use crate::settings::read_text;

const MAX_FILE_BYTES: u64 = 1 << 30;
const TUM_COLUMNS: [&str; 8] = ["t", "x", "y", "z", "qx", "qy", "qz", "qw"];
const KITTI_COLUMNS: usize = 12;
const FORMATS: &str = "TUM has 8 (t x y z qx qy qz qw) and KITTI has 12 (a 3x4 matrix, by rows)";
/// Seconds. Larger stamps are in another unit: this is the year 2255.
const MAX_TIME: f64 = 9e9;
/// How far rounding may take a rotation from unit length.
const UNIT_TOLERANCE: f64 = 0.05;

impl Trajectory {
    /// Reads a TUM or KITTI file, told apart by the number of columns.
    ///
    /// Spaces, tabs, commas or semicolons may separate them. Comments and lines of text above the first
    /// pose are passed over; one that names the TUM columns gives their order.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, EvalError> {
        let text = read_text(path.as_ref(), MAX_FILE_BYTES).map_err(|error| error.to_string());
        text.and_then(|text| parse(&text))
            .map_err(|problem| EvalError::Unreadable { path: path.as_ref().into(), problem })
    }
}

pub(super) fn parse(text: &str) -> Result<Trajectory, String> {
    let (mut times, mut poses) = (Vec::new(), Vec::new());
    let mut order = std::array::from_fn(|column| column);
    for (index, line) in text.lines().enumerate() {
        let cells = cells(line.split('#').next().unwrap_or_default());
        let numbers: Vec<Option<f64>> = cells.iter().map(|cell| number(cell)).collect();
        let is_title = poses.is_empty()
            && numbers.iter().flatten().count() < TUM_COLUMNS.len() / 2
            && !numbers.iter().all(Option::is_some);
        if cells.is_empty() || is_title {
            order = column_order(line).filter(|_| poses.is_empty()).unwrap_or(order);
            continue;
        }
        let at_line = |problem: String| format!("line {} {problem}", index + 1);
        let finite = |(number, cell): (&Option<f64>, &&str)| {
            number
                .filter(|x| x.abs() < 1e30)
                .ok_or_else(|| at_line(format!("has `{cell:.40}` where a number belongs")))
        };
        let row: Vec<f64> = numbers.iter().zip(&cells).map(finite).collect::<Result<_, _>>()?;
        if row.len() == TUM_COLUMNS.len() && times.len() == poses.len() {
            let (time, pose) = tum_pose(order.map(|column| row[column])).map_err(at_line)?;
            times.push(time);
            poses.push(pose);
        } else if row.len() == KITTI_COLUMNS && times.is_empty() {
            poses.push(kitti_pose(&row).map_err(at_line)?);
        } else {
            return Err(at_line(format!(
                "has {} numbers. All lines must be of one format: {FORMATS}",
                row.len()
            )));
        }
    }
    if poses.is_empty() {
        return Err(format!("it has no line of numbers. {FORMATS}"));
    }
    if times.array_windows().filter(|[a, b]| a == b).count() > times.len() / 2 {
        return Err("most of its times repeat. Were they rounded? Save them with all their digits".into());
    }
    Ok(if times.is_empty() {
        Trajectory { times: None, poses }
    } else {
        Trajectory::new(times.into_iter().zip(poses).collect())
    })
}

/// A comma separates cells only if nothing else splits the line into enough of them. Otherwise it is a decimal mark.
fn cells(line: &str) -> Vec<&str> {
    let split = |at_commas: bool| -> Vec<&str> {
        line.split(|c: char| c.is_whitespace() || matches!(c, ';' | '|' | '"') || (at_commas && c == ','))
            .map(|cell| cell.trim_matches([',', '\u{feff}']))
            .filter(|cell| !cell.is_empty())
            .collect()
    };
    Some(split(false)).filter(|cells| cells.len() >= TUM_COLUMNS.len()).unwrap_or_else(|| split(true))
}

fn number(cell: &str) -> Option<f64> {
    cell.parse().or_else(|_| cell.replace(',', ".").replace('\u{2212}', "-").parse()).ok()
}

/// Where each of the TUM columns is, if `line` names them: `tx`, `q_w` and `pos.x` are understood.
fn column_order(line: &str) -> Option<[usize; 8]> {
    let line = line.trim_start_matches(['#', '%', ' ']).to_lowercase();
    let names = cells(&line).into_iter().filter(|name| !name.starts_with(['[', '('])).map(|name| {
        let name = name.split(['[', '(']).next().unwrap_or_default();
        let is_rotation =
            ["q", "ori", "rot"].iter().any(|word| name.starts_with(word)) || name.contains("orientation");
        match name.chars().last() {
            Some(axis @ ('w'..='z')) if is_rotation => format!("q{axis}"),
            Some(axis @ ('x'..='z')) => axis.to_string(),
            _ => "t".to_owned(),
        }
    });
    let names: Vec<String> = names.collect();
    let found: Vec<usize> =
        TUM_COLUMNS.iter().filter_map(|column| names.iter().position(|name| name == column)).collect();
    found.try_into().ok().filter(|_| names.len() == TUM_COLUMNS.len())
}

fn tum_pose([time, x, y, z, rotation @ ..]: [f64; 8]) -> Result<(Timestamp, Pose), String> {
    let length = rotation.iter().map(|q| q * q).sum::<f64>().sqrt();
    if time.abs() > MAX_TIME {
        Err(format!("has the time {time}, which is too large to be seconds. Convert the times to seconds"))
    } else if (length - 1.0).abs() > UNIT_TOLERANCE {
        Err(format!(
            "has a quaternion of length {length:.3}, not 1. The columns must be {}",
            TUM_COLUMNS.join(" ")
        ))
    } else {
        Ok((
            Timestamp::from_seconds(time),
            Pose { translation: [x, y, z], rotation: rotation.map(|q| q / length) },
        ))
    }
}

fn kitti_pose(row: &[f64]) -> Result<Pose, String> {
    let matrix = Matrix3x4::from_row_slice(row);
    let rotation: Matrix3<f64> = matrix.fixed_columns::<3>(0).into();
    if !rotation.is_orthogonal(UNIT_TOLERANCE) || rotation.determinant() < 0.0 {
        return Err("has 12 numbers, but they are not the rows of a rotation and a translation".into());
    }
    let rotation =
        UnitQuaternion::new_normalize(*UnitQuaternion::from(Rotation3::from_matrix_unchecked(rotation)));
    Ok(Pose::from_isometry(&Isometry3::from_parts(matrix.column(3).into_owned().into(), rotation)))
}
