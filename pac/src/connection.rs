//! One PANA client on its socket.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::time::Instant;

use panalab_common::Random;
use panalab_common::config::{Credential, PacSetup};
use panalab_common::load::Traffic;
use panalab_common::net::udp::{Drops, MAX_DATAGRAM, Sockets};
use panalab_common::ops::cli::Failure;
use panalab_common::ops::{Observer, Protocol, sleep_until};
use panalab_common::pana::Discard;
use panalab_common::pana::client::{Client, Output};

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
