//! Checks the requests that carry no EAP, and derives the keys that they ask for (RFC 5778, RFC 6738).

use std::net::Ipv6Addr;
use std::sync::Arc;

use panalab_common::access::Addresses;
use panalab_common::diameter::app::eap::{AUTHORIZE_AUTHENTICATE, AUTHORIZE_ONLY};
use panalab_common::diameter::app::mobility::MN_AAA_MODE;
use panalab_common::diameter::node::Request;
use panalab_common::diameter::{AvpId, Command, Dictionary, Fault, Message, ResultCode, avp};
use panalab_common::mobility::keys;
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::secret::Secret;

use crate::config::User;
use crate::identity::Users;

const KEY_CLASS: &str = "key:";

/// Checks the requirements on an AAR, a MIR or an IKESKR that the command's grammar cannot express.
pub fn check_form(request: &Message, dictionary: &Dictionary) -> Result<(), Fault> {
    let (kind, needed): (_, &[AvpId]) = match request.header.command {
        Command::MIP6 if request.number(avp::MIP6_AUTH_MODE) != Some(MN_AAA_MODE) => {
            return Err(Fault::new(ResultCode::MIP6_AUTH_MODE, "the only mode is MIP6_AUTH_MN_AAA"));
        }
        Command::MIP6 => {
            (AUTHORIZE_AUTHENTICATE, &[avp::MIP_MN_AAA_SPI, avp::MIP_AUTHENTICATOR, avp::MIP_MAC_MOBILITY_DATA])
        }
        Command::AA => (AUTHORIZE_ONLY, &[avp::USER_NAME, avp::MIP_MOBILE_NODE_ADDRESS, avp::MIP_CAREOF_ADDRESS]),
        _ => (AUTHORIZE_ONLY, &[]),
    };
    if let Some(wrong) = request.get(avp::AUTH_REQUEST_TYPE).filter(|given| given.number() != Some(kind)) {
        return Err(Fault::new(
            ResultCode::INVALID_AVP_VALUE,
            format!("Auth-Request-Type must be {} here", dictionary.value_name(avp::AUTH_REQUEST_TYPE, kind)),
        )
        .blaming(wrong));
    }
    needed.iter().find(|id| request.get(**id).is_none()).map_or(Ok(()), |id| {
        Err(Fault::new(ResultCode::MISSING_AVP, format!("{} is missing", dictionary.name(*id)))
            .lacking(*id, dictionary))
    })
}

/// The name that a request is about. An IKEv2 responder may give only the initiator's identity.
pub fn subject(request: &Message) -> &str {
    request.text(avp::USER_NAME).or_else(|| str::from_utf8(initiator(request)?).ok()).unwrap_or_default()
}

/// The user, and the key that the request is for. A MIR must prove that it comes from them.
pub fn identify<'a>(
    users: &'a Users,
    Request { message: request, scope, .. }: &Request,
) -> Result<(&'a Arc<str>, &'a User, Option<Secret>), Refusal> {
    let (name, user) = users.find(subject(request))?;
    scope.check_user(name)?;
    let own = user.mobility.as_ref().and_then(|own| own.key.as_ref());
    let own = || own.ok_or_else(|| Reason::NoMobility.because(format!("{name} has no `mobility_key`")));
    let key = match request.header.command {
        Command::MIP6 => {
            let [digest, authenticator] =
                [avp::MIP_MAC_MOBILITY_DATA, avp::MIP_AUTHENTICATOR].map(|id| request.data(id).unwrap_or_default());
            if request.number(avp::MIP_MN_AAA_SPI) != Some(keys::AAA_SPI) {
                return Err(Reason::NoCommonAlgorithm.because("the SPI is not 3, which stands for HMAC-SHA1"));
            } else if !keys::is_genuine(own()?, digest, authenticator) {
                return Err(Reason::WrongKey.because("the MN-AAA authenticator is wrong"));
            }
            let agent = Addresses::read(request)
                .agent
                .ok_or_else(|| Reason::InvalidMessage.because("MIP6-Agent-Info has no IPv6 address"))?;
            Some(keys::home_key(own()?, agent, digest))
        }
        Command::IKEV2_SK => {
            let nonces = [avp::NI, avp::NR]
                .map(|id| request.get(avp::IKEV2_NONCES).and_then(|nonces| nonces.data_in(id)).unwrap_or_default());
            Some(keys::ike_key(own()?, nonces, initiator(request).unwrap_or_default()))
        }
        _ => None,
    };
    Ok((name, user, key))
}

/// A Class value derived from the user's key and the Session-Id. The home agent echoes the Class, so any server can
/// refuse to renew a binding whose key has changed, even without session state.
pub fn key_class(user: &User, request: &Message) -> Result<Option<String>, Refusal> {
    let session = request.data(avp::SESSION_ID).unwrap_or_default();
    let own = user.mobility.as_ref().and_then(|own| own.key.as_ref());
    let class =
        own.map(|key| format!("{KEY_CLASS}{}", keys::home_key(key, Ipv6Addr::UNSPECIFIED, session).fingerprint()));
    match request.all(avp::CLASS).filter_map(|class| class.text()).find(|class| class.starts_with(KEY_CLASS)) {
        _ if request.header.command == Command::MIP6 => Ok(class),
        None => Ok(None),
        echoed if echoed == class.as_deref() => Ok(class),
        _ => Err(Reason::WrongKey.because("the `mobility_key` has changed since the binding began")),
    }
}

fn initiator(request: &Message) -> Option<&[u8]> {
    request.get(avp::IKEV2_IDENTITY)?.members().get(avp::INITIATOR_IDENTITY)?.data_in(avp::IDENTIFICATION_DATA)
}
