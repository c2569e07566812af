//! Writes the rules that give a capture's answers: those of its servers as mocks, and those of its clients.

use panalab_common::diameter::{Application, avp};

use super::Transcript;
use super::document::Document;
use super::exchanges::{Exchange, Party};
use super::fields::{self, Field, Fields, PASSWORD};
use super::steps::OF_ENVELOPE;
use crate::lab::topology::RADIUS_SECRET;
use crate::script::draft::diameter::is_echoed;

/// The fields that a server copies from a request into its answer, or into a request of its own.
const COPIED: [&str; 5] =
    ["User-Name", "Public-Identity", "Framed-IP-Address", "Calling-Station-Id", "Acct-Session-Id"];

/// What a node does about one request.
#[derive(PartialEq, Eq)]
struct Reaction {
    /// The kind of a RADIUS answer that is not the usual one.
    answer: Option<String>,
    reply: Fields,
    /// The kind and the fields of each request that follows.
    sends: Vec<(String, Fields)>,
}

impl Transcript {
    pub fn write_mock(&self, document: &mut Document, place: usize, listen: Option<String>) {
        let (server, own) =
            (&self.servers[place], || self.exchanges.iter().filter(|exchange| exchange.server == place));
        document.heading(&format!("[mock.{}]", server.name));
        self.write_identity(document, server, listen);
        self.write_only_application(document, own());
        self.write_rules(
            document,
            &format!("mock.{}", server.name),
            &Vec::from_iter(own().filter(|exchange| !exchange.is_from_server)),
        );
    }

    pub fn write_identity(&self, document: &mut Document, party: &Party, listen: Option<String>) {
        let listen = listen.map(|address| ("listen".to_owned(), Field::List(vec![Field::literal(&address)])));
        let keys = match &party.identity {
            Some((host, realm)) => vec![("host".into(), Field::literal(host)), ("realm".into(), Field::literal(realm))],
            None => vec![("secret".into(), Field::literal(RADIUS_SECRET))],
        };
        document.key(party.protocol().name(), &Field::Table(keys.into_iter().chain(listen).collect()));
    }

    /// Names the application of a node whose exchanges have only one.
    pub fn write_only_application<'a>(&self, document: &mut Document, of_node: impl Iterator<Item = &'a Exchange>) {
        only_application(of_node)
            .into_iter()
            .for_each(|application| document.key("application", &self.application(application)));
    }

    pub fn write_application_unless_only<'a>(
        &self,
        document: &mut Document,
        exchange: &Exchange,
        of_node: impl Iterator<Item = &'a Exchange>,
    ) {
        let own = exchange.application().filter(|_| only_application(of_node).is_none());
        own.into_iter().for_each(|application| document.key("application", &self.application(application)));
    }

    /// One rule for each kind of request, or several if the requests of a kind were not all treated alike.
    pub fn write_rules(&self, document: &mut Document, node: &str, answered: &[&Exchange]) {
        let is_alike =
            |one: &Exchange, other: &Exchange| (&one.kind, one.application()) == (&other.kind, other.application());
        let firsts = answered
            .iter()
            .enumerate()
            .filter(|(place, one)| !answered[..*place].iter().any(|earlier| is_alike(earlier, one)));
        // A rule for `CCR` would hide those for the types of CCR.
        let (wide, narrow): (Vec<_>, Vec<_>) = firsts.map(|(_, first)| *first).partition(|first| first.kind == "CCR");
        for first in narrow.into_iter().chain(wide) {
            let alike = Vec::from_iter(
                answered.iter().filter(|other| is_alike(first, other)).map(|own| (*own, self.reaction(own))),
            );
            let Some((_, usual)) =
                alike.iter().max_by_key(|(_, own)| alike.iter().filter(|(_, other)| other == own).count())
            else {
                continue;
            };
            let mut written = Vec::new();
            let exceptions = (1..).zip(&alike).filter(|(_, (_, reaction))| reaction != usual);
            let guarded = exceptions.map(|(nth, (exchange, reaction))| {
                (Some(self.guard(exchange, reaction, &alike).unwrap_or(("nth", Field::Number(nth)))), reaction)
            });
            for (guard, reaction) in guarded.chain([(None, usual)]) {
                if written.contains(&guard) {
                    continue;
                }
                document.heading(&format!("[[{node}.on]]"));
                document.key("message", &Field::literal(&first.kind));
                let of_node = self.exchanges.iter().filter(|other| {
                    if first.is_from_server { other.client == first.client } else { other.server == first.server }
                });
                self.write_application_unless_only(document, first, of_node);
                guard.iter().for_each(|(key, value)| document.key(key, value));
                reaction.write(document, &format!("{node}.on"));
                written.push(guard);
            }
        }
    }

    /// The place of the client's request after which a mock sends this request of the server's: the last one before it in
    /// its session, or else the last one of that client.
    pub fn trigger_of(&self, place: usize) -> Option<usize> {
        let own = &self.exchanges[place];
        let earlier = || {
            self.exchanges[..place]
                .iter()
                .enumerate()
                .filter(|(_, other)| !other.is_from_server && (other.client, other.server) == (own.client, own.server))
        };
        let in_session = earlier().rfind(|(_, other)| other.request.session() == own.request.session());
        in_session.or(earlier().rfind(|(_, other)| other.application() == own.application())).map(|(place, _)| place)
    }

    fn reaction(&self, exchange: &Exchange) -> Reaction {
        let Exchange { request, answer, .. } = exchange;
        let is_filled = |id| {
            let is_same = || {
                request.diameter.as_ref().zip(answer.diameter.as_ref()).is_some_and(|(request, answer)| {
                    is_echoed(id, &answer.header, &self.lens.dictionary) && request.data(id) == answer.data(id)
                })
            };
            OF_ENVELOPE.contains(&id) && id != avp::DESTINATION_REALM || is_same()
        };
        let asked = fields::of(request, &self.lens, |_| false);
        let with_copies = |mut own: Fields| {
            for (name, field) in asked.iter().filter(|(name, _)| COPIED.contains(&name.as_str())) {
                if let Field::Template(text) = field
                    && !text.is_empty()
                    && !text.contains('$')
                {
                    fields::substitute(&mut own, text, &format!("request.{name}"));
                }
            }
            // A mock has no `[values]`.
            own.iter_mut().for_each(|(name, field)| {
                field.each_leaf(name, &mut |_, leaf| {
                    if *leaf == Field::variable(PASSWORD) {
                        *leaf = Field::literal("change-me")
                    }
                })
            });
            own
        };
        let following = (0..self.exchanges.len()).filter(|place| self.exchanges[*place].is_from_server);
        let following = following.filter(|place| {
            self.trigger_of(*place).is_some_and(|trigger| std::ptr::eq(&self.exchanges[trigger], exchange))
        });
        let usual_code = request.radius().map(|packet| packet.code.0 + 1);
        Reaction {
            answer: answer
                .radius()
                .filter(|packet| Some(packet.code.0) != usual_code)
                .map(|packet| packet.code.to_string()),
            reply: with_copies(fields::of(answer, &self.lens, is_filled)),
            sends: following
                .map(|place| &self.exchanges[place])
                .map(|own| (own.kind.clone(), with_copies(self.request_fields(own))))
                .collect(),
        }
    }

    /// A `when` that holds for this request, and for no request of its kind that was treated otherwise. A field that says
    /// what is asked is better than one that says for whom.
    fn guard(
        &self,
        exchange: &Exchange,
        reaction: &Reaction,
        alike: &[(&Exchange, Reaction)],
    ) -> Option<(&'static str, Field)> {
        let of = |exchange: &Exchange| fields::of(&exchange.request, &self.lens, |id| OF_ENVELOPE.contains(&id));
        let others = Vec::from_iter(alike.iter().filter(|(_, other)| other != reaction).map(|(other, _)| of(other)));
        let is_plain = |field: &Field| {
            matches!(field, Field::Number(_))
                || matches!(field, Field::Template(text) if !text.contains('$') && !text.starts_with(['<', '>']))
        };
        let mut telling = Vec::from_iter(
            of(exchange)
                .into_iter()
                .filter(|own| is_plain(&own.1) && !others.iter().flatten().any(|other| other == own)),
        );
        telling.retain(|(name, _)| name != "Acct-Session-Id");
        telling.sort_by_key(|(name, _)| COPIED.contains(&name.as_str()));
        telling.into_iter().next().map(|field| ("when", Field::Table(vec![field])))
    }

    fn application(&self, application: Application) -> Field {
        let dictionary = &self.lens.dictionary;
        let name = dictionary.application_name(application).map(|name| name.trim_start_matches("3GPP-"));
        name.filter(|name| dictionary.application_named(name) == Some(application))
            .map_or(Field::Number(application.0.into()), Field::literal)
    }
}

impl Reaction {
    fn write(&self, document: &mut Document, path: &str) {
        self.answer.iter().for_each(|name| document.key("answer", &Field::literal(name)));
        document.fields(path, "reply", &self.reply);
        for (kind, fields) in &self.sends {
            document.line(&format!("[[{path}.send]]"));
            document.key("message", &Field::literal(kind));
            document.fields(&format!("{path}.send"), "avps", fields);
        }
    }
}

fn only_application<'a>(mut exchanges: impl Iterator<Item = &'a Exchange>) -> Option<Application> {
    let first = exchanges.next()?.application()?;
    exchanges.all(|other| other.application() == Some(first)).then_some(first)
}
