//! `aaa decide`: what a login would get, if its password or its certificate were right.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use panalab_common::access::{
    Attribute, AttributeList, LoginMethod, NonEapMethod, Sender, SessionLifetimes, mac_address,
};
use panalab_common::config::attributes::{encode_assignments, split_assignment};
use panalab_common::config::tls::read_material;
use panalab_common::config::{LoginMethodName, nearest};
use panalab_common::eap::Type;
use panalab_common::explain::printable;
use panalab_common::ops::cli::{Exit, Failure, Results};
use panalab_common::pki::Chain;
use panalab_common::radius::{self, ClientId};
use panalab_common::refusal::{Reason, Refusal};
use serde_json::{Value, json};

use crate::config::{AaaSetup, User};
use crate::identity::{FetchedUsers, UserTable, Users};
use crate::ldap::Directory;
use crate::rules::Facts;
use crate::store::{self, Caller};

const WIRELESS: u32 = 19;

#[derive(clap::Args)]
#[command(after_help = "Exit status: 0 if the login would be accepted, 1 if it would be rejected.")]
pub struct Question {
    /// Who logs in: a user's name, or a device's MAC address
    user: String,
    /// The method [default: the user's first]
    #[arg(long, value_name = "NAME", value_parser = method)]
    method: Option<LoginMethod>,
    /// The RADIUS client's address or name, or the Diameter peer [default: the first RADIUS client]
    #[arg(long, value_name = "NAME")]
    client: Option<String>,
    /// The NAS-Identifier
    #[arg(long, value_name = "NAME")]
    nas: Option<String>,
    /// Ask as a Wi-Fi access point with this SSID does
    #[arg(long, value_name = "TEXT")]
    ssid: Option<String>,
    /// The client's certificate, for rules on its fields
    #[arg(long, value_name = "FILE")]
    cert: Option<PathBuf>,
    /// An attribute of the request
    #[arg(long, value_name = "NAME=VALUE", value_parser = split_assignment)]
    attribute: Vec<(String, String)>,
}

/// What is printed.
#[derive(Default)]
struct Answer {
    lines: Vec<String>,
    object: serde_json::Map<String, Value>,
}

pub async fn decide(file: &Path, question: Question, results: Results) -> Result<Exit, Failure> {
    let mut setup = AaaSetup::load(file, &None)?;
    let (attributes, certificate) = (question.attributes(&setup)?, question.certificate()?);
    let is_listed = |address| setup.radius.listening.clients.iter().any(|client| client.network.contains(address));
    if let Some(address) =
        question.client.as_ref().and_then(|text| text.parse().ok()).filter(|address| !is_listed(*address))
    {
        return Err(Failure::usage(format!(
            "no [[radius.client]] has the address {address}, so its requests are dropped"
        )));
    }
    let users = load_users(&mut setup, &question.user).await?;
    let mut answer = Answer::default();
    let outcome = question.find(&users, &setup).and_then(|(name, user, method)| {
        let (client_name, via) = question.client(&setup);
        let address = ClientId::parse(&via).map(|client| client.address.to_string());
        let host = attributes.iter().nas_names().next().map(String::from).or(address).unwrap_or_else(|| via.clone());
        let facts = Facts {
            user: &name,
            groups: &user.groups,
            default_realm: &setup.radius.realm,
            method,
            sender: Sender { host: &host, via: &via },
            client_name,
            attributes: attributes.iter(),
            certificate: certificate.as_deref(),
            parsed_certificate: Default::default(),
        };
        answer.judge(&setup, &facts, user)
    });
    let (result, refusal) = (if outcome.is_ok() { "success" } else { "rejected" }, outcome.err());
    answer.lines.extend(refusal.iter().map(|refusal| format!("Rejected: {refusal}")));
    answer.object.insert("result".into(), result.into());
    answer.object.insert("reason".into(), json!(refusal.as_ref().map(|refusal| refusal.reason.code())));
    answer.object.insert("detail".into(), json!(refusal.as_ref().map(|refusal| &refusal.detail)));
    results.print(answer.object.into(), &Vec::from_iter(answer.lines.iter().map(|line| printable(line).into_owned())));
    Ok(if refusal.is_none() { Exit::Success } else { Exit::Rejected })
}

impl Answer {
    fn judge(&mut self, AaaSetup { rules, .. }: &AaaSetup, facts: &Facts<'_>, user: &User) -> Result<(), Refusal> {
        let groups =
            if user.groups.is_empty() { "no group".into() } else { format!("the groups {}", user.groups.join(", ")) };
        self.lines.push(format!("{} logs in with {}, and is in {groups}.", facts.user, facts.method.name()));
        self.object.extend([("user".into(), facts.user.into()), ("groups".into(), json!(user.groups))]);
        if user.barred {
            return Err(Reason::Barred.because(format!("{} has `barred = true`", facts.user)));
        }
        let rule = rules.decide(facts);
        for (passed, condition) in
            rules.all.iter().map_while(|one| Some((one, one.obstacle(facts, &rules.dictionary)?)))
        {
            let found = condition.subject.values(facts, &rules.dictionary).join(", ");
            let found = if found.is_empty() { "nothing".into() } else { found };
            self.lines.push(format!("  {passed} does not match: for `{}` the login has {found}", condition.key));
        }
        self.lines.push(rule.map_or("  no rule matches".into(), |rule| format!("  {rule} matches")));
        self.object.insert("rule".into(), json!(rule.map(|rule| rule.label())));
        let reply = rules.reply(&user.reply, rule).map_err(|(rule, why)| rule.refusal(why))?;
        let (lifetimes, mut sent) =
            (user.lifetimes.overridden_by(reply.iter()), reply.without(SessionLifetimes::is_in));
        lifetimes.add_to_list(&mut sent);
        let attributes = radius::by_name(sent.iter(), &rules.dictionary);
        self.lines.push("Accepted, with:".into());
        self.lines
            .extend(attributes.as_object().into_iter().flatten().map(|(name, value)| format!("  {name} = {value}")));
        self.object.insert("attributes".into(), attributes);
        Ok(())
    }
}

impl Question {
    fn attributes(&self, setup: &AaaSetup) -> Result<AttributeList, Failure> {
        let mut attributes = encode_assignments(&setup.rules.dictionary, &self.attribute)
            .map_err(|fault| Failure::usage(fault.to_string()))?;
        let mut usual = AttributeList::default();
        usual.push(Attribute::USER_NAME, &self.user);
        usual.push_each(Attribute::NAS_IDENTIFIER, &self.nas);
        usual.push_each(
            Attribute::CALLED_STATION_ID,
            self.ssid.as_ref().map(|ssid| format!("02-00-00-00-00-FE:{ssid}")),
        );
        usual.push_number(Attribute::NAS_PORT_TYPE, self.ssid.as_ref().map(|_| WIRELESS));
        let missing = usual.without(|kind| attributes.iter().has(kind));
        attributes.append(&missing);
        Ok(attributes)
    }

    fn certificate(&self) -> Result<Option<Vec<u8>>, Failure> {
        let Some(path) = &self.cert else { return Ok(None) };
        let file =
            read_material(path).map_err(|error| Failure::usage(format!("cannot read {}: {error}", path.display())))?;
        let chain = Chain::parse(&file, None).map_err(|error| Failure::usage(format!("{} {error}", path.display())))?;
        Ok(chain.leaf().map(<[u8]>::to_vec))
    }

    /// The client's name in the file, and the sender as the engine would know it.
    fn client<'s>(&self, setup: &'s AaaSetup) -> (Option<&'s str>, String) {
        let address = self.client.as_ref().and_then(|given| given.parse::<IpAddr>().ok());
        let is_meant = |client: &&Arc<radius::Client>| match (&self.client, address) {
            (_, Some(address)) => client.network.contains(address),
            (given, None) => given
                .as_deref()
                .is_none_or(|given| client.name.as_deref().is_some_and(|name| name.eq_ignore_ascii_case(given))),
        };
        match setup.radius.listening.clients.iter().find(is_meant) {
            Some(client) => {
                (client.name.as_deref(), client.id(address.unwrap_or(client.network.first_address())).to_string())
            }
            None => (None, self.client.clone().unwrap_or_default()),
        }
    }

    fn find<'u>(&self, users: &'u Users, setup: &AaaSetup) -> Result<(Arc<str>, &'u User, LoginMethod), Refusal> {
        let (mab, tls) = (LoginMethod::NonEap(NonEapMethod::Mab), LoginMethod::Eap(Type::TLS));
        let device = mac_address(self.user.as_bytes()).filter(|_| self.method.is_none_or(|method| method == mab));
        let (name, user) =
            match (device.and_then(|address| users.device(address)), users.resolve(&self.user, &[&setup.radius.realm]))
            {
                (Some((name, user)), _) => return Ok((name, user, mab)),
                (None, Ok((name, user))) => (name.clone(), user),
                (None, Err(unknown)) => {
                    let pattern = users
                        .certificate_pattern(&self.user)
                        .filter(|_| self.method.is_none_or(|method| method == tls));
                    return Ok((self.user.as_str().into(), pattern.ok_or(unknown)?, tls));
                }
            };
        let method = self.method.or(self.cert.as_ref().map(|_| tls)).or(user.login_methods().next());
        let method = method.filter(|wanted| user.login_methods().any(|method| method == *wanted));
        let allowed = || Vec::from_iter(user.login_methods().map(LoginMethod::name)).join(", ");
        let method =
            method.ok_or_else(|| Reason::MethodNotAllowed.because(format!("{name} may use only {}", allowed())))?;
        Ok((name, user, method))
    }
}

/// The users of the file and the store, and the one whom the directory has for this name.
async fn load_users(setup: &mut AaaSetup, name: &str) -> Result<Users, Failure> {
    let (location, lifetimes, is_in_use) = (setup.store.location.clone(), setup.lifetimes, setup.store.is_in_use());
    let read = move || {
        let stored = is_in_use.then(|| store::users::load(&mut *store::open(&location, Caller::Reader)?, lifetimes));
        stored.transpose().map_err(|error| store::failure(&location, &error))
    };
    let stored = tokio::task::spawn_blocking(read).await.map_err(|error| Failure::usage(error.to_string()))??;
    let (file, stored) = (UserTable::new(std::mem::take(&mut setup.users)), stored.unwrap_or_default());
    let (users, fetched) = (Users::new(file, stored, None), Arc::new(FetchedUsers::default()));
    if let Some(ldap) = setup.ldap.clone().filter(|_| users.resolve(name, &[&setup.radius.realm]).is_err()) {
        let record =
            Directory::new(ldap, None).find(name).await.map_err(|text| Failure::Other(Exit::NoAnswer, text))?;
        record
            .iter()
            .try_for_each(|record| fetched.add(name, record, lifetimes))
            .map_err(|refusal| Failure::usage(refusal.detail))?;
    }
    Ok(users.with_fetched(&fetched))
}

fn method(word: &str) -> Result<LoginMethod, String> {
    word.parse().map(|LoginMethodName(method)| method).map_err(|known| nearest(word, known))
}
