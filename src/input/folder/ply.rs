//! The Stanford polygon format: ASCII, or binary in either byte order. Only the vertices are read.

use super::body::{self, CUT_OFF, Column, Format, Rows};
use crate::input::error::{Fault, POINTS};
use crate::input::table::Table;

const BAD_HEADER: Fault = Fault::Damaged("a .ply file does not begin with a whole PLY header");

enum Property<'a> {
    Scalar(Column<'a>),
    /// The type of its length, and that of its items.
    List(Column<'a>, Column<'a>),
}

struct Element<'a> {
    name: &'a str,
    count: u64,
    properties: Vec<Property<'a>>,
}

pub(super) fn parse(bytes: &[u8]) -> Result<Table, Fault> {
    let (lines, mut body) = body::split_header(bytes, "end_header").ok_or(BAD_HEADER)?;
    let (format, elements) = parse_header(&lines).ok_or(BAD_HEADER)?;
    for element in elements {
        POINTS.check(element.count)?;
        let has_lists = element.properties.iter().any(|property| matches!(property, Property::List(..)));
        let scalars = if has_lists || element.name != "vertex" {
            Some(element.take_scalars(format, &mut body)?)
        } else {
            None
        };
        if element.name != "vertex" {
            continue;
        }
        let rows = scalars.as_deref().unwrap_or(body);
        let scalar = |property| if let Property::Scalar(column) = property { Some(column) } else { None };
        let columns = Vec::from_iter(element.properties.into_iter().filter_map(scalar));
        return match format {
            Format::Ascii | Format::Compressed => body::ascii(&columns, element.count, rows),
            Format::Binary { is_big_endian } => {
                Ok(Table { big_endian: is_big_endian, ..body::binary(&columns, element.count, rows)? })
            }
        };
    }
    Err(BAD_HEADER)
}

/// From the start of a file whose vertices come first and have no lists, as a cloud's do.
pub(super) fn rows(bytes: &[u8]) -> Result<Rows<'_>, Fault> {
    const NO_CLOUD: Fault =
        Fault::Damaged("its vertices do not come first, or have lists. Save it as a plain cloud");
    let (lines, body) = body::split_header(bytes, "end_header").ok_or(BAD_HEADER)?;
    let (format, elements) = parse_header(&lines).ok_or(BAD_HEADER)?;
    let vertices =
        elements.into_iter().find(|it| it.count > 0).filter(|it| it.name == "vertex").ok_or(NO_CLOUD)?;
    let scalar = |property| if let Property::Scalar(column) = property { Some(column) } else { None };
    let columns = vertices.properties.into_iter().map(scalar).collect::<Option<_>>().ok_or(NO_CLOUD)?;
    Ok(Rows { columns, count: vertices.count, format, offset: bytes.len() - body.len(), height: 1 })
}

fn parse_header<'a>(lines: &[Vec<&'a str>]) -> Option<(Format, Vec<Element<'a>>)> {
    let mut format = None;
    let mut elements: Vec<Element> = Vec::new();
    for line in lines {
        match line[..] {
            ["format", "ascii", ..] => format = Some(Format::Ascii),
            ["format", "binary_little_endian", ..] => format = Some(Format::Binary { is_big_endian: false }),
            ["format", "binary_big_endian", ..] => format = Some(Format::Binary { is_big_endian: true }),
            ["element", ..] if elements.last().is_some_and(|last| last.name == "vertex") => break,
            ["element", name, count] => {
                elements.push(Element { name, count: count.parse().ok()?, properties: Vec::new() })
            }
            ["property", "list", length, item, name] => {
                elements
                    .last_mut()?
                    .properties
                    .push(Property::List(column(length, name)?, column(item, name)?));
            }
            ["property", kind, name] => {
                elements.last_mut()?.properties.push(Property::Scalar(column(kind, name)?))
            }
            ["property" | "element", ..] => return None,
            _ => {}
        }
    }
    Some((format?, elements))
}

impl Element<'_> {
    /// Takes its rows off the front of `body`, and gives them without their lists.
    fn take_scalars(&self, format: Format, body: &mut &[u8]) -> Result<Vec<u8>, Fault> {
        let mut scalars = Vec::new();
        for property in (0..self.count).flat_map(|_| &self.properties) {
            match property {
                Property::Scalar(column) => {
                    scalars.extend_from_slice(take_value(format, column, body)?);
                    scalars.extend((format == Format::Ascii).then_some(b' '));
                }
                Property::List(length, item) => {
                    for _ in 0..length_of(format, take_value(format, length, body)?).ok_or(CUT_OFF)? {
                        take_value(format, item, body)?;
                    }
                }
            }
        }
        Ok(scalars)
    }
}

fn take_value<'a>(format: Format, column: &Column, body: &mut &'a [u8]) -> Result<&'a [u8], Fault> {
    let mut size = column.size;
    if format == Format::Ascii {
        *body = body.trim_ascii_start();
        size = body.iter().take_while(|byte| !byte.is_ascii_whitespace()).count().max(1);
    }
    body.split_off(..size).ok_or(CUT_OFF)
}

fn length_of(format: Format, bytes: &[u8]) -> Option<u64> {
    let push = |length, &byte| length << 8 | u64::from(byte);
    match format {
        Format::Ascii | Format::Compressed => str::from_utf8(bytes).ok()?.parse().ok(),
        Format::Binary { is_big_endian: true } => Some(bytes.iter().fold(0, push)),
        Format::Binary { is_big_endian: false } => Some(bytes.iter().rfold(0, push)),
    }
}

fn column<'a>(kind: &str, name: &'a str) -> Option<Column<'a>> {
    let (kind, size) = match kind {
        "char" | "int8" => ("I", 1),
        "uchar" | "uint8" => ("U", 1),
        "short" | "int16" => ("I", 2),
        "ushort" | "uint16" => ("U", 2),
        "int" | "int32" => ("I", 4),
        "uint" | "uint32" => ("U", 4),
        "int64" => ("I", 8),
        "uint64" => ("U", 8),
        "float" | "float32" => ("F", 4),
        "double" | "float64" => ("F", 8),
        _ => return None,
    };
    // CloudCompare gives its fields this prefix.
    body::column(name.strip_prefix("scalar_").unwrap_or(name), kind, size, 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_and_earlier_elements_are_passed_over() {
        let header = |format: &str| {
            format!(
                "ply\nformat {format} 1.0\nelement camera 1\nproperty uchar id\nelement vertex 2\nproperty uchar x\n\
                 property list uchar uchar normal\nproperty uchar y\nend_header\n"
            )
        };
        let binary = [header("binary_little_endian").as_bytes(), &[9, 1, 2, 7, 7, 2, 3, 0, 4]].concat();
        assert_eq!(parse(&binary).unwrap().data, [1, 2, 3, 4]);
        let ascii = header("ascii") + "9\n1 2 7 7 2\n3 0 4\n";
        assert_eq!(
            parse(ascii.as_bytes()).unwrap().data,
            [1.0, 2.0, 3.0, 4.0].map(f64::to_le_bytes).concat()
        );
        assert!(parse(&binary[..binary.len() - 1]).is_err());
    }
}
