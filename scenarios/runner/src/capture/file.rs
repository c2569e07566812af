//! Reads the frames of a pcap or pcapng file, which may be compressed with gzip, or come from standard input.

use std::fs::File;
use std::io::{self, BufReader, Cursor, IsTerminal, Read};
use std::ops::ControlFlow;
use std::path::Path;
use std::time::Duration;

use flate2::bufread::MultiGzDecoder;
use indicatif::{ProgressBar, ProgressStyle};
use panalab_common::ops::cli::Failure;
use pcap_file::DataLink;
use pcap_file::pcap::{PcapReader, PcapTsResolution};
use pcap_file::pcapng::blocks::enhanced_packet::EnhancedPacketOption;
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use pcap_file::pcapng::{Block, PcapNgReader};

use super::packets::Packets;
use super::{Event, Moment};

const PCAPNG: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];
const GZIP: [u8; 2] = [0x1f, 0x8b];
/// The first bytes of the other compressed formats, and the command that unpacks each.
const COMPRESSED: [(&[u8], &str); 5] = [
    (b"\x28\xb5\x2f\xfd", "zstdcat"),
    (b"\xfd7zX", "xzcat"),
    (b"BZh", "bzcat"),
    (b"\x04\x22\x4d\x18", "lz4cat"),
    (b"PK\x03\x04", "unzip -p"),
];
const DECRYPTION_SECRETS_BLOCK: u32 = 10;
const TLS_KEY_LOG: u32 = 0x544c_534b;

/// A capture whose header has been read.
pub struct Capture {
    pub name: String,
    /// Shows how much of the file has been read. It is drawn only on a terminal.
    pub progress: ProgressBar,
    /// The capture comes through a pipe, and may still be in progress.
    pub is_live: bool,
    format: Format,
}

enum Format {
    Pcap(PcapReader<Box<dyn Read>>),
    PcapNg(PcapNgReader<Box<dyn Read>>),
}

/// How the reading of a capture ended.
pub struct End {
    pub last: Moment,
    /// The error, if the file is damaged. All that precedes the damage has been read.
    pub damage: Option<Failure>,
}

impl Capture {
    /// The path `-` is standard input.
    pub fn open(path: &Path) -> Result<Self, Failure> {
        let is_input = path == Path::new("-");
        let name = if is_input { "standard input".into() } else { path.display().to_string() };
        let failure = |text: String| Failure::usage(format!("{name}: {text}"));
        let unreadable = |error: io::Error| failure(format!("cannot be read: {error}"));
        if is_input && io::stdin().is_terminal() {
            return Err(failure(
                "it is a terminal; pipe a capture into it, as in `tcpdump -U -w - | panalab …`".into(),
            ));
        }
        let file = if is_input {
            std::os::fd::AsFd::as_fd(&io::stdin()).try_clone_to_owned().map(File::from)
        } else {
            File::open(path)
        };
        let file = file.map_err(unreadable)?;
        let length = file.metadata().ok().filter(|metadata| metadata.is_file()).map(|metadata| metadata.len());
        let progress = progress_bar(length);
        let (mut magic, mut input) = peek(progress.wrap_read(file)).map_err(unreadable)?;
        if magic.starts_with(&GZIP) {
            (magic, input) = peek(MultiGzDecoder::new(BufReader::with_capacity(1 << 16, input))).map_err(unreadable)?;
        }
        let format = if magic == PCAPNG {
            PcapNgReader::new(input).ok().map(Format::PcapNg)
        } else {
            PcapReader::new(input).ok().map(Format::Pcap)
        };
        let format = format.ok_or_else(|| match COMPRESSED.iter().find(|(start, _)| magic.starts_with(start)) {
            Some((_, command)) => failure(format!("only gzip is unpacked; use `{command} FILE | panalab … -`")),
            None if magic.is_empty() => failure("it is empty, and so is neither pcap nor pcapng".into()),
            None => failure("it is neither pcap nor pcapng; `editcap -F pcapng` converts other formats".into()),
        })?;
        Ok(Self { name, progress, is_live: length.is_none(), format })
    }

    /// Hands over each event until `take` breaks, and then warns of all that was skipped.
    pub fn read(mut self, take: impl FnMut(Event<'_>) -> ControlFlow<()>) -> End {
        let mut packets = Packets::new(take);
        let outcome = match &mut self.format {
            Format::Pcap(reader) => read_pcap(reader, &mut packets),
            Format::PcapNg(reader) => read_pcapng(reader, &mut packets),
        };
        let (last, skipped) = packets.finish();
        self.progress.finish_and_clear();
        skipped.warn();
        let place = if last.frame == 0 {
            "before its first frame".into()
        } else {
            format!("after frame {}, of {}", last.frame, last.date())
        };
        let damage = outcome
            .err()
            .map(|error| Failure::usage(format!("{}: it is damaged or cut short {place}: {error}", self.name)));
        End { last, damage }
    }
}

fn progress_bar(length: Option<u64>) -> ProgressBar {
    let template = if length.is_some() { "{bar:30} {bytes} of {total_bytes}" } else { "{bytes} read" };
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    match length {
        _ if !tracing::enabled!(tracing::Level::INFO) => ProgressBar::hidden(),
        Some(length) => ProgressBar::new(length).with_style(style),
        None => ProgressBar::no_length().with_style(style),
    }
}

/// The first four bytes, and a reader that still begins with them.
fn peek(mut input: impl Read + 'static) -> io::Result<(Vec<u8>, Box<dyn Read>)> {
    let mut magic = Vec::new();
    (&mut input).take(4).read_to_end(&mut magic)?;
    Ok((magic.clone(), Box::new(Cursor::new(magic).chain(input))))
}

fn read_pcap(
    reader: &mut PcapReader<impl Read>,
    packets: &mut Packets<impl FnMut(Event<'_>) -> ControlFlow<()>>,
) -> Result<(), String> {
    let header = reader.header();
    let tick = if header.ts_resolution == PcapTsResolution::MicroSecond {
        Duration::from_micros(1)
    } else {
        Duration::from_nanos(1)
    };
    while let Some(packet) = reader.next_raw_packet().filter(|_| packets.is_wanted()) {
        let packet = packet.map_err(|error| error.to_string())?;
        let time = Duration::from_secs(packet.ts_sec.into()) + tick * packet.ts_frac;
        packets.add_frame(Some(header.datalink), time, &packet.data, packet.orig_len, None);
    }
    Ok(())
}

fn read_pcapng(
    reader: &mut PcapNgReader<impl Read>,
    packets: &mut Packets<impl FnMut(Event<'_>) -> ControlFlow<()>>,
) -> Result<(), String> {
    while let Some(block) = reader.next_block().filter(|_| packets.is_wanted()) {
        let (block, state) = block.map_err(|error| error.to_string())?;
        let link = |interface: u32| -> Option<DataLink> { Some(state.interfaces().get(interface as usize)?.linktype) };
        match block {
            Block::EnhancedPacket(packet) => {
                let comment = packet.options.iter().find_map(|option| match option {
                    EnhancedPacketOption::Common(CommonOption::Comment(text)) => Some(Box::from(&**text)),
                    _ => None,
                });
                packets.add_frame(
                    link(packet.interface_id),
                    packet.timestamp,
                    &packet.data,
                    packet.original_len,
                    comment,
                );
            }
            Block::SimplePacket(packet) => {
                packets.add_frame(link(0), Duration::ZERO, &packet.data, packet.original_len, None)
            }
            Block::Packet(packet) => {
                packets.add_frame(
                    link(packet.interface_id.into()),
                    packet.timestamp,
                    &packet.data,
                    packet.original_len,
                    None,
                );
            }
            Block::Unknown(block) if block.type_ == DECRYPTION_SECRETS_BLOCK => {
                tls_secrets(&block.value).into_iter().for_each(|lines| packets.emit(Event::TlsSecrets(lines)));
            }
            _ => {}
        }
    }
    Ok(())
}

/// The key log in a Decryption Secrets Block of either byte order.
fn tls_secrets(block: &[u8]) -> Option<&[u8]> {
    let ([kind, length, ..], _) = block.as_chunks::<4>() else { return None };
    let number = [u32::from_le_bytes, u32::from_be_bytes].into_iter().find(|number| number(*kind) == TLS_KEY_LOG)?;
    block.get(8..)?.get(..number(*length) as usize)
}
