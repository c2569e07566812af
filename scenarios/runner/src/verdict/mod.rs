//! Says how a login ended and why, from what its hops have recorded. `probe` and `explain` share these verdicts.
//!
//! A wrong cause is worse than none. So each rule names a cause only where the messages exclude the others or make them
//! unlikely, and says which of the two holds.

mod cause;
mod certificates;
mod codes;
mod method;
mod secret;
mod silence;
mod tls;
mod words;

use std::time::Duration;

use panalab_common::eap::trace::Trace;
use panalab_common::refusal::Reason;
use panalab_common::tls::Side;

use crate::capture::Moment;
use crate::login::{Hop, Login, Purpose, Tracker};
use crate::scenario::format::Protocol;

pub use cause::{Cause, Certainty, Diagnosis};
pub use certificates::chain;
pub use words::{capital, list, method_name};

/// A node that has not answered in this time is taken to be silent, even if nobody has retransmitted.
const MIN_SILENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outcome {
    Success,
    Rejected,
    Timeout,
}

pub struct Verdict<'a> {
    pub outcome: Outcome,
    /// `None` for a success.
    pub diagnosis: Option<Diagnosis>,
    /// What else happened that is worth a sentence.
    pub notes: Vec<String>,
    /// The hop that is nearest to the user.
    pub outer: &'a Hop,
    /// The EAP conversation, from the hop that saw most of it.
    pub trace: &'a Trace,
    pub began: Moment,
    pub took: Duration,
}

/// A login, with the hops that matter to the rules.
struct Evidence<'a> {
    login: &'a Login,
    tracker: &'a Tracker,
    outer: &'a Hop,
    /// The hop that saw most of the EAP conversation.
    fullest: &'a Hop,
    /// The hop on which the login took its last step before any ending.
    furthest: &'a Hop,
    /// The hop on which the rejection began.
    rejecting: Option<&'a Hop>,
}

impl Outcome {
    pub fn name(self) -> &'static str {
        match self {
            Self::Success => "success",
            Self::Rejected => "rejected",
            Self::Timeout => "timeout",
        }
    }
}

/// `None` if there is nothing to tell, as for a credit request or a capabilities exchange that has succeeded.
pub fn judge<'a>(login: &'a Login, tracker: &'a Tracker) -> Option<Verdict<'a>> {
    let evidence = Evidence::of(login, tracker)?;
    let (outcome, diagnosis) = match (evidence.outcome(), codes::refused_credit(&evidence)) {
        (Outcome::Success | Outcome::Rejected, Some(diagnosis)) => (Outcome::Rejected, Some(diagnosis)),
        (Outcome::Success, None) => {
            let undelivered = secret::diagnose(&evidence).or_else(|| silence::unconfirmed_result(&evidence));
            (if undelivered.is_some() { Outcome::Timeout } else { Outcome::Success }, undelivered)
        }
        (outcome, _) => (outcome, Some(evidence.diagnose())),
    };
    let is_in_doubt = diagnosis.as_ref().is_some_and(|diagnosis| diagnosis.cause == Cause::IncompleteCapture);
    if evidence.outer.purpose != Purpose::Access && (outcome == Outcome::Success || is_in_doubt) {
        return None;
    }
    let began = login.hops.iter().map(|hop| hop.first).min_by_key(|first| first.frame)?;
    let last = login.hops.iter().map(|hop| hop.latest).max_by_key(|latest| latest.frame)?;
    let took = evidence.outer.ending.as_ref().map_or(last, |(end, _)| *end).since(began);
    Some(Verdict {
        outcome,
        diagnosis,
        notes: evidence.notes(outcome),
        outer: evidence.outer,
        trace: &evidence.fullest.trace,
        began,
        took,
    })
}

impl<'a> Evidence<'a> {
    fn of(login: &'a Login, tracker: &'a Tracker) -> Option<Self> {
        let first = login.access_hops().next().or(login.hops.first()).filter(|hop| hop.purpose != Purpose::Other)?;
        let hops = || login.hops.iter().filter(|hop| hop.purpose == first.purpose && !hop.is_superseded);
        let distance = |hop: &Hop| (!hop.is_at_edge(), hop.protocol != first.protocol, hop.proxies);
        let nearest = hops().map(distance).min()?;
        // After a failover or a redirect, the client has several hops.
        let outer =
            hops().filter(|hop| distance(hop) == nearest).max_by_key(|hop| (hop.is_accepted(), hop.latest.frame))?;
        if outer.purpose == Purpose::Capabilities && outer.ending.is_none() && tracker.servers.has_won_election(outer) {
            return None;
        }
        let step = |hop: &Hop| hop.step.map_or(0, |step| step.at.frame);
        let furthest = login
            .hops
            .iter()
            .filter(|hop| !hop.is_superseded && (hop.purpose == first.purpose || !hop.is_accepted()))
            .max_by_key(|hop| step(hop))?;
        let end = |hop: &Hop| hop.ending.as_ref().map_or(0, |(end, _)| end.frame);
        let rejecting =
            login.hops.iter().filter(|hop| hop.is_rejected() && end(hop) >= step(furthest)).min_by_key(|hop| end(hop));
        let fullest = hops().max_by_key(|hop| (hop.trace.responses, hop.eap_packets))?;
        Some(Self {
            login,
            tracker,
            outer,
            fullest,
            furthest,
            rejecting: rejecting.or(Some(outer).filter(|outer| outer.is_rejected())),
        })
    }

    fn outcome(&self) -> Outcome {
        // A capture at the edge may simply have missed the last frame.
        let is_still_awaited = !self.outer.repeats[Side::Client as usize].is_empty()
            || !self.outer.is_at_edge() && self.login.silence >= MIN_SILENCE;
        match () {
            () if self.outer.is_accepted() => Outcome::Success,
            () if self.rejecting.is_some() => Outcome::Rejected,
            () if self.accepting().is_some() && !is_still_awaited => Outcome::Success,
            () => Outcome::Timeout,
        }
    }

    /// A hop on which a server has accepted the login.
    fn accepting(&self) -> Option<&'a Hop> {
        self.login.access_hops().rfind(|hop| hop.is_accepted())
    }

    fn diagnose(&self) -> Diagnosis {
        let rules = [
            secret::diagnose,
            tls::alert,
            method::reported_failure,
            codes::named_cause,
            silence::diagnose,
            codes::refused_after_accept,
            codes::refused_after_success,
            tls::rejected,
        ];
        let diagnosis = rules.iter().find_map(|rule| rule(self)).unwrap_or_else(|| method::rejected(self));
        diagnosis.shown_by(self.rejecting.and_then(|hop| Some(hop.ending.as_ref()?.0.frame)))
    }

    /// Who rejected the login, and with which message.
    fn rejection(&self) -> String {
        let words =
            |hop: &Hop| Some(format!("{} answered {}", words::party(hop, Side::Server), hop.ending.as_ref()?.1.words));
        self.rejecting.and_then(words).unwrap_or_else(|| "the login ended".into())
    }

    fn notes(&self, outcome: Outcome) -> Vec<String> {
        let (mut notes, trace) = (Vec::new(), &self.fullest.trace);
        if let (Outcome::Success, [frame, ..]) = (outcome, &trace.sim.resynchronisations[..]) {
            notes.push(format!(
                "The card's sequence number was ahead of the server's, and was resynchronised in frame {frame}."
            ));
        }
        let is_passed_over = |hop: &&Hop| {
            hop.ending.is_none() && !hop.is_superseded && hop.step.is_some_and(|step| step.sender == Side::Client)
        };
        for hop in
            self.login.access_hops().filter(is_passed_over).filter(|hop| !hop.is_at_edge() && hop.trace.responses <= 1)
        {
            if self.login.access_hops().any(|other| {
                other.client.host() == hop.client.host()
                    && other.first.frame > hop.latest.frame
                    && other.proxies == hop.proxies
            }) {
                notes.push(format!(
                    "The server {} did not answer, and {} failed over to another.",
                    hop.server,
                    hop.client.host()
                ));
            }
        }
        if outcome == Outcome::Success
            && self.outer.protocol == Protocol::Radius
            && !self.outer.repeats[Side::Client as usize].is_empty()
        {
            notes.push("The client repeated its request after the Access-Accept, so at least one copy of the Access-Accept was lost.".into());
        }
        notes.extend(trace.notification.iter().map(|text| format!("The server sent the notification \"{text}\".")));
        if trace.tunnel.as_ref().is_some_and(|tunnel| tunnel.tls.has_wrong_secrets) {
            notes.push(
                "The key log has secrets for this TLS connection, but they did not decrypt all its records.".into(),
            );
        }
        notes
    }
}

impl From<Reason> for Cause {
    fn from(reason: Reason) -> Self {
        Self::Reason(reason)
    }
}
