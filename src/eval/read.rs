//! TUM and KITTI files, as programs, editors and spreadsheets save them.

use std::path::Path;

use nalgebra::{Isometry3, Matrix3, Matrix3x4, Rotation3, UnitQuaternion};

use super::{EvalError, Trajectory};
use crate::geometry::{Pose, Timestamp};
use crate::text::{MAX_SECONDS, cells, column_names, number, read_text, stamp, without_comment};

const MAX_FILE_BYTES: u64 = 1 << 30;
const TUM_COLUMNS: [&str; 8] = ["t", "x", "y", "z", "qx", "qy", "qz", "qw"];
const KITTI_COLUMNS: usize = 12;
const FORMATS: &str = "TUM has 8 (t x y z qx qy qz qw) and KITTI has 12 (a 3x4 matrix, by rows)";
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
    let (mut times, mut poses, mut header) = (Vec::new(), Vec::new(), None::<Header>);
    for (index, line) in text.lines().enumerate() {
        let at_line = |problem: String| format!("line {} {problem}", index + 1);
        let (mut cells, mut time) = (cells(without_comment(line), TUM_COLUMNS.len()), None);
        let numbers = cells.iter().filter_map(|cell| number(cell)).count();
        let is_text = cells.is_empty()
            || numbers < cells.len().min(TUM_COLUMNS.len() / 2)
            || line.starts_with(",0,1,2,");
        if poses.is_empty() && is_text {
            header = Header::parse(line).map_err(at_line)?.or(header);
            continue;
        } else if cells.is_empty() {
            continue;
        }
        if let Some(header) = &header {
            match header.pick(&cells) {
                Some(picked) => (cells, time) = picked,
                None if header.tum_columns.is_sorted() => {}
                None => {
                    return Err(at_line(format!(
                        "has {} cells, but its header names {}",
                        cells.len(),
                        header.width
                    )));
                }
            }
        }
        let finite = |cell: &&str| {
            number(cell)
                .filter(|x| x.abs() < MAX_NUMBER)
                .ok_or_else(|| at_line(format!("has `{cell:.40}` where a number belongs")))
        };
        let row: Vec<f64> = cells.iter().map(finite).collect::<Result<_, _>>()?;
        if let (Ok(row), true) = (row[..].try_into(), times.len() == poses.len()) {
            let (time, pose) = tum_pose(row, cells[0], time).map_err(at_line)?;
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

/// A line that names the columns.
#[derive(Clone, Copy)]
struct Header {
    width: usize,
    /// Where each of the TUM columns is.
    tum_columns: [usize; 8],
    /// Where the nanoseconds are, if the time is whole seconds.
    nanoseconds: Option<usize>,
    /// The time's unit is said to be nanoseconds.
    is_in_nanoseconds: bool,
}

impl Header {
    /// Names such as `tx`, `q_w [1]` and `pose.position.x` are understood. Fails if the line names a quaternion's
    /// parts in a way that is not understood, since guessing their order would be wrong in silence.
    fn parse(line: &str) -> Result<Option<Self>, String> {
        let given = column_names(line);
        // pandas numbers the columns of a table that has no names.
        let is_numbered = given.iter().enumerate().all(|(index, name)| name.parse() == Ok(index));
        let mut names: Vec<String> = Vec::new();
        for (index, name) in given.iter().enumerate() {
            let name = if is_numbered {
                TUM_COLUMNS.get(index).unwrap_or(&"").to_string()
            } else {
                Self::tum_name(name)
            };
            // In `x y z w x y z`, the second three are the quaternion's.
            names.push(if name.len() == 1 && names.contains(&name) { format!("q{name}") } else { name });
        }
        let place = |column: &str| names.iter().position(|name| name == column);
        let find = |column: &str| place(column).or((column == "t").then_some(0));
        let Ok(tum_columns) = TUM_COLUMNS.into_iter().filter_map(find).collect::<Vec<_>>().try_into() else {
            let is_misleading = names.len() >= TUM_COLUMNS.len() && place("qw").is_some_and(|it| it != 7);
            let problem = format!(
                "names its columns in a way that is not understood. Name them {}",
                TUM_COLUMNS.join(" ")
            );
            return if is_misleading { Err(problem) } else { Ok(None) };
        };
        let is_in_nanoseconds =
            ["[ns]", "(ns)"].iter().any(|unit| line.contains(unit)) && place("nsec").is_none();
        Ok(Some(Self { width: names.len(), tum_columns, nanoseconds: place("nsec"), is_in_nanoseconds }))
    }

    fn tum_name(name: &str) -> String {
        let starts =
            |words: &[&str]| name.split('.').any(|part| words.iter().any(|word| part.starts_with(word)));
        let is_short_rotation = name.len() <= 3 && starts(&["r", "o"]);
        match name.chars().last() {
            Some('w') if name.len() == 1 => "qw".to_owned(),
            Some(axis @ 'w'..='z') if starts(&["q", "ori", "rot"]) || is_short_rotation => format!("q{axis}"),
            Some(digit @ '0'..='3') if name.len() <= 3 && starts(&["q"]) => {
                format!("q{}", ['w', 'x', 'y', 'z'][digit as usize - '0' as usize])
            }
            Some(axis @ 'x'..='z') if starts(&["p", "t"]) => axis.to_string(),
            _ if ["nsec", "nanosec"].iter().any(|word| name.contains(word)) => "nsec".to_owned(),
            _ if starts(&["time", "stamp", "sec"]) => "t".to_owned(),
            _ => name.to_owned(),
        }
    }

    /// The TUM columns of a row, and its time. A row may begin with an index that the header does not name.
    fn pick<'a>(&self, cells: &[&'a str]) -> Option<(Vec<&'a str>, Option<Timestamp>)> {
        let cells = cells.get(cells.len().checked_sub(self.width).filter(|&extra| extra <= 1)?..)?;
        let picked = self.tum_columns.map(|column| cells[column]).to_vec();
        let time = match (self.nanoseconds, self.is_in_nanoseconds) {
            (Some(column), _) => {
                stamp(picked[0]).zip(number(cells[column])).map(|(time, nanos)| time.plus(nanos / 1e9))
            }
            (None, true) => number(picked[0])
                .map(|nanos| Timestamp::from_nanos(picked[0].parse().unwrap_or(nanos as i64))),
            (None, false) => stamp(picked[0]),
        };
        Some((picked, time))
    }
}

/// `named_time` is the time as a header has explained it.
fn tum_pose(
    [time, x, y, z, rotation @ ..]: [f64; 8],
    time_text: &str,
    named_time: Option<Timestamp>,
) -> Result<(Timestamp, Pose), String> {
    let length = rotation.iter().map(|q| q * q).sum::<f64>().sqrt();
    if named_time.is_none() && time.abs() > MAX_SECONDS {
        Err(format!(
            "has the time {time}, which is too large to be seconds. Convert the times, or name the columns in a header"
        ))
    } else if (length - 1.0).abs() > UNIT_TOLERANCE {
        Err(format!(
            "has a quaternion of length {length:.3}, not 1. The columns must be {}",
            TUM_COLUMNS.join(" ")
        ))
    } else {
        Ok((
            named_time.or_else(|| stamp(time_text)).unwrap_or(Timestamp::from_seconds(time)),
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
