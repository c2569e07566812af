//! All the messages of a run in one pcapng file that Wireshark dissects with no set-up.
//!
//! On loopback every node has the same address and any port. So here each gets an address of its own, 10.0.CASE.NODE,
//! and listens on its protocol's registered port.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;

use panalab_common::explain::Secrets;
use panalab_common::ops::capture::{Capture, Packet, Transport};
use panalab_common::{diameter, mobility, pana, radius};

use crate::capture::{Endpoint, Message, Moment};
use crate::lab::Run;
use crate::lab::journal::Seen;
use crate::lens::Lens;
use crate::scenario::format::Protocol;

/// The ports of those who dial. Wireshark knows PANA only by its look, and would take it for another protocol on a port
/// that it has given to one. It has given none of these.
const FIRST_PORT: u16 = 61_500;
const PORTS: usize = 4000;

/// Gives the nodes and the connections of one run their addresses.
pub struct Addresses<'a> {
    case: u32,
    parties: Vec<&'a str>,
    /// The port of each connection's dialling end, by its real port.
    dialers: HashMap<u16, u16>,
}

pub fn write(path: &Path, runs: &[Run]) -> io::Result<()> {
    let mut capture = Capture::new(BufWriter::new(File::create(path)?))?;
    for (case, run) in (1_u32..).zip(runs) {
        if run.lens.secrets == Secrets::Shown && !run.key_log.is_empty() {
            capture.add_tls_secrets(&run.key_log)?;
        }
        let mut addresses = Addresses::new(run, case);
        for seen in &run.record.messages {
            let (way, message) = (&seen.way, addresses.message(seen));
            let comment =
                [vec![format!("{}: {} to {}", run.name, way.from, way.to)], seen.fate.words()].concat().join("; ");
            let (Endpoint::Socket(from), Endpoint::Socket(to)) = (message.source, message.destination) else {
                capture.add_frame(seen.time, &seen.bytes, Some(&comment))?;
                continue;
            };
            let transport = if way.protocol == Protocol::Diameter { Transport::Tcp } else { Transport::Udp };
            let bytes = &without_secrets(seen, &run.lens);
            capture.add(&Packet { time: seen.time, transport, from, to, bytes, comment: Some(&comment) })?;
        }
    }
    capture.file().flush()
}

impl<'a> Addresses<'a> {
    pub fn new(run: &'a Run, case: u32) -> Self {
        Self { case, parties: run.nodes.iter().map(|(name, _)| name.as_str()).collect(), dialers: HashMap::new() }
    }

    /// A message as the report's capture has it. Its frame is not known.
    pub fn message(&mut self, seen: &'a Seen) -> Message {
        let (way, at) =
            (&seen.way, Moment { frame: 0, time: seen.time.duration_since(std::time::UNIX_EPOCH).unwrap_or_default() });
        let port = match way.protocol {
            Protocol::Diameter => diameter::PORT,
            Protocol::Pana => pana::PORT,
            Protocol::Mobility => mobility::PORT,
            Protocol::Radius if seen.is_dynamic() => radius::DYNAMIC_PORT,
            Protocol::Radius => radius::PORT,
            Protocol::Eapol => return Message::on_ethernet(at, seen.bytes.clone()),
        };
        let unused = FIRST_PORT + (self.dialers.len() % PORTS) as u16;
        let dialer = *self.dialers.entry(way.port).or_insert(unused);
        let ports = if way.toward_listener { [dialer, port] } else { [port, dialer] };
        let flow = (self.address(&way.from, ports[0]), self.address(&way.to, ports[1]));
        Message::on_sockets(at, flow, way.protocol, seen.bytes.clone())
    }

    fn address(&mut self, name: &'a str, port: u16) -> SocketAddr {
        let index = self.parties.iter().position(|known| *known == name).unwrap_or_else(|| {
            self.parties.push(name);
            self.parties.len() - 1
        });
        (Ipv4Addr::from(10 << 24 | (self.case & 0xffff) << 8 | (index as u32 + 1) & 0xff), port).into()
    }
}

/// A report gets passed around, so unless secrets were asked for, the MSK and its kin are overwritten with zeros.
fn without_secrets(seen: &Seen, lens: &Lens) -> Vec<u8> {
    let mut bytes = seen.bytes.to_vec();
    if lens.secrets == Secrets::Hidden && matches!(seen.way.protocol, Protocol::Radius | Protocol::Diameter) {
        let hidden = seen.explain(lens).fields.into_iter().flat_map(|field| field.hidden_positions(&seen.bytes));
        hidden.for_each(|place| bytes[place].fill(0));
    }
    bytes
}
