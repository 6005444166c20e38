//! When each file of a folder was measured: from a file of times, from its name, or from a rate.

use std::path::{Path, PathBuf};

use super::{MAX_TEXT_BYTES, text_of};
use crate::bag::error::{BagError, Fault};
use crate::geometry::{Timestamp, quantile};
use crate::text::{cells, stamp, without_comment};
use crate::warning::{WarningCode, Warnings};

const TIMES_FILES: [&str; 4] = ["times.txt", "timestamps.txt", "times.csv", "timestamps.csv"];

/// One stamp for each of `files`, and where they come from. A file of times may be in any of `folders`.
pub(super) fn of(
    files: &[PathBuf],
    folders: &[PathBuf],
    rate: f64,
    warnings: &mut Warnings,
) -> Result<(Vec<Timestamp>, String), BagError> {
    let mut candidates = folders.iter().flat_map(|folder| TIMES_FILES.map(|name| folder.join(name)));
    if let Some(times) = candidates.find(|file| file.is_file()) {
        return Ok((
            from_file(&times, files)?,
            times.file_name().unwrap_or_default().to_string_lossy().into(),
        ));
    }
    if let Some(stamps) = from_names(files) {
        return Ok((stamps, "their names".into()));
    }
    let text = format!(
        "the files give no times, so they are taken as {rate} a second. Add a times.txt, or set scan_rate"
    );
    warnings.note(WarningCode::BadStamp, &text);
    // A gap in the numbers is a gap in time, but they may count in steps of more than one.
    let numbers = numbers(files).unwrap_or_else(|| (0..files.len() as u64).collect());
    let step = quantile(numbers.array_windows().map(|[a, b]| (b - a) as f64), 0.25).unwrap_or(1.0);
    let time = |number: &u64| Timestamp::from_seconds((number - numbers[0]) as f64 / step / rate);
    Ok((numbers.iter().map(time).collect(), "scan_rate".into()))
}

/// One line for each file; or, where files have been removed, one for each number from 0 or 1.
pub(super) fn from_file(path: &Path, files: &[PathBuf]) -> Result<Vec<Timestamp>, BagError> {
    let refuse = |problem: String| Fault::Refused(problem).in_file(path);
    let mut times = Vec::new();
    for (index, line) in text_of(path, MAX_TEXT_BYTES)?.lines().map(without_comment).enumerate() {
        let mut cells = cells(line, 1);
        // After an index, a time is the last of two cells. A date takes two itself.
        if let [only] = cells[..]
            && only.contains('.')
        {
            cells = only.split(',').collect();
        }
        match calendar(line.trim()).or_else(|| stamp(cells.last().filter(|_| cells.len() <= 2)?)) {
            Some(time) => times.push(time),
            None if cells.is_empty() || times.is_empty() => {}
            None => return Err(refuse(format!("line {} is not a time", index + 1))),
        }
    }
    if times.len() == files.len() {
        return Ok(times);
    }
    let by_number = numbers(files).and_then(|numbers| {
        let first = u64::from(numbers[0] > 0 && numbers[numbers.len() - 1] == times.len() as u64);
        numbers.iter().map(|number| times.get((number - first) as usize).copied()).collect()
    });
    by_number.ok_or_else(|| {
        refuse(format!("it has {} times for {} files; give one on each line", times.len(), files.len()))
    })
}

/// A time such as `2011-09-26 13:04:32.335337762`, taken as UTC.
fn calendar(text: &str) -> Option<Timestamp> {
    let (date, time) = text.trim_matches(['"', 'Z']).split_once([' ', 'T'])?;
    let (hours_and_minutes, seconds) = time.rsplit_once(':')?;
    let parts = date
        .split('-')
        .chain(hours_and_minutes.split(':'))
        .map(|part| part.parse::<u16>().ok().map(i64::from));
    let [year, month, day, hour, minute] = parts.collect::<Option<Vec<_>>>()?.try_into().ok()?;
    // Counting years from March puts the leap day last.
    let (year, month) = if month > 2 { (year, month - 3) } else { (year - 1, month + 9) };
    let days = 365 * year + year / 4 - year / 100 + year / 400 + (153 * month + 2) / 5 + day - 719_469;
    Some(
        Timestamp::from_seconds((60 * (60 * (24 * days + hour) + minute)) as f64)
            .plus_nanos(stamp(seconds)?.nanos()),
    )
}

/// The last number in a file's name, with its fraction if it has one.
fn number_in(file: &Path) -> Option<String> {
    let name = file.file_stem()?.to_string_lossy();
    let runs = name.split(|c: char| !c.is_ascii_digit() && c != '.').map(|run| run.trim_matches('.'));
    match runs.filter(|run| !run.is_empty()).collect::<Vec<_>>()[..] {
        // Seconds, then nanoseconds.
        [.., seconds, nanos] if seconds.len() == 10 && nanos.len() == 9 => Some(format!("{seconds}.{nanos}")),
        [.., last] => Some(last.into()),
        [] => None,
    }
}

/// The files' numbers, if those are whole and rise.
fn numbers(files: &[PathBuf]) -> Option<Vec<u64>> {
    let numbers: Vec<u64> = files.iter().map(|file| number_in(file)?.parse().ok()).collect::<Option<_>>()?;
    numbers.is_sorted_by(|a, b| a < b).then_some(numbers)
}

/// `None` if the names only count the files.
fn from_names(files: &[PathBuf]) -> Option<Vec<Timestamp>> {
    let names: Vec<String> = files.iter().map(|file| number_in(file)).collect::<Option<_>>()?;
    let Some(numbers) = numbers(files) else {
        let has_fractions = names.iter().any(|name| name.contains('.'));
        return names.iter().map(|name| stamp(name).filter(|_| has_fractions)).collect();
    };
    // A clock that counts from boot shows its unit only by the step from scan to scan.
    let step = quantile(numbers.array_windows().map(|[a, b]| (b - a) as f64), 0.5).unwrap_or(0.0);
    let nanos_per_unit = match numbers[0] {
        100_000_000_000_000_000.. => 1,
        1_000_000_000_000_000..2_500_000_000_000_000 if step < 1e7 => 1000,
        _ if step >= 1e6 => 1,
        _ if step >= 1e4 => 1000,
        1_000_000_000_000.. => 1_000_000,
        _ => return None,
    };
    numbers
        .iter()
        .map(|&it| Some(Timestamp::from_nanos(i64::try_from(it).ok()?.checked_mul(nanos_per_unit)?)))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_are_utc() {
        assert_eq!(calendar("1970-01-01 00:00:01.5"), Some(Timestamp::from_seconds(1.5)));
        assert_eq!(
            calendar("2011-09-26 13:04:32.335337762"),
            Some(Timestamp::from_nanos(1_317_042_272_335_337_762))
        );
        assert_eq!(calendar("2024-02-29T23:59:59Z"), Some(Timestamp::from_seconds(1_709_251_199.0)));
    }

    #[test]
    fn names_are_times_in_any_unit_or_only_numbers() {
        let second = |names: [&str; 2]| {
            from_names(&names.map(|name| format!("{name}.pcd").into())).map(|it| it[1].seconds())
        };
        for names in [
            ["1700000000000000000", "1700000000100000000"],
            ["os1_1700000000000000", "os1_1700000000100000"],
            ["1700000000000", "1700000000100"],
            ["1700000000", "1700000000.1"],
            ["1700000000_000000000", "1700000000_100000000"],
        ] {
            assert_eq!(second(names), Some(1_700_000_000.1), "{names:?}");
        }
        assert_eq!(second(["1622000000000", "1622100000000"]), Some(1622.1));
        assert_eq!(second(["scan_000010", "scan_000020"]), None);
    }
}
