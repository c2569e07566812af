//! The requests that the HSS sends: RTR and PPR (3GPP TS 29.273 §8.1.2.2.3, §8.1.2.3; TS 29.228 §6.1.3).

use std::sync::Arc;

use panalab_common::diameter::app::tgpp::Deregistration;
use panalab_common::diameter::app::{Origin, Target};
use panalab_common::diameter::{Application, Builder, Command, Flags, ResultCode, Status, avp};
use panalab_common::ops::control::Responder;
use tracing::{info, warn};

use super::{Hss, identities, network_login};
use crate::config::Profiles;
use crate::dispatch::{Context, Recipient};
use crate::store::notices::{self, Notice, NoticeKind};
use crate::store::subscribers::{Interface, Subscriber};
use crate::store::{Database, Error};

struct HssNotification {
    notice: Notice,
    request: Builder,
}

/// What one look at the queue has found.
#[derive(Default)]
struct Due {
    notifications: Vec<HssNotification>,
    /// The IMSIs whose logins with a SIP password must end.
    password_logins: Vec<String>,
    has_more: bool,
}

/// Sends the notices that are due. The responder is dropped once they have been read from the store.
pub fn send_due(cx: &mut Context<'_>, profiles: Arc<Profiles>, responder: Responder) {
    let origin = cx.names.cluster_origin.clone();
    cx.query(
        "",
        move |database| collect(database, &origin, &profiles),
        move |hss: &mut Hss, cx, outcome| {
            let Due { notifications, password_logins, has_more } = outcome.unwrap_or_default();
            notifications.into_iter().for_each(|notification| send(cx, notification));
            network_login::end_sessions(cx, password_logins);
            drop(responder);
            if has_more {
                send_due(cx, hss.profiles.clone(), Responder::nobody());
            }
        },
    );
}

/// Takes from the store the subscriber changes that this node must now send to its peers, and makes their requests.
fn collect(database: &mut dyn Database, origin: &Origin, profiles: &Profiles) -> Result<Due, Error> {
    let claimed = notices::claim(database, &origin.host.to_ascii_lowercase())?;
    let mut due = Due { has_more: claimed.len() == notices::BATCH, ..Due::default() };
    for notice in claimed {
        let Notice { interface, kind, server, .. } = &notice;
        let application = if *interface == Interface::Cx { Application::CX } else { Application::SWX };
        let target = Target { application, realm: &server.realm, host: Some(&server.host), user: &notice.user };
        let begin = |command| origin.request(command, &origin.session(rand::random()), target);
        let subscriber = Subscriber::find(database, &notice.imsi)?;
        let end = |code: Deregistration| {
            begin(Command::REGISTRATION_TERMINATION)
                .each(avp::PUBLIC_IDENTITY, public_identities(&notice, subscriber.as_ref()))
                .group(avp::DEREGISTRATION_REASON, |reason| reason.number(avp::REASON_CODE, code.0))
        };
        // The subscriber may have left this server, or registered there again, since the notice was queued.
        let is_there = |subscriber: &&Subscriber| {
            subscriber.serving(*interface).is_some_and(|serving| serving.host == server.host)
        };
        let request = match (kind, subscriber.as_ref().filter(is_there)) {
            (NoticeKind::Cancelled, again) => {
                // On SWx, the RTR also ends any newer registration at that server, so clear that registration here too.
                if let Some(old) = again.filter(|_| *interface == Interface::Swx) {
                    let mut new = old.clone();
                    new.unassign(*interface);
                    new.save(database, old)?;
                }
                end(Deregistration::PERMANENT_TERMINATION)
            }
            (NoticeKind::Moved, None) => end(Deregistration::NEW_SERVER_ASSIGNED),
            (NoticeKind::Profile, Some(subscriber)) => {
                // The server may not have read the file with a new profile yet, so the notice waits for its next try.
                let Ok(profile) = profiles.named(subscriber.text("profile")) else { continue };
                subscriber.subscription(profile).add_to(begin(Command::PUSH_PROFILE))
            }
            (NoticeKind::Moved, Some(_)) | (NoticeKind::Profile, None) | (NoticeKind::PasswordLogin, _) => {
                due.password_logins.extend((*kind == NoticeKind::PasswordLogin).then(|| notice.imsi.clone()));
                notices::settle(database, notice.id)?;
                continue;
            }
        };
        due.notifications.push(HssNotification { notice, request });
    }
    Ok(due)
}

/// TS 29.228 §6.1.3.1 lets an RTR leave these out, but Kamailio then ignores the RTR.
fn public_identities(notice: &Notice, subscriber: Option<&Subscriber>) -> Vec<String> {
    match subscriber.filter(|_| notice.interface == Interface::Cx && notice.identities.is_empty()) {
        Some(subscriber) => identities::public_identities(subscriber, &notice.user, None, &notice.server.realm),
        None => notice.identities.clone(),
    }
}

fn send(cx: &mut Context<'_>, HssNotification { notice, request }: HssNotification) {
    let recipient = notice.server.via.as_deref().map_or(Recipient::Local, |via| Recipient::Remote(Some(via.into())));
    cx.ask(recipient, request, move |_: &mut Hss, cx, response| {
        let refusal = match response {
            Ok((answer, _)) if answer.header.flags.has(Flags::ERROR) => answer.refusal(),
            Ok((answer, _)) => return finish(cx, &notice, answer.status()),
            Err(refusal) => refusal,
        };
        let (user, host, reason) = (&notice.imsi, &notice.server.host, refusal.reason.code());
        cx.counters.count("not-notified", reason);
        warn!(
            event = "not-notified",
            user, reason, "{host} has not confirmed the news about {user}, and will be tried again: {refusal}"
        );
    });
}

/// Logs the server's answer, and deletes the notice.
fn finish(cx: &mut Context<'_>, &Notice { id, kind, ref imsi, ref server, .. }: &Notice, status: Option<Status>) {
    let (user, host) = (imsi, &server.host);
    if let Some(status) = status.filter(|status| *status != ResultCode::SUCCESS.into()) {
        let reason = status.reason().code();
        warn!(
            event = "not-notified",
            user,
            reason,
            "{host} answered {status} about {user}; if it has restarted, a session may live on at its NAS"
        );
    } else {
        let words = if kind == NoticeKind::Profile { "has a new profile" } else { "is no longer registered there" };
        cx.counters.count("notified", "");
        info!(event = "notified", user, news = kind.name(), "told {host} that {user} {words}");
    }
    cx.execute("", move |database| notices::settle(database, id));
}
