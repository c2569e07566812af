//! The rules: an ordered table, whose first matching row adds to the reply or rejects the login.

mod condition;
mod pattern;

use std::cell::OnceCell;
use std::fmt;
use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::fast::FixedState;
use panalab_common::access::{AttributeList, Attributes, LoginMethod, Sender};
use panalab_common::pki::CertificateFacts;
use panalab_common::radius::Dictionary;
use panalab_common::refusal::{Reason, Refusal};

pub use condition::{CertificateField, Condition, Expected, Subject};
pub use pattern::Pattern;

#[derive(Debug, Default)]
pub struct Rules {
    pub all: Vec<Rule>,
    pub dictionary: Arc<Dictionary>,
    /// The realm of a user whose name has none. The request's realm would be the client's own choice.
    pub default_realm: String,
    /// Changes with any rule that could change a session's VLAN or filters. Zero if no rule sets those.
    pub policy_digest: u64,
}

#[derive(Debug)]
pub struct Rule {
    /// Its place in the file, from 1.
    pub number: usize,
    pub name: Option<Box<str>>,
    /// All of them must hold.
    pub conditions: Vec<Condition>,
    pub action: Action,
}

#[derive(Debug)]
pub enum Action {
    Reply(AttributeList),
    /// With the reason that the file gives.
    Reject(Box<str>),
}

/// What is known about a login once its user has been authenticated.
pub struct Facts<'a> {
    pub user: &'a str,
    pub groups: &'a [Box<str>],
    /// The realm of a user whose name has none.
    pub default_realm: &'a str,
    pub method: LoginMethod,
    pub sender: Sender<'a>,
    /// The `name` of the RADIUS client.
    pub client_name: Option<&'a str>,
    pub attributes: Attributes<'a>,
    /// The client's certificate in DER. It is parsed when a rule first asks for it.
    pub certificate: Option<&'a [u8]>,
    pub parsed_certificate: OnceCell<Option<CertificateFacts>>,
}

impl Rules {
    pub fn new(all: Vec<Rule>, dictionary: Arc<Dictionary>, default_realm: String) -> Self {
        let policy = |rule: &Rule| match &rule.action {
            Action::Reply(attributes) => attributes.without(|kind| !kind.is_of_policy()).bytes().to_vec(),
            Action::Reject(_) => Vec::new(),
        };
        // A rule without a policy of its own matters only if it can match before one that has one.
        let relevant = all.iter().rposition(|rule| !policy(rule).is_empty()).map(|last| &all[..=last]);
        let digest = |rules: &[Rule]| {
            FixedState::default()
                .hash_one(Vec::from_iter(rules.iter().map(|rule| (format!("{:?}", rule.conditions), policy(rule)))))
        };
        Self { policy_digest: relevant.map_or(0, digest), all, dictionary, default_realm }
    }

    /// The attributes of the accept for a user who has `own`, under the rule that has matched. The error is that rule
    /// and its text, if the rule rejects.
    pub fn reply<'r>(&self, own: &AttributeList, rule: Option<&'r Rule>) -> Result<AttributeList, (&'r Rule, &'r str)> {
        match rule.map(|rule| (rule, &rule.action)) {
            None => Ok(own.clone()),
            Some((_, Action::Reply(attributes))) => Ok(self.merge(own, attributes)),
            Some((rule, Action::Reject(why))) => Err((rule, why)),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn decide(&self, facts: &Facts<'_>) -> Option<&Rule> {
        self.all.iter().find(|rule| rule.obstacle(facts, &self.dictionary).is_none())
    }

    /// The user's own attributes, and the rule's in place of any that both have.
    fn merge(&self, of_user: &AttributeList, of_rule: &AttributeList) -> AttributeList {
        of_user.overridden_by(of_rule, &self.dictionary)
    }
}

impl Rule {
    /// The first condition that does not hold.
    pub fn obstacle(&self, facts: &Facts<'_>, dictionary: &Dictionary) -> Option<&Condition> {
        self.conditions.iter().find(|condition| !condition.holds(facts, dictionary))
    }

    /// Whether this rule matches every login that a later one would.
    pub fn shadows(&self, later: &Self) -> bool {
        self.conditions.iter().all(|own| later.conditions.iter().any(|narrower| own.follows_from(narrower)))
    }

    /// The refusal of a rule that rejects for this reason.
    pub fn refusal(&self, why: &str) -> Refusal {
        Reason::RejectedByRule.because(format!("{self} says: {why}"))
    }

    /// Its name, or else its number.
    pub fn label(&self) -> String {
        self.name.as_deref().map_or_else(|| self.number.to_string(), str::to_owned)
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "rule {}", self.number)?;
        self.name.iter().try_for_each(|name| write!(f, " ({name})"))
    }
}

impl Facts<'_> {
    fn certificate(&self) -> Option<&CertificateFacts> {
        self.parsed_certificate.get_or_init(|| CertificateFacts::parse(self.certificate?)).as_ref()
    }
}
