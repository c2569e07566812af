//! Sends the spool's requests. An accounting record goes to its realm's server in that server's protocol.

use std::time::Instant;

use panalab_common::db::outbox::Ticket;
use panalab_common::diameter::app::accounting::{self, RADIUS_ORIGIN};
use panalab_common::diameter::app::{Origin, radius_accounting};
use panalab_common::diameter::routing::Route;
use panalab_common::diameter::{self, Application, Command, Flags, Message, ResultCode, avp};
use panalab_common::ops::unix_time;
use panalab_common::radius::requester::Answer;
use panalab_common::radius::{Attribute, Builder, Code, ErrorCause};
use panalab_common::refusal::{Reason, Refusal};

use super::{Backends, Event, radius};
use crate::config::RadiusServer;

/// A longer time since a record's event is taken for a wrong clock at its access point.
const MAX_DELAY: u32 = 30 * 86_400;

impl Backends {
    /// Whether any server takes the records of a realm.
    pub fn takes_records(&self, realm: &str) -> bool {
        self.radius.setup.fit(realm).is_some()
            || Route::find(&self.node_settings().routes, realm, Application::ACCOUNTING).is_some()
    }

    pub fn send_spooled(&mut self, now: Instant, ticket: Ticket, request: diameter::Builder) {
        let realm = ticket.request.text(avp::DESTINATION_REALM).unwrap_or_default();
        if ticket.request.header.command != Command::ACCOUNTING || !self.goes_to_radius(realm, Application::ACCOUNTING)
        {
            return self.diameter.links.node.send(now, super::diameter::Token::Spooled(ticket), request, None);
        }
        let servers = self.radius.setup.route(realm).map(RadiusServer::for_accounting).collect();
        let request = self.accounting_request(&ticket.request, realm);
        self.radius.client.requester.send(now, radius::Token::Record(Box::new(ticket)), request, servers);
    }

    /// The spool is told of an Accounting-Response as of the ACA that means the same.
    pub(super) fn take_record_answer(&self, ticket: Ticket, answer: Result<Answer, Refusal>) -> Event {
        let answer = answer.and_then(|Answer { server, attributes, .. }| {
            // RFC 6614 §2.5: a RadSec server says so if it takes no accounting.
            if attributes.iter().number(Attribute::ERROR_CAUSE) == Some(ErrorCause::UNSUPPORTED_EXTENSION.0) {
                return Err(Reason::NoRoute.because(format!("{} takes no accounting", server.address)));
            }
            Ok(accounting::answer(&Origin::of(self.node_settings()), &ticket.request, ResultCode::SUCCESS).finish())
        });
        Event::SpooledAnswer(ticket, answer)
    }

    fn accounting_request(&self, record: &Message, realm: &str) -> Builder {
        let mut attributes = radius_accounting::read_request(record);
        // An access point's record has passed the route's filter before it was spooled.
        if record.number(avp::ORIGIN_AAA_PROTOCOL) != Some(RADIUS_ORIGIN) {
            let session = record.data(avp::SESSION_ID).filter(|_| !attributes.iter().has(Attribute::ACCT_SESSION_ID));
            attributes.push_each(Attribute::ACCT_SESSION_ID, session);
            attributes = self.outbound(realm, attributes, None);
        }
        // RFC 2866 §5.2: a record that has waited says for how long.
        let waited =
            accounting::time_of(record).and_then(|time| u32::try_from(unix_time().as_secs() as i64 - time).ok());
        let waited = waited.filter(|seconds| record.header.flags.has(Flags::RETRANSMITTED) && *seconds < MAX_DELAY);
        let delay = waited.max(attributes.iter().number(Attribute::ACCT_DELAY_TIME));
        Builder::new(Code::ACCOUNTING_REQUEST)
            .attributes(attributes.without(|kind| kind == Attribute::ACCT_DELAY_TIME).iter())
            .numbers(Attribute::ACCT_DELAY_TIME, delay)
            .each(Attribute::NAS_IDENTIFIER, self.radius.own_identifier(attributes.iter()))
    }
}
