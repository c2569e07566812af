//! An IMS subscriber who logs in to the network under a private identity, with the SIP password or the card. The session
//! is kept under the IMSI either way.

use std::sync::Arc;

use foldhash::HashSet;
use panalab_common::eap::Type;
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::secret::Secret;

use super::{Hss, identities};
use crate::UserRecord;
use crate::config::Profiles;
use crate::dispatch::{Context, Event, NasOrder, Reply};
use crate::identity::ImsSubscriber;
use crate::store::Database;
use crate::store::sessions::Selection;
use crate::store::subscribers::Subscriber;

const PASSWORD_METHODS: [Type; 3] = [Type::MD5, Type::PEAP, Type::TTLS];

pub fn find(
    cx: &mut Context<'_>,
    profiles: Arc<Profiles>,
    name: String,
    reply: Reply<Result<Option<UserRecord>, Refusal>>,
) {
    // PostgreSQL cannot compare a text with a NUL byte, and no identity has a control character.
    if name.contains(char::is_control) || !name.contains('@') {
        return cx.reply(reply, Ok(None));
    }
    let has_tls = cx.engine.settings().methods.tls.is_some();
    let job = move |database: &mut dyn Database| {
        Ok(identities::by_private(database, &name)?
            .map(|subscriber| record(&subscriber, &profiles, has_tls))
            .transpose())
    };
    cx.query("", job, |_: &mut Hss, cx, found| cx.reply(reply, found.flatten()));
}

fn record(subscriber: &Subscriber, profiles: &Profiles, has_tls: bool) -> Result<UserRecord, Refusal> {
    if !subscriber.is("non_3gpp") {
        return Err(Reason::NoSubscription.because("the subscriber has `non_3gpp` off"));
    }
    let profile = profiles.named(subscriber.text("profile")).map_err(|text| Reason::ServerError.because(text))?;
    let password = subscriber.text("sip_password").map(|password| Secret::new(password.as_bytes()));
    let methods = PASSWORD_METHODS.into_iter().filter(|method| password.is_some() && (has_tls || !method.uses_tls()));
    let mut record = UserRecord::new(subscriber.name(), &Vec::from_iter(methods));
    (record.password, record.is_barred) = (password, subscriber.is("barred"));
    record.subscriber = Some(ImsSubscriber {
        card: subscriber.name().parse().ok().filter(|_| subscriber.has_card()),
        card_methods: profile.methods.clone(),
        may_roam: subscriber.is("roaming"),
        session_timeout: subscriber.limit("session_timeout", None),
        filter_rules: subscriber
            .apns(profile)
            .first()
            .map(|apn| profile.settings(apn).filter_rules)
            .unwrap_or_default(),
    });
    Ok(record)
}

/// Ends the sessions that these subscribers have opened with their passwords, at whichever node of a cluster.
pub fn end_sessions(cx: &mut Context<'_>, imsis: Vec<String>) {
    if cx.names.cluster_member.is_none() {
        return cut_off(cx, &imsis);
    }
    for imsi in imsis {
        cx.claim_sessions(Selection::Named([imsi.clone(), imsi.clone()]), |_: &mut Hss, cx, _| cut_off(cx, &[imsi]));
    }
}

fn cut_off(cx: &mut Context<'_>, imsis: &[String]) {
    if imsis.is_empty() {
        return;
    }
    let imsis = HashSet::from_iter(imsis.iter().map(String::as_str));
    let theirs = cx
        .engine
        .sessions()
        .filter(|(_, session)| session.is_external && session.card.is_none() && imsis.contains(&*session.user));
    for key in Vec::from_iter(theirs.map(|(key, _)| key.clone())) {
        let refusal = Reason::NoSubscription.because("the subscriber has been removed, barred or changed at the HSS");
        cx.emit(Event::Order(key, NasOrder::CutOff(refusal)));
    }
}
