//! The door that every message comes through. Time is corrected here, once.
//!
//! Messages go in with their stamps as recorded. They come out in order and on a [`SteadyTime`]: clock steps are
//! taken out (`clock`), and wild, repeated and swapped stamps are dealt with (`gate`).

mod clock;
mod gate;
mod imu;
mod join;
mod merge;
mod pairing;
mod scans;
mod synchroniser;

pub(crate) use imu::{ImuIntake, MAX_SAMPLES, longest_step};
pub(crate) use pairing::Pairing;
pub(crate) use scans::{ScanIntake, ScanOptions, Selection};
pub(crate) use synchroniser::{MAX_WAITING_BYTES, SyncOptions};
pub use synchroniser::{SyncedScan, Synchroniser};

use crate::geometry::{Scan, SteadyTime};

/// A scan as it was recorded, and where that puts it on the clock that never steps.
#[derive(Debug, Clone)]
pub(crate) struct Sweep {
    pub scan: Scan,
    /// How far the LiDAR's clock had stepped by then, ns.
    pub clock_steps: i64,
}

impl Sweep {
    pub fn stamp(&self) -> SteadyTime {
        SteadyTime::of(self.scan.stamp, self.clock_steps)
    }

    pub fn start(&self) -> SteadyTime {
        SteadyTime::of(self.scan.start, self.clock_steps)
    }

    pub fn end(&self) -> SteadyTime {
        SteadyTime::of(self.scan.end, self.clock_steps)
    }
}
