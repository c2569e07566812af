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

use crate::lab::Run;
use crate::lab::journal::{Lens, Seen};
use crate::scenario::format::Protocol;

/// The ports of those who dial. Wireshark knows PANA only by its look, and would take it for another protocol on a port
/// that it has given to one. It has given none of these.
const FIRST_PORT: u16 = 61_500;
const PORTS: usize = 4000;

pub fn write(path: &Path, runs: &[Run]) -> io::Result<()> {
    let mut capture = Capture::new(BufWriter::new(File::create(path)?))?;
    for (case, run) in (1_u32..).zip(runs) {
        if !run.key_log.is_empty() {
            capture.add_tls_secrets(&run.key_log)?;
        }
        let mut parties: Vec<&str> = run.nodes.iter().map(|(name, _)| name.as_str()).collect();
        let mut dialers = HashMap::new();
        for seen in &run.record.messages {
            let way = &seen.way;
            let comment =
                [vec![format!("{}: {} to {}", run.name, way.from, way.to)], seen.fate.words()].concat().join("; ");
            let (transport, port) = match way.protocol {
                Protocol::Diameter => (Transport::Tcp, diameter::PORT),
                Protocol::Pana => (Transport::Udp, pana::PORT),
                Protocol::Mobility => (Transport::Udp, mobility::PORT),
                Protocol::Radius => {
                    (Transport::Udp, if seen.is_dynamic() { radius::DYNAMIC_PORT } else { radius::PORT })
                }
                Protocol::Eapol => {
                    capture.add_frame(seen.time, &seen.bytes, Some(&comment))?;
                    continue;
                }
            };
            let unused = FIRST_PORT + (dialers.len() % PORTS) as u16;
            let dialer = *dialers.entry(way.port).or_insert(unused);
            let ports = if way.toward_listener { [dialer, port] } else { [port, dialer] };
            let [from, to] = [(&way.from, ports[0]), (&way.to, ports[1])].map(|(name, port)| {
                let index = parties.iter().position(|known| known == name).unwrap_or_else(|| {
                    parties.push(name);
                    parties.len() - 1
                });
                SocketAddr::from((Ipv4Addr::from(10 << 24 | (case & 0xffff) << 8 | (index as u32 + 1) & 0xff), port))
            });
            capture.add(&Packet {
                time: seen.time,
                transport,
                from,
                to,
                bytes: &without_secrets(seen, &run.lens),
                comment: Some(&comment),
            })?;
        }
    }
    capture.file().flush()
}

/// A report gets passed around, so unless secrets were asked for, the MSK and its kin are overwritten with zeros.
fn without_secrets(seen: &Seen, lens: &Lens) -> Vec<u8> {
    let mut bytes = seen.bytes.to_vec();
    if lens.secrets == Secrets::Hidden && matches!(seen.way.protocol, Protocol::Radius | Protocol::Diameter) {
        let hidden = lens.of(seen).fields.into_iter().flat_map(|field| field.hidden_positions(&seen.bytes));
        hidden.for_each(|place| bytes[place].fill(0));
    }
    bytes
}
