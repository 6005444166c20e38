//! The fixes beside a folder of scans: a table, or KITTI's `oxts` folder.

use std::path::PathBuf;

use super::find::named;
use super::{IMU_FRAME, MAX_TEXT_BYTES, oxts, text_of};
use crate::earth::Fix;
use crate::input::topics::aids::FixTable;
use crate::text::{Cells, Column, Expected, Table, TimeColumn, number};
use crate::warning::{WarningCode, Warnings};

const NAMES: [&str; 4] = ["gnss.csv", "gps.csv", "fix.csv", "oxts"];
const FIX_TIMES: Expected = Expected { longest_step: 10.0, comes_first: true, may_count: false };

/// Of the first of `folders` that has any. A table that cannot be read is named in the `warnings`.
pub(super) fn table(folders: &[PathBuf], warnings: &mut Warnings) -> Option<FixTable> {
    let path = named(folders, &NAMES)?;
    let name = path.file_name()?.to_string_lossy().into_owned();
    if path.is_dir() {
        let fixes = oxts::read_fixes(&path).ok().filter(|fixes| fixes.iter().any(Fix::is_sound))?;
        return Some(FixTable { name, frame: IMU_FRAME, fixes });
    }
    let fixes =
        text_of(&path, MAX_TEXT_BYTES).map_err(|error| error.to_string()).and_then(|text| parse(&text));
    let note = |problem: &String| {
        warnings.note(WarningCode::GnssRejected, &format!("{name} was left out: {problem}"))
    };
    fixes.inspect_err(note).ok().map(|fixes| FixTable { name, frame: "gnss", fixes })
}

fn parse(text: &str) -> Result<Vec<Fix>, String> {
    let table = Table::new(text, 3);
    let names = table.headers.last().map_or(&[][..], |(_, names)| names);
    let find = |words: &[&str]| {
        let is_it = |Column { name, .. }: &Column| {
            words.iter().any(|word| name.rsplit('.').next().is_some_and(|it| it.starts_with(word)))
        };
        names.iter().position(is_it)
    };
    let (Some(latitude), Some(longitude)) = (find(&["lat"]), find(&["lon", "lng"])) else {
        return Err("name its columns t, latitude, longitude, height and, if you have it, sigma".into());
    };
    let (height, sigma) = (find(&["height", "alt"]), find(&["sigma", "std", "accuracy"]));
    let rows = table.rows(Some(names.len())).map(|(_, cells)| cells);
    let time = TimeColumn::find(names, rows.clone(), FIX_TIMES)?;
    let fix = |cells: Cells| {
        let value = |column: Option<usize>| number(cells.get(column?)?);
        let place = [value(Some(latitude))?, value(Some(longitude))?, value(height).unwrap_or(f64::NAN)];
        let fix = Fix::new(time.read(&cells)?, place);
        Some(Fix { deviation: value(sigma).map_or(fix.deviation, |sigma| [sigma, 2.0 * sigma]), ..fix })
    };
    Ok(rows.filter_map(fix).collect())
}
