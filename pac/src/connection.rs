//! One PANA client on its socket.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::time::Instant;

use panalab_common::eap::method::{PeerMethod, md5, tls};
use panalab_common::eap::peer::Peer;
use panalab_common::pana::client::{Client, Output};
use panalab_common::pki;
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::runtime::cli::Failure;
use panalab_common::runtime::config::{Credential, PacSetup};
use panalab_common::runtime::udp::{Drops, MAX_DATAGRAM, Sockets};
use panalab_common::runtime::{Observer, random, sleep_until};

thread_local! {
    /// Shared, so that a thousand clients do not need a thousand.
    static BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; MAX_DATAGRAM]);
}

pub struct Connection {
    pub client: Client,
    pub sockets: Sockets,
    local: SocketAddr,
    drops: Drops,
}

impl Connection {
    /// Binds, and starts a session if we are the one to.
    pub fn open(setup: &PacSetup, identity: &str, observer: &Observer) -> Result<Self, Failure> {
        let sockets = Sockets::bind(&[setup.bind], observer)?;
        let local = sockets.addresses().next().unwrap_or(setup.bind);
        Ok(Self { client: client(setup, identity), sockets, local, drops: Drops::default() })
    }

    /// Starts another session on the same socket.
    pub fn restart(&mut self, setup: &PacSetup, identity: &str) {
        self.client = client(setup, identity);
    }

    /// Runs the client until it has something to tell, which is never [`Output::Send`]. It may be cancelled.
    pub async fn next(&mut self) -> Output {
        loop {
            while let Some(output) = self.client.poll() {
                let Output::Send(to, datagram) = output else { return output };
                self.drops.note_unsent(Instant::now(), to, self.sockets.send(self.local, to, &datagram));
            }
            tokio::select! {
                () = self.sockets.readable() => BUFFER.with_borrow_mut(|buffer| self.receive(buffer)),
                () = sleep_until(self.client.deadline()) => self.client.expire(Instant::now()),
            }
        }
    }

    fn receive(&mut self, buffer: &mut [u8]) {
        let (Some(datagram), now) = (self.sockets.receive(buffer), Instant::now()) else { return };
        if let Err(discard) = self.client.receive(now, datagram.remote, datagram.bytes) {
            self.drops.note(now, datagram.remote, discard);
        }
    }
}

fn client(setup: &PacSetup, identity: &str) -> Client {
    let (identity, credential) = (identity.to_owned(), setup.credential.clone());
    let mut client =
        Client::new(setup.pana.clone(), Box::new(move || Ok(Peer::new(&identity, method(&credential)?))), random());
    setup.server.into_iter().for_each(|server| client.initiate(Instant::now(), server));
    client
}

fn method(credential: &Credential) -> Result<Box<dyn PeerMethod>, Refusal> {
    match credential {
        Credential::Md5(Some(password)) => Ok(Box::new(md5::Peer::new(password.clone()))),
        Credential::Tls { settings, server_name } => {
            let admit = server_name.as_deref().map_or_else(pki::admit_any, pki::admit_host);
            Ok(Box::new(tls::Peer::new(&settings.context, admit, settings.fragment_size)?))
        }
        _ => Err(Reason::MethodNotAllowed.because("the method has no credential")),
    }
}
