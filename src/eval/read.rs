//! TUM and KITTI files, as programs, editors and spreadsheets save them.

use std::path::Path;

use nalgebra::{Isometry3, Matrix3, Matrix3x4, Rotation3, UnitQuaternion};

use super::columns::{PoseColumns, TUM_COLUMNS, UNIT_TOLERANCE, finite};
use super::{EvalError, Trajectory};
use crate::geometry::Pose;
use crate::text::{Cells, Column, Expected, Field, Table, TimeColumn, read_text};

const MAX_FILE_BYTES: u64 = 1 << 30;
const POSE_TIMES: Expected = Expected { longest_step: 1e3, comes_first: true, may_count: true };
const KITTI_COLUMNS: usize = 12;
const FORMATS: &str = "TUM has 8 (t x y z qx qy qz qw) and KITTI has 12 (a 3x4 matrix, by rows)";
/// A time and a position.
const FEWEST_COLUMNS: usize = 4;

impl Trajectory {
    /// Reads a TUM or KITTI file, told apart by the number of columns.
    ///
    /// Spaces, tabs, commas or semicolons may separate them. Comments and lines of text above the first
    /// pose are passed over; one that names the columns picks them out, in any order, among others, and in any unit.
    /// Latitude, longitude and height give poses in the Earth-centred frame. The quaternion may be left out.
    ///
    /// With the `bag` feature, a folder is read as a raw KITTI drive's `oxts`, which gives the LiDAR's poses.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, EvalError> {
        Self::read_in_frame(path, None)
    }

    /// The trajectory of the run whose folder `map` this is. `None` if the map lies apart from its run.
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

    /// One that tilio wrote, without a last line that was cut off; and whether there was such a line.
    #[cfg(feature = "bag")]
    pub(crate) fn read_whole_lines(path: &Path) -> Result<(Self, bool), EvalError> {
        let unreadable = |problem: String| EvalError::Unreadable { path: path.into(), problem };
        let text = read_text(path, MAX_FILE_BYTES).map_err(|error| unreadable(error.to_string()))?;
        let (whole, rest) = text.rsplit_once('\n').unwrap_or(("", &text));
        let trajectory = if whole.is_empty() { Self::default() } else { parse(whole).map_err(unreadable)? };
        Ok((trajectory, !rest.is_empty()))
    }
}

pub(super) fn parse(text: &str) -> Result<Trajectory, String> {
    let table = Table::new(text, FEWEST_COLUMNS);
    let Some((_, first_row)) = table.rows(None).next() else {
        return Err(format!("it has no line of numbers. {FORMATS}"));
    };
    // A comment that names columns in TUM's own order may stand above any rows.
    let is_comment = |names: &[Column], columns: &PoseColumns| {
        let is_plain = |field: &&Field| field.factor == 1.0;
        let is_in_order = columns.fields().is_sorted_by_key(|field| field.index);
        let fits_rows = table.rows(Some(names.len())).next().is_some_and(|row| row.1.len() == names.len());
        is_in_order && columns.fields().iter().all(is_plain) && !fits_rows
    };
    match table.header_with(PoseColumns::find)? {
        Some((names, columns)) if !is_comment(names, &columns) => read_stamped(&table, names, &columns),
        _ if first_row.len() == KITTI_COLUMNS => read_kitti(&table),
        _ => read_stamped(&table, &[], &PoseColumns::tum(0)),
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
    Ok(Trajectory::without_times(poses.collect::<Result<_, _>>()?))
}

/// `names` is empty if there is no header.
fn read_stamped(table: &Table, names: &[Column], columns: &PoseColumns) -> Result<Trajectory, String> {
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
        Ok((time.read(cells).ok_or_else(no_time)?, columns.read(cells)?))
    };
    let at_line =
        |(line, cells)| stamped_pose(&cells).map_err(|problem: String| format!("line {line} {problem}"));
    let stamped: Vec<_> = table.rows(width).map(at_line).collect::<Result<_, _>>()?;
    if stamped.array_windows().filter(|[a, b]| a.0 == b.0).count() > stamped.len() / 2 {
        return Err("most of its times repeat. Were they rounded? Save them with all their digits".into());
    }
    let fields = [time.describe(names)].into_iter().chain(columns.fields().into_iter().map(Field::to_string));
    let description = width.map(|_| Vec::from_iter(fields).join(", "));
    Ok(Trajectory {
        lacks_rotations: !columns.has_rotation(),
        columns: description,
        ..Trajectory::new(stamped)
    })
}

fn check_width(cells: &Cells, width: usize) -> Result<(), String> {
    if cells.len() == width {
        return Ok(());
    }
    cells.iter().try_for_each(|cell| finite(cell).map(drop))?;
    Err(format!("has {} numbers. All lines must be of one format: {FORMATS}", cells.len()))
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
