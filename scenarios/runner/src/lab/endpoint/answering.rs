//! Carries out what a scripted node's rules say about each request, and refuses the requests that no rule matches.

use std::time::{Duration, Instant};

use bytes::Bytes;
use panalab_common::diameter::{self, Fault, ResultCode, avp, node};
use panalab_common::radius::{self, Attribute, Code, ErrorCause};
use panalab_common::refusal::{Reason, Refusal};
use tracing::warn;

use super::requesting::{Caller, Outgoing, Path, Unsent};
use super::{Core, FollowUp, Job, LOGGED_A_SECOND, Waiter};
use crate::scenario::format::Protocol;
use crate::script::draft::diameter::avp_id;
use crate::script::{Match, Mistake, ParsedMessage, Reply, Signer, Trouble, Unmatched};

/// The most memory for the answers and requests that a `delay` or an `after` holds back.
const MAX_HELD_BYTES: usize = 256 << 20;

pub enum Incoming {
    Diameter(node::Request),
    Radius(radius::Request),
}

pub enum Answer {
    /// These bytes are sent unchanged.
    Bytes(Bytes),
    /// It is signed, and kept for the copies of its request.
    Radius(radius::Builder),
    Nothing,
}

/// A request, and the rule that is to answer it.
pub struct Matched {
    incoming: Incoming,
    request: ParsedMessage,
    found: Match,
}

impl Incoming {
    fn caller(&self) -> Caller {
        match self {
            Self::Diameter(request) => {
                Caller { request: ParsedMessage::of_diameter(&request.message), path: Path::Peer(request.via.clone()) }
            }
            Self::Radius(request) => {
                let bytes =
                    radius::assemble(request.code, request.id, &request.authenticator, request.attributes.bytes());
                Caller {
                    request: ParsedMessage::new(Protocol::Radius, bytes.into()),
                    path: Path::RadiusClient(request.client_id()),
                }
            }
        }
    }
}

impl Core {
    pub(super) fn take_request(&mut self, now: Instant, incoming: Incoming) {
        let caller = incoming.caller();
        let request = caller.request.clone();
        self.note_caller(caller);
        let found = match self.responder.decide(&request) {
            Ok(Ok(found)) => found,
            Ok(Err(unmatched)) => return self.refuse_unmatched(now, incoming, &request, unmatched),
            Err(mistake) => return self.refuse_unserved(now, incoming, &request, mistake.into()),
        };
        let (scope, origin) = (found.scope(std::slice::from_ref(&request)), self.identity());
        let answer = match (&found.rule().reply, &incoming) {
            (Reply::Diameter(draft), Incoming::Diameter(own)) => {
                draft.compose(&own.message, origin, scope).map(|answer| Some(ParsedMessage::of_diameter(&answer)))
            }
            (Reply::Radius(draft), Incoming::Radius(own)) => draft
                .compose_answer(own, scope)
                .map(|answer| Some(ParsedMessage::of_radius(draft.code, answer.written().0))),
            (Reply::Forwarded(to), _) => {
                return match self.forwarded(to, &incoming, &request) {
                    Ok(onward) => {
                        self.transmit(now, Waiter::Client(Box::new(Matched { incoming, request, found })), onward)
                    }
                    Err(refusal) => self.refuse_unserved(now, incoming, &request, refusal.into()),
                };
            }
            _ => Ok(None),
        };
        match answer {
            Ok(answer) => self.conclude(now, Matched { incoming, request, found }, answer),
            Err(mistake) => self.refuse_unserved(now, incoming, &request, mistake.into()),
        }
    }

    pub(super) fn pass_back(&mut self, now: Instant, matched: Matched, answer: Result<ParsedMessage, Refusal>) {
        let Matched { incoming, request, .. } = &matched;
        match (answer, incoming) {
            (Ok(ParsedMessage { diameter: Some(answer), .. }), Incoming::Diameter(own)) => {
                let answer = answer.with_identifiers(own.message.header.hop_by_hop, answer.header.end_to_end);
                self.conclude(now, matched, Some(ParsedMessage::of_diameter(&answer)));
            }
            (Ok(answer), _) => self.conclude(now, matched, Some(answer)),
            (Err(refusal), _) => {
                let request = request.clone();
                self.refuse_unserved(now, matched.incoming, &request, refusal.into());
            }
        }
    }

    pub(super) fn send_answer(&mut self, now: Instant, incoming: Incoming, answer: Answer) {
        match (incoming, answer) {
            (Incoming::Diameter(request), Answer::Bytes(bytes)) => self.diameter.answer_with_bytes(&request, &bytes),
            (Incoming::Radius(request), Answer::Bytes(bytes)) => self.radius.answer_with_bytes(&request, bytes.into()),
            (Incoming::Radius(request), Answer::Radius(packet)) => {
                if let Err(refusal) = self.radius.answer(&request, packet) {
                    self.radius.leave(&request);
                    self.log.admit(now, LOGGED_A_SECOND).then(|| warn!(event = "rule-failed", "{}", refusal.detail));
                }
            }
            (Incoming::Radius(request), Answer::Nothing) => self.radius.leave(&request),
            (Incoming::Diameter(_), _) => {}
        }
    }

    /// Alters the answer, sends it in its time, and lets the rule's requests follow.
    fn conclude(&mut self, now: Instant, Matched { incoming, request, found }: Matched, answer: Option<ParsedMessage>) {
        let exchange = Vec::from_iter(std::iter::once(request).chain(answer));
        let planned = || {
            let (rule, scope) = (found.rule(), found.scope(&exchange));
            let delay = rule.delay.as_ref().map(|delay| delay.evaluate(scope)).transpose()?.unwrap_or_default();
            let mut requests = Vec::new();
            for (send, after) in &rule.sends {
                let path = send.to.as_ref().map(|to| self.path_to(to, send.draft.protocol())).transpose()?;
                let caller = incoming.caller();
                let (request, outgoing) =
                    self.request_back(send, &Caller { path: path.unwrap_or(caller.path), ..caller }, scope)?;
                let after = after.as_ref().map(|after| after.evaluate(scope)).transpose()?.unwrap_or_default();
                requests.push((delay + after, Job::Send(outgoing, FollowUp { name: send.name.clone(), request })));
            }
            if self.held_bytes >= MAX_HELD_BYTES && (!delay.is_zero() || !requests.is_empty()) {
                return Err(Reason::Overloaded
                    .because(format!("{} messages wait for their time already", self.later.len()))
                    .into());
            }
            Ok((self.finish(&incoming, &found, &exchange)?, delay, requests))
        };
        let planned: Result<(Answer, Duration, Vec<_>), Unsent> = planned();
        match planned {
            Ok((answer, delay, requests)) => {
                self.schedule(now, delay, Job::Answer(incoming, answer, exchange));
                requests.into_iter().for_each(|(wait, job)| self.schedule(now, wait, job));
            }
            Err(unsent) => self.refuse_unserved(now, incoming, &exchange[0], unsent),
        }
    }

    fn finish(&self, incoming: &Incoming, found: &Match, exchange: &[ParsedMessage]) -> Result<Answer, Unsent> {
        let Some(answer) = exchange.get(1) else { return Ok(Answer::Nothing) };
        let packet = answer.radius().map(|packet| rebuilt(packet.code, packet.attributes));
        let (answer, signer) = match (incoming, packet, &found.rule().alteration) {
            (_, Some(packet), None) => return Ok(Answer::Radius(packet)),
            (Incoming::Radius(request), Some(packet), _) => {
                let signed = request.sign(packet, &self.script.lens.radius)?;
                let signer = Signer { secret: request.client.secret.clone(), request: Some(request.authenticator) };
                (&ParsedMessage::new(answer.protocol, signed.into()), Some(signer))
            }
            _ => (answer, None),
        };
        let altered = found
            .rule()
            .alteration
            .as_ref()
            .map(|alteration| alteration.apply(answer, signer.as_ref(), found.scope(exchange)));
        match altered.transpose()? {
            None => Ok(Answer::Bytes(answer.bytes.clone())),
            Some(Some((bytes, _))) => Ok(Answer::Bytes(bytes)),
            Some(None) => {
                let text = format!("the answer lacks what the rule in line {} is to alter", found.rule().line);
                Err(Reason::ServerError.because(text).into())
            }
        }
    }

    /// The request as it goes on to another node.
    fn forwarded(&self, to: &str, incoming: &Incoming, request: &ParsedMessage) -> Result<Outgoing, Refusal> {
        match (incoming, self.path_to(to, request.protocol)?) {
            (Incoming::Diameter(own), _)
                if own
                    .message
                    .all(avp::ROUTE_RECORD)
                    .any(|record| record.data.eq_ignore_ascii_case(self.host.as_bytes())) =>
            {
                Err(Reason::LoopDetected.because(format!("the request has passed {} before", self.host)))
            }
            (Incoming::Diameter(own), Path::Peer(peer)) => {
                // RFC 6733 §6.1.9.
                let onward = diameter::Builder::copying(&self.script.lens.dictionary, own.message.header, &own.message);
                Ok(Outgoing::Diameter(onward.bytes(avp::ROUTE_RECORD, &*own.via).finish(), peer))
            }
            (_, path) => {
                let code = request.radius().map_or(Code::ACCESS_REQUEST, |packet| packet.code);
                Ok(Outgoing::Radius(rebuilt(code, request.attributes()), self.radius_server(path, code)?))
            }
        }
    }

    fn refuse_unmatched(&mut self, now: Instant, incoming: Incoming, request: &ParsedMessage, unmatched: Unmatched) {
        let (code, cause, why) = match unmatched {
            Unmatched::Application => (
                ResultCode::APPLICATION_UNSUPPORTED,
                ErrorCause::UNSUPPORTED_EXTENSION,
                "none is for its application".into(),
            ),
            Unmatched::Command => {
                (ResultCode::COMMAND_UNSUPPORTED, ErrorCause::UNSUPPORTED_EXTENSION, "none is for its kind".into())
            }
            Unmatched::Particulars(why) => (ResultCode::UNABLE_TO_COMPLY, ErrorCause::SESSION_NOT_FOUND, why),
        };
        if self.log.admit(now, LOGGED_A_SECOND) {
            let (kind, user) = (request.outline(&self.script.lens).title(), request.user());
            let of_user = user.map(|user| format!(" of {user}")).unwrap_or_default();
            warn!(event = "unmatched", request = kind, user, "no rule matches the {kind}{of_user}: {why}");
        }
        // What a rule wants may be a secret, so the peer is not told that.
        self.refuse(incoming, request, Fault::new(code, "no rule matches the request"), cause);
    }

    /// Refuses a request whose rule cannot be carried out.
    fn refuse_unserved(&mut self, now: Instant, incoming: Incoming, request: &ParsedMessage, unsent: Unsent) {
        let dictionary = &self.script.lens.dictionary;
        let (fault, cause, why) = match unsent {
            Unsent::Mistake(mistake) => {
                let why = format!("line {}: {}", self.script.line_of(&mistake.span), mistake.text());
                match missing_field(&mistake).map(|name| (name, avp_id(name, dictionary))) {
                    Some((name, id)) => {
                        let fault = Fault::new(ResultCode::MISSING_AVP, format!("{name} is missing"));
                        (
                            id.into_iter().fold(fault, |fault, id| fault.lacking(id, dictionary)),
                            ErrorCause::MISSING_ATTRIBUTE,
                            why,
                        )
                    }
                    None => (
                        Fault::new(ResultCode::UNABLE_TO_COMPLY, "a rule has failed"),
                        ErrorCause::RESOURCES_UNAVAILABLE,
                        why,
                    ),
                }
            }
            Unsent::Refused(Refusal { reason, detail }) => {
                let code = match reason {
                    Reason::Overloaded => ResultCode::TOO_BUSY,
                    Reason::LoopDetected => ResultCode::LOOP_DETECTED,
                    Reason::ServerError | Reason::ProtocolError => ResultCode::UNABLE_TO_COMPLY,
                    _ => ResultCode::UNABLE_TO_DELIVER,
                };
                (Fault::new(code, detail.clone()), ErrorCause::RESOURCES_UNAVAILABLE, detail)
            }
        };
        if self.log.admit(now, LOGGED_A_SECOND) {
            let kind = request.outline(&self.script.lens).title();
            warn!(event = "rule-failed", request = kind, "the {kind} cannot be answered as its rule says: {why}");
        }
        self.refuse(incoming, request, fault, cause);
    }

    fn refuse(&mut self, incoming: Incoming, request: &ParsedMessage, fault: Fault, cause: ErrorCause) {
        self.script.sessions.deliver(&self.name, std::slice::from_ref(request));
        match incoming {
            Incoming::Diameter(request) => self.diameter.node.refuse_quietly(request, &fault),
            // RFC 2866 §2: a record that was not taken gets no answer.
            Incoming::Radius(request) if request.code == Code::ACCOUNTING_REQUEST => self.radius.leave(&request),
            Incoming::Radius(request) => {
                let refusal =
                    if request.code.is_order() { request.acknowledgement(Err(cause)) } else { request.rejection(None) };
                let _ = self.radius.answer(&request, refusal);
            }
        }
    }
}

/// The name of the field that a template needed and the request lacks.
fn missing_field(mistake: &Mistake) -> Option<&str> {
    let Trouble::Absent(name) = &mistake.trouble else { return None };
    name.strip_prefix("request.")?.rsplit('/').next()
}

/// A packet for another hop, which has its own signature and its own Proxy-State.
fn rebuilt(code: Code, attributes: radius::Attributes<'_>) -> radius::Builder {
    let of_hop = [Attribute::MESSAGE_AUTHENTICATOR, Attribute::PROXY_STATE];
    radius::Builder::new(code).attributes(attributes.filter(|(kind, _)| !of_hop.contains(kind)))
}
