//! From messages to poses, for any source.
//!
//! A [`Rig`] holds what is believed of the sensors. A [`Pass`] runs the messages through the stages with that
//! belief, and validates it on the way. If the data refutes it, the rig is revised and the pass made again.
//! `run` pulls the messages from a bag with [`replay`]; [`Pipeline`] has them pushed.

mod pass;
mod pushed;
mod replay;
mod rig;
mod validation;

pub use pushed::{Pipeline, Update};
#[cfg(feature = "bag")]
pub(crate) use {
    pass::Pass,
    replay::{Step, replay},
    rig::Rig,
    validation::Revision,
};
