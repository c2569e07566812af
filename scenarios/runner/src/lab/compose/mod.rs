//! Turns a step's `send` into the bytes of a message.

mod diameter;
mod radius;

use std::sync::Arc;

use panalab_common::config::{Error, Source, nearest};
use panalab_common::diameter::Dictionary;
use panalab_common::pana::message::{self as pana, AvpCode, SessionId};
use panalab_common::{eap, eapol};
use toml::{Table, Value};

use super::topology::ACCESS_REALM;
use crate::scenario::format::{Protocol, Send};
use crate::scenario::vocabulary;

pub const NOT_BY_HAND: &str = "a Mobile IPv6 message cannot be written by hand";
pub const DEFAULT_SENDER: &str = "tester";

pub struct Composer<'a> {
    pub source: &'a Source,
    pub send: &'a Send,
    pub dictionary: &'a Arc<Dictionary>,
    pub attributes: &'a panalab_common::radius::Dictionary,
}

impl Composer<'_> {
    pub fn sender(&self) -> &str {
        self.send.from.as_deref().unwrap_or(DEFAULT_SENDER)
    }

    pub fn protocol(&self) -> Protocol {
        vocabulary::protocol_of(&self.send.message)
    }

    pub fn check(&self) -> Result<(), Error> {
        match self.protocol() {
            Protocol::Pana => self.pana(SessionId(0), 0).map(drop),
            Protocol::Diameter => self.diameter("", 0).map(drop),
            Protocol::Radius => self.radius(0).map(drop),
            Protocol::Mobility => Err(self
                .source
                .error(self.send.message.span(), NOT_BY_HAND)
                .remedy("a fault can drop, repeat or change one of a node's")),
            Protocol::Eapol => self.eapol(Default::default(), 0).map(drop),
        }
    }

    /// `id` is the Identifier of a Success or Failure that the step does not spell out.
    pub fn eapol(&self, [source, destination]: [eapol::Mac; 2], id: u8) -> Result<Vec<u8>, Error> {
        const BODY: &str = "EAP-Payload";
        self.refuse_what_is_foreign()?;
        let (kind, code) = vocabulary::eapol_message(&self.send.message).ok_or_else(|| self.unknown_message())?;
        let mut body = match code {
            Some(code @ (eap::Code::SUCCESS | eap::Code::FAILURE)) => Some(vec![code.0, id, 0, 4]),
            Some(_) => None,
            None => Some(Vec::new()),
        };
        for (name, value) in each(&self.send.avps) {
            if !name.eq_ignore_ascii_case(BODY) {
                return Err(self.unknown_avp(name, [BODY].into_iter()));
            }
            body = Some(raw(value).ok_or_else(|| self.bad_value(name, value, std::iter::empty()))?);
        }
        let missing = || self.source.error(self.send.message.span(), "its packet is missing");
        let body = &body.ok_or_else(|| missing().remedy("add: avps.EAP-Payload = { hex = \"0201000501\" }"))?;
        Ok(eapol::Frame { destination, source, kind, body }.to_bytes())
    }

    fn refuse_what_is_foreign(&self) -> Result<(), Error> {
        let send = self.send;
        match send.omit.first().or(send.flags.as_ref()).or(send.append.as_ref()) {
            Some(key) => Err(self
                .source
                .error(key.span(), "this is only for PANA and Diameter")
                .remedy("a fault can `remove` or `set` a field")),
            None => Ok(()),
        }
    }

    /// `session` and `sequence` are used unless the step gives its own.
    pub fn pana(&self, session: SessionId, sequence: u32) -> Result<Vec<u8>, Error> {
        let send = self.send;
        let (kind, flags) = vocabulary::pana_message(&send.message).ok_or_else(|| self.unknown_message())?;
        let flags = self
            .flags(&pana::Flags::LETTERS)?
            .map_or(flags, |given| given.into_iter().fold(pana::Flags::NONE, |all, flag| all | flag));
        let is_sessionless = [pana::MessageType::CLIENT_INITIATION, pana::MessageType::RELAY].contains(&kind);
        let (session, sequence) = if is_sessionless { (0, 0) } else { (session.0, sequence) };
        let mut builder = pana::Builder::new(pana::Header {
            kind,
            flags,
            session: SessionId(send.session.unwrap_or(session)),
            sequence: send.sequence.unwrap_or(sequence),
        });
        for (name, value) in each(&send.avps) {
            let known = AvpCode::KNOWN.iter().copied().find(|code| code.to_string().eq_ignore_ascii_case(name));
            let code = known.or_else(|| name.strip_prefix("AVP-")?.parse().ok().map(AvpCode));
            let code =
                code.ok_or_else(|| self.unknown_avp(name, AvpCode::KNOWN.iter().filter_map(|code| code.name())))?;
            let data = match value {
                Value::String(text) => code.encode(text),
                other => number(other).or_else(|| raw(other)),
            };
            let names = code.named_values().into_iter().map(|(_, name)| name);
            builder = builder.bytes(code, &data.ok_or_else(|| self.bad_value(name, value, names))?);
        }
        let mut bytes = [builder.finish(), self.appendix()?].concat();
        let length = u16::try_from(bytes.len())
            .map_err(|_| self.source.error(send.avps.span(), "the message does not fit a datagram"))?;
        bytes[2..4].copy_from_slice(&length.to_be_bytes());
        Ok(bytes)
    }

    fn flags<T: Copy>(&self, known: &[(T, &str)]) -> Result<Option<Vec<T>>, Error> {
        let Some(letters) = &self.send.flags else { return Ok(None) };
        let flag = |letter: &str| {
            let unknown = || {
                self.source
                    .error(letters.span(), format!("unknown flag `{letter}`"))
                    .remedy(nearest(letter, known.iter().map(|(_, name)| *name)))
            };
            known.iter().find(|(_, name)| name.eq_ignore_ascii_case(letter)).map(|(flag, _)| *flag).ok_or_else(unknown)
        };
        letters.split_whitespace().map(flag).collect::<Result<_, _>>().map(Some)
    }

    fn appendix(&self) -> Result<Vec<u8>, Error> {
        let Some(text) = &self.send.append else { return Ok(Vec::new()) };
        unhex(text).ok_or_else(|| self.source.error(text.span(), "this is not bytes in hex"))
    }

    fn unknown_message(&self) -> Error {
        self.source
            .error(self.send.message.span(), format!("unknown message `{}`", *self.send.message))
            .remedy("write, for example, \"DER\" or \"PNR P\"")
    }

    fn unknown_avp<'k>(&self, name: &str, known: impl Iterator<Item = &'k str>) -> Error {
        let span = if self.send.avps.span().is_empty() { self.send.message.span() } else { self.send.avps.span() };
        self.source.error(span, format!("unknown AVP `{name}`")).remedy(nearest(name, known))
    }

    /// `names` are those of the AVP's values.
    fn bad_value<'k>(&self, name: &str, value: &Value, names: impl Iterator<Item = &'k str>) -> Error {
        let (names, any) = (Vec::from_iter(names), "any bytes can be given as { hex = \"00ff\" }");
        let remedy = match value.as_str() {
            Some(text) if !names.is_empty() => format!("{}\n{any}", nearest(text, names)),
            _ => any.into(),
        };
        self.source.error(self.send.avps.span(), format!("the value of {name} does not fit its type")).remedy(remedy)
    }
}

pub fn sender_host(sender: &str) -> String {
    format!("{sender}.{ACCESS_REALM}")
}

/// Each AVP of a table, with lists spread out.
fn each(avps: &Table) -> impl Iterator<Item = (&str, &Value)> {
    avps.iter().flat_map(|(name, value)| {
        value
            .as_array()
            .map_or(std::slice::from_ref(value), Vec::as_slice)
            .iter()
            .map(move |value| (name.as_str(), value))
    })
}

/// A text, a number or a time, as the codecs take it.
fn text(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Datetime(time) => Some(time.to_string()),
        Value::Table(_) | Value::Array(_) => None,
        other => Some(other.to_string()),
    }
}

/// In four bytes.
fn number(value: &Value) -> Option<Vec<u8>> {
    u32::try_from(value.as_integer()?).ok().map(|number| number.to_be_bytes().into())
}

fn raw(value: &Value) -> Option<Vec<u8>> {
    unhex(value.get("hex")?.as_str()?)
}

fn unhex(text: &str) -> Option<Vec<u8>> {
    hex::decode(text.split_whitespace().collect::<String>()).ok()
}
