//! rosbag2's SQLite files.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::Path;

use rusqlite::types::ValueRef;
use rusqlite::{Connection, OpenFlags};

use super::index::{Block, Channel, Index, Place, Rows};
use super::pages::Table;
use crate::geometry::Timestamp;
use crate::input::bytes::{Bytes, FileBytes};
use crate::input::error::{Fault, RECORD_BYTES};
use crate::input::ros::{Encoding, text};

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
    /// `None` if the file's header or schema is not as expected.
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
            (FileBytes::open(path)?, connection.query_row(root, [], |row| row.get::<_, u32>(0)));
        Ok(Self { connection, messages: root.ok().and_then(|root| Table::new(file, root.into())) })
    }

    /// Moves the rows of a write-ahead log into the database at `path`, which must be our own copy.
    pub fn recover(path: &Path) -> Result<(), Fault> {
        Ok(Connection::open(path)?.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |_| Ok(()))?)
    }

    pub fn index(&mut self) -> Result<Index, Fault> {
        let tables =
            "SELECT count(*) FROM sqlite_schema WHERE type = 'table' AND name IN ('topics', 'messages')";
        if self.connection.query_row(tables, [], |row| row.get::<_, i64>(0))? != 2 {
            let problem = "it is a SQLite database, but no bag: it lacks the tables `topics` and `messages`";
            return Err(Fault::Refused(problem.into()));
        }
        let mut index = Index { channels: self.channels()?, ..Index::default() };
        let mut rows = 0;
        let ending = self.walk_rows(i64::MIN, i64::MAX, |id, channel, time| {
            match index.blocks.last_mut().map(|block| &mut block.place) {
                Some(Place::Rows(Rows::Ids(_, last))) if rows % ROWS_IN_BLOCK != 0 => *last = id,
                _ => index.blocks.push(Block::empty(Place::Rows(Rows::Ids(id, id)))),
            }
            rows += 1;
            index.add(channel, time);
        });
        if ending.is_ok() && self.is_whole()? { Ok(index) } else { self.salvage(index.channels) }
    }

    fn channels(&self) -> Result<BTreeMap<u32, Channel>, Fault> {
        let mut channels = BTreeMap::new();
        let mut topics =
            self.connection.prepare("SELECT id, name, type, serialization_format FROM topics")?;
        let mut topics = topics.query([])?;
        while let Some(row) = topics.next()? {
            let column = |number| row.get_ref(number).map(|value| text(value.as_bytes().unwrap_or_default()));
            let encoding = (column(3)? == "cdr").then_some(Encoding::Cdr);
            channels.insert(row.get(0)?, Channel { topic: column(1)?, kind: column(2)?, encoding });
        }
        Ok(channels)
    }

    /// SQLite fills a page that is cut short with zeros, which would pass for data.
    fn is_whole(&self) -> Result<bool, Fault> {
        let pages = self.connection.query_row("PRAGMA page_count", [], |row| row.get::<_, u32>(0))?;
        Ok(self.messages.as_ref().is_none_or(|table| table.page_count() >= pages.into()))
    }

    /// Looks through every page for messages.
    fn salvage(&mut self, channels: BTreeMap<u32, Channel>) -> Result<Index, Fault> {
        let mut index = Index { channels, damage: Some(CORRUPT), ..Index::default() };
        for leaf in 2..=self.messages.as_ref().map_or(0, Table::page_count) {
            let place = Place::Rows(Rows::Leaf(leaf));
            self.walk(Rows::Leaf(leaf), |_, channel, time| {
                if index.blocks.last().is_none_or(|block| block.place != place) {
                    index.blocks.push(Block::empty(place.clone()));
                }
                index.add(channel, time);
            })?;
        }
        Ok(index)
    }

    /// Visits the id, channel and time of each row. Their data is not read.
    pub fn walk(&mut self, rows: Rows, mut visit: impl FnMut(i64, u32, Timestamp)) -> Result<(), Fault> {
        let leaf = match rows {
            Rows::Ids(first, last) => return self.walk_rows(first, last, visit),
            Rows::Leaf(leaf) => leaf,
        };
        for (id, [channel, time]) in self.messages.iter_mut().flat_map(|table| table.keys(leaf)) {
            visit(id, channel as u32, Timestamp::from_nanos(time));
        }
        Ok(())
    }

    fn walk_rows(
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

    /// Hands `read` the data of row `id`, which is one of `rows`.
    pub fn read<T>(
        &mut self,
        rows: Rows,
        id: i64,
        read: impl FnOnce(&mut dyn Bytes) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        if let Rows::Leaf(leaf) = rows {
            let blob = self.messages.as_mut().and_then(|table| table.blob(leaf, id));
            return read(&mut blob.ok_or(Fault::Damaged(CORRUPT))?);
        }
        // Small blobs come from SQLite's page cache, and so do large ones in a table with other columns.
        let query = "SELECT length(data), iif(length(data) <= ?, data, NULL) FROM messages WHERE id = ?";
        let mut query = self.connection.prepare_cached(query)?;
        for most in [LARGE_BLOB, RECORD_BYTES.most] {
            let mut rows = query.query([most as i64, id])?;
            let row = rows.next()?.ok_or(Fault::Damaged(CORRUPT))?;
            if let ValueRef::Blob(mut data) = row.get_ref(1)? {
                return read(&mut data);
            }
            RECORD_BYTES.check(row.get::<_, i64>(0)? as u64)?;
            let found = self.messages.as_mut().and_then(|table| Some((table.leaf_of(id)?, table)));
            if let Some(mut blob) = found.and_then(|(leaf, table)| table.blob(leaf, id)) {
                return read(&mut blob);
            }
        }
        Err(Fault::Damaged(CORRUPT))
    }
}
