//! SWx (3GPP TS 29.273 §8): authentication vectors, between an AAA server and an HSS.
//!
//! SWx has no EAP-SIM. We ask for triplets under a scheme of that name, and carry them as Wx did (TS 29.234).

use crate::diameter::{Avp, Builder, Message, avp};
use crate::eap::Type;
use crate::eap::method::sim::{Finding, Topic};
use crate::secret::Secret;
use crate::usim::{Quintet, Triplet};

// The values of SIP-Authentication-Scheme.
pub const SIM: &str = "EAP-SIM";
pub const AKA: &str = "EAP-AKA";
pub const AKA_PRIME: &str = "EAP-AKA'";
/// The access network identity of Wi-Fi (TS 24.302 §8.1.1.2).
pub const USUAL_NETWORK: &str = "WLAN";

const WLAN_EAP_SIM: u32 = 0;
/// One login with EAP-SIM takes this many.
pub const TRIPLETS: usize = 3;
pub const SCHEMES: [(Type, &str); 3] = [(Type::AKA_PRIME, AKA_PRIME), (Type::AKA, AKA), (Type::SIM, SIM)];

/// Completes a MAR that asks for the vectors of this many logins.
pub fn ask_vectors(request: Builder, topic: &Topic, logins: u32) -> Builder {
    let (scheme, count, network, stale) = match topic {
        Topic::Quintet { network: None, stale } => (AKA, logins, None, *stale),
        Topic::Quintet { network, stale } => (AKA_PRIME, logins, network.as_deref(), *stale),
        _ => (SIM, logins * TRIPLETS as u32, None, None),
    };
    request.each(avp::ANID, network).number(avp::SIP_NUMBER_AUTH_ITEMS, count).group(avp::SIP_AUTH_DATA_ITEM, |item| {
        item.bytes(avp::SIP_AUTHENTICATION_SCHEME, scheme)
            .each(avp::SIP_AUTHORIZATION, stale.map(|stale| stale.to_bytes()))
    })
}

/// Fills a SIP-Auth-Data-Item.
pub fn add_triplet(item: Builder, triplet: &Triplet) -> Builder {
    item.number(avp::AUTHENTICATION_METHOD, WLAN_EAP_SIM)
        .bytes(avp::AUTHENTICATION_INFORMATION_SIM, [&triplet.rand[..], triplet.kc.expose()].concat())
        .bytes(avp::AUTHORIZATION_INFORMATION_SIM, triplet.sres.expose())
}

/// The vectors of a successful MAA, one entry for each login, in the order in which they must be used (TS 29.229
/// §6.3.14). The list ends before the first faulty vector, and is empty if that is the first.
pub fn read_vectors(answer: &Message, topic: &Topic) -> Vec<Finding> {
    let mut items = Vec::from_iter(answer.all(avp::SIP_AUTH_DATA_ITEM));
    items.sort_by_key(|item| item.number_in(avp::SIP_ITEM_NUMBER));
    match topic {
        Topic::Quintet { .. } => items.into_iter().map_while(quintet).map(Finding::Quintet).collect(),
        _ => {
            let logins = items.chunks(TRIPLETS).filter(|items| items.len() >= 2);
            logins.map_while(|items| items.iter().copied().map(triplet).collect()).map(Finding::Triplets).collect()
        }
    }
}

/// Adds the methods that a card may use to a MAA that refuses another. The standard has no way to say this, so each
/// goes in an item that has only its scheme.
pub fn add_allowed_methods(answer: Builder, methods: &[Type]) -> Builder {
    let schemes = methods.iter().filter_map(|method| SCHEMES.iter().find(|(known, _)| known == method));
    schemes.fold(answer, |answer, (_, scheme)| {
        answer.group(avp::SIP_AUTH_DATA_ITEM, |item| item.bytes(avp::SIP_AUTHENTICATION_SCHEME, scheme))
    })
}

/// What [`add_allowed_methods`] has added.
pub fn read_allowed_methods(answer: &Message) -> Vec<Type> {
    let items = answer.all(avp::SIP_AUTH_DATA_ITEM).take(SCHEMES.len());
    items.filter_map(|item| method_of(item.text_in(avp::SIP_AUTHENTICATION_SCHEME)?)).collect()
}

pub fn method_of(scheme: &str) -> Option<Type> {
    SCHEMES.iter().find(|(_, known)| *known == scheme).map(|(method, _)| *method)
}

fn quintet(item: Avp<'_>) -> Option<Quintet> {
    let part = |id, lengths: std::ops::RangeInclusive<usize>| {
        item.data_in(id).filter(|data| lengths.contains(&data.len())).map(Secret::new)
    };
    let (rand, autn) = item.data_in(avp::SIP_AUTHENTICATE)?.split_first_chunk()?;
    Some(Quintet {
        rand: *rand,
        autn: autn.try_into().ok()?,
        res: part(avp::SIP_AUTHORIZATION, 4..=16)?,
        ck: part(avp::CONFIDENTIALITY_KEY, 16..=16)?,
        ik: part(avp::INTEGRITY_KEY, 16..=16)?,
    })
}

fn triplet(item: Avp<'_>) -> Option<Triplet> {
    let (rand, kc) = item.data_in(avp::AUTHENTICATION_INFORMATION_SIM)?.split_first_chunk()?;
    let sres = item.data_in(avp::AUTHORIZATION_INFORMATION_SIM)?;
    ((kc.len(), sres.len()) == (8, 4)).then(|| Triplet { rand: *rand, sres: Secret::new(sres), kc: Secret::new(kc) })
}
