//! The IMU beside a folder of scans: an `imu.csv`, or KITTI's `oxts` folder.

use std::path::PathBuf;
use std::sync::Arc;

use super::oxts;
use super::tables::{IMU_FILE, IMU_FRAME, text_of};
use crate::geometry::{ImuSample, Timestamp};
use crate::input::container::{Feed, Messages, Storage, Topic};
use crate::input::error::{BagError, Fault};
use crate::input::listing::named;
use crate::input::message::{Loss, Payload};
use crate::input::ros;
use crate::text::{
    Cells, Column, Dimension, Expected, Field, Quantity, Table, TimeColumn, find_along, number,
};

/// About ten hours at 200 Hz. The samples are kept in memory, at 56 bytes each.
const MAX_CSV_BYTES: u64 = 1 << 30;
/// EuRoC's layout: the time, then the gyro, then the accelerometer.
const EUROC_WIDTH: usize = 7;
const IMU_TIMES: Expected = Expected { longest_step: 0.5, comes_first: true, may_count: false };

const GYRO: Quantity = Quantity {
    name: "turn rate",
    synonyms: &[
        "gyro",
        "gyroscope",
        "gyr",
        "angular velocity",
        "ang vel",
        "angular rate",
        "angular",
        "angvel",
        "omega",
        "g",
        "w",
    ],
    unless: &["acceleration", "orientation"],
    dimension: Dimension::TurnRate,
};
const ACCELEROMETER: Quantity = Quantity {
    name: "acceleration",
    synonyms: &["accel", "accelerometer", "acceleration", "acc", "accl", "linacc", "a"],
    unless: &["angular", "free"],
    dimension: Dimension::Acceleration,
};

/// The IMU in the first of `folders` that has one.
pub(super) fn topic(folders: &[PathBuf]) -> Result<Option<Topic>, BagError> {
    let (name, samples) = match named(folders, &[IMU_FILE, "oxts"]) {
        Some(csv) if csv.is_file() => {
            let samples = parse_csv(&text_of(&csv, MAX_CSV_BYTES)?);
            (IMU_FILE, samples.map_err(|problem| Fault::Refused(problem).in_file(&csv))?)
        }
        Some(folder) if folder.join("data").is_dir() => ("oxts", oxts::read_samples(&folder)?),
        _ => return Ok(None),
    };
    Ok(Some(Topic::fed(name, ros::IMU, samples.len() as u64, Samples(samples))))
}

/// A row that cannot be read is `None`.
fn parse_csv(text: &str) -> Result<Vec<Option<ImuSample>>, String> {
    let table = Table::new(text, EUROC_WIDTH);
    let (names, axes) = match table.header_with(named_axes)? {
        Some((names, fields)) => (names, fields.map(|field| (field.index, field.factor))),
        None if table.headers.last().is_some_and(|(_, names)| is_misleading(names)) => {
            return Err("its columns' names are not understood. Name them t, gx, gy, gz, ax, ay, az".into());
        }
        None => (&[][..], [1, 2, 3, 4, 5, 6].map(|index| (index, 1.0))),
    };
    let width = if names.is_empty() { EUROC_WIDTH } else { names.len() };
    let rows = table.rows(Some(width)).map(|(_, cells)| cells);
    if table.is_empty() && table.headers.len() < 2 {
        return Ok(Vec::new());
    }
    let time = TimeColumn::find(names, rows.clone(), IMU_TIMES)?;
    let sample = |cells: Cells| {
        let [gx, gy, gz, ax, ay, az] = axes.map(|(index, factor)| Some(number(cells.get(index)?)? * factor));
        let sample = ImuSample { time: time.read(&cells)?, accel: [ax?, ay?, az?], gyro: [gx?, gy?, gz?] };
        (cells.len() == width).then_some(sample)
    };
    let samples = Vec::from_iter(rows.map(sample));
    if samples.iter().all(Option::is_none) {
        return Err(
            "no row has a time, three turn rates and three accelerations. Name the columns in a header"
                .into(),
        );
    }
    Ok(samples)
}

/// A name for each column, in an order that cannot be guessed. pandas numbers the columns of a table without names.
fn is_misleading(names: &[Column]) -> bool {
    names.len() >= EUROC_WIDTH
        && names.iter().any(|column| !column.name.is_empty() && number(&column.label).is_none())
}

/// The gyro's, then the accelerometer's. Names such as `gx`, `w_RS_S_x`, `accel.y` and `field.angular_velocity.z`
/// are understood.
fn named_axes(names: &[Column]) -> Result<Option<[Field; 6]>, String> {
    let mut fields = Vec::new();
    for sensor in [GYRO, ACCELEROMETER] {
        for axis in ["x", "y", "z"] {
            fields.extend(find_along(names, &sensor, axis)?);
        }
    }
    Ok(fields.try_into().ok())
}

struct Samples(Vec<Option<ImuSample>>);

impl Feed for Samples {
    fn span(&self) -> (Timestamp, Timestamp) {
        let mut times = self.0.iter().flatten().map(|sample| sample.time);
        let first = times.next().unwrap_or_default();
        (first, times.next_back().unwrap_or(first))
    }

    fn messages(self: Arc<Self>, _: &Arc<Storage>, from: Timestamp) -> Messages {
        let first =
            self.0.iter().rposition(|it| it.is_some_and(|it| it.time < from)).map_or(0, |last| last + 1);
        let mut time = self.span().0;
        Box::new((first..self.0.len()).map(move |index| {
            let fault = Fault::Damaged("a row of the IMU's is not whole");
            let sample = self.0[index].ok_or(Loss { fault, time, file: PathBuf::new() })?;
            time = sample.time;
            Ok((time, Payload::Sample(sample, IMU_FRAME.into())))
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::geometry::STANDARD_GRAVITY;

    fn accelerations(text: &str) -> Vec<Option<[f64; 3]>> {
        parse_csv(text).unwrap().iter().map(|sample| sample.map(|it| it.accel)).collect()
    }

    #[test]
    fn a_broken_first_row_costs_only_itself() {
        let rows = "1,n/a,3,4,5,6,7\n2,2,3,4,5,6,7";
        assert_eq!(accelerations(rows), [None, Some([5.0, 6.0, 7.0])]);
        assert_eq!(accelerations(&format!("t,ax,ay,az,gx,gy,gz\n{rows}")), [None, Some([2.0, 3.0, 4.0])]);
    }

    #[test]
    fn a_title_and_a_row_of_units_leave_the_names_in_force() {
        let text = "run 24 12 2025\nt,ax,ay,az,gx,gy,gz\ns,g,g,g,rad/s,rad/s,rad/s\n1,2,3,4,5,6,7";
        assert_eq!(accelerations(text), [Some([2.0, 3.0, 4.0].map(|g| g * STANDARD_GRAVITY))]);
    }

    #[test]
    fn an_export_of_rostopic_is_read_as_it_comes() {
        let axes = |part: &str| ["x", "y", "z"].map(|axis| format!("field.{part}.{axis}")).join(",");
        let text = format!(
            "%time,field.header.seq,field.header.stamp,field.header.frame_id,{},{},{}\n\
             1700000000900000000,7,1700000000500000000,imu_link,0,0,0,1,2,3,4,5,6",
            axes("orientation"),
            axes("angular_velocity"),
            axes("linear_acceleration"),
        );
        let expected =
            ImuSample::new(Timestamp::from_seconds(1_700_000_000.5), [4.0, 5.0, 6.0], [1.0, 2.0, 3.0]);
        assert_eq!(parse_csv(&text), Ok(vec![Some(expected)]));
    }

    #[test]
    fn a_missing_column_is_refused() {
        assert!(parse_csv("t,gx,gy,gz,ax,ay\n1,2,3,4,5,6").unwrap_err().contains("no row has"));
    }
}
