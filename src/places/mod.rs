//! Recognising places from their geometry, for closing loops and for finding oneself in a site.
//!
//! The odometry's scans are gathered into `submap`s, short enough to be rigid, and the `chain` reckons how far the
//! odometry may have drifted between them. A place's `footprint` is what stands upright there, seen from above.
//! Footprints propose poses, and `recognition` verifies each by registration.

mod chain;
mod footprint;
mod place;
mod recognition;
mod submap;

pub(crate) use chain::{Chain, Drift};
pub(crate) use footprint::{FOOTPRINT_CELLS, Footprint, cell_size};
pub(crate) use place::{Place, WINDOW, commonest_direction, normals_of};
pub(crate) use recognition::{Atlas, Effort, Observation, Query, look_alikes, recognise, track};
pub(crate) use submap::{Keyframe, Submap, SubmapBuilder, map_of};
