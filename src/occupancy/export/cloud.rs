//! The headers of binary PCD and PLY files whose fields are little-endian floats.

#[derive(Debug, Clone, Copy)]
pub(crate) enum CloudFile {
    Pcd,
    Ply,
}

impl CloudFile {
    /// The field of a colour. PCD packs its three bytes into a float, and PLY has a property for each.
    pub const RGB: &str = "rgb";

    /// Whether `f32` would round a coordinate of these `metres` by over 2 mm.
    pub fn needs_f64(metres: f64) -> bool {
        metres.abs() > 30_000.0
    }

    /// `fields` are names, and whether each is an `f64`. The header's length does not depend on `count`, so a writer
    /// can stream its points, then go back and set it.
    pub fn header(self, fields: &[(&str, bool)], count: u64) -> String {
        let padding = " ".repeat(u64::MAX.to_string().len() - count.to_string().len());
        let each = |word: fn(&str, bool) -> String| {
            String::from_iter(fields.iter().map(|&(name, is_wide)| word(name, is_wide)))
        };
        match self {
            Self::Pcd => format!(
                "# .PCD v0.7 - written by tilio{padding}{padding}\nVERSION 0.7\nFIELDS{}\nSIZE{}\nTYPE{}\nCOUNT{}\n\
                 WIDTH {count}\nHEIGHT 1\nVIEWPOINT 0 0 0 1 0 0 0\nPOINTS {count}\nDATA binary\n",
                each(|name, _| format!(" {name}")),
                each(|_, is_wide| if is_wide { " 8" } else { " 4" }.into()),
                " F".repeat(fields.len()),
                " 1".repeat(fields.len()),
            ),
            Self::Ply => format!(
                "ply\nformat binary_little_endian 1.0\ncomment written by tilio{padding}\nelement vertex {count}\n{}end_header\n",
                each(|name, is_wide| match name {
                    Self::RGB => "property uchar red\nproperty uchar green\nproperty uchar blue\n".into(),
                    _ => format!("property {} {name}\n", if is_wide { "double" } else { "float" }),
                }),
            ),
        }
    }
}
