//! The client's results, for a person and for a program.

use std::time::Duration;

use panalab_common::eap::Keys;
use panalab_common::eapol::{Mac, supplicant};
use panalab_common::mobility::node;
use panalab_common::ops::cli::{Exit, Results, duration};
use panalab_common::pana::client::{self, End};
use panalab_common::refusal::{Reason, Refusal};
use serde_json::{Value, json};

pub enum SessionEvent {
    Notification(String),
    Authenticated(Box<Access>),
    Pong,
    Ended(SessionEnd),
}

/// What an authentication gave.
pub struct Access {
    pub method: String,
    pub description: String,
    pub keys: Option<Keys>,
    pub renewal: bool,
    pub took: Duration,
    pub via: Via,
}

pub enum Via {
    Pana(Box<client::Access>),
    Eapol { interface: String, address: Mac, authenticator: Mac },
    Mobility(Box<node::Access>),
}

/// How a session ended, in all the forms that are needed.
pub struct SessionEnd {
    /// The stable name of the event, and of its reason.
    pub event: &'static str,
    pub reason: &'static str,
    pub exit: Exit,
    /// Nobody meant it to end, so another try may succeed.
    pub is_lost: bool,
    heading: &'static str,
    detail: String,
}

impl From<End> for SessionEnd {
    fn from(end: End) -> Self {
        let is_lost = matches!(end, End::Silent(_) | End::Expired | End::Unserved(_));
        let end = match end {
            End::LoggedOut => Self::logout(""),
            End::Left => Self::logout("the agent did not confirm it"),
            End::Terminated(cause) => {
                Self::ended(Reason::Disconnected, format!("the agent ended the session with cause {cause}"))
            }
            End::Expired => Self::ended(Reason::SessionTimeout, "the session's lifetime ran out".into()),
            End::Rejected(refusal) | End::Unserved(refusal) => {
                Self { event: "rejected", heading: "Rejected", ..Self::ended(refusal.reason, refusal.to_string()) }
            }
            End::Silent(Refusal { reason, detail }) => {
                Self { event: "timeout", exit: Exit::NoAnswer, heading: "No answer for", ..Self::ended(reason, detail) }
            }
            other => Self::ended(Reason::Disconnected, format!("{other:?}")),
        };
        Self { is_lost, ..end }
    }
}

impl From<supplicant::End> for SessionEnd {
    fn from(end: supplicant::End) -> Self {
        match end {
            supplicant::End::LoggedOff => Self::logout(""),
            supplicant::End::Disconnected => {
                Self::ended(Reason::Disconnected, "the authenticator ended our access".into())
            }
            supplicant::End::Rejected(refusal) => End::Rejected(refusal).into(),
            supplicant::End::Unserved(refusal) => End::Unserved(refusal).into(),
            supplicant::End::Silent(refusal) => End::Silent(refusal).into(),
        }
    }
}

impl From<node::End> for SessionEnd {
    fn from(end: node::End) -> Self {
        match end {
            node::End::Left(is_confirmed) => if is_confirmed { End::LoggedOut } else { End::Left }.into(),
            node::End::Revoked => Self::ended(Reason::Disconnected, "the home agent ended the binding".into()),
            node::End::Rejected(refusal) => End::Rejected(refusal).into(),
            node::End::Expired => End::Expired.into(),
            node::End::Silent(refusal) => End::Silent(refusal).into(),
        }
    }
}

impl SessionEnd {
    pub fn print(&self, identity: &str, results: &Results) {
        let Self { event, reason, heading, detail, .. } = self;
        let line = format!("{heading} {identity}{}{detail}", if detail.is_empty() { "" } else { ": " });
        results.print(json!({ "event": event, "identity": identity, "reason": reason, "message": line }), &[line]);
    }

    fn ended(reason: Reason, detail: String) -> Self {
        Self {
            event: "ended",
            reason: reason.code(),
            exit: Exit::Rejected,
            is_lost: false,
            heading: "Disconnected",
            detail,
        }
    }

    fn logout(detail: &str) -> Self {
        Self {
            event: "ended",
            reason: "logout",
            exit: Exit::Success,
            is_lost: false,
            heading: "Logged out",
            detail: detail.into(),
        }
    }
}

pub fn describe_access(identity: &str, access: &Access) -> Value {
    let keys = access.keys.as_ref();
    let mut all = json!({
        "event": "authenticated",
        "identity": identity,
        "method": access.method,
        "description": access.description,
        "msk": keys.map(|keys| keys.msk.fingerprint()),
        "emsk": keys.map(|keys| keys.emsk.fingerprint()),
        "eap_session_id": keys.map(|keys| hex::encode(&keys.session_id)),
        "renewal": access.renewal,
        "took_ms": access.took.as_micros() as f64 / 1000.0,
    });
    let own = match &access.via {
        Via::Pana(pana) => json!({
            "lifetime": pana.lifetime.map(|time| time.as_secs()),
            "auth_key": pana.protection.as_ref().map(|(_, association)| association.auth_key().fingerprint()),
            "pana_session": pana.session.to_string(),
            "agent": pana.agent,
            "reconfigure_address": pana.reconfigure_address,
        }),
        Via::Mobility(binding) => json!({
            "lifetime": binding.lifetime.as_secs(),
            "key": binding.key.fingerprint(),
            "home_address": binding.home,
            "care_of_address": binding.care_of,
            "home_agent": binding.agent.address,
            "agent": binding.agent.server,
        }),
        Via::Eapol { interface, address, authenticator } => {
            json!({ "interface": interface, "address": address.to_string(), "authenticator": authenticator.to_string() })
        }
    };
    if let (Value::Object(all), Value::Object(own)) = (&mut all, own) {
        all.extend(own);
    }
    all
}

pub fn print_access(identity: &str, access: &Access, results: &Results) {
    let key = access.keys.as_ref().map_or_else(
        || "none: the method makes no key".into(),
        |keys| format!("{} (fingerprint of the MSK)", keys.msk.fingerprint()),
    );
    let mut rows = vec![("method", access.description.clone())];
    match &access.via {
        Via::Eapol { interface, address, authenticator } => {
            rows.extend([("key", key), ("port", format!("{interface}, from {address} to {authenticator}"))]);
        }
        Via::Mobility(binding) => rows.extend([
            ("lifetime", duration(binding.lifetime)),
            ("key", format!("{} (fingerprint of the MN-HA key)", binding.key.fingerprint())),
            ("binding", format!("{} via {}", binding.home, binding.care_of)),
            ("agent", format!("{} at {}", binding.agent.address, binding.agent.server)),
        ]),
        Via::Pana(pana) => {
            rows.extend([("lifetime", pana.lifetime.map_or_else(|| "unlimited".into(), duration)), ("key", key)]);
            rows.extend(pana.protection.as_ref().map(|(suite, _)| {
                let cipher = suite.cipher.map(|cipher| format!(", {cipher}")).unwrap_or_default();
                ("protected", format!("{}, {}{cipher}", suite.prf, suite.integrity))
            }));
            rows.push(("session", format!("{} with {}", pana.session, pana.agent)));
            rows.extend(
                pana.reconfigure_address
                    .then(|| ("address", "the agent asks for another IP address for data traffic".into())),
            );
        }
    }
    rows.push(("took", duration(access.took)));
    let heading = format!("Authenticated {identity}{}", if access.renewal { " again" } else { "" });
    let lines = [heading].into_iter().chain(rows.into_iter().map(|(name, text)| format!("  {name:10} {text}")));
    results.print(describe_access(identity, access), &lines.collect::<Vec<_>>());
}
