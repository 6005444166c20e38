//! The fixes beside a folder of scans: a table, or KITTI's `oxts` folder.

use std::path::PathBuf;

use super::oxts;
use super::tables::{IMU_FRAME, MAX_TEXT_BYTES, text_of};
use crate::earth::{Fix, HeightDatum, Receiver};
use crate::input::listing::named;
use crate::text::{Cells, Dimension, Expected, Field, PlaceColumns, Quantity, Table, TimeColumn};
use crate::warning::{WarningCode, Warnings};

const NAMES: [&str; 4] = ["gnss.csv", "gps.csv", "fix.csv", "oxts"];
const FIX_TIMES: Expected = Expected { longest_step: 10.0, comes_first: true, may_count: false };
const DEVIATION: Quantity = Quantity {
    name: "deviation",
    synonyms: &[
        "horizontal accuracy",
        "h acc",
        "hacc",
        "eph",
        "hrms",
        "sigma",
        "std",
        "stddev",
        "deviation",
        "accuracy",
        "sdn",
    ],
    unless: &[
        "alt",
        "altitude",
        "height",
        "vertical",
        "v",
        "z",
        "up",
        "u",
        "speed",
        "vel",
        "velocity",
        "bearing",
        "heading",
        "course",
        "time",
        "lon",
        "longitude",
        "east",
        "e",
        "y",
    ],
    dimension: Dimension::Length,
};
/// How far sea level lies above the ellipsoid.
const GEOID: Quantity = Quantity {
    name: "geoid",
    synonyms: &["geoid", "geoidal", "undulation", "geo sep"],
    unless: &[],
    dimension: Dimension::Length,
};

/// The fixes in the first of `folders` that has any. A table that cannot be read is named in the `warnings`.
pub(super) fn receiver(folders: &[PathBuf], warnings: &mut Warnings) -> Option<Receiver> {
    let path = named(folders, &NAMES)?;
    let name = path.file_name()?.to_string_lossy().into_owned();
    if path.is_dir() {
        let fixes = oxts::read_fixes(&path).ok().filter(|fixes| fixes.iter().any(Fix::is_sound))?;
        // OxTS units give heights above sea level, unless they are set otherwise.
        return Some(Receiver {
            name,
            frame: IMU_FRAME.into(),
            datum: HeightDatum::SeaLevel,
            fixes,
            ..Receiver::default()
        });
    }
    let text = text_of(&path, MAX_TEXT_BYTES).map_err(|error| error.to_string());
    match text.and_then(|text| parse(&text, &name, warnings)) {
        Ok(receiver) => Some(receiver),
        Err(problem) => {
            warnings.note(WarningCode::GnssRejected, &format!("{name} was left out: {problem}"));
            None
        }
    }
}

fn parse(text: &str, name: &str, warnings: &mut Warnings) -> Result<Receiver, String> {
    let table = Table::new(text, 3);
    let (names, place) = (table.header_with(PlaceColumns::find)?)
        .ok_or("name its columns t, latitude, longitude, height and, if you have it, sigma")?;
    let deviation = DEVIATION.find(names)?;
    let mut datum = place.height.as_ref().map_or(HeightDatum::Unstated, datum_of);
    // As in NMEA, a height that comes with the geoid's is above sea level.
    let geoid = GEOID.find(names)?.filter(|_| datum != HeightDatum::Ellipsoid && place.height.is_some());
    if geoid.is_some() {
        datum = HeightDatum::Ellipsoid;
    }
    let rows = table.rows(Some(names.len()));
    let time = TimeColumn::find(names, rows.clone().map(|(_, cells)| cells), FIX_TIMES)?;
    let read = |cells: &Cells| {
        if cells.len() > names.len() {
            return Err("more cells than the header has names");
        }
        let mut fix = Fix::new(time.read(cells).ok_or("no time")?, place.read(cells)?);
        fix.place[2] += geoid.as_ref().map_or(0.0, |field| field.read(cells).unwrap_or(f64::NAN));
        if let Some(across) = deviation.as_ref().and_then(|field| field.read(cells)) {
            fix.deviation = [across, 2.0 * across];
        }
        Ok(fix)
    };
    let (mut fixes, mut dropped) = (Vec::new(), Vec::new());
    for (line, cells) in rows {
        match read(&cells) {
            Ok(fix) => fixes.push(fix),
            Err(problem) => dropped.push((line, problem)),
        }
    }
    if let Some((line, problem)) = dropped.first() {
        let first = format!("line {line} has {problem}");
        if fixes.is_empty() {
            return Err(first);
        }
        let (dropped, all) = (dropped.len(), dropped.len() + fixes.len());
        warnings.note(
            WarningCode::GnssGap,
            &format!("{dropped} of the {all} rows of {name} were left out: {first}"),
        );
    }
    let fields = place.fields().chain(&geoid).chain(&deviation).map(Field::to_string);
    let columns = Vec::from_iter([time.describe(names)].into_iter().chain(fields)).join(", ");
    Ok(Receiver {
        name: format!("{name}: {columns}"),
        frame: "gnss".into(),
        datum,
        fixes,
        ..Receiver::default()
    })
}

fn datum_of(height: &Field) -> HeightDatum {
    if height.column().mentions(&["ellipsoid", "ellipsoidal", "hae"]) {
        HeightDatum::Ellipsoid
    } else if height.column().mentions(&["msl", "hmsl", "amsl", "sea", "orthometric"]) {
        HeightDatum::SeaLevel
    } else {
        HeightDatum::Unstated
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(header: &str, cells: &str) -> Result<(Receiver, Warnings), String> {
        let mut warnings = Warnings::default();
        let text = format!("{header}\n1700000000.0,{cells}\n1700000000.5,{cells}");
        parse(&text, "gnss.csv", &mut warnings).map(|receiver| (receiver, warnings))
    }

    #[test]
    fn every_usual_form_gives_the_same_place() {
        for (header, cells) in [
            ("t,latitude,longitude,height,sigma", "-33.5,-70.25,304.8,0.02"),
            ("time,lat,lat_dir,lon,lon_dir,alt,sigma", "33.5,S,70.25,W,304.8,0.02"),
            ("time,lat,N/S,lon,E/W,alt,hAcc [mm]", "33.5,S,70.25,W,304.8,20"),
            ("time,lat,lon,alt,sigma", "33.5S,W70.25,304.8,0.02"),
            ("time,lat,lon,alt,sigma", "33°30'0″ S,70°15' W,304.8,0.02"),
            ("t,latitude,longitude,height [ft],sigma", "-33.5,-70.25,1000,0.02"),
            ("t,lat,lon,height,sigma\n# a note\ns,degrees,degrees,ft,cm", "-33.5,-70.25,1000,2"),
            ("t,lat,lon,height,sigma\n1699999999.0,,,,", "-33.5,-70.25,304.8,0.02"),
            ("time,altitudeAccuracy,altitude,latitude,longitude,accuracy", "9,304.8,-33.5,-70.25,0.02"),
            ("t,lat_e7,lon_e7,altitude_msl_m,altitude_ellipsoid_m,eph", "-335000000,-702500000,1,304.8,0.02"),
            ("t,lat,lon,alt,geoid_sep,sigma", "-33.5,-70.25,300,4.8,0.02"),
            ("__time,latency,/fix/latitude,/fix/longitude,elevation,std", "1,-33.5,-70.25,304.8,0.02"),
        ] {
            let Fix { place, deviation, .. } = read(header, cells).unwrap().0.fixes[1];
            let found = [place[0], place[1], place[2], deviation[0]];
            assert!(
                approx::abs_diff_eq!(found[..], [-33.5, -70.25, 304.8, 0.02][..], epsilon = 1e-9),
                "{header}"
            );
        }
    }

    #[test]
    fn the_header_says_what_the_heights_are_above() {
        for (height, datum) in [
            ("height", HeightDatum::Unstated),
            ("Ellipsoidal height", HeightDatum::Ellipsoid),
            ("Altitude (m MSL)", HeightDatum::SeaLevel),
            ("hMSL", HeightDatum::SeaLevel),
        ] {
            assert_eq!(read(&format!("t,lat,lon,{height}"), "1,2,3").unwrap().0.datum, datum, "{height}");
        }
    }

    #[test]
    fn dropped_rows_are_counted_and_the_columns_are_named() {
        let (receiver, warnings) =
            read("t,lat,lon,alt_ft\n1699999999.5,1,2,3\n1699999999.7,,,", "1,2,3").unwrap();
        assert!(receiver.name.contains("height from `alt_ft` in ft"), "{}", receiver.name);
        assert!(warnings.list()[0].message.starts_with("1 of the 4 rows"));
        assert!(read("t,lat,lon,alt", "3351.6,7039.0,3").unwrap_err().contains("not in degrees"));
    }
}
