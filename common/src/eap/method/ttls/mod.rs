//! EAP-TTLS version 0 (RFC 5281, RFC 9427): a password or another EAP method, as AVPs inside TLS.

pub(in crate::eap) mod avp;
mod password;

use avp::{Avps, Id};
use password::Checked;
use rand::SeedableRng;

use super::CredentialKind;
use super::Method;
use super::inner::{self, Conversation, Turn};
use super::mschap::{self, Exchange};
use super::tls::{self, COMMITMENT, Judge, Outcome, PeerInside, ServerInside, Tunnel};
use super::{Account, Decision, Inner, Login, Lookup, PasswordCheck};
use crate::Random;
use crate::eap::peer::Peer;
use crate::eap::{Keys, Packet, Type};
use crate::refusal::{Reason, Refusal};

pub(super) const METHOD: Method = Method {
    kind: Type::TTLS,
    keyword: "ttls",
    credential: CredentialKind::Password,
    uses_tls: true,
    carries_name: true,
    new_peer: |client, random| Ok(Box::new(peer(client.tunnel()?.0, client.login()?, random)?)),
    new_server: |context| Ok(Box::new(server(context.tls()?, context.lookup()))),
};

pub fn peer(client: &tls::Client, login: Login, random: &mut Random) -> Result<tls::Peer, Refusal> {
    let inside = Supplicant { login, random: Random::from_rng(random), state: Asking::Nothing };
    tls::Peer::new(client, Box::new(inside))
}

pub fn server(setup: tls::Setup, lookup: Lookup) -> tls::Server {
    let inside = Server { lookup: lookup.clone(), conversation: None, state: Awaiting::Tunnel };
    tls::Server::new(setup, Judge::Password(lookup), Box::new(inside))
}

/// RFC 5281 §8.
fn keys(tunnel: &Tunnel) -> Result<Keys, Refusal> {
    tunnel.keys(Type::TTLS, b"ttls keying material")
}

fn unexpected(what: &str) -> Refusal {
    Reason::ProtocolError.because(format!("EAP-TTLS: {what}"))
}

struct Supplicant {
    login: Login,
    random: Random,
    state: Asking,
}

/// What the peer has sent so far.
enum Asking {
    Nothing,
    /// Nothing, because the session was resumed.
    Resuming,
    /// Its password, to which only MS-CHAPv2 has an answer.
    Password(Option<Exchange>),
    Eap(Peer),
}

impl Supplicant {
    fn begin(&mut self, tunnel: &mut Tunnel) -> Result<Decision, Refusal> {
        if let Some(mut peer) = self.login.peer(&mut self.random) {
            let identity =
                inner::respond(&mut peer, &Packet::Request { id: 0, kind: Type::IDENTITY, data: &[] }.to_bytes())?;
            self.state = Asking::Eap(peer);
            return tunnel.write(&avp::encode(&[(Id::EAP_MESSAGE, &identity)])).map(|()| Decision::Undecided);
        }
        let exchange = password::send(tunnel, &self.login, &mut self.random)?;
        let decision = if exchange.is_some() { Decision::Undecided } else { Decision::Success(Some(keys(tunnel)?)) };
        self.state = Asking::Password(exchange);
        Ok(decision)
    }
}

impl PeerInside for Supplicant {
    fn kind(&self) -> Type {
        Type::TTLS
    }

    fn take(&mut self, tunnel: &mut Tunnel, _id: u8, data: &[u8]) -> Result<Decision, Refusal> {
        let succeed = |tunnel: &Tunnel| Ok(Decision::Success(Some(keys(tunnel)?)));
        match (&mut self.state, data) {
            (Asking::Nothing, _) if tunnel.is_resumed() => {
                self.state = Asking::Resuming;
                // As in EAP-TLS, hostapd 2.10 sends no zero byte.
                succeed(tunnel)
            }
            (Asking::Resuming, COMMITMENT) => succeed(tunnel),
            // A server may ask for the password although it has resumed the session (§7.6).
            (Asking::Nothing | Asking::Resuming, _) => self.begin(tunnel),
            (_, [] | COMMITMENT) => Ok(Decision::Undecided),
            (Asking::Password(exchange), _) => {
                let avps = Avps::parse(data)?;
                match (exchange, avps.get(Id::MS_CHAP2_SUCCESS), avps.get(Id::MS_CHAP_ERROR)) {
                    (_, _, Some([_, text @ ..])) => Err(mschap::failure(text)),
                    (Some(exchange), Some([_, text @ ..]), _) => {
                        exchange.check_proof(text).and_then(|()| succeed(tunnel))
                    }
                    _ => Err(unexpected("the server asks for more than the password")),
                }
            }
            (Asking::Eap(peer), _) => {
                let avps = Avps::parse(data)?;
                let request = avps.eap().ok_or_else(|| unexpected("the server sent no EAP-Message"))?;
                match Packet::parse(&request) {
                    Ok(Packet::Success { .. }) => {}
                    Ok(Packet::Failure { .. }) => return Err(Reason::AuthenticationRejected.because(peer.progress())),
                    _ => tunnel.write(&avp::encode(&[(Id::EAP_MESSAGE, &inner::respond(peer, &request)?)]))?,
                }
                match peer.failure() {
                    Some(refusal) => Err(refusal.clone()),
                    None if peer.accepts_success(None) => succeed(tunnel),
                    None => Ok(Decision::Undecided),
                }
            }
        }
    }

    fn details(&self) -> Vec<String> {
        vec![self.login.inner.to_string()]
    }

    fn hears_verdict(&self) -> bool {
        match &self.state {
            Asking::Password(exchange) => exchange.is_some(),
            Asking::Eap(peer) => peer.keys().is_some(),
            Asking::Nothing | Asking::Resuming => false,
        }
    }

    fn rejection_hint(&self) -> &'static str {
        match self.state {
            Asking::Nothing | Asking::Resuming => {
                "EAP-TTLS was ended without an alert; the log of the server or of the NAS has the cause"
            }
            _ => {
                "we were refused after what we sent in the tunnel; the password, the name or the inner method is probably wrong, and if not, the log of the server or of the NAS has the cause"
            }
        }
    }
}

struct Server {
    lookup: Lookup,
    conversation: Option<Box<Conversation>>,
    state: Awaiting,
}

enum Awaiting {
    Tunnel,
    FirstAvps,
    Eap,
    /// The client's word that it has the outcome of MS-CHAPv2.
    Acknowledgement(Result<Account, Refusal>),
}

impl ServerInside for Server {
    fn kind(&self) -> Type {
        Type::TTLS
    }

    fn refusal(&self) -> Option<Refusal> {
        match &self.state {
            Awaiting::Acknowledgement(outcome) => outcome.as_ref().err().cloned(),
            _ => self.conversation.as_ref()?.refusal(),
        }
    }

    fn name_in(&self, data: &[u8]) -> Option<String> {
        let avps = Avps::parse(data).ok()?;
        match avps.eap() {
            Some(packet) => inner::identity_in(&packet),
            None => String::from_utf8(avps.get(Id::USER_NAME)?.to_vec()).ok(),
        }
    }

    fn password_check(&self, data: &[u8]) -> Option<PasswordCheck> {
        let avps = Avps::parse(data).ok()?;
        match avps.eap() {
            Some(packet) => self.conversation.as_ref()?.password_check(&packet),
            None => password::slow_check(&avps, &self.lookup),
        }
    }

    fn start(&mut self, random: &mut Random) -> u8 {
        self.conversation = Some(Box::new(Conversation::new(self.lookup.clone(), Type::TTLS, random)));
        0
    }

    fn take(&mut self, tunnel: &mut Tunnel, _id: u8, data: &[u8]) -> Result<Option<Outcome>, Refusal> {
        let succeed = |tunnel: &Tunnel, user| Ok(Some(Outcome { keys: keys(tunnel)?, user }));
        let state = std::mem::replace(&mut self.state, Awaiting::FirstAvps);
        match state {
            // RFC 9427 §4: an inner method that the client begins is not skipped.
            Awaiting::Tunnel if tunnel.is_resumed() && data.is_empty() => {
                return tunnel.commit().and_then(|()| succeed(tunnel, None));
            }
            // RFC 9427 §3: under TLS 1.3 the first AVPs may come with the client's Finished.
            Awaiting::Tunnel if data.is_empty() => return Ok(None),
            Awaiting::Acknowledgement(Ok(user)) if data.is_empty() => {
                return succeed(tunnel, Some((user, Inner::MsChapV2)));
            }
            Awaiting::Acknowledgement(outcome) => return outcome.and(Err(unexpected("the client refused our proof"))),
            _ if data.is_empty() => return Err(unexpected("the client sent nothing in the tunnel")),
            _ => {}
        }
        let avps = Avps::parse(data)?;
        match (avps.eap().zip(self.conversation.as_mut()), state) {
            (Some((packet, conversation)), _) => match conversation.receive(&packet)? {
                Turn::Success(user, inner, _) => succeed(tunnel, Some((user, inner))),
                Turn::Request(request) => {
                    self.state = Awaiting::Eap;
                    tunnel.write(&avp::encode(&[(Id::EAP_MESSAGE, &request)])).map(|()| None)
                }
            },
            (None, Awaiting::Eap) => Err(unexpected("the client left its inner EAP method unfinished")),
            (None, _) => match password::check(tunnel, &avps, &self.lookup)? {
                Checked::Good(user, inner) => succeed(tunnel, Some((user, inner))),
                Checked::Answered(outcome) => {
                    self.state = Awaiting::Acknowledgement(outcome);
                    Ok(None)
                }
            },
        }
    }
}
