//! Compiles the rules of a mock or a scripted client.

use std::num::NonZeroU64;

use foldhash::HashMap;
use panalab_common::config::{At, Error};
use panalab_common::diameter::{Application, Command};

use super::alteration::Alteration;
use super::draft::Draft;
use super::draft::diameter::{DiameterAnswer, header_named, is_of_any_application};
use super::draft::radius::RadiusPacket;
use super::names::Assignments;
use super::rows::Rows;
use super::steps::{Context, line_of};
use super::template::{Template, Wait};
use super::{CompiledSend, Conditions, Names};
use crate::lens::Lens;
use crate::scenario::format::Protocol;
use crate::scenario::scripted::{Rule, Scripted};
use crate::scenario::vocabulary;

pub struct Rules {
    pub(super) lens: Lens,
    pub(super) all: Vec<CompiledRule>,
    /// The values with which a session begins.
    pub(super) values: Assignments,
    pub(super) session: Option<Template>,
    pub(super) keeps_values: bool,
    pub(super) rows: Rows,
}

pub struct CompiledRule {
    /// Its line in the scenario.
    pub line: usize,
    pub(super) pattern: String,
    pub(super) command: Option<Command>,
    /// `None` stands for any.
    pub(super) application: Option<Application>,
    /// The application that its command belongs to, if there is only one.
    usual_application: Option<Application>,
    pub(super) when: Conditions,
    pub(super) lookup: Option<Lookup>,
    pub(super) nth: Option<NonZeroU64>,
    pub(super) save: Assignments,
    pub reply: Reply,
    pub delay: Option<Wait>,
    pub alteration: Option<Alteration>,
    /// Each request that follows, and how long after the answer.
    pub sends: Vec<(CompiledSend, Option<Wait>)>,
}

pub enum Reply {
    Diameter(DiameterAnswer),
    Radius(RadiusPacket),
    /// The answer of this node.
    Forwarded(String),
    Nothing,
}

/// A rule's `row`.
pub(super) struct Lookup {
    column: usize,
    pub wanted: Template,
    /// The place of each row, by its cell in the column.
    pub places: HashMap<Box<[u8]>, usize>,
}

impl Rules {
    /// The applications of the rules and of the requests that those send. `None` stands for a rule that takes any.
    pub fn applications(&self) -> impl Iterator<Item = Option<Application>> {
        let of_diameter = self.all.iter().filter(|rule| rule.command.is_some());
        let sent = self.all.iter().flat_map(|rule| &rule.sends).filter_map(|(send, _)| match &send.draft {
            Draft::Diameter(request) if request.has_application => Some(Some(request.header.application)),
            _ => None,
        });
        of_diameter.flat_map(|rule| [rule.application, rule.application.or(rule.usual_application)]).chain(sent)
    }
}

impl Names<'_> {
    pub(super) fn rules(mut self, node: &str, table: &Scripted, context: Context<'_>) -> Result<Rules, Error> {
        self.no_row = Some("only a rule that has a `row` key can use the cells of a row");
        self.application(table.application.as_ref())?;
        let session = table.session.as_ref().map(|text| self.text_template(text, text.span())).transpose()?;
        let values = self.assignments(&table.values)?;
        // A rule may use what a later rule has saved for an earlier request.
        table.on.iter().flat_map(|rule| &rule.save.0).try_for_each(|(name, _)| self.declare(name).map(drop))?;
        let mut all = Vec::new();
        for keys in &table.on {
            let rule = self.rule(keys, (node, table), context)?;
            if let Some(earlier) = all.iter().find(|earlier: &&CompiledRule| earlier.hides(&rule)) {
                let text = format!("the rule in line {} answers all these requests first", earlier.line);
                return Err(self.error(keys.message.span(), text).remedy("put the narrower rule above the wider one"));
            }
            all.push(rule);
        }
        let (source, lens, keeps_values) = (self.source, self.lens.clone(), self.has_slots());
        let rows = self.finish(context.scenario, table.csv.as_ref())?;
        for (lookup, keys) in
            all.iter_mut().zip(&table.on).filter_map(|(rule, keys)| Some((rule.lookup.as_mut()?, keys)))
        {
            for (place, row) in rows.all.iter().enumerate() {
                let cell = row.cells.get(lookup.column).and_then(Option::as_ref);
                if let Some(first) = cell.and_then(|cell| lookup.places.insert(cell.bytes().into(), place)) {
                    let (path, first) = (rows.path.display(), rows.all[first].line);
                    let text = format!("lines {first} and {} of {path} have the same cell in this column", row.line);
                    return Err(source.error(keys.row.as_ref().map_or(0..0, At::span), text));
                }
            }
        }
        Ok(Rules { lens, all, values, session, keeps_values, rows })
    }

    fn rule(
        &mut self,
        keys: &Rule,
        (node, table): (&str, &Scripted),
        context: Context<'_>,
    ) -> Result<CompiledRule, Error> {
        let (protocol, span) = (keys.protocol(), keys.message.span());
        let application = self.application(keys.application.as_ref().or(table.application.as_ref()))?;
        let header = header_named(&keys.message, application, &self.lens.dictionary).map(|(header, _)| header);
        let header = header.filter(|header| protocol == Protocol::Diameter && header.is_request());
        let code = vocabulary::radius_message(&keys.message).filter(|code| code.is_request());
        if header.is_some_and(|header| header.command.is_peer_to_peer())
            || code == Some(panalab_common::radius::Code::STATUS_SERVER)
        {
            let error = self.error(span, "the node answers this request itself");
            return Err(error.remedy("a fault can drop, delay or change that answer"));
        } else if header.is_none() && code.is_none() {
            let error = self.error(span, format!("`{}` is not a request of Diameter or RADIUS", *keys.message));
            return Err(error.remedy("write, for example, \"CCR\", \"CCR-I\", \"R9999\" or \"Access-Request\""));
        }
        self.refuse_contradictions(keys, protocol)?;
        let lookup = self.lookup(keys, table)?;
        let outer = self.no_row.take_if(|_| lookup.is_some());
        let (when, save) = (self.conditions(&keys.when, Some(protocol))?, self.assignments(&keys.save)?);
        let reply = match (&keys.forward, code) {
            _ if keys.drop => Reply::Nothing,
            (Some(server), _) => Reply::Forwarded(server.to_string()),
            (_, Some(code)) => Reply::Radius(self.radius_answer(keys, code)?),
            (_, None) => Reply::Diameter(self.diameter_answer(keys)?),
        };
        let alteration = keys.alter.as_ref().map(|alter| {
            let idle =
                self.error(alter.span(), "this changes nothing").remedy("add, for example, set = { Version = 2 }");
            self.alteration(&alter.alteration(), Some(protocol))?.ok_or(idle)
        });
        let (alteration, delay) = (alteration.transpose()?, self.wait(&keys.delay)?);
        let sends = keys.send.0.iter().map(|send| Ok((self.send(send, node, context)?, self.wait(&send.after)?)));
        let sends = sends.collect::<Result<_, Error>>();
        let line = line_of(self.source, &span);
        let sends = sends.map_err(|error| match table.avps.0.iter().find(|(name, _)| error.line() == Some(line_of(self.source, &name.span()))) {
            Some(_) if error.line() != Some(line) => error.remedy(format!(
                "the rule in line {line} sends the node's `avps` too, and a rule has none of the steps' values;\ngive this AVP in that rule's `send`, or name it in its `omit`"
            )),
            _ => error,
        })?;
        self.no_row = self.no_row.or(outer);
        Ok(CompiledRule {
            line,
            pattern: keys.message.trim().into(),
            command: header.map(|header| header.command),
            application: application.filter(|_| header.is_some()),
            usual_application: header
                .map(|header| header.application)
                .filter(|_| header.is_some_and(|header| !is_of_any_application(header.command))),
            when,
            lookup,
            nth: keys.nth,
            save,
            reply,
            delay,
            alteration,
            sends,
        })
    }

    fn refuse_contradictions(&self, keys: &Rule, protocol: Protocol) -> Result<(), Error> {
        let of_own_answer =
            [keys.reply.0.first().map(|(name, _)| name), keys.answer.as_ref(), keys.flags.as_ref(), keys.omit.first()];
        let own_answer = of_own_answer.into_iter().flatten().next().map(At::span);
        let any_answer =
            own_answer.clone().or(keys.forward.as_ref().map(At::span)).or(keys.alter.as_ref().map(At::span));
        let is_radius = protocol == Protocol::Radius;
        let contradictions = [
            (any_answer.filter(|_| keys.drop), "a rule with `drop` gives no answer"),
            (
                own_answer.filter(|_| keys.forward.is_some()),
                "a forwarded request gets the other node's answer; `alter` can change that",
            ),
            (
                keys.answer.as_ref().map(At::span).filter(|_| !is_radius),
                "`answer` is for RADIUS; give a Result-Code in `reply`",
            ),
            (keys.application.as_ref().map(At::span).filter(|_| is_radius), "RADIUS has no applications"),
            (
                keys.send.0.iter().find_map(|send| send.from.as_ref()).map(At::span),
                "a rule's own node sends its requests",
            ),
        ];
        contradictions.into_iter().find_map(|(span, text)| Some(self.error(span?, text))).map_or(Ok(()), Err)
    }

    fn lookup(&mut self, keys: &Rule, table: &Scripted) -> Result<Option<Lookup>, Error> {
        let Some(row) = &keys.row else { return Ok(None) };
        let [(column, wanted)] = &row.0[..] else {
            let error = self.error(row.span(), "`row` takes one column, and the cell to look for in it");
            return Err(error.remedy("write row = { imsi = \"${request.User-Name}\" }"));
        };
        if table.csv.is_none() {
            return Err(self
                .error(row.span(), "the node has no CSV file")
                .remedy("add to its table: csv = \"users.csv\""));
        }
        Ok(Some(Lookup {
            wanted: self.template(wanted)?,
            column: self.column(column, &column.span()),
            places: HashMap::default(),
        }))
    }
}

impl CompiledRule {
    /// Whether it matches every request that a later rule would.
    fn hides(&self, later: &Self) -> bool {
        let (own, other) = (self.pattern.to_ascii_uppercase(), later.pattern.to_ascii_uppercase());
        (own == other || own == "CCR" && other.starts_with("CCR-"))
            && self.application.is_none_or(|own| Some(own) == later.application)
            && self.when.iter().next().is_none()
            && self.lookup.is_none()
            && self.nth.is_none()
    }
}
