//! TUM and KITTI files, as programs, editors and spreadsheets save them.

use std::path::Path;

use nalgebra::{Isometry3, Matrix3, Matrix3x4, Rotation3, UnitQuaternion};

use super::{EvalError, Trajectory};
use crate::geometry::Pose;
use crate::text::{Cells, Column, Expected, Table, TimeColumn, number, read_text};

const MAX_FILE_BYTES: u64 = 1 << 30;
const TUM_COLUMNS: [&str; 8] = ["t", "x", "y", "z", "qx", "qy", "qz", "qw"];
const POSE_TIMES: Expected = Expected { longest_step: 1e3, comes_first: true, may_count: true };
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
    ///
    /// With the `bag` feature, a folder is read as a raw KITTI drive's `oxts`, which gives the LiDAR's poses.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, EvalError> {
        Self::read_in_frame(path, None)
    }

    /// That of the run whose folder `map` this is. `None` if the map lies apart from its run.
    pub fn beside_map(map: impl AsRef<Path>) -> Result<Option<Self>, EvalError> {
        let map = map.as_ref().canonicalize().unwrap_or_default();
        let file = map.with_file_name("trajectory.tum");
        let has_poses = file.metadata().is_ok_and(|file| file.len() > 0);
        (map.ends_with("map") && has_poses).then(|| Self::read(file)).transpose()
    }

    /// As [`read`](Self::read), but an `oxts` folder gives the poses of `frame`: `imu`, or `cam0` to `cam3`.
    #[cfg_attr(not(feature = "bag"), expect(unused_variables))]
    pub fn read_in_frame(path: impl AsRef<Path>, frame: Option<&str>) -> Result<Self, EvalError> {
        let path = path.as_ref();
        let unreadable = |problem: String| EvalError::Unreadable { path: path.into(), problem };
        #[cfg(feature = "bag")]
        if path.is_dir() {
            let poses = crate::input::read_oxts_poses(path, frame);
            return poses.map(Self::new).map_err(|error| unreadable(format!("as KITTI's oxts, {error}")));
        }
        parse(&read_text(path, MAX_FILE_BYTES).map_err(|error| unreadable(error.to_string()))?)
            .map_err(unreadable)
    }
}

pub(super) fn parse(text: &str) -> Result<Trajectory, String> {
    let table = Table::new(text, TUM_COLUMNS.len());
    let Some((_, first_row)) = table.rows(None).next() else {
        return Err(format!("it has no line of numbers. {FORMATS}"));
    };
    let mut header = None;
    for (line, names) in &table.headers {
        let places = tum_places(names).map_err(|problem| format!("line {line} {problem}"))?;
        header = places.map(|places| (&names[..], places)).or(header);
    }
    // A comment that names TUM's columns in their own order may stand above any rows.
    let is_comment = |(names, places): &(&[Column], [usize; 7])| {
        places.is_sorted()
            && table.rows(Some(names.len())).next().is_some_and(|row| row.1.len() != names.len())
    };
    match header {
        Some(header) if !is_comment(&header) => read_tum(&table, header.0, header.1),
        _ if first_row.len() == KITTI_COLUMNS => read_kitti(&table),
        _ => read_tum(&table, &[], [1, 2, 3, 4, 5, 6, 7]),
    }
}

fn read_kitti(table: &Table) -> Result<Trajectory, String> {
    let pose = |cells: &Cells| {
        check_width(cells, KITTI_COLUMNS)?;
        kitti_pose(&cells.iter().map(|cell| finite(cell)).collect::<Result<Vec<_>, _>>()?)
    };
    let poses = table
        .rows(None)
        .map(|(line, cells)| pose(&cells).map_err(|problem| format!("line {line} {problem}")));
    Ok(Trajectory { times: None, poses: poses.collect::<Result<_, _>>()? })
}

/// `places` are those of the position and the quaternion. `names` is empty if there is no header.
fn read_tum(table: &Table, names: &[Column], places: [usize; 7]) -> Result<Trajectory, String> {
    let width = (!names.is_empty()).then_some(names.len());
    let time = TimeColumn::find(names, table.rows(width).map(|(_, cells)| cells), POSE_TIMES)?;
    let stamped_pose = |cells: &Cells| {
        match width {
            Some(width) if cells.len() != width => {
                return Err(format!("has {} cells, but its header names {width}", cells.len()));
            }
            Some(_) => {}
            None => check_width(cells, TUM_COLUMNS.len())?,
        }
        let no_time = || format!("has `{:.40}` where a time belongs", cells[time.index]);
        let mut numbers = [0.0; 7];
        for (number, place) in numbers.iter_mut().zip(places) {
            *number = finite(&cells[place])?;
        }
        Ok((time.read(cells).ok_or_else(no_time)?, tum_pose(numbers)?))
    };
    let at_line =
        |(line, cells)| stamped_pose(&cells).map_err(|problem: String| format!("line {line} {problem}"));
    let stamped: Vec<_> = table.rows(width).map(at_line).collect::<Result<_, _>>()?;
    if stamped.array_windows().filter(|[a, b]| a.0 == b.0).count() > stamped.len() / 2 {
        return Err("most of its times repeat. Were they rounded? Save them with all their digits".into());
    }
    Ok(Trajectory::new(stamped))
}

fn check_width(cells: &Cells, width: usize) -> Result<(), String> {
    if cells.len() == width {
        return Ok(());
    }
    cells.iter().try_for_each(|cell| finite(cell).map(drop))?;
    Err(format!("has {} numbers. All lines must be of one format: {FORMATS}", cells.len()))
}

fn finite(cell: &str) -> Result<f64, String> {
    number(cell)
        .filter(|x| x.abs() < MAX_NUMBER)
        .ok_or_else(|| format!("has `{cell:.40}` where a number belongs"))
}

/// Where a header has the position and the quaternion. Names such as `tx`, `q_w [1]` and `pose.position.x` are
/// understood. It fails if the line names a quaternion's parts in another way, since a guess at their order would be
/// wrong in silence.
fn tum_places(columns: &[Column]) -> Result<Option<[usize; 7]>, String> {
    // pandas numbers the columns of a table that has no names, after one for its index.
    let unnamed = columns.iter().take_while(|column| column.name.is_empty()).count();
    let is_numbered =
        columns[unnamed..].iter().zip(0..).all(|(column, index)| column.name.parse() == Ok(index));
    if is_numbered && columns.len() == unnamed + TUM_COLUMNS.len() {
        return Ok(Some(std::array::from_fn(|index| unnamed + 1 + index)));
    }
    let mut names: Vec<String> = Vec::new();
    for name in columns.iter().map(|column| tum_name(&column.name)) {
        // In `x y z w x y z`, the second three are the quaternion's.
        names.push(if name.len() == 1 && names.contains(&name) { format!("q{name}") } else { name });
    }
    let place = |column: &&str| names.iter().position(|name| name == column);
    let places = TUM_COLUMNS[1..].iter().filter_map(place).collect::<Vec<_>>().try_into().ok();
    if places.is_none() && names.len() >= TUM_COLUMNS.len() && place(&"qw").is_some_and(|it| it != 7) {
        return Err(format!(
            "names its columns in a way that is not understood. Name them {}",
            TUM_COLUMNS.join(" ")
        ));
    }
    Ok(places)
}

fn tum_name(name: &str) -> String {
    let starts = |words: &[&str]| name.split('.').any(|part| words.iter().any(|word| part.starts_with(word)));
    let is_short_rotation = name.len() <= 3 && starts(&["r", "o"]);
    match name.chars().last() {
        Some('w') if name.len() == 1 => "qw".to_owned(),
        Some(axis @ 'w'..='z') if starts(&["q", "ori", "rot"]) || is_short_rotation => format!("q{axis}"),
        Some(digit @ '0'..='3') if name.len() <= 3 && starts(&["q"]) => {
            format!("q{}", ['w', 'x', 'y', 'z'][digit as usize - '0' as usize])
        }
        Some(axis @ 'x'..='z') if starts(&["p", "t"]) => axis.to_string(),
        _ => name.to_owned(),
    }
}

fn tum_pose([x, y, z, rotation @ ..]: [f64; 7]) -> Result<Pose, String> {
    let length = rotation.iter().map(|q| q * q).sum::<f64>().sqrt();
    if (length - 1.0).abs() > UNIT_TOLERANCE {
        let columns = TUM_COLUMNS.join(" ");
        return Err(format!("has a quaternion of length {length:.3}, not 1. The columns must be {columns}"));
    }
    Ok(Pose { translation: [x, y, z], rotation: rotation.map(|q| q / length) })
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
