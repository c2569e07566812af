//! Users that are looked up elsewhere during a login, while the server goes on serving.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use panalab_common::access::{LoginMethod, NonEapMethod, SessionLifetimes, SessionState};
use panalab_common::eap::Type;
use panalab_common::nai;
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::secret::Secret;
use panalab_common::usim::Imsi;

use super::Found;
use crate::config::{User, UserDraft};

/// A directory of users outside the file and the store.
///
/// The server asks it for each name that neither of those has: the EAP identity, and the name inside TTLS, PEAP or
/// EAP-PSK. For EAP-TLS the EAP identity must be the name in the certificate.
pub trait IdentitySource: Send + Sync {
    /// Begins a look-up and returns at once. `name` is as the client wrote it, so it must be escaped in any query.
    ///
    /// The reply may be sent from any thread. After five seconds without one, the login fails as a server error.
    fn find_user(&self, name: &str, reply: UserReply);
}

/// A user whom an identity source has found. The session gets the lifetimes of `[session]`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct UserRecord {
    /// The name in logs, sessions and records. It may differ from the name that was asked for.
    pub name: String,
    /// The EAP methods that the user may use, best first.
    pub methods: Vec<Type>,
    /// The password, or the key of EAP-PSK.
    pub password: Option<Secret>,
    /// The VLAN that the user's port is put in.
    pub vlan: Option<u16>,
    /// The user can authenticate, but is refused access.
    pub is_barred: bool,
    /// The groups that rules can match.
    pub groups: Vec<String>,
    /// The password's NT hash in hex, which serves MS-CHAPv2, PAP and GTC in place of the password.
    pub nt_hash: Option<Secret>,
    pub(crate) non_eap_methods: Vec<NonEapMethod>,
    /// The name with which the user binds to the directory.
    pub(crate) bind_name: Option<String>,
    /// Set if the user is a subscriber of our HSS.
    pub(crate) subscriber: Option<ImsSubscriber>,
}

/// What the HSS adds to the record of a subscriber whom a private identity names.
#[derive(Clone, Debug)]
pub struct ImsSubscriber {
    /// Absent if the subscriber has only a password.
    pub card: Option<Imsi>,
    /// Empty for any.
    pub card_methods: Vec<Type>,
    pub may_roam: bool,
    pub session_timeout: Option<Duration>,
    /// Those of the default APN.
    pub filter_rules: Vec<String>,
}

/// Takes the outcome of one look-up.
pub struct UserReply(Box<dyn FnOnce(Result<Option<UserRecord>, Refusal>) + Send>);

/// The users that were found for the outer and the inner identity of one conversation.
#[derive(Default)]
pub struct FetchedUsers([OnceLock<Fetched>; 2]);

struct Fetched {
    asked: Box<str>,
    name: Arc<str>,
    user: User,
}

impl UserRecord {
    /// A user who has no password yet, and no VLAN.
    pub fn new(name: &str, methods: &[Type]) -> Self {
        let (password, vlan, is_barred, groups, nt_hash, non_eap_methods, bind_name, subscriber) = Default::default();
        Self {
            name: name.into(),
            methods: methods.into(),
            password,
            vlan,
            is_barred,
            groups,
            nt_hash,
            non_eap_methods,
            bind_name,
            subscriber,
        }
    }
}

impl UserReply {
    pub(crate) fn new(deliver: impl FnOnce(Result<Option<UserRecord>, Refusal>) + Send + 'static) -> Self {
        Self(Box::new(deliver))
    }

    /// Gives the user, or `None` if there is no such user.
    pub fn send(self, user: Option<UserRecord>) {
        self.0(Ok(user));
    }

    /// Says that the source cannot answer. The text goes to the server's log.
    pub fn fail(self, text: &str) {
        self.0(Err(Reason::ServerError.because(format!("the identity source has failed: {text}"))));
    }
}

impl FetchedUsers {
    /// Adds the answer to a look-up of `asked`, after the same checks as a user in the file gets.
    pub fn add(&self, asked: &str, record: &UserRecord, lifetimes: SessionLifetimes) -> Result<(), Refusal> {
        let unusable = |text: &str| {
            Reason::ServerError.because(format!("the identity source's user {} is unusable: {text}", record.name))
        };
        if record.vlan.is_some_and(|vlan| !(1..=4094).contains(&vlan)) {
            return Err(unusable("the VLAN must be from 1 to 4094"));
        }
        let password = record.password.as_ref().map(|password| str::from_utf8(password.expose())).transpose();
        let (eap, non_eap) = (record.methods.iter().copied(), record.non_eap_methods.iter().copied());
        let vlan = record.vlan.map(|vlan| vlan.to_string());
        // Without a session, the HSS could not end a subscriber's access.
        let lifetimes = record.subscriber.as_ref().map_or(lifetimes, |subscriber| SessionLifetimes {
            timeout: subscriber.session_timeout.or(lifetimes.timeout),
            state: SessionState::Maintained,
            ..lifetimes
        });
        let draft = UserDraft {
            filter_rules: record
                .subscriber
                .as_ref()
                .map(|subscriber| subscriber.filter_rules.clone())
                .unwrap_or_default(),
            name: &record.name,
            methods: eap.map(LoginMethod::Eap).chain(non_eap.map(LoginMethod::NonEap)).collect(),
            nt_hash: record.nt_hash.as_ref().map(|hash| str::from_utf8(hash.expose()).unwrap_or_default()),
            bind_name: record.bind_name.as_deref(),
            groups: record.groups.iter().map(String::as_str).collect(),
            password: password.map_err(|_| unusable("the password is not UTF-8"))?,
            vlan: vlan.as_deref(),
            barred: record.is_barred,
            lifetimes,
            ..UserDraft::default()
        };
        let user = draft.finish().map_err(|invalid| unusable(invalid.text))?;
        if let Some(free) = self.0.iter().find(|slot| slot.get().is_none()) {
            let _ = free.set(Fetched { asked: asked.into(), name: nai::canonical(&record.name).into(), user });
        }
        Ok(())
    }

    pub fn get(&self, name: &str) -> Option<Found<'_>> {
        self.find(|fetched| *fetched.name == *nai::canonical(name))
    }

    pub(super) fn answer_to(&self, asked: &str) -> Option<Found<'_>> {
        self.find(|fetched| *fetched.asked == *asked)
    }

    fn find(&self, is_wanted: impl Fn(&&Fetched) -> bool) -> Option<Found<'_>> {
        self.0.iter().filter_map(OnceLock::get).find(is_wanted).map(|fetched| (&fetched.name, &fetched.user))
    }
}
