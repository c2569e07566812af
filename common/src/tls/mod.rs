//! TLS as an observer sees it: records and handshake messages, and their decryption with the secrets of a key log.
//!
//! The programs' own connections use rustls, and none of this.

mod cipher;
mod handshake;
mod key_log;
mod session;

use rustls::{AlertDescription, CipherSuite};

use crate::explain::Field;
use crate::pki::snake_case;
use crate::wire::Reader;

pub use handshake::{ClientHello, ServerHello};
pub use key_log::KeyLog;
pub use rustls::AlertDescription as Alert;
pub use session::{Content, Session};

const CHANGE_CIPHER_SPEC: u8 = 20;
const ALERT: u8 = 21;
const HANDSHAKE: u8 = 22;
const APPLICATION_DATA: u8 = 23;

registry! {
    Version(u16) {
        SSL_3 = 0x0300 "SSL 3.0",
        TLS_1_0 = 0x0301 "TLS 1.0",
        TLS_1_1 = 0x0302 "TLS 1.1",
        TLS_1_2 = 0x0303 "TLS 1.2",
        TLS_1_3 = 0x0304 "TLS 1.3",
    }
}

/// The sender of a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Side {
    Client,
    Server,
}

struct Record<'a> {
    header: [u8; 5],
    /// The body may be cut short.
    body: &'a [u8],
}

impl<'a> Record<'a> {
    fn read(reader: &mut Reader<'a>) -> Option<Self> {
        let header @ [CHANGE_CIPHER_SPEC..=APPLICATION_DATA, 3, 0..=4, high, low] = reader.array()? else {
            return None;
        };
        let body = reader.take(usize::from(u16::from_be_bytes([high, low])).min(reader.rest().len()))?;
        Some(Self { header, body })
    }
}

/// IANA's name for a cipher suite.
pub fn suite_name(suite: u16) -> String {
    CipherSuite::from(suite).as_str().map_or_else(|| format!("{suite:#06x}"), |name| name.replace("TLS13_", "TLS_"))
}

/// The RFC's name for an alert, such as `unknown_ca`.
pub fn alert_name(alert: AlertDescription) -> String {
    alert.as_str().map_or_else(|| format!("number {}", u8::from(alert)), |_| snake_case(&alert))
}

/// The fields of the records that begin in one fragment. A fragment that continues a record has none.
pub(crate) fn explain(data: &[u8]) -> Vec<Field> {
    let (mut reader, mut found, mut is_encrypted) = (Reader::new(data), Vec::new(), false);
    while let Some(Record { header: [kind, ..], body }) = Record::read(&mut reader) {
        match (kind, body) {
            (CHANGE_CIPHER_SPEC, _) => {
                is_encrypted = true;
                found.push(Field::new("Record", "ChangeCipherSpec"));
            }
            (ALERT, [_level, alert]) => found.push(alert_field((*alert).into())),
            // After a HelloRetryRequest, the second ClientHello follows a ChangeCipherSpec but is not encrypted.
            (HANDSHAKE, _) if !is_encrypted || handshake::is_hello(body) => {
                let mut messages = Reader::new(body);
                while let (Some(kind), Some(length)) = (messages.u8(), messages.u24()) {
                    let whole = messages.take(length as usize);
                    found.push(handshake::explain(kind.into(), whole.unwrap_or_default(), None).from(body));
                    if whole.is_none() {
                        break;
                    }
                }
            }
            _ => found.push(Field::new("Record", "encrypted").from(body)),
        }
    }
    found
}

fn alert_field(alert: AlertDescription) -> Field {
    let name = format!("{alert:?}");
    Field::new("Record", format!("Alert {name}"))
        .holding(vec![Field::new("Alert", u8::from(alert)).meaning(Some(name))])
}

/// The names of the fields of handshake messages and certificates.
pub const FIELDS: [&str; 20] = [
    "TLS-Version",
    "Random",
    "TLS-Session-Id",
    "Cipher-Suite",
    "Extension",
    "Key-Exchange-Group",
    "Signature-Scheme",
    "TLS-Server-Name",
    "Certificate",
    "Subject",
    "Issuer",
    "Serial-Number",
    "Not-Before",
    "Not-After",
    "Subject-Alt-Name",
    "Public-Key",
    "Signature-Algorithm",
    "Extended-Key-Usage",
    "SHA-256",
    "Certificate-Authority",
];
