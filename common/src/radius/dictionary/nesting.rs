//! Attributes inside attributes: Vendor-Specific (RFC 2865 §5.26), and the extended types and TLVs of RFC 6929.

use std::borrow::Cow;

use super::{Definition, Dictionary, Format, Layout};
use crate::radius::{Attribute, AttributeList, Attributes, MAX_VALUE};
use crate::wire::Reader;

const VENDOR_SPECIFIC: u32 = 26;
/// RFC 6929 §2.2: the value goes on in the next attribute.
const MORE: u8 = 0x80;

/// One value, with nothing nested in it.
#[derive(Debug)]
pub struct Item<'a> {
    pub path: Vec<u32>,
    pub definition: Option<&'a Definition>,
    pub data: &'a [u8],
}

impl Item<'_> {
    /// An attribute that the dictionary lacks is named by its path, as in `Attribute-26.9999.1`.
    pub fn name(&self) -> String {
        self.definition.map_or_else(|| self.numbered_name(), |definition| definition.name.clone())
    }

    pub fn numbered_name(&self) -> String {
        format!("Attribute-{}", self.path.iter().map(u32::to_string).collect::<Vec<_>>().join("."))
    }
}

/// The attributes of a packet, with the fragments of each long extended attribute joined.
pub fn reassembled(attributes: Attributes<'_>) -> impl Iterator<Item = (Attribute, Cow<'_, [u8]>)> {
    let mut rest = attributes.peekable();
    std::iter::from_fn(move || {
        let (kind, first) = rest.next()?;
        let (mut whole, mut last) = (Cow::Borrowed(first), first);
        while is_long(kind.0.into()) && last.get(1).is_some_and(|flags| flags & MORE != 0) {
            let Some((_, next)) = rest.next_if(|(other, next)| *other == kind && next.first() == first.first()) else {
                break;
            };
            whole.to_mut().extend(next.iter().skip(2));
            last = next;
        }
        Some((kind, whole))
    })
}

impl Dictionary {
    /// The values in one attribute. An attribute whose inside is malformed is one item.
    pub fn items<'a>(&'a self, kind: Attribute, value: &'a [u8]) -> Vec<Item<'a>> {
        let kind = u32::from(kind.0);
        let nested = || {
            let mut reader = Reader::new(value);
            if kind == VENDOR_SPECIFIC {
                let vendor = reader.u32()?;
                return self.members(&[kind, vendor], self.layout(vendor), reader.rest());
            }
            let mut path = vec![Some(kind).filter(|kind| is_extended(*kind))?, reader.u8()?.into()];
            reader.take(is_long(kind).into())?;
            if path[1] == VENDOR_SPECIFIC {
                path.extend([reader.u32()?, reader.u8()?.into()]);
            }
            Some(self.leaves(path, reader.rest()))
        };
        nested().unwrap_or_else(|| self.leaves(vec![kind], value))
    }

    /// The attributes that carry a value on the wire. `None` if the value is too long.
    pub fn wrap(&self, path: &[u32], data: &[u8]) -> Option<AttributeList> {
        let inside =
            |tlvs: &[u32]| tlvs.iter().rev().try_fold(data.to_vec(), |data, kind| Layout::USUAL.write(*kind, &data));
        let (&kind, rest) = path.split_first()?;
        let value = match rest {
            [vendor, own, tlvs @ ..] if kind == VENDOR_SPECIFIC => {
                [&vendor.to_be_bytes()[..], &self.layout(*vendor).write(*own, &inside(tlvs)?)?].concat()
            }
            [VENDOR_SPECIFIC, vendor, own, tlvs @ ..] if is_extended(kind) => {
                [&[VENDOR_SPECIFIC as u8][..], &vendor.to_be_bytes(), &[(*own).try_into().ok()?], &inside(tlvs)?]
                    .concat()
            }
            [extended, tlvs @ ..] if is_extended(kind) => [vec![(*extended).try_into().ok()?], inside(tlvs)?].concat(),
            tlvs => inside(tlvs)?,
        };
        let attribute = Attribute(kind.try_into().ok()?);
        let Some((extended, data)) = value.split_first().filter(|_| is_long(kind) && !rest.is_empty()) else {
            return (value.len() <= MAX_VALUE).then(|| AttributeList::from_iter([(attribute, &value[..])]));
        };
        let fragments = data.chunks(MAX_VALUE - 2);
        let last = fragments.len().checked_sub(1)?;
        let mut list = AttributeList::default();
        for (place, part) in fragments.enumerate() {
            list.push(attribute, [&[*extended, if place < last { MORE } else { 0 }], part].concat());
        }
        Some(list)
    }

    /// Whether each of a vendor's attributes has one byte for its type and one for its length.
    pub fn has_usual_layout(&self, vendor: u32) -> bool {
        self.layout(vendor) == Layout::USUAL
    }

    fn layout(&self, vendor: u32) -> Layout {
        self.vendors.get(&vendor).map_or(Layout::USUAL, |vendor| vendor.layout)
    }

    /// A TLV can nest only as deep as the dictionary defines it.
    fn leaves<'a>(&'a self, path: Vec<u32>, data: &'a [u8]) -> Vec<Item<'a>> {
        let definition = self.get(&path);
        let tlv = definition.filter(|definition| definition.format == Format::Tlv && !definition.is_secret);
        tlv.and_then(|_| self.members(&path, Layout::USUAL, data))
            .unwrap_or_else(|| vec![Item { path, definition, data }])
    }

    fn members<'a>(&'a self, parent: &[u32], layout: Layout, data: &'a [u8]) -> Option<Vec<Item<'a>>> {
        let (mut reader, mut items) = (Reader::new(data), Vec::new());
        while !reader.rest().is_empty() {
            let (kind, value) = layout.read(&mut reader)?;
            items.extend(self.leaves([parent, &[kind]].concat(), value));
        }
        Some(items).filter(|items| !items.is_empty())
    }
}

impl Layout {
    fn header(self) -> usize {
        self.kind + self.length + self.flags
    }

    fn read<'a>(self, reader: &mut Reader<'a>) -> Option<(u32, &'a [u8])> {
        let mut number = |size| Some(reader.take(size)?.iter().fold(0, |number, byte| number << 8 | u32::from(*byte)));
        let (kind, length, _flags) = (number(self.kind)?, number(self.length)? as usize, number(self.flags)?);
        let length = if self.length == 0 { reader.rest().len() } else { length.checked_sub(self.header())? };
        Some((kind, reader.take(length)?))
    }

    fn write(self, kind: u32, data: &[u8]) -> Option<Vec<u8>> {
        let length = u32::from(u8::try_from(self.header() + data.len()).ok()?);
        let (kind, length) = (kind.to_be_bytes(), length.to_be_bytes());
        kind[..4 - self.kind].iter().all(|byte| *byte == 0).then_some(())?;
        Some([&kind[4 - self.kind..], &length[4 - self.length..], &[0][..self.flags], data].concat())
    }
}

fn is_extended(kind: u32) -> bool {
    (241..=246).contains(&kind)
}

fn is_long(kind: u32) -> bool {
    matches!(kind, 245 | 246)
}
