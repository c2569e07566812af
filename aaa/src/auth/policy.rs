//! Which EAP methods a login is offered.

use panalab_common::eap::authenticator::{Offer, Policy};
use panalab_common::eap::method::{ServerMethod, sim};
use panalab_common::eap::{Type, unterminated};
use panalab_common::nai;
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::usim::Imsi;

use super::method_context::MethodContext;
use super::{AccessContext, AccessRequest, Settings};
use crate::identity::{Found, Users};

/// The policy for the EAP packet in one request.
#[derive(Clone, Copy)]
pub(super) struct LoginPolicy<'a> {
    pub settings: &'a Settings,
    pub users: &'a Users,
    pub request: &'a AccessRequest<'a>,
    /// Set at a server that takes SIM cards.
    pub card: Option<&'a AccessContext>,
}

impl LoginPolicy<'_> {
    /// Whether an identity is taken for a SIM card's (3GPP TS 23.003 §14, §19.3).
    pub fn is_card(&self, identity: &str) -> bool {
        let identity = unterminated(identity).0;
        let is_mobile = |realm| nai::fit(Imsi::DOMAIN, realm).is_some();
        let looks_like_one = || sim::method_of(identity).is_some() || nai::realm(identity).is_some_and(is_mobile);
        self.card.is_some_and(|card| {
            self.is_at_gateway()
                || card.has_private_identity()
                || looks_like_one() && self.users.get(identity).is_none()
        })
    }

    /// The realm of an inner name that has none: that of the outer identity (RFC 9427 §3.1), or the one routed to.
    pub fn default_realm(&self, outer: &str) -> String {
        let outer = unterminated(outer).0;
        let undecorated = nai::undecorated(outer);
        nai::realm(undecorated.as_deref().unwrap_or(outer)).unwrap_or(self.request.realm).to_owned()
    }

    /// The user whom the EAP identity names.
    pub fn find(&self, identity: &str) -> Result<Found<'_>, Refusal> {
        let similar = || self.users.resolve(unterminated(identity).0, &[self.request.realm]);
        let (name, user) = self.users.get(identity).map_or_else(similar, Ok)?;
        // The scope is checked before any challenge, so that the peer cannot try passwords either.
        self.request.scope.check_user(name).map(|()| (name, user))
    }

    fn is_at_gateway(&self) -> bool {
        self.card.is_some() && self.request.kind.is_gateway()
    }

    fn methods_for_anonymous(&self) -> Vec<Type> {
        self.users
            .methods_for_anonymous()
            .filter(|method| self.settings.methods.tls.is_some() || !method.uses_tls())
            .collect()
    }

    /// `None` unless the identity is taken for a SIM card's.
    fn methods_for_card(&self, identity: &str) -> Option<Vec<Type>> {
        let (sim, card) = self.settings.sim.as_ref().zip(self.card).filter(|_| self.is_card(identity))?;
        let mut methods = card.methods(identity, &sim.setup.methods);
        // The anonymous identity of a tunnel may look like a pseudonym, and an IMS subscriber may have a password.
        if !self.is_at_gateway() {
            methods.extend(self.offer_to_user(identity).into_iter().flat_map(|offer| offer.methods));
        }
        Some(methods)
    }

    fn offer_to_user(&self, identity: &str) -> Result<Offer, Refusal> {
        let (name, user) = match self.find(identity) {
            Ok(found) => found,
            Err(refusal) => {
                let methods = self.methods_for_anonymous();
                let is_out_of_scope =
                    refusal.reason == Reason::AuthorizationRejected && self.users.get(identity).is_some();
                return if methods.is_empty() || is_out_of_scope { Err(refusal) } else { Ok(Offer::of(methods)) };
            }
        };
        let mut offer =
            Offer { methods: user.methods.iter().copied().collect(), notification: user.notification.clone() };
        // An identity that only resembles a user's name may be the anonymous one of a tunnel.
        if identity != &**name && self.users.get(identity).is_none() {
            offer.methods.extend(self.methods_for_anonymous().iter().filter(|method| !user.methods.contains(method)));
        }
        if offer.methods.is_empty() {
            let lack = if user.non_eap_methods.is_empty() { "no `methods`" } else { "only `methods` without EAP" };
            return Err(Reason::MethodNotAllowed.because(format!("{name} has {lack}")));
        }
        Ok(offer)
    }
}

impl Policy for LoginPolicy<'_> {
    fn offer(&self, identity: &str) -> Result<Offer, Refusal> {
        let (identity, deviation) = unterminated(identity);
        if let Some(deviation) = deviation {
            self.settings.observer.tolerate(self.request.tolerance, self.request.via, &deviation)?;
        }
        let Some(methods) = self.methods_for_card(identity) else { return self.offer_to_user(identity) };
        if methods.is_empty() {
            return Err(
                Reason::MethodNotAllowed.because("the subscriber may use none of the methods that are offered here")
            );
        }
        Ok(Offer::of(methods))
    }

    fn begin(&self, identity: &str, method: Type, mtu: usize) -> Result<Box<dyn ServerMethod>, Refusal> {
        MethodContext { policy: self, identity, method, mtu }.start()
    }

    fn refuse(&self, identity: &str, wanted: &[Type]) -> Refusal {
        if let Some(methods) = self.methods_for_card(identity) {
            return no_common_method(wanted, &methods);
        }
        match (self.find(identity), self.settings.methods.first) {
            (Ok((_, user)), _) => no_common_method(wanted, &user.methods),
            (Err(_), Some(first)) if identity.is_empty() => no_common_method(wanted, &[first]),
            (Err(_), _) if wanted.iter().any(|method| method.carries_name()) => {
                no_common_method(wanted, &self.methods_for_anonymous())
            }
            (Err(unknown), _) => unknown,
        }
    }

    fn first_method(&self) -> Option<Type> {
        self.settings.methods.first.filter(|_| !self.is_at_gateway())
    }
}

/// The refusal of a client that has asked for other methods than it may use.
pub(super) fn no_common_method(wanted: &[Type], allowed: &[Type]) -> Refusal {
    // RFC 3748 §5.3.1: a Nak of type 0 proposes nothing.
    let list = |methods: &[Type]| {
        Vec::from_iter(methods.iter().filter(|method| method.0 != 0).map(|method| method.method_name())).join(", ")
    };
    Reason::MethodNotAllowed.because(match (&*list(wanted), &*list(allowed)) {
        ("", "") => "no method is allowed for this client".into(),
        ("", allowed) => format!("the client proposes no method of its own, and may use only {allowed}"),
        (wanted, "") => format!("the client wants {wanted}, and may use no method"),
        (wanted, allowed) => format!("the client wants {wanted}, and may use only {allowed}"),
    })
}
