//! Builds messages. The flags of each AVP come from the dictionary.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use super::message::VERSION;
use super::{Avp, AvpId, Dictionary, Experimental, HEADER, Header, Message, Status, avp};

/// A message under construction.
#[derive(Debug)]
pub struct Builder {
    dictionary: Arc<Dictionary>,
    header: Header,
    bytes: Vec<u8>,
}

impl Builder {
    pub fn new(dictionary: &Arc<Dictionary>, header: Header) -> Self {
        let mut bytes = Vec::with_capacity(384);
        bytes.resize(HEADER, 0);
        Self { dictionary: dictionary.clone(), header, bytes }
    }

    /// Starts from a message's AVPs, byte for byte, under another header.
    pub fn copying(dictionary: &Arc<Dictionary>, header: Header, message: &Message) -> Self {
        let mut bytes = Vec::with_capacity(message.bytes().len() + 64);
        bytes.extend_from_slice(message.bytes());
        Self { dictionary: dictionary.clone(), header, bytes }
    }

    /// Adds an AVP as it is, flags included.
    #[inline]
    pub fn avp(mut self, avp: Avp<'_>) -> Self {
        avp.write(&mut self.bytes);
        self
    }

    pub fn avps<'a>(self, avps: impl IntoIterator<Item = Avp<'a>>) -> Self {
        avps.into_iter().fold(self, Self::avp)
    }

    /// Adds AVPs that are encoded already, or any other bytes.
    pub fn encoded(mut self, avps: &[u8]) -> Self {
        self.bytes.extend_from_slice(avps);
        self
    }

    #[inline]
    pub fn bytes(self, id: AvpId, data: impl AsRef<[u8]>) -> Self {
        let flags = self.dictionary.flags(id);
        self.avp(Avp { id, flags, data: data.as_ref() })
    }

    /// One AVP for each value; so none for `None`.
    pub fn each(self, id: AvpId, values: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        values.into_iter().fold(self, |builder, data| builder.bytes(id, data))
    }

    #[inline]
    pub fn number(self, id: AvpId, value: u32) -> Self {
        self.bytes(id, value.to_be_bytes())
    }

    /// One AVP for each number; so none for `None`.
    pub fn numbers(self, id: AvpId, values: impl IntoIterator<Item = u32>) -> Self {
        values.into_iter().fold(self, |builder, value| builder.number(id, value))
    }

    /// An Unsigned64, if there is one.
    pub fn large_number(self, id: AvpId, value: Option<u64>) -> Self {
        self.each(id, value.map(u64::to_be_bytes))
    }

    /// A time in whole seconds, if there is one.
    pub fn seconds(self, id: AvpId, time: Option<Duration>) -> Self {
        self.numbers(id, time.map(|time| time.as_secs().try_into().unwrap_or(u32::MAX)))
    }

    pub fn address(self, id: AvpId, address: IpAddr) -> Self {
        match address.to_canonical() {
            IpAddr::V4(address) => self.bytes(id, [&[0, 1][..], &address.octets()].concat()),
            IpAddr::V6(address) => self.bytes(id, [&[0, 2][..], &address.octets()].concat()),
        }
    }

    #[inline]
    pub fn status(self, status: Status) -> Self {
        match status {
            Status::Base(code) => self.number(avp::RESULT_CODE, code.0),
            Status::Experimental(code) => self.group(avp::EXPERIMENTAL_RESULT, |group| {
                group.number(avp::VENDOR_ID, Experimental::VENDOR).number(avp::EXPERIMENTAL_RESULT_CODE, code.0)
            }),
        }
    }

    /// A grouped AVP, whose members `fill` adds.
    pub fn group(self, id: AvpId, fill: impl FnOnce(Self) -> Self) -> Self {
        let start = self.bytes.len();
        let mut builder = fill(self);
        let members = builder.bytes.split_off(start);
        builder.bytes(id, members)
    }

    /// Whether the message has such an AVP so far.
    pub fn has(&self, id: AvpId) -> bool {
        Avp { id, flags: 0, data: &self.bytes[HEADER..] }.data_in(id).is_some()
    }

    pub(super) fn dictionary(&self) -> &Dictionary {
        &self.dictionary
    }

    /// The length of the message so far.
    pub fn length(&self) -> usize {
        self.bytes.len()
    }

    pub fn finish(mut self) -> Message {
        let Header { flags, command, application, hop_by_hop, end_to_end } = self.header;
        let first = u32::from(VERSION) << 24 | self.bytes.len() as u32 & 0xff_ffff;
        let words = [first, u32::from(flags.0) << 24 | command.0 & 0xff_ffff, application.0, hop_by_hop, end_to_end];
        for (place, word) in self.bytes.chunks_exact_mut(4).zip(words) {
            place.copy_from_slice(&word.to_be_bytes());
        }
        Message::built(self.header, self.bytes)
    }
}
