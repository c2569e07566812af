//! An EAP packet that is written by its parts. What is not given follows from a real packet.

use std::borrow::Cow;

use panalab_common::config::{At, Error, nearest};
use panalab_common::eap::{Code, Type};

use super::unfit;
use crate::scenario::written::{Entries, Written};
use crate::script::template::{Datum, raw};
use crate::script::{Mistake, Names, Scope, Value};

const KEYS: [&str; 7] = ["code", "identifier", "length", "type", "data", "append", "hex"];

#[derive(Default)]
pub struct EapPacket {
    /// In the order of [`KEYS`].
    parts: [Option<Datum>; KEYS.len()],
}

/// How the packet stands to the real one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Relation {
    Replaces,
    Precedes,
    Follows,
}

/// The data of an AVP or an attribute.
pub enum Content {
    Datum(Datum),
    /// It follows the EAP packet of the latest message.
    Eap(Box<EapPacket>),
}

impl Names<'_> {
    pub fn eap_packet(&mut self, table: &Entries) -> Result<EapPacket, Error> {
        let mut packet = EapPacket::default();
        for (key, written) in &table.0 {
            let unknown = || self.error(key.span(), format!("unknown key `{}`", **key)).remedy(nearest(key, KEYS));
            let place = KEYS.iter().position(|known| *known == **key).ok_or_else(unknown)?;
            packet.parts[place] = Some(match (key.as_str(), written.as_text()) {
                ("hex", _) if table.0.len() > 1 => {
                    return Err(self.error(key.span(), "`hex` is the whole packet, and stands alone"));
                }
                ("hex" | "append", Some(digits)) => self.hex_datum((digits, written.span()), Ok)?,
                ("hex" | "append", None) => return Err(self.error(written.span(), "this is not bytes in hex")),
                ("data", _) => self.bytes_datum(written)?,
                ("code", _) => {
                    self.eap_number(key, written, 1, Code::KNOWN.iter().map(|code| (code.0, code.name())))?
                }
                ("type", _) => {
                    self.eap_number(key, written, 1, Type::KNOWN.iter().map(|kind| (kind.0, kind.name())))?
                }
                (name, _) => self.eap_number(key, written, if name == "length" { 2 } else { 1 }, std::iter::empty())?,
            });
        }
        Ok(packet)
    }

    /// `None` unless the value is a table. `code` is the packet's code where its table gives none.
    pub fn eap_content(&mut self, written: &At<Written>, code: Option<Code>) -> Result<Option<Content>, Error> {
        let Written::Table(table) = &**written else {
            let template = self.template(written)?;
            let is_late = template.constant().is_none();
            return is_late
                .then(|| self.datum(template, |value| Ok(value.bytes().into())).map(Content::Datum))
                .transpose();
        };
        if let Some(digits) = raw(written) {
            return self.hex_datum(digits, Ok).map(|datum| Some(Content::Datum(datum)));
        }
        let mut packet = self.eap_packet(table)?;
        packet.parts[0] = packet.parts[0].take().or(code.map(|code| Datum::Fixed(vec![code.0])));
        Ok(Some(Content::Eap(Box::new(packet))))
    }

    fn eap_number(
        &mut self,
        key: &str,
        written: &At<Written>,
        size: usize,
        names: impl Iterator<Item = (u8, Option<&'static str>)>,
    ) -> Result<Datum, Error> {
        let (key, names) =
            (format!("`{key}`"), Vec::from_iter(names.filter_map(|(number, name)| Some((number, name?)))));
        let template = self.template(written)?;
        self.datum(template, move |value: &Value| {
            let text = value.text();
            let named = names.iter().find(|(_, name)| name.eq_ignore_ascii_case(text.trim_start_matches("EAP-")));
            let number = named.map(|(number, _)| (*number).into()).or_else(|| value.number());
            let bytes = number.filter(|number| (0..1 << (8 * size)).contains(number)).map(i128::to_be_bytes);
            let unfit = || unfit(&key, &text, names.iter().map(|(_, name)| *name));
            Ok(bytes.ok_or_else(unfit)?[size_of::<i128>() - size..].into())
        })
    }
}

impl EapPacket {
    pub fn compose(&self, real: &[u8], relation: Relation, scope: Scope<'_>) -> Result<Vec<u8>, Mistake> {
        let mut parts = [const { None }; KEYS.len()];
        for (part, datum) in parts.iter_mut().zip(&self.parts) {
            *part = datum.as_ref().map(|datum| datum.optional(scope)).transpose()?.flatten();
        }
        let [code, id, length, kind, data, appendix, whole] = parts;
        if let Some(whole) = whole {
            return Ok(whole.into());
        }
        let first = |part: &Option<Cow<'_, [u8]>>| part.as_ref()?.first().copied();
        let (real_code, real_id) = (real.first().map(|code| Code(*code)), real.get(1).copied().unwrap_or(0));
        let is_response = real_code == Some(Code::RESPONSE);
        let code = first(&code).map(Code).unwrap_or(match relation {
            Relation::Replaces => real_code.unwrap_or(Code::RESPONSE),
            _ if is_response == (relation == Relation::Follows) => Code::REQUEST,
            _ => Code::RESPONSE,
        });
        // RFC 3748 §4: each new Request has a new Identifier, and any other packet has that of the last Request. Servers
        // count theirs up by one.
        let is_verdict = |code| [Code::SUCCESS, Code::FAILURE].contains(&code);
        let step = match (code, real_code) {
            (Code::REQUEST, _) if relation == Relation::Precedes => 128,
            (Code::REQUEST, Some(real)) if relation == Relation::Follows || is_verdict(real) => 1,
            (_, Some(Code::REQUEST)) if is_verdict(code) && relation != Relation::Follows => u8::MAX,
            _ => 0,
        };
        let kept =
            if relation == Relation::Replaces && !is_verdict(code) { real.get(4..).unwrap_or_default() } else { &[] };
        let data = data.as_deref().or(kept.get(1..).filter(|_| kind.is_none())).unwrap_or_default();
        let usual_kind = kept.first().copied().or((!is_verdict(code)).then_some(Type::IDENTITY.0));
        let body = [first(&kind).or(usual_kind).as_slice(), data, appendix.as_deref().unwrap_or_default()].concat();
        let true_length = u16::try_from(4 + body.len()).unwrap_or(u16::MAX).to_be_bytes();
        let id = first(&id).unwrap_or(real_id.wrapping_add(step));
        Ok([&[code.0, id], length.as_deref().unwrap_or(&true_length), &body].concat())
    }
}

impl Content {
    /// `None` if the field is to be left out.
    pub fn optional(&self, scope: Scope<'_>) -> Result<Option<Cow<'_, [u8]>>, Mistake> {
        match self {
            Self::Datum(datum) => datum.optional(scope),
            Self::Eap(packet) => {
                let latest = scope.messages.iter().rev().find_map(|message| message.eap()).unwrap_or_default();
                // RFC 3579 §2.1: an empty packet asks the server to begin, as a Response would.
                let is_start = latest.is_empty() && scope.messages.last().is_some_and(|last| last.is_request());
                let latest = if is_start { vec![Code::RESPONSE.0, 0].into() } else { latest };
                packet.compose(&latest, Relation::Follows, scope).map(|packet| Some(packet.into()))
            }
        }
    }
}
