//! Between a point of a LAS file and a [`CloudPoint`], with nothing lost that point formats 6 and 7 can hold.

use las::point::{Classification, ScanDirection};

use crate::buckets::CloudPoint;

/// LAS counts scan angles in these degrees.
const ANGLE_STEP: f32 = 0.006;

/// The time and the intensity stay as the file has them.
pub(crate) fn from_las(point: las::Point) -> CloudPoint {
    let flags = [
        point.is_synthetic,
        point.is_key_point,
        point.is_withheld,
        point.is_overlap,
        point.scanner_channel & 1 != 0,
        point.scanner_channel & 2 != 0,
        point.scan_direction == ScanDirection::LeftToRight,
        point.is_edge_of_flight_line,
    ];
    let flags = flags.into_iter().rfold(0, |bits, flag| bits << 1 | u8::from(flag));
    let returns = point.return_number | point.number_of_returns << 4;
    let [angle_low, angle_high] = ((point.scan_angle / ANGLE_STEP).round() as i16).to_le_bytes();
    CloudPoint {
        position: [point.x, point.y, point.z],
        intensity: point.intensity.into(),
        time: point.gps_time.unwrap_or(0.0),
        colour: point.color.map_or([0; 3], |colour| [colour.red, colour.green, colour.blue]),
        source: point.point_source_id,
        attributes: [returns, flags, point.classification.into(), point.user_data, angle_low, angle_high],
    }
}

/// A point that came from no LAS file is the only return of its ray.
pub(crate) fn to_las(point: &CloudPoint, has_colour: bool) -> las::Point {
    let ([x, y, z], [red, green, blue]) = (point.position, point.colour);
    let [returns, flags, class, user_data, angle_low, angle_high] = point.attributes;
    let flag = |bit: u8| flags >> bit & 1 != 0;
    las::Point {
        x,
        y,
        z,
        intensity: point.intensity as u16,
        return_number: (returns & 15).max(1),
        number_of_returns: (returns >> 4).max(1),
        is_synthetic: flag(0),
        is_key_point: flag(1),
        is_withheld: flag(2),
        is_overlap: flag(3),
        scanner_channel: flags >> 4 & 3,
        scan_direction: if flag(6) { ScanDirection::LeftToRight } else { ScanDirection::RightToLeft },
        is_edge_of_flight_line: flag(7),
        classification: Classification::new(class).unwrap_or_default(),
        user_data,
        scan_angle: f32::from(i16::from_le_bytes([angle_low, angle_high])) * ANGLE_STEP,
        point_source_id: point.source,
        gps_time: Some(point.time),
        color: has_colour.then_some(las::Color { red, green, blue }),
        ..las::Point::default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn every_attribute_comes_back(mut attributes: [u8; 6], colour: [u16; 3], source: u16) {
            attributes[0] |= 0x11;
            // LAS has taken class 12 for the flag of overlap.
            proptest::prop_assume!(attributes[2] != 12);
            let point = CloudPoint { position: [1.0, 2.0, 3.0], intensity: 9.0, time: 4.5, colour, source, attributes };
            proptest::prop_assert_eq!(from_las(to_las(&point, true)), point);
        }
    }
}
