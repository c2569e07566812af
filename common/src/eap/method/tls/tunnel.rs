//! A rustls connection that is driven a flight at a time, and the keys that it exports.

use std::io::{Read, Write};
use std::sync::Arc;

use rustls::{Connection, ProtocolVersion};
use zeroize::Zeroizing;

use crate::eap::{Keys, Type};
use crate::pki::{Verifier, Version};
use crate::refusal::{Reason, Refusal};
use crate::secret::Secret;

/// Where a hello's random value lies in the first record. rustls does not expose it.
const RANDOM: std::ops::Range<usize> = 11..43;

pub(super) struct Tunnel {
    connection: Connection,
    verifier: Arc<Verifier>,
    our_random: Vec<u8>,
    their_random: Vec<u8>,
}

impl Tunnel {
    pub fn new(connection: impl Into<Connection>, verifier: Arc<Verifier>) -> Self {
        Self { connection: connection.into(), verifier, our_random: Vec::new(), their_random: Vec::new() }
    }

    /// Takes a flight. After an error, [`Self::output`] holds the alert for the other end, if one is due.
    pub fn input(&mut self, mut flight: &[u8]) -> Result<(), Refusal> {
        note_random(&mut self.their_random, flight);
        while !flight.is_empty() {
            match self.connection.read_tls(&mut flight) {
                Ok(0) => return Err(Reason::TlsFailed.because("the other end closed the TLS connection")),
                Ok(_) => {}
                Err(error) => return Err(Reason::TlsFailed.because(error.to_string())),
            }
            self.connection.process_new_packets().map_err(|error| self.verifier.explain(&error))?;
        }
        Ok(())
    }

    /// The records that are ready to send.
    pub fn output(&mut self) -> Vec<u8> {
        let mut flight = Vec::new();
        while self.connection.wants_write() && self.connection.write_tls(&mut flight).is_ok() {}
        note_random(&mut self.our_random, &flight);
        flight
    }

    /// The version, once the handshake has finished.
    pub fn established(&self) -> Option<Version> {
        match self.connection.protocol_version().filter(|_| !self.connection.is_handshaking())? {
            ProtocolVersion::TLSv1_3 => Some(Version::Tls13),
            _ => Some(Version::Tls12),
        }
    }

    pub fn admitted_name(&self) -> Option<String> {
        self.verifier.admitted().map(|(name, _)| name)
    }

    pub fn write(&mut self, data: &[u8]) -> Result<(), Refusal> {
        self.connection.writer().write_all(data).map_err(|error| Reason::TlsFailed.because(error.to_string()))
    }

    /// The application data that has come.
    pub fn read(&mut self) -> Vec<u8> {
        let mut data = Vec::new();
        // This always ends in WouldBlock, and keeps what it read.
        let _ = self.connection.reader().read_to_end(&mut data);
        data
    }

    /// RFC 5216 §2.3 and RFC 9190 §2.3.
    pub fn keys(&self, version: Version) -> Result<Keys, Refusal> {
        let kind = [Type::TLS.0];
        let (material, method_id) = match version {
            Version::Tls12 => {
                let randoms = match self.connection {
                    Connection::Client(_) => [&self.our_random[..], &self.their_random],
                    Connection::Server(_) => [&self.their_random[..], &self.our_random],
                };
                (self.export::<128>(b"client EAP encryption", None)?, randoms.concat())
            }
            // Under 1.3 the length is part of the derivation, so all 128 bytes are asked for at once.
            Version::Tls13 => (
                self.export::<128>(b"EXPORTER_EAP_TLS_Key_Material", Some(&kind))?,
                self.export::<64>(b"EXPORTER_EAP_TLS_Method-Id", Some(&kind))?.to_vec(),
            ),
        };
        let (msk, emsk) = material.split_at(64);
        Ok(Keys { msk: Secret::new(msk), emsk: Secret::new(emsk), session_id: [&kind[..], &method_id].concat() })
    }

    fn export<const N: usize>(&self, label: &[u8], context: Option<&[u8]>) -> Result<Zeroizing<[u8; N]>, Refusal> {
        let mut output = Zeroizing::new([0; N]);
        match self.connection.export_keying_material(&mut output[..], label, context) {
            Ok(_) => Ok(output),
            Err(error) => Err(self.verifier.explain(&error)),
        }
    }
}

fn note_random(random: &mut Vec<u8>, flight: &[u8]) {
    if random.is_empty() {
        random.extend(flight.get(RANDOM).unwrap_or_default());
    }
}
