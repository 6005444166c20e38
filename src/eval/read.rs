//! TUM and KITTI files, as programs, editors and spreadsheets save them.

use std::path::Path;

use nalgebra::{Isometry3, Matrix3, Matrix3x4, Rotation3, UnitQuaternion};

use super::{EvalError, Trajectory};
use crate::geometry::{Pose, Timestamp};
use crate::text::read_text;

const MAX_FILE_BYTES: u64 = 1 << 30;
const TUM_COLUMNS: [&str; 8] = ["t", "x", "y", "z", "qx", "qy", "qz", "qw"];
const KITTI_COLUMNS: usize = 12;
const FORMATS: &str = "TUM has 8 (t x y z qx qy qz qw) and KITTI has 12 (a 3x4 matrix, by rows)";
/// Seconds. Larger stamps are in another unit: this is the year 2255.
const MAX_TIME: f64 = 9e9;
/// Sums of squares of smaller numbers stay finite.
const MAX_NUMBER: f64 = 1e30;
/// How far rounding may take a rotation from unit length.
const UNIT_TOLERANCE: f64 = 0.05;

impl Trajectory {
    /// Reads a TUM or KITTI file, told apart by the number of columns.
    ///
    /// Spaces, tabs, commas or semicolons may separate them. Comments and lines of text above the first
    /// pose are passed over; one that names the TUM columns picks them out, in any order and among others.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, EvalError> {
        let text = read_text(path.as_ref(), MAX_FILE_BYTES).map_err(|error| error.to_string());
        text.and_then(|text| parse(&text))
            .map_err(|problem| EvalError::Unreadable { path: path.as_ref().into(), problem })
    }
}

pub(super) fn parse(text: &str) -> Result<Trajectory, String> {
    let (mut times, mut poses, mut header) = (Vec::new(), Vec::new(), None);
    for (index, line) in text.lines().enumerate() {
        let mut cells = cells(without_comment(line));
        let numbers = cells.iter().filter_map(|cell| number(cell)).count();
        if poses.is_empty() && (cells.is_empty() || numbers < cells.len().min(TUM_COLUMNS.len() / 2)) {
            header = Header::parse(line).or(header);
            continue;
        } else if cells.is_empty() {
            continue;
        }
        if let Some(header) = header.filter(|header: &Header| header.width == cells.len()) {
            cells = header.tum_columns.map(|column| cells[column]).to_vec();
        }
        let at_line = |problem: String| format!("line {} {problem}", index + 1);
        let finite = |cell: &&str| {
            number(cell)
                .filter(|x| x.abs() < MAX_NUMBER)
                .ok_or_else(|| at_line(format!("has `{cell:.40}` where a number belongs")))
        };
        let row: Vec<f64> = cells.iter().map(finite).collect::<Result<_, _>>()?;
        if let (Ok(row), true) = (row[..].try_into(), times.len() == poses.len()) {
            let (time, pose) = tum_pose(row).map_err(at_line)?;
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

/// A spreadsheet's `#REF!` is a broken cell, not a comment.
fn without_comment(line: &str) -> &str {
    const CELL_ERRORS: [&str; 6] = ["N/A", "DIV/0!", "NAME?", "NUM!", "REF!", "VALUE!"];
    match line.split_once('#') {
        Some((data, comment)) if !CELL_ERRORS.iter().any(|error| comment.starts_with(error)) => data,
        _ => line,
    }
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

/// A line that names the columns.
#[derive(Clone, Copy)]
struct Header {
    width: usize,
    /// Where each of the TUM columns is.
    tum_columns: [usize; 8],
}

impl Header {
    /// Names such as `tx`, `q_w [1]` and `pose.position.x` are understood.
    fn parse(line: &str) -> Option<Self> {
        let line = line.trim_start_matches(['#', '%', ' ']).to_lowercase();
        let words =
            line.split([' ', '\t', ',', ';', '|', '"']).filter_map(|word| word.split(['[', '(']).next());
        let names: Vec<String> = words.filter(|word| !word.is_empty()).map(Self::tum_name).collect();
        let find =
            |column: &str| names.iter().position(|name| name == column).or((column == "t").then_some(0));
        let tum_columns = TUM_COLUMNS.into_iter().filter_map(find).collect::<Vec<_>>().try_into().ok()?;
        Some(Self { width: names.len(), tum_columns })
    }

    fn tum_name(name: &str) -> String {
        let starts =
            |words: &[&str]| name.split('.').any(|part| words.iter().any(|word| part.starts_with(word)));
        match name.chars().last() {
            Some(axis @ 'w'..='z') if starts(&["q", "ori", "rot"]) => format!("q{axis}"),
            Some(axis @ 'x'..='z') if starts(&["p", "t"]) => axis.to_string(),
            _ if starts(&["time", "stamp"]) => "t".to_owned(),
            _ => name.to_owned(),
        }
    }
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
