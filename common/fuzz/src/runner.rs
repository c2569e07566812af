//! The runner's parsers: captures and scenario files.

use std::time::UNIX_EPOCH;

use panalab_common::ops::capture::{Capture, Packet, Transport};

use super::{Target, targets, texts, with_file};

const SCENARIOS: [&str; 3] = [
    include_str!("../../../scenarios/runner/samples/scenarios/lossy.toml"),
    include_str!("../../../scenarios/runner/samples/scenarios/radius.toml"),
    r#"matrix.kind = [{ name = "DER", code = 3 }, { name = "STR", code = 1 }]
aaa.home.user = [{ name = "a@example.net", methods = ["md5"], password = "$${p}" }]
[[step]]
repeat = 2
[[step.steps]]
send = { to = "home", message = "${kind.name}", flags = "R P", avps = { Auth-Request-Type = "${kind.code}", AVP-9 = { hex = "00" } } }
expect.messages = [{ is = "DEA 5005", count = [0, 1], has = { "Failed-AVP/EAP-Payload" = true, Result-Code = "<= 5005" } }]
"#,
];

pub const TARGETS: &[Target] = &[
    Target { name: "capture", samples: captures, run: |input| with_file(input, panalab_runner::explain_silently) },
    Target {
        name: "scenario",
        samples: || texts(&SCENARIOS),
        run: |input| with_file(input, panalab_runner::parse_scenario),
    },
];

/// A pcapng file for each of three protocols, and a pcap file with a Diameter message in two SCTP chunks.
fn captures() -> Vec<Vec<u8>> {
    let samples = |name| targets().iter().find(|target| target.name == name).map(|target| (target.samples)());
    let capture = |(name, transport)| {
        let mut file = Vec::new();
        let mut capture = Capture::new(&mut file).expect("it is in memory");
        for bytes in samples(name).unwrap_or_default().iter().take(4) {
            let [from, to] = [1, 2].map(|host| ([192, 0, 2, host], 9).into());
            capture.add(&Packet { time: UNIX_EPOCH, transport, from, to, bytes, comment: Some("x") }).expect("it fits");
        }
        drop(capture);
        file
    };
    let sctp = "d4c3b2a1 02000400 00000000 00000000 ffff0000 65000000 01000000 00000000 6c000000 6c000000 \
        4500006c 00000000 09840000 c0000201 c0000202 0f1c0f1c 00000001 00000000 \
        00020024 00000001 00000000 0000002e 0100002c 80000118 00000000 00000001 00000002 \
        00010028 00000002 00000000 0000002e 00000108 4000000b 6e617300 00000128 4000000b 6f726700";
    let own = [("pana", Transport::Udp), ("radius", Transport::Udp), ("diameter", Transport::Tcp)].map(capture);
    own.into_iter().chain(hex::decode(sctp.replace(' ', ""))).collect()
}
