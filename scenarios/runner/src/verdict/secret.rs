//! The rule for a wrong RADIUS secret.

use panalab_common::tls::Side;

use super::words::{capital, party};
use super::{Cause, Diagnosis, Evidence};
use crate::login::{Fit, Hop};
use crate::scenario::format::Protocol;

const CURE: &str = "Set the same shared secret at both ends, and look for a space at its end.";

pub(super) fn diagnose(evidence: &Evidence<'_>) -> Option<Diagnosis> {
    // A client that has gone on from an answer has the server's secret.
    let is_suspect = |hop: &&Hop| {
        hop.protocol == Protocol::Radius && hop.longest_answered[Side::Server as usize] == 0 && !hop.has_gaps
    };
    let hops = evidence.login.access_hops().filter(is_suspect);
    let mut hops = hops.filter(|hop| !evidence.outer.is_accepted() || std::ptr::eq(*hop, evidence.outer));
    hops.find_map(|hop| {
        mismatch(evidence, hop).map(|diagnosis| diagnosis.cure(CURE).shown_by(hop.frames.iter().copied()))
    })
}

fn mismatch(evidence: &Evidence<'_>, hop: &Hop) -> Option<Diagnosis> {
    let [client, server] = [Side::Client, Side::Server].map(|side| party(hop, side));
    let link = evidence.tracker.servers.link(hop);
    let detail = match (hop.radius.request, hop.radius.answer, link.secret) {
        (Fit::Secret(_), Fit::Another, _) => {
            format!("The request of {client} is made with the given secret, and the answer of {server} is not.")
        }
        (Fit::Another, Fit::Secret(_), _) => {
            format!("The answer of {server} is made with the given secret, and the request of {client} is not.")
        }
        (Fit::Secret(one), Fit::Secret(other), _) | (Fit::Secret(one), Fit::Unchecked, Fit::Secret(other))
            if one != other =>
        {
            format!("{} uses secret number {}, and {server} uses number {}.", capital(&client), one + 1, other + 1)
        }
        (Fit::Another, Fit::Unchecked, Fit::Secret(_) | Fit::Unchecked)
            if !is_for_other_hops(evidence, hop) || link.secret != Fit::Unchecked =>
        {
            format!(
                "The request of {client} is not made with the given secret, and {server} never answered, as a server must not when the secret is wrong."
            )
        }
        _ => return None,
    };
    Some(Cause::WrongSecret.proved(format!("The shared secret is wrong. {detail}")))
}

/// Whether all the given secrets belong to other hops of the login, and so say nothing about this hop.
fn is_for_other_hops(evidence: &Evidence<'_>, hop: &Hop) -> bool {
    let others = || evidence.login.access_hops().filter(|other| !other.has_same_link(hop));
    (0..evidence.tracker.settings.shared_secrets.len())
        .all(|place| others().any(|other| other.radius.request == Fit::Secret(place)))
}
