//! A stateful proxy (RFC 6733 §2.8.2). It follows the sessions of roaming users, and checks who sends requests about them.

mod filters;
mod sessions;

use std::time::Instant;

use filters::ProxyFilters;
use panalab_common::access::{Host, session_id};
use panalab_common::diameter::app::accounting::session_in_class;
use panalab_common::diameter::node::{Answer, Request};
use panalab_common::diameter::{Command, Fault, Message, ResultCode, avp};
use panalab_common::ops::control;
use panalab_common::ops::metrics::Snapshot;
use panalab_common::refusal::Refusal;
use sessions::{ProxySession, ProxySessions};

use crate::config::AaaSetup;
use crate::dispatch::{AnswerHandler, Context, Event, Reply, Role};
use crate::store::MAX_NAME;

#[derive(Default)]
pub struct Proxy {
    sessions: ProxySessions,
    filters: Option<ProxyFilters>,
}

impl Role for Proxy {
    fn configure(&mut self, _cx: &mut Context<'_>, setup: &AaaSetup) {
        self.filters = Some(ProxyFilters::new(setup));
    }

    fn handle(&mut self, cx: &mut Context<'_>, event: Event) -> Option<Event> {
        match event {
            Event::Forward(request) => match self.check(cx, &request) {
                Ok((key, via)) => {
                    let copy = (self.filter_request(&key, &request.message), request.via.clone());
                    let handler = AnswerHandler::new(move |proxy: &mut Self, cx, answer| {
                        proxy.pass_back(cx, &key, request, answer)
                    });
                    cx.node.forward(cx.now, handler, copy, via);
                }
                Err(fault) => cx.node.refuse(request, &fault),
            },
            Event::Command(control::Command::Visitors { who }, responder) => {
                self.sessions.rows(cx.now, who.as_deref()).for_each(|row| responder.row(row));
            }
            other => return Some(other),
        }
        None
    }

    fn deadline(&self) -> Option<Instant> {
        self.sessions.deadline()
    }

    fn expire(&mut self, cx: &mut Context<'_>) {
        self.sessions.expire(cx.now);
    }

    fn measure(&self, snapshot: &mut Snapshot) {
        snapshot.gauges.push(("visitors", "Sessions that other realms have granted through us", self.sessions.count()));
    }
}

impl Proxy {
    /// Returns the key of the request's session, and the peer that the request must go to if the routes do not decide.
    /// A request about an unknown session passes too, as the proxy may have restarted.
    fn check(&self, cx: &Context<'_>, request: &Request) -> Result<(String, Option<Host>), Fault> {
        let (message, key) = (&request.message, self.sessions.key_of(request)?.into_owned());
        let named_in_class = || {
            let id = session_in_class(message)?;
            self.sessions.get(&request.sender().private_key(id)).or_else(|| self.sessions.get(id))
        };
        let command = message.header.command;
        let via = match self.sessions.get(&key).or_else(named_in_class) {
            Some(ProxySession { realm, nas, server, .. })
                if matches!(command, Command::RE_AUTH | Command::ABORT_SESSION) =>
            {
                if server.1 != request.via
                    && !cx.node.settings().routes_to(realm, message.header.application, &request.via)
                {
                    return Err(Fault::new(ResultCode::UNKNOWN_SESSION_ID, "the session is another node's"));
                }
                Some(nas.1.clone())
            }
            Some(session) => request.sender().check(session.sender()).map(|()| None)?,
            None if session_id(&key).len() > MAX_NAME => {
                let text = format!("the Session-Id is longer than {MAX_NAME} bytes");
                return Err(Fault::new(ResultCode::RESOURCES_EXCEEDED, text));
            }
            None if asks_for_access(command) && self.sessions.count() >= cx.engine.settings().max_sessions => {
                return Err(Fault::new(ResultCode::TOO_BUSY, "the table of visitors is full"));
            }
            None => None,
        };
        Ok((key, via))
    }

    fn filter_request(&mut self, key: &str, request: &Message) -> Message {
        let (command, text) = (request.header.command, |id| request.text(id).unwrap_or_default());
        match &mut self.filters {
            Some(filters) if command == Command::RE_AUTH => filters
                .inbound(self.sessions.get(key).map_or(text(avp::ORIGIN_REALM), |session| &session.realm), request),
            Some(filters) if is_login(command) || command == Command::ACCOUNTING => {
                filters.outbound(text(avp::DESTINATION_REALM), request)
            }
            _ => request.clone(),
        }
    }

    fn pass_back(&mut self, cx: &mut Context<'_>, key: &str, request: Request, mut outcome: Result<Answer, Refusal>) {
        if let (Some(filters), Ok(answer)) = (&mut self.filters, &mut outcome)
            && is_login(request.message.header.command)
        {
            answer.message =
                filters.inbound(request.message.text(avp::DESTINATION_REALM).unwrap_or_default(), &answer.message);
        }
        let code =
            outcome.as_ref().ok().and_then(|answer| answer.message.result()).filter(|code| !code.is_protocol_error());
        match (request.message.header.command, code, &outcome) {
            (command, Some(ResultCode::SUCCESS), Ok(answer)) if asks_for_access(command) => {
                self.sessions.admit(cx.now, key, &request, answer);
            }
            (command, Some(ResultCode(4000..)), _) if asks_for_access(command) => self.sessions.remove(key),
            (Command::SESSION_TERMINATION, Some(_), _)
            | (Command::RE_AUTH | Command::ABORT_SESSION, Some(ResultCode::UNKNOWN_SESSION_ID), _) => {
                self.sessions.remove(key)
            }
            // If our copy cannot be stored, the NAS sends the record again, and the home server detects the duplicate.
            (Command::ACCOUNTING, Some(ResultCode::SUCCESS), _) => {
                let reply = Reply::to(|_: &mut Self, cx, request| cx.node.pass_back(request, outcome));
                return cx.emit(Event::StoreRecord(request, reply));
            }
            _ => {}
        }
        cx.node.pass_back(request, outcome);
    }
}

fn asks_for_access(command: Command) -> bool {
    is_login(command) || command == Command::MIP6
}

fn is_login(command: Command) -> bool {
    matches!(command, Command::DIAMETER_EAP | Command::AA)
}
