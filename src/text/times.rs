//! Which column of a table holds the time, and in which unit: by the header first, then by what the columns hold.

use super::cells::{Cells, calendar, number, stamp};
use super::header::Column;
use crate::geometry::{Timestamp, quantile};

/// Nanoseconds in a second, a millisecond, a microsecond and a nanosecond.
const UNITS: [i64; 4] = [1_000_000_000, 1_000_000, 1000, 1];
/// Seconds since 1970 that a recording can have: from 1990 to 2100.
const CALENDAR_SECONDS: std::ops::Range<f64> = 6.3e8..4.1e9;
/// The columns are judged by this many rows.
const ROWS_TO_JUDGE: usize = 200;

/// What the times of a table are like.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Expected {
    /// The usual step from row to row is shorter, s. That gives the unit of a clock that counts from boot.
    pub longest_step: f64,
    /// With no name to go by, the time is the first column. Otherwise it is the only one that can be.
    pub comes_first: bool,
    /// Whole numbers that rise by one may be seconds.
    pub may_count: bool,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct TimeColumn {
    pub index: usize,
    nanos_per_unit: i64,
    /// Where the nanoseconds are, if the time is whole seconds.
    nanoseconds: Option<usize>,
}

impl TimeColumn {
    /// `names` is empty if there is no header.
    pub fn find<'a>(
        names: &[Column],
        rows: impl Iterator<Item = Cells<'a>>,
        expected: Expected,
    ) -> Result<Self, String> {
        let rows = Vec::from_iter(rows.take(ROWS_TO_JUDGE));
        let values = |index: usize| Vec::from_iter(rows.iter().filter_map(|row| value(row.get(index)?)));
        let named = Self::named(names)?;
        let index = match named {
            Some(index) => index,
            // pandas leaves its index without a name.
            None if expected.comes_first && names.len() > 1 && names[0].name.is_empty() => 1,
            None => unnamed(rows.first().map_or(0, Vec::len), values, expected)?,
        };
        let is_nanoseconds = |column: &Column| {
            ["nsec", "nanosec"].iter().any(|word| column.name.contains(word))
                && names[index].name.contains("sec")
        };
        let nanoseconds = named.and(names.iter().position(is_nanoseconds)).filter(|&other| other != index);
        let stated = names.get(index).map(stated_unit).transpose()?.flatten();
        let nanos_per_unit = match (nanoseconds, stated) {
            (Some(_), _) => UNITS[0],
            (None, Some(unit)) => unit,
            (None, None) => unit_of(&values(index), expected.longest_step),
        };
        Ok(Self { index, nanos_per_unit, nanoseconds })
    }

    /// The column whose name says that it is the time. A message's own stamp comes before when it was recorded.
    pub fn named(names: &[Column]) -> Result<Option<usize>, String> {
        let has_seconds = names
            .iter()
            .any(|it| ["sec", "secs"].iter().any(|word| it.name.rsplit(['.', '_']).next() == Some(word)));
        let rank = |Column { name, .. }: &Column| {
            let is_fraction = has_seconds && (name.contains("nsec") || name.contains("nanosec"));
            match name.as_str() {
                _ if is_fraction => 0,
                _ if name.contains("header") && name.contains("stamp") => 5,
                "timestamp" | "stamp" => 4,
                _ if name.contains("stamp") => 3,
                "time" | "t" | "ts" | "date" => 2,
                _ => usize::from(
                    ["time", "sec", "millis", "micros", "nanos"].iter().any(|word| name.contains(word)),
                ),
            }
        };
        let best = names.iter().map(rank).max().unwrap_or(0);
        let candidates =
            Vec::from_iter((0..names.len()).filter(|&index| best > 0 && rank(&names[index]) == best));
        if candidates.len() > 1 {
            let listed =
                Vec::from_iter(candidates.iter().map(|&index| format!("`{:.40}`", names[index].label)));
            return Err(format!(
                "{} could each be the time. Name the right one `timestamp`",
                listed.join(" and ")
            ));
        }
        Ok(candidates.first().copied())
    }

    /// Such as ``time from `stamp` in ns``.
    pub fn describe(&self, names: &[Column]) -> String {
        let units = ["s", "ms", "µs", "ns"].into_iter().zip(UNITS);
        let unit = String::from_iter(units.filter(|unit| unit.1 == self.nanos_per_unit).map(|unit| unit.0));
        let label =
            names.get(self.index).map_or(String::new(), |it| it.label.replace(char::is_control, "\u{fffd}"));
        format!("time from `{label:.40}` in {unit}")
    }

    pub fn read(&self, row: &Cells) -> Option<Timestamp> {
        let cell = row.get(self.index)?;
        let time = stamp(cell, self.nanos_per_unit).or_else(|| calendar(cell))?;
        match self.nanoseconds {
            Some(index) => Some(time.plus_nanos(stamp(row.get(index)?, 1)?.nanos())),
            None => Some(time),
        }
    }
}

/// A date counts as its seconds.
fn value(cell: &str) -> Option<f64> {
    number(cell).or_else(|| calendar(cell).map(Timestamp::seconds))
}

fn unnamed(width: usize, values: impl Fn(usize) -> Vec<f64>, expected: Expected) -> Result<usize, String> {
    let share = |values: &[f64], holds: fn(f64) -> bool| {
        let steps = values.array_windows().filter(|[a, b]| holds(b - a));
        steps.count() as f64 / values.len().saturating_sub(1).max(1) as f64
    };
    let is_counter = |index: usize| {
        let values = values(index);
        let is_whole = values.iter().all(|value| value.fract() == 0.0 && *value < CALENDAR_SECONDS.start);
        !expected.may_count && values.len() > 2 && is_whole && share(&values, |step| step == 1.0) > 0.5
    };
    let can_be = |&index: &usize| {
        let is_alone = width == 1 || expected.comes_first;
        !is_counter(index) && (is_alone || share(&values(index), |step| step > 0.0) > 0.5)
    };
    let searched = if expected.comes_first { 1 } else { width };
    match (0..searched).filter(can_be).collect::<Vec<_>>()[..] {
        [index] => Ok(index),
        [] => {
            Err("no column holds times: the numbers only count the rows, or do not rise. If they are times, \
                   name their column and its unit in a header, such as `time [ms]`"
                .into())
        }
        [first, second, ..] => Err(format!(
            "columns {} and {} could each be the time. Name the right one `timestamp` in a header",
            first + 1,
            second + 1
        )),
    }
}

/// The unit that a column's header states, in nanoseconds.
fn stated_unit(Column { name, unit, .. }: &Column) -> Result<Option<i64>, String> {
    let words = [
        &["s", "sec", "secs", "seconds"][..],
        &["ms", "msec", "millis", "milliseconds"],
        &["us", "µs", "μs", "usec", "micros", "microseconds"],
        &["ns", "nsec", "nanos", "nanosec", "nanoseconds"],
    ];
    let unit_named = |word: &str| Some(UNITS[words.iter().position(|spellings| spellings.contains(&word))?]);
    if ["min", "h", "ticks"].contains(&unit.as_str()) {
        return Err(format!("the time is in `{unit}`. Give it in s, ms, us or ns"));
    }
    Ok(unit_named(unit).or_else(|| unit_named(name.rsplit(['_', '.']).next()?)))
}

/// The unit, in nanoseconds, that makes `values` a date of our time; or else the largest that makes their step likely.
fn unit_of(values: &[f64], longest_step: f64) -> i64 {
    let middle = quantile(values.iter().copied(), 0.5).unwrap_or(0.0).abs();
    let steps = values.array_windows().map(|[a, b]| b - a).filter(|&step| step > 0.0);
    let step = quantile(steps, 0.5).unwrap_or(0.0);
    let seconds = |value: f64, unit: &i64| value * *unit as f64 / 1e9;
    let is_likely =
        |unit: &i64| seconds(step, unit) < longest_step && seconds(middle, unit) < CALENDAR_SECONDS.end;
    let is_date = |unit: &i64| is_likely(unit) && CALENDAR_SECONDS.contains(&seconds(middle, unit));
    UNITS.into_iter().find(is_date).or(UNITS.into_iter().find(is_likely)).unwrap_or(1)
}

#[cfg(test)]
mod tests {
    use super::super::Table;
    use super::*;

    fn second_time(text: &str) -> Result<i64, String> {
        let table = Table::new(text, 1);
        let names = table.headers.last().map_or(&[][..], |header| &header.1);
        let mut rows = table.rows((!names.is_empty()).then_some(names.len())).map(|row| row.1);
        let expected = Expected { longest_step: 20.0, comes_first: false, may_count: false };
        Ok(TimeColumn::find(names, rows.clone(), expected)?.read(&rows.nth(1).unwrap()).unwrap().nanos())
    }

    #[test]
    fn the_time_is_found_by_its_name_or_by_what_it_holds() {
        for text in [
            "1700000000.0\n1700000000.1\n1700000000.2",
            "1700000000,0\n1700000000,1\n1700000000,2",
            "0,1700000000000000000\n1,1700000000100000000\n2,1700000000200000000",
            "1700000000.0 7\n1700000000.1 8\n1700000000.2 9",
            "a.pcd 1700000000000\nb.pcd 1700000000100\nc.pcd 1700000000200",
            "frame,timestamp\n5,1700000000000000\n9,1700000000100000",
            "sec,nanosec\n1700000000,0\n1700000000,100000000",
            "%time,field.header.seq,field.header.stamp\n1,1,1700000000000000000\n5,2,1700000000100000000",
            "2023-11-14 22:13:20.0\n2023-11-14 22:13:20.1",
            "date,time\n2023-11-14,22:13:20.0\n2023-11-14,22:13:20.1",
            "2023-11-15T00:13:20+02:00\n2023-11-15T00:13:20.1+02:00",
        ] {
            assert_eq!(second_time(text), Ok(1_700_000_000_100_000_000), "{text}");
        }
    }

    #[test]
    fn a_clock_from_boot_has_the_unit_of_its_header_or_of_its_step() {
        for text in ["time [ms]\n4900\n5000", "t_us\n4999999\n5000000", "4900\n5000\n5100", "4.9\n5.0\n5.1"] {
            assert_eq!(second_time(text), Ok(5_000_000_000), "{text}");
        }
    }

    #[test]
    fn a_counter_is_no_time_and_two_times_are_named() {
        assert!(second_time("0\n1\n2\n3").unwrap_err().contains("count the rows"));
        assert!(second_time("0.1 5.1\n0.2 5.2\n0.3 5.3").unwrap_err().contains("columns 1 and 2"));
        assert!(second_time("gps_time,host_time\n1.1,2.1\n1.2,2.2").unwrap_err().contains("`host_time`"));
    }

    #[test]
    fn dates_keep_their_nanoseconds_and_leap_days() {
        assert_eq!(
            calendar("2011-09-26 13:04:32.335337762"),
            Some(Timestamp::from_nanos(1_317_042_272_335_337_762))
        );
        assert_eq!(calendar("2024-02-29T23:59:59Z"), Some(Timestamp::from_seconds(1_709_251_199.0)));
    }
}
