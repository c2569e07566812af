//! The peer against the authenticator, with nothing between them.

use std::sync::{Arc, LazyLock};

use panalab_certs::{Authority, KeyKind, Subject, Validity};
use panalab_common::eap::authenticator::{Authenticated, Authenticator, Offer, Policy, Step};
use panalab_common::eap::method::{ServerMethod, md5, tls};
use panalab_common::eap::peer::{Peer, Reply};
use panalab_common::eap::{Packet, Type};
use panalab_common::pki::{self, Chain, Context, Credential, Trust, Version};
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::secret::Secret;
use rand::SeedableRng;

const PASSWORD: &[u8] = b"wonderland";

/// One user, who may use one method.
#[derive(Clone, Copy, Debug)]
pub enum Method {
    Md5,
    Tls(Version, usize),
}

fn context(subject: Subject<'_>, version: Version) -> Context {
    static CA: LazyLock<Authority> = LazyLock::new(|| Authority::new("CA", KeyKind::P256).expect("a CA"));
    let issued = CA.issue(subject, Validity::Current).expect("a certificate");
    let chain = Chain::parse(issued.certificate.as_bytes()).expect("it parses");
    let credential = Credential::new(chain, issued.key.as_bytes()).expect("its key fits");
    let trust = Trust::parse(CA.certificate().as_bytes()).expect("the CA parses");
    let clock = Arc::new(rustls::time_provider::DefaultTimeProvider);
    Context::new(credential, trust, &[version], None, clock).expect("the settings fit")
}

impl Method {
    pub fn peer(self) -> Result<Peer, Refusal> {
        Ok(Peer::new(
            "anonymous@example.net",
            match self {
                Self::Md5 => Box::new(md5::Peer::new(Secret::new(PASSWORD))),
                Self::Tls(version, size) => {
                    let context = context(Subject::User("bob@example.net"), version);
                    Box::new(tls::Peer::new(&context, pki::admit_host("aaa.example.net"), size)?)
                }
            },
        ))
    }
}

impl Policy for Method {
    fn offer(&self, _: &str) -> Result<Offer, Refusal> {
        Ok(Offer {
            methods: [if matches!(self, Self::Md5) { Type::MD5 } else { Type::TLS }].into(),
            notification: None,
        })
    }

    fn begin(&self, _: &str, _: Type, _: usize) -> Result<Box<dyn ServerMethod>, Refusal> {
        Ok(match *self {
            Self::Md5 => Box::new(md5::Server::new(Secret::new(PASSWORD))),
            Self::Tls(version, size) => {
                Box::new(tls::Server::new(&context(Subject::Host("aaa.example.net"), version), pki::admit_any(), size))
            }
        })
    }

    fn refuse(&self, _: &str, wanted: &[Type]) -> Refusal {
        Reason::MethodNotAllowed.because(format!("{wanted:?}"))
    }
}

/// `tamper` sees each packet in turn, in both directions.
pub fn converse(
    peer: &mut Peer,
    policy: Method,
    mut tamper: impl FnMut(&mut Vec<u8>),
) -> Result<Authenticated, Refusal> {
    let (mut server, mut random, mut response) = (Authenticator::new(1500), SeedableRng::seed_from_u64(1), Vec::new());
    loop {
        let mut request = match server.receive(&response, &policy, &mut random) {
            Step::Request(request) | Step::Reissue(request) => request,
            Step::Success(who) => return Ok(who),
            Step::Failure(refusal) => return Err(refusal),
        };
        tamper(&mut request);
        response = match peer.receive(&request) {
            Reply::Response(response) | Reply::Repeated(response) | Reply::Notified(response, _) => response,
            Reply::Discard => return Err(Reason::NoAnswer.because("the peer discarded it")),
        };
        tamper(&mut response);
    }
}

#[test]
fn tls_gives_both_ends_the_same_keys_at_any_packet_size() {
    for (version, size) in [Version::Tls12, Version::Tls13].into_iter().flat_map(|v| [100, 333, 1500].map(|s| (v, s))) {
        let method = Method::Tls(version, size);
        let mut peer = method.peer().unwrap();
        let who = converse(&mut peer, method, |packet| assert!(packet.len() <= size)).unwrap();
        let keys = who.keys.unwrap();
        assert_eq!((who.name.as_str(), peer.keys()), ("bob@example.net", Some(&keys)));
        assert_eq!((keys.msk.expose().len(), keys.emsk.expose().len(), keys.session_id.len()), (64, 64, 65));
    }
}

#[test]
fn a_peer_refuses_success_until_the_server_is_proven() {
    let method = Method::Tls(Version::Tls13, 1500);
    let (mut peer, mut server, mut random) =
        (method.peer().unwrap(), Authenticator::new(1500), SeedableRng::seed_from_u64(1));
    let (mut response, mut accepted) = (Vec::new(), Vec::new());
    while let Step::Request(request) = server.receive(&response, &method, &mut random) {
        let Reply::Response(next) = peer.receive(&request) else { panic!("no response") };
        accepted.push(peer.accepts_success(Some(&server.success())));
        response = next;
    }
    // Identity, Start, the server's flight, and the protected 0x00.
    assert_eq!(accepted, [false, false, false, true]);
}

#[test]
fn a_nak_cannot_select_a_method_that_is_not_offered() {
    let outcome = converse(&mut Method::Md5.peer().unwrap(), Method::Tls(Version::Tls13, 1500), |_| {});
    assert_eq!(outcome.unwrap_err().reason, Reason::MethodNotAllowed);
}

#[test]
fn a_peer_takes_no_other_method_once_its_own_has_begun() {
    let mut peer = Method::Md5.peer().unwrap();
    let challenge = Packet::Request { id: 1, kind: Type::MD5, data: &[1, 9] }.to_bytes();
    let Reply::Response(response) = peer.receive(&challenge) else { panic!("no response") };
    assert_eq!(peer.receive(&challenge), Reply::Repeated(response));
    for kind in [Type::GTC, Type::MD5] {
        assert_eq!(peer.receive(&Packet::Request { id: 2, kind, data: &[1, 9] }.to_bytes()), Reply::Discard);
    }
}

#[test]
fn five_invalid_responses_end_a_conversation() {
    let mut requests = 0;
    let wrong_identifier = |packet: &mut Vec<u8>| match packet[0] {
        1 => requests += 1,
        _ => packet[1] ^= 0x55,
    };
    let outcome = converse(&mut Method::Md5.peer().unwrap(), Method::Md5, wrong_identifier);
    assert_eq!((outcome.unwrap_err().reason, requests), (Reason::ProtocolError, 5));
}
