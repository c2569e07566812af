//! Makes a server from its file, and gives it the file anew.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashSet;
use panalab_common::config::{self, DiameterSetup, Location};
use panalab_common::db::outbox::{self, Outbox};
use panalab_common::diameter::app::Origin;
use panalab_common::diameter::app::session::Terms;
use panalab_common::diameter::node;
use panalab_common::eap::method::sim::Aliases;
use panalab_common::eap::method::tls::Resumption;
use panalab_common::net::diameter::Diameter;
use panalab_common::ops::Observer;
use panalab_common::ops::cli::Failure;
use panalab_common::ops::control::Responder;
use panalab_common::ops::operator::report_reload;
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::usim::Block;
use tracing::warn;

use crate::cluster::Cluster;
use crate::config::AaaSetup;
use crate::role::eap::{EapServer, Settings};
use crate::role::prepaid::{Prepaid, will_slot};
use crate::role::sim::Sim;
use crate::server::Server;
use crate::store::entry::{Draft, Mode, PAGE, Tally};
use crate::store::subscribers::Subscribers;
use crate::store::{self, Caller, Database, Error, Store, users};
use crate::upkeep::Upkeep;
use crate::users::{Roster, Users};

const STORE_RETRY: Duration = Duration::from_millis(500);

/// What a file needs from the store, before it can take effect.
struct Needs {
    seeds: Vec<Draft<Subscribers>>,
    terms: Terms,
    has_sim: bool,
}

#[derive(Default)]
struct Stock {
    revision: String,
    users: Roster,
    alias_key: Option<Block>,
}

pub fn failure(location: &Location, error: &Error) -> Failure {
    Failure::usage(format!("cannot use the store {location}: {error}"))
}

/// Changes nothing.
pub fn check(setup: &AaaSetup) -> Result<(), Failure> {
    let location = &setup.store.location;
    Needs::of(setup)?.map_or(Ok(()), |_| {
        panalab_common::db::check(location, &store::SCHEMA).map_err(|error| failure(location, &error))
    })
}

impl Server {
    pub async fn start(setup: AaaSetup, observer: &Observer) -> Result<Self, Failure> {
        let (needs, location) = (Needs::of(&setup)?, setup.store.location.clone());
        let [_, voice] = origins(&setup.diameter.node);
        let (database, stock) = match needs {
            Some(needs) => Some(open_store(&location, needs, will_slot(&voice, "")).await?),
            None => None,
        }
        .unzip();
        let store = Store::start(location, store::SCHEMA, database)
            .map_err(|error| Failure::usage(format!("cannot start: {error}")))?;
        let mut upkeep = Upkeep {
            due: None,
            polls: 0,
            retries: Vec::new(),
            revision: String::new(),
            diameter: setup.diameter.clone(),
            operation: setup.operation.clone(),
            resumable: Resumption::default(),
        };
        let (hss_peers, credit, mut prepaid) =
            (setup.hss.as_ref().map(|hss| hss.peers.clone()), setup.credit, Prepaid::default());
        prepaid.setup.clone_from(&setup.prepaid);
        let (now, mut outbox) = (Instant::now(), Outbox::default());
        stock.iter().for_each(|_| outbox.wake(now));
        let settings = upkeep.adopt(now, setup, stock, None);
        let diameter = Diameter::start(upkeep.diameter_for(&settings.users), observer).await?;
        let (node, eap) = (diameter.node.settings(), EapServer::new(settings, observer));
        let ([origin, voice], cluster) = (origins(node), node.alias.as_ref().map(|_| Cluster::new(&node.host)));
        let (roll, visitors, orders, recalled, counters) = Default::default();
        Ok(Self {
            diameter,
            origin,
            voice,
            eap,
            roll,
            hss_peers,
            credit,
            prepaid,
            visitors,
            orders,
            cluster,
            recalled,
            outbox,
            store,
            upkeep,
            counters,
            run: rand::random(),
        })
    }

    pub fn reload(&mut self, now: Instant, loaded: Result<AaaSetup, config::Error>, responder: Responder) {
        let (needs, setup) = match loaded.and_then(|setup| Ok((Needs::of(&setup)?, setup))) {
            Ok(loaded) => loaded,
            Err(error) => return report_reload(Err(error), &responder),
        };
        let Some(needs) = needs else { return report_reload::<Refusal>(Ok(self.apply(now, setup, None)), &responder) };
        self.store.submit(
            now,
            "",
            move |database| needs.meet(database),
            move |server, now, stock| {
                report_reload(stock.map(|stock| server.apply(now, setup, Some(stock))), &responder);
            },
        );
    }

    /// Names the settings that only a restart changes.
    fn apply(&mut self, now: Instant, mut setup: AaaSetup, stock: Option<Stock>) -> Vec<&'static str> {
        let fixed = [
            (setup.operation != self.upkeep.operation).then_some("[control] and [metrics]"),
            (setup.store.location != self.store.location).then_some("store.url"),
            (setup.diameter.node.alias != self.upkeep.diameter.node.alias).then_some("[cluster]"),
        ];
        setup.diameter.node.alias.clone_from(&self.upkeep.diameter.node.alias);
        (self.credit, self.prepaid.setup) = (setup.credit, setup.prepaid.clone());
        self.hss_peers = setup.hss.as_ref().map(|hss| hss.peers.clone());
        let aliases = self.eap.settings.sim.as_ref().map(|sim| sim.aliases.clone());
        self.eap.settings = self.upkeep.adopt(now, setup, stock, aliases);
        let mut unchanged = self.diameter.reconfigure(now, self.upkeep.diameter_for(&self.eap.settings.users));
        [self.origin, self.voice] = origins(self.diameter.node.settings());
        self.review_users(now);
        unchanged.extend(fixed.into_iter().flatten());
        unchanged
    }
}

impl Upkeep {
    fn adopt(
        &mut self,
        now: Instant,
        setup: AaaSetup,
        stock: Option<Stock>,
        aliases: Option<Arc<Aliases>>,
    ) -> Settings {
        self.due = stock.as_ref().map(|_| now);
        let Stock { revision, users, alias_key } = stock.unwrap_or_default();
        (self.revision, self.diameter) = (revision, setup.diameter);
        let aliases = aliases.or_else(|| Some(Arc::new(Aliases::new(&alias_key?))));
        Settings {
            users: Users::new(Roster::new(setup.users), users, setup.methods, &self.resumable),
            sim: setup.sim.zip(aliases).map(|(setup, aliases)| Sim { setup, aliases }),
            is_watched: self.diameter.node.alias.is_some()
                || setup.prepaid.is_some()
                || setup.accounting.as_ref().is_some_and(|setup| !setup.make_for.is_empty()),
            accounting: setup.accounting,
            mobility: setup.mobility,
            terms: setup.terms,
            conversation_timeout: setup.conversation_timeout,
            max_conversations: setup.max_conversations,
            max_sessions: setup.max_sessions,
            max_delay: setup.max_delay,
        }
    }

    /// A user's realm is served here.
    pub fn diameter_for(&self, users: &Users) -> DiameterSetup {
        let mut setup = self.diameter.clone();
        setup.node.local_realms = users.realms().map(str::to_owned).collect();
        setup
    }
}

/// Waits for a PostgreSQL server that is not up yet. `slots` names what an earlier run has left in the outbox.
async fn open_store(location: &Location, needs: Needs, slots: String) -> Result<(Box<dyn Database>, Stock), Failure> {
    let (own_location, mut logged) = (location.clone(), None);
    let open = Arc::new(move || {
        // No client waits for us yet, and another node may be busy with the store.
        let stock = store::transaction(&mut *store::open(&own_location, Caller::Command)?, |database| {
            outbox::inherit(database, &slots).and_then(|()| needs.meet(database))
        })?;
        Ok((store::open(&own_location, Caller::Server)?, stock))
    });
    loop {
        let attempt = open.clone();
        match tokio::task::spawn_blocking(move || attempt()).await.map_err(|error| Failure::usage(error.to_string()))? {
            Err(Error::Lost(text) | Error::Uncertain(text) | Error::Locked(text)) => {
                if logged.replace(text.clone()).as_ref() != Some(&text) {
                    let reason = Reason::StoreFailed.code();
                    warn!(event = "store-failed", reason, "waiting for the store {location}: {text}");
                }
                tokio::time::sleep(STORE_RETRY).await;
            }
            opened => return opened.map_err(|error| failure(location, &error)),
        }
    }
}

/// Our own, and that which we speak for the cluster as.
fn origins(node: &node::Settings) -> [Origin; 2] {
    let (own, mut shared) = (Origin::of(node), Origin::of(node));
    shared.host = node.alias.as_deref().unwrap_or(&node.host).into();
    [own, shared]
}

impl Needs {
    /// None if the store is not in use.
    fn of(setup: &AaaSetup) -> Result<Option<Self>, config::Error> {
        let mut names = HashSet::default();
        let seeds = setup.hss.iter().flat_map(|hss| &hss.seeds).map(|seed| {
            let draft = Draft::parse(|_, name| seed.cells().find(|(key, _)| *key == name).map(|(_, text)| text));
            let draft = draft.and_then(|draft| draft.complete(None).map(|_| draft));
            let draft = draft.map_err(|flaw| seed.error(flaw.column, &flaw.text))?;
            match names.insert(draft.name().to_owned()) {
                true => Ok(draft),
                false => Err(seed.error("imsi", &format!("{} is listed twice", draft.name()))),
            }
        });
        let needs = Self { seeds: seeds.collect::<Result<_, _>>()?, terms: setup.terms, has_sim: setup.sim.is_some() };
        Ok(setup.store.is_in_use().then_some(needs))
    }

    fn meet(&self, database: &mut dyn Database) -> Result<Stock, Error> {
        let mut tally = Tally::default();
        self.seeds.chunks(PAGE).try_for_each(|page| tally.put(database, page, Mode::Either, &|_| Ok(())))?;
        if let Some((imsi, flaw)) = tally.flaws.first() {
            return Err(Error::Refused(format!("the [[subscriber]] {imsi} does not fit in: {}", flaw.text)));
        }
        let key = self
            .has_sim
            .then(|| store::fact(database, "alias-key", &hex::encode(rand::random::<Block>())))
            .transpose()?;
        let key = key.map(|key| {
            hex::FromHex::from_hex(key).map_err(|_| Error::Refused("the key of the pseudonyms is damaged".into()))
        });
        let revision = users::revision(database)?;
        Ok(Stock { revision, users: Roster::new(users::load(database, self.terms)?), alias_key: key.transpose()? })
    }
}
