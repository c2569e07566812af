//! The `[[rule]]` tables.

use std::collections::HashMap;
use std::ops::Range;

use panalab_common::access::LoginMethod;
use panalab_common::config::attributes::{Mistake, OpenTable, encode_value, find_attribute, value_text, values_of};
use panalab_common::config::{At, Error, LoginMethodName, Source, nearest};
use panalab_common::eap::Type;
use panalab_common::nai;
use panalab_common::radius::dictionary::Definition;
use panalab_common::radius::{Attribute, Dictionary, Format, MAX_VALUE, Network};
use schemars::JsonSchema;
use serde::Deserialize;
use toml::Value;

use super::RadiusSetup;
use super::user::reply_attributes;
use crate::rules::{Action, CertificateField, Condition, Expected, Pattern, Rule, Rules, Subject};

const KEYS: [&str; 9] = ["user", "group", "realm", "method", "client", "nas", "ssid", "port_type", "certificate"];
const CERTIFICATE_FIELDS: [(&str, CertificateField); 7] = [
    ("subject", CertificateField::Subject),
    ("issuer", CertificateField::Issuer),
    ("serial", CertificateField::Serial),
    ("name", CertificateField::Name),
    ("cn", CertificateField::Part("CN")),
    ("o", CertificateField::Part("O")),
    ("ou", CertificateField::Part("OU")),
];
/// Each rule is compared with all before it, and each login with all rules.
const MAX_RULES: usize = 10_000;
const MAX_SSID: usize = 32;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct RuleTable {
    /// What the log calls the rule, beside its number.
    name: Option<At<String>>,
    /// What must all hold: user, group, realm, method, client, nas, ssid, port_type, certificate.FIELD, or an attribute by its name. A list allows any of its values. Default: the rule matches every login.
    #[serde(default)]
    when: OpenTable,
    /// Attributes by name for the accept, in place of any that the user has. "vlan" takes a VLAN's number or name.
    reply: Option<OpenTable>,
    /// Rejects the login, and says why.
    reject: Option<At<String>>,
}

/// `known_groups` are all the groups that a user can be in, if the file has all the users. `names` are those of the file's
/// users.
pub(super) fn rules<'n>(
    source: &Source,
    tables: &[At<RuleTable>],
    radius: &RadiusSetup,
    known_groups: Option<&[&str]>,
    names: impl Iterator<Item = &'n str>,
) -> Result<Rules, Error> {
    if let Some(table) = tables.get(MAX_RULES) {
        return Err(source.error(table.span(), format!("there are more than {MAX_RULES} rules")).remedy("use groups"));
    }
    let (mut all, dictionary) = (Vec::<Rule>::new(), &radius.listening.dictionary);
    let mut spellings = HashMap::<String, Vec<&str>>::new();
    names
        .take_while(|_| !tables.is_empty())
        .for_each(|name| spellings.entry(name.to_lowercase()).or_default().push(name));
    // Where two users differ only in letter case, a rule that names one of them must not match the other.
    let has_twin =
        |name: &str| spellings.get(&name.to_lowercase()).is_some_and(|all| all.len() > 1 && all.contains(&name));
    for table in tables {
        let rule = table.rule(source, table.span(), all.len() + 1, dictionary, &has_twin)?;
        let place = table.when.0.first().map_or(table.span(), |(key, _)| key.span());
        if let Some(earlier) = all.iter().find(|earlier| earlier.shadows(&rule)) {
            return Err(source
                .error(place, format!("this rule can never match, because {earlier} takes all its logins first"))
                .remedy("the first rule that matches applies; put the more particular one first"));
        } else if let Some(text) = contradiction(&rule) {
            return Err(source.error(place, format!("this rule can never match: {text}")));
        }
        let groups = rule.conditions.iter().filter(|condition| condition.subject == Subject::Group);
        for (expected, known) in
            groups.flat_map(|condition| &condition.any_of).filter_map(|one| Some((one, known_groups?)))
        {
            if let Expected::Text(pattern) = expected
                && !known.iter().any(|group| pattern.matches(group))
                && let Some(name) = pattern.literal()
            {
                let place = table.when.span_of("group").unwrap_or(table.span());
                source
                    .doubt(place, format!("no user is in the group {name}; {}", nearest(name, known.iter().copied())));
            }
        }
        all.push(rule);
    }
    Ok(Rules::new(all, dictionary.clone(), radius.realm.clone()))
}

impl RuleTable {
    fn rule(
        &self,
        source: &Source,
        table: Range<usize>,
        number: usize,
        dictionary: &Dictionary,
        has_twin: &dyn Fn(&str) -> bool,
    ) -> Result<Rule, Error> {
        let action = match (&self.reply, &self.reject) {
            (Some(reply), None) => Action::Reply(reply_attributes(source, reply, dictionary)?),
            (None, Some(why)) if (1..=MAX_VALUE).contains(&why.len()) => Action::Reject(why.as_str().into()),
            (None, Some(why)) => {
                return Err(source.error(why.span(), format!("it must have from 1 to {MAX_VALUE} bytes")));
            }
            (Some(_), Some(why)) => {
                return Err(source
                    .error(why.span(), "a rule has `reply` or `reject`, and not both")
                    .remedy("keep one"));
            }
            (None, None) => {
                let remedy =
                    "add reply = { vlan = 10 }, or reject = \"why\"; reply = {} accepts with the user's own attributes";
                return Err(source.error(table, "the rule has neither `reply` nor `reject`").remedy(remedy));
            }
        };
        let mut conditions = Vec::new();
        for (key, value) in &self.when.0 {
            conditions.extend(
                read_conditions(key, value, dictionary, has_twin).map_err(|fault| fault.at(source, key.span()))?,
            );
        }
        Ok(Rule { number, name: self.name.as_ref().map(|name| name.as_str().into()), conditions, action })
    }
}

fn read_conditions(
    key: &str,
    value: &Value,
    dictionary: &Dictionary,
    has_twin: &dyn Fn(&str) -> bool,
) -> Result<Vec<Condition>, Mistake> {
    let of_name = |text: &str| match network(text) {
        Some(network) => Ok(Expected::Network(network)),
        None if text.split_once('/').is_some_and(|(address, _)| network(address).is_some()) => {
            Err(Mistake::new(format!("\"{text}\" is not a network")))
        }
        None => Ok(Expected::Text(Pattern::of_name(text))),
    };
    let any_case = |text: &str| Ok(Expected::Text(Pattern::any_case(text)));
    let one = match key {
        "user" => condition(key, Subject::User, value, |text| {
            Ok(Expected::Text(if has_twin(text) { Pattern::exact_case(text) } else { Pattern::of_name(text) }))
        }),
        "group" => condition(key, Subject::Group, value, any_case),
        "realm" => condition(key, Subject::Realm, value, |text| match text.contains('@') {
            true => Err(Mistake::new("this rule can never match: a realm has no @")),
            false => any_case(text),
        }),
        "client" => condition(key, Subject::Client, value, of_name),
        "nas" => condition(key, Subject::Nas, value, of_name),
        "method" => condition(key, Subject::Method, value, |word| {
            let unknown = |known| Mistake::new(format!("unknown method `{word}`")).remedy(nearest(word, known));
            word.parse().map(|LoginMethodName(method)| Expected::Method(method)).map_err(unknown)
        }),
        "ssid" => condition(key, Subject::Ssid, value, |text| match text.replace('*', "").len() {
            ..=MAX_SSID => Ok(Expected::Text(Pattern::exact_case(text))),
            _ => Err(Mistake::new(format!("this rule can never match: an SSID has at most {MAX_SSID} bytes"))),
        }),
        "port_type" => of_attribute("NAS-Port-Type", &port_types(value), dictionary),
        "certificate" => match value.as_table() {
            Some(fields) => return fields.iter().map(|(field, value)| of_certificate(field, value)).collect(),
            None if value.is_bool() => of_certificate("subject", value),
            None => Err(Mistake::new("a certificate has several fields")
                .remedy("write, for example, certificate.ou = \"Printers\"")),
        },
        _ => of_attribute(key, value, dictionary),
    };
    one.map(|condition| vec![Condition { key: key.into(), ..condition }])
}

/// `true` asks that the subject has any value, and `false` that it has none.
fn condition(
    key: &str,
    subject: Subject,
    value: &Value,
    expect: impl Fn(&str) -> Result<Expected, Mistake>,
) -> Result<Condition, Mistake> {
    let one =
        |value: &Value| match value {
            Value::Boolean(is_present) => Ok(if *is_present { Expected::Present } else { Expected::Absent }),
            Value::String(text) if text.is_empty() => Err(Mistake::new("this rule can never match: the text is empty")
                .remedy("false matches when there is no value")),
            Value::String(text) => expect(text),
            _ => Err(Mistake::new(format!("`{key}` takes a text in quotes, or a list of those"))),
        };
    match values_of(value).iter().map(one).collect::<Result<Vec<_>, _>>()? {
        any_of if any_of.is_empty() => Err(Mistake::new("this rule can never match: the list is empty")),
        any_of => Ok(Condition { key: key.into(), subject, any_of }),
    }
}

fn of_certificate(name: &str, value: &Value) -> Result<Condition, Mistake> {
    let known = || nearest(name, CERTIFICATE_FIELDS.map(|(name, _)| name));
    let (_, field) = CERTIFICATE_FIELDS
        .into_iter()
        .find(|(known, _)| known.eq_ignore_ascii_case(name))
        .ok_or_else(|| Mistake::new(format!("unknown field `{name}` of a certificate")).remedy(known()))?;
    condition(&format!("certificate.{name}"), Subject::Certificate(field), value, |text| {
        let serial = text.trim_start_matches("0x").replace(':', "");
        Ok(Expected::Text(Pattern::any_case(if field == CertificateField::Serial {
            serial.trim_start_matches('0')
        } else {
            text
        })))
    })
}

fn of_attribute(name: &str, value: &Value, dictionary: &Dictionary) -> Result<Condition, Mistake> {
    let (definition, _) = find_attribute(dictionary, name).map_err(|unknown| match name.contains('-') {
        true => unknown,
        false => Mistake::new(format!("unknown key `{name}`"))
            .remedy(format!("{}; or name an attribute", nearest(name, KEYS))),
    })?;
    if definition.is_secret || definition.standard().is_some_and(Attribute::is_hop_by_hop) {
        return Err(Mistake::new(format!("this rule can never match: rules do not see {}", definition.name)));
    }
    let as_text = |value: &Value| {
        if value.is_bool() { Ok(value.clone()) } else { value_text(&definition, value).map(Value::String) }
    };
    let texts = Value::Array(values_of(value).iter().map(as_text).collect::<Result<_, _>>()?);
    condition(name, Subject::Attribute(definition.path.clone()), &texts, |text| expected_value(&definition, text))
}

fn expected_value(definition: &Definition, text: &str) -> Result<Expected, Mistake> {
    let is_station =
        matches!(definition.standard(), Some(Attribute::CALLING_STATION_ID | Attribute::CALLED_STATION_ID));
    Ok(match definition.format {
        Format::Ipv4Address | Format::Ipv6Address | Format::AnyAddress if text.contains('/') => {
            Expected::Network(network(text).ok_or_else(|| Mistake::new(format!("\"{text}\" is not a network")))?)
        }
        Format::Text if is_station => Expected::Text(Pattern::of_name(text)),
        _ => Expected::Text(Pattern::exact_case(&Subject::text_of(Some(definition), &encode_value(definition, text)?))),
    })
}

/// `port_type` also takes the two words that people use.
fn port_types(value: &Value) -> Value {
    let spelled = |one: &Value| match one.as_str().map(str::to_ascii_lowercase).as_deref() {
        Some("wired") => "Ethernet".into(),
        Some("wireless" | "wifi" | "wi-fi") => "19".into(),
        _ => one.clone(),
    };
    Value::Array(values_of(value).iter().map(spelled).collect())
}

/// An IP address, with or without the length of a prefix. A name is not looked up.
fn network(text: &str) -> Option<Network> {
    let (address, length) = text.split_once('/').map_or((text, None), |(address, length)| (address, Some(length)));
    Network::new(address.parse().ok()?, length.map(str::parse).transpose().ok()?)
}

/// Two conditions of a rule that no login meets together.
fn contradiction(rule: &Rule) -> Option<&'static str> {
    let expected =
        |is_it: fn(&Subject) -> bool| rule.conditions.iter().find(|one| is_it(&one.subject)).map(|one| &one.any_of[..]);
    let always_there = |subject: &Subject| {
        matches!(subject, Subject::User | Subject::Method | Subject::Client | Subject::Nas | Subject::Realm)
    };
    let needs_certificate = expected(|subject| matches!(subject, Subject::Certificate(_)))
        .is_some_and(|any_of| !any_of.contains(&Expected::Absent));
    let is_without_tls =
        |one: &Expected| matches!(one, Expected::Method(method) if *method != LoginMethod::Eap(Type::TLS));
    let is_outside = |user: &Expected, realms: &[Expected]| {
        let Expected::Text(user) = user else { return false };
        let differs =
            |own: &str| realms.iter().all(|realm| matches!(realm, Expected::Text(realm) if !realm.matches(own)));
        user.literal().and_then(nai::realm).is_some_and(differs)
    };
    let users_and_realms =
        expected(|subject| *subject == Subject::User).zip(expected(|subject| *subject == Subject::Realm));
    if rule.conditions.iter().any(|one| always_there(&one.subject) && one.any_of == [Expected::Absent]) {
        Some("every login has a user, a realm, a method, a client and a NAS")
    } else if needs_certificate
        && expected(|subject| *subject == Subject::Method).is_some_and(|all| all.iter().all(is_without_tls))
    {
        Some("only the method \"tls\" has a client's certificate")
    } else if users_and_realms.is_some_and(|(users, realms)| users.iter().all(|user| is_outside(user, realms))) {
        Some("its user is not in its realm")
    } else {
        None
    }
}
