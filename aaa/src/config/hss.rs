//! The tables of `aaa.toml` that are about SIM cards: `[hss]`, `[[subscriber]]`, `[swx]` and `[eap.sim]`.

use std::sync::Arc;

use panalab_common::config::diameter::{add_route, name};
use panalab_common::config::{At, Error, MethodName, Source};
use panalab_common::diameter::routing::PeerRule;
use panalab_common::diameter::{Application, node};
use panalab_common::eap::Type;
use panalab_common::eap::method::sim::{self, Offering};
use schemars::JsonSchema;
use serde::Deserialize;

use super::profile::{ProfileTable, Profiles};

/// For how many logins of one card vectors are kept.
pub const MAX_VECTORS: u32 = 32;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Hss {
    /// Who may use SWx and Cx: hosts, or patterns such as "*.example.org". Default: only this process.
    #[serde(default)]
    peers: Vec<At<String>>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct SubscriberTable {
    /// From 6 to 15 digits, in quotes.
    imsi: At<String>,
    /// The card's key, in 32 hex digits. A subscriber with a `sip_password` can do without.
    k: Option<At<String>>,
    /// The card's OPc, in 32 hex digits.
    opc: Option<At<String>>,
    /// The operator's OP, in place of `opc`.
    op: Option<At<String>>,
    /// In 4 hex digits. Default: "8000".
    amf: Option<At<String>>,
    /// The last sequence number used. It never lowers the number in the store. Default: 0.
    sqn: Option<At<u64>>,
    /// The telephone number, with its country code.
    msisdn: Option<At<String>>,
    /// The APNs allowed, the default first; "*" allows any. Default: those of the profile, or ["internet"].
    apn: Option<At<Vec<String>>>,
    /// The name of a [[profile]]. Default: "default".
    profile: Option<At<String>>,
    /// Addresses that the card always gets, such as "ims=10.45.0.7". One without an APN is for the default APN.
    static_address: Option<At<Vec<String>>>,
    /// Whether the subscription covers Wi-Fi and other access that is not 3GPP's. Default: true.
    non_3gpp: Option<At<bool>>,
    /// The card can authenticate, but is refused access. Default: false.
    barred: Option<At<bool>>,
    /// Whether it may be used in a visited network. Default: true.
    roaming: Option<At<bool>>,
    /// How long a session lasts, however often it is renewed. Default: that of [session].
    session_timeout: Option<At<String>>,
    /// A private identity for IMS, beside IMSI@any-domain.
    impi: Option<At<String>>,
    /// Public identities for IMS, such as "sip:alice@example.net".
    impu: Option<At<Vec<String>>>,
    /// For SIP Digest, and for a login to the network under a private identity.
    sip_password: Option<At<String>>,
    /// The number that is printed on the card, in quotes.
    iccid: Option<At<String>>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Swx {
    /// The HSSes, or the agents that lead to them. Default: chosen by [[diameter.route]].
    #[serde(default)]
    peers: Vec<At<String>>,
    /// The realm of the HSS. Default: the domain of the first peer, else our realm.
    realm: Option<At<String>>,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ServerSim {
    /// The methods allowed. The identity chooses among them. Default: ["aka-prime", "aka", "sim"].
    methods: Option<At<Vec<MethodName>>>,
    /// Whether clients are given pseudonyms. Default: true.
    pseudonyms: Option<bool>,
    /// How many fast re-authentications may follow a full one. Default: 16.
    max_fast: Option<u16>,
    /// Whether protected result indications are offered. Default: true.
    result_indication: Option<bool>,
    /// What EAP-AKA' binds its keys to, unless the request has an ANID. Default: "WLAN".
    network_name: Option<At<String>>,
    /// The realms of our own access networks. A login through any other is roaming. Default: all.
    home_realms: Option<At<Vec<At<String>>>>,
    /// For how many logins of a card vectors are fetched at once. Default: 1.
    vectors: Option<At<u32>>,
    /// Ask the HSS before a method begins, so that the card's profile can choose it. Default: true if a [[profile]] in this file has `methods`.
    method_from_hss: Option<bool>,
}

/// The validated settings of the HSS.
#[derive(Debug)]
pub struct HssSetup {
    pub peers: Vec<PeerRule>,
    pub subscribers: Vec<SubscriberEntry>,
    pub profiles: Arc<Profiles>,
}

/// A `[[subscriber]]`, as a row of text. The store validates it like a row of an import.
#[derive(Debug)]
pub struct SubscriberEntry {
    source: Source,
    cells: Vec<(&'static str, std::ops::Range<usize>, String)>,
}

/// How a server runs the SIM methods.
#[derive(Clone, Debug)]
pub struct SimSetup {
    pub methods: Vec<Type>,
    pub offering: Offering,
    /// Patterns, as in routes.
    pub home_realms: Vec<String>,
    /// Absent when the HSS is in this process.
    pub hss_realm: Option<String>,
    /// For how many logins vectors are fetched at once.
    pub vectors: u32,
    pub takes_method_from_hss: bool,
}

impl HssSetup {
    pub(super) fn new(
        source: &Source,
        table: Option<&Hss>,
        subscribers: &[At<SubscriberTable>],
        profiles: &[ProfileTable],
    ) -> Result<Option<Self>, Error> {
        let peers = table.iter().flat_map(|table| &table.peers).map(|peer| name(source, peer, "*").map(PeerRule::new));
        let peers = peers.collect::<Result<_, _>>()?;
        let is_on = table.is_some() || !subscribers.is_empty() || !profiles.is_empty();
        let subscribers = subscribers.iter().map(|table| table.entry(source)).collect();
        Ok(is_on.then_some(Self { peers, subscribers, profiles: Profiles::new(source, profiles)?.into() }))
    }
}

impl SubscriberEntry {
    /// Each key that is given, with its value.
    pub fn cells(&self) -> impl Iterator<Item = (&'static str, &str)> {
        self.cells.iter().map(|(key, _, text)| (*key, text.as_str()))
    }

    /// An error at a key's line, or else at the IMSI's.
    pub fn error(&self, key: &str, text: &str) -> Error {
        let cell = self.cells.iter().find(|(known, ..)| *known == key).or(self.cells.first());
        self.source.error(cell.map(|(_, span, _)| span.clone()).unwrap_or_default(), text)
    }
}

impl SubscriberTable {
    fn entry(&self, source: &Source) -> SubscriberEntry {
        let mut cells = vec![("imsi", self.imsi.span(), self.imsi.to_string())];
        macro_rules! add {
            ($text:expr; $($key:ident)*) => {
                $(cells.extend(self.$key.as_ref().map(|value| (stringify!($key), value.span(), $text(&**value))));)*
            };
        }
        add!(ToString::to_string; k opc op amf sqn msisdn non_3gpp barred roaming session_timeout impi sip_password iccid profile);
        add!(|list: &[String]| list.join(" "); apn impu static_address);
        SubscriberEntry { source: source.clone(), cells }
    }
}

impl SimSetup {
    /// Adds the route to the HSS.
    pub(super) fn new(
        source: &Source,
        table: Option<&At<ServerSim>>,
        swx: Option<&At<Swx>>,
        hss: Option<&HssSetup>,
        node: &mut node::Settings,
    ) -> Result<Option<Self>, Error> {
        if hss.is_none() && swx.is_none() {
            let remedy = "add [hss] to be one, or [swx] to ask one";
            return table
                .map_or(Ok(None), |table| Err(source.error(table.span(), "SIM methods need an HSS").remedy(remedy)));
        }
        let (unwritten, defaults) = (ServerSim::default(), Offering::default());
        let table = table.map_or(&unwritten, |table| table);
        if let Some(name) = table.network_name.as_ref().filter(|name| !(1..=sim::MAX_NETWORK).contains(&name.len())) {
            return Err(source.error(name.span(), format!("it must have from 1 to {} bytes", sim::MAX_NETWORK)));
        }
        let methods = sim_methods(source, &table.methods, &sim::METHODS)?;
        let offering = Offering {
            gives_pseudonyms: table.pseudonyms.unwrap_or(defaults.gives_pseudonyms),
            max_fast: table.max_fast.unwrap_or(defaults.max_fast),
            offers_result: table.result_indication.unwrap_or(defaults.offers_result),
            prefers_prime: methods.contains(&Type::AKA_PRIME),
            network: table.network_name.as_ref().map_or(defaults.network, |name| name.as_str().into()),
            private_identity: None,
        };
        let home_realms = match &table.home_realms {
            Some(realms) => {
                realms.iter().map(|realm| name(source, realm, "*").map(str::to_owned)).collect::<Result<_, _>>()?
            }
            None => vec!["*".into()],
        };
        let hss_realm = swx
            .map(|swx| add_route(source, (swx.span(), &swx.peers, swx.realm.as_ref()), Application::SWX, node))
            .transpose()?;
        let has_choice = hss.is_some_and(|hss| hss.profiles.iter().any(|(_, profile)| !profile.methods.is_empty()));
        Ok(Some(Self {
            methods,
            offering,
            home_realms,
            hss_realm,
            vectors: source.bounded(&table.vectors, 1..=MAX_VECTORS, 1)?,
            takes_method_from_hss: table.method_from_hss.unwrap_or(has_choice),
        }))
    }
}

pub(super) fn sim_methods(
    source: &Source,
    list: &Option<At<Vec<MethodName>>>,
    default: &[Type],
) -> Result<Vec<Type>, Error> {
    match list.as_ref().filter(|list| list.iter().any(|method| !sim::METHODS.contains(&method.0))) {
        Some(list) => Err(source.error(list.span(), "only \"aka-prime\", \"aka\" and \"sim\" can stand here")),
        None => source.listed(list, default, |method| method.0),
    }
}
