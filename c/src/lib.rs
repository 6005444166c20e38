//! tilio for C and C++. It only converts; `include/tilio/tilio.h` is generated from it.
//!
//! The caller promises that each pointer is null, or valid for its type during the call, and that no handle is used by
//! two threads at once. A reference in an `Option` is such a pointer.

mod localiser;
mod maps;
mod pipeline;
mod points;
mod status;
mod values;

pub use localiser::*;
pub use maps::*;
pub use pipeline::*;
pub use points::{TilioPoints, TilioTimeType};
pub use status::{TilioStatus, tilio_last_error};
pub use values::TilioPose;
