//! What must be settled before a grant or an end is confirmed: credit, our own records, and the cluster's table.

use std::time::Instant;

use panalab_common::diameter::app::accounting::RecordType;
use panalab_common::diameter::app::eap;
use panalab_common::diameter::node::Request;
use panalab_common::diameter::{Fault, ResultCode, avp};
use panalab_common::refusal::{Reason, Refusal};
use tracing::info;

use crate::role::eap::{Confirmation, Grant};
use crate::server::Server;
use crate::sessions::Ended;
use crate::store::{Database, sessions};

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
                Confirmation::End(request, answer) => {
                    let id = request.message.text(avp::SESSION_ID).unwrap_or_default().to_owned();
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
        let (record, shared) = (self.own_record(now, &grant.id, session, (kind, None)), self.share(now, &grant.id));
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
        info!(event = "rejected", user = &*user, reason, session_id = &*id, "rejected {user} after all: {refusal}");
        self.eap.refuse(&id);
        let is_settled = matches!(refusal.reason, Reason::NoCredit | Reason::NoAccount);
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
        let Ended { id, session, cause, at } = &ended;
        // One that was never confirmed has no record to end.
        let record =
            self.own_record(*at, id, session, (RecordType::STOP, Some(*cause))).filter(|_| session.is_confirmed);
        let node = self.cluster.as_mut().map(|cluster| {
            cluster.ending.insert(id.clone());
            cluster.node.clone()
        });
        if record.is_none() && node.is_none() {
            return;
        }
        // Our copy may have run out while another node renewed the session.
        let (copying, id, is_ours_only) = (self.copying(), id.clone(), session.expires.is_some_and(|end| end <= *at));
        let subject = id.clone();
        let work = move |database: &mut dyn Database| {
            let is_gone = node
                .as_deref()
                .map_or(Ok(true), |node| sessions::remove(database, &id, is_ours_only.then_some(node)))?;
            record.as_ref().filter(|_| is_gone).map(|record| copying.keep_own(database, record)).transpose()
        };
        self.store.submit(now, &subject, work, |server, now, outcome| match outcome {
            Ok(filed) => {
                server.cluster.iter_mut().for_each(|cluster| _ = cluster.ending.remove(&ended.id));
                filed.into_iter().for_each(|(record, filing)| server.note_record(now, &record, filing));
            }
            Err(_) => server.later(|server, now| server.bury(now, ended)),
        });
    }
}
