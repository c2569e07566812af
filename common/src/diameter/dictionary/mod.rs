//! Dictionaries: the names, types, flags and grammar of AVPs and commands.
//!
//! Ours are text in the grammar of RFC 6733 §3.2. Wireshark's and go-diameter's XML can be loaded beside them.

mod text;
mod value;
mod xml;

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use foldhash::HashMap;
pub(super) use text::MAX_RULES;
pub use value::Kind;

use super::{Application, Avp, AvpId, Command, Header};

/// Standard AVPs below this code are found by index, without hashing.
const DIRECT_CODES: usize = 1024;
/// The interfaces of 3GPP that have no application of their own.
const INTERFACES: [(Application, &str); 3] =
    [(Application::CREDIT, "Gy"), (Application::CREDIT, "Ro"), (Application::ACCOUNTING, "Rf")];

/// What is wrong with a dictionary file.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {message}")]
pub struct Error {
    pub line: usize,
    pub message: String,
}

/// One AVP.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Definition {
    pub name: String,
    pub id: AvpId,
    pub kind: Kind,
    /// Whether the M bit must be set or must be clear. `None` leaves it to the sender.
    pub mandatory: Option<bool>,
    /// `mandatory` is only how we send it.
    pub tolerant: bool,
    /// Its value is shown only when secrets are.
    pub secret: bool,
    pub values: BTreeMap<i64, String>,
    /// No value outside `values` is valid.
    pub closed: bool,
    pub grammar: Option<Grammar>,
}

/// The AVPs that a command or a grouped AVP holds.
#[derive(Clone, Debug, Default)]
pub struct Grammar {
    rules: Vec<Rule>,
    /// It ends in `* [ AVP ]`.
    pub(super) open: bool,
    /// Where the first rule of each AVP is in `rules`.
    positions: HashMap<AvpId, usize>,
    /// Where the rules are whose AVP must be present.
    required: Vec<usize>,
}

impl Grammar {
    fn add(&mut self, rule: Rule) {
        self.positions.entry(rule.id).or_insert(self.rules.len());
        self.required.extend((rule.least > 0).then_some(self.rules.len()));
        self.rules.push(rule);
    }

    /// The rule of an AVP, with its position.
    #[inline]
    pub(super) fn rule(&self, id: AvpId) -> Option<(usize, &Rule)> {
        self.positions.get(&id).map(|position| (*position, &self.rules[*position]))
    }

    /// The rules whose AVP must be present, with their positions.
    pub(super) fn required(&self) -> impl Iterator<Item = (usize, &Rule)> {
        self.required.iter().map(|position| (*position, &self.rules[*position]))
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Rule {
    pub id: AvpId,
    pub least: u32,
    pub most: u32,
    /// Written `< AVP >`: it stands before all that are not.
    pub fixed: bool,
}

/// The grammar of a request or an answer.
#[derive(Clone, Debug)]
pub(super) struct Form {
    request: bool,
    application: Option<Application>,
    pub proxiable: bool,
    pub grammar: Grammar,
}

#[derive(Clone, Debug, Default)]
struct CommandDefinition {
    name: String,
    /// The abbreviation, less its final R or A.
    stem: String,
    /// That of a command whose grammars name none.
    application: Option<Application>,
    forms: Vec<Form>,
    /// How many commands were defined before it.
    rank: usize,
}

/// All that is known about AVPs and commands. What is added later replaces what came before.
#[derive(Clone, Debug, Default)]
pub struct Dictionary {
    definitions: Vec<Definition>,
    direct: Vec<Option<usize>>,
    by_id: HashMap<AvpId, usize>,
    by_name: HashMap<String, usize>,
    commands: BTreeMap<Command, CommandDefinition>,
    applications: BTreeMap<Application, String>,
}

impl Dictionary {
    /// The base protocol, the NAS AVPs, and the applications that we serve.
    pub fn standard() -> Arc<Self> {
        static STANDARD: LazyLock<Arc<Dictionary>> = LazyLock::new(|| {
            let mut dictionary = Dictionary::default();
            for text in [
                include_str!("base.dict"),
                include_str!("overload.dict"),
                include_str!("nas.dict"),
                include_str!("radius.dict"),
                include_str!("qos.dict"),
                include_str!("eap.dict"),
                include_str!("imported.dict"),
                include_str!("3gpp.dict"),
                include_str!("credit.dict"),
                include_str!("charging.dict"),
                include_str!("mobility.dict"),
                include_str!("keys.dict"),
                include_str!("gx.dict"),
                include_str!("rx.dict"),
                include_str!("s6a.dict"),
                include_str!("sh.dict"),
            ] {
                dictionary.add_text(text).expect("the built-in dictionaries are valid");
            }
            Arc::new(dictionary)
        });
        STANDARD.clone()
    }

    #[inline]
    pub fn avp(&self, id: AvpId) -> Option<&Definition> {
        let index = match self.direct.get(id.code as usize).filter(|_| id.vendor == 0) {
            Some(index) => *index,
            None => self.hashed(id),
        };
        self.definitions.get(index?)
    }

    /// Apart, so that the usual case is small enough to be inlined.
    #[inline(never)]
    fn hashed(&self, id: AvpId) -> Option<usize> {
        self.by_id.get(&id).copied()
    }

    /// Letter case does not matter.
    pub fn avp_named(&self, name: &str) -> Option<&Definition> {
        self.definitions.get(*self.by_name.get(&name.to_ascii_lowercase())?)
    }

    pub fn avps(&self) -> impl Iterator<Item = &Definition> {
        self.definitions.iter()
    }

    /// The AVP's name, or its code if it has none.
    pub fn name(&self, id: AvpId) -> String {
        self.avp(id).map_or_else(|| id.to_string(), |definition| definition.name.clone())
    }

    /// The name of an AVP's value, or the number if it has none.
    pub fn value_name(&self, id: AvpId, value: u32) -> String {
        let name = self.avp(id).and_then(|definition| definition.values.get(&value.into()));
        name.map_or_else(|| value.to_string(), String::clone)
    }

    /// The flags that we send this AVP with.
    #[inline]
    pub fn flags(&self, id: AvpId) -> u8 {
        let mandatory = self.avp(id).is_some_and(|definition| definition.mandatory == Some(true));
        (if id.vendor == 0 { 0 } else { Avp::VENDOR }) | (if mandatory { Avp::MANDATORY } else { 0 })
    }

    pub fn application_name(&self, application: Application) -> Option<&str> {
        self.applications.get(&application).map(String::as_str)
    }

    pub fn command_name(&self, command: Command) -> Option<&str> {
        self.commands.get(&command).map(|definition| definition.name.as_str())
    }

    /// `DER`, `CEA`; or `R9999` and `A9999` for a command that is not known.
    pub fn abbreviation(&self, header: &Header) -> String {
        let direction = if header.is_request() { 'R' } else { 'A' };
        match self.commands.get(&header.command) {
            Some(definition) => format!("{}{direction}", definition.stem),
            None => format!("{direction}{}", header.command.0),
        }
    }

    /// An application by its name, which may lack its `3GPP-`. Gy and Ro are Credit-Control, and Rf is Base-Accounting.
    pub fn application_named(&self, wanted: &str) -> Option<Application> {
        let is_called =
            |name: &str| [name, name.trim_start_matches("3GPP-")].iter().any(|name| name.eq_ignore_ascii_case(wanted));
        let listed = self.applications.iter().map(|(application, name)| (*application, name.as_str()));
        listed.chain(INTERFACES).find(|(_, name)| is_called(name)).map(|(application, _)| application)
    }

    pub fn application_names(&self) -> impl Iterator<Item = &str> {
        let listed = self.applications.values().map(|name| name.trim_start_matches("3GPP-"));
        listed.chain(INTERFACES.iter().map(|(_, name)| *name))
    }

    /// The AVPs that a message must have, if its command has a grammar.
    pub fn required_avps(&self, header: &Header) -> Option<impl Iterator<Item = AvpId>> {
        Some(self.form(header)?.grammar.required().map(|(_, rule)| rule.id))
    }

    /// The header that an abbreviation such as `DER` stands for, in its first application, with both identifiers zero.
    pub fn header_named(&self, abbreviation: &str) -> Option<Header> {
        self.header_named_in(abbreviation, None)
    }

    /// Where two commands share an abbreviation, as with the PUR of S6a and of Sh, this takes the application's own, or
    /// else the one that was defined first.
    pub fn header_named_in(&self, abbreviation: &str, application: Option<Application>) -> Option<Header> {
        use super::Flags;
        let abbreviation = abbreviation.to_ascii_uppercase();
        let (stem, request) = match abbreviation.strip_suffix('R') {
            Some(stem) => (stem, true),
            None => (abbreviation.strip_suffix('A')?, false),
        };
        let is_foreign = |definition: &CommandDefinition| {
            let mut own = definition.forms.iter().map(|form| form.application).chain([definition.application]);
            application.is_some() && !own.any(|own| own == application)
        };
        let named = self.commands.iter().filter(|(_, definition)| definition.stem == stem);
        let (command, definition) = named.min_by_key(|(_, definition)| (is_foreign(definition), definition.rank))?;
        let form = definition.forms.iter().find(|form| form.request == request);
        let flag = |set, flag| if set { flag } else { Flags::NONE };
        Some(Header {
            flags: flag(request, Flags::REQUEST) | flag(form.is_none_or(|form| form.proxiable), Flags::PROXIABLE),
            command: *command,
            application: form
                .and_then(|form| form.application)
                .or(definition.application)
                .unwrap_or(Application::COMMON),
            hop_by_hop: 0,
            end_to_end: 0,
        })
    }

    /// The grammar for this header: the application's own, or else one that names no application.
    pub(super) fn form(&self, header: &Header) -> Option<&Form> {
        let forms = self.commands.get(&header.command)?.forms.iter().filter(|form| form.request == header.is_request());
        let for_application = |wanted| forms.clone().rfind(|form| form.application == wanted);
        for_application(Some(header.application)).or_else(|| for_application(None))
    }

    /// Whether a message has the P bit, if its command has a grammar. In an application that we only relay, that of
    /// another application tells.
    pub(super) fn is_proxiable(&self, header: &Header) -> Option<bool> {
        let form = self.form(header).or_else(|| self.commands.get(&header.command)?.forms.first());
        form.map(|form| form.proxiable)
    }

    /// Defines an AVP. One that is already known keeps its values, its grammar and its secrecy.
    fn define(&mut self, name: &str, id: AvpId, kind: Kind) -> &mut Definition {
        let index = *self.by_id.entry(id).or_insert(self.definitions.len());
        if index == self.definitions.len() {
            let (values, name) = (BTreeMap::new(), String::new());
            let fresh = Definition {
                name,
                id,
                kind,
                mandatory: None,
                tolerant: false,
                secret: false,
                values,
                closed: false,
                grammar: None,
            };
            self.definitions.push(fresh);
        }
        self.direct.resize(DIRECT_CODES, None);
        if let Some(place) = self.direct.get_mut(id.code as usize).filter(|_| id.vendor == 0) {
            *place = Some(index);
        }
        self.by_name.insert(name.to_ascii_lowercase(), index);
        let definition = &mut self.definitions[index];
        (definition.name, definition.kind) = (name.to_owned(), kind);
        definition
    }

    fn definition_mut(&mut self, id: AvpId) -> Option<&mut Definition> {
        self.definitions.get_mut(*self.by_id.get(&id)?)
    }

    /// Names a command, unless it has a name.
    fn name_command(&mut self, command: Command, name: &str) -> &mut CommandDefinition {
        let rank = self.commands.len();
        self.commands.entry(command).or_insert_with(|| {
            let words: Vec<_> = name.trim_start_matches("3GPP-").split('-').collect();
            let stem: String = match words[..] {
                [word] => word.chars().take(2).collect(),
                _ => words.iter().filter_map(|word| word.chars().next()).collect(),
            };
            CommandDefinition {
                name: name.to_owned(),
                stem: stem.to_ascii_uppercase(),
                application: None,
                forms: Vec::new(),
                rank,
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::diameter::avp;

    #[test]
    fn every_constant_names_the_avp_that_the_dictionary_gives_its_code() {
        let dictionary = Dictionary::standard();
        for (constant, id) in avp::ALL {
            assert_eq!(
                dictionary.name(*id).trim_start_matches("3GPP-").to_ascii_uppercase().replace('-', "_"),
                *constant
            );
        }
    }

    #[test]
    fn abbreviations_lead_to_headers_and_back() {
        let dictionary = Dictionary::standard();
        for (name, code, flags) in [("DER", 268, 0xc0), ("CEA", 257, 0), ("ACR", 271, 0xc0), ("RAA", 258, 0x40)] {
            let header = dictionary.header_named(name).unwrap();
            assert_eq!((header.command.0, header.flags.0), (code, flags));
            assert_eq!(dictionary.abbreviation(&header), name);
        }
    }
}
