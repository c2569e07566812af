//! A hand-written RADIUS packet.

use panalab_common::access::non_eap::chap_password;
use panalab_common::config::Error;
use panalab_common::config::attributes::find_attribute;
use panalab_common::radius::{Attribute, Authenticator, Builder, Code, Format, MAX_VALUE, SharedSecret};
use panalab_common::secret::Secret;
use toml::Value;

use super::{Composer, each, number, raw, text};
use crate::lab::topology::RADIUS_SECRET;
use crate::scenario::vocabulary;

/// RFC 2865 §5.2.
const MAX_PASSWORD: usize = 128;

/// An attribute, its bytes, and the value that they were made from.
type Encoded<'v> = (Attribute, Vec<u8>, &'v Value);

impl Composer<'_> {
    /// It is signed as a request is, with the Message-Authenticator first.
    pub fn radius(&self, id: u8) -> Result<Vec<u8>, Error> {
        self.refuse_what_is_foreign()?;
        let code = vocabulary::radius_message(&self.send.message).ok_or_else(|| self.unknown_message())?;
        let secret = SharedSecret::new(Secret::new(self.send.secret.as_deref().unwrap_or(RADIUS_SECRET).as_bytes()));
        // The authenticator of any other request is a hash, for which zeros stand in.
        let authenticator: Authenticator =
            if matches!(code, Code::ACCESS_REQUEST | Code::STATUS_SERVER) { rand::random() } else { [0; 16] };
        let attributes: Vec<_> =
            each(&self.send.avps).map(|(name, value)| self.attribute(name, value)).collect::<Result<_, _>>()?;
        let attributes = attributes.concat();
        let challenge = attributes.iter().find(|(kind, ..)| *kind == Attribute::CHAP_CHALLENGE);
        let challenge = challenge.map_or(&authenticator[..], |(_, data, _)| data);
        let builder = attributes.iter().fold(Builder::new(code), |builder, (kind, data, written)| match *kind {
            Attribute::EAP_MESSAGE => builder.eap(data),
            Attribute::CHAP_PASSWORD if !written.is_table() => {
                builder.bytes(*kind, chap_password(id, &Secret::new(data), challenge))
            }
            kind => builder.bytes(kind, data),
        });
        // Raw bytes go out as they are written, so one raw value of a hidden attribute turns the hiding off.
        let is_hidden =
            |name: &str| find_attribute(self.attributes, name).is_ok_and(|(known, _)| known.cipher.is_some());
        let has_raw_secret = each(&self.send.avps).any(|(name, value)| value.is_table() && is_hidden(name));
        let builder = if has_raw_secret { builder } else { builder.hiding(self.attributes) };
        let too_long = |_| self.source.error(self.send.avps.span(), "the packet is longer than 4096 bytes");
        builder.request(id, authenticator, &secret).map(|(bytes, _)| bytes).map_err(too_long)
    }

    /// The attributes that carry one value on the wire, each with the value as it was written.
    fn attribute<'v>(&self, name: &str, value: &'v Value) -> Result<Vec<Encoded<'v>>, Error> {
        let dictionary = self.attributes;
        let (definition, tag) =
            find_attribute(dictionary, name).map_err(|_| self.unknown_avp(name, dictionary.names()))?;
        let kind = definition.standard();
        let is_password = matches!(kind, Some(Attribute::USER_PASSWORD | Attribute::CHAP_PASSWORD));
        let data = match (value, definition.format) {
            (Value::Table(_), _) => raw(value),
            (Value::Integer(_), Format::Bytes | Format::Ipv4Address | Format::Ipv6Address) if !is_password => {
                number(value)
            }
            (Value::Boolean(_), _) => None,
            _ => text(value).and_then(|text| definition.encode(&text)),
        };
        let data =
            data.ok_or_else(|| self.bad_value(name, value, definition.values.iter().map(|(_, name)| &**name)))?;
        let most = if kind == Some(Attribute::USER_PASSWORD) && !value.is_table() { MAX_PASSWORD } else { MAX_VALUE };
        let is_plain = value.is_table() || tag.is_none() && definition.cipher.is_none();
        let wrapped = if is_plain { Some(data) } else { definition.complete(tag, &data).map(|data| data.to_vec()) };
        let wrapped = wrapped.and_then(|data| match kind {
            Some(kind) => (data.len() <= most || kind == Attribute::EAP_MESSAGE).then(|| vec![(kind, data)]),
            None => Some(Vec::from_iter(
                dictionary.wrap(&definition.path, &data)?.iter().map(|(kind, data)| (kind, data.to_vec())),
            )),
        });
        let too_long = || {
            self.source.error(
                self.send.avps.span(),
                format!("the value of {name} is longer than {most} bytes, with any header"),
            )
        };
        Ok(wrapped.ok_or_else(too_long)?.into_iter().map(|(kind, data)| (kind, data, value)).collect())
    }
}
