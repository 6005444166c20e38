//! The IMU beside a folder of scans: an `imu.csv`, or KITTI's `oxts` folder.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{IMU_FILE, IMU_FRAME, MAX_TEXT_BYTES, files_in, stamps, text_of};
use crate::bag::container::{Feed, Loss, Messages, Storage, Topic};
use crate::bag::encode;
use crate::bag::error::{BagError, Fault};
use crate::geometry::{ImuSample, Timestamp};
use crate::text::{cells, column_names, number, stamp, without_comment};

/// About ten hours at 200 Hz. The samples are kept in memory, at 56 bytes each.
const MAX_CSV_BYTES: u64 = 1 << 30;
/// The columns of the time, the gyro and the accelerometer in EuRoC's layout.
const EUROC: [usize; 7] = [0, 1, 2, 3, 4, 5, 6];
/// In a line of KITTI's, the accelerations and the turn rates along the vehicle's own axes begin here.
const OXTS_ACCEL: usize = 11;
const OXTS_GYRO: usize = 17;

/// The IMU in the first of `folders` that has one.
pub(super) fn topic(folders: &[PathBuf]) -> Result<Option<Topic>, BagError> {
    for folder in folders {
        let (csv, oxts) = (folder.join(IMU_FILE), folder.join("oxts"));
        let (name, samples) = if csv.is_file() {
            let samples = parse_csv(&text_of(&csv, MAX_CSV_BYTES)?);
            (IMU_FILE, samples.map_err(|problem| Fault::Refused(problem).in_file(&csv))?)
        } else if oxts.join("data").is_dir() {
            ("oxts", read_oxts(&oxts)?)
        } else {
            continue;
        };
        return Ok(Some(Topic::fed(name, encode::IMU, samples.len() as u64, Samples(samples))));
    }
    Ok(None)
}

fn read_oxts(folder: &Path) -> Result<Vec<Option<ImuSample>>, BagError> {
    let mut files = files_in(&folder.join("data"))?;
    files.retain(|file| file.extension().is_some_and(|extension| extension == "txt"));
    if files.is_empty() {
        return Ok(Vec::new());
    }
    let sample = |(time, file): (Timestamp, &PathBuf)| {
        let values = Vec::from_iter(text_of(file, MAX_TEXT_BYTES)?.split_whitespace().map_while(number));
        let three = |first: usize| values.get(first..)?.first_chunk().copied();
        Ok(three(OXTS_ACCEL).zip(three(OXTS_GYRO)).map(|(accel, gyro)| ImuSample { time, accel, gyro }))
    };
    stamps::from_file(&folder.join("timestamps.txt"), &files)?.into_iter().zip(&files).map(sample).collect()
}

/// A row that cannot be read is `None`.
fn parse_csv(text: &str) -> Result<Vec<Option<ImuSample>>, String> {
    let (mut columns, mut width, mut is_in_nanoseconds, mut samples) =
        (Some(EUROC), EUROC.len(), false, Vec::new());
    let (mut is_named, mut has_sample) = (false, false);
    for line in text.lines() {
        let cells = cells(without_comment(line), EUROC.len());
        // Before the first sample, a line that is mostly words is a title, the names or their units.
        if !has_sample && 2 * cells.iter().filter_map(|cell| number(cell)).count() <= cells.len() {
            let names = column_names(line);
            if let found @ Some(_) = named_columns(&names) {
                (columns, width, is_named) = (found, names.len(), true);
                samples.clear();
                is_in_nanoseconds = line.contains("[ns]") || names.iter().any(|name| name.ends_with("_ns"));
            } else if !is_named && !cells.is_empty() && names.len() >= EUROC.len() {
                columns = None;
            }
        } else if !cells.is_empty() {
            let columns = columns
                .ok_or("its columns' names are not understood. Name them t, gx, gy, gz, ax, ay, az")?;
            // pandas writes an index that the header does not name.
            let cells = &cells[usize::from(cells.len() == width + 1)..];
            let sample = parse_row(cells, columns, is_in_nanoseconds).filter(|_| cells.len() == width);
            has_sample |= sample.is_some();
            samples.push(sample);
        }
    }
    if !samples.is_empty() && !has_sample {
        return Err(
            "no row has a time, three turn rates and three accelerations. Name the columns in a header"
                .into(),
        );
    }
    Ok(samples)
}

fn parse_row(
    cells: &[&str],
    [time, readings @ ..]: [usize; 7],
    is_in_nanoseconds: bool,
) -> Option<ImuSample> {
    let time = cells.get(time)?;
    let time = if is_in_nanoseconds {
        Timestamp::from_nanos(time.parse().ok().or(number(time).map(|it| it as i64))?)
    } else {
        stamp(time)?
    };
    let [gx, gy, gz, ax, ay, az] = readings.map(|column| number(cells.get(column)?));
    Some(ImuSample { time, accel: [ax?, ay?, az?], gyro: [gx?, gy?, gz?] })
}

/// In EuRoC's order. Names such as `gx`, `w_RS_S_x`, `accel.y` and `field.angular_velocity.z` are understood.
fn named_columns(names: &[String]) -> Option<[usize; 7]> {
    let find = |words: &[&str], letters: &[char], axis: char| {
        let is_it = |name: &String| {
            let Some(rest) = name.strip_suffix(axis) else { return false };
            let first = rest.split(['_', '.']).next().unwrap_or(rest);
            words.iter().any(|word| rest.contains(word)) || (first.len() == 1 && first.starts_with(letters))
        };
        names.iter().position(is_it)
    };
    let [gx, gy, gz] =
        ['x', 'y', 'z'].map(|axis| find(&["gyr", "ang_vel", "angular", "omega"], &['g', 'w'], axis));
    let [ax, ay, az] = ['x', 'y', 'z'].map(|axis| find(&["acc"], &['a'], axis));
    // A message's own stamp, rather than when it was recorded.
    let time = ["stamp", "time"].iter().find_map(|word| names.iter().position(|name| name.contains(word)));
    Some([time.or(names.iter().position(|name| name == "t")).unwrap_or(0), gx?, gy?, gz?, ax?, ay?, az?])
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
            Ok((time, encode::imu(&sample, IMU_FRAME)))
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
        assert_eq!(accelerations(text), [Some([2.0, 3.0, 4.0])]);
    }

    #[test]
    fn a_missing_column_is_refused() {
        assert!(parse_csv("t,gx,gy,gz,ax,ay\n1,2,3,4,5,6").unwrap_err().contains("no row has"));
    }
}
