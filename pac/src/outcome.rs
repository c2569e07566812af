//! The client's results, for a person and for a program.

use panalab_common::pana::client::{Access, End};
use panalab_common::refusal::Reason;
use panalab_common::runtime::cli::{Exit, Results, duration};
use serde_json::{Value, json};

/// How a session ended, in all the forms that are needed.
pub struct Farewell {
    /// The stable name of the event, and of its reason.
    pub event: &'static str,
    pub reason: &'static str,
    pub exit: Exit,
    heading: &'static str,
    detail: String,
}

impl From<&End> for Farewell {
    fn from(end: &End) -> Self {
        let (event, reason, exit, heading, detail) = match end {
            End::Left => ("ended", "logout", Exit::Success, "Logged out", "the agent did not confirm it".into()),
            End::LoggedOut => ("ended", "logout", Exit::Success, "Logged out", String::new()),
            End::Terminated(cause) => (
                "ended",
                Reason::Disconnected.code(),
                Exit::Rejected,
                "Disconnected",
                format!("the agent ended the session with cause {cause}"),
            ),
            End::Expired => (
                "ended",
                Reason::SessionTimeout.code(),
                Exit::Rejected,
                "Disconnected",
                "the session's lifetime ran out".into(),
            ),
            End::Rejected(refusal) | End::Unserved(refusal) => {
                ("rejected", refusal.reason.code(), Exit::Rejected, "Rejected", refusal.to_string())
            }
            End::Silent(refusal) => {
                ("timeout", refusal.reason.code(), Exit::NoAnswer, "No answer for", refusal.detail.clone())
            }
        };
        Self { event, reason, exit, heading, detail }
    }
}

impl Farewell {
    pub fn print(&self, identity: &str, results: &Results) {
        let Self { event, reason, heading, detail, .. } = self;
        let line = format!("{heading} {identity}{}{detail}", if detail.is_empty() { "" } else { ": " });
        results.print(json!({ "event": event, "identity": identity, "reason": reason, "message": line }), &[line]);
    }
}

pub fn describe_access(identity: &str, access: &Access) -> Value {
    let (keys, protection) = (access.keys.as_ref(), access.protection.as_ref());
    json!({
        "event": "authenticated",
        "identity": identity,
        "method": access.method,
        "lifetime": access.lifetime.map(|time| time.as_secs()),
        "msk": keys.map(|keys| keys.msk.fingerprint()),
        "emsk": keys.map(|keys| keys.emsk.fingerprint()),
        "eap_session_id": keys.map(|keys| hex::encode(&keys.session_id)),
        "auth_key": protection.map(|(_, association)| association.auth_key().fingerprint()),
        "pana_session": access.session.to_string(),
        "agent": access.agent,
        "renewal": access.renewal,
        "reconfigure_address": access.reconfigure_address,
        "took_ms": access.took.as_micros() as f64 / 1000.0,
    })
}

pub fn print_access(identity: &str, access: &Access, results: &Results) {
    let key = access.keys.as_ref().map_or_else(
        || "none: the method makes no key".into(),
        |keys| format!("{} (fingerprint of the MSK)", keys.msk.fingerprint()),
    );
    let protection = access.protection.as_ref().map(|(suite, _)| {
        format!(
            "  protected  {}, {}{}",
            suite.prf,
            suite.integrity,
            suite.cipher.map(|cipher| format!(", {cipher}")).unwrap_or_default()
        )
    });
    let lines = [
        Some(format!("Authenticated {identity}{}", if access.renewal { " again" } else { "" })),
        Some(format!("  method     {}", access.method)),
        Some(format!("  lifetime   {}", access.lifetime.map_or_else(|| "unlimited".into(), duration))),
        Some(format!("  key        {key}")),
        protection,
        Some(format!("  session    {} with {}", access.session, access.agent)),
        access
            .reconfigure_address
            .then(|| "  address    the agent asks for another IP address for data traffic".into()),
        Some(format!("  took       {}", duration(access.took))),
    ];
    results.print(describe_access(identity, access), &lines.into_iter().flatten().collect::<Vec<_>>());
}
