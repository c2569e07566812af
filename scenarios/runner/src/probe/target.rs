//! The server or the port that is probed, and one login at it.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use panalab_common::config::{DiameterSetup, Dictionaries, Overrides, PacSetup, resolve_with_port};
use panalab_common::deviation::Tolerance;
use panalab_common::eapol::supplicant::{End, Output};
use panalab_common::load::{self, Clients, DiameterClients, Stations, rename};
use panalab_common::net::pana::Connection;
use panalab_common::net::supplicant::Port;
use panalab_common::ops::Observer;
use panalab_common::ops::cli::Failure;
use panalab_common::ops::diameter_flags::DiameterFlags;
use panalab_common::ops::login_flags::{Login, LoginFlags};
use panalab_common::ops::radius_flags::{RadiusFlags, RadiusTarget};
use panalab_common::radius::{AttributeList, SharedSecret, Transport};
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::{diameter, eapol, pana, radius};

use super::request::RequestFlags;
use crate::scenario::format::Protocol;

const HOST: &str = "probe.example.org";
/// A server that keeps answering and never decides is left after this many timeouts.
const MAX_TIMEOUTS: u32 = 12;

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Target, of which one is needed", group = clap::ArgGroup::new("target").args(["radius", "radsec"]).required(true))]
pub struct TargetFlags {
    #[command(flatten)]
    pub radius: RadiusFlags,
    /// A Diameter server, at which we are a NAS [default port: 3868]
    #[arg(long, group = "target", value_name = "HOST[:PORT]", value_parser = |text: &str| resolve_with_port(text, diameter::PORT))]
    pub diameter: Option<SocketAddr>,
    #[command(flatten)]
    pub diameter_flags: DiameterFlags,
    /// A PANA agent [default port: 716]
    #[arg(long, group = "target", value_name = "HOST[:PORT]", value_parser = |text: &str| resolve_with_port(text, pana::PORT))]
    pub pana: Option<SocketAddr>,
    /// An Ethernet interface whose cable leads to a port with 802.1X
    #[arg(long, group = "target", value_name = "NAME")]
    pub interface: Option<String>,
}

pub struct Target {
    place: Place,
    host: String,
    diameter_flags: DiameterFlags,
    /// What a gateway knows of its client, beside what the flags for Diameter say.
    station: AttributeList,
    timeout: Duration,
}

enum Place {
    Radius(RadiusTarget, Arc<radius::Dictionary>, AttributeList),
    Diameter(SocketAddr, Arc<diameter::Dictionary>, Vec<(diameter::AvpId, Vec<u8>)>),
    Pana(SocketAddr),
    Wired(String),
}

/// How the client itself saw the login end.
pub type OwnView = Result<(), Refusal>;

impl Target {
    pub fn new(
        flags: &TargetFlags,
        login: &LoginFlags,
        request: &RequestFlags,
        dictionaries: &Dictionaries,
        timeout: Duration,
    ) -> Result<Self, Failure> {
        if let Some(flag) = flags.diameter_flags.first_given().filter(|_| flags.diameter.is_none()) {
            return Err(Failure::usage(format!("{flag} needs --diameter")));
        }
        let is_gateway = flags.diameter_flags.gateway_flag().is_some();
        let place = match (flags.radius.target(login.tls_files())?, flags.diameter, flags.pana) {
            (Some(target), ..) => {
                let attributes = request.attributes(&dictionaries.radius, login.method).map_err(Failure::usage)?;
                Place::Radius(target, dictionaries.radius.clone(), attributes)
            }
            (_, Some(address), _) => Place::Diameter(
                address,
                dictionaries.diameter.clone(),
                request.avps(&dictionaries.diameter, login.method, is_gateway).map_err(Failure::usage)?,
            ),
            _ if let Some(flag) = request.first_given() => {
                return Err(Failure::usage(format!(
                    "{flag} needs --radius or --diameter; over PANA and 802.1X, the NAS writes the request"
                )));
            }
            (.., Some(address)) => Place::Pana(address),
            _ => Place::Wired(flags.interface.clone().unwrap_or_default()),
        };
        Ok(Self {
            place,
            host: request.host.clone().unwrap_or_else(|| HOST.into()),
            diameter_flags: flags.diameter_flags.clone(),
            station: request.station(),
            timeout,
        })
    }

    pub fn protocol(&self) -> Protocol {
        match self.place {
            Place::Radius(..) => Protocol::Radius,
            Place::Diameter(..) => Protocol::Diameter,
            Place::Pana(_) => Protocol::Pana,
            Place::Wired(_) => Protocol::Eapol,
        }
    }

    pub fn secret(&self) -> Option<SharedSecret> {
        if let Place::Radius(target, ..) = &self.place { Some(target.server.secret.clone()) } else { None }
    }

    /// The protocol's name, with the transport of RADIUS unless that is UDP.
    pub fn protocol_title(&self) -> &'static str {
        match &self.place {
            Place::Radius(target, ..) if target.server.transport == Transport::Tls => "RadSec",
            Place::Radius(target, ..) if target.server.transport == Transport::Tcp => "RADIUS/TCP",
            _ => self.protocol().title(),
        }
    }

    /// Logs in, and logs out again where the protocol has a way to.
    pub async fn log_in(&self, login: &Login, observer: &Observer) -> Result<OwnView, Failure> {
        let limit = self.timeout.saturating_mul(MAX_TIMEOUTS);
        let endless = || {
            Ok(Err(Reason::NoAnswer
                .because(format!("the login had not ended after {}", humantime::format_duration(limit)))))
        };
        tokio::time::timeout(limit, self.run(login, observer)).await.unwrap_or_else(|_| endless())
    }

    async fn run(&self, login: &Login, observer: &Observer) -> Result<OwnView, Failure> {
        match &self.place {
            Place::Radius(target, dictionary, attributes) => {
                let mut stations = Stations::new(target.clone(), &self.host, observer);
                stations.use_dictionary(dictionary);
                stations.attributes.clone_from(attributes);
                // Three transmissions wait for one, two and four units of time.
                (stations.settings().retransmit, stations.settings().count) = (self.timeout / 7, 3);
                once(&mut stations, login).await
            }
            Place::Diameter(address, dictionary, avps) => {
                let mut setup = DiameterSetup::toward((*address, self.diameter_flags.transport()), HOST, "");
                rename(&mut setup, &self.host)?;
                (setup.node.request_timeout, setup.node.dictionary) = (self.timeout, dictionary.clone());
                let mut gateway = self.diameter_flags.gateway();
                gateway.iter_mut().for_each(|(_, station)| station.append(&self.station));
                let mut clients =
                    DiameterClients::start(setup, (login.credential.method(), gateway), Tolerance::default(), observer)
                        .await?;
                clients.avps.clone_from(avps);
                let silent = |_| {
                    Err(Reason::NoAnswer.because(format!(
                        "no link to {address} opened in {}",
                        humantime::format_duration(self.timeout)
                    )))
                };
                if let Err(refusal) = tokio::time::timeout(self.timeout, clients.connect()).await.unwrap_or_else(silent)
                {
                    return Ok(Err(refusal));
                }
                // Erlang/OTP now and then drops a request that follows its CEA at once.
                tokio::time::sleep(Duration::from_millis(50)).await;
                let own_view = once(&mut clients, login).await;
                let _ = tokio::time::timeout(Duration::from_secs(1), clients.disconnect()).await;
                own_view
            }
            Place::Pana(address) => {
                let mut setup = client_setup(login, Some(*address))?;
                setup.pana.timeout = self.timeout;
                let mut connection = Connection::open(&setup, observer)?;
                connection.begin(&setup, setup.identity.clone(), setup.credential.clone());
                let own_view = connection.log_in().await.map(drop);
                if own_view.is_ok() {
                    connection.log_out().await;
                }
                Ok(own_view)
            }
            Place::Wired(name) => {
                let (setup, mut settings) = (client_setup(login, None)?, eapol::supplicant::Settings::default());
                settings.timeout = self.timeout;
                let mut port = Port::open(name, settings, &setup, observer)?;
                port.begin(&setup);
                Ok(at_port(&mut port).await)
            }
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.place {
            Place::Radius(target, ..) => target.server.address.fmt(f),
            Place::Diameter(address, ..) | Place::Pana(address) => address.fmt(f),
            Place::Wired(name) => name.fmt(f),
        }
    }
}

async fn once(clients: &mut impl Clients, login: &Login) -> Result<OwnView, Failure> {
    Ok(load::once(clients, &login.identity, &login.credential).await?.map(drop))
}

async fn at_port(port: &mut Port) -> OwnView {
    loop {
        match port.next().await {
            Output::Authenticated(_) => port.supplicant.log_off(),
            Output::Ended(End::LoggedOff) => return Ok(()),
            Output::Ended(End::Rejected(refusal) | End::Unserved(refusal) | End::Silent(refusal)) => {
                return Err(refusal);
            }
            Output::Ended(End::Disconnected) => {
                return Err(Reason::Disconnected.because("the authenticator closed the port"));
            }
            _ => {}
        }
    }
}

/// The client's default settings, with this login.
fn client_setup(login: &Login, agent: Option<SocketAddr>) -> Result<PacSetup, Failure> {
    login.credential.eap_method().map_err(|refusal| Failure::usage(refusal.detail))?;
    let mut flags = Overrides::default();
    (flags.identity, flags.server) = (Some(login.identity.clone()), agent);
    let mut setup = PacSetup::load(None, flags, &None)?;
    setup.credential = login.credential.clone();
    Ok(setup)
}
