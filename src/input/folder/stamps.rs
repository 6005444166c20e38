//! When each file of a folder was measured: from a file of times, from its name, or from a rate.

use std::path::{Path, PathBuf};

use super::tables::{MAX_TEXT_BYTES, TABLES, text_of};
use crate::conditioning::ScanStamp;
use crate::geometry::{Timestamp, quantile};
use crate::input::error::{BagError, Fault};
use crate::input::listing::named;
use crate::text::{Expected, Table, TimeColumn, stamp};
use crate::warning::{WarningCode, Warnings};

/// Even keyframes come more often than every 20 s.
const SCAN_TIMES: Expected = Expected { longest_step: 20.0, comes_first: false, may_count: false };
const SECOND: i64 = 1_000_000_000;

pub(super) struct Stamps {
    /// One for each file.
    pub times: Vec<Timestamp>,
    /// Where they come from.
    pub source: String,
    /// Where they lie in their sweeps, if the files say so.
    pub place: Option<ScanStamp>,
}

/// A file of times may be in any of `folders`. Files whose names are stamps are put in the order of those.
pub(super) fn of(
    files: &mut Vec<PathBuf>,
    folders: &[PathBuf],
    rate: f64,
    warnings: &mut Warnings,
) -> Result<Stamps, BagError> {
    let mut by_name = from_names(files);
    if let Some(times) = &mut by_name {
        let mut stamped = Vec::from_iter(times.drain(..).zip(files.drain(..)));
        stamped.sort();
        (*times, *files) = stamped.into_iter().unzip();
    }
    let [starts, ends] = ["timestamps_start.txt", "timestamps_end.txt"].map(|name| named(folders, &[name]));
    if let (Some(starts), Some(ends)) = (starts, ends) {
        let sweeps = from_file(&starts, files)?.into_iter().zip(from_file(&ends, files)?);
        let times = sweeps.map(|(start, end)| start.plus(end.since(start) / 2.0)).collect();
        return Ok(Stamps {
            times,
            source: "each sweep's start and end".into(),
            place: Some(ScanStamp::Middle),
        });
    }
    if let Some(file) = named(folders, &TABLES[1..]) {
        let source = file.file_name().unwrap_or_default().to_string_lossy().into();
        return Ok(Stamps { times: from_file(&file, files)?, source, place: None });
    }
    if let Some(times) = by_name {
        return Ok(Stamps { times, source: "their names".into(), place: None });
    }
    let text = format!(
        "the files give no times, so they are taken as {rate} a second. Add a times.txt, or set scan_rate"
    );
    warnings.note(WarningCode::BadStamp, &text);
    // A gap in the numbers is a gap in time, but they may count in steps of more than one.
    let numbers = numbers(files).unwrap_or_else(|| (0..files.len() as u64).collect());
    let step = quantile(numbers.array_windows().map(|[a, b]| (b - a) as f64), 0.25).unwrap_or(1.0);
    let time = |number: &u64| Timestamp::from_seconds((number - numbers[0]) as f64 / step / rate);
    Ok(Stamps { times: numbers.iter().map(time).collect(), source: "scan_rate".into(), place: None })
}

/// One row for each file; or, where files have been removed, one for each number from 0 or 1.
pub(super) fn from_file(path: &Path, files: &[PathBuf]) -> Result<Vec<Timestamp>, BagError> {
    let refuse = |problem: String| Fault::Refused(problem).in_file(path);
    let times = parse(&text_of(path, MAX_TEXT_BYTES)?).map_err(refuse)?;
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

fn parse(text: &str) -> Result<Vec<Timestamp>, String> {
    let table = Table::new(text, 1);
    let width = table.rows(None).next().map_or(0, |(_, cells)| cells.len());
    // A title may speak of times too, but has no name for each column.
    let is_header = |names: &&Vec<_>| {
        names.len() + 1 >= width && names.len() <= width + 2 && TimeColumn::named(names) != Ok(None)
    };
    let names = table.headers.iter().map(|(_, names)| names).rfind(is_header);
    let names = names.filter(|names| width > 1 || names.len() == 1).map_or(&[][..], Vec::as_slice);
    let rows = table.rows((!names.is_empty()).then_some(names.len()));
    if width == 0 {
        return Ok(Vec::new());
    }
    let column = TimeColumn::find(names, rows.clone().map(|(_, cells)| cells), SCAN_TIMES)?;
    rows.map(|(line, cells)| column.read(&cells).ok_or(format!("line {line} is not a time"))).collect()
}

/// The runs of digits in a file's name, each with the character before it.
fn digits_in(file: &Path) -> Vec<(char, String)> {
    let name = format!(" {}", file.file_stem().unwrap_or_default().to_string_lossy());
    let mut runs: Vec<(char, String)> = Vec::new();
    for (before, c) in name.chars().zip(name.chars().skip(1)).filter(|(_, c)| c.is_ascii_digit()) {
        match runs.last_mut() {
            Some((_, run)) if before.is_ascii_digit() => run.push(c),
            _ => runs.push((before, c.into())),
        }
    }
    runs
}

/// The last number in a file's name, and its fraction if it has one.
fn number_in(file: &Path) -> Option<(String, Option<String>)> {
    match &digits_in(file)[..] {
        [.., (_, whole), ('.', fraction)] => Some((whole.clone(), Some(fraction.clone()))),
        // Seconds since 1970, then nanoseconds.
        [.., (_, whole), (_, nanos)] if whole.len() == 10 && (nanos.len() > 6 || nanos == "0") => {
            Some((whole.clone(), Some(format!("{nanos:0>9}"))))
        }
        [.., (_, whole)] => Some((whole.clone(), None)),
        [] => None,
    }
}

/// The files' numbers, if those are whole and rise.
fn numbers(files: &[PathBuf]) -> Option<Vec<u64>> {
    let whole = |file: &PathBuf| match number_in(file)? {
        (whole, None) => whole.parse().ok(),
        _ => None,
    };
    let numbers: Vec<u64> = files.iter().map(whole).collect::<Option<_>>()?;
    numbers.is_sorted_by(|a, b| a < b).then_some(numbers)
}

/// `None` if the names only count the files.
fn from_names(files: &[PathBuf]) -> Option<Vec<Timestamp>> {
    let Some(numbers) = numbers(files) else {
        return from_fractions(&files.iter().map(|file| number_in(file)).collect::<Option<Vec<_>>>()?);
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

/// A short fraction has lost its last zeros if it is a decimal, and its first ones if it counts nanoseconds or
/// microseconds. The reading that gives the more even steps is taken.
fn from_fractions(names: &[(String, Option<String>)]) -> Option<Vec<Timestamp>> {
    let digits = names.iter().filter_map(|(_, fraction)| Some(fraction.as_ref()?.len())).max()?;
    let read = |padded_to: usize| {
        let time = |(whole, fraction): &(String, Option<String>)| {
            stamp(&format!("{whole}.{:0>padded_to$}", fraction.as_deref().unwrap_or("0")), SECOND)
        };
        names.iter().map(time).collect::<Option<Vec<_>>>()
    };
    let unevenness = |times: &[Timestamp]| {
        let mut times = times.to_vec();
        times.sort_unstable();
        let steps = Vec::from_iter(times.array_windows().map(|[a, b]| b.since(*a)));
        let usual = quantile(steps.iter().copied(), 0.5).unwrap_or(0.0);
        steps.iter().map(|step| (step - usual).abs()).sum::<f64>()
    };
    let (decimals, counts) = (read(0)?, read(digits)?);
    Some(if unevenness(&counts) < unevenness(&decimals) { counts } else { decimals })
}

#[cfg(test)]
mod tests {
    use super::*;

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

    #[test]
    fn fractions_of_unequal_length_sort_as_the_numbers_that_they_are() {
        let spellings: [fn(i64) -> String; 3] = [
            |nanos| format!("{}.{}", nanos / SECOND, nanos % SECOND),
            |nanos| format!("{}_{}", nanos / SECOND, nanos % SECOND),
            |nanos| Timestamp::from_nanos(nanos).to_string().trim_end_matches('0').into(),
        ];
        let nanos =
            Vec::from_iter((0..60).map(|step| 1_700_000_000 * SECOND + 10_000_000 + step * 45_000_000));
        for spell in spellings {
            let mut files =
                Vec::from_iter(nanos.iter().rev().map(|&time| format!("{}.pcd", spell(time)).into()));
            let stamps = of(&mut files, &[], 10.0, &mut Warnings::default()).unwrap();
            assert_eq!(Vec::from_iter(stamps.times.iter().map(|time| time.nanos())), nanos);
            assert_eq!(files[1], Path::new(&format!("{}.pcd", spell(nanos[1]))));
        }
    }

    #[test]
    fn a_title_is_no_header() {
        let times = parse("Times of run three\n1.5\n1.6\n1.7").unwrap();
        assert_eq!(times[1], Timestamp::from_seconds(1.6));
    }
}
