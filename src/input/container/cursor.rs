//! One topic's messages, whether a bag holds them or a [`Feed`] makes them.

use std::sync::Arc;

use super::blocks::BlockCursor;
use super::{Feed, Messages, Storage, Topic};
use crate::geometry::Timestamp;
use crate::input::error::{BagError, Fault};
use crate::input::message::{Loss, Message};
use crate::warning::{WarningCode, Warnings};

enum Origin {
    Blocks(Box<BlockCursor>),
    Feed { feed: Arc<dyn Feed>, storage: Arc<Storage>, messages: Messages },
}

pub(in crate::input) struct Cursor {
    /// `None` after an error.
    origin: Option<Origin>,
    frame: Option<String>,
    /// The record time of the message that was read last.
    pub last_recorded: Option<Timestamp>,
    pub warnings: Warnings,
}

impl Cursor {
    /// For reading the whole topic.
    pub fn new(storage: &Arc<Storage>, topic: &Topic) -> Self {
        Self::open(storage, topic, true)
    }

    /// For reading a few messages.
    pub fn probe(storage: &Arc<Storage>, topic: &Topic) -> Self {
        Self::open(storage, topic, false)
    }

    fn open(storage: &Arc<Storage>, topic: &Topic, streaming: bool) -> Self {
        let origin = match topic.feed.clone() {
            Some(feed) => {
                let messages = feed.clone().messages(storage, Timestamp::MIN);
                Origin::Feed { feed, storage: storage.clone(), messages }
            }
            None => Origin::Blocks(Box::new(BlockCursor::new(storage, topic, streaming))),
        };
        Self {
            origin: Some(origin),
            frame: topic.frame.clone(),
            last_recorded: None,
            warnings: Warnings::default(),
        }
    }

    /// Passes over the messages that were recorded before `time`.
    pub fn skip_to(&mut self, time: Timestamp) {
        match &mut self.origin {
            Some(Origin::Blocks(blocks)) => blocks.skip_to(time),
            Some(Origin::Feed { feed, storage, messages }) if self.last_recorded < Some(time) => {
                *messages = feed.clone().messages(storage, time);
            }
            _ => {}
        }
    }

    /// The next message was recorded no earlier than this; `None` at the end.
    pub fn next_recorded(&self) -> Option<Timestamp> {
        match self.origin.as_ref()? {
            Origin::Blocks(blocks) => blocks.next_recorded(),
            Origin::Feed { feed, .. } => self.last_recorded.or(Some(feed.span().0)),
        }
    }

    /// Decodes the next message. Damaged ones are skipped with a warning, and an error ends the topic.
    pub fn next<T>(
        &mut self,
        mut decode: impl FnMut(Message) -> Result<T, Fault>,
    ) -> Option<Result<T, BagError>> {
        loop {
            match self.next_or_loss(&mut decode)? {
                Ok(value) => return Some(Ok(value)),
                Err(Loss { fault: Fault::Damaged(what), time, .. }) => {
                    self.warnings.at(WarningCode::BagDamaged, time, &format!("{what}, so it was skipped"));
                }
                Err(Loss { fault, file, .. }) => {
                    self.origin = None;
                    return Some(Err(fault.in_file(&file)));
                }
            }
        }
    }

    /// Decodes the next message, and leaves any fault to the caller.
    pub fn next_or_loss<T>(
        &mut self,
        mut decode: impl FnMut(Message) -> Result<T, Fault>,
    ) -> Option<Result<T, Loss>> {
        let mut decode_wanted = |mut message: Message| {
            self.last_recorded = Some(message.recorded);
            match &self.frame {
                Some(frame) if message.frame()? != *frame => Ok(None),
                _ => decode(message).map(Some),
            }
        };
        loop {
            let next = match self.origin.as_mut()? {
                Origin::Blocks(blocks) => blocks.next(&mut decode_wanted),
                Origin::Feed { messages, storage, .. } => messages.next().map(|message| {
                    let (time, payload) = message?;
                    let decoded = payload.open(time, &mut decode_wanted);
                    decoded.map_err(|fault| Loss { fault, time, file: storage.name.clone() })
                }),
            };
            match next {
                Some(Ok(None)) => {}
                Some(result) => return result.transpose(),
                None => self.origin = None,
            }
        }
    }
}
