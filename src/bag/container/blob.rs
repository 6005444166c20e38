//! Large blobs straight from a SQLite file.
//!
//! SQLite fetches a blob with a system call for each 4 kB page, into a fresh buffer of the blob's
//! size, which doubles the cost of reading a cloud. Those pages nearly always follow each other,
//! so here they are read many at a time. The layout is that of SQLite's "Database File Format".

use std::ops::Range;

use super::source::{FileSource, Source};
use crate::bag::error::Fault;

const INTERIOR_PAGE: u8 = 0x05;
const LEAF_PAGE: u8 = 0x0D;
const MAX_DEPTH: usize = 20;
/// An overflow page begins with the number of the next.
const LINK: usize = 4;
const PAGES_AT_ONCE: usize = 64;

/// A table's tree of pages.
pub(super) struct Table {
    file: FileSource,
    root: u64,
    pub page_size: usize,
    /// The part of a page that holds data.
    usable: usize,
    buffer: Vec<u8>,
}

/// The last column of one row.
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

impl Table {
    pub fn new(mut file: FileSource, root: u64) -> Option<Self> {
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
    fn pages(file: &mut FileSource, size: usize, first: u64, count: usize) -> Result<&[u8], Fault> {
        let start = first.wrapping_sub(1).saturating_mul(size as u64);
        let present = file.size().saturating_sub(start) / size as u64;
        file.read(start, present.clamp(1, count as u64) * size as u64)
    }

    /// Row `id`'s last column, if that is a blob of `size` bytes which spills from its page.
    pub fn blob(&mut self, id: i64, size: u64) -> Option<Blob<'_>> {
        let (mut number, usable) = (self.root, self.usable as u64);
        for _ in 0..MAX_DEPTH {
            let page = Self::pages(&mut self.file, self.page_size, number, 1).ok()?;
            let pointers = if page[0] == LEAF_PAGE { 8 } else { 12 };
            let cell = |index| page.get(big_endian(page, pointers + 2 * index as usize, 2)? as usize..);
            let mut cells = (0..big_endian(page, 3, 2)?).map_while(cell);
            if page[0] == INTERIOR_PAGE {
                let last_id = |cell: &[u8]| varint(&mut cell.get(LINK..)?).map(|id| id as i64);
                number =
                    big_endian(cells.find(|cell| last_id(cell) >= Some(id)).unwrap_or(&page[8..]), 0, LINK)?;
                continue;
            }
            let (total, row) = cells.find_map(|mut cell| {
                let total = varint(&mut cell)?;
                (varint(&mut cell)? as i64 == id && page[0] == LEAF_PAGE).then_some((total, cell))
            })?;
            let (least, most) = ((usable - 12) * 32 / 255 - 23, usable - 35);
            let even = least + total.checked_sub(least).filter(|_| total > most)? % (usable - LINK as u64);
            let local = if even <= most { even } else { least } as usize;
            let mut types = row.get(..varint(&mut &*row)? as usize)?;
            let is_last = std::iter::from_fn(|| varint(&mut types)).last()? == 12 + 2 * size;
            let head = row.get(total.checked_sub(size)? as usize..local).filter(|_| is_last)?.to_vec();
            let pages = vec![big_endian(row, local, LINK)?];
            return Some(Blob { table: self, size, head, pages });
        }
        None
    }
}

impl Source for Blob<'_> {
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
            let create = "PRAGMA synchronous = OFF; CREATE TABLE t(id INTEGER PRIMARY KEY, time, data)";
            database.execute_batch(&format!("PRAGMA page_size = {page_size}; {create}")).unwrap();
            for _ in 0..300 {
                // Replacing rows frees pages, which later blobs then use out of order.
                let (id, size) = (random.i64(-60..60) << 20, random.usize(page_size..page_size + 60_000));
                let data: Vec<u8> = (0..size).map(|_| random.u8(..)).collect();
                database.execute("REPLACE INTO t VALUES (?, 5, ?)", (id, data)).unwrap();
            }
            let mut table = Table::new(FileSource::open(file.path()).unwrap(), 2).unwrap();
            let mut rows = database.prepare("SELECT id, data FROM t").unwrap();
            for row in rows.query_map([], |row| <(i64, Vec<u8>)>::try_from(row)).unwrap() {
                let (id, data) = row.unwrap();
                let (size, from) = (data.len() as u64, random.usize(..data.len()));
                assert!(table.blob(id + 1, size).is_none() && table.blob(id, size - 1).is_none());
                let mut blob = table.blob(id, size).unwrap();
                for range in [from..random.usize(from..data.len()), 0..data.len(), 3..9] {
                    assert!(blob.read(range.start as u64, range.len() as u64).unwrap() == &data[range]);
                }
            }
        }
    }
}
