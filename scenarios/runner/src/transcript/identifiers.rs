//! Finds what names a user, a station or a session in the clients' requests, and makes those the scenario's `[values]`.

use super::Transcript;
use super::document::Document;
use super::fields::{self, Field, Fields, PASSWORD};
use crate::script::ParsedMessage;

/// The fields whose values become variables, with the variables' names.
const NAMING: [(&str, &str); 7] = [
    ("Subscription-Id-Data", "subscriber"),
    ("User-Name", "user"),
    ("Public-Identity", "identity"),
    ("Calling-Station-Id", "station"),
    ("Framed-IP-Address", "address"),
    ("IMEI", "imei"),
    ("Acct-Session-Id", "accounting"),
];
/// The number of digits that an IMSI has.
const IMSI_LENGTHS: std::ops::RangeInclusive<usize> = 14..=15;

#[derive(Default)]
pub struct Identifiers {
    /// Each variable's name, the text that it stands for, and its value.
    values: Vec<(String, String, Field)>,
    /// The Session-Ids that the runner could not follow by itself, each with its variable.
    sessions: Vec<(Vec<u8>, String)>,
}

impl Identifiers {
    pub fn of(transcript: &Transcript) -> Self {
        let mut all = Self::default();
        for exchange in transcript.exchanges.iter().filter(|exchange| !exchange.is_from_server) {
            for (name, mut field) in fields::of(&exchange.request, &transcript.lens, |_| false) {
                field.each_leaf(&name, &mut |name, leaf| all.learn(name, leaf));
            }
            let Some(id) = exchange.request.session().filter(|_| !transcript.are_sessions_in_turn(exchange)) else {
                continue;
            };
            if all.session(&exchange.request).is_none() {
                let host = transcript.clients[exchange.client].identity.as_ref().map_or("", |(host, _)| host);
                let name = all.add(
                    "session",
                    "",
                    Field::Template(format!("{};${{random(1, 4294967295)}};${{run}}", host.replace('$', ""))),
                );
                all.sessions.push((id.into(), name));
            }
        }
        all
    }

    pub fn write(&self, document: &mut Document) {
        (!self.values.is_empty()).then(|| document.heading("[values]"));
        for (name, _, value) in &self.values {
            match name == PASSWORD {
                true => document.key_with_remark(name, value, "the capture's password is left out"),
                false => document.key(name, value),
            }
        }
    }

    /// The variable for the Session-Id of a request, if it needs one.
    pub fn session(&self, request: &ParsedMessage) -> Option<Field> {
        self.sessions.iter().find(|(id, _)| Some(&id[..]) == request.session()).map(|(_, name)| Field::variable(name))
    }

    pub fn substitute(&self, fields: &mut Fields) {
        // One identifier may hold another, as a user name holds an IMSI.
        let mut texts = Vec::from_iter(self.values.iter().filter(|(_, text, _)| !text.is_empty()));
        texts.sort_by_key(|(_, text, _)| std::cmp::Reverse(text.len()));
        texts.into_iter().for_each(|(name, text, _)| fields::substitute(fields, text, name));
    }

    fn learn(&mut self, field: &str, leaf: &Field) {
        let Field::Template(text) = leaf else { return };
        if *leaf == Field::variable(PASSWORD) && self.values.iter().all(|(name, ..)| name != PASSWORD) {
            self.add(PASSWORD, "", Field::literal("change-me"));
        }
        let is_new = !text.is_empty() && !text.contains('$') && self.values.iter().all(|(_, known, _)| known != text);
        let Some((_, usual)) = NAMING.iter().find(|(name, _)| *name == field).filter(|_| is_new) else { return };
        let name = match *usual {
            "subscriber" | "user" if text.bytes().all(|byte| byte.is_ascii_digit()) => {
                if IMSI_LENGTHS.contains(&text.len()) { "imsi" } else { "msisdn" }
            }
            usual => usual,
        };
        let mut value = vec![(
            String::new(),
            if name == "accounting" { Field::variable("hex(random_bytes(8))") } else { leaf.clone() },
        )];
        self.substitute(&mut value);
        value.into_iter().for_each(|(_, value)| _ = self.add(name, text, value));
    }

    /// Gives the name that the variable has got.
    fn add(&mut self, usual_name: &str, text: &str, value: Field) -> String {
        let mut names =
            std::iter::once(usual_name.to_owned()).chain((2..).map(|number| format!("{usual_name}{number}")));
        let name = names.find(|name| self.values.iter().all(|(known, ..)| known != name)).unwrap_or_default();
        self.values.push((name.clone(), text.into(), value));
        name
    }
}
