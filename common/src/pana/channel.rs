//! What both ends of a session do alike: sequence numbers, retransmission, duplicates and protection (RFC 5191 §5.2).
//!
//! Messages are kept in the clear and sealed each time that they leave. So one that is sent again after a new key has
//! come carries that key, and the two ends cannot lock each other out.

use std::borrow::Cow;
use std::time::Instant;

use rand::RngExt;

use super::Discard;
use super::keys::Association;
use super::message::{AvpCode, Builder, Flags, Header, Message, MessageType, SessionId};
use super::retransmit::{Retransmission, Timer};
use crate::Random;

/// The kind of a received message, according to its sequence number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Arrival {
    Request,
    /// A retransmission of the last request received.
    Duplicate,
    /// The answer to our outstanding request.
    Answer,
}

/// What a retransmission timer led to.
pub(super) enum Expiry {
    NotDue,
    Resend(Vec<u8>),
    GaveUp,
}

#[derive(Debug)]
struct Outstanding {
    header: Header,
    message: Vec<u8>,
    timer: Timer,
}

#[derive(Debug)]
pub(super) struct Channel {
    pub session: SessionId,
    pub association: Option<Association>,
    first_sequence: u32,
    next_sequence: u32,
    outstanding: Option<Box<Outstanding>>,
    last_answer: Option<(Header, Box<[u8]>)>,
    /// A request with AUTH has shown which number the other end is at.
    has_proven_sequence: bool,
}

/// A first sequence number. It leaves 2³¹ requests before the wrap that would repeat a cipher's nonce (RFC 6786 §4.1).
pub(super) fn initial_sequence(random: &mut Random) -> u32 {
    random.random::<u32>() >> 1
}

pub(super) fn nonce(length: usize, random: &mut Random) -> Vec<u8> {
    let mut nonce = vec![0; length];
    random.fill(&mut nonce[..]);
    nonce
}

/// Checks a message against an association, or against the lack of one.
pub(super) fn open<'a>(association: Option<&Association>, message: &Message<'a>) -> Result<Cow<'a, [u8]>, Discard> {
    match association {
        Some(association) => association.open(message),
        None if message.get(AvpCode::AUTH).or(message.get(AvpCode::ENCRYPTION_ENCAP)).is_some() => Err(Discard::NoKey),
        None => Ok(message.bytes().into()),
    }
}

impl Channel {
    pub fn new(session: SessionId, next_sequence: u32) -> Self {
        let (association, outstanding, last_answer, has_proven_sequence) = Default::default();
        Self {
            session,
            association,
            first_sequence: next_sequence,
            next_sequence,
            outstanding,
            last_answer,
            has_proven_sequence,
        }
    }

    /// Classifies a message by its sequence number, without changing any state.
    pub fn classify(&self, header: &Header) -> Result<Arrival, Discard> {
        if !header.is_request() {
            let answers = self.outstanding().is_some_and(|request| request.answer() == header.answer());
            return if answers { Ok(Arrival::Answer) } else { Err(Discard::Sequence) };
        }
        let since_first = |sequence: u32| sequence.wrapping_sub(self.first_sequence);
        match &self.last_answer {
            Some((last, _)) if header.answer() == *last => Ok(Arrival::Duplicate),
            // Requests before the key was installed could be forged, so the first request with AUTH may have any
            // sequence number. But both directions share one key, so reject a reflection of one of our own requests.
            _ if self.association.is_some() && !self.has_proven_sequence => {
                let is_ours = since_first(header.sequence) < since_first(self.next_sequence);
                if is_ours { Err(Discard::Sequence) } else { Ok(Arrival::Request) }
            }
            // The other end picks its first number at random.
            None => Ok(Arrival::Request),
            Some((last, _)) if header.sequence == last.sequence.wrapping_add(1) => Ok(Arrival::Request),
            Some(_) => Err(Discard::Sequence),
        }
    }

    /// How many times our outstanding request has been sent.
    pub fn transmissions(&self) -> u32 {
        self.outstanding.as_ref().map_or(0, |outstanding| outstanding.timer.sent)
    }

    /// The header of our outstanding request. There is at most one.
    pub fn outstanding(&self) -> Option<&Header> {
        self.outstanding.as_ref().map(|outstanding| &outstanding.header)
    }

    /// Our outstanding request, in the clear.
    pub fn outstanding_message(&self) -> Option<&[u8]> {
        self.outstanding.as_ref().map(|outstanding| &outstanding.message[..])
    }

    /// Sends a request, whose AVPs `fill` adds, and repeats it until [`Self::acknowledge`].
    pub fn request(
        &mut self,
        (kind, flags): (MessageType, Flags),
        timer: Timer,
        fill: impl FnOnce(Builder) -> Builder,
    ) -> Vec<u8> {
        let header =
            Header { kind, flags: flags | Flags::REQUEST, session: self.session, sequence: self.next_sequence };
        self.next_sequence = self.next_sequence.wrapping_add(1);
        let message = fill(Builder::new(header)).finish();
        let sealed = self.seal(&message);
        self.outstanding = Some(Box::new(Outstanding { header, message, timer }));
        sealed
    }

    pub fn acknowledge(&mut self) {
        self.outstanding = None;
    }

    /// Answers a request, and keeps the answer for its duplicates.
    pub fn answer(&mut self, request: &Header, fill: impl FnOnce(Builder) -> Builder) -> Vec<u8> {
        let message = fill(Builder::new(request.answer())).finish();
        let sealed = self.seal(&message);
        self.last_answer = Some((request.answer(), message.into()));
        self.has_proven_sequence = self.association.is_some();
        sealed
    }

    pub fn repeat_answer(&self) -> Option<Vec<u8>> {
        self.last_answer.as_ref().map(|(_, message)| self.seal(message))
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.outstanding.as_ref().map(|outstanding| outstanding.timer.due)
    }

    pub fn expire(&mut self, now: Instant, rule: &Retransmission, random: &mut Random) -> Expiry {
        let Some(mut outstanding) = self.outstanding.take_if(|outstanding| outstanding.timer.due <= now) else {
            return Expiry::NotDue;
        };
        if !outstanding.timer.again(now, rule, random) {
            return Expiry::GaveUp;
        }
        let sealed = self.seal(&outstanding.message);
        self.outstanding = Some(outstanding);
        Expiry::Resend(sealed)
    }

    fn seal(&self, message: &[u8]) -> Vec<u8> {
        self.association.as_ref().map_or_else(|| message.to_vec(), |association| association.seal(message))
    }
}
