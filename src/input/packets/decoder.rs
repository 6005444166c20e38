//! What every maker's decoder does.

use std::collections::VecDeque;

use crate::geometry::Timestamp;
use crate::input::error::Fault;
use crate::input::message::Payload;

/// Messages that a decoder has decoded, each with its record time.
pub(super) type Decoded = VecDeque<(Timestamp, Payload)>;

/// Turns one topic's packets into messages. It is cloned for each cursor.
pub(super) trait Decoder: Clone + Send + Sync + 'static {
    fn push(&mut self, recorded: Timestamp, packet: &[u8], decoded: &mut Decoded) -> Result<(), Fault>;

    /// The packets of one message have all been pushed, or with `is_last`, those of the whole topic.
    fn flush(&mut self, is_last: bool, decoded: &mut Decoded);
}
