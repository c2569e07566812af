//! What 3GPP's interfaces to an HSS have in common (TS 29.229 §6, TS 29.273 §8.2).

use crate::diameter::{Builder, avp};
use crate::usim::Quintet;

registry! {
    /// What a server tells the HSS in SAR.
    Assignment(u32) {
        NO_ASSIGNMENT = 0 "NO_ASSIGNMENT",
        REGISTRATION = 1 "REGISTRATION",
        RE_REGISTRATION = 2 "RE_REGISTRATION",
        UNREGISTERED_USER = 3 "UNREGISTERED_USER",
        TIMEOUT_DEREGISTRATION = 4 "TIMEOUT_DEREGISTRATION",
        USER_DEREGISTRATION = 5 "USER_DEREGISTRATION",
        TIMEOUT_KEEPING_NAME = 6 "TIMEOUT_DEREGISTRATION_STORE_SERVER_NAME",
        USER_KEEPING_NAME = 7 "USER_DEREGISTRATION_STORE_SERVER_NAME",
        ADMINISTRATIVE_DEREGISTRATION = 8 "ADMINISTRATIVE_DEREGISTRATION",
        AUTHENTICATION_FAILURE = 9 "AUTHENTICATION_FAILURE",
        AUTHENTICATION_TIMEOUT = 10 "AUTHENTICATION_TIMEOUT",
        TOO_MUCH_DATA = 11 "DEREGISTRATION_TOO_MUCH_DATA",
        USER_DATA_REQUEST = 12 "AAA_USER_DATA_REQUEST",
        PGW_UPDATE = 13 "PGW_UPDATE",
    }
}

registry! {
    /// Why the HSS ends a registration.
    Deregistration(u32) {
        PERMANENT_TERMINATION = 0 "PERMANENT_TERMINATION",
        NEW_SERVER_ASSIGNED = 1 "NEW_SERVER_ASSIGNED",
    }
}

/// Adds the vectors of a MAA, each with its number, its scheme and what `fill` makes of it.
pub fn add_items<T>(answer: Builder, scheme: &str, items: &[T], fill: impl Fn(Builder, &T) -> Builder) -> Builder {
    let answer = answer.number(avp::SIP_NUMBER_AUTH_ITEMS, items.len() as u32);
    items.iter().zip(1..).fold(answer, |answer, (item, number)| {
        answer.group(avp::SIP_AUTH_DATA_ITEM, |group| {
            fill(group.number(avp::SIP_ITEM_NUMBER, number).bytes(avp::SIP_AUTHENTICATION_SCHEME, scheme), item)
        })
    })
}

/// Fills a SIP-Auth-Data-Item.
pub fn add_quintet(item: Builder, quintet: &Quintet) -> Builder {
    item.bytes(avp::SIP_AUTHENTICATE, [quintet.rand, quintet.autn].as_flattened())
        .bytes(avp::SIP_AUTHORIZATION, quintet.res.expose())
        .bytes(avp::CONFIDENTIALITY_KEY, quintet.ck.expose())
        .bytes(avp::INTEGRITY_KEY, quintet.ik.expose())
}
