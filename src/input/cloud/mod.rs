//! Cloud messages to scans: any layout, with a time for every point.

mod decode;
mod gather;
mod layout;
mod probe;
mod refusal;
mod repeats;
mod time_field;

pub(super) use layout::CloudType;
pub(super) use probe::Lidar;
use probe::Timing;

use crate::conditioning::{PointTiming, ScanStamp};

/// How much of each scan is needed. A decoder may give more.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Detail {
    /// The odometry looks at no more than this many returns.
    pub most_points: usize,
    /// A map wants all the others too.
    pub every_point: bool,
}

impl Lidar {
    pub fn point_timing(&self) -> PointTiming {
        match self.timing {
            Timing::Field(_) => PointTiming::Measured,
            Timing::Sweep(_, ScanStamp::Instant) => PointTiming::Instant,
            Timing::Sweep(_, stamp) => PointTiming::FromAzimuth { stamp },
        }
    }

    /// Roughly how many points a cloud has.
    pub fn size(&self) -> usize {
        self.first.len()
    }

    pub fn describe_layout(&self) -> String {
        let (layout, cloud) = (&self.layout, &self.first);
        let shape = match cloud.height {
            1 => format!("about {}", cloud.width),
            height => format!("{height} x {}", cloud.width),
        };
        let intensity = if self.use_reflectivity { layout.reflectivity } else { layout.intensity };
        let intensity =
            intensity.map_or("no intensity".into(), |field| format!("intensity from `{}`", field.name));
        let pieces = if self.is_in_pieces { "; messages are joined into scans of 0.1 s" } else { "" };
        format!("{shape} points of {} bytes, {intensity}{pieces}", layout.step)
    }

    pub fn describe_time_field(&self) -> String {
        match (self.timing, self.layout.time) {
            (Timing::Field(times), Some(field)) => format!("`{}`, in {}", field.name, times.describe()),
            (_, Some(field)) => format!("`{}` holds no usable times", field.name),
            (_, None) => "none in the clouds".into(),
        }
    }

    /// What the points' times are derived from, if they have none.
    pub fn describe_order(&self) -> &'static str {
        match self.timing {
            Timing::Field(_) => "",
            Timing::Sweep(order, _) => order.describe(),
        }
    }

    pub fn has_colours(&self) -> bool {
        self.layout.rgb.is_some()
    }

    pub fn repeats_sweeps(&self) -> bool {
        self.repeats.is_some()
    }
}
