//! A load of logins: who logs in, and the clients that a program supplies for that.

use std::time::Instant;

use super::{Culprit, Failed, Plan, Success, Work, drive};
use crate::config::{Credential, Overrides, PacSetup, read_users};
use crate::ops::cli::{Exit, Failure, Results};
use crate::refusal::Refusal;
use crate::secret::Secret;

const NUMBER: &str = "{n}";

/// One login to make.
#[derive(Debug)]
pub struct Login {
    /// Its place in the load, which its outcome is recorded with.
    pub number: u64,
    /// When it was meant to start.
    pub due: Instant,
    pub identity: String,
    pub credential: Credential,
}

/// How one login ended.
pub type Outcome = Result<Success, Refusal>;

/// Many clients of one protocol.
pub trait Clients {
    const PROTOCOL: &str;
    const HAS_LOGOUT: bool = true;

    /// Exactly one outcome must follow.
    fn begin(&mut self, now: Instant, login: Login) -> Result<(), Failure>;

    /// Waits until something happens, and records the logins that have ended. It may be cancelled.
    fn advance(&mut self, record: &mut impl FnMut(u64, Outcome)) -> impl Future<Output = ()>;
}

struct Logins<'a, C> {
    clients: &'a mut C,
    users: &'a Users,
    plan: &'a Plan,
}

/// Who logs in.
pub enum Users {
    Pattern(String, Credential),
    Listed(Vec<(String, Credential)>),
}

impl Users {
    /// With a file of users, the client's own file needs no identity.
    pub fn overrides(plan: &Plan, flags: Overrides) -> Overrides {
        Overrides { identity: flags.identity.or(plan.users.as_ref().map(|_| String::new())), ..flags }
    }

    pub fn are_cards(&self) -> bool {
        match self {
            Self::Pattern(_, credential) => credential.sim.is_some(),
            Self::Listed(users) => users.iter().all(|(_, credential)| credential.sim.is_some()),
        }
    }

    pub fn new(plan: &Plan, setup: &PacSetup) -> Result<Self, Failure> {
        let mut defaults = setup.credential.clone();
        let Some(path) = &plan.users else {
            if plan.user_count.is_some() && defaults.sim.is_none() && !setup.identity.contains(NUMBER) {
                return Err(Failure::usage("--user-count needs {n} in the identity, as in user{n}@example.net"));
            }
            defaults.complete(&setup.identity).map_err(Failure::usage)?;
            return Ok(Self::Pattern(setup.identity.clone(), defaults));
        };
        let users = read_users(path, &defaults)?;
        if users.iter().any(|(_, own)| own.is_none()) {
            if defaults.method.eap().is_some() && !defaults.takes_password() && defaults.tls.is_none() {
                return Err(Failure::usage("for a SIM method, the file of users needs the headings imsi,k,opc"));
            }
            defaults.complete("every user").map_err(Failure::usage)?;
        } else {
            users.iter().flat_map(|(_, own)| own).find(|own| own.tls.is_some()).into_iter().for_each(Credential::warn);
        }
        Ok(Self::Listed(
            users.into_iter().map(|(identity, own)| (identity, own.unwrap_or_else(|| defaults.clone()))).collect(),
        ))
    }

    fn nth(&self, index: u64, plan: &Plan) -> (String, Credential) {
        let (identity, credential) = match self {
            Self::Listed(users) => return users[(index % users.len() as u64) as usize].clone(),
            Self::Pattern(identity, credential) => (identity, credential),
        };
        if let Some(sim) = &credential.sim {
            let imsi = sim.imsi.plus(plan.user_count.map_or(0, |count| index % count)).unwrap_or(sim.imsi);
            return credential.with_card(imsi, sim.card.key.clone());
        }
        let number = (plan.user_count.map_or(index, |count| index % count) + 1).to_string();
        let numbered = |password: &Secret| {
            let text = str::from_utf8(password.expose()).ok().filter(|text| text.contains(NUMBER))?;
            Some(credential.with_password(text.replace(NUMBER, &number).into()))
        };
        let own = credential.password.as_ref().and_then(numbered);
        (identity.replace(NUMBER, &number), own.unwrap_or_else(|| credential.clone()))
    }
}

/// Makes one login.
pub async fn once(clients: &mut impl Clients, identity: &str, credential: &Credential) -> Result<Outcome, Failure> {
    let (now, mut ended) = (Instant::now(), None);
    clients.begin(now, Login { number: 0, due: now, identity: identity.into(), credential: credential.clone() })?;
    loop {
        clients.advance(&mut |_, outcome| ended = Some(outcome)).await;
        if let Some(outcome) = ended.take() {
            return Ok(outcome);
        }
    }
}

/// Runs a load of logins, and prints its summary.
pub async fn run<C: Clients>(clients: &mut C, users: &Users, plan: &Plan, results: Results) -> Result<Exit, Failure> {
    plan.check().map_err(Failure::usage)?;
    let tally = drive(&mut Logins { clients, users, plan }, plan, tracing::enabled!(tracing::Level::INFO)).await?;
    let plan = &Plan { stay: plan.stay || !C::HAS_LOGOUT, ..plan.clone() };
    let summary = tally.summary(plan, C::PROTOCOL, Vec::new());
    results.print(summary.object, &summary.lines);
    Ok(summary.exit)
}

impl<C: Clients> Work for Logins<'_, C> {
    const NOUN: &'static str = "login";

    fn begin(&mut self, now: Instant, number: u64, due: Instant) -> Result<(), Failure> {
        let (identity, credential) = self.users.nth(number, self.plan);
        self.clients.begin(now, Login { number, due, identity, credential })
    }

    async fn advance(&mut self, record: &mut impl FnMut(Result<Success, Failed>)) {
        let Self { clients, users, plan } = self;
        let failed = |number, Refusal { reason, detail }| {
            let culprit = Culprit { user: Some(users.nth(number, plan).0), line: None };
            Failed { number, culprit, reason: reason.code(), detail }
        };
        clients.advance(&mut |number, outcome| record(outcome.map_err(|refusal| failed(number, refusal)))).await;
    }
}
