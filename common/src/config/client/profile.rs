//! A client's file, for a program that embeds the client.

use std::io;
use std::net::SocketAddr;
use std::path::Path;

use crate::config::{Overrides, PacSetup};
use crate::eap::peer::NewPeer;
use crate::pana::client::Settings;

/// What a `pac.toml` says: who we are, how we prove it, and where the agent is.
#[derive(Debug)]
pub struct Profile(PacSetup);

impl Profile {
    /// Reads the file, and all that it names. As in `pac`, a password that it lacks is taken from `PAC_PASSWORD`, or else
    /// asked for at the terminal.
    pub fn load(path: impl AsRef<Path>) -> io::Result<Self> {
        let setup = PacSetup::load(Some(path.as_ref()), Overrides::default(), &None);
        let mut setup = setup.map_err(|fault| io::Error::other(fault.to_string()))?;
        setup.credential.complete(&setup.identity).map_err(io::Error::other)?;
        Ok(Self(setup))
    }

    /// The agent. `None` if the client is to wait for one.
    pub fn agent(&self) -> Option<SocketAddr> {
        self.0.server
    }

    /// The address for our own socket.
    pub fn local_address(&self) -> SocketAddr {
        self.0.bind
    }

    /// The file's `[pana]` table.
    pub fn settings(&self) -> Settings {
        self.0.pana.clone()
    }

    /// Makes the EAP peers, with the file's identity, method and credential.
    pub fn peers(&self) -> NewPeer {
        self.0.credential.clone().peers(self.0.identity.clone())
    }
}
