//! Who may use Mobile IPv6, from where, and with which keys (RFC 5778, RFC 5447, RFC 6738).

use std::net::Ipv6Addr;
use std::sync::Arc;

use panalab_common::diameter::app::eap::{AUTHORIZE_AUTHENTICATE, AUTHORIZE_ONLY};
use panalab_common::diameter::app::mobility::{Addresses, INTEGRATED, MN_AAA_MODE};
use panalab_common::diameter::app::session::Terms;
use panalab_common::diameter::node::Request;
use panalab_common::diameter::{AvpId, Builder, Command, Dictionary, Fault, Message, ResultCode, avp};
use panalab_common::mobility::{Prefix, keys};
use panalab_common::nai;
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::secret::Secret;

use crate::config::{MobilitySetup, User};
use crate::users::Users;

const KEY_CLASS: &str = "key:";

/// What a home agent is granted.
pub struct Permit {
    pub terms: Terms,
    pub code: ResultCode,
    pub addresses: Addresses,
}

/// What the requests of one EAP conversation have said of mobility.
#[derive(Default)]
pub struct Hints {
    pub addresses: Addresses,
    is_integrated: bool,
}

impl Hints {
    pub fn note(&mut self, request: &Message) {
        let (new, old) = (Addresses::read(request), self.addresses);
        self.addresses = Addresses {
            home: new.home.or(old.home),
            care_of: new.care_of.or(old.care_of),
            agent: new.agent.or(old.agent),
            ..old
        };
        self.is_integrated |= request
            .get(avp::MIP6_FEATURE_VECTOR)
            .and_then(|features| features.large_number())
            .is_some_and(|features| features & INTEGRATED != 0);
    }

    /// Names the home agent in the answer to a network login, for a NAS that has said that it can use it.
    pub fn bootstrap(&self, setup: &MobilitySetup, user: &User, answer: Builder) -> Builder {
        let agent = user.mobility.as_ref().and_then(|own| own.agent.or(setup.home_agent));
        let Some(agent) = agent.filter(|_| self.is_integrated) else { return answer };
        let Prefix { address, length } = setup.prefix.unwrap_or(Prefix::around(agent));
        let addresses = Addresses { agent: Some(agent), prefix: Some((address, length)), ..Addresses::default() };
        addresses.add_to(answer.large_number(avp::MIP6_FEATURE_VECTOR, Some(INTEGRATED)))
    }
}

/// Any peer can write any Origin-Host, so the peer that a request comes through must be listed too.
pub fn check_sender<'a>(
    setup: Option<&'a MobilitySetup>,
    Request { message, via, .. }: &Request,
) -> Result<&'a MobilitySetup, Refusal> {
    let setup = setup.ok_or_else(|| Reason::NoMobility.because("this node has no [mobility]"))?;
    let is_listed = |host: &&str| setup.home_agents.iter().any(|pattern| nai::fit(pattern, host).is_some());
    match [message.text(avp::ORIGIN_HOST).unwrap_or_default(), via].into_iter().find(|host| !is_listed(host)) {
        Some(host) => Err(Reason::UnknownPeer.because(format!("{host} is not in `mobility.home_agents`"))),
        None => Ok(setup),
    }
}

/// What the grammar of an AAR, a MIR or an IKESKR cannot say.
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

/// A Class that stands for the user's key in one session. Its home agent echoes it, so a binding whose key has been
/// changed is not renewed, at whichever server and with or without a session there.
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

pub fn permit(
    (setup, users): (&MobilitySetup, &Users),
    (name, user): (&str, &User),
    command: Command,
    asked: &Addresses,
) -> Result<Permit, Refusal> {
    let own = user
        .mobility
        .as_ref()
        .ok_or_else(|| Reason::NoMobility.because(format!("{name} has no `mobility_lifetime`")))?;
    if user.barred {
        return Err(Reason::Barred.because(format!("{name} has `barred = true`")));
    } else if let Some((asked, own)) = asked.home.zip(own.home).filter(|(asked, own)| asked != own) {
        return Err(Reason::WrongAddress.because(format!("the home address of {name} is {own}, not {asked}")));
    }
    let prefix = setup.prefix.or(asked.agent.or(own.agent).or(setup.home_agent).map(Prefix::around));
    let home = own.home.or(asked.home).or(prefix.map(|prefix| prefix.address_of(name)));
    // In a MIR the address is the node's own word, and RFC 6275 §10.3.1 has us make sure that it is entitled to it.
    let is_made =
        |home| prefix.into_iter().chain(asked.agent.map(Prefix::around)).any(|link| link.address_of(name) == home);
    match home.filter(|_| own.home.is_none()) {
        Some(home) if users.is_reserved(home) => {
            return Err(Reason::WrongAddress.because(format!("{home} is another user's `home_address`")));
        }
        Some(home) if command == Command::MIP6 && !is_made(home) => {
            return Err(
                Reason::WrongAddress.because(format!("{name} may use {home} only with a `home_address` that says so"))
            );
        }
        None if home.is_none() && command == Command::AA => {
            return Err(Reason::WrongAddress.because("without a `mobility.prefix`, no home address can be assigned"));
        }
        _ => {}
    }
    let agent = own.agent.filter(|own| asked.agent.is_some_and(|asked| asked != *own));
    Ok(Permit {
        terms: Terms { lifetime: own.lifetime, ..user.terms },
        code: if agent.is_some() { ResultCode::SUCCESS_RELOCATE_HA } else { ResultCode::SUCCESS },
        addresses: Addresses { home, agent, ..Addresses::default() },
    })
}

fn initiator(request: &Message) -> Option<&[u8]> {
    request.get(avp::IKEV2_IDENTITY)?.members().get(avp::INITIATOR_IDENTITY)?.data_in(avp::IDENTIFICATION_DATA)
}
