//! `aaa.toml`.

mod charging;
mod hss;
mod ldap;
mod mobility;
mod profile;
mod rule;
mod store;
mod user;

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use charging::{Accounting, Credit};
use foldhash::{HashMap, HashMapExt};
use hss::{Hss, ServerSim, SubscriberTable, Swx};
use ldap::Ldap;
use mobility::ServerMobility;
use panalab_common::access::{SessionLifetimes, mac_address};
use panalab_common::config::diameter::{Diameter, Program, name};
use panalab_common::config::filters::Filters;
use panalab_common::config::radius::{RadiusListening, WhenUnavailable};
use panalab_common::config::tls::Required;
use panalab_common::config::{
    At, Control, DeviationName, DiameterSetup, EapTls, Error, Fallback, KeyLog, Limit, MethodName, Metrics, Operation,
    Peap, Prepaid, PrepaidSetup, Source, Time, seconds, tolerance,
};
use panalab_common::deviation::Tolerance;
use panalab_common::diameter::Application;
use panalab_common::diameter::routing::{Action, Route};
use panalab_common::eap::Type;
use panalab_common::eap::method::{peap, psk, sim};
use panalab_common::secret::Secret;
use panalab_common::usim::Imsi;
use panalab_common::{nai, radius_table, tls_table};
use profile::ProfileTable;
use rule::RuleTable;
use schemars::JsonSchema;
use serde::Deserialize;
use store::Store;
use user::{DEFAULT_LIFETIMES, Session, UserTable};

use crate::rules::Rules;

pub use charging::{AccountingSetup, CreditSetup};
pub use hss::{HssSetup, MAX_VECTORS, SimSetup};
pub use ldap::{LOOKUP_TIMEOUT, LdapSetup};
pub use mobility::MobilitySetup;
pub use profile::{CardProfile, DEFAULT_PROFILE, Profiles};
pub use store::StoreSetup;
pub use user::{InvalidUser, User, UserDraft, is_pattern};

/// The realm of a server that has no Diameter realm, and whose users share none (RFC 6761 §6.4).
const NO_REALM: &str = "invalid";

/// The settings of `aaa`.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AaaFile {
    /// Refuse the known deviations from the standards, which are otherwise tolerated and logged. Default: false.
    strict: Option<bool>,
    /// The deviations that are tolerated in any case. `panalab deviations` lists them.
    #[serde(default)]
    tolerate: Vec<DeviationName>,
    /// Our name, our peers and our routes. A server with [radius] can do without.
    diameter: Option<At<Diameter>>,
    /// The switches and access points that ask us over RADIUS.
    #[serde(default)]
    radius: At<Radius>,
    /// How EAP is run.
    #[serde(default)]
    eap: Eap,
    /// The default session lifetimes, for users who do not set their own.
    #[serde(default)]
    session: Session,
    /// Who may log in.
    #[serde(default)]
    // Boxed, so that a long list is not copied as it grows.
    #[allow(clippy::vec_box)]
    user: Vec<Box<UserTable>>,
    /// What a login gets, by who logs in where. The first rule that matches applies.
    #[serde(default)]
    rule: Vec<At<RuleTable>>,
    /// A directory with more users.
    ldap: Option<At<Ldap>>,
    /// Where users, subscribers and records are kept.
    store: Option<Store>,
    /// Makes this node an HSS. So does a [[subscriber]] or a [[profile]].
    hss: Option<Hss>,
    /// SIM cards that are put into the store at each start and reload.
    #[serde(default)]
    subscriber: Vec<At<SubscriberTable>>,
    /// The APNs, the QoS and the methods that SIM cards share.
    #[serde(default)]
    profile: Vec<ProfileTable>,
    /// Authenticate SIM cards with the help of an HSS in another process.
    swx: Option<At<Swx>>,
    /// Makes this node keep accounting records, and ask its NASes for them.
    accounting: Option<At<Accounting>>,
    /// Makes this node a credit server.
    credit: Option<Credit>,
    /// Makes this node ask for credit, for the sessions that it grants.
    prepaid: Option<At<Prepaid>>,
    /// Keeps sessions in the store, so that nodes that share the store can take over each other's sessions.
    cluster: Option<Cluster>,
    /// Makes this node authorize Mobile IPv6, and hand out keys for it and for IKEv2.
    mobility: Option<At<ServerMobility>>,
    /// The control socket, for commands such as `aaa status`.
    control: Option<Control>,
    /// Serves /metrics for Prometheus.
    metrics: Option<Metrics>,
}

radius_table!(Radius {
    /// The realm of a name that has none. Default: our Diameter realm, else the realm that all users in this file share.
    realm: Option<At<String>>,
    /// If a port is taken, warn and run without RADIUS, instead of stopping. Default: false.
    #[serde(default)]
    optional: bool,
});

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Cluster {
    /// The Origin-Host of all the nodes toward an HSS, a credit server and a charging function. Default: "cluster" in our realm.
    name: Option<At<String>>,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Eap {
    /// The server's certificate, for EAP-TLS, TTLS and PEAP.
    tls: Option<At<ServerTls>>,
    #[serde(default)]
    peap: Peap,
    #[serde(default)]
    psk: Psk,
    /// EAP-SIM, EAP-AKA and EAP-AKA', which [hss] or [swx] turns on.
    sim: Option<At<ServerSim>>,
    /// The method that begins at once when the NAS has not asked for the identity. Default: we ask for it.
    first_method: Option<At<MethodName>>,
    /// How long a conversation waits for its next packet. Default: "60s".
    timeout: Option<At<Time>>,
    /// How many conversations there may be at once. Past that, new ones get 3004. Default: 50000.
    max_conversations: Option<At<usize>>,
    /// How far the server may fall behind before new logins get 3004. Default: "250ms".
    max_delay: Option<Time>,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Psk {
    /// Our name in EAP-PSK, ID_S. Default: our Diameter host.
    server_id: Option<At<String>>,
}

tls_table!(ServerTls {
    /// For how long after a full authentication its TLS session may be resumed. Default: "off".
    resumption: Option<At<Limit>>,
    /// The longest EAP packet that we send. A smaller Framed-MTU from the NAS wins. Default: 1140.
    fragment_size: Option<At<usize>>,
});

/// How a server runs its methods.
#[derive(Debug)]
pub struct ServerMethods {
    pub tls: Option<EapTls>,
    /// How long a TLS session can be resumed.
    pub resumption: Option<Duration>,
    pub peap: peap::Settings,
    /// ID_S.
    pub psk_name: String,
    /// The method to start if the NAS has not asked the client for its identity.
    pub first: Option<Type>,
}

/// The side toward switches and access points. Without a client it has no addresses.
#[derive(Clone, Debug, Default)]
pub struct RadiusSetup {
    pub listening: RadiusListening,
    pub realm: String,
    pub when_unavailable: WhenUnavailable,
    /// The server runs even if it cannot listen.
    pub is_optional: bool,
}

/// The validated configuration of `aaa`.
#[derive(Debug)]
pub struct AaaSetup {
    pub diameter: DiameterSetup,
    pub radius: RadiusSetup,
    pub rules: Arc<Rules>,
    pub ldap: Option<LdapSetup>,
    /// The attribute filters of the Diameter routes. Only a route with `action = "proxy"` has one that is not empty.
    pub filters: Filters,
    /// The key from which each Chargeable-User-Identity is made.
    pub cui_key: Option<Secret>,
    /// By the canonical form of their names.
    pub users: HashMap<Arc<str>, User>,
    pub methods: Arc<ServerMethods>,
    /// The default lifetimes, for users and subscribers who do not set their own.
    pub lifetimes: SessionLifetimes,
    pub store: StoreSetup,
    pub hss: Option<HssSetup>,
    pub sim: Option<SimSetup>,
    pub accounting: Option<AccountingSetup>,
    pub credit: Option<CreditSetup>,
    pub prepaid: Option<PrepaidSetup>,
    pub mobility: Option<MobilitySetup>,
    pub conversation_timeout: Duration,
    pub max_conversations: usize,
    pub max_sessions: usize,
    pub max_delay: Duration,
    pub operation: Operation,
}

impl AaaSetup {
    /// Whether `[prepaid]` asks the credit server of this process.
    pub fn has_local_credit(&self) -> bool {
        self.credit.is_some() && self.prepaid.as_ref().is_none_or(|prepaid| prepaid.realm.is_none())
    }

    /// Whether a role acts on the start and the end of every session.
    pub fn tracks_sessions(&self) -> bool {
        let makes_records = self.accounting.as_ref().is_some_and(|accounting| !accounting.make_for.is_empty());
        makes_records || self.prepaid.is_some() || self.diameter.node.alias.is_some()
    }

    pub fn load(path: &Path, key_log: &KeyLog) -> Result<Self, Error> {
        let source = &Source::read(path)?;
        let file = source.parse_in_parts(&["user", "subscriber"], |whole: &mut AaaFile, part| {
            whole.user.extend(part.user);
            whole.subscriber.extend(part.subscriber);
        })?;
        let tolerance = tolerance(Tolerance::default(), file.strict, &file.tolerate);
        let radius = file.radius_setup(source, tolerance, key_log)?;
        let hss = HssSetup::new(source, file.hss.as_ref(), &file.subscriber, &file.profile)?;
        let has_sim = hss.is_some() || file.swx.is_some();
        let mut store = StoreSetup::new(source, file.store.as_ref())?;
        let has_credit = file.credit.is_some() || file.prepaid.is_some();
        store.is_needed |= has_sim || has_credit || file.accounting.is_some() || file.cluster.is_some();
        let has_outside_users = store.is_in_use() || file.ldap.is_some();
        let has_users = has_outside_users || !file.user.is_empty();
        let has_logins_without_eap = has_outside_users || file.user.iter().any(|user| user.has_non_eap_method());
        let roles = [
            (has_users, Application::EAP),
            (file.accounting.is_some(), Application::ACCOUNTING),
            (has_credit, Application::CREDIT),
            (has_logins_without_eap || file.mobility.is_some(), Application::NASREQ),
            (file.mobility.is_some(), Application::MIP6_IKE),
            (file.mobility.is_some(), Application::MIP6_AUTH),
            (file.mobility.is_some(), Application::IKE_SK),
            (has_sim, Application::STA),
            (has_sim, Application::SWM),
            (has_sim, Application::SWX),
            (has_sim, Application::S6B),
            (hss.is_some(), Application::CX),
        ];
        let roles = Vec::from_iter(roles.into_iter().filter_map(|(is_on, application)| is_on.then_some(application)));
        let mut diameter = match &file.diameter {
            Some(table) => table.setup(source, Program::Aaa, &roles, tolerance, key_log)?,
            None => DiameterSetup::without_links(&radius.realm),
        };
        let realm = if file.diameter.is_some() && file.radius.realm.is_none() {
            diameter.node.realm.clone()
        } else {
            radius.realm
        };
        let radius = RadiusSetup { realm, ..radius };
        let sim = SimSetup::new(source, file.eap.sim.as_ref(), file.swx.as_ref(), hss.as_ref(), &mut diameter.node)?;
        let node = &mut diameter.node;
        if let Some(Cluster { name: given }) = &file.cluster {
            let given = given.as_ref().map(|given| name(source, given, "")).transpose()?;
            node.alias = Some(given.map_or_else(|| format!("cluster.{}", node.realm), str::to_owned));
        }
        let accounting = file.accounting.as_ref().map(|table| Accounting::setup(table, source, node)).transpose()?;
        let credit = file.credit.as_ref().map(|table| table.setup(source)).transpose()?;
        let fallback = if credit.is_some() { Fallback::Exists } else { Fallback::Missing };
        let prepaid = file.prepaid.as_ref().map(|table| table.setup(source, node, fallback)).transpose()?;
        if let Some(table) =
            file.prepaid.as_ref().filter(|_| prepaid.as_ref().is_some_and(|prepaid| prepaid.reads_records))
        {
            source.required(&file.accounting, table.span(), "[accounting]")?;
        }
        let routes = &mut node.routes;
        if has_sim && !routes.iter().any(|route| route.realm == Imsi::DOMAIN) {
            routes.push(Route { action: Action::Local, ..Route::new(Imsi::DOMAIN, &[""; 0]) });
        }
        let methods = file.eap.methods(source, &diameter.node.host, key_log)?;
        let lifetimes = file.session.lifetimes(source, DEFAULT_LIFETIMES)?;
        let dictionary = &radius.listening.dictionary;
        let users =
            read_users(source, &file.user, |table| table.user(source, lifetimes, methods.tls.as_ref(), dictionary))?;
        let ldap = file
            .ldap
            .as_ref()
            .map(|table| table.setup(source, table.span(), &radius.realm, methods.tls.as_ref()))
            .transpose()?;
        let has_all_users = !file.rule.is_empty() && !has_outside_users;
        let groups = users.values().filter(|_| has_all_users).flat_map(|user| &user.groups).map(|group| &**group);
        let groups = Vec::from_iter(BTreeSet::from_iter(groups));
        let rules = rule::rules(
            source,
            &file.rule,
            &radius,
            has_all_users.then_some(&groups),
            users.keys().map(|name| &**name),
        )?;
        let routes = file.diameter.iter().flat_map(|table| table.route_filters()).map(|route| (route.0.trim(), route));
        let filters = Filters::new(source, routes, dictionary, false)?;
        let of_radius = &file.radius;
        if let Some(key) = file.session.cui_key.as_ref().filter(|key| key.len() < 16) {
            return Err(source.error(key.span(), "it must have at least 16 bytes"));
        }
        Ok(Self {
            diameter,
            radius,
            rules: rules.into(),
            ldap,
            filters,
            cui_key: file.session.cui_key.as_ref().map(|key| Secret::new(key.as_bytes())),
            users,
            methods: methods.into(),
            lifetimes,
            store,
            hss,
            sim,
            accounting,
            credit,
            prepaid,
            mobility: file.mobility.as_ref().map(|table| ServerMobility::setup(table, source)).transpose()?,
            conversation_timeout: either(source, (&file.eap.timeout, "eap.timeout"), &of_radius.timeout)?
                .as_ref()
                .map_or(Duration::from_secs(60), |time| time.0),
            max_conversations: source.bounded(
                either(source, (&file.eap.max_conversations, "eap.max_conversations"), &of_radius.max_logins)?,
                1..=10_000_000,
                50_000,
            )?,
            max_sessions: source.bounded(
                either(source, (&file.session.max_sessions, "session.max_sessions"), &of_radius.max_sessions)?,
                1..=100_000_000,
                2_000_000,
            )?,
            max_delay: file.eap.max_delay.map_or(Duration::from_millis(250), |time| time.0),
            operation: Operation::new(source, &file.control, &file.metrics)?,
        })
    }
}

impl AaaFile {
    /// The realm in the result is a guess from the users, unless `[radius]` names one.
    fn radius_setup(&self, source: &Source, tolerance: Tolerance, key_log: &KeyLog) -> Result<RadiusSetup, Error> {
        let keys = Radius::keys(&self.radius);
        if keys.clients.is_empty() && (keys.listens() || self.diameter.is_none() && !keys.table.is_empty()) {
            let remedy = "add [[radius.client]] with its address and secret";
            return Err(source.error(keys.table, "no access point is listed").remedy(remedy));
        } else if keys.clients.is_empty() {
            let remedy =
                "add [radius] with a client, for switches and access points; or [diameter] with a host and a realm";
            source.required(&self.diameter, 0..0, "[diameter]").map_err(|missing| missing.remedy(remedy))?;
        }
        let mut realms = self.user.iter().filter_map(|user| nai::realm(&user.name));
        let shared = realms.next().filter(|first| realms.all(|other| other.eq_ignore_ascii_case(first)));
        let realm = self.radius.realm.as_ref().map(|realm| name(source, realm, "")).transpose()?;
        Ok(RadiusSetup {
            listening: keys.listening(source, tolerance, key_log)?,
            realm: realm.or(shared.filter(|realm| realm.is_ascii())).unwrap_or(NO_REALM).to_ascii_lowercase(),
            when_unavailable: self.radius.when_unavailable,
            is_optional: self.radius.optional,
        })
    }
}

fn read_users(
    source: &Source,
    tables: &[Box<UserTable>],
    read: impl Fn(&UserTable) -> Result<User, Error>,
) -> Result<HashMap<Arc<str>, User>, Error> {
    let (mut users, mut devices) = (HashMap::with_capacity(tables.len()), BTreeSet::new());
    for table in tables {
        let user = read(table)?;
        let address = mac_address(table.name.as_bytes()).filter(|_| user.may_bypass());
        if users.insert(Arc::from(nai::canonical(&table.name)), user).is_some()
            || address.is_some_and(|one| !devices.insert(one))
        {
            return Err(source
                .error(table.name.span(), format!("{} is listed twice", *table.name))
                .remedy("one entry can list several methods"));
        }
    }
    Ok(users)
}

/// One engine serves both protocols, so a limit under `[radius]` is another name for one of the engine's.
fn either<'a, T>(
    source: &Source,
    (general, name): (&'a Option<At<T>>, &str),
    of_radius: &'a Option<At<T>>,
) -> Result<&'a Option<At<T>>, Error> {
    match (general, of_radius) {
        (Some(_), Some(second)) => Err(source
            .error(second.span(), format!("this is the same limit as `{name}`"))
            .remedy("keep one of the two")),
        (None, _) => Ok(of_radius),
        (Some(_), None) => Ok(general),
    }
}

impl Eap {
    fn methods(&self, source: &Source, host: &str, key_log: &KeyLog) -> Result<ServerMethods, Error> {
        let tls = |tls: &At<ServerTls>| {
            EapTls::new(ServerTls::context(tls, source, Required::OwnCertificate, key_log)?, &tls.fragment_size, source)
        };
        if let Some(name) = self.psk.server_id.as_ref().filter(|name| !(1..=psk::MAX_NAME).contains(&name.len())) {
            return Err(source.error(name.span(), format!("it must have from 1 to {} bytes", psk::MAX_NAME)));
        }
        match &self.first_method {
            Some(first) if first.0 == Type::MD5 => {
                Err(source.error(first.span(), "EAP-MD5 cannot begin without an identity"))
            }
            Some(first) if sim::METHODS.contains(&first.0) => Err(source
                .error(first.span(), "a SIM method is chosen by the identity")
                .remedy("remove `first_method`")),
            Some(first) if first.0.uses_tls() => source.required(&self.tls, first.span(), "[eap.tls]").map(drop),
            _ => Ok(()),
        }?;
        Ok(ServerMethods {
            tls: self.tls.as_ref().map(tls).transpose()?,
            resumption: self.tls.as_ref().map_or(Ok(None), |tls| seconds(source, &tls.resumption, None))?,
            peap: self.peap.settings(source, peap::LATEST)?,
            psk_name: self.psk.server_id.as_deref().map_or(host, String::as_str).to_owned(),
            first: self.first_method.as_ref().map(|first| first.0),
        })
    }
}
