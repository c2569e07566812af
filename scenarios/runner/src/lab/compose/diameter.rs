//! A hand-written Diameter message.

use panalab_common::config::Error;
use panalab_common::diameter::dictionary::Kind;
use panalab_common::diameter::{self, Application, Avp, AvpId, Builder, Command, Flags, avp};
use toml::{Table, Value};

use super::{Composer, each, number, raw, sender_host, text};
use crate::lab::topology::ACCESS_REALM;

/// The applications of an HSS. They keep no session, and are named in a Vendor-Specific-Application-Id.
const OF_HSS: [Application; 5] =
    [Application::SWX, Application::CX, Application::SH, Application::S6A, Application::S13];

impl Composer<'_> {
    /// What a request always needs is filled in, unless the step gives it or omits it.
    pub fn diameter(&self, realm: &str, identifier: u32) -> Result<Vec<u8>, Error> {
        let send = self.send;
        let mut header = self.dictionary.header_named(send.message.trim()).ok_or_else(|| self.unknown_message())?;
        let of_session = !header.command.is_peer_to_peer();
        let is_record = header.command == Command::ACCOUNTING;
        let defaults = if is_record {
            Application::ACCOUNTING
        } else if of_session && header.application == Application::COMMON {
            Application::EAP
        } else {
            header.application
        };
        header.application = send.application.map_or(defaults, Application);
        header.command = send.code.map_or(header.command, Command);
        header.flags = self
            .flags(&Flags::LETTERS)?
            .map_or(header.flags, |given| given.into_iter().fold(Flags::NONE, |all, flag| all | flag));
        (header.hop_by_hop, header.end_to_end) = (identifier, send.end_to_end.unwrap_or(identifier));
        let host = sender_host(self.sender());
        let mut left_out = send.omit.iter().map(|name| self.id(name)).collect::<Result<Vec<_>, _>>()?;
        left_out.extend(send.avps.keys().filter_map(|name| self.id(name).ok()));
        let is_to_hss = OF_HSS.contains(&header.application);
        let application = Builder::new(self.dictionary, header).number(avp::VENDOR_ID, diameter::Experimental::VENDOR);
        let application = application.number(avp::AUTH_APPLICATION_ID, header.application.0).finish();
        let defaults = [
            (avp::SESSION_ID, of_session.then(|| format!("{host};1;{identifier}").into_bytes())),
            (avp::ORIGIN_HOST, Some(host.into_bytes())),
            (avp::ORIGIN_REALM, Some(ACCESS_REALM.into())),
            (avp::DESTINATION_REALM, of_session.then(|| realm.into())),
            (
                if is_record { avp::ACCT_APPLICATION_ID } else { avp::AUTH_APPLICATION_ID },
                (of_session && !is_to_hss).then(|| header.application.0.to_be_bytes().into()),
            ),
            (avp::VENDOR_SPECIFIC_APPLICATION_ID, is_to_hss.then(|| application.bytes()[diameter::HEADER..].into())),
            (avp::AUTH_SESSION_STATE, is_to_hss.then(|| 1_u32.to_be_bytes().into())),
        ];
        let defaults = defaults.into_iter().filter(|(id, _)| !left_out.contains(id));
        let add_usual = |builder| defaults.clone().fold(builder, |builder: Builder, (id, data)| builder.each(id, data));
        let builder = Builder::new(self.dictionary, header);
        // A Session-Id of the step's own must come first.
        let builder = if left_out.contains(&avp::SESSION_ID) {
            add_usual(self.avps(builder, &send.avps)?)
        } else {
            self.avps(add_usual(builder), &send.avps)?
        };
        let mut bytes = [builder.finish().bytes().to_vec(), self.appendix()?].concat();
        let first = u32::from(send.version.unwrap_or(1)) << 24 | bytes.len() as u32 & 0xff_ffff;
        bytes[..4].copy_from_slice(&first.to_be_bytes());
        Ok(bytes)
    }

    fn avps(&self, mut builder: Builder, avps: &Table) -> Result<Builder, Error> {
        for (name, value) in each(avps) {
            let id = self.id(name)?;
            let names = || self.dictionary.avp(id).into_iter().flat_map(|avp| avp.values.values().map(String::as_str));
            let bad = || self.bad_value(name, value, names());
            // Whoever names an AVP by its code may know it better than the dictionary does.
            let is_untyped = self.dictionary.avp_named(name).is_none();
            let encode = |value: &Value| {
                // Nothing says in how many bytes an OctetString holds a number.
                let is_opaque = self.dictionary.avp(id).is_some_and(|avp| avp.kind == Kind::OctetString);
                if is_opaque && !value.is_str() {
                    return number(value).filter(|_| is_untyped);
                }
                let text = text(value)?;
                self.dictionary
                    .encode(id, &text)
                    .or_else(|| is_untyped.then(|| number(value).unwrap_or(text.into_bytes())))
            };
            let data = match value {
                Value::Table(table) if table.contains_key("hex") => raw(value),
                Value::Table(table) if table.contains_key("value") => table.get("value").and_then(encode),
                Value::Table(members) => {
                    let header = self.dictionary.header_named("DWR").ok_or_else(bad)?;
                    Some(
                        self.avps(Builder::new(self.dictionary, header), members)?.finish().bytes()[diameter::HEADER..]
                            .to_vec(),
                    )
                }
                _ => encode(value),
            };
            let flags = match value.get("flags").and_then(Value::as_str) {
                None => self.dictionary.flags(id),
                Some(letters) => {
                    let bits = [('V', Avp::VENDOR), ('M', Avp::MANDATORY), ('P', Avp::PROTECTED)];
                    bits.iter()
                        .filter(|(letter, _)| letters.contains(*letter))
                        .fold(self.dictionary.flags(id) & Avp::VENDOR, |flags, (_, bit)| flags | bit)
                }
            };
            builder = builder.avp(Avp { id, flags, data: &data.ok_or_else(bad)? });
        }
        Ok(builder)
    }

    /// An AVP by its name, or as `AVP-code` or `AVP-code:vendor`.
    fn id(&self, name: &str) -> Result<AvpId, Error> {
        let numbered = || {
            let numbers = name.strip_prefix("AVP-")?;
            let (code, vendor) = numbers.split_once(':').unwrap_or((numbers, "0"));
            Some(AvpId { code: code.parse().ok()?, vendor: vendor.parse().ok()? })
        };
        let id = self.dictionary.avp_named(name).map(|definition| definition.id).or_else(numbered);
        id.ok_or_else(|| self.unknown_avp(name, self.dictionary.avps().map(|avp| avp.name.as_str())))
    }
}
