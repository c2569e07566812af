//! The rules for a rejection whose message names the cause, and for one that overrules a server's accept.

use panalab_common::deviation::DeviationId;
use panalab_common::refusal::Reason;
use panalab_common::tls::Side;

use super::words::{capital, party};
use super::{Cause, Diagnosis, Evidence};
use crate::login::{Hop, Purpose};

pub(super) fn refused_credit(evidence: &Evidence<'_>) -> Option<Diagnosis> {
    let hop = evidence.login.hops.iter().rfind(|hop| hop.purpose == Purpose::Credit)?;
    named_by(hop.is_rejected().then_some(hop)?)
}

pub(super) fn named_cause(evidence: &Evidence<'_>) -> Option<Diagnosis> {
    named_by(evidence.rejecting?)
}

/// FreeRADIUS sends the method's EAP Success even when its policy then rejects the user.
pub(super) fn refused_after_success(evidence: &Evidence<'_>) -> Option<Diagnosis> {
    let deviations = &evidence.rejecting?.trace.deviations;
    deviations.iter().find(|deviation| deviation.id == DeviationId::EapConflictingResult)?;
    let detail = format!(
        "{} with an EAP Success inside, so the credentials were right and a policy refused access.",
        capital(&evidence.rejection())
    );
    Some(Cause::from(Reason::AuthorizationRejected).proved(detail).cure("Check the server's policy for this user."))
}

pub(super) fn refused_after_accept(evidence: &Evidence<'_>) -> Option<Diagnosis> {
    let hop = evidence.accepting()?;
    let detail =
        format!("{} accepted the login, and then {}.", capital(&party(hop, Side::Server)), evidence.rejection());
    let cure = "Read the log of the node that refused. Often the accept has a VLAN or a filter that the node does not know, lacks the keys, or is malformed.";
    Some(
        Cause::from(Reason::AuthorizationRejected)
            .likely(detail)
            .cure(cure)
            .shown_by(hop.ending.iter().map(|(end, _)| end.frame)),
    )
}

fn named_by(hop: &Hop) -> Option<Diagnosis> {
    let (end, ending) = hop.ending.as_ref()?;
    let (reason, server) = (
        ending.reason.or((hop.purpose != Purpose::Access).then_some(Reason::AuthenticationRejected))?,
        party(hop, Side::Server),
    );
    let realm = hop
        .subjects
        .realm
        .as_deref()
        .or_else(|| panalab_common::nai::realm(hop.subjects.users.first()?))
        .unwrap_or("of the user");
    let lead = match (hop.purpose, reason) {
        (Purpose::Capabilities, _) => {
            format!("The capabilities exchange of {} failed: ", hop.subjects.nas.as_deref().unwrap_or("the client"))
        }
        (_, Reason::NoRoute) => format!("There is no route to a server for the realm {realm}: "),
        (Purpose::Credit, _) => "Credit was refused: ".into(),
        _ => String::new(),
    };
    let cure = match reason {
        Reason::NoRoute => {
            "Check the realm in the user's name. Then give the node that answered a route for the realm, and check that the route's peers are up."
        }
        Reason::PeerUnreachable => "Check the links from the node that answered to the servers behind it.",
        Reason::UnknownPeer => "Add the client's Origin-Host to the server's peers.",
        Reason::NoCommonApplication => "Compare the applications that the two nodes advertise.",
        Reason::NoCommonSecurity => "Use TLS at both ends, or at neither.",
        Reason::NoCredit => "Top up the user's account.",
        Reason::NoAccount | Reason::UnknownUser => "Check the user's name or IMSI, and add the user at that server.",
        Reason::LoopDetected => "Correct the routes of the agents in the request's Route-Records.",
        Reason::InvalidMessage => "Look at the request with `panalab decode -v`.",
        _ => "Read the log of the node that answered.",
    };
    let diagnosis = Cause::from(reason).proved(capital(&format!("{lead}{server} answered {}.", ending.words)));
    Some(diagnosis.cure(cure).shown_by(hop.step.map(|step| step.at.frame).into_iter().chain([end.frame])))
}
