//! Why a bag is refused, and the limits past which it is.

use std::io;
use std::path::{Path, PathBuf};

/// Why a bag cannot be read. Damage that leaves something to read is a warning instead.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BagError {
    /// The operating system refused.
    #[error("cannot read {}: {cause}", path.display())]
    Io {
        /// The file or folder.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// The file or folder is no bag, is damaged from its start, or exceeds a limit.
    #[error("{}: {problem}", path.display())]
    Unreadable {
        /// The file or folder.
        path: PathBuf,
        /// What was seen, and what to do.
        problem: String,
    },
    /// The bag is readable, but lacks a topic that is needed.
    #[error("{0}")]
    NoTopic(String),
}

/// What went wrong inside one file.
#[derive(Debug)]
pub(super) enum Fault {
    /// This piece is lost, but reading can go on after it.
    Damaged(&'static str),
    /// Reading must stop.
    Refused(String),
    Io(io::Error),
}

pub(super) const CUT_OFF: Fault = Fault::Damaged("a record is cut off");

impl Fault {
    pub fn in_file(self, path: &Path) -> BagError {
        let path = path.to_owned();
        match self {
            Self::Damaged(what) => {
                BagError::Unreadable { path, problem: format!("the bag is too damaged to read: {what}") }
            }
            Self::Refused(problem) => BagError::Unreadable { path, problem },
            Self::Io(cause) => BagError::Io { path, cause },
        }
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::UnexpectedEof { CUT_OFF } else { Self::Io(error) }
    }
}

/// A bound on something that a file states, far above real data.
pub(super) struct Limit {
    pub most: u64,
    what: &'static str,
}

pub(super) const RECORD_BYTES: Limit = Limit { most: 1 << 30, what: "bytes in one record" };
pub(super) const UNPACKED_BYTES: Limit = Limit { most: 1 << 30, what: "bytes in one unpacked chunk" };
pub(super) const SCAN_BYTES: Limit = Limit { most: 1 << 28, what: "bytes in one scan" };
/// Eight times the densest mobile LiDAR's sweep. Untimed clouds rely on an `f32` counting that far exactly.
pub(super) const POINTS: Limit = Limit { most: 1 << 22, what: "points in one scan" };

impl Limit {
    pub fn check(&self, amount: u64) -> Result<usize, Fault> {
        let Self { most, what } = *self;
        if amount > most {
            let problem = format!(
                "it claims {amount} {what}, and the limit is {most}; is the file corrupt, or a whole map?"
            );
            return Err(Fault::Refused(problem));
        }
        Ok(amount as usize)
    }
}
