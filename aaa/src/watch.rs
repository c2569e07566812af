//! What must be settled before a grant or an end is confirmed: credit, our own records, and the cluster's table.

use std::time::Instant;

use panalab_common::diameter::app::accounting::RecordType;
use panalab_common::diameter::app::eap;
use panalab_common::diameter::node::Request;
use panalab_common::diameter::ownership::session_id;
use panalab_common::diameter::{Fault, ResultCode, avp};
use panalab_common::refusal::{Reason, Refusal};
use tracing::info;

use crate::role::eap::{Confirmation, Grant};
use crate::role::sim::is_gateway;
use crate::server::Server;
use crate::sessions::Ended;
use crate::store::{Database, clock, records, sessions};

impl Server {
    /// Does what the EAP server has left to be done, and says whether there was anything.
    pub fn tend_sessions(&mut self, now: Instant) -> bool {
        let (ended, confirmations) = (self.eap.take_ended(), std::mem::take(&mut self.eap.confirmations));
        let was_busy = !ended.is_empty() || !confirmations.is_empty();
        for ended in ended {
            self.close_meter(now, &ended);
            self.bury(now, ended);
        }
        for confirmation in confirmations {
            match confirmation {
                Confirmation::Grant(grant) => self.charge(now, grant),
                // Jobs of one subject run in order, so this one ends when the session's last has.
                Confirmation::End(id, request, answer) => {
                    self.store.submit(now, &id, |_| Ok(()), |server, _, _| server.diameter.node.reply(request, answer));
                }
            }
        }
        was_busy
    }

    /// Answers once the session is in the store, with the record that we make of it.
    pub fn commit(&mut self, now: Instant, grant: Grant) {
        let Some(session) = self.eap.session(&grant.id) else {
            return self.deny(grant, Reason::UnknownSession.because("the session has ended in the meantime"));
        };
        let kind = if session.renewals == 0 { RecordType::START } else { RecordType::INTERIM };
        let (record, shared) =
            (self.own_record((now, clock()), &grant.id, session, (kind, None)), self.share(now, &grant.id));
        if record.is_none() && shared.is_none() {
            return self.diameter.node.reply(grant.request, grant.answer);
        }
        let (copying, id) = (self.copying(), grant.id.clone());
        let work = move |database: &mut dyn Database| {
            shared.iter().try_for_each(|shared| sessions::save(database, shared))?;
            record.as_ref().map(|record| copying.keep_own(database, record)).transpose()
        };
        self.store.submit(now, &id, work, |server, now, outcome| match outcome {
            Ok(filed) => {
                server.eap.sessions_with(&grant.id).confirm(&grant.id);
                filed.into_iter().for_each(|(record, filing)| server.note_record(now, &record, filing));
                server.diameter.node.reply(grant.request, grant.answer);
            }
            Err(refusal) => server.deny(grant, refusal),
        });
    }

    pub fn deny(&mut self, Grant { id, request, failure, .. }: Grant, refusal: Refusal) {
        let (user, reason) =
            (self.eap.session(&id).map(|session| session.user.clone()).unwrap_or_default(), refusal.reason.code());
        self.counters.count("rejected", reason);
        info!(
            event = "rejected",
            user = &*user,
            reason,
            session_id = session_id(&id),
            "rejected {user} after all: {refusal}"
        );
        self.eap.refuse(&id);
        let is_settled = matches!(refusal.reason, Reason::NoCredit | Reason::NoAccount | Reason::InvalidMessage);
        let code = if is_settled { ResultCode::AUTHORIZATION_REJECTED } else { ResultCode::UNABLE_TO_COMPLY };
        let answer = eap::answer(&self.diameter.node, &request, code).each(avp::EAP_PAYLOAD, failure);
        self.diameter.node.reply(request, answer);
    }

    /// RFC 6733 §7.1.3: the sender then tries another server.
    pub fn refuse_for_now(&mut self, request: Request, refusal: &Refusal) {
        self.diameter.node.refuse(
            request,
            &Fault::new(ResultCode::TOO_BUSY, "").explained_by(refusal.reason.because(refusal.reason.to_string())),
        );
    }

    fn bury(&mut self, now: Instant, ended: Ended) {
        let Ended { id, session, cause, at, time, has_expired } = &ended;
        let record = self.own_record((*at, *time), id, session, (RecordType::STOP, Some(*cause)));
        let node = self.cluster.as_mut().map(|cluster| {
            cluster.ending.insert(id.clone());
            cluster.node.clone()
        });
        if record.is_none() && node.is_none() {
            return self.tell_gateway(now, &ended);
        }
        // Our copy may have run out while another node renewed the session.
        let (copying, id, is_ours_only, is_confirmed) =
            (self.copying(), id.clone(), *has_expired, session.is_confirmed);
        let subject = id.clone();
        let work = move |database: &mut dyn Database| {
            let is_gone = node
                .as_deref()
                .map_or(Ok(true), |node| sessions::remove(database, &id, is_ours_only.then_some(node)))?;
            match record.as_ref().filter(|_| is_gone) {
                // A grant that was never confirmed has a start record only if a commit failed after it had been made.
                Some(record) if is_confirmed || records::has_open_session(database, record)? => {
                    Ok((is_gone, Some(copying.keep_own(database, record)?)))
                }
                _ => Ok((is_gone, None)),
            }
        };
        self.store.submit(now, &subject, work, |server, now, outcome| match outcome {
            Ok((is_gone, filed)) => {
                server.cluster.iter_mut().for_each(|cluster| _ = cluster.ending.remove(&ended.id));
                filed.into_iter().for_each(|(record, filing)| server.note_record(now, &record, filing));
                is_gone.then(|| server.tell_gateway(now, &ended));
            }
            Err(_) => server.later(|server, now| server.bury(now, ended)),
        });
    }

    /// A gateway that has let a session run out without an STR still has its tunnel.
    fn tell_gateway(&mut self, now: Instant, Ended { id, session, has_expired, .. }: &Ended) {
        if *has_expired && is_gateway(session.application) && self.eap.session(id).is_none() {
            self.abort_ended(now, id, session);
        }
    }
}
