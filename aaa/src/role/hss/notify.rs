//! The requests that the HSS sends: RTR and PPR (3GPP TS 29.273 §8.1.2.2.3, §8.1.2.3; TS 29.228 §6.1.3).

use std::time::Instant;

use panalab_common::diameter::app::tgpp::Deregistration;
use panalab_common::diameter::app::{Origin, Target};
use panalab_common::diameter::node::Host;
use panalab_common::diameter::{Application, Builder, Command, ResultCode, Status, avp};
use tracing::{info, warn};

use super::swx::add_profile;
use crate::server::Server;
use crate::store::notices::{self, News, Notice};
use crate::store::subscribers::{Interface, Subscriber};
use crate::store::{Database, Error};

pub struct Letter {
    notice: Notice,
    request: Builder,
}

/// Takes the notices that are due. Also says whether more may be.
pub fn collect(database: &mut dyn Database, origin: &Origin) -> Result<(Vec<Letter>, bool), Error> {
    let (due, mut letters) = (notices::claim(database, &origin.host.to_ascii_lowercase())?, Vec::new());
    let has_more = due.len() == notices::BATCH;
    for notice in due {
        let Notice { interface, news, server, .. } = &notice;
        let application = if *interface == Interface::Cx { Application::CX } else { Application::SWX };
        let target = Target { application, realm: &server.realm, host: Some(&server.host), user: &notice.user };
        let begin = |command| origin.request(command, &origin.session(rand::random()), target);
        let end = |code: Deregistration| {
            begin(Command::REGISTRATION_TERMINATION)
                .group(avp::DEREGISTRATION_REASON, |reason| reason.number(avp::REASON_CODE, code.0))
        };
        // The subscriber may have gone or come back since.
        let is_there =
            |subscriber: &Subscriber| subscriber.serving(*interface).is_some_and(|serving| serving.host == server.host);
        let request = match (news, Subscriber::find(database, &notice.imsi)?.filter(is_there)) {
            (News::Cancelled, again) => {
                // The server ends whatever it has begun since, too.
                for old in again.iter().filter(|_| *interface == Interface::Swx) {
                    let mut new = old.clone();
                    new.unassign(*interface);
                    new.save(database, old)?;
                }
                end(Deregistration::PERMANENT_TERMINATION)
            }
            (News::Moved, None) => end(Deregistration::NEW_SERVER_ASSIGNED),
            (News::Profile, Some(subscriber)) => add_profile(begin(Command::PUSH_PROFILE), &subscriber),
            (News::Moved, Some(_)) | (News::Profile, None) => {
                notices::settle(database, notice.id)?;
                continue;
            }
        };
        letters.push(Letter { notice, request });
    }
    Ok((letters, has_more))
}

impl Server {
    pub fn deliver(&mut self, now: Instant, Letter { notice, request }: Letter) {
        let Some(via) = notice.server.via.as_deref().map(Host::from) else {
            return self.heed_hss(now, request.finish(), move |server, now, status| {
                status.into_iter().for_each(|status| server.settle(now, &notice, Some(status)));
            });
        };
        self.send(now, request, Some(&via), move |server, now, answer| {
            let refusal = match answer.map(|answer| answer.message) {
                Ok(answer) if answer.header.flags.has(panalab_common::diameter::Flags::ERROR) => answer.refusal(),
                Ok(answer) => return server.settle(now, &notice, answer.status()),
                Err(refusal) => refusal,
            };
            let (user, host, reason) = (&notice.imsi, &notice.server.host, refusal.reason.code());
            server.counters.count("not-notified", reason);
            warn!(
                event = "not-notified",
                user, reason, "{host} has not confirmed the news about {user}, and will be tried again: {refusal}"
            );
        });
    }

    fn settle(&mut self, now: Instant, Notice { id, news, imsi, server, .. }: &Notice, status: Option<Status>) {
        let (id, words) =
            (*id, if *news == News::Profile { "has a new profile" } else { "is no longer registered there" });
        if let Some(status) = status.filter(|status| *status != ResultCode::SUCCESS.into()) {
            let (host, reason) = (&server.host, status.reason().code());
            warn!(
                event = "not-notified",
                user = imsi,
                reason,
                "{host} answered {status} about {imsi}; if it has restarted, a session may live on at its NAS"
            );
        } else {
            self.counters.count("notified", "");
            info!(event = "notified", user = imsi, news = news.name(), "told {} that {imsi} {words}", server.host);
        }
        self.store.submit(now, "", move |database| notices::settle(database, id), |_, _, _| {});
    }
}
