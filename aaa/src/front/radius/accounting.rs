//! Accounting-Requests: the session that each is about, its record, and the sessions that it ends.

use std::sync::Arc;

use panalab_common::access::{Host, TerminationCause};
use panalab_common::db::radius_records::{self, PRUNING, Translation};
use panalab_common::diameter::Message;
use panalab_common::diameter::app::accounting::{session_class, session_named_by};
use panalab_common::radius::acct_status::{OFF, ON, STOP};
use panalab_common::radius::station::{StationKey, station_name};
use panalab_common::radius::{Attribute, Builder, Code, Request};
use panalab_common::refusal::Refusal;
use tracing::warn;

use super::RadiusFront;
use crate::auth::Session;
use crate::dispatch::{Context, Event, RadiusAction, Reply};
use crate::store::sessions::Selection;

impl RadiusFront {
    /// In a cluster, the session may first have to come from another node.
    pub(super) fn take_accounting(&mut self, cx: &mut Context<'_>, request: Request, via: Host) {
        let named = request.iter().values(Attribute::CLASS).find_map(session_named_by).map(str::to_owned);
        match named.filter(|id| cx.names.cluster_member.is_some() && !cx.engine.knows(id)) {
            Some(id) => {
                cx.claim_sessions(Selection::Session(id), |front: &mut Self, cx, _| front.record(cx, request, via))
            }
            None => self.record(cx, request, via),
        }
    }

    /// Writes down who has logged in, for records that come after a restart and carry only a tunnel's outer name.
    pub(super) fn remember_login(&mut self, cx: &mut Context<'_>, key: &str, request: &Request) {
        let Some(login) = cx.engine.session(key).map(|session| login(cx, key, session)) else { return };
        self.prune(cx);
        cx.execute(
            key,
            radius_records::remember(&cx.names.cluster_origin, (request.path.remote.ip(), request.iter()), &login),
        );
    }

    fn record(&mut self, cx: &mut Context<'_>, request: Request, via: Host) {
        let (attributes, origin, found) =
            (request.iter(), &cx.names.cluster_origin, self.find_session(cx, &request, &via));
        let name = attributes.text(Attribute::USER_NAME).unwrap_or_default();
        let claimed = radius_records::login(origin, (&origin.realm, name), &[]);
        let current = found.as_ref().and_then(|(key, _)| Some(login(cx, key, cx.engine.session(key)?)));
        let sent = (request.path.remote.ip(), &request.attributes);
        let translation =
            match Translation::new((origin, &cx.engine.settings().rules.dictionary), sent, current, Ok(claimed)) {
                Ok(translation) => Box::new(translation),
                Err(refusal) => return drop_request(cx, request, &refusal),
            };
        let status = attributes.number(Attribute::ACCT_STATUS_TYPE);
        if let Some((key, _)) = found.as_ref().filter(|_| status != Some(STOP))
            && let Some(station) = cx.engine.table_of(key).get_mut(key).and_then(|session| session.station.as_mut())
        {
            station.note_report(attributes);
            self.index.add_session_id(request.client_id(), attributes, key);
        }
        // RFC 2866 §5.1: an access point that turns its accounting on or off has no sessions.
        if matches!(status, Some(ON | OFF)) {
            let is_there = |session: &Session| {
                session.nas.via == via
                    && session
                        .station
                        .as_ref()
                        .is_some_and(|own| own.description.iter().access_point() == attributes.access_point())
            };
            for key in Vec::from_iter(
                cx.engine.sessions().filter(|(_, session)| is_there(session)).map(|(key, _)| key.clone()),
            ) {
                let cause = (TerminationCause::NAS_REBOOT, "its access point has restarted");
                cx.engine.shard_mut(&key).end_reported(cx.now, &key, cause, None);
            }
        }
        let ended = found.filter(|(_, is_named)| *is_named && status == Some(STOP)).map(|(key, _)| key);
        let finish = Reply::to(|_: &mut Self, cx, stored: Result<(), Refusal>| {
            if let Some(key) = ended {
                let (seconds, cause) = (request.iter().number(Attribute::ACCT_SESSION_TIME), TerminationCause::LOGOUT);
                cx.engine.shard_mut(&key).end_reported(
                    cx.now,
                    &key,
                    (cause, "its access point has sent a Stop"),
                    seconds,
                );
            }
            match stored {
                Ok(()) => cx.radius(RadiusAction::Answer(request, Builder::new(Code::ACCOUNTING_RESPONSE))),
                Err(refusal) => drop_request(cx, request, &refusal),
            }
        });
        self.prune(cx);
        cx.emit(Event::StoreRadiusRecord(translation, via, finish));
    }

    /// The sender's session that a request is about, and whether the request names that very session. If it names
    /// only the station, it may be about the station's earlier session.
    fn find_session(&self, cx: &Context<'_>, request: &Request, via: &Host) -> Option<(Arc<str>, bool)> {
        let (attributes, client) = (request.iter(), request.client_id());
        let own = |key: &str| cx.engine.session(key).filter(|session| session.nas.via == *via)?.station.as_deref();
        let given = |kind| attributes.get(kind).map(station_name);
        let agrees = |key: &Arc<str>, kind| {
            own(key).is_some_and(|station| {
                station.get(kind).map(station_name).zip(given(kind)).is_none_or(|(ours, theirs)| ours == theirs)
            })
        };
        let by_class = attributes
            .values(Attribute::CLASS)
            .filter_map(session_named_by)
            .find(|id| own(id).is_some())
            .map(Arc::from);
        let by_id = || {
            self.index
                .find(StationKey::of_session(client.clone(), attributes))
                .filter(|key| agrees(key, Attribute::CALLING_STATION_ID))
        };
        let by_station = || {
            self.index
                .find(StationKey::of_station(client.clone(), attributes))
                .filter(|key| agrees(key, Attribute::ACCT_SESSION_ID))
        };
        by_class.or_else(by_id).map(|key| (key, true)).or_else(|| Some((by_station()?, false)))
    }

    fn prune(&mut self, cx: &mut Context<'_>) {
        if self.next_pruning.is_none_or(|at| at <= cx.now) {
            self.next_pruning = Some(cx.now + PRUNING);
            cx.execute("", radius_records::forget_old);
        }
    }
}

fn login(cx: &Context<'_>, key: &str, session: &Session) -> Message {
    let origin = &cx.names.cluster_origin;
    radius_records::login(origin, (&origin.realm, &session.user), &[session_class(key).into_bytes().into()])
}

/// RFC 2866 §2: a request that cannot be recorded gets no answer.
fn drop_request(cx: &mut Context<'_>, request: Request, refusal: &Refusal) {
    let (reason, remote) = (refusal.reason.code(), request.path.remote.ip());
    cx.counters.count("dropped", reason);
    warn!(event = "dropped", reason, %remote, "an Accounting-Request from {remote} gets no answer: {refusal}");
    cx.radius(RadiusAction::Leave(request));
}
