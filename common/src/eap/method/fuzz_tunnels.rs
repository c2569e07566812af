//! The entry point for fuzzing the state machines of EAP-TLS, TTLS and PEAP, outside the tunnel and inside it.
//!
//! An input's first byte picks the method, the side under test, and whether the input goes inside the tunnel. Then come
//! the other side's messages, each after a length of two bytes.

use std::collections::VecDeque;
use std::sync::Arc;

use super::tls::{self, Judge, Outcome, PeerInside, ServerInside, Tunnel};
use super::{Account, Decision, Inner, Login, Lookup, PeerMethod, ServerMethod, ServerStep, peap, ttls};
use crate::Random;
use crate::eap::Type;
use crate::pki::{Context, admit_any};
use crate::refusal::Refusal;
use crate::secret::Secret;
use crate::wire::Reader;

const METHODS: [Type; 3] = [Type::TLS, Type::TTLS, Type::PEAP];
/// How many values of the first byte differ.
pub const CHOICES: u8 = 12;
const PACKET_SIZE: usize = 1400;

/// Completes a real handshake, and then writes the input's messages into the tunnel.
struct Script(Type, VecDeque<Vec<u8>>);

/// Both sides use `context`, which must trust its own certificate.
pub fn run(context: &Context, input: &[u8]) -> Result<(), Refusal> {
    let mut reader = Reader::new(input);
    let choice = reader.u8().unwrap_or(0) % CHOICES;
    let (kind, tests_server, is_inside) = (METHODS[usize::from(choice / 4)], choice & 1 != 0, choice & 2 != 0);
    let messages = std::iter::from_fn(|| reader.u16().and_then(|length| reader.take(length.into())));
    let script = Script(kind, messages.take(32).map(Vec::from).collect());
    let (random, client) = (&mut Random::seeded(1), tls::Client::new(context, admit_any(), PACKET_SIZE)?);
    let setup = tls::Setup { context: context.clone(), packet_size: PACKET_SIZE, resumption: None };
    let (password, settings) = (|| Secret::new(b"p"), peap::Settings::default());
    let login = Login { identity: "bob".into(), password: password(), inner: Inner::EapMsChapV2 };
    let lookup: Lookup = Arc::new(move |name| {
        Ok(Account {
            name: name.into(),
            password: super::StoredPassword::in_clear(password()),
            inner: Inner::ALL.into(),
        })
    });
    let (mut peer, mut server) = match kind {
        Type::TTLS => (ttls::peer(&client, login, random)?, ttls::server(setup.clone(), lookup.clone())),
        Type::PEAP => {
            (peap::peer(&client, login, settings, random)?, peap::server(setup.clone(), lookup.clone(), settings))
        }
        _ => (tls::peer(&client)?, tls::server(setup.clone(), admit_any())),
    };
    match (tests_server, is_inside) {
        (false, false) => (1..).zip(script.1).for_each(|(id, data)| drop(peer.process(id, &data))),
        (true, false) => {
            server.start(1, random);
            (1..).zip(script.1).try_for_each(|(id, data)| server.process(id, &data).map(drop))?;
        }
        (true, true) => converse(tls::Peer::new(&client, Box::new(script))?, server)?,
        (false, true) => converse(peer, tls::Server::new(setup, Judge::Password(lookup), Box::new(script)))?,
    }
    Ok(())
}

fn converse(mut peer: tls::Peer, mut server: tls::Server) -> Result<(), Refusal> {
    let mut request = server.start(1, &mut Random::seeded(1));
    for id in 1..64 {
        let Some(response) = peer.process(id, &request) else { break };
        let ServerStep::Request(next) = server.process(id, &response)? else { break };
        request = next;
    }
    Ok(())
}

impl Script {
    fn write_next(&mut self, tunnel: &mut Tunnel) -> Result<(), Refusal> {
        self.1.pop_front().map_or(Ok(()), |message| tunnel.write(&message))
    }
}

impl PeerInside for Script {
    fn kind(&self) -> Type {
        self.0
    }

    fn take(&mut self, tunnel: &mut Tunnel, _id: u8, _data: &[u8]) -> Result<Decision, Refusal> {
        self.write_next(tunnel).map(|()| Decision::Undecided)
    }

    fn rejection_hint(&self) -> &'static str {
        "the input is not a login"
    }
}

impl ServerInside for Script {
    fn kind(&self) -> Type {
        self.0
    }

    fn take(&mut self, tunnel: &mut Tunnel, _id: u8, _data: &[u8]) -> Result<Option<Outcome>, Refusal> {
        self.write_next(tunnel).map(|()| None)
    }
}
