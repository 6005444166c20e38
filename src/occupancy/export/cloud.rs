//! The headers of binary PCD and PLY files whose points are four little-endian `f32`: x, y, z and one more.

#[derive(Debug, Clone, Copy)]
pub(crate) enum CloudFile {
    Pcd,
    Ply,
}

impl CloudFile {
    /// Its length does not depend on `count`, so a writer can stream its points, then go back and set it.
    pub fn header(self, fourth_field: &str, count: u64) -> String {
        let padding = " ".repeat(u64::MAX.to_string().len() - count.to_string().len());
        match self {
            Self::Pcd => format!(
                "# .PCD v0.7 - written by tilio{padding}{padding}\nVERSION 0.7\nFIELDS x y z {fourth_field}\n\
                 SIZE 4 4 4 4\nTYPE F F F F\nCOUNT 1 1 1 1\nWIDTH {count}\nHEIGHT 1\n\
                 VIEWPOINT 0 0 0 1 0 0 0\nPOINTS {count}\nDATA binary\n"
            ),
            Self::Ply => format!(
                "ply\nformat binary_little_endian 1.0\ncomment written by tilio{padding}\n\
                 element vertex {count}\nproperty float x\nproperty float y\nproperty float z\n\
                 property float {fourth_field}\nend_header\n"
            ),
        }
    }
}
