//! The fuzz target of the methods, which reaches inside the tunnels too.
//!
//! An input's first byte picks a method and a side. Then come that side's packets, each after a length of two bytes.

use std::sync::Arc;

use super::tls::fragment::{Fragment, Fragments};
use super::*;
use crate::eap::Packet;
use crate::secret::Secret;
use crate::usim::{Amf, Card, Sqn, SubscriberKey};
use crate::wire::Reader;

const METHODS: [Type; 7] = [Type::MD5, Type::GTC, Type::MSCHAPV2, Type::PSK, Type::SIM, Type::AKA, Type::AKA_PRIME];
const IDENTITY: &str = "001010000000001";

pub fn samples() -> Vec<Vec<u8>> {
    let input = |choice: usize, packets: Vec<Vec<u8>>| {
        let framed = packets.iter().flat_map(|data| [&(data.len() as u16).to_be_bytes(), &data[..]].concat());
        Vec::from_iter([choice as u8].into_iter().chain(framed))
    };
    let own = METHODS.into_iter().flat_map(converse).enumerate().map(|(choice, packets)| input(choice, packets));
    let inside = [&b"\0\0\0\x01\x40\0\0\x0bbob\0"[..], b"\x80\x03\0\x02\0\x01", b"\xc0\0\0\0\x02a", b"\0b"];
    own.chain([input(2 * METHODS.len(), inside.map(Vec::from).into())]).collect()
}

/// Whole packets of each method.
pub fn packets() -> Vec<Vec<u8>> {
    let whole = |kind| {
        converse(kind).concat().into_iter().map(move |data| Packet::Request { id: 1, kind, data: &data }.to_bytes())
    };
    METHODS.into_iter().flat_map(whole).collect()
}

pub fn run(input: &[u8]) {
    let mut reader = Reader::new(input);
    let choice = usize::from(reader.u8().unwrap_or(0)) % (2 * METHODS.len() + 1);
    let packets = (1..=u8::MAX).zip(std::iter::from_fn(|| reader.u16().and_then(|length| reader.take(length.into()))));
    match (METHODS.get(choice / 2).map(|kind| sides(*kind)), choice % 2) {
        (Some((mut peer, _)), 0) => packets.for_each(|(id, data)| drop(peer.process(id, data))),
        (Some((_, mut server)), _) => {
            server.start(1, &mut Random::seeded(1));
            packets.map_while(|(id, data)| serve(&mut *server, id, data)).for_each(drop);
        }
        (None, _) => {
            let mut fragments = Fragments::new(100);
            for (_, data) in packets {
                _ = (ttls::avp::Avps::parse(data).map(|avps| avps.eap()), peap::tlv::Tlvs::parse(data));
                _ = Fragment::parse(data).map(|fragment| fragments.receive(&fragment));
            }
        }
    }
}

fn key() -> SubscriberKey {
    SubscriberKey::with_op([1; 16], [2; 16])
}

fn sides(kind: Type) -> (Box<dyn PeerMethod>, Box<dyn ServerMethod>) {
    let (secret, random) = (|| Secret::new(&[7; 16]), &mut Random::seeded(2));
    let lookup: Lookup = Arc::new(move |name| {
        Ok(Account { name: name.into(), password: StoredPassword::in_clear(secret()), inner: Vec::new() })
    });
    match kind {
        Type::MD5 => (Box::new(md5::Peer::new(secret())), Box::new(md5::Server::new(secret()))),
        Type::GTC => {
            (Box::new(gtc::Peer::new(secret())), Box::new(gtc::Server::new(StoredPassword::in_clear(secret()))))
        }
        Type::MSCHAPV2 => (
            Box::new(mschapv2::Peer::new("bob", secret(), random)),
            Box::new(mschapv2::Server::new(NtHash::of(secret().expose()))),
        ),
        Type::PSK => (Box::new(psk::Peer::new("bob", secret(), random)), Box::new(psk::Server::new("aaa", lookup))),
        _ => {
            let identity = sim::permanent_identity(kind, IDENTITY.parse().expect("it is an IMSI"), None);
            let aliases = Arc::new(sim::Aliases::new(&[7; 16]));
            let card = Card::new(key(), Sqn::new(0).expect("it is small"));
            let usim_state = Arc::new(sim::UsimState::new(sim::Memory { card, pseudonyms: Default::default() }, None));
            let peer = sim::Peer::new(&identity, sim::Preferences::new(kind), usim_state, random);
            (Box::new(peer), Box::new(sim::Server::new(kind, &identity, Default::default(), aliases)))
        }
    }
}

/// The next request, unless the method has ended.
fn serve(server: &mut dyn ServerMethod, id: u8, data: &[u8]) -> Option<Vec<u8>> {
    let mut step = server.process(id, data).ok()?;
    while let ServerStep::Ask(query) = step {
        let quintet = |amf| key().quintet([3; 16], Sqn::new(64).expect("it is small"), Amf(amf));
        let finding = match query.topic {
            sim::Topic::Triplets => sim::Finding::Triplets([1, 2, 3].map(|n| key().triplet([n; 16])).into()),
            sim::Topic::Quintet { network: Some(name), .. } => {
                sim::Finding::Quintet(quintet(0x8000).bound_to(name.as_bytes()))
            }
            sim::Topic::Quintet { .. } => sim::Finding::Quintet(quintet(0)),
            sim::Topic::Authorization => sim::Finding::Authorized,
        };
        step = server.supply(id, Ok(finding)).ok()?;
    }
    match step {
        ServerStep::Request(data) => Some(data),
        ServerStep::Ignore => Some(Vec::new()),
        _ => None,
    }
}

/// The requests and the responses of one authentication.
fn converse(kind: Type) -> [Vec<Vec<u8>>; 2] {
    let ((mut peer, mut server), [mut requests, mut responses]) = (sides(kind), [Vec::new(), Vec::new()]);
    let mut next = Some(server.start(1, &mut Random::seeded(1)));
    for id in 1..9 {
        let Some(request) = next else { break };
        let response = peer.process(id, &request).expect("the request is sound");
        next = serve(&mut *server, id, &response);
        requests.push(request);
        responses.push(response);
    }
    [requests, responses]
}
