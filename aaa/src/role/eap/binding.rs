//! The sessions that a home agent or an IKEv2 responder asks for without EAP.

use std::sync::Arc;
use std::time::Instant;

use panalab_common::diameter::app::eap;
use panalab_common::diameter::app::mobility::{Addresses, add_association, add_ike_key};
use panalab_common::diameter::app::session::Terms;
use panalab_common::diameter::node::Request;
use panalab_common::diameter::ownership::session_id;
use panalab_common::diameter::{Builder, Command, ResultCode, avp};
use panalab_common::mobility::keys::HOME_SPI;
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::secret::Secret;
use tracing::info;

use super::shard::{Around, Deed, Shard};
use super::verdict::{Opening, ask_for_records};
use super::{Confirmation, Grant};
use crate::role::mobility::{self, Permit};
use crate::sessions::NO_METHOD;

impl Shard {
    /// AAR, MIR and IKESKR.
    pub(super) fn serve_binding<T>(
        &mut self,
        now: Instant,
        around: &Around<'_, T>,
        id: Arc<str>,
        request: Request,
    ) -> Deed {
        let nas = request.sender().host;
        let node_settings = around.node.settings();
        if let Err(fault) = mobility::check_form(&request.message, &node_settings.dictionary)
            .and_then(|()| self.check_room(around, &request, (&id, nas)))
        {
            return Deed::Answer(request, Err(fault));
        }
        let mut proven = None;
        let answer = match self.bind(now, around, (&id, nas), &request, &mut proven) {
            Ok(answer) if around.settings.is_watched => {
                return Deed::Confirm(Box::new(Confirmation::Grant(Grant { id, request, answer, failure: None })));
            }
            Ok(answer) => answer,
            Err(refusal) => {
                self.end_refused(&id, mobility::subject(&request.message), nas, &refusal);
                let is_unproven = request.message.header.command == Command::MIP6
                    && proven.is_none()
                    && !matches!(refusal.reason, Reason::UnknownPeer | Reason::AuthorizationRejected);
                let code =
                    if is_unproven { ResultCode::AUTHENTICATION_REJECTED } else { ResultCode::AUTHORIZATION_REJECTED };
                // With the key, the home agent can tell an authentic node that it is refused.
                proven.iter().fold(eap::answer(around.node, &request, code), |answer, key| {
                    add_association(answer, key, HOME_SPI, None)
                })
            }
        };
        Deed::Answer(request, Ok(answer))
    }

    /// `proven` gets the MN-HA key once a MIR has been authenticated.
    fn bind<T>(
        &mut self,
        now: Instant,
        Around { node, settings, .. }: &Around<'_, T>,
        (id, nas): (&Arc<str>, &str),
        request: &Request,
        proven: &mut Option<Secret>,
    ) -> Result<Builder, Refusal> {
        let (message, command) = (&request.message, request.message.header.command);
        let setup = mobility::check_sender(settings.mobility.as_ref(), request)?;
        let (name, user, key) = mobility::identify(&settings.users, request)?;
        *proven = key.clone().filter(|_| command == Command::MIP6);
        let asked = Addresses::read(message);
        let Permit { terms, code, addresses } =
            mobility::permit((setup, &settings.users), (name, user), command, &asked)?;
        let class = mobility::key_class(user, message)?;
        let opening = Opening { user: name, method: NO_METHOD, terms, most: Terms::lifetime(message), visit: None };
        let (terms, renewal) = self.open(now, settings, (id, request), opening)?;
        let answer = eap::answer(node, request, code).bytes(avp::USER_NAME, &**name);
        let (answer, event, label) = match (&key, command) {
            (Some(key), Command::MIP6) => {
                (add_association(addresses.add_to(answer), key, HOME_SPI, terms.timeout), "accepted", "MN_HA_KEY")
            }
            (Some(key), _) => (add_ike_key(answer, message, key, terms.access_time()), "accepted", "IKEV2_SK"),
            (None, _) => (addresses.add_to(answer), "authorized", ""),
        };
        key.iter().for_each(|key| self.observer.key(label, id, key));
        self.counters.count(event, "");
        let [home, care_of, onward] = [addresses.home.map(Into::into), asked.care_of, addresses.agent.map(Into::into)]
            .map(|address| address.map(|address| address.to_string()));
        info!(
            event,
            user = &**name,
            nas,
            session_id = session_id(id),
            renewal,
            home_address = home,
            care_of_address = care_of,
            home_agent = onward,
            lifetime = terms.access_time().map(|time| time.as_secs()),
            key = key.as_ref().map(Secret::fingerprint),
            "{event} {name} for {} at {nas}{}",
            if command == Command::IKEV2_SK { "IKEv2" } else { "Mobile IPv6" },
            onward.as_ref().map(|agent| format!(", which is to send them to {agent}")).unwrap_or_default(),
        );
        let answer =
            if command == Command::IKEV2_SK { terms.add_to(answer) } else { terms.add_to_authorization(answer) };
        Ok(ask_for_records(settings, id, nas, answer).each(avp::CLASS, class))
    }
}
