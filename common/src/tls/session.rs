//! Follows both directions of one TLS connection, a flight at a time.

use rustls::{AlertDescription, HandshakeType};
use zeroize::Zeroizing;

use super::cipher::Decryptor;
use super::handshake::{self, ClientHello, ServerHello};
use super::key_log::{KeyLog, Label};
use super::{ALERT, APPLICATION_DATA, CHANGE_CIPHER_SPEC, HANDSHAKE, Record, Side, Version, alert_field};
use crate::explain::Field;
use crate::wire::Reader;

/// The longest handshake message that is put together.
const MAX_MESSAGE: usize = 128 * 1024;
/// The size of an encrypted alert in TLS 1.3 without padding: two bytes, the content type, and the tag.
const ENCRYPTED_ALERT: usize = 19;

#[derive(Default)]
pub struct Session {
    pub client_hello: Option<ClientHello>,
    pub server_hello: Option<ServerHello>,
    /// The key log has secrets for this connection, but a record did not decrypt with them.
    pub has_wrong_secrets: bool,
    directions: [Direction; 2],
}

#[derive(Default)]
struct Direction {
    has_changed_cipher: bool,
    has_finished: bool,
    decryptor: Option<Decryptor>,
    /// The start of a handshake message that goes on in the next record.
    partial: Vec<u8>,
}

/// One thing that an end has sent.
pub enum Content {
    Handshake(HandshakeType, Vec<u8>),
    ChangeCipherSpec,
    Alert(AlertDescription),
    Data(Zeroizing<Vec<u8>>),
    /// A record that could not be decrypted. In TLS 1.3 only its size suggests that it is an alert.
    Encrypted {
        is_alert: bool,
        is_data: bool,
    },
}

impl Session {
    pub fn version(&self) -> Option<Version> {
        Some(self.server_hello.as_ref()?.version)
    }

    pub fn add(&mut self, side: Side, flight: &[u8], keys: &KeyLog) -> Vec<Content> {
        let (mut reader, mut contents) = (Reader::new(flight), Vec::new());
        while let Some(record) = Record::read(&mut reader) {
            let (kind, is_tls13) = (record.header[0], self.version() == Some(Version::TLS_1_3));
            let direction = &mut self.directions[side as usize];
            // A ChangeCipherSpec before the ServerHello belongs to a HelloRetryRequest, and changes nothing.
            let is_encrypted = kind == APPLICATION_DATA || direction.has_changed_cipher && !is_tls13;
            if kind == CHANGE_CIPHER_SPEC {
                direction.has_changed_cipher = self.server_hello.is_some();
                contents.push(Content::ChangeCipherSpec);
            } else if !is_encrypted {
                self.take_plaintext(side, kind, Zeroizing::new(record.body.to_vec()), &mut contents);
            } else if let Some((kind, text)) = self.decrypt(side, &record, keys) {
                self.take_plaintext(side, kind, text, &mut contents);
            } else {
                let is_alert = kind == ALERT || is_tls13 && record.body.len() == ENCRYPTED_ALERT;
                contents.push(Content::Encrypted { is_alert, is_data: kind == APPLICATION_DATA && !is_tls13 });
            }
        }
        contents
    }

    /// The certificates in the body of a Certificate message.
    pub fn certificates<'a>(&self, body: &'a [u8]) -> Vec<&'a [u8]> {
        handshake::certificates(body, self.version())
    }

    /// The CAs in the body of a CertificateRequest.
    pub fn authorities(&self, body: &[u8]) -> Vec<String> {
        handshake::authorities(body, self.version()).unwrap_or_default()
    }

    /// The field for a content. The caller adds the members of application data.
    pub(crate) fn explain(&self, content: &Content) -> Field {
        match content {
            Content::Handshake(kind, body) => handshake::explain(*kind, body, self.version()),
            Content::ChangeCipherSpec => Field::new("Record", "ChangeCipherSpec"),
            Content::Alert(alert) => alert_field(*alert),
            Content::Data(_) => Field::new("Record", "application data"),
            Content::Encrypted { .. } => Field::new("Record", "encrypted"),
        }
    }

    fn decrypt(&mut self, side: Side, record: &Record<'_>, keys: &KeyLog) -> Option<(u8, Zeroizing<Vec<u8>>)> {
        let (random, hello) = (self.client_hello.as_ref()?.random, self.server_hello.as_ref()?);
        let direction = &mut self.directions[side as usize];
        if direction.decryptor.is_none() {
            direction.decryptor = match hello.version {
                Version::TLS_1_3 if direction.has_finished => {
                    Decryptor::tls13(hello.suite, keys.get(random, Label::Application(side))?)
                }
                Version::TLS_1_3 => Decryptor::tls13(hello.suite, keys.get(random, Label::Handshake(side))?),
                Version::TLS_1_2 => Decryptor::tls12(hello, &random, keys.get(random, Label::Master)?, side),
                _ => None,
            };
        }
        let opened = direction.decryptor.as_mut()?.open(record);
        self.has_wrong_secrets |= opened.is_none();
        opened
    }

    fn take_plaintext(&mut self, side: Side, kind: u8, text: Zeroizing<Vec<u8>>, contents: &mut Vec<Content>) {
        match (kind, &text[..]) {
            (ALERT, [_level, alert]) => contents.push(Content::Alert((*alert).into())),
            (APPLICATION_DATA, _) => contents.push(Content::Data(text)),
            (HANDSHAKE, _) => {
                let pending = [&std::mem::take(&mut self.directions[side as usize].partial), &text[..]].concat();
                let (mut reader, mut rest) = (Reader::new(&pending), &pending[..]);
                while let (Some(kind), Some(body)) = (reader.u8().map(HandshakeType::from), reader.sized(3)) {
                    self.take_handshake(side, kind, body);
                    contents.push(Content::Handshake(kind, body.to_vec()));
                    rest = reader.rest();
                }
                self.directions[side as usize].partial =
                    if rest.len() <= MAX_MESSAGE { rest.to_vec() } else { Vec::new() };
            }
            _ => {}
        }
    }

    fn take_handshake(&mut self, side: Side, kind: HandshakeType, body: &[u8]) {
        match (side, kind) {
            (Side::Client, HandshakeType::ClientHello) => self.client_hello = ClientHello::parse(body),
            (Side::Server, HandshakeType::ServerHello) => self.server_hello = ServerHello::parse(body),
            // RFC 8446 §7.1: the records after Finished have the application keys.
            (_, HandshakeType::Finished) if self.version() == Some(Version::TLS_1_3) => {
                let direction = &mut self.directions[side as usize];
                (direction.has_finished, direction.decryptor) = (true, None);
            }
            _ => {}
        }
    }
}
