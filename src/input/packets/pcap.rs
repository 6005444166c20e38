//! Packet captures, in pcap and pcapng. Each stream of UDP datagrams of one size becomes a topic.

use std::collections::BTreeMap;
use std::fs::File;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use etherparse::defrag::IpDefragPool;
use etherparse::{EtherType, IpNumber, NetSlice, SlicedPacket, TransportSlice, UdpSlice};
use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::blocks::interface_description::InterfaceDescriptionOption;
use pcap_file::pcapng::{Block, PcapNgReader};
use pcap_file::{DataLink, PcapError, TsResolution};

use crate::geometry::Timestamp;
use crate::input::container::{Feed, Messages, Storage, Topic, first_bytes, is_bag, numeric_order};
use crate::input::error::{BagError, Fault};
use crate::input::listing::files_in;
use crate::input::message::{Loss, Payload};
use crate::input::ros::Encoding;
use crate::warning::{WarningCode, Warnings};

/// The type of such a topic. A message is a datagram's payload.
pub(in crate::input) const UDP: &str = "udp";
const PCAP_MAGICS: [u32; 4] = [0xA1B2_C3D4, 0xD4C3_B2A1, 0xA1B2_3C4D, 0x4D3C_B2A1];
const PCAPNG_MAGIC: u32 = 0x0A0D_0D0A;
/// Other traffic may have any number of streams. Past this many, the smallest are forgotten.
const MAX_STREAMS: usize = 1024;
/// A datagram whose fragments have not all come within this many frames is lost.
const FRAGMENT_FRAMES: u64 = 256;

/// A captured frame's time, link type and bytes.
type Frame = (Timestamp, DataLink, Vec<u8>);

fn magic(file: &Path) -> Option<u32> {
    Some(u32::from_le_bytes(*first_bytes(file).ok()?.first_chunk()?))
}

pub(in crate::input) fn is_capture(file: &Path) -> bool {
    magic(file).is_some_and(|magic| magic == PCAPNG_MAGIC || PCAP_MAGICS.contains(&magic))
}

/// The captures, if `paths` are such or are one folder of them.
pub(in crate::input) fn find(paths: &[PathBuf]) -> Result<Option<Vec<PathBuf>>, BagError> {
    let mut files = match paths {
        [folder] if folder.is_dir() => {
            files_in(folder)?.into_iter().filter(|it| is_capture(it) || is_bag(it)).collect()
        }
        files => files.to_vec(),
    };
    files.sort_by_cached_key(|file| numeric_order(file));
    Ok((!files.is_empty() && files.iter().all(|file| is_capture(file))).then_some(files))
}

/// The port that a capture's `topic` was sent to.
pub(super) fn port_of(topic: &Topic) -> Option<u64> {
    if topic.kind != UDP {
        return None;
    }
    topic.name.rsplit('/').next()?.split('_').next()?.parse().ok()
}

/// Reads through the files once, to find their streams.
pub(in crate::input) fn open(files: Vec<PathBuf>) -> Result<Storage, BagError> {
    let (files, mut warnings) = (Arc::<[PathBuf]>::from(files), Warnings::default());
    let mut streams = BTreeMap::<Address, (u64, Stream)>::new();
    for datagram in Datagrams::new(files.clone()) {
        match datagram {
            Ok((time, address, _)) => {
                let new = || (0, Stream { files: files.clone(), address, span: (time, time) });
                let (count, stream) = streams.entry(address).or_insert_with(new);
                *count += 1;
                stream.span.1 = time;
            }
            Err(Loss { fault: Fault::Damaged(what), file, .. }) if !streams.is_empty() => {
                warnings.note(
                    WarningCode::BagDamaged,
                    &format!("{}: {what}; it is read as far as it goes", file.display()),
                );
            }
            Err(Loss { fault, file, .. }) => return Err(fault.in_file(&file)),
        }
        if streams.len() > MAX_STREAMS {
            let mut counts = Vec::from_iter(streams.values().map(|stream| stream.0));
            let median = *counts.select_nth_unstable(MAX_STREAMS / 2).1;
            streams.retain(|_, stream| stream.0 > median);
        }
    }
    let topic = |(count, stream): (u64, Stream)| {
        let Address { source, port, size } = stream.address;
        Topic::fed(&format!("{source}/{port}_{size}B"), UDP, count, stream)
    };
    Ok(Storage::of_feeds(
        &files[0],
        "packet capture".into(),
        streams.into_values().map(topic).collect(),
        warnings,
    ))
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Address {
    source: IpAddr,
    /// The destination's.
    port: u16,
    /// The size of the payload, in bytes.
    size: usize,
}

struct Stream {
    files: Arc<[PathBuf]>,
    address: Address,
    span: (Timestamp, Timestamp),
}

impl Feed for Stream {
    fn span(&self) -> (Timestamp, Timestamp) {
        self.span
    }

    fn messages(self: Arc<Self>, _: &Arc<Storage>, from: Timestamp) -> Messages {
        Box::new(Datagrams::new(self.files.clone()).filter_map(move |datagram| {
            match datagram {
                Ok((time, address, payload)) => (address == self.address && time >= from)
                    .then_some(Ok((time, Payload::Serialised(payload, Encoding::Packed)))),
                // It was reported when the files were opened.
                Err(Loss { fault: Fault::Damaged(_), .. }) => None,
                Err(loss) => Some(Err(loss)),
            }
        }))
    }
}

enum Capture {
    Pcap(PcapReader<File>),
    PcapNg(PcapNgReader<File>),
}

fn fault(error: PcapError) -> Fault {
    match error {
        PcapError::IoError(error) => error.into(),
        _ => Fault::Damaged("the capture is cut off or corrupt"),
    }
}

impl Capture {
    fn open(path: &Path) -> Result<Self, Fault> {
        let file = File::open(path)?;
        let is_ng = magic(path) == Some(PCAPNG_MAGIC);
        if is_ng { PcapNgReader::new(file).map(Self::PcapNg) } else { PcapReader::new(file).map(Self::Pcap) }
            .map_err(fault)
    }

    fn next(&mut self) -> Option<Result<Frame, PcapError>> {
        match self {
            Self::Pcap(reader) => {
                let header = reader.header();
                let nanos_per_tick = if header.ts_resolution == TsResolution::MicroSecond { 1000 } else { 1 };
                Some(reader.next_raw_packet()?.map(|packet| {
                    let nanos =
                        i64::from(packet.ts_sec) * 1_000_000_000 + i64::from(packet.ts_frac) * nanos_per_tick;
                    (Timestamp::from_nanos(nanos), header.datalink, packet.data.into_owned())
                }))
            }
            Self::PcapNg(reader) => loop {
                let packet = match reader.next_block()? {
                    Ok(Block::EnhancedPacket(packet)) => packet.into_owned(),
                    Ok(_) => continue,
                    Err(error) => return Some(Err(error)),
                };
                let Some(interface) = reader.packet_interface(&packet) else { continue };
                // The crate takes the ticks for nanoseconds, whatever the interface says that they are.
                let digits = interface.options.iter().find_map(|option| match option {
                    InterfaceDescriptionOption::IfTsResol(digits) => Some(*digits),
                    _ => None,
                });
                let nanos = packet.timestamp.as_nanos()
                    * 10_u128.pow(9_u8.saturating_sub(digits.unwrap_or(6)).into());
                let time = Timestamp::from_nanos(nanos.try_into().unwrap_or(i64::MAX));
                return Some(Ok((time, interface.linktype, packet.data.into_owned())));
            },
        }
    }
}

/// The UDP datagrams of some captures, with their fragments joined. A fault ends its own file.
struct Datagrams {
    files: Arc<[PathBuf]>,
    /// The number of the file that is open, or is next.
    file: usize,
    capture: Option<Capture>,
    fragments: IpDefragPool<u64, ()>,
    frames: u64,
}

impl Datagrams {
    fn new(files: Arc<[PathBuf]>) -> Self {
        Self { files, file: 0, capture: None, fragments: IpDefragPool::new(), frames: 0 }
    }

    /// The next datagram of the file that is open; `None` at its end.
    fn next_in_file(&mut self) -> Result<Option<(Timestamp, Address, Vec<u8>)>, Fault> {
        loop {
            let capture = match &mut self.capture {
                Some(capture) => capture,
                None => self.capture.insert(Capture::open(&self.files[self.file])?),
            };
            let Some((time, link, frame)) = capture.next().transpose().map_err(fault)? else {
                return Ok(None);
            };
            if let Some((address, payload)) = self.datagram(link, &frame) {
                return Ok(Some((time, address, payload)));
            }
        }
    }

    fn datagram(&mut self, link: DataLink, frame: &[u8]) -> Option<(Address, Vec<u8>)> {
        let packet = match link {
            DataLink::ETHERNET => SlicedPacket::from_ethernet(frame),
            DataLink::LINUX_SLL => SlicedPacket::from_linux_sll(frame),
            // Linux's second cooked header: the protocol comes first, in 20 bytes.
            link if u32::from(link) == 276 => SlicedPacket::from_ether_type(
                EtherType(u16::from_be_bytes(*frame.first_chunk()?)),
                frame.get(20..)?,
            ),
            DataLink::NULL | DataLink::LOOP => SlicedPacket::from_ip(frame.get(4..)?),
            _ => SlicedPacket::from_ip(frame),
        }
        .ok()?;
        let source = match packet.net.as_ref()? {
            NetSlice::Ipv4(ip) => IpAddr::V4(ip.header().source_addr()),
            NetSlice::Ipv6(ip) => IpAddr::V6(ip.header().source_addr()),
            _ => return None,
        };
        let of = |udp: &UdpSlice| {
            (
                Address { source, port: udp.destination_port(), size: udp.payload().len() },
                udp.payload().to_vec(),
            )
        };
        if let Some(TransportSlice::Udp(udp)) = &packet.transport {
            return Some(of(udp));
        }
        self.frames += 1;
        if self.frames.is_multiple_of(FRAGMENT_FRAMES) {
            self.fragments.retain(|&frame| frame + FRAGMENT_FRAMES > self.frames);
        }
        let whole = self.fragments.process_sliced_packet(&packet, self.frames, ()).ok()??;
        let is_udp = whole.ip_number == IpNumber::UDP;
        let datagram =
            if is_udp { UdpSlice::from_slice(&whole.payload).ok().map(|udp| of(&udp)) } else { None };
        self.fragments.return_buf(whole);
        datagram
    }
}

impl Iterator for Datagrams {
    type Item = Result<(Timestamp, Address, Vec<u8>), Loss>;

    fn next(&mut self) -> Option<Self::Item> {
        while self.file < self.files.len() {
            let next = self.next_in_file();
            if let Ok(Some(datagram)) = next {
                return Some(Ok(datagram));
            }
            self.file += 1;
            self.capture = None;
            if let Err(fault) = next {
                return Some(Err(Loss {
                    fault,
                    time: Timestamp::default(),
                    file: self.files[self.file - 1].clone(),
                }));
            }
        }
        None
    }
}
