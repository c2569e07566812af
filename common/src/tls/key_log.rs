//! The secrets of TLS connections, in the format of SSLKEYLOGFILE.

use foldhash::HashMap;

use crate::secret::Secret;

/// The secrets that decryption needs, by the ClientHello's random value.
#[derive(Default)]
pub struct KeyLog(HashMap<([u8; 32], Label), Secret>);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Label {
    /// TLS 1.2's master secret.
    Master,
    Handshake(super::Side),
    Application(super::Side),
}

impl KeyLog {
    /// Adds the lines of a key log, and returns how many of them held a secret. Other lines are ignored.
    pub fn add(&mut self, text: &[u8]) -> usize {
        use super::Side::{Client, Server};
        let entry = |line: &str| {
            let mut words = line.split_whitespace();
            let label = match words.next()? {
                "CLIENT_RANDOM" => Label::Master,
                "CLIENT_HANDSHAKE_TRAFFIC_SECRET" => Label::Handshake(Client),
                "SERVER_HANDSHAKE_TRAFFIC_SECRET" => Label::Handshake(Server),
                "CLIENT_TRAFFIC_SECRET_0" => Label::Application(Client),
                "SERVER_TRAFFIC_SECRET_0" => Label::Application(Server),
                _ => return None,
            };
            let (random, secret) = (hex::decode(words.next()?).ok()?, hex::decode(words.next()?).ok()?);
            Some(((random.try_into().ok()?, label), Secret::new(&zeroize::Zeroizing::new(secret))))
        };
        String::from_utf8_lossy(text).lines().filter_map(entry).map(|(key, secret)| self.0.insert(key, secret)).count()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn get(&self, client_random: [u8; 32], label: Label) -> Option<&[u8]> {
        self.0.get(&(client_random, label)).map(Secret::expose)
    }
}
