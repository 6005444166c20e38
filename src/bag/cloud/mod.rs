//! Cloud messages to scans: any layout, with a time for every point.

mod clock;
mod decode;
mod gather;
mod layout;
mod probe;
mod refusal;

pub(super) use layout::CloudType;
pub(super) use probe::Lidar;
use probe::Timing;

use crate::conditioning::{PointTiming, ScanStamp};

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

    pub fn describe_timing(&self) -> String {
        let field = self.layout.time.map(|field| field.name);
        let lack =
            field.map_or("none in the clouds".into(), |name| format!("`{name}` holds no usable times"));
        match self.timing {
            Timing::Field(clock) => format!("`{}`, in {}", field.unwrap_or_default(), clock.describe()),
            Timing::Sweep(_, ScanStamp::Instant) => {
                format!("{lack}; each scan is taken as instantaneous (override: scan_stamp)")
            }
            Timing::Sweep(order, stamp) => {
                let (source, place) = (order.describe(), format!("{stamp:?}").to_lowercase());
                format!(
                    "{lack}; derived from {source}, with the header at the {place} (override: scan_stamp)"
                )
            }
        }
    }
}
