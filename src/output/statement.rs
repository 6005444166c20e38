//! The report's statement of accuracy: what a client must know to use the result, in full sentences.

use super::las::zone_of;
use super::summary::Summary;
use crate::earth::name_in_wkt;
use crate::settings::OutputSettings;

/// Labels and texts. `found` is what was detected in the recording.
pub(super) fn of(
    summary: &Summary,
    found: &[(String, String)],
    output: &OutputSettings,
) -> Vec<(&'static str, String)> {
    let mut lines =
        vec![("Coordinate system", coordinate_system(summary, output)), ("Heights", heights(summary))];
    lines.push((
        "Relative accuracy",
        format!(
            "The poses are estimated to lie within {:.3} m (RMS) of the truth, once the whole is aligned. tilio works \
             this out from the data, to hold nine times in ten. No control point has checked it.",
            summary.error_bound_m
        ),
    ));
    if let Some(place) = &summary.georeference {
        let ([across, up], used, rejected) = (place.residual_m, place.fixes_used, place.fixes_rejected);
        lines.push((
            "Absolute accuracy",
            format!(
                "The whole is placed on the Earth to {:.2} m, and turned to {:.2}°. Each is one standard deviation \
                 (68%); double it for 95%. The {used} fixes that were used lie {across:.3} m across and {up:.3} m up from \
                 the track (RMS), and {rejected} were rejected.",
                place.position_deviation_m, place.heading_deviation_deg
            ),
        ));
    }
    let is_sensor =
        |label: &str| ["LiDAR", "Other LiDARs", "IMU", "GNSS", "Wheels", "Cameras"].contains(&label);
    let sensors = found.iter().filter(|(label, _)| is_sensor(label));
    let sensors = Vec::from_iter(
        sensors.map(|(label, text)| format!("{label}: {}", text.split(" (override").next().unwrap_or(text))),
    );
    lines.extend((!sensors.is_empty()).then(|| ("Sensors", sensors.join("\n"))));
    let widest = summary.loop_misclosures.iter().map(|it| it.after_m).reduce(f64::max);
    lines.extend(match (summary.loops, widest) {
        (Some(count), Some(widest)) => {
            Some(("Loops", format!("{count} were closed. The widest is still {widest:.3} m open.")))
        }
        _ if summary.site.is_some() => None,
        _ => Some(("Loops", "None was closed, so the error grows along the path.".into())),
    });
    if let Some(thickness) = summary.surface_thickness_m {
        lines.push((
            "Surfaces",
            format!("Flat surfaces are typically {thickness:.3} m thick, with the sensor's own noise."),
        ));
    }
    let is_said_above = |label: &str| ["Heights", "Fixes", "Coordinates", "Surfaces"].contains(&label);
    lines.extend(summary.statements().into_iter().filter(|(label, _)| !is_said_above(label)));
    lines
}

fn coordinate_system(summary: &Summary, output: &OutputSettings) -> String {
    if let Some(name) = summary.coordinate_system.as_deref().map(name_in_wkt) {
        return format!("{name}, as in the survey.");
    }
    let Some(place) = &summary.georeference else {
        return "Local, in metres. It is not tied to the Earth.".into();
    };
    let cloud = zone_of(place, output)
        .filter(|_| output.is_survey())
        .map(|zone| format!(" The cloud is in {}.", zone.name()));
    format!(
        "The poses and the map are local, in metres. geodetic.csv is in WGS 84.{}",
        cloud.unwrap_or_default()
    )
}

fn heights(summary: &Summary) -> String {
    let has_imu = summary.scans.lidar_only < summary.scans.registered;
    match &summary.georeference {
        Some(place) => format!("On the Earth, {}.", place.height_datum.words()),
        None if summary.localisation.is_some() || summary.site.is_some() => "As in the site.".into(),
        None if summary.levelled_deg.is_some() => {
            "From the start. Up was found from the walls and floors.".into()
        }
        None if has_imu => "From the start. Up is as the IMU felt it, if it felt gravity.".into(),
        None => "Along the LiDAR's own axis at the start, which need not be up.".into(),
    }
}
