//! Translates between RADIUS packets and the engine's requests and verdicts.

use std::borrow::Cow;
use std::sync::{Arc, LazyLock};

use panalab_common::Random;
use panalab_common::access::{AccessKind, AttributeList, Host, Station, UserScope};
use panalab_common::nai;
use panalab_common::radius::orders::AUTHORIZE_ONLY;
use panalab_common::radius::{Attribute, Builder, Code, ErrorCause, Request};
use rand::RngExt;

use crate::auth::{AccessRequest, CardAttributes, Challenge, Engine, Grant, Purpose, RequestAttributes};

/// A Session-Id is this prefix, and then its State in hex.
const PREFIX: &str = "radius;";
const STATE_LENGTH: usize = 16;

static ALL_USERS: LazyLock<UserScope> = LazyLock::new(UserScope::default);

/// An Access-Request, with what the engine calls its session and its sender.
pub struct Login {
    pub request: Request,
    state: [u8; STATE_LENGTH],
    session_id: String,
    via: Host,
    /// The address of a NAS that has no NAS-Identifier.
    nas_address: Option<String>,
    default_realm: Arc<str>,
}

/// The State that stands for a Session-Id. It is empty for one that the front has not made.
pub fn state_of(session_id: &str) -> Vec<u8> {
    session_id.strip_prefix(PREFIX).and_then(|digits| hex::decode(digits).ok()).unwrap_or_default()
}

fn session_id_of(state: &[u8; STATE_LENGTH]) -> String {
    let (mut id, mut digits) = (String::with_capacity(PREFIX.len() + 2 * STATE_LENGTH), [0; 2 * STATE_LENGTH]);
    let _ = hex::encode_to_slice(state, &mut digits);
    id.extend([PREFIX, str::from_utf8(&digits).unwrap_or_default()]);
    id
}

impl Login {
    /// A request that can begin a login keeps its State only if that names a session or a conversation of its sender's.
    pub fn new(request: Request, via: Host, default_realm: &Arc<str>, engine: &Engine, random: &mut Random) -> Self {
        let given = request.iter().get(Attribute::STATE).and_then(|state| state.try_into().ok());
        let given = given.map(|state| (state, session_id_of(&state)));
        // A request without EAP may be unsigned, so it has no say over a session that EAP has begun.
        let is_of_its_kind = |id: &str| {
            request.iter().has(Attribute::EAP_MESSAGE)
                || engine.session(id).is_some_and(|session| session.method.eap().is_none())
        };
        let is_its_own =
            |id: &str| engine.shard(id).owner(id).is_some_and(|owner| owner.via == &*via) && is_of_its_kind(id);
        let (state, session_id) =
            given.filter(|(_, id)| !request.begins_login() || is_its_own(id)).unwrap_or_else(|| {
                let state = random.random();
                (state, session_id_of(&state))
            });
        let nas_address = request.iter().text(Attribute::NAS_IDENTIFIER).is_none().then(|| {
            let source = || request.path.remote.ip().to_canonical().to_string();
            request.iter().nas_names().next().map_or_else(source, Cow::into_owned)
        });
        Self { request, state, session_id, via, nas_address, default_realm: default_realm.clone() }
    }

    pub fn access(&self) -> AccessRequest<'_> {
        let attributes = self.request.iter();
        let realm = attributes.text(Attribute::USER_NAME).and_then(nai::realm).unwrap_or(&self.default_realm);
        let is_authorization = attributes.number(Attribute::SERVICE_TYPE) == Some(AUTHORIZE_ONLY);
        AccessRequest {
            session_id: &self.session_id,
            kind: AccessKind::Network,
            purpose: if is_authorization { Purpose::AuthorizationOnly } else { Purpose::Access },
            nas: self.nas_address.as_deref().or_else(|| attributes.text(Attribute::NAS_IDENTIFIER)).unwrap_or_default(),
            nas_realm: &self.default_realm,
            via: &self.via,
            state_id: None,
            client_name: self.request.client.name.as_deref(),
            attributes: &self.request,
            realm,
            scope: &ALL_USERS,
            tolerance: self.request.client.tolerance,
            max_lifetime: None,
            mtu: attributes.number(Attribute::FRAMED_MTU),
            card: CardAttributes { realm: Some(realm.as_bytes()), ..CardAttributes::default() },
            mobility: Default::default(),
        }
    }

    pub fn challenge(&self, challenge: &Challenge) -> Builder {
        Builder::new(Code::ACCESS_CHALLENGE)
            .eap(&challenge.packet)
            .bytes(Attribute::STATE, self.state)
            .numbers(Attribute::ERROR_CAUSE, challenge.is_repeated.then_some(ErrorCause::INVALID_EAP_PACKET.0))
    }

    pub fn acceptance(&self, Grant { who, lifetimes, reply, eap_success, .. }: &Grant) -> Builder {
        let mut own = AttributeList::with_capacity(if who.keys.is_some() { 256 } else { 80 });
        own.push_each(Attribute::USER_NAME, [&who.name]);
        lifetimes.add_to_list(&mut own);
        own.push_each(Attribute::STATE, lifetimes.is_renewable().then_some(self.state));
        if let Some(keys) = &who.keys {
            own.push_keys(&keys.msk);
            // RFC 7268 §2.2: the key's name goes only to a NAS that has asked for it.
            own.push_each(
                Attribute::EAP_KEY_NAME,
                self.request.iter().has(Attribute::EAP_KEY_NAME).then_some(&keys.session_id),
            );
        }
        let accept = eap_success.iter().fold(Builder::new(Code::ACCESS_ACCEPT), |accept, packet| accept.eap(packet));
        accept.attributes(own.iter()).attributes(reply.iter())
    }
}

impl RequestAttributes for Request {
    fn all(&self) -> Cow<'_, AttributeList> {
        Cow::Borrowed(&self.attributes)
    }

    fn station(&self) -> Option<Box<Station>> {
        Some(Box::new(Station::new(self.iter())))
    }

    fn asks_for_cui(&self) -> bool {
        self.iter().has(Attribute::CHARGEABLE_USER_IDENTITY)
    }
}
