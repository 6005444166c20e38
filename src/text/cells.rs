//! What one cell of a table may hold: a number, a stamp or a date.

use std::borrow::Cow;

use crate::geometry::Timestamp;

pub(crate) type Cells<'a> = Vec<Cow<'a, str>>;

/// A comma is a decimal mark too.
pub(crate) fn number(cell: &str) -> Option<f64> {
    cell.parse().or_else(|_| cell.replace(',', ".").replace('\u{2212}', "-").parse()).ok()
}

/// A number of units, each of these many nanoseconds.
pub(crate) fn stamp(cell: &str, nanos_per_unit: i64) -> Option<Timestamp> {
    let value = number(cell).filter(|value| (value * nanos_per_unit as f64).abs() < 9e18)?;
    let unit_seconds = nanos_per_unit as f64 / 1e9;
    // The whole part by itself, since an `f64` lacks the digits for both.
    let (whole, fraction) = cell.split_once(['.', ',']).unwrap_or((cell, ""));
    Some(match (whole.parse::<i64>(), format!("0.{fraction}0").parse::<f64>()) {
        (Ok(whole), Ok(part)) if fraction.bytes().all(|digit| digit.is_ascii_digit()) => {
            Timestamp::from_nanos(whole * nanos_per_unit).plus(part.copysign(value) * unit_seconds)
        }
        _ => Timestamp::from_seconds(value * unit_seconds),
    })
}

/// Such as `2011-09-26`. Only a year that comes first leaves no doubt of the day and the month.
pub(super) fn is_date(text: &str) -> bool {
    days(text).is_some()
}

/// The days from 1970 to `date`.
fn days(date: &str) -> Option<i64> {
    let mut parts = date.split(['-', '/']).map(|part| part.parse::<u16>().ok().map(i64::from));
    let (year, month, day) = (parts.next()??, parts.next()??, parts.next()??);
    if year < 1900 || month > 12 || parts.next().is_some() {
        return None;
    }
    // Counting years from March puts the leap day last.
    let (year, month) = if month > 2 { (year, month - 3) } else { (year - 1, month + 9) };
    Some(365 * year + year / 4 - year / 100 + year / 400 + (153 * month + 2) / 5 + day - 719_469)
}

/// A time such as `2011-09-26 13:04:32.335337762`. Without an offset such as `+02:00`, it is taken as UTC.
pub(super) fn calendar(text: &str) -> Option<Timestamp> {
    let (date, time) = text.trim_end_matches('Z').split_once([' ', 'T'])?;
    let (time, zone) = time.split_at(time.find(['+', '-']).unwrap_or(time.len()));
    let zone = if zone.is_empty() { 0 } else { zone.replace(':', "").parse::<i16>().ok()? };
    let zone_minutes = if zone.abs() < 100 { 60 * zone } else { 60 * (zone / 100) + zone % 100 };
    let mut parts = time.splitn(3, ':');
    let mut whole = || parts.next()?.parse::<u8>().ok().map(i64::from);
    let minutes = 60 * (24 * days(date)? + whole()?) + whole()? - i64::from(zone_minutes);
    Some(
        Timestamp::from_seconds(60.0 * minutes as f64)
            .plus_nanos(stamp(parts.next()?.trim(), 1_000_000_000)?.nanos()),
    )
}
