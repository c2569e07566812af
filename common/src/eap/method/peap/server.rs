//! The server's side of PEAP.

use rand::RngExt;

use super::tlv::{self, Binding, Sender, Tlvs};
use super::{Cryptobinding, Settings, keys, send, unexpected, whole};
use crate::Random;
use crate::eap::method::inner::{Conversation, Turn, identity_in};
use crate::eap::method::tls::{self, Judge, Outcome, ServerInside, Tunnel};
use crate::eap::method::{Account, Inner, Lookup, PasswordCheck};
use crate::eap::{Code, Packet, Type};
use crate::pki::Version;
use crate::refusal::Refusal;
use crate::secret::Secret;

pub fn server(setup: tls::Setup, lookup: Lookup, settings: Settings) -> tls::Server {
    let (conversation, version, nonce, inner_id) = Default::default();
    let inside =
        Server { settings, lookup: lookup.clone(), conversation, version, nonce, inner_id, state: Awaiting::Tunnel };
    tls::Server::new(setup, Judge::Password(lookup), Box::new(inside))
}

struct Server {
    settings: Settings,
    lookup: Lookup,
    conversation: Option<Box<Conversation>>,
    version: u8,
    nonce: [u8; 32],
    /// That of the last inner request.
    inner_id: u8,
    state: Awaiting,
}

enum Awaiting {
    Tunnel,
    /// The client's acknowledgement of the handshake's end.
    Handshake,
    Eap,
    /// The client's answer to our word of success.
    Confirmation(Option<(Account, Inner)>, Option<Binding>),
    /// The client's answer to our word of failure.
    Farewell(Refusal),
}

impl Server {
    /// The inner EAP packet in some application data, if one is expected.
    fn inner_packet(&self, data: &[u8]) -> Option<Vec<u8>> {
        let is_inner_eap = matches!(self.state, Awaiting::Eap) && !data.is_empty();
        is_inner_eap.then(|| whole(self.version, Code::RESPONSE, self.inner_id, data).to_vec())
    }

    fn converse(&mut self, tunnel: &mut Tunnel, id: u8, packet: &[u8]) -> Result<Awaiting, Refusal> {
        let conversation = self.conversation.as_mut().ok_or_else(|| unexpected("it has not started"))?;
        match conversation.receive(packet) {
            Ok(Turn::Request(request)) => {
                self.inner_id = Packet::parse(&request).map_or(0, |request| request.id());
                send(tunnel, self.version, &request).map(|()| Awaiting::Eap)
            }
            Ok(Turn::Success(user, inner, key)) => self.announce(tunnel, id, Some((user, inner)), key),
            Err(refusal) if self.version == 0 => ask(tunnel, id, &tlv::FAILURE).map(|()| Awaiting::Farewell(refusal)),
            Err(refusal) => Err(refusal),
        }
    }

    /// Tells the client of success, inside the tunnel. Without a user, the session was resumed.
    fn announce(
        &self,
        tunnel: &mut Tunnel,
        id: u8,
        user: Option<(Account, Inner)>,
        key: Option<Secret>,
    ) -> Result<Awaiting, Refusal> {
        if self.version > 0 {
            let id = if user.is_some() { self.inner_id } else { id };
            return tunnel.write(&Packet::Success { id }.to_bytes()).map(|()| Awaiting::Confirmation(user, None));
        }
        let binds = self.settings.cryptobinding != Cryptobinding::Off;
        let binding = binds.then(|| Binding::new(tunnel, key.as_ref(), user.is_none())).transpose()?;
        let ours = binding.as_ref().map(|binding| binding.tlv(Sender::Server, &self.nonce)).unwrap_or_default();
        ask(tunnel, id, &[&tlv::SUCCESS[..], &ours].concat()).map(|()| Awaiting::Confirmation(user, binding))
    }

    /// Gives the binding, if the client has taken part in it.
    fn confirm(&self, data: &[u8], binding: Option<Binding>) -> Result<Option<Binding>, Refusal> {
        let tlvs = match Packet::parse(data) {
            Ok(Packet::Success { .. }) if self.version > 0 => return Ok(None),
            _ if self.version > 0 && data.is_empty() => return Ok(None),
            Ok(Packet::Response { kind: Type::TLV, data, .. }) => Tlvs::parse(data)?,
            _ => Tlvs::default(),
        };
        match (tlvs.binding, binding) {
            _ if !tlvs.is_success => Err(unexpected("the client did not confirm the success")),
            (Some(theirs), Some(binding)) => binding.check(Sender::Peer, theirs).map(|_| Some(binding)),
            _ if self.settings.cryptobinding == Cryptobinding::Required => {
                Err(unexpected("the client does no cryptobinding, and we require it"))
            }
            _ => Ok(None),
        }
    }
}

impl ServerInside for Server {
    fn kind(&self) -> Type {
        Type::PEAP
    }

    fn start(&mut self, random: &mut Random) -> u8 {
        self.conversation = Some(Box::new(Conversation::new(self.lookup.clone(), Type::PEAP, random)));
        self.nonce = random.random();
        self.settings.highest()
    }

    fn refusal(&self) -> Option<Refusal> {
        if let Awaiting::Farewell(refusal) = &self.state {
            Some(refusal.clone())
        } else {
            self.conversation.as_ref()?.refusal()
        }
    }

    fn name_in(&self, data: &[u8]) -> Option<String> {
        identity_in(&self.inner_packet(data)?)
    }

    fn password_check(&self, data: &[u8]) -> Option<PasswordCheck> {
        self.conversation.as_ref()?.password_check(&self.inner_packet(data)?)
    }

    fn use_version(&mut self, version: u8) {
        self.version = version;
    }

    fn take(&mut self, tunnel: &mut Tunnel, id: u8, data: &[u8]) -> Result<Option<Outcome>, Refusal> {
        // A full handshake of TLS 1.2 ends with our flight. A resumed one of TLS 1.3 gets PEAP's own protected word of
        // success and not RFC 9427's zero byte, which wpa_supplicant 2.10 takes for an inner request.
        let has_last_word = tunnel.version() == Version::Tls12 && !tunnel.is_resumed();
        self.state = match std::mem::replace(&mut self.state, Awaiting::Eap) {
            Awaiting::Tunnel | Awaiting::Handshake if !data.is_empty() => {
                return Err(unexpected("the client spoke first"));
            }
            Awaiting::Tunnel if has_last_word => Awaiting::Handshake,
            Awaiting::Tunnel | Awaiting::Handshake if tunnel.is_resumed() => self.announce(tunnel, id, None, None)?,
            Awaiting::Tunnel | Awaiting::Handshake => self.converse(tunnel, id, &[])?,
            Awaiting::Eap if data.is_empty() => return Err(unexpected("the client sent nothing in the tunnel")),
            Awaiting::Eap => self.converse(tunnel, id, &whole(self.version, Code::RESPONSE, self.inner_id, data))?,
            Awaiting::Confirmation(user, binding) => {
                let keys = self.confirm(data, binding)?.iter().fold(keys(tunnel)?, |keys, binding| binding.keys(keys));
                return Ok(Some(Outcome { keys, user }));
            }
            Awaiting::Farewell(refusal) => return Err(refusal),
        };
        Ok(None)
    }
}

/// A TLV request has the Identifier of the packet that carries it.
fn ask(tunnel: &mut Tunnel, last_id: u8, data: &[u8]) -> Result<(), Refusal> {
    tunnel.write(&Packet::Request { id: last_id.wrapping_add(1), kind: Type::TLV, data }.to_bytes())
}
