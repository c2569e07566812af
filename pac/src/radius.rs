//! `pac --radius`: one login straight at a RADIUS server, at which the client is its own access point.

use std::time::Instant;

use panalab_common::config::PacSetup;
use panalab_common::explain::Secrets;
use panalab_common::load::{self, Stations};
use panalab_common::ops::Observer;
use panalab_common::ops::cli::{Exit, Failure, Results, duration};
use panalab_common::ops::radius_flags::RadiusTarget;
use panalab_common::pana::client::End;
use panalab_common::radius::{self, Dictionary};
use panalab_common::refusal::Reason;
use serde_json::json;

use crate::outcome::SessionEnd;

const NAS_IDENTIFIER: &str = "pac.example.org";

pub fn stations(mut target: RadiusTarget, setup: &PacSetup, observer: &Observer) -> Stations {
    target.server.tolerance = setup.pana.tolerance;
    Stations::new(target, NAS_IDENTIFIER, observer)
}

/// RADIUS has no session for a client to keep, so the program ends with the answer.
pub async fn log_in(
    target: RadiusTarget,
    setup: &PacSetup,
    results: Results,
    observer: &Observer,
) -> Result<Exit, Failure> {
    let (identity, method, server) = (&setup.identity, setup.credential.method(), target.server.address);
    let (mut stations, began) = (stations(target, setup, observer), Instant::now());
    if let Err(refusal) = load::once(&mut stations, identity, &setup.credential).await? {
        let is_silent = matches!(refusal.reason, Reason::NoAnswer | Reason::PeerUnreachable);
        let end = SessionEnd::from(if is_silent { End::Silent(refusal) } else { End::Rejected(refusal) });
        end.print(identity, &results);
        return Ok(end.exit);
    }
    let (took, reply) = (began.elapsed(), stations.last_accept.without(radius::Attribute::is_hop_by_hop));
    let fields = radius::values(reply.iter(), Dictionary::standard(), Secrets::Hidden);
    let mut lines = vec![format!("Authenticated {identity}")];
    let rows = [("method", method.name()), ("server", server.to_string())].into_iter();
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
        "attributes": radius::by_name(reply.iter(), Dictionary::standard()),
        "took_ms": took.as_micros() as f64 / 1000.0,
    });
    results.print(row, &lines);
    Ok(Exit::Success)
}
