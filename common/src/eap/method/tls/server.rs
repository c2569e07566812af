//! The TLS server's side of a method: the handshake, and then whatever the method does inside.

use std::sync::Arc;

use rustls::ServerConnection;

use super::fragment::{Arrival, Fragment, Fragments, MORE, START};
use super::resume::{Attempt, Evidence};
use super::{Judge, Setup, Tunnel};
use crate::eap::method::{Account, Inner, PasswordCheck, Proven, ServerMethod, ServerStep};
use crate::eap::{Keys, Type};
use crate::refusal::{Reason, Refusal};
use crate::secret::Secret;
use crate::{Random, pki};

/// What a method does once the handshake has finished.
pub(in crate::eap::method) trait ServerInside: Send {
    fn kind(&self) -> Type;

    /// Gives the highest version of the method that is offered.
    fn start(&mut self, _random: &mut Random) -> u8 {
        0
    }

    /// Takes the version that the client has chosen.
    fn use_version(&mut self, _version: u8) {}

    /// Takes the application data of one flight, which may be none, and writes its answer to the tunnel. `id` is that
    /// of the response.
    fn take(&mut self, tunnel: &mut Tunnel, id: u8, data: &[u8]) -> Result<Option<Outcome>, Refusal>;

    /// The user's name in this application data, if [`Self::take`] would look one up.
    fn name_in(&self, _data: &[u8]) -> Option<String> {
        None
    }

    /// The check that a password in this application data needs before [`Self::take`] can judge it.
    fn password_check(&self, _data: &[u8]) -> Option<PasswordCheck> {
        None
    }

    /// As [`ServerMethod::refusal`].
    fn refusal(&self) -> Option<Refusal> {
        None
    }
}

/// A method's success.
pub(in crate::eap::method) struct Outcome {
    pub keys: Keys,
    /// Who gave their password. Without one, a certificate or the resumed session says who it is.
    pub user: Option<(Account, Inner)>,
}

/// The server of EAP-TLS, TTLS or PEAP.
pub struct Server {
    setup: Setup,
    judge: Arc<Judge>,
    inside: Box<dyn ServerInside>,
    /// Made at the client's first flight, so that a login that goes no further costs little.
    tunnel: Option<Box<Tunnel>>,
    attempt: Option<Arc<Attempt>>,
    fragments: Fragments,
    state: State,
    announces_names: bool,
}

enum State {
    Starting,
    Talking,
    /// This application data waits while the server fetches the user that it names. It may hold a password.
    FindingUser(Secret),
    /// This application data waits while the server checks its password.
    CheckingPassword(Secret),
    /// Our last flight is out, and its acknowledgement ends the method.
    Finishing(Outcome),
    /// Our alert is out; the Failure waits until the peer has it (RFC 5216 §2.1.3).
    Alerting(Refusal),
}

impl Server {
    pub(in crate::eap::method) fn new(setup: Setup, judge: Judge, inside: Box<dyn ServerInside>) -> Self {
        let (fragments, judge) = (Fragments::new(setup.packet_size), Arc::new(judge));
        Self {
            setup,
            judge,
            inside,
            tunnel: None,
            attempt: None,
            fragments,
            state: State::Starting,
            announces_names: false,
        }
    }

    fn connect(&mut self) -> Result<Box<Tunnel>, Refusal> {
        let (mut config, verifier) = self.setup.context.server(self.judge.admit())?;
        if let Some(resumption) = &self.setup.resumption {
            let attempt = Arc::new(Attempt::new(resumption, self.inside.kind(), self.judge.clone(), verifier.clone()));
            let config = Arc::make_mut(&mut config);
            (config.session_storage, config.send_tls13_tickets, config.max_tls13_tickets) = (attempt.clone(), 1, 1);
            self.attempt = Some(attempt);
        }
        Ok(Box::new(Tunnel::new(ServerConnection::new(config).map_err(pki::unusable)?, verifier)))
    }

    fn talk(&mut self, tunnel: &mut Tunnel, id: u8, flight: &[u8]) -> Result<ServerStep, Refusal> {
        if flight.is_empty() && !tunnel.is_established() {
            return Err(Reason::TlsFailed.because("the client broke off the handshake without an alert"));
        }
        if let Err(refusal) = tunnel.input(flight) {
            let alert = tunnel.output();
            if alert.is_empty() || refusal.reason == Reason::TlsAlert {
                return Err(refusal);
            }
            self.state = State::Alerting(refusal);
            return Ok(ServerStep::Request(self.fragments.send(alert)));
        }
        let data = tunnel.read();
        if self.announces_names
            && tunnel.is_established()
            && let Some(name) = self.inside.name_in(&data)
        {
            self.announces_names = false;
            self.state = State::FindingUser(Secret::new(&data));
            return Ok(ServerStep::FindUser(name));
        }
        self.check_password(tunnel, id, &data)
    }

    fn check_password(&mut self, tunnel: &mut Tunnel, id: u8, data: &[u8]) -> Result<ServerStep, Refusal> {
        match self.inside.password_check(data).filter(|_| tunnel.is_established()) {
            Some(check) => {
                self.state = State::CheckingPassword(Secret::new(data));
                Ok(ServerStep::CheckPassword(check))
            }
            None => self.answer(tunnel, id, data),
        }
    }

    /// Hands the application data to the method inside, and sends whatever TLS has to send.
    fn answer(&mut self, tunnel: &mut Tunnel, id: u8, data: &[u8]) -> Result<ServerStep, Refusal> {
        let outcome = if tunnel.is_established() { self.inside.take(tunnel, id, data)? } else { None };
        let output = tunnel.output();
        match outcome {
            Some(outcome) if output.is_empty() => return self.succeed(tunnel, outcome),
            Some(outcome) => self.state = State::Finishing(outcome),
            None => {}
        }
        Ok(ServerStep::Request(self.fragments.send(output)))
    }

    fn succeed(&self, tunnel: &Tunnel, Outcome { keys, user }: Outcome) -> Result<ServerStep, Refusal> {
        let resumed = self
            .attempt
            .as_ref()
            .filter(|_| tunnel.is_resumed() && user.is_none())
            .and_then(|attempt| attempt.resumed());
        let is_resumed = resumed.is_some();
        let (name, inner) = match user.as_ref().or(resumed.as_ref().and_then(|earlier| earlier.user())) {
            Some((account, inner)) => (Some(account.name.clone()), Some(*inner)),
            None => (tunnel.admitted_name(), None),
        };
        let name = name.ok_or_else(|| Reason::BadCertificate.because("the client sent no certificate"))?;
        // RFC 5281 §7.5: only now may the session be resumed.
        if let Some(attempt) = &self.attempt {
            attempt.keep(resumed, || user.map_or_else(|| Evidence::Chain(tunnel.their_chain()), Evidence::Password));
        }
        let certificate = tunnel.their_chain().first().map(|leaf| leaf.to_vec());
        Ok(ServerStep::Success(Proven { name: Some(name), keys: Some(keys), inner, certificate, is_resumed }))
    }
}

impl ServerMethod for Server {
    fn start(&mut self, _id: u8, random: &mut Random) -> Vec<u8> {
        self.fragments.version = self.inside.start(random);
        vec![START | self.fragments.version]
    }

    fn refusal(&self) -> Option<Refusal> {
        if let State::Alerting(refusal) = &self.state { Some(refusal.clone()) } else { self.inside.refusal() }
    }

    fn announce_names(&mut self) {
        self.announces_names = true;
    }

    fn resume(&mut self, id: u8) -> Result<ServerStep, Refusal> {
        let idle = || Reason::ServerError.because("the method waits for nothing");
        let mut tunnel = self.tunnel.take().ok_or_else(idle)?;
        let step = match std::mem::replace(&mut self.state, State::Talking) {
            State::FindingUser(data) => self.check_password(&mut tunnel, id, data.expose()),
            State::CheckingPassword(data) => self.answer(&mut tunnel, id, data.expose()),
            _ => Err(idle()),
        };
        self.tunnel = Some(tunnel);
        step
    }

    fn is_costly(&self) -> bool {
        true
    }

    fn would_be_costly(&self, data: &[u8]) -> bool {
        let ends_flight = |fragment: Fragment<'_>| fragment.flags & MORE == 0 && !fragment.data.is_empty();
        self.tunnel.as_ref().is_none_or(|tunnel| !tunnel.is_established())
            && Fragment::parse(data).is_some_and(ends_flight)
    }

    fn process(&mut self, id: u8, data: &[u8]) -> Result<ServerStep, Refusal> {
        let Some(fragment) = Fragment::parse(data) else { return Ok(ServerStep::Ignore) };
        // In EAP-TLS the version's bits are reserved, and so ignored.
        if matches!(self.state, State::Starting) && self.inside.kind() != Type::TLS {
            let (wanted, name) = (fragment.version(), self.inside.kind().method_name());
            if wanted > self.fragments.version {
                return Err(
                    Reason::MethodNotAllowed.because(format!("the client insists on version {wanted} of {name}"))
                );
            }
            self.fragments.version = wanted;
            self.inside.use_version(wanted);
            self.state = State::Talking;
        }
        let flight = match self.fragments.receive(&fragment)? {
            Arrival::Reply(reply) => return Ok(ServerStep::Request(reply)),
            Arrival::Flight(flight) => flight,
        };
        let mut tunnel = self.tunnel.take().map_or_else(|| self.connect(), Ok)?;
        let step = match std::mem::replace(&mut self.state, State::Talking) {
            State::Alerting(refusal) => Err(refusal),
            State::Finishing(outcome) if flight.is_empty() => self.succeed(&tunnel, outcome),
            State::Finishing(_) => tunnel
                .input(&flight)
                .and(Err(Reason::ProtocolError.because("the client sent data after the last flight"))),
            State::FindingUser(_) | State::CheckingPassword(_) => {
                Err(Reason::ServerError.because("the last response has not been judged yet"))
            }
            State::Starting | State::Talking => self.talk(&mut tunnel, id, &flight),
        };
        self.tunnel = Some(tunnel);
        step
    }
}
