//! The attributes that pass between a client's side and its server, and what the routes change in them.

use std::net::IpAddr;

use std::sync::Arc;

use panalab_common::access::SessionLifetimes;
use panalab_common::diameter::app::attributes;
use panalab_common::diameter::app::gateway::granted_addresses;
use panalab_common::nai;
use panalab_common::radius::station::{OPERATOR_NAS_IDENTIFIER, REALM_NAMESPACE};
use panalab_common::radius::{Attribute, AttributeList, Client, Code, Dictionary, microsoft};

use super::{Answer, Backends, Granted};

/// The Class attributes of an accept take at most this many bytes. A Diameter server may send more than RADIUS carries.
const MAX_CLASSES: usize = 1024;

impl Backends {
    pub fn dictionary(&self) -> &Arc<Dictionary> {
        &self.radius.setup.listening.dictionary
    }

    /// Our name as a visited network.
    pub fn operator_name(&self) -> Option<&str> {
        self.radius.setup.operator_name.as_deref()
    }

    /// The attributes of a request as they go to a realm. `client` has sent the request, unless it is our own.
    pub fn outbound(
        &self,
        realm: &str,
        mut attributes: AttributeList,
        client: Option<(&Client, IpAddr)>,
    ) -> AttributeList {
        // RFC 8559 §3.1 and §3.4: only the visited network names itself and its access point.
        let own_name = self.operator_name().filter(|own| nai::fit(own, realm).is_none());
        if let Some(own) = own_name.filter(|_| !attributes.iter().has(Attribute::OPERATOR_NAME)) {
            attributes.push(Attribute::OPERATOR_NAME, format!("{REALM_NAMESPACE}{own}"));
            let token = client
                .filter(|_| attributes.iter().operator_nas_identifier().is_none())
                .map(|(client, address)| [vec![OPERATOR_NAS_IDENTIFIER], client.token(address)].concat());
            attributes.push_each(Attribute::EXTENDED, token);
        }
        match self.filters.of(realm) {
            Some(route) => route.request.apply(attributes, self.dictionary()),
            None => attributes,
        }
    }

    /// The attributes of a challenge, a reject or an order that may pass from a realm to an access point.
    pub fn inbound(&mut self, realm: &str, attributes: AttributeList) -> AttributeList {
        self.warn_of_foreign_vlan(realm, &attributes);
        match self.filters.of(realm).filter(|route| !route.reply.is_empty()) {
            Some(route) => route.reply.restrict(&attributes, self.dictionary()),
            None => attributes,
        }
    }

    /// The attributes of an accept as they go to an access point, without those that `granted` has. The route may
    /// change the lifetimes in there.
    pub fn inbound_accept(&mut self, realm: &str, answer: &Answer, granted: &mut Granted<'_>) -> AttributeList {
        let mut attributes = answer.attributes().without(SessionLifetimes::is_in);
        if granted.msk.is_some() {
            attributes = attributes.retaining(self.dictionary(), |path| !microsoft::is_key(path));
        }
        self.warn_of_foreign_vlan(realm, &attributes);
        let Some(route) = self.filters.of(realm).filter(|route| !route.reply.is_empty()) else { return attributes };
        granted.lifetimes.add_to_list(&mut attributes);
        let attributes = route.reply.apply(attributes, self.dictionary());
        let unlimited = SessionLifetimes { lifetime: None, timeout: None, ..granted.lifetimes };
        granted.lifetimes = unlimited.overridden_by(attributes.iter());
        attributes.without(SessionLifetimes::is_in)
    }

    /// The attributes of an accept or of a later authorization, as the route lets them pass.
    pub fn inbound_grant(&mut self, realm: &str, answer: &Answer) -> AttributeList {
        let attributes = answer.attributes();
        self.warn_of_foreign_vlan(realm, &attributes);
        self.filters
            .of(realm)
            .into_iter()
            .fold(attributes, |attributes, route| route.reply.apply(attributes, self.dictionary()))
    }

    /// A session's changed policy, with the VLAN and the filters that the route sets or adds for every accept.
    pub fn with_forced_policy(&self, realm: &str, policy: AttributeList) -> AttributeList {
        let Some(route) = self.filters.of(realm) else { return policy };
        let forced = route.reply.apply(AttributeList::default(), self.dictionary());
        policy.overridden_by(&forced.without(|kind| !kind.is_of_policy()), self.dictionary())
    }

    fn warn_of_foreign_vlan(&mut self, realm: &str, attributes: &AttributeList) {
        let is_home = |home: &str| nai::fit(home, realm).is_some();
        let is_foreign = !is_home(&self.home_realm) && !self.operator_name().is_some_and(is_home);
        let dictionary = self.dictionary().clone();
        if is_foreign && self.filters.warn_of_vlan(realm, attributes, &dictionary) {
            self.counters.count("foreign-vlan", "");
        }
    }
}

impl Answer {
    /// The attributes that a proxy passes on. The front adds the name, and those that each hop makes itself.
    pub fn attributes(&self) -> AttributeList {
        let is_ours = |kind: Attribute| kind.is_hop_by_hop() || kind == Attribute::USER_NAME;
        let message = match self {
            Self::Radius(answer) => {
                let is_challenge = answer.code == Code::ACCESS_CHALLENGE;
                return answer
                    .attributes
                    .without(|kind| is_ours(kind) || is_challenge && kind == Attribute::ERROR_CAUSE);
            }
            Self::Diameter(answer) => &answer.message,
        };
        let mut classes = 0;
        let passes = |(kind, value): &(Attribute, &[u8])| {
            classes += if *kind == Attribute::CLASS { value.len() + 2 } else { 0 };
            !is_ours(*kind) && (*kind != Attribute::CLASS || classes <= MAX_CLASSES)
        };
        let mut list = AttributeList::from_iter(attributes::read(message).iter().filter(passes));
        list.append(&granted_addresses(message));
        list
    }
}
