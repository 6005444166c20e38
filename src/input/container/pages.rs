//! Rows straight from a SQLite file's pages, as its "Database File Format" lays them out.
//!
//! This does two things that SQLite does not. It reads a large blob many pages at a time, where SQLite
//! makes a system call for each 4 kB. And it finds rows whose tree is lost: the upper pages of a tree
//! are written late, so a file that is cut off may hold most rows and no way to them.

use std::ops::Range;

use crate::input::bytes::{Bytes, FileBytes};
use crate::input::error::Fault;

const INTERIOR_PAGE: u8 = 0x05;
const LEAF_PAGE: u8 = 0x0D;
const MAX_DEPTH: usize = 20;
/// An overflow page begins with the number of the next.
const LINK: usize = 4;
const PAGES_AT_ONCE: usize = 64;

/// A table's tree of pages.
pub(super) struct Table {
    file: FileBytes,
    root: u64,
    page_size: usize,
    /// The part of a page that holds data.
    usable: usize,
    buffer: Vec<u8>,
}

/// The blob of one row.
pub(super) struct Blob<'a> {
    table: &'a mut Table,
    size: u64,
    /// The bytes that are kept in the row's leaf page.
    head: Vec<u8>,
    /// The overflow pages that hold the rest, as far as they are known yet.
    pages: Vec<u64>,
}

fn big_endian(bytes: &[u8], at: usize, size: usize) -> Option<u64> {
    Some(bytes.get(at..at + size)?.iter().fold(0, |value, &byte| value << 8 | u64::from(byte)))
}

/// Takes one of SQLite's variable-length integers from the front of `bytes`.
fn varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut value = 0;
    for _ in 0..8 {
        let byte = *bytes.split_off_first()?;
        value = value << 7 | u64::from(byte & 0x7F);
        if byte < 0x80 {
            return Some(value);
        }
    }
    Some(value << 8 | u64::from(*bytes.split_off_first()?))
}

/// The cells of a page, each running on to the page's end.
fn cells(page: &[u8]) -> impl Iterator<Item = &[u8]> {
    let pointers = if page[0] == LEAF_PAGE { 8 } else { 12 };
    let cell = move |index| page.get(big_endian(page, pointers + 2 * index as usize, 2)? as usize..);
    (0..big_endian(page, 3, 2).unwrap_or(0)).map_while(cell)
}

/// A row of an id, two integers and a blob, as in rosbag2's table of messages.
struct Row<'a> {
    id: i64,
    integers: [i64; 2],
    size: u64,
    head: &'a [u8],
    overflow: u64,
}

impl<'a> Row<'a> {
    fn parse(mut cell: &'a [u8], usable: u64) -> Option<Self> {
        let (total, id) = (varint(&mut cell)?, varint(&mut cell)? as i64);
        let (least, most) = ((usable - 12) * 32 / 255 - 23, usable - 35);
        let even = if total > most { least + (total - least) % (usable - LINK as u64) } else { total };
        let local = if even <= most { even } else { least } as usize;
        let (mut types, mut values) = cell.get(..local)?.split_at_checked(varint(&mut &*cell)? as usize)?;
        let [Some(_), Some(0), Some(first), Some(second), Some(last), None] =
            [(); 6].map(|()| varint(&mut types))
        else {
            return None;
        };
        let mut integer = |kind: u64| match kind {
            8 | 9 => Some(kind as i64 - 8),
            1..=6 => {
                let size = [1, 2, 3, 4, 6, 8][kind as usize - 1];
                let (value, spare) = (big_endian(values.split_off(..size)?, 0, size)?, 64 - 8 * size);
                Some((value << spare) as i64 >> spare)
            }
            _ => None,
        };
        let integers = [integer(first)?, integer(second)?];
        let size = values.len() as u64 + (total - local as u64);
        let overflow = if total > most { big_endian(cell, local, LINK)? } else { 0 };
        (last >= 12 && last % 2 == 0 && (last - 12) / 2 == size).then_some(Self {
            id,
            integers,
            size,
            head: values,
            overflow,
        })
    }
}

impl Table {
    pub fn new(mut file: FileBytes, root: u64) -> Option<Self> {
        let header = file.read(0, 100).ok()?;
        let page_size = match big_endian(header, 16, 2)? {
            1 => 1 << 16,
            size @ 512.. => size as usize,
            _ => return None,
        };
        let usable = page_size - usize::from(header[20]);
        Some(Self { file, root, page_size, usable, buffer: Vec::new() })
    }

    /// Up to `count` pages from `first`, which counts from 1.
    fn pages(file: &mut FileBytes, size: usize, first: u64, count: usize) -> Result<&[u8], Fault> {
        let start = first.wrapping_sub(1).saturating_mul(size as u64);
        let present = file.size().saturating_sub(start) / size as u64;
        file.read(start, present.clamp(1, count as u64) * size as u64)
    }

    pub fn page_count(&self) -> u64 {
        self.file.size() / self.page_size as u64
    }

    /// The page that holds row `id`.
    pub fn leaf_of(&mut self, id: i64) -> Option<u64> {
        let mut number = self.root;
        for _ in 0..MAX_DEPTH {
            let page = Self::pages(&mut self.file, self.page_size, number, 1).ok()?;
            if page[0] != INTERIOR_PAGE {
                return Some(number);
            }
            let last_id = |cell: &[u8]| varint(&mut cell.get(LINK..)?).map(|id| id as i64);
            number = big_endian(
                cells(page).find(|cell| last_id(cell) >= Some(id)).unwrap_or(&page[8..]),
                0,
                LINK,
            )?;
        }
        None
    }

    fn rows(&mut self, leaf: u64) -> impl Iterator<Item = Row<'_>> {
        let usable = self.usable as u64;
        let page =
            Self::pages(&mut self.file, self.page_size, leaf, 1).ok().filter(|page| page[0] == LEAF_PAGE);
        page.into_iter().flat_map(cells).filter_map(move |cell| Row::parse(cell, usable))
    }

    /// The id and the two integers of each row in a page. There are none unless it is a leaf of the table.
    pub fn keys(&mut self, leaf: u64) -> impl Iterator<Item = (i64, [i64; 2])> {
        self.rows(leaf).map(|row| (row.id, row.integers))
    }

    pub fn blob(&mut self, leaf: u64, id: i64) -> Option<Blob<'_>> {
        let most = self.file.size();
        let row = self.rows(leaf).find(|row| row.id == id && row.size <= most)?;
        let (size, head, pages) = (row.size, row.head.to_vec(), vec![row.overflow]);
        Some(Blob { table: self, size, head, pages })
    }
}

impl Bytes for Blob<'_> {
    fn size(&self) -> u64 {
        self.size
    }

    fn fetch(&mut self, range: Range<u64>) -> Result<&[u8], Fault> {
        let Table { file, page_size, usable, buffer, .. } = &mut *self.table;
        let (head, room) = (self.head.len(), *usable - LINK);
        let (start, end) = (range.start as usize, range.end as usize);
        buffer.clear();
        buffer.extend_from_slice(&self.head[start.min(head)..end.min(head)]);
        // From here on, positions count from the first overflow page.
        let (start, end) = (start.saturating_sub(head), end.saturating_sub(head));
        let mut index = (start / room).min(self.pages.len() - 1);
        while index * room < end {
            let (first, count) = (self.pages[index], (end.div_ceil(room) - index).min(PAGES_AT_ONCE));
            for (number, page) in
                (first..).zip(Table::pages(file, *page_size, first, count)?.chunks(*page_size))
            {
                if self.pages[index] != number {
                    break;
                }
                let within = |position: usize| LINK + position.saturating_sub(index * room).min(room);
                buffer.extend_from_slice(&page[within(start)..within(end)]);
                index += 1;
                if index == self.pages.len() {
                    self.pages.extend(big_endian(page, 0, LINK));
                }
            }
        }
        Ok(buffer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blobs_equal_what_sqlite_reads_from_a_fragmented_file() {
        let mut random = fastrand::Rng::with_seed(1);
        for page_size in [512, 4096, 65536] {
            let file = tempfile::NamedTempFile::new().unwrap();
            let database = rusqlite::Connection::open(file.path()).unwrap();
            let create =
                "PRAGMA synchronous = OFF; CREATE TABLE t(id INTEGER PRIMARY KEY, topic, time, data)";
            database.execute_batch(&format!("PRAGMA page_size = {page_size}; {create}")).unwrap();
            for _ in 0..300 {
                // Replacing rows frees pages, which later blobs then use out of order.
                let (id, size) = (random.i64(-60..60) << 20, random.usize(10..page_size + 60_000));
                let data: Vec<u8> = (0..size).map(|_| random.u8(..)).collect();
                database.execute("REPLACE INTO t VALUES (?1, 1, ?1 * 99, ?2)", (id, data)).unwrap();
            }
            let mut table = Table::new(FileBytes::open(file.path()).unwrap(), 2).unwrap();
            let mut rows = database.prepare("SELECT id, data FROM t").unwrap();
            for row in rows.query_map([], |row| <(i64, Vec<u8>)>::try_from(row)).unwrap() {
                let (id, data) = row.unwrap();
                let (leaf, from) = (table.leaf_of(id).unwrap(), random.usize(..data.len()));
                assert!(table.keys(leaf).any(|key| key == (id, [1, id * 99])));
                assert!(table.blob(leaf, id + 1).is_none());
                let mut blob = table.blob(leaf, id).unwrap();
                for range in [from..random.usize(from..data.len()), 0..data.len(), 3..9] {
                    assert!(blob.read(range.start as u64, range.len() as u64).unwrap() == &data[range]);
                }
            }
        }
    }
}
