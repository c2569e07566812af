//! The rows of `aaa sessions`.

use std::net::{IpAddr, Ipv4Addr};

use foldhash::HashMap;
use panalab_common::access::{AccessKind, Attribute, Attributes, LoginMethod, session_id};
use panalab_common::diameter::app::gateway::PdnGateway;
use panalab_common::ops::control::Responder;
use panalab_common::refusal::Refusal;
use serde_json::{Value, json};

use super::{SessionCommands, matching, named};
use crate::auth::{AccessContext, NO_METHOD};
use crate::dispatch::{Context, Event, Reply};
use crate::front::diameter::subscriber::restore_context;
use crate::store::clock;
use crate::store::sessions::{Selection, StoredSession};

/// The PDN gateways of each user, with their APNs.
#[derive(Default)]
struct Gateways<'a>(HashMap<&'a str, Vec<(Option<String>, String)>>);

/// A session of this node or of the store, as a row shows it. Times are in seconds.
struct Listed<'a> {
    key: &'a str,
    user: &'a str,
    method: LoginMethod,
    nas: &'a str,
    age: u64,
    expires_in: Option<u64>,
    station: Attributes<'a>,
    card: Option<&'a AccessContext>,
}

pub fn list(cx: &mut Context<'_>, who: Option<String>, responder: Responder) {
    if cx.names.cluster_member.is_some() {
        let reply =
            Reply::to(move |_: &mut SessionCommands, cx, found: Result<Vec<StoredSession>, Refusal>| match found {
                Ok(found) => list_stored(cx, &found, &responder),
                Err(refusal) => responder.error(refusal.to_string()),
            });
        return cx.emit(Event::FindStoredSessions(who.as_deref().map_or(Selection::All, named), reply));
    }
    let mut gateways = Gateways::default();
    cx.engine
        .sessions()
        .for_each(|(_, session)| gateways.note(&session.user, &session.nas.host, session.card.as_deref()));
    for (key, session) in matching(cx.engine, who.as_deref()) {
        let station = session.station.as_ref().map(|station| station.save()).unwrap_or_default();
        let listed = Listed {
            key,
            user: &session.user,
            method: session.method,
            nas: &session.nas.host,
            age: cx.now.saturating_duration_since(session.since).as_secs(),
            expires_in: session.expires.map(|at| at.saturating_duration_since(cx.now).as_secs()),
            station: Attributes(&station),
            card: session.card.as_deref(),
        };
        responder.row(listed.row(&gateways));
    }
}

fn list_stored(cx: &Context<'_>, sessions: &[StoredSession], responder: &Responder) {
    let restore = |session: &StoredSession| {
        restore_context(session.card_state.as_deref()?, &cx.engine.settings().sim.as_ref()?.setup)
    };
    let (all, mut gateways) =
        (Vec::from_iter(sessions.iter().map(|session| (session, restore(session)))), Gateways::default());
    all.iter().for_each(|(session, card)| gateways.note(&session.user, &session.nas[0], card.as_ref()));
    for (session, card) in &all {
        let seconds = |milliseconds: i64| milliseconds.max(0).unsigned_abs() / 1000;
        let listed = Listed {
            key: &session.id,
            user: &session.user,
            method: LoginMethod::from_number(session.method),
            nas: &session.nas[0],
            age: seconds(clock() - session.since),
            expires_in: session.expires.map(|at| seconds(at - clock())),
            station: Attributes(session.station.as_deref().unwrap_or_default()),
            card: card.as_ref(),
        };
        let mut row = listed.row(&gateways);
        row["node"] = json!(session.node.split(' ').next());
        responder.row(row);
    }
}

impl<'a> Gateways<'a> {
    fn note(&mut self, user: &'a str, nas: &str, card: Option<&AccessContext>) {
        if let Some((card, name)) = card.and_then(|card| Some((card, gateway_of(card, nas)?))) {
            self.0.entry(user).or_default().push((card.apn_name(), name));
        }
    }

    /// The gateway of an APN. Without an APN, any of the user's.
    fn find(&self, user: &str, apn: &Option<String>) -> Option<String> {
        self.0.get(user)?.iter().find(|(served, _)| apn.is_none() || served == apn).map(|(_, name)| name.clone())
    }
}

/// The gateway of a session on S6b. One that has not named itself in MIP6-Agent-Info goes by its Origin-Host.
fn gateway_of(card: &AccessContext, nas: &str) -> Option<String> {
    let name =
        || card.pdn_gateway.as_ref().map_or_else(|| nas.into(), |gateway| PdnGateway::parse(gateway).short_name());
    (card.kind == AccessKind::PdnConnection).then(name)
}

impl Listed<'_> {
    fn row(&self, gateways: &Gateways<'_>) -> Value {
        let apn = self.card.and_then(AccessContext::apn_name);
        let reported =
            self.station.number(Attribute::FRAMED_IP_ADDRESS).map(|address| IpAddr::from(Ipv4Addr::from(address)));
        let subscribed = || self.card?.profile.as_ref()?.static_address(Some(apn.as_deref()?));
        json!({
            "user": self.user,
            "method": (self.method != NO_METHOD).then(|| self.method.keyword()),
            "nas": self.nas,
            "age": self.age,
            "expires_in": self.expires_in,
            "session_id": session_id(self.key),
            "station": self.station.text(Attribute::CALLING_STATION_ID),
            "address": reported.or_else(subscribed),
            "interface": self.card.filter(|card| card.kind.is_gateway()).and_then(|card| card.kind.application().name()),
            "apn": apn,
            "imei": self.card.and_then(|card| card.imei.as_deref()),
            "local_address": self.card.and_then(|card| card.local_address),
            "gateway": self.card.and_then(|card| gateway_of(card, self.nas).or_else(|| gateways.find(self.user, &apn))),
        })
    }
}
