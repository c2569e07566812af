//! `pac --radius` and `pac --diameter`: logins straight at a server, at which the client is its own NAS.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use panalab_common::config::{DiameterSetup, PacSetup};
use panalab_common::diameter::app::attributes;
use panalab_common::diameter::app::gateway::granted_addresses;
use panalab_common::diameter::avp;
use panalab_common::explain::Secrets;
use panalab_common::load::{self, DiameterClients, Plan, Stations, Users};
use panalab_common::ops::Observer;
use panalab_common::ops::cli::{Exit, Failure, Results, duration};
use panalab_common::ops::diameter_flags::DiameterFlags;
use panalab_common::ops::radius_flags::RadiusTarget;
use panalab_common::pana::client::End;
use panalab_common::radius::{self, AttributeList, Dictionary};
use panalab_common::refusal::{Reason, Refusal};
use serde_json::json;

use crate::outcome::SessionEnd;

const HOST: &str = "pac.example.org";
const REALM: &str = "example.org";

pub enum Server {
    Radius(RadiusTarget),
    Diameter(SocketAddr, DiameterFlags),
}

/// What an accepted client has been given.
struct Accepted {
    attributes: AttributeList,
    apn: Option<String>,
}

impl Server {
    /// The client keeps no session at a server, so the program ends with the answer.
    pub async fn log_in(self, setup: &PacSetup, results: Results, observer: &Observer) -> Result<Exit, Failure> {
        let (identity, credential, began) = (&setup.identity, &setup.credential, Instant::now());
        match self {
            Self::Radius(target) => {
                let (server, mut stations) = (target.server.address, stations(target, setup, observer));
                let outcome = load::once(&mut stations, identity, credential).await?;
                let accepted = outcome.map(|_| Accepted { attributes: stations.last_accept, apn: None });
                Ok(report(accepted, (server, began.elapsed()), setup, results))
            }
            Self::Diameter(server, flags) => {
                let log_in = async |clients: &mut DiameterClients<'_>| {
                    let (outcome, mut attributes) =
                        (load::once(clients, identity, credential).await?, AttributeList::default());
                    let answer = clients.last_accept.as_ref();
                    answer
                        .iter()
                        .flat_map(|answer| [attributes::read(answer), granted_addresses(answer)])
                        .for_each(|part| attributes.append(&part));
                    let apn =
                        answer.and_then(|answer| answer.get(avp::APN_CONFIGURATION)?.text_in(avp::SERVICE_SELECTION));
                    let accepted = outcome.map(|_| Accepted { attributes, apn: apn.map(Into::into) });
                    Ok(report(accepted, (server, began.elapsed()), setup, results))
                };
                diameter_clients((server, &flags), setup, observer).await?.while_connected(log_in).await
            }
        }
    }

    pub async fn load(
        self,
        setup: &PacSetup,
        (users, plan): (&Users, &Plan),
        results: Results,
        observer: &Observer,
    ) -> Result<Exit, Failure> {
        match self {
            Self::Radius(target) => load::run(&mut stations(target, setup, observer), users, plan, results).await,
            Self::Diameter(server, flags) => {
                let mut clients = diameter_clients((server, &flags), setup, observer).await?;
                clients.stays = plan.stay;
                clients.while_connected(async |clients| load::run(clients, users, plan, results).await).await
            }
        }
    }
}

fn stations(mut target: RadiusTarget, setup: &PacSetup, observer: &Observer) -> Stations {
    target.server.tolerance = setup.pana.tolerance;
    Stations::new(target, HOST, observer)
}

async fn diameter_clients<'a>(
    (server, flags): (SocketAddr, &DiameterFlags),
    setup: &PacSetup,
    observer: &'a Observer,
) -> Result<DiameterClients<'a>, Failure> {
    let node = DiameterSetup::toward((server, flags.transport()), HOST, REALM);
    DiameterClients::start(node, (setup.credential.method(), flags.gateway()), setup.pana.tolerance, observer).await
}

fn report(
    outcome: Result<Accepted, Refusal>,
    (server, took): (SocketAddr, Duration),
    setup: &PacSetup,
    results: Results,
) -> Exit {
    let (identity, method) = (&setup.identity, setup.credential.method());
    let Accepted { attributes, apn } = match outcome {
        Ok(accepted) => accepted,
        Err(refusal) => {
            let is_silent = matches!(refusal.reason, Reason::NoAnswer | Reason::PeerUnreachable);
            let end = SessionEnd::from(if is_silent { End::Silent(refusal) } else { End::Rejected(refusal) });
            end.print(identity, &results);
            return end.exit;
        }
    };
    let reply = attributes.without(radius::Attribute::is_hop_by_hop);
    let fields = radius::values(reply.iter(), Dictionary::standard(), Secrets::Hidden);
    let mut lines = vec![format!("Authenticated {identity}")];
    let rows = [("method", method.name()), ("server", server.to_string())]
        .into_iter()
        .chain(apn.clone().map(|apn| ("apn", apn)));
    let replies = fields
        .iter()
        .map(|field| ("reply", format!("{} = {}", field.name, field.meaning.as_ref().unwrap_or(&field.value))));
    lines.extend(
        rows.chain(replies).chain([("took", duration(took))]).map(|(name, text)| format!("  {name:10} {text}")),
    );
    let row = json!({
        "event": "authenticated",
        "identity": identity,
        "method": method.keyword(),
        "server": server,
        "apn": apn,
        "attributes": radius::by_name(reply.iter(), Dictionary::standard()),
        "took_ms": took.as_micros() as f64 / 1000.0,
    });
    results.print(row, &lines);
    Exit::Success
}
