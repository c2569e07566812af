//! SWx (3GPP TS 29.273 §8): vectors and profiles, between an AAA server and an HSS.
//!
//! SWx has no EAP-SIM. We ask for triplets under a scheme of that name, and carry them as Wx did (TS 29.234).

use std::sync::Arc;
use std::time::Duration;

use crate::diameter::Dictionary;
use crate::diameter::{Avp, Builder, Message, avp};
use crate::eap::method::sim::{Finding, Topic};
use crate::refusal::{Reason, Refusal};
use crate::secret::Secret;
use crate::usim::{Quintet, Triplet};

// The values of SIP-Authentication-Scheme.
pub const SIM: &str = "EAP-SIM";
pub const AKA: &str = "EAP-AKA";
pub const AKA_PRIME: &str = "EAP-AKA'";
/// The access network identity of Wi-Fi (TS 24.302 §8.1.1.2).
pub const USUAL_NETWORK: &str = "WLAN";

const WLAN_EAP_SIM: u32 = 0;
const END_USER_E164: u32 = 0;
const IPV4_AND_IPV6: u32 = 2;
/// The value of Non-3GPP-IP-Access and of Non-3GPP-IP-Access-APN that forbids access.
const FORBIDDEN: u32 = 1;
const ANY_APN: &str = "*";

/// Completes a MAR.
pub fn ask_vectors(request: Builder, topic: &Topic) -> Builder {
    let (scheme, count, network, stale) = match topic {
        Topic::Quintet { network: None, stale } => (AKA, 1, None, *stale),
        Topic::Quintet { network, stale } => (AKA_PRIME, 1, network.as_deref(), *stale),
        _ => (SIM, 3, None, None),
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

/// What a successful MAA gives.
pub fn read_vectors(answer: &Message, topic: &Topic) -> Result<Finding, Refusal> {
    let mut items = answer.all(avp::SIP_AUTH_DATA_ITEM);
    let finding = match topic {
        Topic::Quintet { .. } => items.next().and_then(quintet).map(Finding::Quintet),
        _ => items.take(3).map(triplet).collect::<Option<_>>().map(Finding::Triplets),
    };
    finding.ok_or_else(|| Reason::InvalidMessage.because("the HSS's vector lacks a part, or a part has a wrong length"))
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

/// What our HSS puts in a profile.
#[derive(Clone, Debug, Default)]
pub struct Subscription<'a> {
    pub msisdn: Option<&'a str>,
    pub is_barred: bool,
    pub timeout: Option<Duration>,
    /// The first is the default.
    pub apns: Vec<&'a str>,
}

impl Subscription<'_> {
    /// Adds Non-3GPP-User-Data.
    pub fn add_to(&self, message: Builder) -> Builder {
        message.group(avp::NON_3GPP_USER_DATA, |data| {
            let data = self.msisdn.iter().fold(data, |data, msisdn| {
                data.group(avp::SUBSCRIPTION_ID, |id| {
                    id.number(avp::SUBSCRIPTION_ID_TYPE, END_USER_E164).bytes(avp::SUBSCRIPTION_ID_DATA, msisdn)
                })
            });
            let data = data
                .number(avp::NON_3GPP_IP_ACCESS, self.is_barred.into())
                .number(avp::NON_3GPP_IP_ACCESS_APN, self.apns.is_empty().into())
                .seconds(avp::SESSION_TIMEOUT, self.timeout)
                .numbers(avp::CONTEXT_IDENTIFIER, self.apns.first().map(|_| 1));
            self.apns.iter().zip(1..).fold(data, |data, (apn, context)| {
                data.group(avp::APN_CONFIGURATION, |group| {
                    group
                        .number(avp::CONTEXT_IDENTIFIER, context)
                        .number(avp::PDN_TYPE, IPV4_AND_IPV6)
                        .bytes(avp::SERVICE_SELECTION, apn)
                })
            })
        })
    }
}

/// Non-3GPP-User-Data as any HSS sent it, so that what we do not read still reaches the gateway.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Profile(pub Arc<[u8]>);

impl Profile {
    pub fn read(message: &Message) -> Option<Self> {
        message.data(avp::NON_3GPP_USER_DATA).map(|data| Self(data.into()))
    }

    /// Reads a profile that is to replace the current profile. `None` if it has no known AVP other than Trace-Info.
    pub fn read_replacement(message: &Message) -> Option<Self> {
        Self::read(message).filter(|profile| {
            profile
                .data()
                .members()
                .any(|member| member.id != avp::TRACE_INFO && Dictionary::standard().avp(member.id).is_some())
        })
    }

    pub fn is_barred(&self) -> bool {
        self.data().number_in(avp::NON_3GPP_IP_ACCESS) == Some(FORBIDDEN)
    }

    pub fn timeout(&self) -> Option<Duration> {
        self.data()
            .number_in(avp::SESSION_TIMEOUT)
            .filter(|seconds| *seconds > 0)
            .map(|seconds| Duration::from_secs(seconds.into()))
    }

    pub fn subscription_id(&self) -> Option<Avp<'_>> {
        self.data().members().get(avp::SUBSCRIPTION_ID)
    }

    /// The Context-Identifier of the default APN.
    pub fn default_context(&self) -> Option<u32> {
        self.data().number_in(avp::CONTEXT_IDENTIFIER)
    }

    /// Each APN-Configuration that may be used.
    pub fn apns(&self) -> impl Iterator<Item = Avp<'_>> {
        let is_allowed = self.data().number_in(avp::NON_3GPP_IP_ACCESS_APN) != Some(FORBIDDEN);
        self.data().members().filter(move |member| is_allowed && member.id == avp::APN_CONFIGURATION)
    }

    /// The APN-Configuration named `wanted`, or else the wildcard APN. Without a name, the default APN.
    pub fn apn(&self, wanted: Option<&str>) -> Option<Avp<'_>> {
        let named = |name: &str| {
            self.apns()
                .find(|apn| apn.text_in(avp::SERVICE_SELECTION).is_some_and(|known| known.eq_ignore_ascii_case(name)))
        };
        match wanted {
            Some(name) => named(name).or_else(|| named(ANY_APN)),
            None => self.apns().find(|apn| {
                self.default_context().is_none_or(|context| apn.number_in(avp::CONTEXT_IDENTIFIER) == Some(context))
            }),
        }
    }

    fn data(&self) -> Avp<'_> {
        Avp { id: avp::NON_3GPP_USER_DATA, flags: 0, data: &self.0 }
    }
}
