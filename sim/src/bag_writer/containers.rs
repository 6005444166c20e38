//! The file formats. MCAP and SQLite are written by their own libraries.

use std::collections::BTreeMap;
use std::io::{Cursor, Write};

use super::{Message, Wire};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Compression {
    None,
    Lz4,
    /// ROS 1 only.
    Bz2,
    /// Of each chunk in MCAP, and of each message in SQLite.
    Zstd,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Container {
    Ros1(Compression),
    Mcap(Compression, Wire),
    /// Without chunks or a summary.
    BareMcap,
    Sqlite(Compression),
}

impl Container {
    /// The whole file.
    pub fn bytes(self, messages: &[Message], chunk_size: usize) -> Vec<u8> {
        let options = mcap::WriteOptions::new().chunk_size(Some(chunk_size as u64)).compression_threads(0);
        match self {
            Self::Ros1(compression) => ros1(messages, compression, chunk_size),
            Self::Mcap(compression, wire) => {
                let compression = match compression {
                    Compression::Lz4 => Some(mcap::Compression::Lz4),
                    Compression::Zstd => Some(mcap::Compression::Zstd),
                    _ => None,
                };
                mcap(messages, options.compression(compression), wire)
            }
            Self::BareMcap => {
                let options =
                    options.use_chunks(false).emit_summary_records(false).emit_summary_offsets(false);
                mcap(messages, options, Wire::Cdr)
            }
            Self::Sqlite(compression) => sqlite(messages, compression),
        }
    }
}

fn compress(compression: Compression, bytes: &[u8]) -> Vec<u8> {
    match compression {
        Compression::None => bytes.to_vec(),
        Compression::Lz4 => {
            let format = lz4_flex::frame::FrameInfo::new().content_checksum(true);
            let mut encoder = lz4_flex::frame::FrameEncoder::with_frame_info(format, Vec::new());
            encoder.write_all(bytes).unwrap();
            encoder.finish().unwrap()
        }
        Compression::Bz2 => {
            let mut encoder = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::best());
            encoder.write_all(bytes).unwrap();
            encoder.finish().unwrap()
        }
        Compression::Zstd => zstd::encode_all(bytes, 1).unwrap(),
    }
}

fn le32(value: usize) -> [u8; 4] {
    (value as u32).to_le_bytes()
}

fn ros1_time(nanos: i64) -> Vec<u8> {
    [nanos / 1_000_000_000, nanos % 1_000_000_000].map(|part| le32(part as usize)).concat()
}

fn ros1_fields(fields: &[(&str, &[u8])]) -> Vec<u8> {
    let field = |&(name, value): &(&str, &[u8])| {
        [&le32(name.len() + 1 + value.len()), name.as_bytes(), b"=", value].concat()
    };
    fields.iter().flat_map(field).collect()
}

fn ros1_record(op: u8, fields: &[(&str, &[u8])], data: &[u8]) -> Vec<u8> {
    let header = [ros1_fields(&[("op", &[op])]), ros1_fields(fields)].concat();
    [&le32(header.len())[..], &header, &le32(data.len()), data].concat()
}

fn ros1_connection(id: usize, message: &Message) -> Vec<u8> {
    let (checksum, definition) = message.ros1_definition();
    let topic = ("topic", message.topic.as_bytes());
    let details = ros1_fields(&[
        topic,
        ("type", message.kind().as_bytes()),
        ("md5sum", checksum.as_bytes()),
        ("message_definition", definition.as_bytes()),
        ("latching", if message.topic == "/tf_static" { b"1" } else { b"0" }),
    ]);
    ros1_record(7, &[("conn", &le32(id)), topic], &details)
}

fn ros1(messages: &[Message], compression: Compression, chunk_size: usize) -> Vec<u8> {
    let bag_header = |index: usize, connections: usize, chunks: usize| {
        let index = (index as u64).to_le_bytes();
        let fields =
            [("index_pos", &index[..]), ("conn_count", &le32(connections)), ("chunk_count", &le32(chunks))];
        [b"#ROSBAG V2.0\n".to_vec(), ros1_record(3, &fields, &[b' '; 4027])].concat()
    };
    let mut file = bag_header(0, 0, 0);
    let (mut topics, mut connections, mut chunk_infos) = (Vec::new(), Vec::new(), Vec::new());
    let (mut chunk, mut times, mut indexes) = (Vec::new(), Vec::new(), BTreeMap::<usize, Vec<u8>>::new());
    for (number, message) in messages.iter().enumerate() {
        let id = topics.iter().position(|&topic| topic == &message.topic).unwrap_or(topics.len());
        if id == topics.len() {
            topics.push(&message.topic);
            connections.push(ros1_connection(id, message));
            chunk.extend(&connections[id]);
        }
        let time = ros1_time(message.recorded);
        times.push(message.recorded);
        indexes.entry(id).or_default().extend([&time[..], &le32(chunk.len())].concat());
        chunk.extend(ros1_record(2, &[("conn", &le32(id)), ("time", &time)], &message.serialize(Wire::Ros1)));
        if chunk.len() < chunk_size && number + 1 < messages.len() {
            continue;
        }
        let (position, version) = ((file.len() as u64).to_le_bytes(), ("ver", &le32(1)[..]));
        let name = format!("{compression:?}").to_lowercase();
        let fields = [("compression", name.as_bytes()), ("size", &le32(chunk.len()))];
        file.extend(ros1_record(5, &fields, &compress(compression, &chunk)));
        let mut counts = Vec::new();
        for (id, entries) in std::mem::take(&mut indexes) {
            let (id, count) = (le32(id), le32(entries.len() / 12));
            file.extend(ros1_record(4, &[version, ("conn", &id), ("count", &count)], &entries));
            counts.extend([id, count].concat());
        }
        times.sort_unstable();
        let (start, end) = (ros1_time(times[0]), ros1_time(times[times.len() - 1]));
        let count = le32(counts.len() / 8);
        let fields = [
            version,
            ("chunk_pos", &position),
            ("start_time", &start),
            ("end_time", &end),
            ("count", &count),
        ];
        chunk_infos.push(ros1_record(6, &fields, &counts));
        chunk.clear();
        times.clear();
    }
    let header = bag_header(file.len(), connections.len(), chunk_infos.len());
    file[..header.len()].copy_from_slice(&header);
    [file, connections.concat(), chunk_infos.concat()].concat()
}

fn ros2_kind(message: &Message) -> String {
    message.kind().replace('/', "/msg/")
}

fn mcap(messages: &[Message], options: mcap::WriteOptions, wire: Wire) -> Vec<u8> {
    let mut writer = options.create(Cursor::new(Vec::new())).unwrap();
    for message in messages {
        let (kind, encoding) = if wire == Wire::Ros1 {
            (message.kind().to_owned(), "ros1")
        } else {
            (ros2_kind(message), "cdr")
        };
        let schema = writer.add_schema(&kind, "ros2msg", &[]).unwrap();
        let channel_id = writer.add_channel(schema, &message.topic, encoding, &BTreeMap::new()).unwrap();
        let log_time = message.recorded as u64;
        let header = mcap::records::MessageHeader { channel_id, sequence: 0, log_time, publish_time: 0 };
        writer.write_to_known_channel(&header, &message.serialize(wire)).unwrap();
    }
    writer.finish().unwrap();
    writer.into_inner().into_inner()
}

fn sqlite(messages: &[Message], compression: Compression) -> Vec<u8> {
    let file = tempfile::NamedTempFile::new().unwrap();
    let database = rusqlite::Connection::open(file.path()).unwrap();
    let schema = "PRAGMA synchronous = OFF; BEGIN;
        CREATE TABLE topics(id INTEGER PRIMARY KEY, name TEXT UNIQUE, type TEXT, serialization_format TEXT);
        CREATE TABLE messages(id INTEGER PRIMARY KEY, topic_id INTEGER, timestamp INTEGER, data BLOB);
        CREATE INDEX timestamp_idx ON messages (timestamp ASC);";
    database.execute_batch(schema).unwrap();
    for message in messages {
        let add_topic = "INSERT OR IGNORE INTO topics VALUES (NULL, ?, ?, 'cdr')";
        database.execute(add_topic, (&message.topic, ros2_kind(message))).unwrap();
        let add_message = "INSERT INTO messages VALUES (NULL, (SELECT id FROM topics WHERE name = ?), ?, ?)";
        let data = compress(compression, &message.serialize(Wire::Cdr));
        database.execute(add_message, (&message.topic, message.recorded, data)).unwrap();
    }
    database.execute_batch("COMMIT").unwrap();
    std::fs::read(file.path()).unwrap()
}
