//! `panalab decode`: finds our protocols in a capture by their bytes, on any port, and explains them.

mod frames;
mod recent;
mod sctp;
mod tcp;

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use etherparse::{IpNumber, TcpSlice, UdpSlice};
use panalab_common::config::load_dictionaries;
use panalab_common::diameter::{self, frame_length};
use panalab_common::eapol::Mac;
use panalab_common::explain::Secrets;
use panalab_common::ops::cli::{Exit, Failure, Logging, Results};
use panalab_common::pana::{self, message::Message};
use panalab_common::{mobility, radius};
use serde_json::json;
use tracing::warn;

use crate::lab::journal::Lens;
use crate::scenario::format::Protocol;

#[derive(clap::Args)]
pub struct Options {
    /// A pcap or pcapng file
    file: PathBuf,
    /// Another Diameter dictionary, in our format, or in Wireshark's or go-diameter's XML
    #[arg(long, value_name = "FILE")]
    dictionary: Vec<PathBuf>,
    /// Show keys and passwords
    #[arg(long)]
    secrets: bool,
}

/// One frame of the capture.
pub struct Packet<'a> {
    pub frame: usize,
    pub time: Duration,
    pub comment: Option<&'a str>,
    pub payload: Payload<'a>,
}

#[derive(Clone, Copy)]
pub enum Payload<'a> {
    Ip {
        source: IpAddr,
        destination: IpAddr,
        protocol: IpNumber,
        bytes: &'a [u8],
    },
    /// With an Ethernet header.
    Eapol(&'a [u8]),
}

/// Those of authentication, accounting and dynamic authorization, and the ones that were used before them.
const RADIUS_PORTS: [u16; 6] = [radius::PORT, radius::ACCOUNTING_PORT, radius::DYNAMIC_PORT, 1645, 1646, 1700];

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
    let (mut finder, mut first, mut counts) = (Finder::default(), None, [0; 5]);
    let mut show = |(frame, time): (usize, Duration),
                    comment: Option<&str>,
                    [source, destination]: [String; 2],
                    protocol: Protocol,
                    bytes: &Bytes| {
        let message = lens.explain(protocol, bytes);
        counts[protocol as usize] += 1;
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
    let ends = |(source, destination): Flow| [source.to_string(), destination.to_string()];
    let read = frames::read(&options.file, |packet| {
        last = (packet.frame, packet.time);
        match packet.payload {
            Payload::Ip { source, destination, protocol, bytes } => {
                for (flow, protocol, bytes) in finder.messages([source, destination], protocol, bytes) {
                    show(last, packet.comment, ends(flow), protocol, &bytes);
                }
            }
            Payload::Eapol(frame) => {
                let address = |place: usize| {
                    frame.as_chunks().0.get(place).map(|bytes| Mac(*bytes)).unwrap_or_default().to_string()
                };
                show(last, packet.comment, [1, 0].map(address), Protocol::Eapol, &Bytes::copy_from_slice(frame));
            }
        }
    });
    finder.tcp.finish().into_iter().for_each(|(flow, bytes)| show(last, None, ends(flow), Protocol::Diameter, &bytes));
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
        let [diameter, pana, radius, eapol, mobility] = counts;
        let mobility = if mobility > 0 { format!("{mobility} Mobile IPv6, ") } else { String::new() };
        let total = format!(
            "{mobility}{pana} PANA, {eapol} EAPOL, {radius} RADIUS and {diameter} Diameter messages in {frames} frames"
        );
        results.print(json!(null), &[total]);
    }
    Ok(Exit::Success)
}

/// All the work of [`run`] on what a file holds.
pub fn explain_silently(file: &std::path::Path) {
    let (lens, mut finder) =
        (Lens { dictionary: diameter::Dictionary::standard(), secrets: Secrets::Shown }, Finder::default());
    _ = frames::read(file, |packet| match packet.payload {
        Payload::Ip { source, destination, protocol, bytes } => {
            for (_, protocol, bytes) in finder.messages([source, destination], protocol, bytes) {
                lens.explain(protocol, &bytes);
            }
        }
        Payload::Eapol(frame) => drop(lens.explain(Protocol::Eapol, &Bytes::copy_from_slice(frame))),
    });
    finder.tcp.finish();
}

impl Finder {
    fn messages(
        &mut self,
        [source, destination]: [IpAddr; 2],
        protocol: IpNumber,
        payload: &[u8],
    ) -> Vec<(Flow, Protocol, Bytes)> {
        let Some(&[a, b, c, d]) = payload.first_chunk() else { return Vec::new() };
        let ports = [u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d])];
        let flow = (SocketAddr::new(source, ports[0]), SocketAddr::new(destination, ports[1]));
        let messages = match protocol {
            IpNumber::UDP => {
                let datagram = UdpSlice::from_slice(payload).ok().map(|udp| udp.payload());
                let found = |bytes| Some((flow, recognize(bytes, ports)?, Bytes::copy_from_slice(bytes)));
                return datagram.and_then(found).into_iter().collect();
            }
            IpNumber::TCP => {
                TcpSlice::from_slice(payload).map(|segment| self.tcp.add(flow, &segment)).unwrap_or_default()
            }
            IpNumber::SCTP => self.sctp.add(flow, payload).into_iter().map(|bytes| (flow, bytes)).collect(),
            _ => Vec::new(),
        };
        messages.into_iter().map(|(flow, bytes)| (flow, Protocol::Diameter, bytes)).collect()
    }
}

/// By its look; or by its port, and then it may well be malformed.
fn recognize(datagram: &[u8], ports: [u16; 2]) -> Option<Protocol> {
    let is_pana = datagram.starts_with(&[0, 0])
        && Message::parse(datagram).is_ok_and(|message| message.header.kind.name().is_some());
    let is_radius = radius::Packet::parse(datagram).is_ok_and(|packet| {
        packet.code.name().is_some()
            && size_of::<radius::Authenticator>() + 4 + packet.attributes.0.len() == datagram.len()
    });
    match () {
        _ if mobility::message::Received::parse(datagram).is_ok() || ports.contains(&mobility::PORT) => {
            Some(Protocol::Mobility)
        }
        _ if is_pana || (!is_radius && ports.contains(&pana::PORT)) => Some(Protocol::Pana),
        _ => (is_radius || ports.iter().any(|port| RADIUS_PORTS.contains(port))).then_some(Protocol::Radius),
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
