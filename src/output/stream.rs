//! A binary PCD or PLY file that is valid at every moment while it grows.

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use super::error::{AtPath, OutputError};
use crate::buckets::CloudPoint;
use crate::occupancy::CloudFile;

/// What a point has beside its position and its intensity.
#[derive(Clone, Copy)]
pub(super) struct Fields {
    pub time: bool,
    pub colour: bool,
}

pub(super) struct Stream {
    format: CloudFile,
    pub path: PathBuf,
    file: File,
    fields: Fields,
    /// The coordinates are `f64`. The first point decides.
    is_wide: bool,
    count: u64,
}

impl Stream {
    pub fn create(path: &Path, format: CloudFile, fields: Fields) -> Result<Self, OutputError> {
        let file = File::create(path).at(path)?;
        let mut stream = Self { format, path: path.into(), file, fields, is_wide: false, count: 0 };
        stream.write_header().at(path).map(|()| stream)
    }

    /// An empty one of the same format.
    pub fn like_this(&self, path: &Path) -> Result<Self, OutputError> {
        Self::create(path, self.format, self.fields)
    }

    /// Sets the header's count each time, so that a run that is cut off leaves a valid file.
    pub fn append(&mut self, points: &[CloudPoint]) -> Result<(), OutputError> {
        if self.count == 0
            && points.first().is_some_and(|first| first.position.iter().any(|x| CloudFile::needs_f64(*x)))
        {
            self.is_wide = true;
            self.write_header().at(&self.path)?;
        }
        let mut bytes = Vec::with_capacity(36 * points.len());
        for point in points {
            if self.is_wide {
                bytes.extend(point.position.map(f64::to_le_bytes).as_flattened());
            } else {
                bytes.extend(point.position.map(|x| (x as f32).to_le_bytes()).as_flattened());
            }
            bytes.extend(point.intensity.to_le_bytes());
            bytes.extend(self.fields.time.then(|| point.time.to_le_bytes()).into_iter().flatten());
            let [red, green, blue] = point.rgb();
            match self.format {
                _ if !self.fields.colour => {}
                CloudFile::Pcd => bytes.extend([blue, green, red, 0]),
                CloudFile::Ply => bytes.extend([red, green, blue]),
            }
        }
        self.file.seek(SeekFrom::End(0)).and_then(|_| self.file.write_all(&bytes)).at(&self.path)?;
        self.count += points.len() as u64;
        self.write_header().at(&self.path)
    }

    fn write_header(&mut self) -> io::Result<()> {
        let mut fields =
            vec![("x", self.is_wide), ("y", self.is_wide), ("z", self.is_wide), ("intensity", false)];
        fields.extend(self.fields.time.then_some(("time", true)));
        fields.extend(self.fields.colour.then_some((CloudFile::RGB, false)));
        self.file.rewind()?;
        self.file.write_all(self.format.header(&fields, self.count).as_bytes())
    }
}
