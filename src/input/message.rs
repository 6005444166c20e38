//! A message as every input hands it over: still serialised if it is from ROS, and otherwise as what it holds.

use std::path::PathBuf;

use super::bytes::Bytes;
use super::error::Fault;
use super::ros::{Encoding, Wire};
use super::table::Table;
use crate::camera::CameraInfo;
use crate::geometry::{ImuSample, Pose, Timestamp};

/// Room for a header with any sane frame name.
const HEADER_BYTES: u64 = 2 << 10;

/// Why a message could not be had, with its record time and its file.
pub(super) struct Loss {
    pub fault: Fault,
    pub time: Timestamp,
    pub file: PathBuf,
}

#[derive(Debug, Clone)]
pub(super) struct Edge {
    pub parent: String,
    pub child: String,
    pub parent_from_child: Pose,
}

/// What a topic that is not in a bag gives.
pub(super) enum Payload {
    Serialised(Vec<u8>, Encoding),
    Cloud {
        stamp: Timestamp,
        frame: String,
        table: Table,
    },
    /// An IMU sample, with its frame.
    Sample(ImuSample, String),
    Transforms(Vec<Edge>),
    /// A JPEG or PNG file.
    Picture(Vec<u8>),
    CameraInfo(Box<CameraInfo>),
}

impl Payload {
    /// Hands `read` this as a message.
    pub fn open<T>(&self, recorded: Timestamp, read: impl FnOnce(Message) -> T) -> T {
        let (mut data, form): (&[u8], _) = match self {
            Self::Serialised(bytes, encoding) => (bytes, Form::Serialised(*encoding)),
            Self::Cloud { stamp, frame, table } => (&table.data, Form::Cloud { stamp: *stamp, frame, table }),
            Self::Sample(sample, frame) => (&[], Form::Sample(sample, frame)),
            Self::Transforms(edges) => (&[], Form::Transforms(edges)),
            Self::Picture(file) => (&[], Form::Picture(file)),
            Self::CameraInfo(info) => (&[], Form::CameraInfo(info)),
        };
        read(Message { recorded, data: &mut data, form })
    }
}

/// What a message's bytes are.
#[derive(Clone, Copy)]
pub(super) enum Form<'a> {
    Serialised(Encoding),
    /// The bytes are the table's points.
    Cloud {
        stamp: Timestamp,
        frame: &'a str,
        table: &'a Table,
    },
    Sample(&'a ImuSample, &'a str),
    Transforms(&'a [Edge]),
    Picture(&'a [u8]),
    CameraInfo(&'a CameraInfo),
}

/// A message whose bytes are read only as they are asked for.
pub(super) struct Message<'a> {
    pub recorded: Timestamp,
    pub data: &'a mut dyn Bytes,
    pub form: Form<'a>,
}

impl Message<'_> {
    /// A reader of at most the first `count` bytes.
    pub fn start(&mut self, count: u64) -> Result<Wire<'_>, Fault> {
        let Form::Serialised(encoding) = self.form else {
            return Err(Fault::Damaged("a message is of another type"));
        };
        let count = count.min(self.data.size());
        Wire::message(self.data.read(0, count)?, encoding)
    }

    pub fn whole(&mut self) -> Result<Wire<'_>, Fault> {
        self.start(u64::MAX)
    }

    /// For the types that begin with a header.
    pub fn frame(&mut self) -> Result<String, Fault> {
        match self.form {
            Form::Cloud { frame, .. } | Form::Sample(_, frame) => {
                Ok(frame.trim_start_matches('/').to_owned())
            }
            _ => Ok(self.start(HEADER_BYTES)?.header()?.frame()),
        }
    }
}
