//! What is known of a credit session from its earlier requests: whose it is, and which requests have been served.

use panalab_common::access::{Place, Sender};
use panalab_common::diameter::app::credit::RequestType;
use panalab_common::diameter::{Builder, Fault, Flags, Message, ResultCode, avp};

use super::CreditJob;
use crate::store::accounts::{self, CreditSession, Holder, Served};
use crate::store::{Error, clock, copies};

/// RFC 6733 §3: for how many milliseconds a request may come again without its T bit.
const RETRANSMISSION_WINDOW: i64 = 240_000;

impl CreditJob<'_> {
    /// Finds the sender's own session with the request's Session-Id, and gives the account that it has used.
    pub(super) fn claim_session(&mut self, number: u32) -> Result<Result<Option<String>, Fault>, Error> {
        let [host, _, via] = self.client.clone();
        let sender = Sender { host: &host, via: &via };
        let mut holder = accounts::holder(self.database, &self.session)?;
        let apart = CreditSession { id: sender.private_key(&self.session.id), ..self.session };
        let is_own = holder
            .as_ref()
            .is_some_and(|holder| sender_of(holder, &via).via == via && sender.is(sender_of(holder, &via)));
        let private = if is_own { None } else { accounts::holder(self.database, &apart)? };
        let place =
            if matches!(self.kind, RequestType::INITIAL | RequestType::EVENT) { Place::First } else { Place::Later };
        let plain = holder.as_ref().map(|holder| sender_of(holder, &via));
        match sender.session_key((&self.session.id, place), plain, |_| private.is_some()) {
            Err(error) => return Ok(Err(error.into())),
            Ok(key) if key == apart.id => (self.session, holder) = (apart, private),
            Ok(_) => {}
        }
        if let Some(holder) = holder.as_ref().filter(|_| self.kind == RequestType::INITIAL) {
            let begins_anew = match accounts::served(self.database, &self.session, number)? {
                Some(earlier) => !self.is_copy(&earlier) || self.is_late_for(&earlier),
                None => sender.overrules(sender_of(holder, &via)) && self.session.sub_session.is_none(),
            };
            if begins_anew {
                accounts::forget(self.database, &self.session)?;
                return Ok(Ok(None));
            }
        }
        Ok(Ok(holder.and_then(|holder| holder.account)))
    }

    /// The answer that this request was given before, if it is a copy.
    pub(super) fn earlier_answer(&mut self, number: u32) -> Result<Option<Builder>, Error> {
        let earlier = accounts::served(self.database, &self.session, number)?.filter(|earlier| self.is_copy(earlier));
        Ok(earlier.and_then(|earlier| Message::parse(earlier.answer.into())).map(|earlier| {
            let rest = earlier.avps().skip_while(|avp| avp.id != avp::CC_REQUEST_NUMBER).skip(1);
            let answer = self.answer(earlier.result().unwrap_or(ResultCode::SUCCESS));
            answer.avps(rest.filter(|avp| avp.id != avp::CC_SUB_SESSION_ID))
        }))
    }

    /// `closed` is the account, if the request has ended the session.
    pub(super) fn keep_answer(&mut self, number: u32, closed: Option<&str>, answer: &Message) -> Result<(), Error> {
        // Only the time of a session can be refunded, and not that of a direct debit.
        let debited = if self.kind == RequestType::EVENT { 0 } else { self.used[0] as i64 };
        let (answer, digest) = (answer.bytes().to_vec(), Some(self.digest().into()));
        let served = Served { answer, digest, time: clock() };
        let sender = Sender { host: &self.client[0], via: &self.client[2] };
        accounts::keep_answer(
            self.database,
            (&self.session, number),
            (sender, closed),
            (&served, debited - self.refunded),
        )
    }

    /// RFC 8506 §8.2: within a session, the number tells requests apart. But a client that has restarted may use a
    /// Session-Id again, so a request that begins something must also have the same content.
    fn is_copy(&self, earlier: &Served) -> bool {
        let kind = Message::parse(earlier.answer.clone().into()).and_then(|answer| answer.number(avp::CC_REQUEST_TYPE));
        let begins = matches!(self.kind, RequestType::INITIAL | RequestType::EVENT);
        kind == Some(self.kind.0) && (!begins || earlier.digest.as_ref().is_none_or(|digest| *digest == self.digest()))
    }

    /// Whether an initial request that equals the earlier one comes too late to be a retransmission of it.
    fn is_late_for(&self, earlier: &Served) -> bool {
        let is_late =
            !self.request.header.flags.has(Flags::RETRANSMITTED) && clock() - earlier.time > RETRANSMISSION_WINDOW;
        is_late && self.request.get(avp::EVENT_TIMESTAMP).is_none()
    }

    fn digest(&self) -> [u8; 16] {
        copies::digest(self.request, &[])
    }
}

/// Where the holder's peer is not known, only the Origin-Host is compared.
fn sender_of<'a>(holder: &'a Holder, via: &'a str) -> Sender<'a> {
    Sender { host: &holder.origin, via: holder.via.as_deref().unwrap_or(via) }
}
