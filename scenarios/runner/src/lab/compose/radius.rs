//! A hand-written RADIUS packet.

use panalab_common::config::Error;
use panalab_common::radius::{Attribute, Authenticator, Builder, Code, Format, SharedSecret};
use panalab_common::secret::Secret;
use toml::Value;

use super::{Composer, each, number, raw, text};
use crate::lab::topology::RADIUS_SECRET;
use crate::scenario::vocabulary;

const MAX_VALUE: usize = 253;
/// RFC 2865 §5.2.
const MAX_PASSWORD: usize = 128;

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
        let challenge = attributes.iter().find(|(kind, ..)| *kind == Attribute::CHAP_CHALLENGE);
        let challenge = challenge.map_or(&authenticator[..], |(_, data, _)| data);
        let builder = attributes.iter().fold(Builder::new(code), |builder, (kind, data, written)| match *kind {
            Attribute::EAP_MESSAGE => builder.eap(data),
            Attribute::USER_PASSWORD if !written.is_table() => builder.password(data, &secret, &authenticator),
            Attribute::CHAP_PASSWORD if !written.is_table() => builder.chap_password(id, data, challenge),
            kind => builder.bytes(kind, data),
        });
        let too_long = |_| self.source.error(self.send.avps.span(), "the packet is longer than 4096 bytes");
        builder.request(id, authenticator, &secret).map(|(bytes, _)| bytes).map_err(too_long)
    }

    fn attribute<'v>(&self, name: &str, value: &'v Value) -> Result<(Attribute, Vec<u8>, &'v Value), Error> {
        let unknown = || self.unknown_avp(name, Attribute::KNOWN.iter().filter_map(|kind| kind.name()));
        let kind = Attribute::named(name).ok_or_else(unknown)?;
        let is_password = matches!(kind, Attribute::USER_PASSWORD | Attribute::CHAP_PASSWORD);
        let data = match (value, kind.format()) {
            (Value::Table(_), _) => raw(value),
            (Value::Integer(_), Format::Bytes | Format::Address) if !is_password => number(value),
            (Value::Boolean(_), _) => None,
            _ => text(value).and_then(|text| kind.encode(&text)),
        };
        let data = data.ok_or_else(|| self.bad_value(name, value, kind.named_values().map(|(_, name)| name)))?;
        let most = if kind == Attribute::USER_PASSWORD && !value.is_table() { MAX_PASSWORD } else { MAX_VALUE };
        if data.len() > most && kind != Attribute::EAP_MESSAGE {
            return Err(self
                .source
                .error(self.send.avps.span(), format!("the value of {name} is longer than {most} bytes")));
        }
        Ok((kind, data, value))
    }
}
