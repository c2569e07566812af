//! The peer against the authenticator, with nothing between them.

use std::sync::{Arc, LazyLock};

use panalab_certs::{Authority, KeyKind, Subject, Validity};
use panalab_common::Random;
use panalab_common::eap::authenticator::{Authenticated, Authenticator, Offer, Policy, Step};
use panalab_common::eap::method::{
    Account, Inner, Login, Lookup, PeerMethod, ServerMethod, StoredPassword, md5, peap, psk, tls, ttls,
};
use panalab_common::eap::peer::{Peer, Reply};
use panalab_common::eap::{Packet, Type};
use panalab_common::pki::{self, Chain, Context, Credential, Trust, Version};
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::secret::Secret;
use rand::SeedableRng;

pub const USER: &str = "bob@example.net";
/// Sixteen bytes, so that it is a key for EAP-PSK too.
pub const PASSWORD: &[u8] = "wönderland 🔑".as_bytes();
pub const VERSIONS: [Version; 2] = [Version::Tls12, Version::Tls13];

/// One user, who may use one method.
#[derive(Clone, Copy, Debug)]
pub enum Method {
    Md5,
    Psk,
    /// With the size of its packets.
    Tls(Version, usize),
    Ttls(Version, Inner),
    Peap(Version, Inner, peap::Settings),
}

/// A server of one method.
#[derive(Clone)]
pub struct Home {
    pub method: Method,
    pub lookup: Lookup,
    pub admit: pki::Admit,
    pub resumption: Option<tls::Resumption>,
}

fn context(subject: Subject<'_>, version: Version) -> Context {
    static CA: LazyLock<Authority> = LazyLock::new(|| Authority::new("CA", KeyKind::P256).expect("a CA"));
    let issued = CA.issue(subject, Validity::Current).expect("a certificate");
    let chain = Chain::parse(issued.certificate.as_bytes(), None).expect("it parses");
    let credential = Credential::new(chain, issued.key.as_bytes(), None).expect("its key fits");
    let trust = Trust::parse(CA.certificate().as_bytes()).expect("the CA parses");
    let clock = Arc::new(rustls::time_provider::DefaultTimeProvider);
    Context::new(Some(credential), trust, &[version], None, clock).expect("the settings fit")
}

/// Knows [`USER`] alone.
pub fn lookup(password: &[u8], inner: &[Inner]) -> Lookup {
    let account =
        Account { name: USER.into(), password: StoredPassword::in_clear(Secret::new(password)), inner: inner.into() };
    Arc::new(move |name| if name == USER { Ok(account.clone()) } else { Err(Reason::UnknownUser.because(name)) })
}

impl Method {
    /// TTLS and PEAP in all their forms.
    pub fn tunnels() -> Vec<Self> {
        use peap::Cryptobinding::{Off, Required};
        let peaps = [(0, Off), (0, Required), (1, Off)]
            .map(|(version, cryptobinding)| peap::Settings { version, cryptobinding });
        let forms = |version, inner: Inner| {
            let peaps = peaps.into_iter().filter(move |_| inner.fits(Type::PEAP));
            peaps.map(move |settings| Self::Peap(version, inner, settings)).chain([Self::Ttls(version, inner)])
        };
        VERSIONS
            .into_iter()
            .flat_map(|version| Inner::ALL.iter().flat_map(move |inner| forms(version, *inner)))
            .collect()
    }

    /// All that make a key.
    pub fn keyed() -> Vec<Self> {
        [&Self::tunnels()[..], &VERSIONS.map(|version| Self::Tls(version, 600)), &[Self::Psk]].concat()
    }

    pub fn peer(self) -> Result<Peer, Refusal> {
        self.peer_with(&self.client(), USER, PASSWORD)
    }

    pub fn client(self) -> tls::Client {
        let (version, size) = self.tls();
        tls::Client::new(&context(Subject::User(USER), version), pki::admit_host("aaa.example.net"), size)
            .expect("a client")
    }

    pub fn peer_with(self, client: &tls::Client, name: &str, password: &[u8]) -> Result<Peer, Refusal> {
        let (password, random) = (Secret::new(password), &mut Random::seed_from_u64(2));
        let login = |inner| Login { identity: name.into(), password: password.clone(), inner };
        let method: Box<dyn PeerMethod> = match self {
            Self::Md5 => Box::new(md5::Peer::new(password)),
            Self::Psk => Box::new(psk::Peer::new(name, password, random)),
            Self::Tls(..) => Box::new(tls::peer(client)?),
            Self::Ttls(_, inner) => Box::new(ttls::peer(client, login(inner), random)?),
            Self::Peap(_, inner, settings) => Box::new(peap::peer(client, login(inner), settings, random)?),
        };
        Ok(Peer::new("anonymous@example.net", method))
    }

    pub fn home(self) -> Home {
        Home { method: self, lookup: lookup(PASSWORD, Inner::ALL), admit: pki::admit_any(), resumption: None }
    }

    pub fn inner(self) -> Option<Inner> {
        if let Self::Ttls(_, inner) | Self::Peap(_, inner, _) = self { Some(inner) } else { None }
    }

    fn tls(self) -> (Version, usize) {
        match self {
            Self::Tls(version, size) => (version, size),
            Self::Ttls(version, _) | Self::Peap(version, ..) => (version, 600),
            Self::Md5 | Self::Psk => (Version::Tls13, 600),
        }
    }
}

impl Policy for Home {
    fn offer(&self, _: &str) -> Result<Offer, Refusal> {
        let kind = match self.method {
            Method::Md5 => Type::MD5,
            Method::Psk => Type::PSK,
            Method::Tls(..) => Type::TLS,
            Method::Ttls(..) => Type::TTLS,
            Method::Peap(..) => Type::PEAP,
        };
        Ok(Offer { methods: [kind].into(), notification: None })
    }

    fn begin(&self, _: &str, _: Type, _: usize) -> Result<Box<dyn ServerMethod>, Refusal> {
        let (Self { method, lookup, admit, resumption }, (version, packet_size)) = (self.clone(), self.method.tls());
        let setup =
            || tls::Setup { context: context(Subject::Host("aaa.example.net"), version), packet_size, resumption };
        Ok(match method {
            Method::Md5 => Box::new(md5::Server::new(lookup(USER)?.password.clear.expect("a password"))),
            Method::Psk => Box::new(psk::Server::new("aaa.example.net", lookup)),
            Method::Tls(..) => Box::new(tls::server(setup(), admit)),
            Method::Ttls(..) => Box::new(ttls::server(setup(), lookup)),
            Method::Peap(.., settings) => Box::new(peap::server(setup(), lookup, settings)),
        })
    }

    fn refuse(&self, _: &str, wanted: &[Type]) -> Refusal {
        Reason::MethodNotAllowed.because(format!("{wanted:?}"))
    }
}

/// `tamper` sees each packet in turn, in both directions.
pub fn converse(peer: &mut Peer, home: &Home, mut tamper: impl FnMut(&mut Vec<u8>)) -> Result<Authenticated, Refusal> {
    let (mut server, mut random, mut response) = (Authenticator::new(1500), SeedableRng::seed_from_u64(1), Vec::new());
    loop {
        let mut request = match server.receive(&response, home, &mut random) {
            Step::Request(request) | Step::Reissue(request) => request,
            Step::Success(who) => return Ok(who),
            Step::Failure(refusal) => return Err(refusal),
            other => panic!("no method here needs an HSS: {other:?}"),
        };
        tamper(&mut request);
        response = match peer.receive(&request) {
            Reply::Response(response) | Reply::Repeated(response) | Reply::Notified(response, _) => response,
            _ => return Err(Reason::NoAnswer.because("the peer discarded it")),
        };
        tamper(&mut response);
    }
}

#[test]
fn tls_gives_both_ends_the_same_keys_at_any_packet_size() {
    for (version, size) in VERSIONS.into_iter().flat_map(|v| [100, 333, 1500].map(|s| (v, s))) {
        let method = Method::Tls(version, size);
        let mut peer = method.peer().unwrap();
        let who = converse(&mut peer, &method.home(), |packet| assert!(packet.len() <= size)).unwrap();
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
    while let Step::Request(request) = server.receive(&response, &method.home(), &mut random) {
        let Reply::Response(next) = peer.receive(&request) else { panic!("no response") };
        accepted.push(peer.accepts_success(Some(&server.success())));
        response = next;
    }
    // Identity, Start, the server's flight, and the protected 0x00.
    assert_eq!(accepted, [false, false, false, true]);
}

#[test]
fn a_nak_cannot_select_a_method_that_is_not_offered() {
    let outcome = converse(&mut Method::Md5.peer().unwrap(), &Method::Tls(Version::Tls13, 1500).home(), |_| {});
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
    let outcome = converse(&mut Method::Md5.peer().unwrap(), &Method::Md5.home(), wrong_identifier);
    assert_eq!((outcome.unwrap_err().reason, requests), (Reason::ProtocolError, 5));
}
