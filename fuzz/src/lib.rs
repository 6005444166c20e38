//! What the targets share: an input becomes files, and the files are read.

use std::fs;
use std::path::Path;

use tempfile::TempDir;
use tilio::bag::{Recording, inspect};

/// Parts an input into several files.
pub const SEPARATOR: &[u8] = b"\0next file\0";

/// A new folder, with one part of `input` in each of the files `names`, as far as the parts go.
pub fn files(input: &[u8], names: &[&str]) -> TempDir {
    let (folder, mut rest) = (TempDir::new().unwrap(), Some(input));
    for name in names {
        let Some(bytes) = rest else { break };
        let end = bytes.windows(SEPARATOR.len()).position(|window| window == SEPARATOR);
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, &bytes[..end.unwrap_or(bytes.len())]).unwrap();
        rest = end.map(|end| &bytes[end + SEPARATOR.len()..]);
    }
    folder
}

/// Reads every message as `info` does, and every point as `run` does. Errors are answers; only panics count.
pub fn read(path: &Path) {
    let (paths, settings) = ([path.to_owned()], Default::default());
    _ = inspect(&paths, &settings);
    if let Ok(recording) = Recording::open(&paths, &settings) {
        recording.scans().for_each(drop);
    }
}
