//! Who may use Mobile IPv6, at which home agent, and with which home address (RFC 5778, RFC 5447).

use panalab_common::access::{AccessKind, Addresses, SessionLifetimes};
use panalab_common::mobility::Prefix;
use panalab_common::nai;
use panalab_common::refusal::{Reason, Refusal};

use super::{AccessRequest, Settings};
use crate::config::{MobilitySetup, User};

/// What the requests of a NAS or a home agent say about mobility.
#[derive(Clone, Copy, Default)]
pub struct MobilityAttributes {
    pub addresses: Addresses,
    /// The NAS can pass a home agent on to its client (RFC 5447 §4.2.5).
    pub is_integrated: bool,
}

/// What a home agent is granted.
#[derive(Clone, Copy)]
pub struct BindingGrant {
    pub lifetimes: SessionLifetimes,
    /// Includes a home agent only if the mobile node must relocate to that home agent.
    pub addresses: Addresses,
}

impl MobilityAttributes {
    /// Adds what a later request of the same conversation says.
    pub(super) fn update(&mut self, later: &Self) {
        let (new, old) = (later.addresses, &mut self.addresses);
        (old.home, old.care_of, old.agent) =
            (new.home.or(old.home), new.care_of.or(old.care_of), new.agent.or(old.agent));
        self.is_integrated |= later.is_integrated;
    }

    /// The home agent and the home link to name in the answer to a network login.
    pub(super) fn home_agent_for(&self, setup: &MobilitySetup, user: &User) -> Option<Addresses> {
        let agent = user.mobility.as_ref()?.agent.or(setup.home_agent).filter(|_| self.is_integrated)?;
        let Prefix { address, length } = setup.prefix.unwrap_or(Prefix::around(agent));
        Some(Addresses { agent: Some(agent), prefix: Some((address, length)), ..Addresses::default() })
    }
}

/// Checks that both the Origin-Host and the direct peer are in `home_agents`, because a peer can forge the Origin-Host.
pub fn check_home_agent<'a>(settings: &'a Settings, request: &AccessRequest<'_>) -> Result<&'a MobilitySetup, Refusal> {
    let setup = settings.mobility.as_ref().ok_or_else(|| Reason::NoMobility.because("this node has no [mobility]"))?;
    let is_listed = |host: &&str| setup.home_agents.iter().any(|pattern| nai::fit(pattern, host).is_some());
    match [request.nas, request.via].into_iter().find(|host| !is_listed(host)) {
        Some(host) => Err(Reason::UnknownPeer.because(format!("{host} is not in `mobility.home_agents`"))),
        None => Ok(setup),
    }
}

/// Decides whether an authenticated user may have a binding with the addresses that were asked for.
pub fn authorize_binding(
    settings: &Settings,
    request: &AccessRequest<'_>,
    (name, user): (&str, &User),
    asked: &Addresses,
) -> Result<BindingGrant, Refusal> {
    let setup = check_home_agent(settings, request)?;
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
    // When the server checks the MN-AAA authenticator, the home address is only the mobile node's claim. RFC 6275
    // §10.3.1 requires a check that the node may use that address.
    let is_made =
        |home| prefix.into_iter().chain(asked.agent.map(Prefix::around)).any(|link| link.address_of(name) == home);
    match home.filter(|_| own.home.is_none()) {
        Some(home) if settings.users.is_reserved(home) => {
            return Err(Reason::WrongAddress.because(format!("{home} is another user's `home_address`")));
        }
        Some(home) if request.kind == AccessKind::HomeAgentAuthentication && !is_made(home) => {
            return Err(
                Reason::WrongAddress.because(format!("{name} may use {home} only with a `home_address` that says so"))
            );
        }
        None if home.is_none() && request.kind == AccessKind::HomeAgentAuthorization => {
            return Err(Reason::WrongAddress.because("without a `mobility.prefix`, no home address can be assigned"));
        }
        _ => {}
    }
    let agent = own.agent.filter(|own| asked.agent.is_some_and(|asked| asked != *own));
    Ok(BindingGrant {
        lifetimes: SessionLifetimes { lifetime: own.lifetime, ..user.lifetimes },
        addresses: Addresses { home, agent, ..Addresses::default() },
    })
}
