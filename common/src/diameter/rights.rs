//! What a Diameter peer may ask for. [`crate::access`] has the checks of sessions and users that every protocol shares.

use super::{Application, Command, Fault, Message, ResultCode, avp};
use crate::access::realm_of;
use crate::access::{OwnershipError, allows};

/// What a peer may ask for. An empty list allows anything.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rights {
    pub applications: Vec<Application>,
    /// The Destination-Realms and the realms of users, as patterns of routes.
    pub realms: Vec<String>,
    /// The Origin-Hosts whose requests it may bring beside its own, likewise.
    pub origins: Vec<String>,
}

impl Rights {
    /// Checks all that the request shows. The role that finds the user checks the user with [`UserScope`].
    pub(super) fn check(&self, peer: &str, request: &Message) -> Result<(), Fault> {
        let application = request.header.application;
        let [realm, origin] = [avp::DESTINATION_REALM, avp::ORIGIN_HOST].map(|id| request.text(id).unwrap_or_default());
        let what = if !self.applications.is_empty() && !self.applications.contains(&application) {
            format!("use application {}", application.0)
        } else if !allows(&self.realms, realm) {
            format!("ask for the realm {realm}")
        } else if !origin.eq_ignore_ascii_case(peer) && !allows(&self.origins, origin) {
            format!("speak for {origin}")
        } else if !self.realms.is_empty()
            && let Some(name) =
                subjects(request).find(|name| realm_of(name).is_some_and(|realm| !allows(&self.realms, &realm)))
        {
            format!("ask about {name}, who is in none of its `realms`")
        } else {
            return Ok(());
        };
        Err(Fault::new(ResultCode::AUTHORIZATION_REJECTED, format!("{peer} may not {what}")))
    }
}

/// The names of those whom a request is about. A request that ends or renews a session is checked against the
/// session's owner instead.
fn subjects(request: &Message) -> impl Iterator<Item = &str> {
    let is_about_a_session = matches!(
        request.header.command,
        Command::SESSION_TERMINATION
            | Command::RE_AUTH
            | Command::ABORT_SESSION
            | Command::REGISTRATION_TERMINATION
            | Command::PUSH_PROFILE
    );
    request.avps().filter(move |_| !is_about_a_session).filter_map(|avp| match avp.id {
        avp::USER_NAME | avp::PUBLIC_IDENTITY => avp.text(),
        avp::SUBSCRIPTION_ID => avp.text_in(avp::SUBSCRIPTION_ID_DATA),
        avp::SUBSCRIPTION_ID_EXTENSION => avp.members().next()?.text(),
        _ => None,
    })
}

impl From<OwnershipError> for Fault {
    fn from(error: OwnershipError) -> Self {
        let code = match error {
            OwnershipError::ReservedCharacter => ResultCode::UNABLE_TO_COMPLY,
            OwnershipError::NoSuchSession(_) => ResultCode::UNKNOWN_SESSION_ID,
        };
        Self::new(code, error.to_string())
    }
}
