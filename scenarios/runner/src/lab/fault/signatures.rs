//! Follows how RADIUS packets are signed, so that a fault can sign one again.

use std::collections::HashMap;

use bytes::Bytes;
use panalab_common::radius::{Authenticator, Discard, Packet, SharedSecret};

use crate::lab::journal::Way;
use crate::lens::Lens;
use crate::scenario::format::Protocol;
use crate::script::{ParsedMessage, Signer};

const MAX_REQUESTS: usize = 200_000;

#[derive(Default)]
pub struct Signatures {
    /// All that the scenario has. Empty unless a fault signs.
    pub secrets: Vec<SharedSecret>,
    /// By the client's port and the Identifier.
    requests: HashMap<(u16, u8), Asked>,
}

struct Asked {
    secret: SharedSecret,
    /// As the client made it.
    original: Authenticator,
    /// As the server got it. That of an accounting request or an order is a hash, and changes with the packet.
    delivered: Authenticator,
}

impl Signatures {
    /// How a packet is signed, if a secret of the scenario fits it. An answer to a request that was signed again is made to
    /// fit the request as its client sent it.
    pub fn follow(&mut self, way: &Way, bytes: &mut Bytes, lens: &Lens) -> Option<Signer> {
        let packet =
            (way.protocol == Protocol::Radius && !self.secrets.is_empty()).then(|| Packet::parse(bytes).ok())??;
        let key = (way.port, packet.id);
        if packet.code.is_request() {
            let secret = self.secrets.iter().find(|secret| packet.verify_request(secret).is_ok());
            // Nothing in an Access-Request without a Message-Authenticator can be verified. The first is the likeliest.
            let secret = secret.or(self.secrets.first().filter(|_| packet.code.has_random_authenticator()))?.clone();
            if self.requests.len() >= MAX_REQUESTS {
                self.requests.clear();
            }
            self.requests.insert(
                key,
                Asked { secret: secret.clone(), original: *packet.authenticator, delivered: *packet.authenticator },
            );
            return Some(Signer { secret, request: None });
        }
        let Asked { secret, original, delivered } = self.requests.get(&key)?;
        let fits =
            |secret: &&SharedSecret| matches!(packet.verify_answer(secret, delivered), Ok(()) | Err(Discard::Unsigned));
        let secret = std::iter::once(secret).chain(&self.secrets).find(fits)?;
        let [of_server, of_client] =
            [delivered, original].map(|request| Signer { secret: secret.clone(), request: Some(*request) });
        if delivered != original {
            let mut revealed =
                of_server.reveal(&ParsedMessage::new(Protocol::Radius, bytes.clone()), lens)?.bytes.to_vec();
            of_client.sign(&mut revealed, lens);
            *bytes = revealed.into();
        }
        Some(of_client)
    }

    pub fn note_signed_again(&mut self, way: &Way, bytes: &[u8]) {
        let Some(packet) =
            Packet::parse(bytes).ok().filter(|packet| way.protocol == Protocol::Radius && packet.code.is_request())
        else {
            return;
        };
        self.requests.entry((way.port, packet.id)).and_modify(|asked| asked.delivered = *packet.authenticator);
    }
}
