//! The accounting server (RFC 6733 §9): it keeps records, makes them for a NAS that sends none, and copies them to a
//! charging function.

mod writer;

use std::sync::Arc;
use std::time::{Duration, Instant};

use panalab_common::access::{Host, KEY_SEPARATOR, Place, Sender};
use panalab_common::db::Database;
use panalab_common::db::radius_records::Translation;
use panalab_common::diameter::app::accounting::{self, RecordType, Usage, session_in_class};
use panalab_common::diameter::node::Request;
use panalab_common::diameter::{Builder, Command, Fault, Message, ResultCode, avp};
use panalab_common::nai;
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::usim::Imsi;
use tracing::info;
use writer::RecordWriter;

use crate::auth::{EndedSession, Engine, Session};
use crate::config::{AaaSetup, AccountingSetup};
use crate::dispatch::{Context, Event, PendingGrant, Reply, Role, Write, Written};
use crate::store::MAX_NAME;
use crate::store::records::{self, Filing};
use crate::store::sessions::{self, Selection};

const MAX_RECORD: usize = 16 << 10;

#[derive(Default)]
pub struct Accounting {
    setup: Option<AccountingSetup>,
}

impl Role for Accounting {
    fn configure(&mut self, _: &mut Context<'_>, setup: &AaaSetup) {
        self.setup.clone_from(&setup.accounting);
    }

    fn takes(&self, _: &Engine, request: &Request) -> bool {
        request.message.header.command == Command::ACCOUNTING
    }

    fn serve(&mut self, cx: &mut Context<'_>, request: Request) {
        if self.setup.is_none() {
            return cx
                .node
                .refuse(request, &Fault::new(ResultCode::APPLICATION_UNSUPPORTED, "this node has no [accounting]"));
        }
        // The node has checked a name with a realm already. A bare name is checked only if it is known here.
        let user = request.message.text(avp::USER_NAME).filter(|name| nai::realm(name).is_none());
        let user = user.filter(|name| name.parse::<Imsi>().is_ok() || cx.engine.settings().users.get(name).is_some());
        if let Some(Err(refusal)) = user.map(|name| request.scope.check_user(name)) {
            return cx.node.refuse(request, &Fault::new(ResultCode::AUTHORIZATION_REJECTED, refusal.detail));
        }
        let confirm = Reply::to(|_: &mut Self, cx, request: Request| {
            cx.emit(Event::UsageReported(request.message.clone(), request.via.clone()));
            let answer = accounting::answer(&cx.names.origin, &request.message, ResultCode::SUCCESS);
            cx.node.reply(request, answer);
        });
        self.store_record(cx, request, confirm);
    }

    fn handle(&mut self, cx: &mut Context<'_>, event: Event) -> Option<Event> {
        match event {
            Event::Grant(grant) => return Some(Event::Grant(self.add_to_grant(cx, grant))),
            Event::SessionEnded(mut ending) => {
                ending.writes.extend(self.own_stop_record(cx, &ending.ended));
                return Some(Event::SessionEnded(ending));
            }
            Event::StoreRecord(request, reply) if self.setup.is_none() => cx.reply(reply, request),
            Event::StoreRecord(request, reply) => self.store_record(cx, request, reply),
            Event::StoreRadiusRecord(translation, via, reply) => self.store_radius_record(cx, translation, via, reply),
            Event::OwnRecordStored(record, filing) => self.log_record(cx, &record, filing),
            other => return Some(other),
        }
        None
    }
}

impl Accounting {
    /// Replies once the record is on disk, or else refuses the request.
    fn store_record(&self, cx: &mut Context<'_>, request: Request, reply: Reply<Request>) {
        let (record, via, writer) = (request.message.clone(), request.via.clone(), self.writer(cx));
        let names = record.pick([avp::SESSION_ID, avp::USER_NAME]);
        if record.bytes().len() > MAX_RECORD || names.iter().flatten().any(|name| name.data.len() > MAX_NAME) {
            let text = format!("the record is longer than {MAX_RECORD} bytes, or a name in it than {MAX_NAME}");
            return cx.node.refuse(request, &Fault::new(ResultCode::RESOURCES_EXCEEDED, text));
        }
        let (subject, sender) = (record.text(avp::SESSION_ID).unwrap_or_default().to_owned(), request.sender());
        // Neither the record's own Session-Id nor the one in its Class may be another sender's.
        let in_class = session_in_class(&record).map(|id| (id.to_owned(), Place::Later));
        let (mut elsewhere, host) = (Vec::new(), sender.host.to_owned());
        for (id, place) in [(subject.clone(), records::place_of(&record))].into_iter().chain(in_class) {
            match cx.engine.key_of(&id, place, sender).map(|key| cx.engine.knows(&key)) {
                Err(error) => return cx.node.refuse(request, &error.into()),
                Ok(is_here) => elsewhere.extend((cx.names.cluster_member.is_some() && !is_here).then_some((id, place))),
            }
        }
        let job = move |database: &mut dyn Database| {
            for (id, place) in &elsewhere {
                let stored = sessions::find(database, &Selection::Session(id.clone()), "")?;
                let owner = |key: &str| {
                    let found = stored.iter().find(|session| session.id == key)?;
                    Some(Sender { host: &found.nas[0], via: &found.nas[2] })
                };
                let sender = Sender { host: &host, via: &via };
                if sender.session_key((id, *place), owner(id), |key| owner(key).is_some()).is_err() {
                    return Ok(Filing::Foreign);
                }
            }
            writer.keep(database, &record, &via)
        };
        cx.query(&subject, job, |role: &mut Self, cx, filing| {
            let fault = match filing {
                Ok(Filing::Foreign) => Fault::new(ResultCode::UNKNOWN_SESSION_ID, "the session is another node's"),
                Err(refusal) => Fault::new(ResultCode::OUT_OF_SPACE, refusal.reason.to_string()),
                Ok(filing) => {
                    role.log_record(cx, &request.message, filing);
                    return cx.reply(reply, request);
                }
            };
            cx.node.refuse(request, &fault);
        });
    }

    /// An access point's records are kept even without `[accounting]`. It would otherwise send them again and again.
    fn store_radius_record(
        &self,
        cx: &mut Context<'_>,
        translation: Box<Translation>,
        via: Host,
        reply: Reply<Result<(), Refusal>>,
    ) {
        let (writer, client, subject) = (self.writer(cx), via.clone(), translation.subject());
        let job = move |database: &mut dyn Database| match translation.run(database)? {
            Ok(record) => writer.keep(database, &record, &client).map(|filing| Ok((record, filing))),
            Err(refusal) => Ok(Err(refusal)),
        };
        cx.query(&subject, job, |role: &mut Self, cx, stored| {
            let outcome = stored.flatten().and_then(|(record, filing)| {
                if filing == Filing::Foreign {
                    return Err(
                        Reason::UnknownSession.because("its session's other records have come from another client")
                    );
                }
                role.log_record(cx, &record, filing);
                cx.emit(Event::UsageReported(record, via));
                Ok(())
            });
            cx.reply(reply, outcome);
        });
    }

    fn log_record(&self, cx: &mut Context<'_>, record: &Message, filing: Filing) {
        let [user, session_id] = [avp::USER_NAME, avp::SESSION_ID].map(|id| record.text(id).unwrap_or_default());
        let kind = RecordType(record.number(avp::ACCOUNTING_RECORD_TYPE).unwrap_or_default());
        if filing != Filing::New {
            cx.counters.count("duplicate", "");
            return info!(event = "duplicate", user, session_id, "the {kind} of {user} was recorded before");
        }
        cx.counters.count("recorded", "");
        info!(event = "recorded", user, session_id, r#type = %kind, "recorded the {kind} of {user}");
        if self.setup.as_ref().is_some_and(|setup| setup.forward_realm.is_some()) {
            cx.emit(Event::Posted);
        }
    }

    fn writer(&self, cx: &Context<'_>) -> RecordWriter {
        let realm = self.setup.as_ref().and_then(|setup| setup.forward_realm.clone());
        RecordWriter { origin: cx.names.cluster_origin.clone(), realm }
    }

    /// Whether `make_for` names the NAS, so that this server makes its records.
    fn makes_records_for(&self, nas: &str) -> bool {
        self.setup.iter().flat_map(|setup| &setup.make_for).any(|pattern| nai::fit(pattern, nas).is_some())
    }

    /// Asks the NAS for records, or makes the first record for a NAS that sends none.
    fn add_to_grant(&self, cx: &Context<'_>, mut grant: Box<PendingGrant>) -> Box<PendingGrant> {
        let is_access = cx.engine.session(&grant.key).is_none_or(Session::is_access);
        let Some(setup) = self.setup.as_ref().filter(|_| is_access) else { return grant };
        let Some(session) = cx.engine.session(&grant.key).filter(|session| self.makes_records_for(&session.nas.host))
        else {
            grant.accounting = Some(setup.policy);
            return grant;
        };
        let kind = if session.renewals == 0 { RecordType::START } else { RecordType::INTERIM };
        let (record, writer) = (self.own_record(cx, (&grant.key, session), kind, cx.now).finish(), self.writer(cx));
        grant.writes.push(Arc::new(move |database| writer.keep_own(database, &record)));
        grant
    }

    fn own_stop_record(
        &self,
        cx: &Context<'_>,
        EndedSession { key, session, cause, at, .. }: &EndedSession,
    ) -> Option<Write> {
        if !session.is_access() || !self.makes_records_for(&session.nas.host) {
            return None;
        }
        let record = self.own_record(cx, (key, session), RecordType::STOP, *at).number(avp::TERMINATION_CAUSE, cause.0);
        let (record, writer, is_confirmed) = (record.finish(), self.writer(cx), session.is_confirmed);
        Some(Arc::new(move |database| {
            // An unconfirmed grant has a start record only if its commit succeeded but was reported as failed.
            let has_start = is_confirmed || records::has_open_session(database, &record)?;
            if has_start { writer.keep_own(database, &record) } else { Ok(Written::Done(None)) }
        }))
    }

    fn own_record(&self, cx: &Context<'_>, (key, session): (&str, &Session), kind: RecordType, at: Instant) -> Builder {
        let origin = &cx.names.cluster_origin;
        // Outside a cluster a crash forgets a session's count of records, so the records then get a new Session-Id.
        let run = if cx.names.cluster_member.is_some() { 0 } else { cx.node.state_id() };
        let id = format!("{};{run:x};{}", origin.host, key.replace(KEY_SEPARATOR, ";"));
        let number = session.renewals.saturating_add((kind == RecordType::STOP).into());
        let record =
            accounting::request(origin, &id, (&origin.realm, &session.user), (kind, number), cx.store_time(at) / 1000);
        let seconds =
            (kind != RecordType::START).then(|| (at - session.since + Duration::from_millis(500)).as_secs() as u32);
        Usage { seconds, ..Usage::default() }.add_to(record).bytes(avp::NAS_IDENTIFIER, &*session.nas.host)
    }
}
