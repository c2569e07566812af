//! A hand-written PANA message.

use std::ops::Range;

use panalab_common::config::Error;
use panalab_common::pana::message::{AvpCode, Builder, Flags, Header, MessageType, SessionId};

use super::eap::Content;
use super::{bytes_of, number, unfit};
use crate::scenario::send::Send;
use crate::scenario::vocabulary;
use crate::scenario::written::{Entries, Written};
use crate::script::template::{Datum, raw};
use crate::script::{Mistake, Names, Scope, Trouble, Value};

pub struct PanaMessage {
    kind: MessageType,
    flags: Flags,
    session: Option<u32>,
    sequence: Option<u32>,
    avps: PanaAvps,
    appendix: Option<Datum>,
    span: Range<usize>,
}

pub struct PanaAvps(Vec<(AvpCode, Content)>);

impl Names<'_> {
    pub(super) fn pana_message(&mut self, send: &Send) -> Result<PanaMessage, Error> {
        let (kind, usual) =
            vocabulary::pana_message(&send.message).ok_or_else(|| self.unknown_message(&send.message))?;
        let given = self.flags(&send.flags, &Flags::LETTERS)?;
        let flags = given.map_or(usual, |given| given.into_iter().fold(Flags::NONE, |all, flag| all | flag));
        let (avps, appendix) = (self.pana_avps(&send.avps)?, self.hex_key(&send.append)?);
        Ok(PanaMessage {
            kind,
            flags,
            session: send.session,
            sequence: send.sequence,
            avps,
            appendix,
            span: send.avps.span(),
        })
    }

    pub fn pana_avps(&mut self, table: &Entries) -> Result<PanaAvps, Error> {
        let mut all = Vec::new();
        for (name, written) in table.spread() {
            let known = AvpCode::KNOWN.iter().copied().find(|code| code.to_string().eq_ignore_ascii_case(name));
            let code = known.or_else(|| name.strip_prefix("AVP-")?.parse().ok().map(AvpCode));
            let code =
                code.ok_or_else(|| self.unknown_avp(name, AvpCode::KNOWN.iter().filter_map(|code| code.name())))?;
            let content = match &**written {
                _ if let Some(digits) = raw(written) => Content::Datum(self.hex_datum(digits, Ok)?),
                Written::Table(table) if code == AvpCode::EAP_PAYLOAD => {
                    Content::Eap(Box::new(self.eap_packet(table)?))
                }
                _ => {
                    let (name, template) = (name.to_string(), self.template(written)?);
                    Content::Datum(self.datum(template, move |value| {
                        let data = match value {
                            Value::Number(value) => number(*value),
                            Value::Bytes(bytes) => Some(bytes.to_vec()),
                            other => code.encode(&other.text()),
                        };
                        data.ok_or_else(|| {
                            unfit(&name, &value.text(), code.named_values().into_iter().map(|(_, name)| name))
                        })
                    })?)
                }
            };
            all.push((code, content));
        }
        Ok(PanaAvps(all))
    }
}

impl PanaAvps {
    pub fn add_to(&self, builder: Builder, scope: Scope<'_>) -> Result<Builder, Mistake> {
        self.0.iter().try_fold(builder, |builder, (code, content)| {
            Ok(builder.optional(*code, content.optional(scope)?.as_deref()))
        })
    }
}

impl PanaMessage {
    /// `session` and `sequence` are used unless the step gives its own.
    pub fn compose(&self, session: SessionId, sequence: u32, scope: Scope<'_>) -> Result<Vec<u8>, Mistake> {
        let Self { kind, flags, .. } = *self;
        let is_sessionless = [MessageType::CLIENT_INITIATION, MessageType::RELAY].contains(&kind);
        let (session, sequence) = if is_sessionless { (0, 0) } else { (session.0, sequence) };
        let (session, sequence) = (SessionId(self.session.unwrap_or(session)), self.sequence.unwrap_or(sequence));
        let builder = self.avps.add_to(Builder::new(Header { kind, flags, session, sequence }), scope)?;
        let mut bytes = [builder.finish(), bytes_of(&self.appendix, scope)?].concat();
        let too_long = |_| Trouble::invalid("the message does not fit a datagram").at(&self.span);
        let length = u16::try_from(bytes.len()).map_err(too_long)?;
        bytes[2..4].copy_from_slice(&length.to_be_bytes());
        Ok(bytes)
    }
}
