//! RADIUS packets against the RFCs' examples, and the requester and the reply cache on a virtual clock.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use panalab_common::radius::requester::{Output, Requester, Server, Settings};
use panalab_common::radius::{
    Attribute, Authenticator, Builder, Code, Discard, Packet, Replies, SharedSecret, Sighting,
};
use panalab_common::radius::{AttributeList, Dictionary, Transport};
use panalab_common::refusal::Reason;
use panalab_common::secret::Secret;
use rand::SeedableRng;

pub const REQUEST: Authenticator = [7; 16];

pub fn secret() -> SharedSecret {
    SharedSecret::new(Secret::new(b"xyzzy5461"))
}

/// A request, and an answer to [`REQUEST`].
pub fn samples() -> [Vec<u8>; 2] {
    let request = Builder::new(Code::ACCESS_REQUEST).bytes(Attribute::USER_NAME, "bob").eap(&[2, 1, 0, 6, 1, b'b']);
    let mut grant = AttributeList::default();
    grant.push_vlan("7");
    grant.push_keys(&Secret::new(&[9; 64]));
    let accept = Builder::new(Code::ACCESS_ACCEPT).attributes(grant.iter()).hiding(Dictionary::standard());
    [
        request.request(1, REQUEST, &secret()).expect("it fits").0,
        accept.answer(1, &REQUEST, &secret()).expect("it fits"),
    ]
}

pub fn server(port: u16) -> Server {
    Server::new(SocketAddr::from(([192, 0, 2, 1], port)), secret())
}

pub fn requester() -> Requester<u32> {
    Requester::new(Settings::default(), SeedableRng::seed_from_u64(1))
}

fn next_request(requester: &mut Requester<u32>) -> (usize, SocketAddr, Vec<u8>) {
    match requester.poll() {
        Some(Output::Send { lane, to, bytes }) => (lane, to.address, bytes),
        other => panic!("{other:?}"),
    }
}

pub fn receive(requester: &mut Requester<u32>, lane: usize, from: SocketAddr, bytes: &[u8]) -> Result<(), Discard> {
    requester.receive(lane, (from, Transport::Udp), &Packet::parse(bytes)?)
}

pub fn answer(request: &[u8], code: Code, secret: &SharedSecret) -> Vec<u8> {
    let request = Packet::parse(request).expect("a packet");
    Builder::new(code).answer(request.id, request.authenticator, secret).expect("it fits")
}

#[test]
fn a_status_server_is_signed_as_in_rfc_5997() {
    let example = hex::decode("0cda00268a54f4686fb394c52866e302185d062350125a665e2e1e8411f3e243822097c84fa3").unwrap();
    let random = *Packet::parse(&example).unwrap().authenticator;
    assert_eq!(Builder::new(Code::STATUS_SERVER).request(0xda, random, &secret()).unwrap().0, example);
}

#[test]
fn the_accept_of_rfc_2865_has_the_right_authenticator_and_is_refused_as_unsigned() {
    let request: Authenticator = hex::decode("0f403f9473978057bd83d5cb98f4227a").unwrap().try_into().unwrap();
    let accept = hex::decode("0200002686fe220e7624ba2a1005f6bf9b55e0b20606000000010f06000000000e06c0a80103").unwrap();
    let accept = Packet::parse(&accept).unwrap();
    assert_eq!(accept.verify_answer(&secret(), &request), Err(Discard::Unsigned));
    assert_eq!(accept.verify_answer(&secret(), &REQUEST), Err(Discard::Forged));
}

#[test]
fn a_long_eap_packet_is_cut_and_joined_and_one_too_long_is_refused() {
    let packet = |length| Builder::new(Code::ACCESS_CHALLENGE).eap(&vec![5; length]).answer(1, &REQUEST, &secret());
    let bytes = packet(600).unwrap();
    let attributes = Packet::parse(&bytes).unwrap().attributes;
    assert_eq!(attributes.values(Attribute::EAP_MESSAGE).map(<[u8]>::len).collect::<Vec<_>>(), [253, 253, 94]);
    assert_eq!(*attributes.eap().unwrap(), [5; 600]);
    assert_eq!(packet(4090).unwrap_err().reason, Reason::ProtocolError);
}

#[test]
fn a_request_is_repeated_unchanged_and_then_goes_anew_to_the_next_server() {
    let (mut requester, start, servers) = (requester(), Instant::now(), vec![server(1), server(2)]);
    requester.send(start, 1, Builder::new(Code::ACCESS_REQUEST), servers.clone());
    let first = next_request(&mut requester);
    for _ in 0..2 {
        requester.expire(requester.deadline().unwrap());
        assert_eq!(next_request(&mut requester), first);
    }
    let now = requester.deadline().unwrap();
    assert!((5.0..6.2).contains(&(now - start).as_secs_f64()));
    requester.expire(now);
    assert!(matches!(requester.poll(), Some(Output::FailedOver(dead, _)) if dead == first.1));
    let (lane, to, second) = next_request(&mut requester);
    assert!(to.port() == 2 && second[1..20] != first.2[1..20]);
    assert_eq!(
        receive(&mut requester, lane, first.1, &answer(&first.2, Code::ACCESS_ACCEPT, &secret())),
        Err(Discard::Unasked)
    );
    receive(&mut requester, lane, to, &answer(&second, Code::ACCESS_ACCEPT, &secret())).unwrap();
    assert!(matches!(requester.poll(), Some(Output::Answer(1, Ok(answer))) if answer.code == Code::ACCESS_ACCEPT));
    for (seconds, port) in [(29, 2), (31, 1)] {
        requester.send(now + Duration::from_secs(seconds), 2, Builder::new(Code::ACCESS_REQUEST), servers.clone());
        assert_eq!(next_request(&mut requester).1.port(), port);
    }
}

#[test]
fn only_the_servers_own_answer_of_a_fitting_kind_is_taken() {
    let mut requester = requester();
    requester.send(Instant::now(), 1, Builder::new(Code::ACCESS_REQUEST), vec![server(1)]);
    let ((lane, to, request), other) = (next_request(&mut requester), SharedSecret::new(Secret::new(b"other")));
    let mut receive = |from, code, secret: &_| receive(&mut requester, lane, from, &answer(&request, code, secret));
    assert_eq!(receive(server(2).address, Code::ACCESS_ACCEPT, &secret()), Err(Discard::Unasked));
    assert_eq!(receive(to, Code::COA_ACK, &secret()), Err(Discard::Kind(Code::COA_ACK)));
    assert_eq!(receive(to, Code::ACCESS_ACCEPT, &other), Err(Discard::Forged));
    while let Some(deadline) = requester.deadline() {
        requester.expire(deadline);
    }
    let last = std::iter::from_fn(|| requester.poll()).last();
    assert!(matches!(last, Some(Output::Answer(1, Err(why))) if why.detail.ends_with("different secrets")));
}

#[test]
fn no_two_open_requests_share_a_lane_and_an_identifier() {
    let mut requester = requester();
    let places = (0..1000).map(|token| {
        requester.send(Instant::now(), token, Builder::new(Code::ACCESS_REQUEST), vec![server(1)]);
        let (lane, _, bytes) = next_request(&mut requester);
        (lane, bytes[1])
    });
    assert_eq!(places.collect::<std::collections::HashSet<_>>().len(), 1000);
}

#[test]
fn a_duplicate_has_the_same_source_identifier_and_authenticator() {
    let (mut replies, now, source) = (Replies::default(), Instant::now(), server(1).address);
    let request = |id, random| Builder::new(Code::ACCESS_REQUEST).request(id, random, &secret()).unwrap().0;
    let bytes = request(1, REQUEST);
    let first = Packet::parse(&bytes).unwrap();
    assert_eq!(replies.sight(now, source, &first), Sighting::First);
    replies.keep(source, (1, &REQUEST), &[]);
    assert_eq!(replies.sight(now, source, &first), Sighting::Waiting);
    replies.keep(source, (1, &REQUEST), b"reply");
    for (from, bytes) in
        [(server(2).address, request(1, REQUEST)), (source, request(2, REQUEST)), (source, request(1, [8; 16]))]
    {
        assert_eq!(replies.sight(now, from, &Packet::parse(&bytes).unwrap()), Sighting::First);
    }
    assert_eq!(replies.sight(now + Duration::from_secs(30), source, &first), Sighting::Answered(b"reply"));
    assert_eq!(replies.sight(now + Duration::from_secs(60), source, &first), Sighting::First);
}
