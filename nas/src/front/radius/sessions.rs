//! Which session an Access-Request belongs to, and how long a session is kept.
//!
//! Without accounting, RADIUS says nothing when a client leaves. So a session also ends when its lifetime has passed, or
//! when the same access point has logged in the same station anew.

use std::collections::VecDeque;
use std::time::Instant;

use foldhash::HashMap;
use panalab_common::Random;
use panalab_common::access::non_eap;
use panalab_common::net::radius::Radius;
use panalab_common::radius::station::{Station, StationKey};
use panalab_common::radius::{Attribute, AttributeList, Builder, ClientId, Code, Discard, Request};
use panalab_common::refusal::Reason;
use panalab_common::timers::{Deadline, Timers};
use rand::RngExt;

use super::orders::SentOrder;
use crate::config::RadiusFront;
use crate::front::{End, Event};

pub struct Sessions {
    pub setup: RadiusFront,
    pub radius: Radius<SentOrder>,
    /// The number of sessions in their first authentication.
    pub logins: usize,
    pub events: VecDeque<(u32, Event)>,
    random: Random,
    by_number: HashMap<u32, Box<Session>>,
    by_station: HashMap<StationKey, u32>,
    timers: Timers<u32>,
}

pub struct Session {
    pub access_point: ClientId,
    pub station: Station,
    /// Set once the session has access.
    pub user: Option<Box<str>>,
    pub pending: Option<Box<PendingRequest>>,
    /// Random bytes that make the State attribute hard to guess.
    tag: [u8; 12],
    /// An Access-Challenge has been sent in this conversation.
    is_conversing: bool,
    has_eap: bool,
    deadline: Deadline,
}

/// The request that awaits our answer.
pub struct PendingRequest {
    pub request: Request,
    /// The server's attributes for that answer.
    pub reply: AttributeList,
}

impl Session {
    pub fn state(&self, number: u32) -> Vec<u8> {
        [&number.to_be_bytes()[..], &self.tag].concat()
    }

    fn key(&self) -> Option<StationKey> {
        StationKey::of_station(self.access_point.clone(), self.station.description.iter())
    }
}

impl Sessions {
    pub fn new(setup: RadiusFront, radius: Radius<SentOrder>) -> Self {
        let (logins, events, by_number, by_station, timers) = Default::default();
        Self { setup, radius, logins, events, random: Random::from_system(), by_number, by_station, timers }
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

    /// The session with access of the station that a request names.
    pub(super) fn find_station(&self, request: &Request) -> Option<u32> {
        self.by_station.get(&StationKey::of_station(request.client_id(), request.iter())?).copied()
    }

    pub fn take_access_request(&mut self, now: Instant, request: Request) {
        let (access_point, has_eap) = (request.client_id(), request.iter().has(Attribute::EAP_MESSAGE));
        let state = request.iter().get(Attribute::STATE).and_then(<[u8]>::split_first_chunk);
        let known = state.and_then(|(number, tag)| {
            let number = u32::from_be_bytes(*number);
            let is_its_own = |session: &&Session| {
                session.tag == tag && session.access_point == access_point && session.has_eap == has_eap
            };
            self.get(number).filter(is_its_own).map(|session| (number, session))
        });
        let begins = request.begins_login() && (has_eap || non_eap::is_login(request.iter()));
        let found = match known {
            Some((_, Session { pending: Some(_), .. })) => Err(Discard::Early),
            Some((number, session)) if session.is_conversing || begins => Ok((number, !session.is_conversing)),
            _ if begins => self.add(access_point, has_eap).map(|number| (number, true)),
            _ if has_eap => {
                let refusal = Reason::UnknownSession.because("its EAP packet continues no conversation of ours");
                return self.radius.reject(&request, &refusal);
            }
            _ => {
                let refusal = Reason::MethodNotAllowed.because("it has no EAP-Message and no password");
                return self.radius.reject(&request, &refusal);
            }
        };
        let (number, is_first) = match found {
            Ok(found) => found,
            Err(discard) => return self.radius.discard(now, &request, discard),
        };
        let Some(session) = self.by_number.get_mut(&number) else { return };
        if session.user.is_none() && is_first {
            session.station = Station::new(request.iter());
        }
        let event = match (request.iter().eap(), is_first) {
            (None, true) => Event::NonEapLogin,
            (None, false) => Event::NonEapResponse,
            (Some(eap), false) => Event::Eap(eap.into_owned()),
            (Some(eap), true) if eap.is_empty() => Event::Authenticate,
            (Some(eap), true) => Event::Identified(eap.into_owned()),
        };
        session.pending = Some(Box::new(PendingRequest { request, reply: AttributeList::default() }));
        self.timers.set(&number, &mut session.deadline, Some(now + self.setup.timeout));
        self.events.push_back((number, event));
    }

    fn add(&mut self, access_point: ClientId, has_eap: bool) -> Result<u32, Discard> {
        if self.by_number.len() >= self.setup.max_sessions || self.logins >= self.setup.max_logins {
            return Err(Discard::Full);
        }
        let number =
            std::iter::repeat_with(|| self.random.random()).find(|number| !self.by_number.contains_key(number));
        let (number, tag, (station, user, pending, is_conversing, deadline)) =
            (number.ok_or(Discard::Full)?, self.random.random(), Default::default());
        let session = Session { access_point, station, user, pending, tag, is_conversing, has_eap, deadline };
        self.by_number.insert(number, Box::new(session));
        self.logins += 1;
        Ok(number)
    }

    /// Answers the session's request with an EAP packet, if the login has EAP, and with our own attributes before the
    /// server's. If that cannot be done, the session has ended.
    pub fn answer(&mut self, number: u32, code: Code, eap: &[u8], own: &AttributeList) -> bool {
        let Some(session) = self.by_number.get_mut(&number) else { return false };
        let Some(PendingRequest { request, reply }) = session.pending.take().map(|pending| *pending) else {
            return false;
        };
        let answer = if session.has_eap { Builder::new(code).eap(eap) } else { Builder::new(code) };
        let Err(refusal) = self.radius.answer(&request, answer.attributes(own.iter()).attributes(reply.iter())) else {
            return true;
        };
        let _ = self.radius.answer(&request, request.rejection(None));
        self.end(number, End::Failed(refusal), None);
        false
    }

    /// Drops the pending request without a reply.
    pub fn leave_unanswered(&mut self, number: u32) {
        let Some(session) = self.by_number.get_mut(&number) else { return };
        session
            .pending
            .take()
            .iter()
            .for_each(|pending| self.radius.withhold(&pending.request, !session.is_conversing));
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
        if let Some(PendingRequest { request, reply }) = session.pending.as_deref() {
            let reject = request.rejection(eap.as_deref());
            let _ = self
                .radius
                .answer(request, reject.clone().attributes(reply.iter()))
                .or_else(|_| self.radius.answer(request, reject));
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
}
