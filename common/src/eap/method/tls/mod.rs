//! EAP-TLS over TLS 1.2 (RFC 5216) and TLS 1.3 (RFC 9190), and the handshake that TTLS and PEAP build on.

pub(in crate::eap) mod fragment;
mod peer;
mod resume;
mod server;
mod tunnel;

pub use fragment::MIN_FRAGMENT_SIZE;
pub(super) use peer::PeerInside;
pub use peer::{Client, Peer};
pub use resume::Resumption;
pub use server::Server;
pub(super) use server::{Outcome, ServerInside};
pub(super) use tunnel::Tunnel;

use super::CredentialKind;
use super::Method;
use super::{Decision, Lookup};
use crate::eap::Type;
use crate::pki::{Admit, Context, Version};
use crate::refusal::{Reason, Refusal};

pub(super) const METHOD: Method = Method {
    kind: Type::TLS,
    keyword: "tls",
    credential: CredentialKind::Certificate,
    uses_tls: true,
    carries_name: true,
    new_peer: |client, _| Ok(Box::new(peer(client.tunnel()?.0)?)),
    new_server: |context| Ok(Box::new(server(context.tls()?, context.admit()))),
};

/// The longest EAP packet unless set otherwise. Inside a protected PANA message it fits IPv6's least MTU.
pub const DEFAULT_FRAGMENT_SIZE: usize = 1140;
/// The protected success indication of RFC 9190 §2.5.
pub(super) const COMMITMENT: &[u8] = &[0];
pub(super) const KEY_LABEL: &[u8] = b"client EAP encryption";

/// How a server runs the methods that are built on TLS.
#[derive(Clone)]
pub struct Setup {
    pub context: Context,
    /// Bounds each EAP packet that we send.
    pub packet_size: usize,
    pub resumption: Option<Resumption>,
}

/// Who decides whether a user is let in.
pub(super) enum Judge {
    Certificate(Admit),
    Password(Lookup),
}

/// The peer of EAP-TLS.
pub fn peer(client: &Client) -> Result<Peer, Refusal> {
    Peer::new(client, Box::new(Certificates))
}

/// The server of EAP-TLS. `admit` judges the client's name.
pub fn server(setup: Setup, admit: Admit) -> Server {
    Server::new(setup, Judge::Certificate(admit), Box::new(Certificates))
}

/// In EAP-TLS the handshake is all there is.
struct Certificates;

impl PeerInside for Certificates {
    fn kind(&self) -> Type {
        Type::TLS
    }

    fn take(&mut self, tunnel: &mut Tunnel, _id: u8, data: &[u8]) -> Result<Decision, Refusal> {
        match (tunnel.version(), data) {
            // hostapd 2.10 leaves out the zero byte when it resumes a session. Its Finished has proven it by then.
            (Version::Tls13, []) if !tunnel.is_resumed() => Ok(Decision::Undecided),
            (_, []) | (Version::Tls13, COMMITMENT) => Ok(Decision::Success(Some(tunnel.keys(Type::TLS, KEY_LABEL)?))),
            _ => Err(Reason::ProtocolError.because("the server sent application data in EAP-TLS")),
        }
    }

    fn rejection_hint(&self) -> &'static str {
        "EAP-TLS was ended without an alert; the log of the server or of the NAS has the cause"
    }
}

impl ServerInside for Certificates {
    fn kind(&self) -> Type {
        Type::TLS
    }

    fn take(&mut self, tunnel: &mut Tunnel, _id: u8, data: &[u8]) -> Result<Option<Outcome>, Refusal> {
        if !data.is_empty() {
            return Err(Reason::ProtocolError.because("the client sent data after the EAP-TLS handshake"));
        }
        tunnel.commit()?;
        Ok(Some(Outcome { keys: tunnel.keys(Type::TLS, KEY_LABEL)?, user: None }))
    }
}

impl Judge {
    fn admit(&self) -> Option<Admit> {
        if let Self::Certificate(admit) = self { Some(admit.clone()) } else { None }
    }
}
