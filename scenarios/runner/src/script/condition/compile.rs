//! Reads a table of conditions, and refuses those that could never hold.

use std::ops::Range;

use panalab_common::config::{At, Error, nearest};
use panalab_common::diameter::dictionary::Kind;
use panalab_common::radius::Format;

use super::{Condition, Conditions, Subject, Wanted, split_bound};
use crate::scenario::format::Protocol;
use crate::scenario::written::{Entries, Written};
use crate::script::expression::{Expression, Which};
use crate::script::field::FieldPath;
use crate::script::template::{Template, raw};
use crate::script::{Names, Value};

impl Names<'_> {
    /// With a `protocol`, a value that no field of that protocol could have is refused.
    pub fn conditions(&mut self, table: &Entries, protocol: Option<Protocol>) -> Result<Conditions, Error> {
        let mut all = Vec::new();
        for (key, written) in &table.0 {
            match &**written {
                // TOML reads `answer.Class = 1` as a table in a table.
                Written::Table(inner) if ["request", "answer", "row", "outcome", "login"].contains(&key.as_str()) => {
                    for (name, written) in &inner.0 {
                        all.push(self.condition(&format!("{}.{}", **key, **name), name.span(), written, protocol)?);
                    }
                }
                _ => all.push(self.condition(key, key.span(), written, protocol)?),
            }
        }
        Ok(Conditions(all))
    }

    /// A misspelt value under `not` would make a condition that cannot fail.
    pub fn check_negations(&mut self, table: &Entries, protocol: Option<Protocol>) -> Result<(), Error> {
        let is_negation = |written: &Written| matches!(written, Written::Table(Entries(inner)) if inner.iter().any(|(key, _)| **key == "not"));
        self.conditions(
            &Entries(table.0.iter().filter(|(_, written)| is_negation(written)).cloned().collect()),
            protocol,
        )
        .map(drop)
    }

    fn condition(
        &mut self,
        key: &str,
        span: Range<usize>,
        written: &At<Written>,
        protocol: Option<Protocol>,
    ) -> Result<Condition, Error> {
        let subject = match key.split_once('.').and_then(|(word, path)| Some((Which::named(word, self)?, path))) {
            Some((which, path)) => Subject::Field(Some(which), FieldPath::parse(path, &span, self)?),
            None if self.slot(key).is_some() || key.starts_with("row.") || key == "run" => {
                Subject::Value(Expression::parse(key, &span, self)?)
            }
            None => Subject::Field(None, FieldPath::parse(key, &span, self)?),
        };
        let field =
            if let Subject::Field(_, path) = &subject { protocol.map(|protocol| (protocol, path)) } else { None };
        field.into_iter().try_for_each(|(protocol, path)| self.check_protocol(protocol, path, &span))?;
        let wanted = self.wanted(written, field)?;
        Ok(Condition { key: key.into(), span: written.span(), subject, wanted, written: (**written).clone() })
    }

    fn wanted(&mut self, written: &At<Written>, field: Option<(Protocol, &FieldPath)>) -> Result<Wanted, Error> {
        let mut each =
            |items: &[At<Written>]| items.iter().map(|item| self.wanted(item, field)).collect::<Result<_, _>>();
        let only = if let Written::Table(Entries(entries)) = &**written
            && let [(key, value)] = &entries[..]
        {
            Some((key.as_str(), value))
        } else {
            None
        };
        Ok(match (&**written, only) {
            (Written::Boolean(is_present), _) => Wanted::Present(*is_present),
            (Written::List(items), _) => Wanted::Each(each(items)?),
            (_, Some(("any", choices))) if let Written::List(choices) = &**choices => Wanted::Any(each(choices)?),
            (_, Some(("not", other))) => Wanted::Not(Box::new(self.wanted(other, field)?)),
            (_, Some(("like", pattern))) => match self.template(pattern)?.constant() {
                Some(pattern) => Wanted::Like(pattern.text().into()),
                None => {
                    return Err(self.error(pattern.span(), "a pattern cannot hold a value that is worked out later"));
                }
            },
            _ if let Some(digits) = raw(written) => Wanted::Bytes(self.hex_datum(digits, Ok)?),
            (Written::Table(members), _) => {
                Wanted::Members(self.conditions(members, field.map(|(protocol, _)| protocol))?)
            }
            _ => {
                let template = self.template(written)?;
                match (template.constant(), written.as_text().and_then(split_bound)) {
                    (None, Some((bound, rest))) => Wanted::Bound(bound, self.text_template(rest, written.span())?),
                    (constant, _) => {
                        constant
                            .zip(field)
                            .into_iter()
                            .try_for_each(|(value, field)| self.check_type(value, field, &template))?;
                        Wanted::Equal(template)
                    }
                }
            }
        })
    }

    fn check_protocol(&self, protocol: Protocol, path: &FieldPath, span: &Range<usize>) -> Result<(), Error> {
        let name = path.last_name();
        let [is_avp, is_attribute] =
            [self.lens.dictionary.avp_named(name).is_some(), self.lens.radius.named(name).is_some()];
        let is_foreign = match protocol {
            _ if crate::scenario::vocabulary::other_fields().any(|known| known.eq_ignore_ascii_case(name)) => false,
            Protocol::Diameter => is_attribute && !is_avp,
            Protocol::Radius => is_avp && !is_attribute,
            _ => false,
        };
        if is_foreign {
            Err(self.error(span.clone(), format!("no {} message has {name}", protocol.title())))
        } else {
            Ok(())
        }
    }

    fn check_type(
        &self,
        value: &Value,
        (protocol, path): (Protocol, &FieldPath),
        template: &Template,
    ) -> Result<(), Error> {
        let (name, text, lens) = (path.last_name(), value.text(), self.lens);
        let names: Vec<&str> = match (protocol, lens.dictionary.avp_named(name), lens.radius.named(name)) {
            _ if split_bound(&text).is_some_and(|(_, rest)| rest.parse::<i128>().is_ok()) => return Ok(()),
            (Protocol::Diameter, Some(avp), _)
                if path.is_of_avps() && lens.dictionary.encode(avp.id, &text).is_none() =>
            {
                if avp.kind == Kind::Grouped {
                    let error =
                        self.error(template.span.clone(), format!("{name} is a group, and has no value of its own"));
                    return Err(error.remedy("give a table of its members, or true to ask only that it is there"));
                }
                avp.values.values().map(String::as_str).collect()
            }
            (Protocol::Radius, _, Some(attribute))
                if attribute.format != Format::Tlv && attribute.encode(&text).is_none() =>
            {
                attribute.values.iter().map(|(_, name)| name.as_str()).collect()
            }
            _ => return Ok(()),
        };
        let error = self.error(template.span.clone(), format!("{name} can never have this value"));
        Err(if names.is_empty() { error } else { error.remedy(nearest(&text, names)) })
    }
}
