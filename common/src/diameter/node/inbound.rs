//! Requests that come in: served here, forwarded, redirected or refused (RFC 6733 §6.1, §6.2, §7).

use std::time::Instant;

use bytes::Bytes;

use super::outbound::{Owner, Pending};
use super::{Event, LinkId, MandatoryBit, Node, Notice, Output};
use crate::access::{Host, Sender, UserScope};
use crate::deviation::DeviationId;
use crate::diameter::deviations::{self, DeviationFault};
use crate::diameter::duplicates::{Fingerprint, Sighting};
use crate::diameter::rights::Rights;
use crate::diameter::routing::{Action, PeerRule, Route};
use crate::diameter::validate::{check_end, check_frame, check_header, validate};
use crate::diameter::{
    Application, Builder, Command, Fault, Flags, Header, Message, ResultCode, Status, avp, redirect,
};
use crate::nai;

/// Well below the longest message, so that a request still fits when agents have added to it, and so does its answer.
const MAX_REQUEST: usize = 256 << 10;
/// The size of all requests that wait for a worker, the store or another server.
const MAX_SERVING_BYTES: usize = 64 << 20;

/// A request that awaits our answer.
#[derive(Debug)]
pub struct Request {
    pub message: Message,
    /// The peer that it came through.
    pub via: Host,
    /// The users that this peer may ask about.
    pub scope: UserScope,
    pub(crate) link: LinkId,
    fingerprint: Option<Fingerprint>,
}

impl Request {
    pub(super) fn new(message: Message, link: LinkId, via: Host) -> Self {
        Self { message, via, scope: UserScope::default(), link, fingerprint: None }
    }

    pub fn sender(&self) -> Sender<'_> {
        Sender { host: self.message.text(avp::ORIGIN_HOST).unwrap_or_default(), via: &self.via }
    }

    /// Every answer ends with its request's Proxy-Info (RFC 6733 §6.2).
    fn complete(&self, answer: Builder) -> Message {
        answer.avps(self.message.all(avp::PROXY_INFO)).finish()
    }
}

/// The result of validating a message in advance, with [`Node::inspector`]. The default means not validated.
#[derive(Clone, Copy, Debug, Default)]
pub struct Inspection {
    /// Set for a request in which validation finds nothing to report.
    sound: Option<Fingerprint>,
}

/// Whether a later copy of the request gets the same answer, or is served anew.
#[derive(PartialEq, Eq)]
enum Memory {
    Kept,
    Forgotten,
}

enum Disposition {
    Serve,
    Relay,
    Proxy,
    /// A RAR or an ASR, which a stateful proxy may know the way for.
    Order,
    Redirect(Route),
}

impl<T> Node<T> {
    /// Begins the answer to a request, up to its origin.
    pub fn answer(&self, request: &Request, status: impl Into<Status>) -> Builder {
        let status = status.into();
        let is_error = matches!(status, Status::Base(code) if code.is_protocol_error());
        self.answer_with(request, status, if is_error { Flags::ERROR } else { Flags::NONE })
    }

    /// Sends an answer by the link that its request came on, and keeps it for duplicates.
    pub fn reply(&mut self, request: Request, answer: Builder) {
        self.settle_request(&request, answer, Memory::Kept);
    }

    /// Answers with an error. A protocol error has the E bit and the generic grammar. Any other follows the command's
    /// own, with what that needs copied from the request; if that cannot be, it too is generic (RFC 6733 §7.1.5).
    pub fn refuse(&mut self, request: Request, fault: &Fault) {
        let (peer, command) = (request.via.clone(), self.settings.dictionary.abbreviation(&request.message.header));
        self.refuse_quietly(request, fault);
        self.notice(Notice::Rejected { peer, command, code: fault.code, refusal: fault.refusal() });
    }

    /// Like [`Self::refuse`], for a caller that logs the refusal itself.
    pub fn refuse_quietly(&mut self, request: Request, fault: &Fault) {
        let (message, dictionary) = (&request.message, &self.settings.dictionary);
        let ours = [avp::RESULT_CODE, avp::ORIGIN_HOST, avp::ORIGIN_REALM];
        let is_sound =
            |avp: &crate::diameter::Avp<'_>| dictionary.avp(avp.id).is_some_and(|known| known.allows(avp.data));
        let needed =
            dictionary.form(&message.header.answer()).filter(|_| !fault.code.is_protocol_error()).and_then(|form| {
                let required = form.grammar.required().map(|(_, rule)| rule).filter(|rule| !ours.contains(&rule.id));
                required.map(|rule| message.get(rule.id).filter(is_sound)).collect::<Option<Vec<_>>>()
            });
        let answer =
            self.answer_with(&request, fault.code.into(), if needed.is_some() { Flags::NONE } else { Flags::ERROR });
        let copied = needed.into_iter().flatten().filter(|avp| avp.id != avp::SESSION_ID);
        let answer = fault.report(copied.fold(answer, |answer, avp| answer.bytes(avp.id, avp.data)));
        self.settle_request(&request, answer, Memory::Forgotten);
    }

    /// The part of reading a request that needs no state, and so can be done for many at once, on any thread.
    pub fn inspector(&self) -> impl Fn(&Bytes) -> Inspection + Sync + use<'_, T> {
        let (dictionary, hashing) = (&self.settings.dictionary, &self.duplicates.hashing);
        move |bytes| {
            let request = Message::parse(bytes.clone()).filter(|message| message.header.is_request());
            let sound = request.filter(|request| validate(request, dictionary).is_ok_and(|found| found.is_empty()));
            Inspection { sound: sound.map(|request| Fingerprint::of(&request, hashing)) }
        }
    }

    /// Validates a message from a peer.
    pub(super) fn check(&mut self, message: &Message, peer: &Host) -> Result<(), Fault> {
        let found = validate(message, &self.settings.dictionary)?;
        let refuses_m_bit = self.settings.mandatory_bit == MandatoryBit::Refuse && message.header.is_request();
        match found.iter().find(|found| refuses_m_bit && found.deviation.id == DeviationId::DiameterMBit) {
            Some(found) => Err(found.fault.clone()),
            None => self.tolerate(found, peer),
        }
    }

    /// Reports the deviations of one message, unless one of them is refused.
    fn tolerate(&mut self, found: impl IntoIterator<Item = DeviationFault>, peer: &Host) -> Result<(), Fault> {
        let checked = found.into_iter().map(|found| found.check(self.settings.tolerance_for(peer)));
        for deviation in checked.collect::<Result<Vec<_>, _>>()? {
            self.notice(Notice::Deviation(peer.clone(), deviation));
        }
        Ok(())
    }

    pub(super) fn take_request(&mut self, now: Instant, mut request: Request, inspection: Inspection) {
        if self.settings.is_scripted {
            return self.take_scripted_request(request);
        }
        let mut disposition = self.dispose(&request);
        if self.settings.is_agent
            && matches!(disposition, Ok(Disposition::Serve))
            && let Some(onward) = self.undecorate(&request.message)
        {
            request.message = onward;
            disposition = self.dispose(&request);
        }
        let disposition = disposition.and_then(|disposition| {
            if let Some(rights) = self.rights_of(&request.via) {
                rights.check(&request.via, &request.message)?;
                request.scope = UserScope::new(&request.via, &rights.realms, &self.settings.realm);
            }
            if matches!(disposition, Disposition::Serve | Disposition::Proxy) {
                self.check_command(&request, inspection)?;
            } else {
                self.tolerate(deviations::p_bit(&request.message.header, &self.settings.dictionary), &request.via)?;
            }
            Ok(disposition)
        });
        match disposition {
            Err(fault) => self.refuse(request, &fault),
            Ok(Disposition::Serve) => self.serve(now, request, inspection),
            Ok(Disposition::Redirect(route)) => self.redirect(&request, &route),
            Ok(Disposition::Proxy | Disposition::Order) if self.settings.is_stateful => {
                self.outputs.push_back(Output::Event(Event::Passing(request)))
            }
            Ok(Disposition::Relay | Disposition::Proxy | Disposition::Order) => {
                let message = request.message.clone();
                self.start(now, Pending::new(Owner::Peer(request), message, None));
            }
        }
    }

    fn take_scripted_request(&mut self, request: Request) {
        let Request { message, via, .. } = &request;
        let checked = check_frame(message, &self.settings.dictionary)
            .and_then(|()| self.rights_of(via).map_or(Ok(()), |rights| rights.check(via, message)))
            .and_then(
                |()| if self.settings.tolerance_for(via).is_strict() { self.check(message, via) } else { Ok(()) },
            );
        match checked {
            Ok(()) => self.outputs.push_back(Output::Event(Event::Request(request))),
            Err(fault) => self.refuse(request, &fault),
        }
    }

    /// None while no peer is limited.
    pub(super) fn rights_of(&self, peer: &str) -> Option<&Rights> {
        self.has_rights.then(|| PeerRule::find(&self.settings.peers, peer)).flatten().map(|rule| &rule.rights)
    }

    /// RFC 6733 §6.1.3 to §6.1.6.
    fn dispose(&self, Request { message, via, .. }: &Request) -> Result<Disposition, Fault> {
        let settings = &self.settings;
        check_header(message)?;
        if message.bytes().len() > MAX_REQUEST {
            let text = format!("the request is longer than the limit of {MAX_REQUEST} bytes");
            return Err(Fault::new(ResultCode::INVALID_MESSAGE_LENGTH, text));
        }
        let is_us =
            |name: &[u8]| name == settings.host.as_bytes() || name.eq_ignore_ascii_case(settings.host.as_bytes());
        let (mut host, mut realm, mut avps) = (None, None, message.avps());
        for avp in avps.by_ref() {
            match avp.id {
                avp::ROUTE_RECORD if is_us(avp.data) => {
                    return Err(Fault::new(
                        ResultCode::LOOP_DETECTED,
                        format!("the request has passed {} before", settings.host),
                    ));
                }
                avp::DESTINATION_HOST => host = host.or(avp.text()),
                avp::DESTINATION_REALM => realm = realm.or(avp.text()),
                _ => {}
            }
        }
        check_end(&avps, &settings.dictionary)?;
        let undeliverable = |text| Err(Fault::new(ResultCode::UNABLE_TO_DELIVER, text));
        // A request that only lacks its P bit is routed as its sender meant it to be.
        let is_proxiable = message.header.flags.has(Flags::PROXIABLE)
            || settings.dictionary.is_proxiable(&message.header) == Some(true);
        let realm = match (host, realm) {
            _ if !is_proxiable
                || host.is_some_and(|host| {
                    is_us(host.as_bytes())
                        || settings.alias.as_ref().is_some_and(|alias| alias.eq_ignore_ascii_case(host))
                }) =>
            {
                return Ok(Disposition::Serve);
            }
            (None, None | Some("")) => return Ok(Disposition::Serve),
            (Some(_), None) => {
                return undeliverable("the request has a Destination-Host and no Destination-Realm".into());
            }
            (_, Some(realm)) => realm,
        };
        if settings.is_stateful
            && host.is_some()
            && matches!(message.header.command, Command::RE_AUTH | Command::ABORT_SESSION)
        {
            return Ok(Disposition::Order);
        }
        let is_home =
            std::iter::once(&settings.realm).chain(&settings.local_realms).any(|home| home.eq_ignore_ascii_case(realm));
        let route = Route::of(&settings.routes, realm, message, Some(via));
        let route = route
            .filter(|route| (route.names(realm) || !is_home) && (settings.is_agent || route.action == Action::Local));
        match (route.map_or(Action::Local, |route| route.action), route, host) {
            (Action::Relay, ..) => Ok(Disposition::Relay),
            (Action::Proxy, ..) => Ok(Disposition::Proxy),
            (Action::Redirect, Some(route), _) => Ok(Disposition::Redirect(route.clone())),
            (_, _, Some(_)) if is_home && self.undecorate(message).is_some() => Ok(Disposition::Serve),
            (_, _, Some(host)) if settings.is_agent && self.peers.contains_key(&*host.to_ascii_lowercase()) => {
                Ok(Disposition::Relay)
            }
            (_, None, _) if !is_home => Err(Fault::new(
                ResultCode::REALM_NOT_SERVED,
                format!("{} does not serve the realm {realm}", settings.host),
            )),
            (_, _, Some(host)) => {
                undeliverable(format!("the request is for {host}, which {} cannot reach", settings.host))
            }
            (_, _, None) => Ok(Disposition::Serve),
        }
    }

    /// RFC 7542 §3.3.1: a request for us, whose user names another realm that we have a route to, is for that realm.
    fn undecorate(&self, request: &Message) -> Option<Message> {
        let user = nai::undecorated(request.text(avp::USER_NAME).filter(|_| self.settings.is_agent)?)?;
        let realm = nai::realm(&user)?;
        Route::find(&self.settings.routes, realm, request.header.application)
            .filter(|route| route.action != Action::Local)?;
        let rewrite = |message: Builder, avp: crate::diameter::Avp<'_>| match avp.id {
            avp::USER_NAME => message.bytes(avp.id, &user),
            avp::DESTINATION_REALM => message.bytes(avp.id, realm),
            _ => message.avp(avp),
        };
        Some(request.avps().fold(Builder::new(&self.settings.dictionary, request.header), rewrite).finish())
    }

    fn check_command(&mut self, request: &Request, inspection: Inspection) -> Result<(), Fault> {
        let header = &request.message.header;
        let application = header.application;
        // Older stacks send the base protocol's session messages under application 0.
        if application != Application::COMMON && !self.settings.served.contains(&application) {
            let text = format!("{} does not serve application {}", self.settings.host, application.numbered());
            return Err(Fault::new(ResultCode::APPLICATION_UNSUPPORTED, text));
        }
        if self.settings.dictionary.form(header).is_none() {
            let text = format!("command {} is not known in application {}", header.command.0, application.numbered());
            return Err(Fault::new(ResultCode::COMMAND_UNSUPPORTED, text));
        }
        if inspection.sound.is_none() {
            self.check(&request.message, &request.via)?;
        }
        // RFC 6733 §6.8.
        match request.message.get(avp::AUTH_APPLICATION_ID) {
            Some(named) if application != Application::COMMON && named.number() != Some(application.0) => {
                Err(Fault::new(ResultCode::INVALID_AVP_VALUE, "Auth-Application-Id is not the header's application")
                    .blaming(named))
            }
            _ => Ok(()),
        }
    }

    fn serve(&mut self, now: Instant, request: Request, inspection: Inspection) {
        let fingerprint =
            inspection.sound.unwrap_or_else(|| Fingerprint::of(&request.message, &self.duplicates.hashing));
        let fingerprint = self.duplicates.owned_by(fingerprint, &request);
        match self.duplicates.sight(now, fingerprint, Request { fingerprint: Some(fingerprint), ..request }) {
            Sighting::First(request) => {
                self.serving_bytes += request.message.bytes().len();
                if self.serving_bytes > MAX_SERVING_BYTES {
                    let text = format!("more than {} MiB of requests are being served", MAX_SERVING_BYTES >> 20);
                    return self.refuse(request, &Fault::new(ResultCode::TOO_BUSY, text));
                }
                self.outputs.push_back(Output::Event(Event::Request(request)));
            }
            Sighting::Waiting => {}
            Sighting::Answered(request, earlier) => self.repeat_answer(request, &earlier),
        }
    }

    fn repeat_answer(&mut self, request: Request, earlier: &Message) {
        self.notice(Notice::Duplicate(request.via.clone()));
        let header = Header { hop_by_hop: request.message.header.hop_by_hop, ..earlier.header };
        let answer = Builder::new(&self.settings.dictionary, header)
            .avps(earlier.avps().filter(|avp| avp.id != avp::PROXY_INFO));
        self.transmit(request.link, request.complete(answer));
    }

    /// RFC 6733 §6.1.8.
    fn redirect(&mut self, request: &Request, route: &Route) {
        let uris = route.peers.iter().map(|peer| match peer.contains("://") {
            true => peer.clone(),
            false => redirect::uri(peer, PeerRule::find(&self.settings.peers, peer)),
        });
        let answer = (self.answer(request, ResultCode::REDIRECT_INDICATION).each(avp::REDIRECT_HOST, uris))
            .numbers(avp::REDIRECT_HOST_USAGE, route.cache.map(|(usage, _)| usage.0))
            .seconds(avp::REDIRECT_MAX_CACHE_TIME, route.cache.map(|(_, time)| time));
        self.transmit(request.link, request.complete(answer));
    }

    fn answer_with(&self, request: &Request, status: Status, error: Flags) -> Builder {
        let header = request.message.header.answer();
        let answer = Builder::new(&self.settings.dictionary, Header { flags: header.flags | error, ..header });
        let is_text = |id: &&[u8]| id.is_ascii() || str::from_utf8(id).is_ok();
        let session =
            request.message.data(avp::SESSION_ID).filter(is_text).filter(|_| !header.command.is_peer_to_peer());
        self.origin(answer.each(avp::SESSION_ID, session).status(status))
    }

    /// Sends the answer to a request, and to the copies of it that have come.
    fn settle_request(&mut self, request: &Request, answer: Builder, memory: Memory) {
        let answer = request.complete(answer);
        self.serving_bytes -= request.fingerprint.map_or(0, |_| request.message.bytes().len());
        let kept = (memory == Memory::Kept).then_some(&answer);
        let copies = request.fingerprint.map(|known| self.duplicates.settle(known, kept)).unwrap_or_default();
        let repeated = (!copies.is_empty()).then(|| answer.clone());
        self.transmit(request.link, answer);
        copies.into_iter().zip(repeated.iter().cycle()).for_each(|(copy, answer)| self.repeat_answer(copy, answer));
    }
}
