//! The `[pana]` table of `pac.toml`.

use std::net::SocketAddr;

use crate::config::pana::LAB_PORT;
use crate::config::{At, Error, Limit, Source, Time, client_address};
use crate::deviation::Tolerance;
use crate::pana::client;
use crate::pana_table;

pana_table!(PanaClient {
    /// The agent's address. Default: "127.0.0.1:10716".
    server: Option<At<String>>,
    /// Our own address. Default: any free port.
    bind: Option<At<String>>,
    /// Whether we start the session. If not, we wait at `bind` for an agent to. Default: true.
    initiate: Option<At<bool>>,
    /// Whether EAP responses ride in the answer to their request. Default: true.
    piggyback: Option<bool>,
    /// How long the agent may stay silent while we wait for it. Default: "15s".
    timeout: Option<Time>,
    /// How often we check that the agent still has the session. Default: "30s".
    ping: Option<Limit>,
    /// Whether we authenticate again at three quarters of the lifetime. Default: true.
    reauthenticate: Option<bool>,
});

impl PanaClient {
    pub(super) fn settings(&self, source: &Source, tolerance: Tolerance) -> Result<client::Settings, Error> {
        let (algorithms, nonce_length, retransmission) = self.shared(source)?;
        let defaults = client::Settings::default();
        Ok(client::Settings {
            tolerance,
            algorithms,
            nonce_length,
            retransmission,
            piggyback: self.piggyback.unwrap_or(defaults.piggyback),
            timeout: self.timeout.map_or(defaults.timeout, |time| time.0),
            ping_interval: self.ping.map_or(defaults.ping_interval, |limit| limit.0),
            reauthenticate: self.reauthenticate.unwrap_or(defaults.reauthenticate),
        })
    }

    /// Our own address, and the agent's unless we wait for it.
    pub(super) fn addresses(
        &self,
        source: &Source,
        server: Option<SocketAddr>,
    ) -> Result<(SocketAddr, Option<SocketAddr>), Error> {
        if let Some(initiate) = self.initiate.as_ref().filter(|initiate| !***initiate && server.is_none()) {
            return Ok((
                source.address(source.required(&self.bind, initiate.span(), "bind = \"127.0.0.1:10717\"")?)?,
                None,
            ));
        }
        let server = match (server, &self.server) {
            (Some(server), _) => server,
            (None, Some(text)) => source.address(text)?,
            (None, None) => ([127, 0, 0, 1], LAB_PORT).into(),
        };
        let Some(text) = &self.bind else { return Ok((client_address(server), Some(server))) };
        match source.address(text)? {
            bind if bind.is_ipv4() == server.is_ipv4() => Ok((bind, Some(server))),
            _ => Err(source
                .error(text.span(), format!("this address cannot reach {server}"))
                .remedy("use IPv4 for both, or IPv6 for both")),
        }
    }
}
