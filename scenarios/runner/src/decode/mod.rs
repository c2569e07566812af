//! `panalab decode`: finds our protocols in a capture by their bytes, on any port, and explains them.

mod frames;
mod sctp;
mod tcp;

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use etherparse::{IpNumber, TcpSlice, UdpSlice};
use panalab_common::diameter::{self, frame_length};
use panalab_common::explain::Secrets;
use panalab_common::pana::{self, message::Message};
use panalab_common::runtime::cli::{Exit, Failure, Logging, Results};
use panalab_common::runtime::config::load_dictionaries;
use serde_json::json;
use tracing::warn;

use crate::lab::journal::Lens;
use crate::scenario::format::Protocol;

#[derive(clap::Args)]
pub struct Options {
    /// A pcap or pcapng file
    file: PathBuf,
    /// Another Diameter dictionary, in our format or in Wireshark's XML
    #[arg(long, value_name = "FILE")]
    dictionary: Vec<PathBuf>,
    /// Show keys and passwords
    #[arg(long)]
    secrets: bool,
}

/// One IP packet's payload.
pub struct Packet<'a> {
    pub frame: usize,
    pub time: Duration,
    pub comment: Option<&'a str>,
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: IpNumber,
    pub payload: &'a [u8],
}

/// From where, and to where.
pub type Flow = (SocketAddr, SocketAddr);

#[derive(Default)]
struct Finder {
    tcp: tcp::Streams,
    sctp: sctp::Associations,
}

pub fn run(options: &Options, results: Results, logging: &Logging) -> Result<Exit, Failure> {
    let secrets = if options.secrets { Secrets::Shown } else { Secrets::Hidden };
    let lens = Lens { dictionary: load_dictionaries(&options.dictionary)?, secrets };
    let (mut finder, mut first, mut counts) = (Finder::default(), None, [0, 0]);
    let mut show = |(frame, time): (usize, Duration),
                    comment: Option<&str>,
                    (source, destination): Flow,
                    protocol: Protocol,
                    bytes: &Bytes| {
        let message = lens.explain(protocol, bytes);
        counts[usize::from(protocol == Protocol::Diameter)] += 1;
        let offset = time.saturating_sub(*first.get_or_insert(time)).as_secs_f64();
        let remark = comment.map(|text| format!("  # {text}")).unwrap_or_default();
        let mut lines =
            vec![format!("{frame:>6} {offset:>11.6}  {source} → {destination}  {}{remark}", message.headline())];
        if logging.verbose {
            lines.push(format!("{:8}{} ({})", "", message.purpose, message.reference));
            lines.extend(message.tree().lines().map(|line| format!("{:8}{line}", "")));
        }
        const END_OF_9999: Duration = Duration::from_secs(253_402_300_799);
        let time = humantime::format_rfc3339_micros(UNIX_EPOCH + time.min(END_OF_9999)).to_string();
        let mut object =
            json!({ "frame": frame, "time": time, "source": source, "destination": destination, "comment": comment });
        if let (Some(object), serde_json::Value::Object(rest)) = (object.as_object_mut(), json!(message)) {
            object.extend(rest);
        }
        results.print(object, &lines);
    };
    let mut last = (0, Duration::ZERO);
    let read = frames::read(&options.file, |packet| {
        last = (packet.frame, packet.time);
        finder
            .messages(packet)
            .into_iter()
            .for_each(|(flow, protocol, bytes)| show(last, packet.comment, flow, protocol, &bytes));
    });
    finder.tcp.finish().into_iter().for_each(|(flow, bytes)| show(last, None, flow, Protocol::Diameter, &bytes));
    let frames = read?;
    if finder.tcp.gaps > 0 {
        warn!(
            event = "gaps",
            count = finder.tcp.gaps,
            "parts of Diameter streams are missing from the capture: {}",
            finder.tcp.gaps
        );
    }
    if !results.json {
        results.print(
            json!(null),
            &[format!("{} PANA and {} Diameter messages in {frames} frames", counts[0], counts[1])],
        );
    }
    Ok(Exit::Success)
}

impl Finder {
    fn messages(&mut self, packet: &Packet<'_>) -> Vec<(Flow, Protocol, Bytes)> {
        let Some(&[a, b, c, d]) = packet.payload.first_chunk() else { return Vec::new() };
        let flow = (
            SocketAddr::new(packet.source, u16::from_be_bytes([a, b])),
            SocketAddr::new(packet.destination, u16::from_be_bytes([c, d])),
        );
        let (protocol, messages) = match packet.protocol {
            IpNumber::UDP => {
                let datagram = UdpSlice::from_slice(packet.payload).ok().map(|udp| udp.payload());
                let on_port = [flow.0.port(), flow.1.port()].contains(&pana::PORT);
                let is_pana = |bytes: &&[u8]| {
                    on_port
                        || bytes.starts_with(&[0, 0])
                            && Message::parse(bytes).is_ok_and(|message| message.header.kind.name().is_some())
                };
                (Protocol::Pana, datagram.filter(is_pana).map(Bytes::copy_from_slice).into_iter().collect())
            }
            IpNumber::TCP => (
                Protocol::Diameter,
                TcpSlice::from_slice(packet.payload).map(|segment| self.tcp.add(flow, &segment)).unwrap_or_default(),
            ),
            IpNumber::SCTP => (Protocol::Diameter, self.sctp.add(flow, packet.payload)),
            _ => return Vec::new(),
        };
        messages.into_iter().map(|bytes| (flow, protocol, bytes)).collect()
    }
}

/// Whether bytes begin as only a Diameter message would: the version, a length that can be, no reserved flag, and a
/// first AVP that fits. `None` until there are enough to tell.
pub fn begins_diameter(bytes: &[u8]) -> Option<bool> {
    if bytes.first().is_some_and(|version| *version != 1) {
        return Some(false);
    }
    let start: &[u8; diameter::HEADER + 8] = bytes.first_chunk()?;
    let first_avp = u32::from_be_bytes([0, start[25], start[26], start[27]]) as usize;
    let fits = |length: usize| length.is_multiple_of(4) && (8..=length - diameter::HEADER).contains(&first_avp);
    Some(frame_length(bytes).ok().flatten().is_some_and(fits) && start[4] & 0x0f == 0 && start[24] & 0x1f == 0)
}
