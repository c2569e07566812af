//! Changes a message that has been made already: what a fault does on the wire, and what a rule's `alter` does.

use std::ops::Range;

use bytes::Bytes;
use panalab_common::config::{At, Error};
use panalab_common::diameter::{self, avp};
use panalab_common::explain::Field;
use panalab_common::pana::message as pana;
use panalab_common::radius::{self, Attribute, Authenticator, SharedSecret};
use panalab_common::{eap, eapol};

use super::draft::bytes_of;
use super::draft::diameter::AvpList;
use super::draft::eap::{EapPacket, Relation};
use super::draft::pana::PanaAvps;
use super::draft::radius::{AttributeDrafts, write_eap};
use super::field::{FieldPath, Found, Level};
use super::template::{Datum, Template};
use super::{Mistake, Names, ParsedMessage, Scope, Value};
use crate::lens::Lens;
use crate::scenario::fault::AlterationKeys;
use crate::scenario::format::Protocol;
use crate::scenario::written::Entries;

/// The changes are made in the order of these fields.
pub struct Alteration {
    replacement: Option<Datum>,
    eap: Option<EapPacket>,
    additions: Option<Additions>,
    flip: Option<FieldPath>,
    set: Vec<(FieldPath, Template)>,
    remove: Option<String>,
    appendix: Option<Datum>,
    /// A RADIUS packet is signed again.
    pub signs: bool,
    truncate: Option<usize>,
    padding: Option<Datum>,
}

/// The same AVPs for each protocol that has them all.
struct Additions {
    names: String,
    diameter: Option<AvpList>,
    radius: Option<AttributeDrafts>,
    pana: Option<PanaAvps>,
}

/// What a RADIUS packet was signed with.
#[derive(Clone)]
pub struct Signer {
    pub secret: SharedSecret,
    /// For an answer, the authenticator of its request.
    pub request: Option<Authenticator>,
}

impl Names<'_> {
    /// `None` if the keys ask for no change. `protocol` is that of the messages, if it is known.
    pub fn alteration(
        &mut self,
        keys: &AlterationKeys<'_>,
        protocol: Option<Protocol>,
    ) -> Result<Option<Alteration>, Error> {
        let path = |names: &Self, text: &At<String>| FieldPath::parse(text, &text.span(), names);
        keys.remove.iter().try_for_each(|name| path(self, name).map(drop))?;
        let set = keys.set.0.iter().map(|(name, written)| Ok((path(self, name)?, self.template(written)?)));
        let alteration = Alteration {
            set: set.collect::<Result<_, Error>>()?,
            replacement: self.hex_key(keys.replace)?,
            eap: keys.eap.as_ref().map(|table| self.eap_packet(table)).transpose()?,
            additions: (!keys.add.0.is_empty()).then(|| self.additions(keys.add, protocol)).transpose()?,
            flip: keys.flip.as_ref().map(|text| path(self, text)).transpose()?,
            remove: keys.remove.as_ref().map(|name| name.to_string()),
            appendix: self.hex_key(keys.append)?,
            signs: keys.sign.unwrap_or(keys.eap.is_some() || !keys.add.0.is_empty()),
            truncate: *keys.truncate,
            padding: self.hex_key(keys.pad)?,
        };
        Ok(keys.ask_for_change().then_some(alteration))
    }

    fn additions(&mut self, table: &Entries, protocol: Option<Protocol>) -> Result<Additions, Error> {
        let is_wanted = |own| protocol.is_none_or(|protocol| protocol == own);
        let diameter = is_wanted(Protocol::Diameter).then(|| self.avp_list(table));
        let radius = is_wanted(Protocol::Radius).then(|| self.attribute_drafts(table));
        let pana = is_wanted(Protocol::Pana).then(|| self.pana_avps(table));
        let errors = [diameter.as_ref().map(error_of), radius.as_ref().map(error_of), pana.as_ref().map(error_of)];
        if !errors.iter().flatten().any(Option::is_none) {
            let foreign =
                || self.error(table.0[0].0.span(), "only Diameter, RADIUS and PANA have AVPs or attributes to add");
            return Err(errors.into_iter().flatten().flatten().next().unwrap_or_else(foreign));
        }
        Ok(Additions {
            names: Vec::from_iter(table.0.iter().map(|(name, _)| name.as_str())).join(", "),
            diameter: diameter.and_then(Result::ok),
            radius: radius.and_then(Result::ok),
            pana: pana.and_then(Result::ok),
        })
    }
}

fn error_of<T>(outcome: &Result<T, Error>) -> Option<Error> {
    outcome.as_ref().err().cloned()
}

impl Alteration {
    /// The changed message and what was done to it, if the message has all that the alteration aims at.
    pub fn apply(
        &self,
        original: &ParsedMessage,
        signer: Option<&Signer>,
        scope: Scope<'_>,
    ) -> Result<Option<(Bytes, String)>, Mistake> {
        let (lens, protocol) = (scope.lens, original.protocol);
        let signer = signer.filter(|_| self.signs);
        let mut message = signer.and_then(|signer| signer.reveal(original, lens)).unwrap_or_else(|| original.clone());
        let mut changes = Vec::new();
        let mut change = |message: &mut ParsedMessage, changed: Option<Vec<u8>>, words: String| {
            changes.push(words);
            changed.map(|bytes| *message = ParsedMessage::new(protocol, bytes.into())).is_none()
        };
        if self.replacement.is_some() {
            change(&mut message, Some(bytes_of(&self.replacement, scope)?), "all bytes replaced".into());
        }
        if let Some(packet) = &self.eap {
            let packet = message.eap().map(|real| packet.compose(&real, Relation::Replaces, scope)).transpose()?;
            let changed = packet.and_then(|packet| with_eap(&message, &packet, lens));
            if change(&mut message, changed, "the EAP packet changed".into()) {
                return Ok(None);
            }
        }
        if let Some(additions) = &self.additions {
            let changed = additions.add_to(&message, scope)?;
            if change(&mut message, changed, format!("{} added", additions.names)) {
                return Ok(None);
            }
        }
        if let Some(path) = &self.flip {
            let flipped = |old: &[u8], _: &str| old.split_last().map(|(last, rest)| [rest, &[!last]].concat());
            let changed = overwrite(&message, path, lens, flipped);
            if change(&mut message, changed, format!("a byte of {} flipped", path.text)) {
                return Ok(None);
            }
        }
        for (path, template) in &self.set {
            let value = template.evaluate(scope)?;
            let changed =
                overwrite(&message, path, lens, |old, name| of_length(&value, old.len(), (protocol, name), lens));
            if change(&mut message, changed, format!("{} overwritten", path.text)) {
                return Ok(None);
            }
        }
        if let Some(name) = &self.remove {
            let changed = without(&message, name, lens).filter(|shorter| shorter.len() < message.bytes.len());
            if change(&mut message, changed, format!("{name} removed")) {
                return Ok(None);
            }
        }
        let mut bytes = message.bytes.to_vec();
        if self.appendix.is_some() {
            bytes.extend(bytes_of(&self.appendix, scope)?);
            correct_length(protocol, &mut bytes);
            changes.push("bytes appended".into());
        }
        if let Some(signer) = signer {
            signer.sign(&mut bytes, lens);
            changes.push("signed again".into());
        }
        if let Some(length) = self.truncate {
            if bytes.len() <= length {
                return Ok(None);
            }
            bytes.truncate(length);
            changes.push(format!("cut to {length} bytes"));
        }
        if self.padding.is_some() {
            bytes.extend(bytes_of(&self.padding, scope)?);
            changes.push("padded".into());
        }
        Ok(Some((bytes.into(), changes.join(", "))))
    }
}

impl Signer {
    /// The packet with its passwords and keys in the clear.
    pub fn reveal(&self, message: &ParsedMessage, lens: &Lens) -> Option<ParsedMessage> {
        let packet = message.radius()?;
        let attributes = packet.revealed(&self.secret, self.request.as_ref(), &lens.radius);
        Some(ParsedMessage::new(
            Protocol::Radius,
            radius::assemble(packet.code, packet.id, packet.authenticator, attributes.bytes()).into(),
        ))
    }

    pub fn sign(&self, revealed: &mut [u8], lens: &Lens) {
        radius::sign_again(revealed, self.request.as_ref(), &self.secret, &lens.radius);
    }
}

impl Additions {
    fn add_to(&self, message: &ParsedMessage, scope: Scope<'_>) -> Result<Option<Vec<u8>>, Mistake> {
        let added = match (message.protocol, self) {
            (Protocol::Diameter, Self { diameter: Some(avps), .. }) => avps.encode(scope)?,
            (Protocol::Radius, Self { radius: Some(attributes), .. }) => attributes.encode(None, scope)?,
            (Protocol::Pana, Self { pana: Some(avps), .. }) => {
                let Ok(old) = pana::Message::parse(&message.bytes) else { return Ok(None) };
                let builder = old.avps().fold(pana::Builder::new(old.header), pana::Builder::avp);
                return Ok(Some(avps.add_to(builder, scope)?.finish()));
            }
            _ => return Ok(None),
        };
        let mut bytes = [&message.bytes[..], &added].concat();
        correct_length(message.protocol, &mut bytes);
        Ok(Some(bytes))
    }
}

/// The message with another EAP packet in place of its own.
pub fn with_eap(message: &ParsedMessage, packet: &[u8], lens: &Lens) -> Option<Vec<u8>> {
    Some(match message.protocol {
        Protocol::Diameter => {
            let old = message.diameter.as_ref()?;
            let avps = old
                .avps()
                .map(|avp| if avp.id == avp::EAP_PAYLOAD { diameter::Avp { data: packet, ..avp } } else { avp });
            diameter::Builder::new(&lens.dictionary, old.header).avps(avps).finish().bytes().to_vec()
        }
        Protocol::Radius => {
            let (old, mut attributes, mut new) = (message.radius()?, Vec::new(), Some(packet));
            for (kind, value) in old.attributes {
                match kind {
                    Attribute::EAP_MESSAGE => {
                        new.take().into_iter().for_each(|packet| write_eap(packet, &mut attributes))
                    }
                    _ => kind.write(value, &mut attributes),
                }
            }
            radius::assemble(old.code, old.id, old.authenticator, &attributes)
        }
        Protocol::Pana => {
            let old = pana::Message::parse(&message.bytes).ok()?;
            let add = |builder: pana::Builder, avp: pana::Avp<'_>| match avp.standard_code() {
                Some(code @ pana::AvpCode::EAP_PAYLOAD) => builder.bytes(code, packet),
                _ => builder.avp(avp),
            };
            old.avps().fold(pana::Builder::new(old.header), add).finish()
        }
        Protocol::Eapol => eapol::Frame { body: packet, ..eapol::Frame::parse(&message.bytes).ok()? }.to_bytes(),
        Protocol::Mobility => return None,
    })
}

/// Gives the first field at a path other bytes of the same length. `change` gets the old bytes and the field's name.
fn overwrite(
    message: &ParsedMessage,
    path: &FieldPath,
    lens: &Lens,
    change: impl Fn(&[u8], &str) -> Option<Vec<u8>>,
) -> Option<Vec<u8>> {
    let rewrite = |bytes: &[u8], fields: &[Field]| {
        let Found::Explained(field) = *path.find(Level::Explained(fields), lens).first()? else { return None };
        let (place, mut bytes): (Range<usize>, _) = (field.position(bytes)?, bytes.to_vec());
        let new = change(bytes.get(place.clone())?, &field.name)?;
        bytes.get_mut(place)?.copy_from_slice(&new);
        Some(bytes)
    };
    // An EAP packet that fills several RADIUS attributes is in one piece only when it has been put together.
    let inside_eap = || {
        let packet = message.eap().filter(|_| message.protocol == Protocol::Radius)?;
        let mut holder = Field::default();
        (holder.name, holder.fields) = (Attribute::EAP_MESSAGE.to_string(), eap::explain(&packet, lens.secrets).1);
        with_eap(message, &rewrite(&packet, &[holder])?, lens)
    };
    rewrite(&message.bytes, &message.explanation(lens).fields).or_else(inside_eap)
}

/// A value in exactly this many bytes: a number, hex digits, or a value of the field's type.
fn of_length(value: &Value, length: usize, (protocol, name): (Protocol, &str), lens: &Lens) -> Option<Vec<u8>> {
    let text = match value {
        Value::Number(number) => {
            return (*number as i64).to_be_bytes().get(size_of::<i64>().checked_sub(length)?..).map(Vec::from);
        }
        Value::Bytes(bytes) => return (bytes.len() == length).then(|| bytes.to_vec()),
        other => other.text(),
    };
    let typed = match protocol {
        Protocol::Diameter => lens.dictionary.avp_named(name).and_then(|avp| lens.dictionary.encode(avp.id, &text)),
        Protocol::Radius => lens.radius.named(name).and_then(|definition| definition.encode(&text)),
        _ => None,
    };
    hex::decode(&*text).ok().into_iter().chain(typed).find(|data| data.len() == length)
}

fn without(message: &ParsedMessage, name: &str, lens: &Lens) -> Option<Vec<u8>> {
    match message.protocol {
        Protocol::Pana => {
            let old = pana::Message::parse(&message.bytes).ok()?;
            let kept = old.avps().filter(|avp| !avp.code.to_string().eq_ignore_ascii_case(name));
            Some(kept.fold(pana::Builder::new(old.header), pana::Builder::avp).finish())
        }
        Protocol::Diameter => {
            let (old, unwanted) = (message.diameter.as_ref()?, super::draft::diameter::avp_id(name, &lens.dictionary)?);
            let kept = old.avps().filter(|avp| avp.id != unwanted);
            Some(diameter::Builder::new(&lens.dictionary, old.header).avps(kept).finish().bytes().to_vec())
        }
        Protocol::Radius => {
            let (old, unwanted) = (message.radius()?, lens.radius.named_or_numbered(name)?);
            let kept = radius::AttributeList::from(old.attributes.0.to_vec());
            let kept = match unwanted.standard() {
                Some(unwanted) => kept.without(|kind| kind == unwanted),
                None => kept.retaining(&lens.radius, |path| path != unwanted.path),
            };
            Some(radius::assemble(old.code, old.id, old.authenticator, kept.bytes()))
        }
        Protocol::Eapol | Protocol::Mobility => None,
    }
}

/// Makes the length in a message's header that of the whole message.
fn correct_length(protocol: Protocol, bytes: &mut [u8]) {
    /// An Ethernet header, and an EAPOL header.
    const BEFORE_EAPOL_BODY: usize = 14 + 4;
    let (place, length) = match protocol {
        Protocol::Diameter => (1..4, bytes.len()),
        Protocol::Radius | Protocol::Pana => (2..4, bytes.len()),
        Protocol::Eapol => (16..18, bytes.len().saturating_sub(BEFORE_EAPOL_BODY)),
        Protocol::Mobility => return,
    };
    let digits = length.to_be_bytes();
    bytes
        .get_mut(place.clone())
        .into_iter()
        .for_each(|field| field.copy_from_slice(&digits[digits.len() - place.len()..]));
}
