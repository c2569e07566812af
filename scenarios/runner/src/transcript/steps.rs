//! Writes the clients of a capture, and their requests as steps.

use panalab_common::diameter::{Application, AvpId, Command, avp};

use super::Transcript;
use super::document::Document;
use super::exchanges::Exchange;
use super::fields::{self, Field, Fields};
use super::identifiers::Identifiers;
use crate::script::ParsedMessage;

/// What belongs to one link or to one start of a node, and what the runner puts into every message.
pub const OF_ENVELOPE: [AvpId; 7] = [
    avp::SESSION_ID,
    avp::ORIGIN_HOST,
    avp::ORIGIN_REALM,
    avp::DESTINATION_REALM,
    avp::ORIGIN_STATE_ID,
    avp::ROUTE_RECORD,
    avp::PROXY_INFO,
];
/// What a client sends back as its server gave it.
const RETURNED: [&str; 2] = ["State", "Class"];

impl Transcript {
    pub fn write_clients(&self, document: &mut Document, identifiers: &Identifiers) {
        for (place, client) in self.clients.iter().enumerate() {
            document.heading(&format!("[client.{}]", client.name));
            self.write_identity(document, client, None);
            let own = || self.exchanges.iter().filter(|exchange| exchange.client == place);
            self.write_only_application(document, own());
            self.write_rules(
                document,
                &format!("client.{}", client.name),
                &Vec::from_iter(own().filter(|exchange| exchange.is_from_server)),
            );
        }
        for (place, exchange) in self.exchanges.iter().enumerate() {
            if !exchange.is_from_server {
                self.write_send(document, place, identifiers);
            } else if self.trigger_of(place).is_some() {
                document.heading("[[step]]");
                document.key("receive", &Field::literal(&exchange.kind));
            }
        }
    }

    /// The fields of a request, without those that the runner adds.
    pub fn request_fields(&self, exchange: &Exchange) -> Fields {
        let header = exchange.request.diameter.as_ref().map(|message| message.header);
        let is_to_hss = exchange.application().is_some_and(Application::is_of_hss);
        let is_filled = |id| match id {
            avp::VENDOR_SPECIFIC_APPLICATION_ID => is_to_hss,
            avp::AUTH_SESSION_STATE => is_to_hss && exchange.request.ends_session(),
            avp::AUTH_APPLICATION_ID => {
                !is_to_hss && header.is_some_and(|header| header.command != Command::ACCOUNTING)
            }
            avp::ACCT_APPLICATION_ID => header.is_some_and(|header| header.command == Command::ACCOUNTING),
            avp::CC_REQUEST_TYPE | avp::CC_REQUEST_NUMBER => exchange.kind.starts_with("CCR-"),
            avp::DESTINATION_HOST => exchange.is_from_server,
            _ => OF_ENVELOPE.contains(&id),
        };
        fields::of(&exchange.request, &self.lens, is_filled)
    }

    /// Whether the runner would give all the requests of this client and application their right sessions by itself. It
    /// goes on with the latest session that has not ended, unless the request is the first of a credit session.
    pub fn are_sessions_in_turn(&self, like: &Exchange) -> bool {
        let is_alike = |other: &&Exchange| {
            !other.is_from_server && (other.client, other.application()) == (like.client, like.application())
        };
        let (mut open, mut seen) = (Vec::new(), Vec::new());
        let is_in_turn = |Exchange { request, kind, .. }: &'_ Exchange| {
            let session = request.session().map(<[u8]>::to_vec);
            let continued = open.pop_if(|_| !["CCR-I", "CCR-E"].contains(&kind.as_str()));
            let is_right = continued.map_or(!seen.contains(&session), |continued| continued == session);
            open.extend((!request.ends_session()).then(|| session.clone()));
            seen.push(session);
            is_right
        };
        like.application().is_none() || self.exchanges.iter().filter(is_alike).all(is_in_turn)
    }

    fn write_send(&self, document: &mut Document, place: usize, identifiers: &Identifiers) {
        let exchange @ Exchange { request, answer, kind, client, server, .. } = &self.exchanges[place];
        let mut fields = self.request_fields(exchange);
        for (name, field) in &mut fields {
            let is_given = |earlier: &&Exchange| {
                fields::of(&earlier.answer, &self.lens, |_| false)
                    .iter()
                    .any(|(own, given)| own == name && given == field)
            };
            let giver =
                RETURNED.contains(&name.as_str()).then(|| self.exchanges[..place].iter().rfind(is_given)).flatten();
            match giver.filter(|_| !matches!(field, Field::List(_))) {
                Some(giver) => *field = Field::variable(&format!("{}.{name}", giver.answer.outline(&self.lens).name)),
                None if name == "Destination-Host" => {
                    *field = Field::variable(&format!("{}.host", self.servers[*server].name))
                }
                None => {}
            }
        }
        identifiers.substitute(&mut fields);
        fields.splice(..0, identifiers.session(request).map(|variable| ("Session-Id".to_owned(), variable)));
        document.heading("[[step]]");
        document.line("[step.send]");
        (self.clients.len() > 1).then(|| document.key("from", &Field::literal(&self.clients[*client].name)));
        (self.servers.len() > 1).then(|| document.key("to", &Field::literal(&self.servers[*server].name)));
        document.key("message", &Field::literal(kind));
        let own = self.exchanges.iter().filter(|other| other.client == *client);
        self.write_application_unless_only(document, exchange, own);
        document.fields("step.send", "avps", &fields);
        self.write_expectation(document, answer);
    }

    fn write_expectation(&self, document: &mut Document, answer: &ParsedMessage) {
        let entry = Field::Table(vec![("is".into(), Field::literal(&answer.outline(&self.lens).title()))]);
        document.line("[step.expect]");
        document.key("messages", &Field::List(vec![entry]));
    }
}
