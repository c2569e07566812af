//! `nas.toml`.

mod charging;
mod eapol;
mod enforce;
mod gateway;
mod mobility;
mod pana;
mod radius;

use std::net::SocketAddr;
use std::path::Path;

use charging::NasAccounting;
use eapol::EapolPorts;
use enforce::Enforce;
use gateway::Gateway;
use mobility::AgentMobility;
use pana::PanaAgent;
use panalab_common::config::diameter::{Diameter, Program, name};
use panalab_common::config::{
    At, Control, DeviationName, DiameterSetup, Error, KeyLog, Metrics, Operation, Prepaid, Source, tolerance,
};
use panalab_common::deviation::Tolerance;
use panalab_common::diameter::Application;
use radius::Radius;
use schemars::JsonSchema;
use serde::Deserialize;

pub use charging::ChargingSetup;
pub use eapol::EapolFront;
pub use enforce::{Enforcement, OnExit, PolicyNames};
pub use gateway::GatewaySetup;
pub use mobility::MobilityFront;
pub use pana::PanaFront;
pub use panalab_common::config::filters::Filters;
pub use radius::{RadiusBackend, RadiusFront, RadiusServer};

/// The settings of `nas`.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NasFile {
    /// Refuse the known deviations from the standards, which are otherwise tolerated and logged. Default: false.
    strict: Option<bool>,
    /// The deviations that are tolerated in any case. `panalab deviations` lists them.
    #[serde(default)]
    tolerate: Vec<DeviationName>,
    /// The realm of an identity that names none. Default: that of the first route.
    default_realm: Option<At<String>>,
    /// The side toward PANA clients. It is on even without this table, unless there is another side toward clients.
    pana: Option<PanaAgent>,
    /// The side toward 802.1X supplicants.
    eapol: Option<At<EapolPorts>>,
    /// The side toward access points, and that toward RADIUS servers.
    #[serde(default)]
    radius: At<Radius>,
    /// Makes us the signalling part of a Mobile IPv6 home agent.
    mobility: Option<At<AgentMobility>>,
    /// Lets traffic through only for clients that have access, with nftables.
    enforce: Option<At<Enforce>>,
    /// The side toward Diameter servers.
    diameter: Option<At<Diameter>>,
    /// Makes us log SIM cards in as a 3GPP gateway does, over SWm or STa.
    gateway: Option<At<Gateway>>,
    /// Our accounting records, and the file that they wait in.
    accounting: Option<NasAccounting>,
    /// Makes us ask a credit server before each client gets access.
    prepaid: Option<At<Prepaid>>,
    /// The control socket, for commands such as `nas status`.
    control: Option<Control>,
    /// Serves /metrics for Prometheus.
    metrics: Option<Metrics>,
}

/// The validated configuration of `nas`.
#[derive(Debug)]
pub struct NasSetup {
    pub role: NasRole,
    pub operation: Operation,
}

/// What a NAS does with its clients' messages.
#[derive(Debug)]
pub enum NasRole {
    Agent(Box<AgentSetup>),
    /// A PANA relay element, which forwards messages to an agent.
    Relay {
        listen: Vec<SocketAddr>,
        agent: SocketAddr,
        tolerance: Tolerance,
    },
}

/// The client-facing and server-facing settings of a NAS that is not a relay.
#[derive(Debug)]
pub struct AgentSetup {
    pub pana: Option<PanaFront>,
    pub eapol: Option<EapolFront>,
    pub radius: Option<RadiusFront>,
    pub mobility: Option<MobilityFront>,
    pub enforcement: Option<Enforcement>,
    /// Has no peers and no routes if the file has no `[diameter]` table.
    pub diameter: DiameterSetup,
    pub gateway: Option<GatewaySetup>,
    pub radius_servers: RadiusBackend,
    pub filters: Filters,
    pub default_realm: String,
    /// The deviations tolerated from clients. Each RADIUS client and each server has a separate setting.
    pub tolerance: Tolerance,
    pub charging: ChargingSetup,
}

impl NasSetup {
    pub fn load(path: &Path, key_log: &KeyLog) -> Result<Self, Error> {
        let source = &Source::read(path)?;
        let file: NasFile = source.parse()?;
        let relay =
            file.pana.as_ref().map(|pana| Ok::<_, Error>(pana.relay_to(source)?.zip(Some(pana.listen(source)?))));
        let others = [
            file.diameter.as_ref().map(At::span),
            file.eapol.as_ref().map(At::span),
            file.enforce.as_ref().map(At::span),
            file.mobility.as_ref().map(At::span),
            file.gateway.as_ref().map(At::span),
            Some(file.radius.span()).filter(|span| !span.is_empty()),
        ];
        let role = match (relay.transpose()?.flatten(), others.into_iter().flatten().next()) {
            (Some((agent, listen)), None) => NasRole::Relay { listen, agent, tolerance: file.tolerance() },
            (Some(_), Some(table)) => {
                return Err(source
                    .error(table, "a relay speaks nothing but PANA")
                    .remedy("remove either this table or `relay_to`"));
            }
            (None, _) => NasRole::Agent(Box::new(file.agent(source, key_log)?)),
        };
        Ok(Self { role, operation: Operation::new(source, &file.control, &file.metrics)? })
    }
}

impl NasFile {
    fn tolerance(&self) -> Tolerance {
        tolerance(Tolerance::default(), self.strict, &self.tolerate)
    }

    fn agent(&self, source: &Source, key_log: &KeyLog) -> Result<AgentSetup, Error> {
        let mut roles = vec![Application::ACCOUNTING];
        roles.extend(self.prepaid.as_ref().map(|_| Application::CREDIT));
        let listening = Radius::keys(&self.radius).listening(source, self.tolerance(), key_log)?;
        let radius = Radius::front(&self.radius, source, &listening)?;
        roles.extend(radius.as_ref().map(|_| Application::NASREQ));
        if let Some(table) = &self.mobility {
            source.required(&self.diameter, table.span(), "[diameter]")?;
            roles.extend([Application::NASREQ, Application::MIP6_AUTH]);
        }
        let gateway = self
            .gateway
            .as_ref()
            .map(|table| source.required(&self.diameter, table.span(), "[diameter]").and(table.setup(source)));
        let gateway = gateway.transpose()?;
        roles.extend(gateway.as_ref().map(|gateway| gateway.access.kind.application()));
        let mut diameter = match &self.diameter {
            Some(table) => table.setup(source, Program::Nas, &roles, self.tolerance(), key_log)?,
            None => DiameterSetup::without_links("invalid"),
        };
        let routed: Vec<_> = diameter.node.routes.iter().map(|route| route.realm.as_str()).collect();
        let radius_servers =
            Radius::backend(&self.radius, source, (&diameter.node.host, &routed), &listening, self.tolerance())?;
        let served = radius_servers.servers.iter().flat_map(|server| &server.realms).map(String::as_str);
        let Some(first) = routed.iter().copied().chain(served).next() else {
            let table = source.required(&self.diameter, 0..0, "[diameter]").map_err(|missing| {
                missing.remedy("add [diameter] with a route, or [[radius.server]] with an address and a secret")
            })?;
            let remedy = "add [[diameter.route]] with realm = \"example.net\" and peers = [\"aaa.example.net\"]";
            return Err(source
                .error(table.span(), "there is no route, so every login would be rejected")
                .remedy(remedy));
        };
        let default_realm = match &self.default_realm {
            Some(realm) => name(source, realm, "")?,
            None if first.starts_with('*') => &diameter.node.realm,
            None => first,
        };
        let eapol = self.eapol.as_ref().map(|table| EapolPorts::front(table, source)).transpose()?;
        let of_diameter =
            self.diameter.iter().flat_map(|table| table.route_filters()).map(|route| (route.0.trim(), route));
        let routes = of_diameter.chain(self.radius.route_filters());
        let filters = Filters::new(source, routes, &listening.dictionary, radius.is_some())?;
        let unwritten = PanaAgent::default();
        let pana = self
            .pana
            .as_ref()
            .or((eapol.is_none() && radius.is_none() && self.mobility.is_none()).then_some(&unwritten));
        if let Some(table) = self.enforce.as_ref().filter(|_| pana.is_none() && eapol.is_none()) {
            let text = "nobody could get through: access points enforce for themselves";
            return Err(source.error(table.span(), text).remedy("add [pana] or [eapol], or remove this table"));
        }
        Ok(AgentSetup {
            pana: pana.map(|table| table.front(source, self.tolerance())).transpose()?,
            enforcement: self
                .enforce
                .as_ref()
                .map(|table| Enforce::setup(table, source, eapol.as_ref()))
                .transpose()?,
            eapol,
            radius,
            mobility: self.mobility.as_ref().map(|table| table.front(source)).transpose()?,
            default_realm: default_realm.to_owned(),
            tolerance: self.tolerance(),
            charging: ChargingSetup::new(source, self.accounting.as_ref(), self.prepaid.as_ref(), &mut diameter.node)?,
            diameter,
            gateway,
            radius_servers,
            filters,
        })
    }
}
