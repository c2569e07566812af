//! A subscriber's row together with its `[[profile]]`: its APNs, their static addresses, and their PDN gateways.

use std::net::IpAddr;

use panalab_common::diameter::app::gateway::PdnGateway;
use panalab_common::diameter::app::profile::ANY_APN;
use panalab_common::diameter::app::subscription::{SubscribedApn, Subscription};
use sha2::{Digest, Sha256};

use super::column::{OF_PROFILE, static_address};
use super::entry::RowError;
use super::notices::{self, NoticeKind};
use super::subscribers::{Interface, Subscriber};
use super::{Database, Error, Value, set_fact};
use crate::config::{CardProfile, DEFAULT_PROFILE, Profiles};

/// The facts whose names begin with this hold the digest of each profile.
const DIGESTS: &str = "profile ";
/// How many APNs of one subscriber may have a gateway. At the limit, the oldest is forgotten.
const MAX_GATEWAYS: usize = 16;

impl Subscriber {
    /// The APNs that the subscriber may use, the default first.
    pub fn apns<'a>(&'a self, profile: &'a CardProfile) -> Vec<&'a str> {
        if self.text("apn") == Some(OF_PROFILE) { profile.apn_names() } else { self.words("apn").collect() }
    }

    /// Checks that the row's profile exists, and that each static address belongs to an APN whose PDN type
    /// allows the address's IP version.
    pub fn check_profile(&self, profiles: &Profiles) -> Result<(), RowError> {
        let profile = profiles.named(self.text("profile")).map_err(|text| RowError::new("profile", text))?;
        let (apns, mut seen) = (self.apns(profile), Vec::new());
        for (named, address) in self.words("static_address").filter_map(static_address) {
            let fault = match named.or(apns.first().copied()).filter(|apn| *apn != ANY_APN && apns.contains(apn)) {
                None => format!(
                    "is for {}, and the subscriber's APNs are: {}",
                    named.unwrap_or("the default APN"),
                    apns.join(", ")
                ),
                Some(apn) if !profile.settings(apn).pdn_type.allows(address) => {
                    format!("does not fit the `pdn_type` of {apn}")
                }
                Some(apn) if seen.contains(&(apn, address.is_ipv4())) => {
                    format!("is the second of its IP version for {apn}")
                }
                Some(apn) => {
                    seen.push((apn, address.is_ipv4()));
                    continue;
                }
            };
            return Err(RowError::new("static_address", format!("the static address {address} {fault}")));
        }
        Ok(())
    }

    pub fn subscription<'a>(&'a self, profile: &'a CardProfile) -> Subscription<'a> {
        let names = self.apns(profile);
        let describe = |name: &&'a str| {
            let settings = profile.settings(name);
            let is_own = |(apn, address): &(Option<&str>, IpAddr)| {
                apn.or(names.first().copied()) == Some(name) && settings.pdn_type.allows(*address)
            };
            let addresses = self.words("static_address").filter_map(static_address).filter(is_own);
            let serves = |(apn, _): &(&str, _)| apn == name || *name == ANY_APN && !names.contains(apn);
            let gateways = self.gateways().filter(serves).map(|(apn, text)| (apn, PdnGateway::parse(text)));
            let static_addresses = addresses.map(|(_, address)| address).collect();
            SubscribedApn { name, static_addresses, gateways: gateways.collect(), settings }
        };
        Subscription {
            msisdn: self.text("msisdn"),
            is_barred: self.is("barred"),
            timeout: self.limit("session_timeout", None),
            ambr: profile.ambr,
            charging_characteristics: profile.charging_characteristics.as_deref(),
            apns: names.iter().map(describe).collect(),
        }
    }

    /// Notes which gateway serves an APN, or that none does.
    pub fn set_gateway(&mut self, apn: &str, gateway: Option<&PdnGateway>) {
        let others = self.gateways().filter(|(known, _)| *known != apn).map(|(apn, text)| format!("{apn}={text}"));
        let all = Vec::from_iter(others.chain(gateway.map(|gateway| format!("{apn}={gateway}"))));
        let kept = all[all.len().saturating_sub(MAX_GATEWAYS)..].join(" ");
        self.set("gateways", Some(kept.as_str()).filter(|kept| !kept.is_empty()));
    }

    fn gateways(&self) -> impl Iterator<Item = (&str, &str)> {
        self.words("gateways").filter_map(|word| word.split_once('='))
    }
}

/// Compares the profiles with those that a server last had. Queues a PPR for each registered card whose profile has
/// changed, and fails if a card's profile is gone.
pub fn synchronise(database: &mut dyn Database, profiles: &Profiles) -> Result<(), Error> {
    let known =
        database.query("SELECT name, value FROM facts WHERE name LIKE $1", &[(&*format!("{DIGESTS}%")).into()])?;
    let known = Vec::from_iter(
        known.iter().filter_map(|row| Some((row.first()?.text()?.strip_prefix(DIGESTS)?, row.get(1)?.text()?))),
    );
    // Before the first start of a server, the cards may name profiles of which the store has no digest.
    let all_named = "SELECT DISTINCT profile FROM subscribers WHERE profile IS NOT NULL";
    let named = if known.is_empty() { database.query(all_named, &[])? } else { Vec::new() };
    let names = known.iter().map(|(name, _)| *name).chain(named.iter().flatten().filter_map(Value::text));
    for name in names.filter(|name| profiles.named(Some(name)).is_err()) {
        let users = database.query("SELECT imsi FROM subscribers WHERE profile = $1 LIMIT 1", &[name.into()])?;
        if let Some(imsi) = users.iter().flatten().find_map(Value::text) {
            return Err(Error::Refused(format!(
                "the file no longer has the [[profile]] {name}, which {imsi} names; put it back, and give its cards \
                 another one first: `aaa subscriber list --profile {name}` finds them"
            )));
        }
        database.query("DELETE FROM facts WHERE name = $1", &[(&*format!("{DIGESTS}{name}")).into()])?;
    }
    for (name, profile) in profiles.iter() {
        let digest = hex::encode(Sha256::digest(format!("{profile:?}")));
        match known.iter().find(|(known, _)| *known == name) {
            Some((_, old)) if *old == digest => continue,
            Some(_) => push_to_cards(database, name)?,
            None => {}
        }
        set_fact(database, &format!("{DIGESTS}{name}"), &digest)?;
    }
    Ok(())
}

fn push_to_cards(database: &mut dyn Database, profile: &str) -> Result<(), Error> {
    let sql = "SELECT imsi FROM subscribers WHERE coalesce(aaa_host, sip_password) IS NOT NULL AND coalesce(profile, $2) = $1";
    for imsi in database.query(sql, &[profile.into(), DEFAULT_PROFILE.into()])?.iter().flatten().filter_map(Value::text)
    {
        if let Some(subscriber) = Subscriber::find(database, imsi)? {
            notices::post(database, &subscriber, Interface::Swx, NoticeKind::Profile)?;
            subscriber.text("sip_password").map_or(Ok(()), |_| notices::post_password_login(database, &subscriber))?;
        }
    }
    Ok(())
}
