//! A hand-written RADIUS packet.

use std::ops::Range;
use std::sync::Arc;

use panalab_common::access::non_eap::chap_password;
use panalab_common::config::attributes::find_attribute;
use panalab_common::config::{At, Error};
use panalab_common::radius::dictionary::Definition;
use panalab_common::radius::{
    Attribute, Attributes, Authenticator, Builder, Code, Dictionary, Format, MAX_PACKET, MAX_VALUE, Request,
    SharedSecret,
};
use panalab_common::secret::Secret;

use super::eap::Content;
use super::{is_bare, number, unfit};
use crate::scenario::scripted::{Rule, Scripted};
use crate::scenario::send::Send;
use crate::scenario::vocabulary;
use crate::scenario::written::{Entries, Written};
use crate::script::template::raw;
use crate::script::{Mistake, Names, Scope, Trouble, Value};

/// RFC 2865 §5.2.
const MAX_PASSWORD: usize = 128;
/// RFC 5176 §3: what a Disconnect-Request or a CoA-Request repeats from a request of its session.
const IDENTIFICATION: [Attribute; 6] = [
    Attribute::USER_NAME,
    Attribute::ACCT_SESSION_ID,
    Attribute::CALLING_STATION_ID,
    Attribute::NAS_IDENTIFIER,
    Attribute::NAS_IP_ADDRESS,
    Attribute::NAS_IPV6_ADDRESS,
];

pub struct RadiusPacket {
    pub code: Code,
    pub secret: Option<SharedSecret>,
    attributes: AttributeDrafts,
    /// The attributes that are given or omitted.
    not_filled: Vec<Attribute>,
    span: Range<usize>,
}

pub struct AttributeDrafts {
    all: Vec<(Encoding, Content)>,
    /// Raw bytes go out as they are written, so one raw value of a hidden attribute turns the hiding off.
    has_raw_secret: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Encoding {
    /// The content is whole attributes.
    Wrapped,
    /// The content is an EAP packet of any length.
    Eap,
    /// The content is the password, from which the response is worked out.
    Chap,
}

impl Names<'_> {
    pub(super) fn radius_request(&mut self, send: &Send, sender: Option<&Scripted>) -> Result<RadiusPacket, Error> {
        self.refuse_keys(
            send.flags
                .as_ref()
                .or(send.append.as_ref())
                .or(send.omit.first().filter(|_| sender.is_none() && send.login.is_none())),
        )?;
        let code = vocabulary::radius_message(&send.message).ok_or_else(|| self.unknown_message(&send.message))?;
        if sender.is_some() && !code.is_request() {
            return Err(self
                .error(send.message.span(), "a mock or a client sends only requests")
                .remedy("a rule gives an answer"));
        }
        let packet =
            self.radius_packet(code, (&send.all_avps(sender, self.tester), &send.omit), send.message.span())?;
        Ok(RadiusPacket {
            secret: send.secret.as_ref().map(|text| SharedSecret::new(Secret::new(text.as_bytes()))),
            ..packet
        })
    }

    /// `request` is the code of the requests that the rule answers.
    pub fn radius_answer(&mut self, rule: &Rule, request: Code) -> Result<RadiusPacket, Error> {
        self.refuse_keys(rule.flags.as_ref())?;
        let code = match &rule.answer {
            Some(name) => vocabulary::radius_message(name).ok_or_else(|| {
                let fitting = Code::KNOWN.iter().filter(|code| code.answers(request)).filter_map(|code| code.name());
                self.error(name.span(), format!("unknown message `{}`", **name))
                    .remedy(panalab_common::config::nearest(name, fitting))
            })?,
            None => Code(request.0 + 1),
        };
        self.radius_packet(code, (&rule.reply, &rule.omit), rule.message.span())
    }

    fn radius_packet(
        &mut self,
        code: Code,
        (given, omitted): (&Entries, &[At<String>]),
        span: Range<usize>,
    ) -> Result<RadiusPacket, Error> {
        let named = given.0.iter().map(|(name, _)| name).chain(omitted).map(|name| self.definition(name));
        let not_filled =
            named.collect::<Result<Vec<_>, _>>()?.iter().filter_map(|(known, _)| known.standard()).collect();
        Ok(RadiusPacket { code, secret: None, attributes: self.attribute_drafts(given)?, not_filled, span })
    }

    pub fn attribute_drafts(&mut self, table: &Entries) -> Result<AttributeDrafts, Error> {
        let mut drafts = AttributeDrafts { all: Vec::new(), has_raw_secret: false };
        for (name, written) in table.spread() {
            let ((definition, tag), is_raw) = (self.definition(name)?, raw(written).is_some());
            drafts.has_raw_secret |= is_raw && definition.cipher.is_some();
            let encoding = match definition.standard() {
                Some(Attribute::EAP_MESSAGE) => Encoding::Eap,
                Some(Attribute::CHAP_PASSWORD) if !is_raw => Encoding::Chap,
                _ => Encoding::Wrapped,
            };
            let field =
                Field { name: name.to_string(), definition, tag, encoding, dictionary: self.lens.radius.clone() };
            let content = match &**written {
                _ if let Some(digits) = raw(written) => {
                    Content::Datum(self.hex_datum(digits, move |data| field.wrap(data, MAX_VALUE))?)
                }
                Written::Table(parts) if encoding == Encoding::Eap => Content::Eap(Box::new(self.eap_packet(parts)?)),
                Written::Table(_) | Written::Boolean(_) => {
                    return Err(field.unfit("").at(&written.span()).error(self.source));
                }
                _ => {
                    let (template, is_bare) = (self.template(written)?, is_bare(written));
                    Content::Datum(self.datum(template, move |value| field.encode(value, is_bare))?)
                }
            };
            drafts.all.push((encoding, content));
        }
        Ok(drafts)
    }

    fn definition(&self, name: &At<String>) -> Result<(Definition, Option<u8>), Error> {
        find_attribute(&self.lens.radius, name).map_err(|_| self.unknown_avp(name, self.lens.radius.names()))
    }
}

/// One attribute, as the scenario names it.
struct Field {
    name: String,
    definition: Definition,
    tag: Option<u8>,
    encoding: Encoding,
    dictionary: Arc<Dictionary>,
}

impl Field {
    fn encode(&self, value: &Value, is_bare: bool) -> Result<Vec<u8>, Trouble> {
        let (definition, kind) = (&self.definition, self.definition.standard());
        let is_password = matches!(kind, Some(Attribute::USER_PASSWORD | Attribute::CHAP_PASSWORD));
        let data = match (value, definition.format) {
            (Value::Number(value), Format::Bytes | Format::Ipv4Address | Format::Ipv6Address)
                if is_bare && !is_password =>
            {
                number(*value)
            }
            (Value::Bytes(bytes), Format::Number(size)) => Some(bytes.to_vec()).filter(|data| data.len() == size),
            (Value::Bytes(bytes), Format::Ipv4Address | Format::Time) => {
                Some(bytes.to_vec()).filter(|data| data.len() == 4)
            }
            (Value::Bytes(bytes), _) => Some(bytes.to_vec()),
            (Value::Time(seconds), Format::Number(_)) => definition.encode(&seconds.to_string()),
            _ => definition.encode(&value.text()),
        };
        let data = data.ok_or_else(|| self.unfit(&value.text()))?;
        let most = if kind == Some(Attribute::USER_PASSWORD) { MAX_PASSWORD } else { MAX_VALUE };
        if self.tag.is_none() && definition.cipher.is_none() {
            return self.wrap(data, most);
        }
        self.wrap(definition.complete(self.tag, &data).ok_or_else(|| self.too_long(most))?, most)
    }

    /// The attributes that carry one value on the wire.
    fn wrap(&self, data: Vec<u8>, most: usize) -> Result<Vec<u8>, Trouble> {
        let wrapped = match self.definition.standard() {
            _ if self.encoding != Encoding::Wrapped => Some(data),
            Some(kind) => (data.len() <= most).then(|| [&[kind.0, data.len() as u8 + 2], &data[..]].concat()),
            None => self.dictionary.wrap(&self.definition.path, &data).map(|list| list.bytes().into()),
        };
        wrapped.ok_or_else(|| self.too_long(most))
    }

    fn too_long(&self, most: usize) -> Trouble {
        Trouble::invalid(format!("the value of {} is longer than {most} bytes, with any header", self.name))
    }

    fn unfit(&self, text: &str) -> Trouble {
        unfit(&self.name, text, self.definition.values.iter().map(|(_, name)| &**name))
    }
}

impl AttributeDrafts {
    /// `chap` is the identifier and the challenge of a CHAP response. Without them, a CHAP-Challenge is added.
    pub fn encode(&self, chap: Option<(u8, &Authenticator)>, scope: Scope<'_>) -> Result<Vec<u8>, Mistake> {
        let contents =
            self.all.iter().map(|(encoding, content)| Ok(content.optional(scope)?.map(|data| (*encoding, data))));
        let contents = contents.filter_map(Result::transpose).collect::<Result<Vec<_>, _>>()?;
        let mut bytes = Vec::with_capacity(256);
        for (encoding, data) in &contents {
            match encoding {
                Encoding::Wrapped => bytes.extend_from_slice(data),
                Encoding::Eap => write_eap(data, &mut bytes),
                Encoding::Chap => {
                    let wrapped = contents.iter().filter(|(encoding, _)| *encoding == Encoding::Wrapped);
                    let given = wrapped.filter_map(|(_, data)| Attributes(data).get(Attribute::CHAP_CHALLENGE)).next();
                    let (id, random): (u8, Authenticator) = chap.map_or_else(rand::random, |(id, own)| (id, *own));
                    let response = chap_password(id, &Secret::new(data), given.unwrap_or(&random));
                    Attribute::CHAP_PASSWORD.write(&response, &mut bytes);
                    (given.is_none() && chap.is_none()).then(|| Attribute::CHAP_CHALLENGE.write(&random, &mut bytes));
                }
            }
        }
        Ok(bytes)
    }
}

/// An EAP packet, in as many attributes as it takes.
pub fn write_eap(packet: &[u8], out: &mut Vec<u8>) {
    packet
        .chunks(MAX_VALUE)
        .chain(packet.is_empty().then_some(packet))
        .for_each(|part| Attribute::EAP_MESSAGE.write(part, out));
}

impl RadiusPacket {
    /// A request of a node, which then numbers, hides and signs it. `session` is a request of the session that a Disconnect
    /// or a CoA request is about. `nas` is the node's NAS-Identifier.
    pub fn compose_request(&self, session: Attributes<'_>, nas: &str, scope: Scope<'_>) -> Result<Builder, Mistake> {
        let copied = session.filter(|(kind, _)| self.code.is_order() && IDENTIFICATION.contains(kind));
        // RFC 2865 §4.1 and RFC 2866 §4.1.
        let needs_name =
            !self.code.is_order() && !IDENTIFICATION[3..].iter().any(|kind| self.not_filled.contains(kind));
        self.compose(copied.chain(needs_name.then_some((Attribute::NAS_IDENTIFIER, nas.as_bytes()))), scope)
    }

    /// The answer to a Disconnect or CoA request repeats its State (RFC 5176 §3.3), and the Reject of an EAP packet has a
    /// Failure (RFC 3579 §2.6.3).
    pub fn compose_answer(&self, request: &Request, scope: Scope<'_>) -> Result<Builder, Mistake> {
        let states = request.iter().filter(|(kind, _)| request.code.is_order() && *kind == Attribute::STATE);
        let rejection = (self.code == Code::ACCESS_REJECT).then(|| request.rejection(None));
        let failure = rejection.iter().flat_map(Builder::written).filter(|(kind, _)| *kind == Attribute::EAP_MESSAGE);
        self.compose(states.chain(failure), scope)
    }

    /// `usual` are the attributes that the packet gets unless the scenario gives or omits them.
    fn compose<'a>(
        &self,
        usual: impl Iterator<Item = (Attribute, &'a [u8])>,
        scope: Scope<'_>,
    ) -> Result<Builder, Mistake> {
        let packet = Builder::new(self.code).attributes(usual.filter(|(kind, _)| !self.not_filled.contains(kind)));
        self.bounded(packet.attributes(Attributes(&self.attributes.encode(None, scope)?)))
    }

    /// For a sender that is no node. The packet is signed as a request is, with the Message-Authenticator first.
    /// `proof` has the attributes of a login without EAP.
    pub fn compose_signed(
        &self,
        id: u8,
        secret: &SharedSecret,
        proof: Attributes<'_>,
        scope: Scope<'_>,
    ) -> Result<Vec<u8>, Mistake> {
        // The authenticator of any other request is a hash, for which zeros stand in.
        let authenticator = if self.code.has_random_authenticator() { rand::random() } else { [0; 16] };
        let attributes = self.attributes.encode(Some((id, &authenticator)), scope)?;
        let proof = proof.filter(|(kind, _)| !self.not_filled.contains(kind));
        let packet = self.bounded(Builder::new(self.code).attributes(Attributes(&attributes)).attributes(proof))?;
        let packet = if self.attributes.has_raw_secret { packet } else { packet.hiding(&scope.lens.radius) };
        let signed = packet.request(id, authenticator, secret);
        signed.map(|(bytes, _)| bytes).map_err(|refusal| Trouble::invalid(refusal.detail).at(&self.span))
    }

    fn bounded(&self, packet: Builder) -> Result<Builder, Mistake> {
        let too_long = || Trouble::invalid(format!("the packet is longer than {MAX_PACKET} bytes")).at(&self.span);
        Some(packet).filter(|packet| packet.length() <= MAX_PACKET).ok_or_else(too_long)
    }
}
