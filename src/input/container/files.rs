//! From the paths that the user gave to files of a known format.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::framing::Framing;
use super::sqlite::{self, Database};
use super::unpack::{ZSTD_MAGIC, zstd_decoder};
use super::{mcap, ros1};
use crate::input::error::{BagError, Fault};
use crate::temporary::Temporary;

const EXTENSIONS: [&str; 6] = ["bag", "active", "db3", "mcap", "zstd", "zst"];
/// A compressed file may grow this many times, beyond a first gibibyte. Real bags stay under 20.
const MAX_EXPANSION: u64 = 1000;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Format {
    Records(Framing),
    Sqlite,
}

pub(super) struct BagFile {
    /// The file's path, as the user knows it.
    pub name: PathBuf,
    /// Where its plain bytes are.
    pub path: PathBuf,
    pub format: Format,
    pub damage: Option<&'static str>,
    /// Holds `path`, if it had to be unpacked or recovered.
    scratch: Option<Temporary>,
}

/// The files named, with folders expanded, in numeric order and each once.
pub(super) fn list(paths: &[PathBuf]) -> Result<Vec<PathBuf>, BagError> {
    let mut files = Vec::new();
    for path in paths {
        let io = |cause| BagError::Io { path: path.clone(), cause };
        if fs::metadata(path).map_err(io)?.is_dir() {
            files.extend(parts_in(path).map_err(|fault| fault.in_file(path))?);
        } else if path.ends_with("metadata.yaml") {
            // It is stale after a rename and absent after a crash, so the folder is listed instead.
            files.extend(parts_in(&path.with_file_name(".")).map_err(|fault| fault.in_file(path))?);
        } else if !beside_a_database(path) || paths.len() == 1 {
            files.push(path.clone());
        }
    }
    files.sort_by_cached_key(|file| numeric_order(file));
    let mut seen = std::collections::HashSet::new();
    files.retain(|file| seen.insert(file.canonicalize().unwrap_or_else(|_| file.clone())));
    Ok(files)
}

/// Whether it is one of SQLite's own side files, which a shell pattern picks up too.
fn beside_a_database(path: &Path) -> bool {
    ["-wal", "-shm", "-journal"].iter().any(|suffix| path.to_string_lossy().ends_with(suffix))
}

pub(in crate::input) fn is_bag(path: &Path) -> bool {
    let extension = path.extension().unwrap_or_default().to_string_lossy();
    EXTENSIONS.contains(&&*extension) || first_bytes(path).is_ok_and(|it| format(&it).is_ok())
}

fn parts_in(folder: &Path) -> Result<Vec<PathBuf>, Fault> {
    let mut parts = Vec::new();
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let extension = path.extension().unwrap_or_default().to_string_lossy();
        // Backups that `rosbag reindex` leaves, and packed files next to their unpacked selves.
        let twin =
            name.contains(".orig.") || (extension.starts_with("zst") && path.with_extension("").is_file());
        if path.is_file() && !twin && !name.starts_with('.') && is_bag(&path) {
            parts.push(path);
        }
    }
    if parts.is_empty() {
        let problem = "the folder holds no .bag, .db3, .mcap or .pcap file, and no .pcd, .ply or .bin scans; give the bag itself, or its own folder";
        return Err(Fault::Refused(problem.into()));
    }
    Ok(parts)
}

/// A key that puts `part_2` before `part_10`.
pub(in crate::input) fn numeric_order(path: &Path) -> Vec<(usize, Vec<u8>)> {
    let runs = path.as_os_str().as_encoded_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
    runs.map(|run| (if run[0].is_ascii_digit() { run.len() } else { 0 }, run.to_vec())).collect()
}

pub(in crate::input) fn first_bytes(path: &Path) -> Result<Vec<u8>, Fault> {
    if !fs::metadata(path)?.is_file() {
        return Err(Fault::Refused("a bag cannot be read from a pipe or device; save it to a file".into()));
    }
    let mut bytes = Vec::new();
    File::open(path)?.take(512).read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn format(first_bytes: &[u8]) -> Result<Format, Fault> {
    let begins = |magic: &[u8]| first_bytes.starts_with(magic);
    let problem = match first_bytes {
        _ if begins(ros1::MAGIC) => return Ok(Format::Records(Framing::Ros1)),
        _ if begins(mcap::MAGIC) => return Ok(Format::Records(Framing::Mcap)),
        _ if begins(sqlite::MAGIC) => return Ok(Format::Sqlite),
        [] => "the file is empty; was the recording or the copy cut short?",
        _ if begins(b"version https://git-lfs") => {
            "this is a Git LFS pointer; fetch the bag with `git lfs pull`"
        }
        _ if begins(b"#ROSBAG V1") || begins(b"#ROSRECORD") => {
            "this ROS bag is in a format older than 2.0; upgrade it with `rosbag fix`"
        }
        [b'P', b'K', 3, 4, ..] | [0x1F, 0x8B, ..] | [0xFD, b'7', b'z', ..] | [b'7', b'z', 0xBC, ..] => {
            "this is an archive; unpack the bag from it first"
        }
        _ if first_bytes.get(257..262) == Some(b"ustar") => {
            "this is a tar archive; unpack the bag from it first"
        }
        _ => "this is not a bag: it begins like no ROS 1 bag, rosbag2 database (.db3), MCAP or pcap file",
    };
    Err(Fault::Refused(problem.into()))
}

impl BagFile {
    pub fn open(name: &Path) -> Result<Self, Fault> {
        let (path, format) = (name.to_owned(), Format::Sqlite);
        let mut file = Self { name: name.to_owned(), path, format, damage: None, scratch: None };
        if first_bytes(name)?.starts_with(ZSTD_MAGIC) {
            file.unpack()?;
        }
        file.format = self::format(&first_bytes(&file.path)?)?;
        let mut log = file.path.canonicalize()?.into_os_string();
        log.push("-wal");
        if file.format == Format::Sqlite && fs::metadata(&log).is_ok_and(|log| log.len() > 0) {
            file.recover(log.as_ref())?;
        }
        Ok(file)
    }

    /// Points `path` into a new temporary folder.
    fn move_to_scratch(&mut self) -> Result<(), Fault> {
        let scratch = Temporary::new(TempDir::with_prefix("tilio-").map_err(no_scratch)?.keep());
        self.path = self.scratch.insert(scratch).path().join("part");
        Ok(())
    }

    fn unpack(&mut self) -> Result<(), Fault> {
        let packed = File::open(&self.name)?;
        let mut room = packed.metadata()?.len().saturating_mul(MAX_EXPANSION).saturating_add(1 << 30);
        self.move_to_scratch()?;
        let mut plain = File::create(&self.path).map_err(no_scratch)?;
        let (mut decoder, mut buffer) = (zstd_decoder(io::BufReader::new(packed))?, vec![0; 1 << 18]);
        loop {
            let count = decoder.read(&mut buffer).unwrap_or_else(|_| {
                self.damage = Some("its compressed stream is cut off or corrupt");
                0
            });
            if count == 0 {
                return Ok(());
            }
            let past_limit =
                || format!("it unpacks to over {MAX_EXPANSION} times its size, which is the limit");
            room = room.checked_sub(count as u64).ok_or_else(|| Fault::Refused(past_limit()))?;
            plain.write_all(&buffer[..count]).map_err(no_scratch)?;
        }
    }

    /// The newest rows of a killed recording are in its log. Merging them writes, so it is done on a copy.
    fn recover(&mut self, log: &Path) -> Result<(), Fault> {
        self.move_to_scratch()?;
        for (from, to) in [(&*self.name, self.path.clone()), (log, self.path.with_file_name("part-wal"))] {
            // Not `fs::copy`, which would keep a read-only file read-only.
            io::copy(&mut File::open(from)?, &mut File::create(to).map_err(no_scratch)?)
                .map_err(no_scratch)?;
        }
        self.damage = Some("it was never closed, so its write-ahead log was read too");
        Database::recover(&self.path)
    }
}

fn no_scratch(error: io::Error) -> Fault {
    let folder = std::env::temp_dir();
    Fault::Refused(format!(
        "it must be unpacked into {}, which failed: {error}; set TMPDIR to a folder with room",
        folder.display()
    ))
}
