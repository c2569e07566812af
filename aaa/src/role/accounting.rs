//! The accounting server (RFC 6733 §9): it keeps records, makes them for a NAS that sends none, and copies them to a
//! charging function.

use std::time::{Duration, Instant};

use panalab_common::db::outbox::{self, Courier, Outbox, Posting, Ticket};
use panalab_common::diameter::app::Origin;
use panalab_common::diameter::app::accounting::{self, RecordType, Usage};
use panalab_common::diameter::app::session::TerminationCause;
use panalab_common::diameter::node::Request;
use panalab_common::diameter::ownership::{KEY_SEPARATOR, Place, Sender, session_id};
use panalab_common::diameter::{Application, Avp, Builder, Fault, Flags, Header, Message, ResultCode, avp};
use panalab_common::nai;
use panalab_common::usim::Imsi;
use tracing::info;

use crate::config::AccountingSetup;
use crate::server::Server;
use crate::sessions::Session;
use crate::store::records::{self, Filing, place_of};
use crate::store::sessions::{self, Choice};
use crate::store::{Database, Error, MAX_NAME, Store};

/// A Class that begins so names the session that was authorized. A NAS echoes it in all its records.
pub const CLASS: &str = "session:";
const MAX_RECORD: usize = 16 << 10;

/// All that the store's thread needs in order to keep a record.
pub struct Copying {
    pub origin: Origin,
    /// That of the charging function.
    realm: Option<String>,
}

impl Copying {
    pub fn keep(&self, database: &mut dyn Database, record: &Message, via: &str) -> Result<Filing, Error> {
        let filing = records::file(database, record, via)?;
        if let Some(realm) = self.realm.as_ref().filter(|_| filing == Filing::New) {
            let header = Header {
                flags: Flags::REQUEST | Flags::PROXIABLE,
                application: Application::ACCOUNTING,
                ..record.header
            };
            let is_of_its_way = |avp: &Avp<'_>| {
                matches!(
                    avp.id,
                    avp::DESTINATION_HOST
                        | avp::DESTINATION_REALM
                        | avp::PROXY_INFO
                        | avp::ROUTE_RECORD
                        | avp::ACCT_APPLICATION_ID
                )
            };
            let copy =
                Builder::new(&self.origin.dictionary, header).avps(record.avps().filter(|avp| !is_of_its_way(avp)));
            let copy = copy.bytes(avp::DESTINATION_REALM, realm).number(avp::ACCT_APPLICATION_ID, header.application.0);
            outbox::post(database, &copy.finish(), Posting::Now)?;
        }
        Ok(filing)
    }

    pub fn keep_own(&self, database: &mut dyn Database, record: &Message) -> Result<(Message, Filing), Error> {
        Ok((record.clone(), self.keep(database, record, &self.origin.host)?))
    }
}

impl Server {
    pub fn serve_accounting(&mut self, now: Instant, request: Request) {
        if self.eap.settings.accounting.is_none() {
            return self
                .diameter
                .node
                .refuse(request, &Fault::new(ResultCode::APPLICATION_UNSUPPORTED, "this node has no [accounting]"));
        }
        // A name with a realm has been checked already, and a bare one counts only if it is known here.
        let user = request.message.text(avp::USER_NAME).filter(|name| nai::realm(name).is_none());
        let user = user.filter(|name| name.parse::<Imsi>().is_ok() || self.eap.settings.users.get(name).is_some());
        if let Some(Err(refusal)) = user.map(|name| request.scope.check_user(name)) {
            return self.diameter.node.refuse(request, &Fault::new(ResultCode::AUTHORIZATION_REJECTED, refusal.detail));
        }
        let id = self.authorized_session(&request);
        match self.prepaid.setup.as_ref().is_some_and(|setup| setup.reads_records) && !self.eap.knows(&id) {
            true => self.recall(now, Choice::Session(session_id(&id).to_owned()), |server, now, _| {
                server.take_record(now, request)
            }),
            false => self.take_record(now, request),
        }
    }

    fn take_record(&mut self, now: Instant, request: Request) {
        self.find_baseline(now, &self.authorized_session(&request), &request.message);
        self.keep_record(now, request, |server, now, request| {
            server.count_usage(now, &server.authorized_session(&request), &request);
            let answer = accounting::answer(&server.origin, &request.message, ResultCode::SUCCESS);
            server.diameter.node.reply(request, answer);
        });
    }

    /// Calls `then` once the record is on disk, or else refuses it.
    pub fn keep_record(
        &mut self,
        now: Instant,
        request: Request,
        then: impl FnOnce(&mut Self, Instant, Request) + Send + 'static,
    ) {
        let (record, via, copying) = (request.message.clone(), request.via.clone(), self.copying());
        let names = record.pick([avp::SESSION_ID, avp::USER_NAME]);
        if record.bytes().len() > MAX_RECORD || names.iter().flatten().any(|name| name.data.len() > MAX_NAME) {
            let text = format!("the record is longer than {MAX_RECORD} bytes, or a name in it than {MAX_NAME}");
            return self.diameter.node.refuse(request, &Fault::new(ResultCode::RESOURCES_EXCEEDED, text));
        }
        let (subject, sender) = (record.text(avp::SESSION_ID).unwrap_or_default().to_owned(), request.sender());
        // The record's own Session-Id, and that in its Class, must not be another sender's.
        let ids =
            [Some((subject.clone(), place_of(&record))), class_of(&record).map(|id| (id.to_owned(), Place::Later))];
        let (mut elsewhere, host) = (Vec::new(), sender.host.to_owned());
        for (id, place) in ids.into_iter().flatten() {
            match self.eap.key_of((&id, place), sender).map(|key| self.eap.knows(&key)) {
                Err(fault) => return self.diameter.node.refuse(request, &fault),
                Ok(is_here) => elsewhere.extend((self.cluster.is_some() && !is_here).then_some((id, place))),
            }
        }
        let work = move |database: &mut dyn Database| {
            for (id, place) in &elsewhere {
                let shared = sessions::find(database, &Choice::Session(id.clone()), "")?;
                let holder = |key: &str| {
                    let found = shared.iter().find(|session| session.id == key)?;
                    Some(Sender { host: &found.nas[0], via: &found.nas[2] })
                };
                let sender = Sender { host: &host, via: &via };
                if sender.session_key((id, *place), holder(id), |key| holder(key).is_some()).is_err() {
                    return Ok(Filing::Foreign);
                }
            }
            copying.keep(database, &record, &via)
        };
        self.store.submit(now, &subject, work, |server, now, filing| {
            let fault = match filing {
                Ok(Filing::Foreign) => Fault::new(ResultCode::UNKNOWN_SESSION_ID, "the session is another node's"),
                Err(refusal) => Fault::new(ResultCode::OUT_OF_SPACE, refusal.reason.to_string()),
                Ok(filing) => {
                    server.note_record(now, &request.message, filing);
                    return then(server, now, request);
                }
            };
            server.diameter.node.refuse(request, &fault);
        });
    }

    /// The key of the session that a record is about. It is empty if that session is another sender's.
    fn authorized_session(&self, request: &Request) -> String {
        let id = class_of(&request.message).or(request.message.text(avp::SESSION_ID)).unwrap_or_default();
        // A session that has just ended may still be metered, under the key that it had.
        let private = request.sender().private_key(id);
        let key = || self.eap.key_of((id, Place::First), request.sender()).unwrap_or_default().into_owned();
        if self.prepaid.is_metering(&private) { private } else { key() }
    }

    pub fn note_record(&mut self, now: Instant, record: &Message, filing: Filing) {
        let [user, session] = [avp::USER_NAME, avp::SESSION_ID].map(|id| move || record.text(id).unwrap_or_default());
        let kind = || RecordType(record.number(avp::ACCOUNTING_RECORD_TYPE).unwrap_or_default());
        if filing == Filing::New {
            self.counters.count("recorded", "");
            info!(event = "recorded", user = user(), session_id = session(), r#type = %kind(), "recorded the {} of {}", kind(), user());
            self.wake_outbox(now);
        } else {
            self.counters.count("duplicate", "");
            info!(
                event = "duplicate",
                user = user(),
                session_id = session(),
                "the {} of {} was recorded before",
                kind(),
                user()
            );
        }
    }

    pub fn copying(&self) -> Copying {
        Copying {
            origin: self.voice.clone(),
            realm: self.eap.settings.accounting.as_ref().and_then(|setup| setup.forward_realm.clone()),
        }
    }

    pub fn wake_outbox(&mut self, now: Instant) {
        if self.eap.settings.accounting.as_ref().is_some_and(|setup| setup.forward_realm.is_some()) {
            self.outbox.wake(now);
        }
    }

    /// None unless we make the records of the session's NAS.
    pub fn own_record(
        &self,
        (at, time): (Instant, i64),
        id: &str,
        session: &Session,
        (kind, cause): (RecordType, Option<TerminationCause>),
    ) -> Option<Message> {
        self.eap.settings.accounting.as_ref().filter(|setup| is_silent(setup, &session.nas.host))?;
        // Outside a cluster a restart forgets a session's count, so its records must begin anew under another name.
        let run = if self.cluster.is_some() { 0 } else { self.run };
        let name = format!("{};{run:x};{}", self.voice.host, id.replace(KEY_SEPARATOR, ";"));
        let number = session.renewals.saturating_add(cause.is_some().into());
        let record =
            accounting::request(&self.voice, &name, (&self.voice.realm, &session.user), (kind, number), time / 1000);
        let seconds =
            (kind != RecordType::START).then(|| (at - session.since + Duration::from_millis(500)).as_secs() as u32);
        let record =
            Usage { seconds, ..Usage::default() }.add_to(record).bytes(avp::NAS_IDENTIFIER, &*session.nas.host);
        Some(record.numbers(avp::TERMINATION_CAUSE, cause.map(|cause| cause.0)).finish())
    }
}

impl Courier for Server {
    fn outbox(&mut self) -> (&mut Outbox, &mut Store<Self>) {
        (&mut self.outbox, &mut self.store)
    }

    fn carry(&mut self, now: Instant, ticket: Ticket) {
        let request = ticket.request.clone();
        let then = |server: &mut Self, now, answer| outbox::conclude(server, now, ticket, answer);
        match request.header.application {
            Application::CREDIT => self.ask_credit(now, request, then),
            _ => self.send(now, self.origin.copy(&request), None, |server, now, answer| {
                then(server, now, answer.map(|answer| answer.message))
            }),
        }
    }
}

/// Whether a NAS is one that sends no records.
pub fn is_silent(setup: &AccountingSetup, nas: &str) -> bool {
    setup.make_for.iter().any(|pattern| nai::fit(pattern, nas).is_some())
}

/// The Session-Id in the record's Class.
fn class_of(record: &Message) -> Option<&str> {
    record.all(avp::CLASS).find_map(|class| class.text()?.strip_prefix(CLASS))
}
