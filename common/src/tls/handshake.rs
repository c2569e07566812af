//! The handshake messages that tell why a login failed: the hellos and the certificates (RFC 5246 §7.4, RFC 8446 §4).

use rustls::{HandshakeType, NamedGroup, SignatureScheme};
use x509_parser::prelude::{FromDer, X509Name};

use super::{Version, suite_name};
use crate::explain::Field;
use crate::pki::CertificateFacts;
use crate::wire::Reader;

registry! {
    Extension(u16) {
        SERVER_NAME = 0 "server_name",
        STATUS_REQUEST = 5 "status_request",
        SUPPORTED_GROUPS = 10 "supported_groups",
        EC_POINT_FORMATS = 11 "ec_point_formats",
        SIGNATURE_ALGORITHMS = 13 "signature_algorithms",
        PADDING = 21 "padding",
        ENCRYPT_THEN_MAC = 22 "encrypt_then_mac",
        EXTENDED_MASTER_SECRET = 23 "extended_master_secret",
        SESSION_TICKET = 35 "session_ticket",
        PRE_SHARED_KEY = 41 "pre_shared_key",
        SUPPORTED_VERSIONS = 43 "supported_versions",
        PSK_KEY_EXCHANGE_MODES = 45 "psk_key_exchange_modes",
        CERTIFICATE_AUTHORITIES = 47 "certificate_authorities",
        KEY_SHARE = 51 "key_share",
        RENEGOTIATION_INFO = 0xff01 "renegotiation_info",
    }
}

/// RFC 8446 §4.1.3: the start of the random value that marks a HelloRetryRequest.
const RETRY: [u8; 8] = [0xcf, 0x21, 0xad, 0x74, 0xe5, 0x9a, 0x61, 0x11];

#[derive(Clone, Debug)]
pub struct ClientHello {
    pub random: [u8; 32],
    /// Before TLS 1.3 a client names only its highest version.
    pub versions: Vec<Version>,
    pub suites: Vec<u16>,
}

#[derive(Clone, Debug)]
pub struct ServerHello {
    pub random: [u8; 32],
    pub version: Version,
    pub suite: u16,
    /// RFC 7366.
    pub(super) encrypts_then_macs: bool,
}

/// What the two hellos have in common.
struct Hello<'a> {
    versions: Vec<Version>,
    random: [u8; 32],
    session: &'a [u8],
    suites: Vec<u16>,
    extensions: Vec<(Extension, &'a [u8])>,
}

impl<'a> Hello<'a> {
    fn parse(kind: HandshakeType, body: &'a [u8]) -> Option<Self> {
        let (mut reader, is_client) = (Reader::new(body), kind == HandshakeType::ClientHello);
        let (version, random, session) = (Version(reader.u16()?), reader.array()?, reader.sized(1)?);
        let suites = numbers(if is_client { reader.sized(2)? } else { reader.take(2)? }).collect();
        let _compression = if is_client { reader.sized(1)? } else { reader.take(1)? };
        let mut rest = Reader::new(reader.sized(2).unwrap_or_default());
        let extensions = Vec::from_iter(std::iter::from_fn(|| Some((Extension(rest.u16()?), rest.sized(2)?))));
        let listed = extensions.iter().find(|(kind, _)| *kind == Extension::SUPPORTED_VERSIONS);
        let versions = match listed.and_then(|(_, data)| data.get(usize::from(is_client)..)) {
            Some(list) => numbers(list).map(Version).filter(|version| version.name().is_some()).collect(),
            None => vec![version],
        };
        Some(Self { versions, random, session, suites, extensions })
    }

    fn fields(&self, kind: HandshakeType) -> Vec<Field> {
        let mut fields = Vec::from_iter(self.versions.iter().map(|version| Field::new("TLS-Version", version)));
        fields.push(
            Field::new("Random", hex::encode(self.random))
                .meaning(self.random.starts_with(&RETRY).then_some("HelloRetryRequest")),
        );
        fields.extend((!self.session.is_empty()).then(|| Field::bytes("TLS-Session-Id", self.session)));
        fields.extend(self.suites.iter().map(|suite| Field::new("Cipher-Suite", suite_name(*suite))));
        for (extension, data) in &self.extensions {
            let list = data.get(2..).unwrap_or_default();
            let members = match *extension {
                Extension::SERVER_NAME => {
                    Vec::from_iter(list.get(3..).map(|name| Field::text("TLS-Server-Name", name)))
                }
                Extension::SUPPORTED_GROUPS => numbers(list).map(group).collect(),
                Extension::SIGNATURE_ALGORITHMS => numbers(list)
                    .map(|scheme| Field::new("Signature-Scheme", format!("{:?}", SignatureScheme::from(scheme))))
                    .collect(),
                Extension::KEY_SHARE if kind == HandshakeType::ClientHello => {
                    let mut shares = Reader::new(list);
                    std::iter::from_fn(|| Some((shares.u16()?, shares.sized(2)?))).map(|(id, _)| group(id)).collect()
                }
                Extension::KEY_SHARE => numbers(data).take(1).map(group).collect(),
                _ => Vec::new(),
            };
            fields.push(Field::new("Extension", extension).holding(members));
        }
        fields
    }
}

impl ClientHello {
    pub(super) fn parse(body: &[u8]) -> Option<Self> {
        Hello::parse(HandshakeType::ClientHello, body).map(|Hello { random, versions, suites, .. }| Self {
            random,
            versions,
            suites,
        })
    }
}

impl ServerHello {
    /// `None` for a HelloRetryRequest too.
    pub(super) fn parse(body: &[u8]) -> Option<Self> {
        let hello = Hello::parse(HandshakeType::ServerHello, body).filter(|hello| !hello.random.starts_with(&RETRY))?;
        let encrypts_then_macs = hello.extensions.iter().any(|(kind, _)| *kind == Extension::ENCRYPT_THEN_MAC);
        Some(Self {
            random: hello.random,
            version: *hello.versions.first()?,
            suite: *hello.suites.first()?,
            encrypts_then_macs,
        })
    }
}

/// Whether a handshake record begins with a ClientHello or a ServerHello in the clear.
pub(super) fn is_hello(record: &[u8]) -> bool {
    matches!(record, [1 | 2, 0, _, _, 3, 3, ..])
}

/// The certificates in a Certificate message. TLS 1.3 adds a context before the list, and extensions after each.
pub(super) fn certificates(body: &[u8], version: Option<Version>) -> Vec<&[u8]> {
    let extra = usize::from(version == Some(Version::TLS_1_3));
    let mut reader = Reader::new(body);
    let mut list = Reader::new(reader.sized(extra).and_then(|_| reader.sized(3)).unwrap_or_default());
    std::iter::from_fn(|| list.sized(3).filter(|_| list.sized(2 * extra).is_some())).collect()
}

/// The CAs that a CertificateRequest names (RFC 5246 §7.4.4, RFC 8446 §4.2.4).
pub(super) fn authorities(body: &[u8], version: Option<Version>) -> Option<Vec<String>> {
    const MAX_AUTHORITIES: usize = 256;
    let mut reader = Reader::new(body);
    let _types_or_context = reader.sized(1)?;
    if version == Some(Version::TLS_1_3) {
        let mut extensions = Reader::new(reader.sized(2)?);
        let mut all = std::iter::from_fn(|| Some((Extension(extensions.u16()?), extensions.sized(2)?)));
        reader = Reader::new(all.find(|(kind, _)| *kind == Extension::CERTIFICATE_AUTHORITIES)?.1);
    } else if version == Some(Version::TLS_1_2) {
        let _signature_algorithms = reader.sized(2)?;
    }
    let mut names = Reader::new(reader.sized(2)?);
    let names = std::iter::from_fn(|| names.sized(2)).take(MAX_AUTHORITIES);
    names.map(|der| X509Name::from_der(der).ok().map(|(_, name)| name.to_string())).collect()
}

/// `version` is the negotiated version, if that is known.
pub(super) fn explain(kind: HandshakeType, body: &[u8], version: Option<Version>) -> Field {
    let members = match (kind, body) {
        (HandshakeType::ClientHello | HandshakeType::ServerHello, _) => {
            Hello::parse(kind, body).map(|hello| hello.fields(kind)).unwrap_or_default()
        }
        (HandshakeType::Certificate, _) => certificates(body, version).into_iter().map(certificate).collect(),
        (HandshakeType::CertificateRequest, _) => {
            let names = authorities(body, version.or(Some(Version::TLS_1_2))).unwrap_or_default();
            names.into_iter().map(|name| Field::new("Certificate-Authority", name)).collect()
        }
        // RFC 8422 §5.4: a named curve.
        (HandshakeType::ServerKeyExchange, &[3, high, low, ..]) => vec![group(u16::from_be_bytes([high, low]))],
        _ => Vec::new(),
    };
    let is_retry = kind == HandshakeType::ServerHello && body.get(2..).is_some_and(|random| random.starts_with(&RETRY));
    Field::new("Record", if is_retry { "HelloRetryRequest".into() } else { format!("{kind:?}") }).holding(members)
}

fn certificate(der: &[u8]) -> Field {
    let field = Field::new("Certificate", format!("{} bytes", der.len()));
    let Some(facts) = CertificateFacts::parse(der) else { return field.meaning(Some("not X.509")) };
    let mut fields = vec![
        Field::new("Subject", &facts.subject),
        Field::new("Issuer", &facts.issuer),
        Field::new("Serial-Number", &facts.serial),
        Field::new("Not-Before", facts.not_before),
        Field::new("Not-After", facts.not_after),
        Field::new("Public-Key", &facts.key),
        Field::new("Signature-Algorithm", &facts.signature),
    ];
    fields.extend(facts.alternative_names.iter().map(|name| Field::new("Subject-Alt-Name", name)));
    fields.extend(facts.usages.iter().map(|usage| Field::new("Extended-Key-Usage", usage)));
    fields.push(Field::new("SHA-256", &facts.sha256));
    field.meaning(facts.is_ca.then_some("CA")).holding(fields)
}

fn group(id: u16) -> Field {
    Field::new("Key-Exchange-Group", format!("{:?}", NamedGroup::from(id)))
}

fn numbers(list: &[u8]) -> impl Iterator<Item = u16> {
    list.as_chunks().0.iter().map(|pair| u16::from_be_bytes(*pair))
}
