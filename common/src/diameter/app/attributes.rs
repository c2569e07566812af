//! RADIUS attributes as Diameter AVPs, and back (RFC 7155 §4, RFC 4005 §9).
//!
//! An attribute travels as the AVP of the same code, and a vendor's as that vendor's AVP. One that has no such form
//! travels unchanged inside AVP 240, which has no M bit, so that another stack ignores it and ours loses nothing.

use std::sync::Arc;

use crate::diameter::{self, Avp, AvpId, Builder, Command, Message, avp};
use crate::radius::{Attribute, AttributeList, Attributes, Cipher, Dictionary, Format, MAX_VALUE, microsoft};

/// The Tunneling AVP must name two endpoints, which a VLAN does not have.
const NO_ENDPOINT: &[u8] = b"00-00-00-00-00-00";
const CHAP_WITH_MD5: u32 = 5;
/// After this many AVPs the rest go in AVP 240, so that a packet of tiny attributes does not grow fivefold.
const MAX_AVPS: usize = 200;
/// The attributes that a packet may have several of (RFC 2865 §5.44, and the RFCs that add attributes).
const REPEATABLE: [u8; 22] =
    [11, 13, 14, 18, 22, 25, 56, 58, 78, 97, 98, 99, 123, 127, 128, 168, 169, 170, 171, 172, 174, 175];
/// The attributes that Diameter has only in accounting.
const OF_ACCOUNTING: [u8; 8] = [41, 44, 45, 46, 50, 51, 68, 86];
/// The attributes whose codes Diameter does not use, or uses with another meaning or form.
const WITHOUT_AVP: [u8; 14] = [3, 26, 29, 40, 42, 43, 47, 48, 49, 52, 53, 55, 92, 240];

/// What the message that gets the attributes is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Carrier {
    Authorization,
    Accounting,
}

/// Adds attributes, whose hidden values are revealed, as AVPs. Those that each hop makes itself are left out.
pub fn add(message: Builder, attributes: Attributes<'_>, dictionary: &Dictionary, carrier: Carrier) -> Builder {
    if attributes.0.is_empty() {
        return message;
    }
    let ((mut message, is_tunnel_whole), mut unchanged) = (add_tunnels(message, attributes), AttributeList::default());
    for (count, (kind, value)) in attributes.enumerate().filter(|(_, (kind, _))| !kind.is_hop_by_hop()) {
        let id = AvpId::standard(kind.0.into());
        let fits = |id: AvpId, value: &[u8]| message.dictionary().avp(id).is_none_or(|known| known.allows(value));
        let has_avp = || {
            !WITHOUT_AVP.contains(&kind.0)
                && kind < Attribute::EXTENDED
                && (carrier == Carrier::Accounting || !OF_ACCOUNTING.contains(&kind.0))
                && (REPEATABLE.contains(&kind.0) || !message.has(id))
                && kind.allows(value)
                && fits(id, value)
                && dictionary.get(&[kind.0.into()]).is_none_or(|known| !known.is_secret || is_secret(&message, id))
        };
        match (kind, value) {
            _ if kind.is_of_tunnel() && is_tunnel_whole || kind == Attribute::NAS_FILTER_RULE => {}
            _ if count >= MAX_AVPS || kind.is_of_tunnel() => unchanged.push(kind, value),
            (Attribute::USER_PASSWORD, _) if let Some(password) = Cipher::Password.unpad(value) => {
                message = message.bytes(id, password);
            }
            (Attribute::CHAP_PASSWORD, [ident, response @ ..]) => {
                message = message.group(avp::CHAP_AUTH, |group| {
                    let group = group.number(avp::CHAP_ALGORITHM, CHAP_WITH_MD5).bytes(avp::CHAP_IDENT, [*ident]);
                    group.bytes(avp::CHAP_RESPONSE, response)
                });
            }
            // An attribute cannot be empty, so RADIUS asks for the key's name with a zero byte, and Diameter with nothing.
            (Attribute::EAP_KEY_NAME, [0]) if !message.has(id) => message = message.bytes(id, []),
            (Attribute::VENDOR_SPECIFIC, _)
                if let Some(members) = vendor_avps(value, dictionary)
                    && members.iter().all(|(id, data)| fits(*id, data)) =>
            {
                message = members.into_iter().fold(message, |message, (id, data)| add_avp(message, id, data));
            }
            _ if kind != Attribute::USER_PASSWORD && has_avp() => message = add_avp(message, id, value),
            _ => unchanged.push(kind, value),
        }
    }
    add_unchanged(message.each(avp::NAS_FILTER_RULE, attributes.filter_rules()), &unchanged)
}

/// Adds attributes as they are, inside AVP 240. Four zero bytes before them tell it from other uses of that code.
pub fn add_unchanged(message: Builder, attributes: &AttributeList) -> Builder {
    if attributes.is_empty() {
        return message;
    }
    let data = zeroize::Zeroizing::new([&[0; 4], attributes.bytes()].concat());
    message.bytes(avp::RADIUS_ATTRIBUTES, &*data)
}

/// The attributes that a message's AVPs stand for. An AVP that is too long for an attribute is left out.
pub fn read(message: &Message) -> AttributeList {
    let mut list = AttributeList::default();
    let unchanged =
        || message.all(avp::RADIUS_ATTRIBUTES).filter_map(|avp| avp.data.strip_prefix(&[0; 4])).flat_map(Attributes);
    let has_tagged_tunnels = unchanged().any(|(kind, _)| kind.is_of_tunnel());
    let (tunnels, mut tag) = (message.all(avp::TUNNELING).count(), 0);
    for avp in message.avps() {
        if avp.id == avp::TUNNELING && !has_tagged_tunnels && tag < 31 {
            tag += u8::from(tunnels > 1);
            read_tunnel(avp, tag, &mut list);
        }
        read_avp(avp, &mut list);
    }
    list.push_filter_rules(message.all(avp::NAS_FILTER_RULE).map(|rule| rule.data));
    list.extend(unchanged().filter(|(kind, _)| !kind.is_hop_by_hop()));
    list
}

/// The same message with other attributes in place of those that [`read`] gives.
pub fn replace(
    message: &Message,
    attributes: &AttributeList,
    dictionaries: (&Arc<diameter::Dictionary>, &Dictionary),
) -> Message {
    let has_no_attribute = |avp: &Avp<'_>| {
        let mut list = AttributeList::default();
        read_avp(*avp, &mut list);
        let is_of_tunnel =
            avp.id.vendor == 0 && u8::try_from(avp.id.code).is_ok_and(|code| Attribute(code).is_of_tunnel());
        list.is_empty()
            && !is_of_tunnel
            && ![avp::TUNNELING, avp::NAS_FILTER_RULE, avp::RADIUS_ATTRIBUTES].contains(&avp.id)
    };
    let kept = Builder::new(dictionaries.0, message.header).avps(message.avps().filter(has_no_attribute));
    let carrier =
        if message.header.command == Command::ACCOUNTING { Carrier::Accounting } else { Carrier::Authorization };
    add(kept, attributes.iter(), dictionaries.1, carrier).finish()
}

/// Reads any AVP but Tunneling, NAS-Filter-Rule and AVP 240.
fn read_avp(avp @ Avp { id, data, .. }: Avp<'_>, list: &mut AttributeList) {
    match (id, u8::try_from(id.code).map(Attribute)) {
        (avp::CHAP_AUTH, _) => {
            let parts = [avp::CHAP_IDENT, avp::CHAP_RESPONSE].map(|id| avp.data_in(id).unwrap_or_default());
            list.push(Attribute::CHAP_PASSWORD, parts.concat());
        }
        (avp::USER_PASSWORD, _) => {
            // One that is too long must count as malformed, and not as absent.
            list.push(Attribute::USER_PASSWORD, &*Cipher::Password.pad(data).unwrap_or_else(|| vec![0].into()));
        }
        (AvpId { vendor: 0, .. }, Ok(kind)) => {
            let is_carried = !kind.is_hop_by_hop() && !kind.is_of_tunnel() && !WITHOUT_AVP.contains(&kind.0);
            list.push_each(kind, Some(data).filter(|_| is_carried && data.len() <= MAX_VALUE));
        }
        (AvpId { vendor, code }, Ok(_)) if !data.is_empty() => {
            let (path, dictionary) = ([Attribute::VENDOR_SPECIFIC.0.into(), vendor, code], Dictionary::standard());
            let padded = match dictionary.get(&path).and_then(|known| known.cipher) {
                Some(cipher) => cipher.pad(data),
                None => Some(data.to_vec().into()),
            };
            padded.and_then(|data| dictionary.wrap(&path, &data)).iter().for_each(|wrapped| list.append(wrapped));
        }
        _ => {}
    }
}

/// An AVP that the dictionary lacks gets no M bit.
fn add_avp(message: Builder, id: AvpId, data: &[u8]) -> Builder {
    let unknown = Avp { id, flags: if id.vendor == 0 { 0 } else { Avp::VENDOR }, data };
    if message.dictionary().avp(id).is_some() { message.bytes(id, data) } else { message.avp(unknown) }
}

fn is_secret(message: &Builder, id: AvpId) -> bool {
    message.dictionary().avp(id).is_some_and(|known| known.secret)
}

/// The AVPs for the members of a Vendor-Specific. `None` if it is malformed, has another layout than the usual one, or
/// holds a secret that a Diameter dictionary would not know to hide.
fn vendor_avps<'a>(value: &'a [u8], dictionary: &Dictionary) -> Option<Vec<(AvpId, &'a [u8])>> {
    let (vendor, inside) = value.split_first_chunk().map(|(vendor, inside)| (u32::from_be_bytes(*vendor), inside))?;
    let items = dictionary.items(Attribute::VENDOR_SPECIFIC, value);
    let has_secret = items.iter().any(|item| item.definition.is_some_and(|known| known.is_secret));
    let is_well_formed =
        vendor != 0 && dictionary.has_usual_layout(vendor) && items.iter().all(|item| item.path.len() > 1);
    if !is_well_formed || has_secret && vendor != microsoft::VENDOR {
        return None;
    }
    let member = |(kind, data): (Attribute, &'a [u8])| {
        let id = AvpId { code: kind.0.into(), vendor };
        let cipher =
            dictionary.get(&[Attribute::VENDOR_SPECIFIC.0.into(), vendor, id.code]).and_then(|known| known.cipher);
        let data = match cipher {
            None => data,
            Some(cipher @ Cipher::Salted) => cipher.unpad(data)?,
            Some(_) => return None,
        };
        Some((id, data)).filter(|_| !data.is_empty())
    };
    Attributes(inside).map(member).collect()
}

/// Adds a Tunneling AVP for each tag whose tunnel has its type and its medium (RFC 7155 §4.5.1). Returns whether those
/// say all that the attributes say. They have no tags, so that holds only for one tunnel without a tag.
fn add_tunnels(mut message: Builder, attributes: Attributes<'_>) -> (Builder, bool) {
    let members = Vec::from_iter(attributes.filter(|(kind, _)| kind.is_of_tunnel()).map(split_tag));
    let mut tags = Vec::from_iter(members.iter().map(|(tag, ..)| *tag));
    tags.sort_unstable();
    tags.dedup();
    let mut carried = 0;
    for wanted in tags {
        let is_valid = |(tag, id, data): &&(u8, AvpId, Option<Vec<u8>>)| {
            let allows = |data: &Vec<u8>| message.dictionary().avp(*id).is_some_and(|known| known.allows(data));
            *tag == wanted && data.as_ref().is_some_and(allows)
        };
        let mut own =
            Vec::from_iter(members.iter().filter(is_valid).filter_map(|(_, id, data)| Some((*id, data.as_deref()?))));
        own.sort_by_key(|(id, _)| id.code);
        own.dedup_by_key(|(id, _)| *id);
        let has = |wanted: AvpId| own.iter().any(|(id, _)| *id == wanted);
        if !has(avp::TUNNEL_TYPE) || !has(avp::TUNNEL_MEDIUM_TYPE) {
            continue;
        }
        carried += if wanted == 0 { own.len() } else { 0 };
        let endpoints = [avp::TUNNEL_CLIENT_ENDPOINT, avp::TUNNEL_SERVER_ENDPOINT];
        own.extend(Vec::from_iter(endpoints.into_iter().filter(|id| !has(*id)).map(|id| (id, NO_ENDPOINT))));
        own.sort_by_key(|(id, _)| id.code);
        message =
            message.group(avp::TUNNELING, |group| own.iter().fold(group, |group, (id, data)| group.bytes(*id, data)));
    }
    (message, carried == members.len())
}

/// The tag of a tunnel's attribute, its AVP, and its value unless that is malformed.
fn split_tag((kind, value): (Attribute, &[u8])) -> (u8, AvpId, Option<Vec<u8>>) {
    let known = kind.definition();
    let (tag, data) = match (known.map(|known| (known.format, known.cipher)), value) {
        (Some((_, Some(cipher))), [tag, padded @ ..]) => (*tag, cipher.unpad(padded).map(<[u8]>::to_vec)),
        (Some((Format::Number(_), _)), [tag, number @ ..]) => (*tag, Some([&[0], number].concat())),
        (_, [tag @ 0..32, text @ ..]) => (*tag, Some(text.to_vec())),
        _ => (0, Some(value.to_vec())),
    };
    (tag, AvpId::standard(kind.0.into()), data)
}

fn read_tunnel(tunnel: Avp<'_>, tag: u8, list: &mut AttributeList) {
    for Avp { id, data, .. } in tunnel.members().filter(|member| member.id.vendor == 0 && member.data != NO_ENDPOINT) {
        let kind = u8::try_from(id.code).ok().map(Attribute).filter(|kind| kind.is_of_tunnel());
        let value = kind.and_then(|kind| kind.definition()?.complete(Some(tag).filter(|tag| *tag > 0), data));
        if let Some((kind, value)) = kind.zip(value).filter(|(_, value)| (1..=MAX_VALUE).contains(&value.len())) {
            list.push(kind, value);
        }
    }
}
