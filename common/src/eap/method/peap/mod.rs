//! PEAP: another EAP method inside TLS. Version 0 is Microsoft's MS-PEAP, and version 1 is that of
//! draft-josefsson-pppext-eap-tls-eap-05. RFC 9427 takes both to TLS 1.3.

mod peer;
mod server;
pub(in crate::eap) mod tlv;

pub use peer::peer;
pub use server::server;

use super::CredentialKind;
use super::Method;
use super::tls::{KEY_LABEL, Tunnel};
use crate::eap::{Code, Keys, Packet, Type};
use crate::refusal::{Reason, Refusal};

pub(super) const METHOD: Method = Method {
    kind: Type::PEAP,
    keyword: "peap",
    credential: CredentialKind::Password,
    uses_tls: true,
    carries_name: true,
    new_peer: |client, random| {
        let (tls, _, settings) = client.tunnel()?;
        Ok(Box::new(peer(tls, client.login()?, settings, random)?))
    },
    new_server: |context| Ok(Box::new(server(context.tls()?, context.lookup(), context.peap()))),
};

/// The highest version.
pub const LATEST: u8 = 1;

/// Whether version 0 proves that the tunnel and the inner method had the same two ends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Cryptobinding {
    Off,
    #[default]
    Optional,
    Required,
}

/// How one end runs PEAP.
#[derive(Clone, Copy, Debug, Default)]
pub struct Settings {
    /// The highest version that it takes. With cryptobinding required, that is 0 whatever this says.
    pub version: u8,
    pub cryptobinding: Cryptobinding,
}

impl Settings {
    fn highest(self) -> u8 {
        if self.cryptobinding == Cryptobinding::Required { 0 } else { self.version.min(LATEST) }
    }
}

/// The draft names another label for version 1, but servers and clients in use keep that of EAP-TLS.
fn keys(tunnel: &Tunnel) -> Result<Keys, Refusal> {
    tunnel.keys(Type::PEAP, KEY_LABEL)
}

/// Version 0 leaves out the header of every packet but a TLV.
fn send(tunnel: &mut Tunnel, version: u8, packet: &[u8]) -> Result<(), Refusal> {
    match packet {
        [_, _, _, _, rest @ ..] if version == 0 && rest.first() != Some(&Type::TLV.0) => tunnel.write(rest),
        _ => tunnel.write(packet),
    }
}

/// Puts the header back. FreeRADIUS leaves it on the Identity request too.
fn whole(version: u8, code: Code, id: u8, data: &[u8]) -> zeroize::Zeroizing<Vec<u8>> {
    let length = |bytes: usize| u16::try_from(bytes).unwrap_or(u16::MAX).to_be_bytes();
    let has_header = match data {
        [first, _, high, low, kind, ..] if *first == code.0 && [*high, *low] == length(data.len()) => {
            *kind == Type::TLV.0 || (*kind == Type::IDENTITY.0 && data.len() == Packet::TYPED_HEADER)
        }
        _ => false,
    };
    let header = [[code.0, id], length(data.len() + 4)];
    [if version > 0 || has_header { &[] } else { header.as_flattened() }, data].concat().into()
}

fn unexpected(what: &str) -> Refusal {
    Reason::ProtocolError.because(format!("PEAP: {what}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_0_has_a_header_only_on_tlvs() {
        assert_eq!(*whole(0, Code::RESPONSE, 9, b"\x01bob"), b"\x02\x09\x00\x08\x01bob");
        for kept in [&[1, 7, 0, 11, 33, 0x80, 3, 0, 2, 0, 1][..], &[1, 7, 0, 5, 1]] {
            assert_eq!(*whole(0, Code::REQUEST, 9, kept), kept);
        }
    }
}
