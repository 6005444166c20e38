//! rosbag2's SQLite files.

use std::fmt::Write;
use std::path::Path;

use rusqlite::types::ValueRef;
use rusqlite::{Connection, OpenFlags};

use super::blob::Table;
use super::index::{Block, Channel, Index, Place};
use super::source::{FileSource, Source};
use crate::bag::error::{Fault, RECORD_BYTES};
use crate::bag::wire::{Encoding, text};
use crate::geometry::Timestamp;

pub(super) const MAGIC: &[u8] = b"SQLite format 3\0";
const ROWS_IN_BLOCK: usize = 256;
/// Bytes.
const LARGE_BLOB: u64 = 32 << 10;
const CORRUPT: &str = "the database is corrupt or cut off";

impl From<rusqlite::Error> for Fault {
    fn from(_: rusqlite::Error) -> Self {
        Self::Damaged(CORRUPT)
    }
}

pub(super) struct Database {
    connection: Connection,
    /// Of the file, in bytes.
    size: u64,
    /// A faster way to large blobs.
    messages: Option<Table>,
}

impl Database {
    /// Opens it as immutable, so that SQLite creates no lock or journal beside it.
    pub fn open(path: &Path) -> Result<Self, Fault> {
        let mut uri = "file:".to_owned();
        for byte in path.as_os_str().as_encoded_bytes() {
            let _ = write!(uri, "%{byte:02X}");
        }
        let flags =
            OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let connection = Connection::open_with_flags(uri + "?immutable=1", flags)?;
        // Without the first, a file that is shorter than its header says is refused outright.
        connection.execute_batch("PRAGMA writable_schema = ON; PRAGMA trusted_schema = OFF")?;
        let root = "SELECT rootpage FROM sqlite_schema WHERE name = 'messages'";
        let (file, root) =
            (FileSource::open(path)?, connection.query_row(root, [], |row| row.get::<_, u32>(0)));
        Ok(Self {
            connection,
            size: file.size(),
            messages: root.ok().and_then(|root| Table::new(file, root.into())),
        })
    }

    /// Moves the rows of a write-ahead log into the database at `path`, which must be our own copy.
    pub fn recover(path: &Path) -> Result<(), Fault> {
        Ok(Connection::open(path)?.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |_| Ok(()))?)
    }

    pub fn index(&self) -> Result<Index, Fault> {
        let tables =
            "SELECT count(*) FROM sqlite_schema WHERE type = 'table' AND name IN ('topics', 'messages')";
        if self.connection.query_row(tables, [], |row| row.get::<_, i64>(0))? != 2 {
            let problem = "it is a SQLite database, but no bag: it lacks the tables `topics` and `messages`";
            return Err(Fault::Refused(problem.into()));
        }
        let mut index = Index::default();
        let mut topics =
            self.connection.prepare("SELECT id, name, type, serialization_format FROM topics")?;
        let mut topics = topics.query([])?;
        while let Some(row) = topics.next()? {
            let column = |number| row.get_ref(number).map(|value| text(value.as_bytes().unwrap_or_default()));
            let encoding = (column(3)? == "cdr").then_some(Encoding::Cdr);
            index.channels.insert(row.get(0)?, Channel { topic: column(1)?, kind: column(2)?, encoding });
        }
        self.index_rows(&mut index);
        Ok(index)
    }

    fn index_rows(&self, index: &mut Index) {
        let (mut from, mut leap) = (i64::MIN, 1_i64);
        loop {
            let (mut rows, mut last) = (0, from.max(0));
            let ending = self.walk(from, i64::MAX, |id, channel, time| {
                if rows % ROWS_IN_BLOCK == 0 {
                    index.blocks.push(Block::empty(Place::Rows(id, id)));
                }
                (rows, last) = (rows + 1, last.max(id));
                index.count(channel, 1);
                if let Some(block) = index.blocks.last_mut() {
                    block.add(channel, time);
                    if let Place::Rows(_, end) = &mut block.place {
                        *end = id;
                    }
                }
            });
            if ending.is_ok() {
                return;
            }
            index.damage = Some(CORRUPT);
            // SQLite fills a page that is cut short with zeros, which would pass for data.
            if self.messages.as_ref().is_none_or(|table| !self.size.is_multiple_of(table.page_size as u64)) {
                return;
            }
            // Ever longer leaps get past a corrupt page.
            leap = if rows > 0 { 1 } else { leap.saturating_mul(2) };
            let Some(next) = last.checked_add(leap) else { return };
            from = next;
        }
    }

    /// Visits the id, channel and time of each row from `first` to `last`. Their data is not read.
    pub fn walk(
        &self,
        first: i64,
        last: i64,
        mut visit: impl FnMut(i64, u32, Timestamp),
    ) -> Result<(), Fault> {
        let query = "SELECT id, topic_id, timestamp FROM messages WHERE id BETWEEN ? AND ? ORDER BY id";
        let mut query = self.connection.prepare_cached(query)?;
        let mut rows = query.query([first, last])?;
        while let Some(row) = rows.next()? {
            visit(row.get(0)?, row.get(1)?, Timestamp::from_nanos(row.get(2)?));
        }
        Ok(())
    }

    pub fn read<T>(
        &mut self,
        id: i64,
        read: impl FnOnce(&mut dyn Source) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let query = "SELECT length(data), iif(length(data) <= ?, data, NULL) FROM messages WHERE id = ?";
        let mut query = self.connection.prepare_cached(query)?;
        for most in [LARGE_BLOB, RECORD_BYTES.most] {
            let mut rows = query.query([most as i64, id])?;
            let row = rows.next()?.ok_or(Fault::Damaged(CORRUPT))?;
            if let ValueRef::Blob(mut data) = row.get_ref(1)? {
                return read(&mut data);
            }
            let size = RECORD_BYTES.check(row.get::<_, i64>(0)? as u64)?;
            if size as u64 > self.size {
                break;
            }
            if let Some(mut blob) = self.messages.as_mut().and_then(|table| table.blob(id, size as u64)) {
                return read(&mut blob);
            }
        }
        Err(Fault::Damaged(CORRUPT))
    }
}
