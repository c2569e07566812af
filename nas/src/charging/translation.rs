//! Spools an access point's RADIUS accounting (RFC 2866). A request is answered once its record is in the spool.

use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use panalab_common::db::Database;
use panalab_common::db::outbox::{self, Posting};
use panalab_common::db::radius_records::{self, PRUNING, Translation};
use panalab_common::diameter::Message;
use panalab_common::diameter::app::accounting::AccountingPolicy;
use panalab_common::radius::{AttributeList, Attributes, Dictionary};
use panalab_common::refusal::{Reason, Refusal};

use super::Charging;

/// An Accounting-Request that has been verified.
pub struct AccessPointRecord<'a> {
    pub address: IpAddr,
    pub attributes: AttributeList,
    pub dictionary: &'a Arc<Dictionary>,
    /// The user of the station's present session.
    pub current: Option<AuthorizedUser<'a>>,
    /// The user whom the request itself names.
    pub claimed: AuthorizedUser<'a>,
}

/// Whom a server has authorized.
pub struct AuthorizedUser<'a> {
    pub realm: &'a str,
    pub name: Cow<'a, str>,
    pub classes: &'a [Box<[u8]>],
}

impl Charging {
    /// Whether an access point is likely to send records after a grant with this policy.
    pub fn expects_records(&self, policy: Option<AccountingPolicy>) -> bool {
        self.setup.sends.unwrap_or(policy.is_some() || self.setup.realm.is_some()) && !self.is_full()
    }

    /// The realm that gets the records of a realm's users.
    pub fn realm_for<'a>(&'a self, realm: &'a str) -> &'a str {
        self.setup.realm.as_deref().unwrap_or(realm)
    }

    /// Writes down whom the server has authorized, for records that come when the session is no longer in memory.
    /// `has_route` says whether any server takes a realm's records.
    pub fn remember_login(
        &mut self,
        now: Instant,
        station: (IpAddr, Attributes<'_>),
        user: &AuthorizedUser<'_>,
        has_route: impl Fn(&str) -> bool,
    ) {
        let Ok(login) = self.login(user, has_route) else { return };
        self.prune(now);
        self.spool.write(now, radius_records::remember(&self.origin, station, &login));
    }

    /// Spools the record for an access point's request. [`super::Event::RecordSpooled`] follows, with `number`.
    pub fn translate(
        &mut self,
        now: Instant,
        number: u64,
        record: &AccessPointRecord<'_>,
        has_route: impl Fn(&str) -> bool,
    ) -> Result<(), Refusal> {
        let AccessPointRecord { address, attributes, dictionary, current, claimed } = record;
        if self.setup.sends == Some(false) {
            return Err(Reason::NoRoute.because("`send` under [accounting] is \"never\""));
        } else if self.is_full() {
            return Err(Reason::Overloaded.because("the spool is full"));
        }
        let current = current.as_ref().map(|user| self.login(user, &has_route)).transpose()?;
        let claimed = self.login(claimed, &has_route);
        let translation = Translation::new((&self.origin, dictionary), (*address, attributes), current, claimed)?;
        self.prune(now);
        self.spool.write_record(now, number, move |database: &mut dyn Database| match translation.run(database)? {
            Ok(record) => outbox::post(database, [&record], Posting::Now).map(Ok),
            Err(refusal) => Ok(Err(refusal)),
        });
        Ok(())
    }

    fn prune(&mut self, now: Instant) {
        if self.next_pruning <= now {
            self.next_pruning = now + PRUNING;
            self.spool.write(now, radius_records::forget_old);
        }
    }

    fn login(&self, user: &AuthorizedUser<'_>, has_route: impl Fn(&str) -> bool) -> Result<Message, Refusal> {
        let realm = self.realm_for(user.realm);
        if !has_route(realm) || !realm.bytes().all(|byte| byte.is_ascii_graphic()) {
            let text = format!(
                "no Diameter route leads to the realm {realm}, and no [[radius.server]] has it; `realm` under [accounting] can name one"
            );
            return Err(Reason::NoRoute.because(text));
        }
        Ok(radius_records::login(&self.origin, (realm, &user.name), user.classes))
    }
}
