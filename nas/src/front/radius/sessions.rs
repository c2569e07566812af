//! Which session an Access-Request belongs to, and how long a session is kept.
//!
//! Without accounting, RADIUS says nothing when a client leaves. So a session also ends when its lifetime has passed, or when the same access
//! point has logged in the same station anew.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use foldhash::HashMap;
use panalab_common::net::udp::{Datagram, Outgoing};
use panalab_common::ops::Observer;
use panalab_common::ops::metrics::Counters;
use panalab_common::radius::{
    Attribute, Attributes, Authenticator, Builder, Code, Discard, Packet, Replies, SharedSecret, Sighting,
};
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::timers::{Deadline, Timers};
use panalab_common::{Random, eap};
use rand::RngExt;
use tracing::info;

use super::accounting::AccountingRequest;
use super::dynamic::reported_ids;
use crate::config::RadiusFront;
use crate::front::{End, Event};

/// What is kept of a conversation's first request, and told to the server.
const STATION: [Attribute; 13] = [
    Attribute::NAS_IP_ADDRESS,
    Attribute::NAS_PORT,
    Attribute::SERVICE_TYPE,
    Attribute::FRAMED_MTU,
    Attribute::CALLED_STATION_ID,
    Attribute::CALLING_STATION_ID,
    Attribute::NAS_IDENTIFIER,
    Attribute::ACCT_SESSION_ID,
    Attribute::NAS_PORT_TYPE,
    Attribute::CONNECT_INFO,
    Attribute::NAS_PORT_ID,
    Attribute::NAS_IPV6_ADDRESS,
    Attribute::EAP_KEY_NAME,
];

/// An access point's address, its name and one of its stations. Several may share an address behind a proxy.
type Station = (IpAddr, Box<[u8]>);

pub struct Sessions {
    pub setup: RadiusFront,
    /// The number of sessions in their first authentication.
    pub logins: usize,
    pub events: VecDeque<(u32, Event)>,
    pub outbox: Vec<Outgoing>,
    pub accounting: VecDeque<AccountingRequest>,
    pub counters: Counters,
    pub random: Random,
    by_number: HashMap<u32, Box<Session>>,
    by_station: HashMap<Station, u32>,
    timers: Timers<u32>,
    replies: Replies,
    observer: Observer,
}

pub struct Session {
    pub access_point: IpAddr,
    pub station: Box<[u8]>,
    /// The session identifiers that the access point last sent. They are used only in Disconnect and CoA requests.
    pub reported_ids: Box<[u8]>,
    /// Set once the session has access.
    pub user: Option<Box<str>>,
    pub pending: Option<Box<PendingRequest>>,
    /// Random bytes that make the State attribute hard to guess.
    tag: [u8; 12],
    /// An Access-Challenge has been sent in this conversation.
    is_conversing: bool,
    deadline: Deadline,
}

/// The request that awaits our answer.
pub struct PendingRequest {
    pub secret: SharedSecret,
    pub authenticator: Authenticator,
    id: u8,
    local: SocketAddr,
    pub remote: SocketAddr,
    eap_id: u8,
    proxy_states: Vec<Box<[u8]>>,
}

impl Session {
    pub fn state(&self, number: u32) -> Vec<u8> {
        [&number.to_be_bytes()[..], &self.tag].concat()
    }

    fn key(&self) -> Option<Station> {
        station_of(self.access_point, Attributes(&self.station))
    }
}

pub(super) fn name_of(station: Attributes<'_>) -> &[u8] {
    station.get(Attribute::NAS_IDENTIFIER).or(station.get(Attribute::NAS_IP_ADDRESS)).unwrap_or_default()
}

fn station_of(access_point: IpAddr, station: Attributes<'_>) -> Option<Station> {
    let port = station.get(Attribute::NAS_PORT_ID).unwrap_or_default();
    // A PANA client's "station" is an IP address, which several may share.
    let host = station.text(Attribute::CALLING_STATION_ID).filter(|host| host.parse::<IpAddr>().is_err())?;
    Some((access_point, [name_of(station), port, host.as_bytes()].join(&0).into()))
}

impl Sessions {
    pub fn new(setup: RadiusFront, observer: &Observer) -> Self {
        let (events, outbox, counters, by_number, by_station, timers, replies) = Default::default();
        Self {
            setup,
            logins: 0,
            events,
            outbox,
            accounting: VecDeque::new(),
            counters,
            random: Random::from_system(),
            by_number,
            by_station,
            timers,
            replies,
            observer: observer.clone(),
        }
    }

    pub fn get(&self, number: u32) -> Option<&Session> {
        self.by_number.get(&number).map(Box::as_ref)
    }

    pub(super) fn get_mut(&mut self, number: u32) -> Option<&mut Session> {
        self.by_number.get_mut(&number).map(Box::as_mut)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (u32, &Session)> {
        self.by_number.iter().map(|(number, session)| (*number, &**session))
    }

    /// The session with access of the station that these attributes name.
    pub(super) fn find_station(&self, access_point: IpAddr, attributes: Attributes<'_>) -> Option<u32> {
        self.by_station.get(&station_of(access_point, attributes)?).copied()
    }

    pub fn receive(&mut self, now: Instant, &Datagram { local, remote, bytes }: &Datagram<'_>) -> Result<(), Discard> {
        let client = self.setup.client(remote.ip()).ok_or(Discard::Stranger)?;
        let (secret, tolerance) = (client.secret.clone(), client.tolerance);
        let request = Packet::parse(bytes)?;
        if !matches!(request.code, Code::ACCESS_REQUEST | Code::ACCOUNTING_REQUEST | Code::STATUS_SERVER) {
            return Err(Discard::Kind(request.code));
        }
        request.verify_request(&secret)?;
        if request.code == Code::STATUS_SERVER {
            self.answer_status(local, remote, &request, &secret);
            return Ok(());
        }
        match self.replies.sight(now, remote, &request) {
            Sighting::First => {}
            Sighting::Waiting => return Ok(()),
            Sighting::Answered(reply) => {
                self.outbox.push(Outgoing { local, remote, bytes: reply.to_vec() });
                self.counters.count("duplicate", "");
                return Ok(());
            }
        }
        let (trimmed, deviation) = request.attributes.unterminated().unzip();
        let (eap, attributes) = (request.attributes.eap(), trimmed.as_deref().map_or(request.attributes, Attributes));
        let (id, authenticator, eap_id) =
            (request.id, *request.authenticator, eap.as_ref().and_then(|eap| eap.get(1).copied()).unwrap_or(0));
        let proxy_states = attributes.values(Attribute::PROXY_STATE).map(Box::from).collect();
        let pending = Box::new(PendingRequest { secret, authenticator, id, local, remote, eap_id, proxy_states });
        if let Some(deviation) = deviation
            && let Err(refusal) = self.observer.tolerate(tolerance, remote.ip(), &deviation)
        {
            if request.code == Code::ACCOUNTING_REQUEST {
                return Err(Discard::Deviation(deviation.id));
            }
            self.reject_request(&pending, attributes, failure(&pending, None), &refusal);
            return Ok(());
        }
        match eap {
            _ if request.code == Code::ACCOUNTING_REQUEST => self.take_accounting(pending, attributes),
            Some(eap) => self.take_eap(now, pending, attributes, eap.into_owned())?,
            None => {
                let refusal = Reason::MethodNotAllowed.because("it has no EAP-Message, and only EAP is served here");
                self.reject_request(&pending, attributes, Builder::new(Code::ACCESS_REJECT), &refusal);
            }
        }
        Ok(())
    }

    /// RFC 5997 §3: the answer is that of the port's own kind. §4.2: it is not kept for duplicates.
    fn answer_status(&mut self, local: SocketAddr, remote: SocketAddr, request: &Packet<'_>, secret: &SharedSecret) {
        let is_local = |address: &SocketAddr| {
            address.port() == local.port() && (address.ip().is_unspecified() || address.ip() == local.ip())
        };
        let code =
            if self.setup.accounting.iter().any(is_local) { Code::ACCOUNTING_RESPONSE } else { Code::ACCESS_ACCEPT };
        let answer = Builder::new(code).each(Attribute::PROXY_STATE, request.attributes.values(Attribute::PROXY_STATE));
        let bytes = answer.answer(request.id, request.authenticator, secret);
        self.outbox.extend(bytes.map(|bytes| Outgoing { local, remote, bytes }));
    }

    fn take_eap(
        &mut self,
        now: Instant,
        pending: Box<PendingRequest>,
        attributes: Attributes<'_>,
        eap: Vec<u8>,
    ) -> Result<(), Discard> {
        let access_point = pending.remote.ip();
        let known = attributes.get(Attribute::STATE).and_then(<[u8]>::split_first_chunk).and_then(|(number, tag)| {
            let number = u32::from_be_bytes(*number);
            self.get(number)
                .filter(|session| session.tag == tag && session.access_point == access_point)
                .map(|session| (number, session))
        });
        let begins = eap.is_empty()
            || matches!(eap::Packet::parse(&eap), Ok(eap::Packet::Response { kind: eap::Type::IDENTITY, .. }));
        let (number, is_first) = match known {
            Some((_, Session { pending: Some(_), .. })) => return Err(Discard::Early),
            Some((number, session)) if session.is_conversing || begins => (number, !session.is_conversing),
            _ if begins => (self.add(access_point)?, true),
            _ => {
                let refusal = Reason::UnknownSession.because("its EAP packet continues no conversation of ours");
                self.reject_request(&pending, attributes, failure(&pending, None), &refusal);
                return Ok(());
            }
        };
        self.replies.keep(pending.remote, (pending.id, &pending.authenticator), &[]);
        let Some(session) = self.by_number.get_mut(&number) else { return Ok(()) };
        if session.user.is_none() && is_first {
            session.station = attributes.select(&STATION);
            session.reported_ids = reported_ids(attributes);
        }
        session.pending = Some(pending);
        self.timers.set(&number, &mut session.deadline, Some(now + self.setup.timeout));
        let event = match eap.is_empty() {
            _ if !is_first => Event::Eap(eap),
            true => Event::Authenticate,
            false => Event::Identified(eap),
        };
        self.events.push_back((number, event));
        Ok(())
    }

    fn add(&mut self, access_point: IpAddr) -> Result<u32, Discard> {
        if self.by_number.len() >= self.setup.max_sessions || self.logins >= self.setup.max_logins {
            return Err(Discard::Full);
        }
        let number =
            std::iter::repeat_with(|| self.random.random()).find(|number| !self.by_number.contains_key(number));
        let (number, tag, (station, reported_ids, user, pending, deadline)) =
            (number.ok_or(Discard::Full)?, self.random.random(), Default::default());
        self.by_number.insert(
            number,
            Box::new(Session {
                access_point,
                station,
                reported_ids,
                user,
                pending,
                tag,
                is_conversing: false,
                deadline,
            }),
        );
        self.logins += 1;
        Ok(number)
    }

    /// Answers the session's request. If that cannot be done, the session has ended.
    pub fn answer(&mut self, number: u32, answer: Builder) -> bool {
        let Some(pending) = self.by_number.get_mut(&number).and_then(|session| session.pending.take()) else {
            return false;
        };
        let Err(refusal) = self.reply(&pending, answer) else { return true };
        let _ = self.reply(&pending, failure(&pending, None));
        self.end(number, End::Failed(refusal), None);
        false
    }

    /// Drops the pending request without a reply. A retransmission of a login's first request is processed again, as a
    /// server may be back by then. A retransmission of a later request also gets no reply.
    pub fn leave_unanswered(&mut self, number: u32) {
        let Some(session) = self.by_number.get_mut(&number) else { return };
        let Some(pending) = session.pending.take() else { return };
        let client = pending.remote;
        self.counters.count("unanswered", "");
        info!(event = "unanswered", %client, "{client} gets no answer, so that it can try another server");
        if !session.is_conversing {
            self.replies.forget(pending.remote, (pending.id, &pending.authenticator));
        }
    }

    pub fn await_request(&mut self, now: Instant, number: u32) {
        if let Some(session) = self.by_number.get_mut(&number) {
            session.is_conversing = true;
            self.timers.set(&number, &mut session.deadline, Some(now + self.setup.timeout));
        }
    }

    pub fn establish(&mut self, number: u32, user: &str, ends: Instant) {
        let Some(session) = self.by_number.get_mut(&number) else { return };
        self.logins -= usize::from(session.user.replace(user.into()).is_none());
        session.is_conversing = false;
        self.timers.set(&number, &mut session.deadline, Some(ends));
        self.events.push_back((number, Event::Established));
        let old = session.key().and_then(|key| self.by_station.insert(key, number));
        old.filter(|old| *old != number).into_iter().for_each(|old| self.end(old, End::Replaced, None));
    }

    /// A request that is still open gets a reject, with `eap` or else a Failure of our own.
    pub fn end(&mut self, number: u32, end: End, eap: Option<Vec<u8>>) {
        let Some(mut session) = self.by_number.remove(&number) else { return };
        self.timers.set(&number, &mut session.deadline, None);
        self.logins -= usize::from(session.user.is_none());
        if let Some(key) = session.key().filter(|key| self.by_station.get(key) == Some(&number)) {
            self.by_station.remove(&key);
        }
        if let Some(pending) = session.pending {
            let _ = self.reply(&pending, failure(&pending, eap));
        }
        self.events.push_back((number, Event::Ended(end)));
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn expire(&mut self, now: Instant) {
        while let Some(number) = self.timers.pop_due(now) {
            let is_idle = self.get(number).is_some_and(|session| !session.is_conversing && session.pending.is_none());
            let silence = || End::Failed(Reason::NoAnswer.because("it did not finish authenticating in time"));
            self.end(number, if is_idle { End::Expired } else { silence() }, None);
        }
    }

    fn reject_request(
        &mut self,
        pending: &PendingRequest,
        request: Attributes<'_>,
        reject: Builder,
        refusal: &Refusal,
    ) {
        let (user, reason, client) =
            (request.text(Attribute::USER_NAME).unwrap_or("a client"), refusal.reason.code(), pending.remote);
        self.counters.count("rejected", reason);
        info!(event = "rejected", user, reason, front = "radius", %client, "rejected {user} from {client}: {}", refusal.detail);
        let _ = self.reply(pending, reject);
    }

    pub fn reply(&mut self, pending: &PendingRequest, answer: Builder) -> Result<(), Refusal> {
        let bytes = answer.each(Attribute::PROXY_STATE, &pending.proxy_states).answer(
            pending.id,
            &pending.authenticator,
            &pending.secret,
        )?;
        self.replies.keep(pending.remote, (pending.id, &pending.authenticator), &bytes);
        self.outbox.push(Outgoing { local: pending.local, remote: pending.remote, bytes });
        Ok(())
    }
}

/// RFC 3579 §2.6.3: a reject always carries a Failure, or the client would not learn of it.
fn failure(pending: &PendingRequest, eap: Option<Vec<u8>>) -> Builder {
    let is_failure =
        |packet: &Vec<u8>| packet.len() == 4 && matches!(eap::Packet::parse(packet), Ok(eap::Packet::Failure { .. }));
    let own = || eap::Packet::Failure { id: pending.eap_id }.to_bytes();
    Builder::new(Code::ACCESS_REJECT).eap(&eap.filter(is_failure).unwrap_or_else(own))
}
