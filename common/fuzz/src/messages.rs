//! The parsers of what comes from the network.

use std::time::Instant;

use bytes::Bytes;

use super::Target;
use panalab_common::access::non_eap::Proof;
use panalab_common::access::{Addresses, SessionLifetimes};
use panalab_common::diameter::app::accounting::{self, AccountingPolicy, Usage};
use panalab_common::diameter::app::{mobility as binding, swx};
use panalab_common::diameter::node::{self, Connection, Node};
use panalab_common::diameter::routing::PeerRule;
use panalab_common::diameter::{self, Dictionary};
use panalab_common::eap::method::{self, sim};
use panalab_common::explain::{Explanation, Secrets};
use panalab_common::mobility::keys::Signer;
use panalab_common::mobility::message::{Body, Message, Status};
use panalab_common::pana::agent::{Agent, Path};
use panalab_common::secret::Secret;
use panalab_common::{Random, eapol, mobility, pana, radius};

const PANA: [&str; 2] = [
    include_str!("../../tests/vectors/pana-openpana-psk-relay.json"),
    include_str!("../../tests/vectors/pana-openpana-tls.json"),
];
const DIAMETER: &str = include_str!("../../tests/vectors/diameter-messages.json");

pub const TARGETS: &[Target] = &[
    Target { name: "pana", samples: || PANA.map(recorded).concat(), run: run_pana },
    Target { name: "diameter", samples: || recorded(DIAMETER), run: run_diameter },
    Target { name: "radius", samples: radius_samples, run: run_radius },
    Target { name: "eapol", samples: eapol_samples, run: |input| judge(&eapol::explain(input)) },
    Target { name: "methods", samples: method::fuzz::samples, run: method::fuzz::run },
    Target { name: "mobility", samples: mobility_samples, run: run_mobility },
];

/// What is shown to a person holds nothing that a terminal would obey.
fn judge(explanation: &Explanation) {
    assert!(!explanation.tree().replace('\n', "").contains(char::is_control));
}

fn recorded(json: &str) -> Vec<Vec<u8>> {
    json.split("\"hex\":").skip(1).filter_map(|rest| hex::decode(rest.split('"').nth(1)?).ok()).collect()
}

fn run_pana(input: &[u8]) {
    judge(&pana::explain(input));
    let (now, address) = (Instant::now(), ([192, 0, 2, 1], pana::PORT).into());
    _ = (pana::relay::unwrap(input), pana::relay::toward_agent(address, input));
    _ = Agent::new(now, Default::default(), Random::seeded(1)).receive(now, Path::direct(address, address), input);
}

fn run_diameter(input: &[u8]) {
    let (mut bytes, dictionary) = (input.to_vec(), Dictionary::standard());
    _ = diameter::frame_length(input);
    // With a wrong length, nearly every input would stop at the header.
    bytes.get_mut(1..4).into_iter().for_each(|length| length.copy_from_slice(&(input.len() as u32).to_be_bytes()[1..]));
    let bytes = Bytes::from(bytes);
    judge(&diameter::explain(&bytes, &dictionary, Secrets::Shown));
    let Some(message) = diameter::Message::parse(bytes.clone()) else { return };
    _ = (diameter::validate(&message, &dictionary), message.refusal(), SessionLifetimes::read(&message).access_time());
    _ = (Usage::read(&message).volume(), AccountingPolicy::read(&message), accounting::time_of(&message));
    _ = (Addresses::read(&message), binding::association(&message));
    let topics = [sim::Topic::Triplets, sim::Topic::Quintet { network: None, stale: None }];
    _ = topics.map(|topic| swx::read_vectors(&message, &topic));
    let (now, address) = (Instant::now(), ([192, 0, 2, 1], diameter::PORT).into());
    let mut settings = node::Settings::new("aaa.example.net", "example.net");
    settings.peers.push(PeerRule::new("*"));
    let mut node = Node::<()>::new(now, settings, 1, Random::seeded(1));
    let link = node.accepted(now, Connection::new(address, address));
    node.receive(now, link, bytes);
}

fn shared_secret() -> radius::SharedSecret {
    radius::SharedSecret::new(Secret::new(b"secret"))
}

fn radius_samples() -> Vec<Vec<u8>> {
    let (mut grant, secret) = (radius::AttributeList::default(), shared_secret());
    grant.push_vlan("7");
    grant.push_keys(&Secret::new(&[9; 64]));
    let accept = |eap: &[u8]| {
        let accept = radius::Builder::new(radius::Code::ACCESS_ACCEPT).bytes(radius::Attribute::USER_NAME, "bob");
        accept
            .eap(eap)
            .attributes(grant.iter())
            .hiding(radius::Dictionary::standard())
            .answer(1, &[7; 16], &secret)
            .ok()
    };
    eapol_samples().iter().filter_map(|frame| accept(frame.get(18..)?)).collect()
}

fn run_radius(input: &[u8]) {
    judge(&radius::explain(input, radius::Dictionary::standard(), Secrets::Shown));
    if let Ok(packet) = radius::Packet::parse(input) {
        let secret = shared_secret();
        let revealed = packet.revealed(&secret, Some(&[7; 16]), radius::Dictionary::standard());
        _ = (packet.attributes.eap(), revealed.iter().msk(), Proof::read(revealed.iter()).map(Proof::failure));
        _ = (packet.verify_request(&secret), packet.verify_answer(&secret, &[7; 16]));
    }
}

/// Frames around the recorded EAP packets, and around those of the other methods.
fn eapol_samples() -> Vec<Vec<u8>> {
    let datagrams = PANA.map(recorded).concat();
    let recorded = datagrams.iter().filter_map(|datagram| {
        let message = pana::message::Message::parse(datagram).ok()?;
        Some(message.get(pana::message::AvpCode::EAP_PAYLOAD)?.to_vec())
    });
    let frame = |eap: Vec<u8>| [&[2; 12][..], &[0x88, 0x8e, 2, 0], &(eap.len() as u16).to_be_bytes(), &eap].concat();
    recorded.chain(method::fuzz::packets()).map(frame).collect()
}

fn mobility_samples() -> Vec<Vec<u8>> {
    let (key, home) = (Secret::new(&[7; 16]), std::net::Ipv6Addr::LOCALHOST);
    let bodies = [
        Body::Update { sequence: 1, flags: 0xc000, lifetime: 9 },
        Body::Acknowledgement { status: Status::ACCEPTED, sequence: 1, lifetime: 9 },
        Body::RefreshRequest,
        Body::Switch(vec![home]),
    ];
    let seal = |body| {
        let mut message = Message::new(home, home, body);
        (message.identity, message.care_of) = (Some("bob"), Some([192, 0, 2, 1].into()));
        (message.timestamp, message.nat_refresh) = (Some(mobility::Timestamp(1)), Some(110));
        message.seal(home.into(), Signer::Server(&key))
    };
    bodies.map(seal).into()
}

fn run_mobility(input: &[u8]) {
    let mut bytes = input.to_vec();
    mobility::message::mend_checksum(&mut bytes);
    judge(&mobility::explain(&bytes));
    if let Ok(received) = mobility::message::Received::parse(&bytes) {
        assert!(!received.is_signed([192, 0, 2, 1].into(), &Secret::new(b"nobody has this key")));
    }
}
