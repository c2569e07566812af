//! One PANA client on its socket.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::time::Instant;

use super::Traffic;
use super::udp::{Drops, MAX_DATAGRAM, Sockets};
use crate::Random;
use crate::config::{Credential, PacSetup};
use crate::ops::cli::Failure;
use crate::ops::{Observer, Protocol, sleep_until};
use crate::pana::Discard;
use crate::pana::client::{Access, Client, End, Output};
use crate::refusal::{Reason, Refusal};

thread_local! {
    /// Shared, so that a thousand clients do not need a thousand.
    static BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; MAX_DATAGRAM]);
}

pub struct Connection {
    pub client: Client,
    pub sockets: Sockets,
    /// Since the session began.
    pub traffic: Traffic,
    /// The last session on this socket. It still answers, in case the agent missed its last answer.
    previous: Option<Client>,
    local: SocketAddr,
    drops: Drops,
    observer: Observer,
}

impl Connection {
    pub fn open(setup: &PacSetup, observer: &Observer) -> Result<Self, Failure> {
        let sockets = Sockets::bind(Protocol::Pana, &[setup.bind], observer)?;
        let local = sockets.addresses().next().unwrap_or(setup.bind);
        let client = client(setup, setup.identity.clone(), setup.credential.clone());
        Ok(Self {
            client,
            sockets,
            traffic: Traffic::default(),
            previous: None,
            local,
            drops: Drops::default(),
            observer: observer.clone(),
        })
    }

    /// Begins a session, and initiates it if we are the one to.
    pub fn begin(&mut self, setup: &PacSetup, identity: String, credential: Credential) {
        let old = std::mem::replace(&mut self.client, client(setup, identity, credential));
        (self.previous, self.traffic) = (Some(old).filter(Client::has_access), Traffic::default());
        setup.server.into_iter().for_each(|server| self.client.initiate(Instant::now(), server));
    }

    /// Runs the client until it has something to tell, which is neither a datagram nor a deviation. It may be cancelled.
    pub async fn next(&mut self) -> Output {
        loop {
            while let Some(output) = self.client.poll() {
                match output {
                    Output::Send(to, datagram) => {
                        self.traffic.add(datagram.len());
                        self.send(to, &datagram);
                    }
                    Output::Deviation(agent, deviation) => self.observer.deviation(agent, &deviation),
                    output => return output,
                }
            }
            tokio::select! {
                () = self.sockets.readable() => BUFFER.with_borrow_mut(|buffer| self.receive(buffer)),
                () = sleep_until(self.client.deadline()) => self.client.expire(Instant::now()),
            }
        }
    }

    /// Runs the client until the session that has begun has access, or has ended.
    pub async fn log_in(&mut self) -> Result<Box<Access>, Refusal> {
        loop {
            return match self.next().await {
                Output::Authenticated(access) => Ok(access),
                Output::Ended(End::Rejected(refusal) | End::Unserved(refusal) | End::Silent(refusal)) => Err(refusal),
                Output::Ended(_) => Err(Reason::Disconnected.because("the session ended before it had access")),
                _ => continue,
            };
        }
    }

    /// Returns whether the agent has confirmed the logout.
    pub async fn log_out(&mut self) -> bool {
        self.client.log_out(Instant::now());
        loop {
            if let Output::Ended(end) = self.next().await {
                return end == End::LoggedOut;
            }
        }
    }

    fn send(&mut self, to: SocketAddr, datagram: &[u8]) {
        self.drops.note_unsent(Instant::now(), to, self.sockets.send(self.local, to, datagram));
    }

    fn receive(&mut self, buffer: &mut [u8]) {
        let (Some(datagram), now) = (self.sockets.receive(buffer), Instant::now()) else { return };
        let Err(discard) = self.client.receive(now, datagram.remote, datagram.bytes) else {
            return self.traffic.add(datagram.bytes.len());
        };
        let previous =
            self.previous.as_mut().filter(|_| matches!(discard, Discard::UnknownSession | Discard::Unexpected));
        match previous.and_then(|old| old.receive(now, datagram.remote, datagram.bytes).ok().map(|()| old)) {
            None => self.drops.note(now, datagram.remote, discard),
            Some(old) => {
                for output in Vec::from_iter(std::iter::from_fn(|| old.poll())) {
                    if let Output::Send(to, answer) = output {
                        self.send(to, &answer);
                    }
                }
            }
        }
    }
}

fn client(setup: &PacSetup, identity: String, credential: Credential) -> Client {
    Client::new(setup.pana.clone(), credential.peers(identity), Random::from_system())
}
