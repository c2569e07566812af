//! Applies the routes' filters to the messages that pass the proxy.

use std::sync::Arc;

use panalab_common::config::filters::Filters;
use panalab_common::diameter::app::attributes;
use panalab_common::diameter::{self, Message, ResultCode};
use panalab_common::radius::{AttributeList, Dictionary};

use crate::config::AaaSetup;

pub struct ProxyFilters {
    filters: Filters,
    dictionaries: (Arc<diameter::Dictionary>, Arc<Dictionary>),
}

impl ProxyFilters {
    pub fn new(setup: &AaaSetup) -> Self {
        let dictionaries = (setup.diameter.node.dictionary.clone(), setup.radius.listening.dictionary.clone());
        Self { filters: setup.filters.clone(), dictionaries }
    }

    /// A NAS's request as it goes to a realm.
    pub fn outbound(&self, realm: &str, request: &Message) -> Message {
        let Some(route) = self.filters.of(realm).filter(|route| !route.request.is_empty()) else {
            return request.clone();
        };
        self.with(request, &route.request.apply(attributes::read(request), &self.dictionaries.1))
    }

    /// A realm's answer to a login, or its RAR, as it goes to the NAS. Only a success gets the route's own attributes.
    pub fn inbound(&mut self, realm: &str, message: &Message) -> Message {
        let (given, dictionary) = (attributes::read(message), &*self.dictionaries.1);
        self.filters.warn_of_vlan(realm, &given, dictionary);
        match self.filters.of(realm).map(|route| &route.reply).filter(|filter| !filter.is_empty()) {
            None => message.clone(),
            Some(filter) if message.result() == Some(ResultCode::SUCCESS) => {
                self.with(message, &filter.apply(given, dictionary))
            }
            Some(filter) => self.with(message, &filter.restrict(&given, dictionary)),
        }
    }

    fn with(&self, message: &Message, changed: &AttributeList) -> Message {
        attributes::replace(message, changed, (&self.dictionaries.0, &self.dictionaries.1))
    }
}
