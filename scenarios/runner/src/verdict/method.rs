//! The rules for the choice of a method, for passwords, and for SIM cards.

use panalab_common::eap::Type;
use panalab_common::eap::method::sim::Notice;
use panalab_common::eap::trace::{InFrame, Negotiation, SimFault, SimTrace};
use panalab_common::refusal::Reason;
use panalab_common::tls::Side;

use super::words::{capital, list, party};
use super::{Cause, Certainty, Diagnosis, Evidence};

pub(super) const PASSWORD_CURE: &str = "Check the user's name and password. The server's log says which is wrong.";
const KEY_CURE: &str = "Compare K and OPc on the card and at the HSS. A common mistake is to enter the OP as the OPc.";

/// For a method that has reported a failure itself, whether or not the login then ended.
pub(super) fn reported_failure(evidence: &Evidence<'_>) -> Option<Diagnosis> {
    let trace = &evidence.fullest.trace;
    let inner = trace.tunnel.as_ref().and_then(|tunnel| tunnel.inner.mschap_error.as_ref());
    match (inner, &trace.mschap_error) {
        (Some(error), _) => Some(mschap(Cause::RejectedInTunnel, "Inside the tunnel, the", error)),
        (_, Some(error)) => Some(mschap(Cause::CredentialsRefused, "The", error)),
        // An HSS's own answer says more than the notification that follows from it.
        _ if evidence
            .rejecting
            .is_some_and(|hop| hop.ending.as_ref().is_some_and(|(_, ending)| ending.reason.is_some()))
            && trace.sim.resynchronisations.is_empty()
            && !trace.sim.fault.as_ref().is_some_and(|fault| fault.value.is_clients()) =>
        {
            None
        }
        _ => sim(evidence, &trace.sim),
    }
}

/// For a rejection that no other rule explains.
pub(super) fn rejected(evidence: &Evidence<'_>) -> Diagnosis {
    let (hop, rejection) = (evidence.fullest, evidence.rejection());
    let (negotiation, last_step) = (&hop.trace.negotiation, hop.step.map(|step| step.at.frame));
    if let Some(diagnosis) = no_common_method(negotiation, "") {
        return diagnosis;
    }
    let method = negotiation.method.map(Type::method_name).or(hop.method.map(str::to_owned));
    let diagnosis = match method.as_deref() {
        _ if hop.has_gaps => Cause::from(Reason::AuthenticationRejected)
            .with(Certainty::Unknown, format!("{}, and the capture lacks a part of the login.", capital(&rejection)))
            .next("Capture the whole login, in both directions."),
        None => at_identity(evidence),
        Some("MAB" | "none") => Cause::CredentialsRefused.proved(format!("{} to a request that has no password of a user, as in MAC bypass.", capital(&rejection))).cure("Check that the server lists this station, in this spelling."),
        Some(method) if hop.protocol == crate::scenario::format::Protocol::Radius && hop.ending.is_some() && !hop.repeats[Side::Client as usize].is_empty() && hop.eap_packets == 0 && hop.radius.answer == crate::login::Fit::Unchecked => {
            Cause::WrongSecret
                .likely(format!("{} to the {method} request. The client ignored that answer and repeated its request, as it does when the shared secrets differ.", capital(&rejection)))
                .next("Give the secret with --secret, to prove it.")
        }
        Some(method) => {
            let credential = if negotiation.method == Some(Type::PSK) { "key" } else { "password" };
            let detail = format!("{} to the {method} credentials. Most often the {credential} is wrong or the user is unknown, and the messages cannot tell which.", capital(&rejection));
            Cause::CredentialsRefused.proved(detail).cure(PASSWORD_CURE.replace("password", credential))
        }
    };
    diagnosis.shown_by(last_step)
}

/// `place` says where the methods were negotiated, as the start of a sentence, if not in the clear.
pub(super) fn no_common_method(negotiation: &Negotiation, place: &str) -> Option<Diagnosis> {
    let nak = negotiation.nak.as_ref()?;
    let names = |methods: &[Type], conjunction| list(methods.iter().map(|method| method.method_name()), conjunction);
    let wanted = if nak.value.is_empty() {
        "could use no method at all".into()
    } else {
        format!("asked for {}", names(&nak.value, "or"))
    };
    let detail = format!(
        "{place}the two ends have no method in common for this user: the server offered {}, and the client {wanted}.",
        names(&negotiation.offered, "and")
    );
    let cure = if nak.value.is_empty() {
        "Read the client's log. A client refuses all methods when it cannot load its certificate or its key."
    } else {
        "Choose another method on the client, or allow its method for this user at the server."
    };
    Some(Cause::NoCommonMethod.proved(capital(&detail)).cure(cure).shown_by([nak.frame]))
}

fn at_identity(evidence: &Evidence<'_>) -> Diagnosis {
    let (rejection, hop) = (evidence.rejection(), evidence.rejecting.unwrap_or(evidence.outer));
    let link = evidence.tracker.servers.failed_exchange(hop.server).filter(|link| link.frame < hop.latest.frame);
    if let Some(link) = link.filter(|link| link.server != hop.server) {
        let detail = format!(
            "Before any method, {rejection}. That host has no link to {}, which answered its capabilities exchange with {}.",
            link.server, link.words
        );
        return Cause::from(Reason::PeerUnreachable)
            .likely(detail)
            .cure("Mend the capabilities exchange.")
            .shown_by([link.frame]);
    }
    let said = hop.ending.as_ref().map(|(_, ending)| ending.words.to_lowercase()).unwrap_or_default();
    if ["realm", "route"].iter().any(|word| said.contains(word)) {
        return Cause::from(Reason::NoRoute)
            .likely(format!("Before any method, {rejection}."))
            .cure("Check the realm in the user's name, and the server's routes.");
    }
    let detail = format!(
        "{} to the identity, before any method began. The user is unknown or barred, the realm has no route, or the server for the realm is down.",
        capital(&rejection)
    );
    let next = format!("If {} is no home server, capture behind it too.", party(hop, Side::Server));
    Cause::RejectedAtIdentity
        .proved(detail)
        .cure("Check the user's name and its realm, and read the server's log.")
        .next(next)
}

/// RFC 2759 §6.
fn mschap(cause: Cause, lead: &str, error: &InFrame<String>) -> Diagnosis {
    let code = error.value.split_whitespace().find_map(|word| word.strip_prefix("E=")).unwrap_or("?");
    let (cause, meaning, cure) = match code {
        "646" => (
            Reason::AuthorizationRejected.into(),
            "the user may not log in at this hour",
            "Change the user's logon hours.",
        ),
        "647" => (Reason::Barred.into(), "the account is disabled", "Enable the account."),
        "648" => (cause, "the password has expired", "Change the password."),
        "649" => (
            Reason::AuthorizationRejected.into(),
            "the user has no permission for network access",
            "Allow network access for the user.",
        ),
        "691" => (cause, "the password is wrong, or the user is unknown", PASSWORD_CURE),
        _ => (cause, "the authentication failed", PASSWORD_CURE),
    };
    cause
        .proved(format!("{lead} server rejected the MS-CHAP response with error {code}: {meaning}."))
        .cure(cure)
        .shown_by([error.frame])
}

fn sim(evidence: &Evidence<'_>, sim: &SimTrace) -> Option<Diagnosis> {
    const UNABLE_TO_PROCESS: u16 = 0;
    let (wrong_key, is_stale) =
        (Cause::from(Reason::WrongKey), !sim.resynchronisations.is_empty() && !sim.has_answered_challenge);
    let fault = sim.fault.as_ref().map(|fault| fault.value);
    let diagnosis = match fault {
        Some(SimFault::AuthenticationReject) if sim.lacks_separation_bit => Cause::from(Reason::ProtocolError)
            .likely("The card refused the EAP-AKA' challenge, whose AMF lacks the separation bit (RFC 9048 §3.3).")
            .cure("Set the subscriber's AMF to 8000 at the HSS."),
        Some(SimFault::AuthenticationReject) => wrong_key
            .proved("The client answered the challenge with Authentication-Reject: the card could not verify AUTN, so the card and the network have different keys.")
            .cure(KEY_CURE),
        Some(SimFault::ClientError(UNABLE_TO_PROCESS)) if sim.is_challenged && !sim.has_answered_challenge => wrong_key
            .likely("The client answered the challenge with Client-Error, as it does when its card has other keys than the network, so that AT_MAC does not verify.")
            .cure(KEY_CURE),
        Some(SimFault::ClientError(code)) => Cause::from(Reason::ProtocolError).proved(format!("The client ended the method with Client-Error {code}.")).cure("Read the client's log."),
        _ if is_stale && (fault.is_some() || evidence.rejecting.is_some()) => Cause::from(Reason::OutOfSequence)
            .proved(format!("The card asked for resynchronisation {}, and never got a challenge with a sequence number that it accepts.", super::silence::times(sim.resynchronisations.len())))
            .cure("Check that the server passes AUTS to the HSS, and that only one HSS serves the card.")
            .shown_by(sim.resynchronisations.iter().copied()),
        Some(SimFault::Notification(notice @ (Notice::DENIED | Notice::NOT_SUBSCRIBED | Notice::FAILURE_AFTERWARDS))) => {
            let reason = if notice == Notice::NOT_SUBSCRIBED { Reason::NoSubscription } else { Reason::AuthorizationRejected };
            Cause::from(reason).proved(format!("The card was authenticated, and the server then sent the notification \"{notice}\".")).cure("Check the subscriber's profile at the HSS.")
        }
        _ if fault.is_none() && (evidence.rejecting.is_none() || sim.identity.is_none() && !sim.is_challenged) => return None,
        _ if sim.has_answered_challenge => Cause::CredentialsRefused
            .proved("The card accepted the network's challenge, so both have the same key. The server then refused the card's response, or refused access.")
            .cure("Read the server's log, and check the subscriber's profile."),
        _ if sim.is_challenged => return None,
        _ => Cause::RejectedAtIdentity
            .proved("The server ended the SIM method before any challenge. The subscriber is unknown, or the server got no vectors from its HSS.")
            .cure("Check that the HSS has this IMSI.")
            .next("Capture between the server and its HSS too."),
    };
    Some(diagnosis.shown_by(sim.fault.iter().map(|fault| fault.frame)))
}
