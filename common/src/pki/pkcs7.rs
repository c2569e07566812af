//! The certificates and revocation lists in a `.p7b` file, which is PKCS#7 signed data without content (RFC 2315 §9.1).

use x509_parser::asn1_rs::{Any, Class, FromBer, Oid, oid};

const SIGNED_DATA: Oid<'_> = oid!(1.2.840.113549.1.7.2);

/// A field of SignedData, by its tag.
#[derive(Clone, Copy)]
pub(super) enum Field {
    Certificates = 0,
    RevocationLists = 1,
}

/// The objects in one field, each as it was encoded. `None` if this is not PKCS#7.
pub(super) fn unpack(file: &[u8], field: Field) -> Option<Vec<&[u8]>> {
    let (_, content_info) = Any::from_ber(file).ok()?;
    let (content, _) = Oid::from_ber(content_info.data).ok().filter(|(_, kind)| *kind == SIGNED_DATA)?;
    let (_, content) = Any::from_ber(content).ok()?;
    let (_, signed_data) = Any::from_ber(content.data).ok()?;
    let is_wanted = |one: &Any<'_>| one.class() == Class::ContextSpecific && one.tag().0 == field as u32;
    let wanted = elements(signed_data.data).map(|(one, _)| one).filter(is_wanted);
    Some(wanted.flat_map(|set| elements(set.data)).map(|(_, encoded)| encoded).collect())
}

/// All the bytes, if they do not begin with a whole element.
pub(super) fn first_element(bytes: &[u8]) -> &[u8] {
    elements(bytes).next().map_or(bytes, |(_, encoded)| encoded)
}

fn elements(mut bytes: &[u8]) -> impl Iterator<Item = (Any<'_>, &[u8])> {
    std::iter::from_fn(move || {
        let (rest, element) = Any::from_ber(bytes).ok()?;
        let encoded = bytes.get(..bytes.len() - rest.len())?;
        bytes = rest;
        Some((element, encoded))
    })
}
