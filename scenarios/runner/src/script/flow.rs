//! One run of a scenario's steps: its values, the messages that its templates can look back on, and its sessions.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::{Rc, Weak};

use foldhash::HashMap;
use panalab_common::config::Error;
use panalab_common::diameter::{Application, Message, avp};
use tokio::sync::Notify;

use super::draft::diameter::{DiameterRequest, Envelope, Identity};
use super::rows::Row;
use super::{CompiledSend, CompiledStep, Conditions, Mistake, ParsedMessage, Scope, Script, Values};
use crate::scenario::format::Step;

/// Beyond this many, a message is forgotten if a later one is of the same kind.
const MESSAGES_KEPT: usize = 16;
const MAX_MESSAGES: usize = 256;
const MAX_SESSIONS: usize = 256;
/// The most requests that may wait for a `receive` step.
const MAX_UNRECEIVED: usize = 256;
/// How often a step with `until` runs at most, unless it has a `repeat`.
const MAX_ROUNDS: usize = 1000;
/// The CC-Request-Types INITIAL_REQUEST and EVENT_REQUEST.
const FIRST_OF_SESSION: [u32; 2] = [1, 4];

pub struct Flow {
    script: Rc<Script>,
    /// `${run}`.
    pub number: u64,
    pub values: Values,
    messages: Vec<ParsedMessage>,
    /// The last of the messages is one of a step's own, and so counts even if it is a base message.
    pub has_own_last: bool,
    sessions: Vec<Rc<Session>>,
    inbox: Rc<Inbox>,
}

/// The sessions of all flows that are under way. A rule needs them, to number a request and to tell a flow of one.
pub struct Sessions {
    by_id: Rc<SessionsById>,
    /// Sets the Session-Ids of this run apart from those of an earlier one.
    epoch: u32,
    last_identifier: Cell<u32>,
}

type SessionsById = RefCell<HashMap<Rc<[u8]>, Weak<Session>>>;

struct Session {
    id: Rc<[u8]>,
    sender: Rc<str>,
    /// `None` for RADIUS.
    application: Option<Application>,
    last_request: RefCell<ParsedMessage>,
    next_number: Cell<u32>,
    has_ended: Cell<bool>,
    inbox: Rc<Inbox>,
    all: Rc<SessionsById>,
}

/// Requests that have come in a flow's sessions, each with its answer if it got one.
#[derive(Default)]
struct Inbox(RefCell<VecDeque<Vec<ParsedMessage>>>, Notify);

impl Flow {
    /// `inherited` are the values of the steps before a load.
    pub fn new(script: &Rc<Script>, number: u64, inherited: Values) -> Self {
        let (messages, sessions, inbox) = Default::default();
        Self { script: script.clone(), number, values: inherited, has_own_last: false, messages, sessions, inbox }
    }

    /// Works out the scenario's `[values]`.
    pub fn begin(&self) -> Result<(), Mistake> {
        self.script.values.apply(self.scope())
    }

    pub fn scope(&self) -> Scope<'_> {
        Scope {
            lens: &self.script.lens,
            values: &self.values,
            previous: None,
            number: self.number,
            row: self.row(),
            messages: &self.messages,
        }
    }

    pub fn row(&self) -> Option<&Row> {
        let rows = &self.script.rows.all;
        rows.get((self.number - 1).checked_rem(rows.len() as u64)? as usize)
    }

    /// Whether conditions hold for the latest message. A value that cannot be worked out fits nothing.
    pub fn meets(&self, conditions: &Conditions) -> bool {
        matches!(conditions.unmet(self.last_message(), self.scope()), Ok(None))
    }

    fn last_message(&self) -> Option<&ParsedMessage> {
        self.messages.last().filter(|_| self.has_own_last).or(self.messages.iter().rfind(|message| !message.is_base()))
    }

    /// Applies a step's `save`, and says whether the step has now run often enough. `round` counts from 1.
    pub fn end_round(&self, step: &Step, compiled: &CompiledStep, round: usize) -> Result<bool, Error> {
        let (scope, source) = (self.scope(), &self.script.source);
        compiled.save.apply(scope).map_err(|mistake| mistake.error(source))?;
        let Some(until) = &compiled.until else { return Ok(round >= step.repeat.map_or(1, usize::from)) };
        let last = self.last_message();
        match until.unmet(last, scope).map_err(|mistake| mistake.error(source))? {
            Some(condition) if round >= step.repeat.map_or(MAX_ROUNDS, usize::from) => {
                let (wanted, found) = condition.contrast(last, scope);
                let found = if found.is_empty() { "nothing".into() } else { found.join(", ") };
                let text =
                    format!("{} still differs after {round} rounds\nwanted: {wanted}\nfound:  {found}", condition.key);
                Err(source.error(condition.span.clone(), text))
            }
            unmet => Ok(unmet.is_none()),
        }
    }

    pub fn user(&self) -> Option<&str> {
        self.messages.iter().find_map(ParsedMessage::user)
    }

    pub fn remember(&mut self, message: ParsedMessage) {
        self.messages.push(message);
        if self.messages.len() > MESSAGES_KEPT {
            let kind = |message: &'_ ParsedMessage| message.outline(&self.script.lens).title();
            let newest = self.messages.last().map(kind);
            let earlier =
                self.messages[..self.messages.len() - 1].iter().position(|message| Some(kind(message)) == newest);
            earlier.or((self.messages.len() > MAX_MESSAGES).then_some(0)).map(|place| self.messages.remove(place));
        }
    }

    /// A client's request. It goes on with the sender's open session in its application, or else begins one.
    pub fn diameter_request(
        &mut self,
        (send, request): (&CompiledSend, &DiameterRequest),
        origin: Identity<'_>,
        destination_realm: &str,
    ) -> Result<ParsedMessage, Mistake> {
        let (all, header) = (&self.script.sessions, request.header);
        let goes_on = request.credit_type.map_or(send.is_declared, |kind| !FIRST_OF_SESSION.contains(&kind));
        let open = self.sessions.iter().filter(|_| goes_on).rfind(|session| {
            let is_same =
                session.application.is_some_and(|own| request.fits_any_application() || own == header.application);
            is_same && session.sender == send.from && !session.has_ended.get()
        });
        let identifier = all.next_identifier();
        let fresh = if open.is_none() { all.fresh_id(origin.host, identifier) } else { Vec::new() };
        let envelope = Envelope {
            origin,
            destination_realm,
            destination_host: None,
            session: open.map_or(&fresh, |session| &session.id),
            application: open.and_then(|session| session.application),
            identifier,
        };
        let message = request.compose(&envelope, |id| if goes_on { all.next_number(id) } else { 0 }, self.scope())?;
        let parsed = ParsedMessage::of_diameter(&message);
        self.note_sent(send, &parsed);
        Ok(parsed)
    }

    /// Notes that a client has sent a request.
    pub fn note_sent(&mut self, send: &CompiledSend, request: &ParsedMessage) {
        let Some(id) = request.session() else { return };
        let all = &self.script.sessions;
        let own = self.sessions.iter().rposition(|session| *session.id == *id).map(|place| self.sessions.remove(place));
        let session = own.inspect(|session| _ = session.last_request.replace(request.clone())).unwrap_or_else(|| {
            let session = Rc::new(Session {
                id: id.into(),
                sender: send.from.clone(),
                application: request.diameter.as_ref().map(|message| message.header.application),
                last_request: request.clone().into(),
                next_number: Cell::new(0),
                has_ended: Cell::new(false),
                inbox: self.inbox.clone(),
                all: all.by_id.clone(),
            });
            all.by_id.borrow_mut().insert(session.id.clone(), Rc::downgrade(&session));
            session
        });
        // The scenario may use a Session-Id again.
        session.has_ended.set(false);
        session.follow(request);
        self.sessions.drain(..self.sessions.len().saturating_sub(MAX_SESSIONS));
        self.sessions.push(session);
    }

    /// The latest request that this client, or any, has sent in the protocol of a draft.
    pub fn last_request(&self, send: &CompiledSend) -> Option<ParsedMessage> {
        let fits = |session: &&Rc<Session>| {
            send.to.as_deref().is_none_or(|to| *to == *session.sender)
                && session.last_request.borrow().protocol == send.draft.protocol()
        };
        self.sessions.iter().rfind(fits).map(|session| session.last_request.borrow().clone())
    }

    /// Waits for a request of this kind in one of the flow's sessions, and gives it with its answer.
    pub async fn receive(&self, pattern: &str) -> Vec<ParsedMessage> {
        let Inbox(exchanges, arrived) = &*self.inbox;
        let fits =
            |exchange: &Vec<ParsedMessage>| exchange.iter().any(|message| message.is(pattern, &self.script.lens));
        loop {
            let place = exchanges.borrow().iter().position(fits);
            match place.and_then(|place| exchanges.borrow_mut().remove(place)) {
                Some(exchange) => return exchange,
                None => arrived.notified().await,
            }
        }
    }
}

impl Sessions {
    pub(super) fn new() -> Self {
        // RFC 6733 §3: an End-to-End Identifier must not come again within four minutes, even after a restart.
        Self { by_id: Rc::default(), epoch: rand::random(), last_identifier: Cell::new(rand::random()) }
    }

    pub fn next_identifier(&self) -> u32 {
        self.last_identifier.update(|last| last.wrapping_add(1));
        self.last_identifier.get()
    }

    /// RFC 6733 §8.8.
    pub fn fresh_id(&self, host: &str, identifier: u32) -> Vec<u8> {
        format!("{host};{};{identifier}", self.epoch).into_bytes()
    }

    /// A request that goes back to the sender of an earlier one, in that one's session.
    pub fn request_back(
        &self,
        request: &DiameterRequest,
        earlier: &Message,
        origin: Identity<'_>,
        scope: Scope<'_>,
    ) -> Result<ParsedMessage, Mistake> {
        let identifier = self.next_identifier();
        let fresh = self.fresh_id(origin.host, identifier);
        let envelope = Envelope::back_to(earlier, origin, &fresh, identifier);
        let parsed = ParsedMessage::of_diameter(&request.compose(&envelope, |id| self.next_number(id), scope)?);
        parsed.session().and_then(|id| self.find(id)).into_iter().for_each(|session| session.follow(&parsed));
        Ok(parsed)
    }

    /// Tells the flow in whose session a client has got a request. `exchange` is that request, and any answer to it.
    pub fn deliver(&self, receiver: &str, exchange: &[ParsedMessage]) {
        let session = exchange.first().and_then(ParsedMessage::session).and_then(|id| self.find(id));
        let Some(session) = session.filter(|session| *session.sender == *receiver) else { return };
        let Inbox(exchanges, arrived) = &*session.inbox;
        let mut exchanges = exchanges.borrow_mut();
        (exchanges.len() >= MAX_UNRECEIVED).then(|| exchanges.pop_front());
        exchanges.push_back(exchange.into());
        arrived.notify_one();
    }

    fn next_number(&self, id: &[u8]) -> u32 {
        self.find(id).map_or(0, |session| session.next_number.get())
    }

    fn find(&self, id: &[u8]) -> Option<Rc<Session>> {
        self.by_id.borrow().get(id)?.upgrade()
    }
}

impl Session {
    fn follow(&self, request: &ParsedMessage) {
        let number = request.diameter.as_ref().and_then(|message| message.number(avp::CC_REQUEST_NUMBER));
        number.into_iter().for_each(|number| self.next_number.set(number.wrapping_add(1)));
        self.has_ended.update(|has_ended| has_ended || request.ends_session());
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        // Another flow may have used the same identifier since.
        let mut all = self.all.borrow_mut();
        if all.get(&self.id).is_some_and(|known| known.strong_count() == 0) {
            all.remove(&self.id);
        }
    }
}
