//! The occupancy map.

mod iwlo;
mod options;

pub use iwlo::Iwlo;
pub use options::FreeSpace;
