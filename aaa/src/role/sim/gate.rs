//! Tells a subscriber from a user, and picks the method from the identity (3GPP TS 23.003 §14, §19.3).

use panalab_common::eap::authenticator::{Offer, Policy};
use panalab_common::eap::method::{ServerMethod, sim};
use panalab_common::eap::{self, Type};
use panalab_common::nai;
use panalab_common::refusal::Refusal;
use panalab_common::usim::Imsi;

use super::{Sim, Visit};
use crate::users::{UserPolicy, unwanted};

/// The policy of one conversation.
#[derive(Clone, Copy)]
pub struct Gate<'a> {
    pub users: UserPolicy<'a>,
    pub sim: &'a Sim,
    pub visit: &'a Visit,
}

impl Gate<'_> {
    /// Whether the identity is taken for a subscriber's.
    pub fn takes(&self, identity: &str) -> bool {
        let (identity, _) = eap::unterminated(identity);
        let is_mobile = |realm| nai::fit(Imsi::DOMAIN, realm).is_some();
        self.visit.is_at_gateway()
            || (sim::method_of(identity).is_some() || nai::realm(identity).is_some_and(is_mobile))
                && self.users.users.get(identity).is_none()
    }
}

impl Policy for Gate<'_> {
    fn offer(&self, identity: &str) -> Result<Offer, Refusal> {
        let identity = self.users.unterminated(identity)?;
        if !self.takes(identity) {
            return self.users.offer(identity);
        }
        let mut methods = self.sim.setup.methods.clone();
        methods.sort_by_key(|method| sim::method_of(identity) != Some(*method));
        // The anonymous identity of a tunnel may look like a pseudonym.
        let tunnels = self.users.offer(identity).into_iter().flat_map(|offer| offer.methods);
        Ok(Offer {
            methods: methods.into_iter().chain(tunnels.filter(|_| !self.visit.is_at_gateway())).collect(),
            notification: None,
        })
    }

    fn begin(&self, identity: &str, method: Type, mtu: usize) -> Result<Box<dyn ServerMethod>, Refusal> {
        if !sim::METHODS.contains(&method) {
            return self.users.begin(identity, method, mtu);
        }
        let offering = self.visit.adapt(self.sim.setup.offering.clone());
        Ok(Box::new(sim::Server::new(method, eap::unterminated(identity).0, offering, self.sim.aliases.clone())))
    }

    fn refuse(&self, identity: &str, wanted: &[Type]) -> Refusal {
        if self.takes(identity) {
            unwanted(wanted, &self.sim.setup.methods)
        } else {
            self.users.refuse(identity, wanted)
        }
    }

    fn first_method(&self) -> Option<Type> {
        self.users.first_method().filter(|_| !self.visit.is_at_gateway())
    }
}
