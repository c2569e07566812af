//! A table of fields and their wanted values: `when` in a rule or a fault, `with` and `has` in an expectation, and `until`.

mod compile;

use std::cmp::Ordering;
use std::net::Ipv6Addr;
use std::ops::Range;

use panalab_common::explain::Secrets;

use super::expression::{Expression, Which};
use super::field::{FieldPath, Found, Level};
use super::template::{Datum, Template};
use super::{Mistake, ParsedMessage, Scope, Trouble, Value};
use crate::lens::Lens;
use crate::report::redaction::is_secret;
use crate::scenario::format::Protocol;
use crate::scenario::written::Written;

/// All of them must hold.
#[derive(Default)]
pub struct Conditions(Vec<Condition>);

pub struct Condition {
    pub key: String,
    pub span: Range<usize>,
    subject: Subject,
    wanted: Wanted,
    written: Written,
}

enum Subject {
    /// Of the message that is being checked, unless the key names another.
    Field(Option<Which>, FieldPath),
    Value(Expression),
}

enum Wanted {
    Present(bool),
    /// One for each occurrence, in order.
    Each(Vec<Wanted>),
    Equal(Template),
    Bytes(Datum),
    Bound(Bound, Template),
    /// A text in which `*` stands for anything, and `?` for one character.
    Like(String),
    Any(Vec<Wanted>),
    Not(Box<Wanted>),
    /// One occurrence of a group meets them all.
    Members(Conditions),
}

/// The orderings that pass.
type Bound = fn(Ordering) -> bool;

/// What a wanted value is held against.
enum Candidate<'a> {
    Field(Found<'a>, &'a ParsedMessage),
    Value(Value),
}

impl Conditions {
    /// The first condition that does not hold. `message` is the one that a key without a prefix is about.
    pub fn unmet(&self, message: Option<&ParsedMessage>, scope: Scope<'_>) -> Result<Option<&Condition>, Mistake> {
        self.0
            .iter()
            .find_map(|one| one.holds(message, scope).map(|holds| (!holds).then_some(one)).transpose())
            .transpose()
    }

    /// A value that cannot be worked out fits nothing.
    pub fn hold(&self, message: &ParsedMessage, scope: Scope<'_>) -> bool {
        matches!(self.unmet(Some(message), scope), Ok(None))
    }

    pub fn iter(&self) -> impl Iterator<Item = &Condition> {
        self.0.iter()
    }
}

impl Condition {
    pub fn holds(&self, message: Option<&ParsedMessage>, scope: Scope<'_>) -> Result<bool, Mistake> {
        self.wanted.fits(&self.candidates(message, scope)?, scope)
    }

    /// What was wanted and what was found, for a person.
    pub fn contrast(&self, message: Option<&ParsedMessage>, scope: Scope<'_>) -> (String, Vec<String>) {
        let is_hidden = self.involves_secret(scope.lens);
        let worked_out = match (&self.wanted, is_hidden) {
            (_, true) => None,
            (Wanted::Equal(template) | Wanted::Bound(_, template), _) if template.constant().is_none() => {
                template.evaluate(scope).ok()
            }
            _ => None,
        };
        let wanted =
            worked_out.iter().fold(self.written.to_string(), |text, value| format!("{text} ({})", value.text()));
        let shown = |candidate: &Candidate<'_>| match candidate {
            Candidate::Field(found, _) => {
                let field = found.field(scope.lens);
                field.meaning.iter().fold(format!("\"{}\"", field.value), |text, meaning| format!("{text} ({meaning})"))
            }
            Candidate::Value(_) if is_hidden => "another value".into(),
            Candidate::Value(value) => format!("\"{}\"", value.text()),
        };
        (wanted, self.candidates(message, scope).unwrap_or_default().iter().map(shown).collect())
    }

    /// Whether its key or its wanted value names a key or a password, and those are not to be shown.
    pub fn involves_secret(&self, lens: &Lens) -> bool {
        let is_of_secret = |name: &str| {
            lens.dictionary.avp_named(name).is_some_and(|avp| avp.secret)
                || lens.radius.named(name).is_some_and(|attribute| attribute.is_secret)
                || is_secret(name)
        };
        let text = format!("{} {}", self.key, self.written);
        lens.secrets == Secrets::Hidden
            && text.split(|letter: char| !letter.is_alphanumeric() && !"-_".contains(letter)).any(is_of_secret)
    }

    fn candidates<'a>(
        &self,
        message: Option<&'a ParsedMessage>,
        scope: Scope<'a>,
    ) -> Result<Vec<Candidate<'a>>, Mistake> {
        match &self.subject {
            Subject::Field(which, _) => {
                let message = which.as_ref().map_or(message, |which| which.find(scope));
                let within = |message| self.within(Level::top(message, self.is_of_avps(), scope.lens), message, scope);
                Ok(message.map(within).unwrap_or_default())
            }
            Subject::Value(expression) => match expression.evaluate(scope) {
                Err(trouble @ Trouble::Invalid(..)) => Err(trouble.at(&self.span)),
                value => Ok(value.map(Candidate::Value).into_iter().collect()),
            },
        }
    }

    fn within<'a>(&self, level: Level<'a>, message: &'a ParsedMessage, scope: Scope<'_>) -> Vec<Candidate<'a>> {
        let Subject::Field(_, path) = &self.subject else { return Vec::new() };
        path.find(level, scope.lens).into_iter().map(|found| Candidate::Field(found, message)).collect()
    }

    fn is_of_avps(&self) -> bool {
        matches!(&self.subject, Subject::Field(_, path) if path.is_of_avps()) && self.wanted.is_of_avps()
    }
}

impl Wanted {
    fn is_of_avps(&self) -> bool {
        match self {
            Self::Each(all) | Self::Any(all) => all.iter().all(Self::is_of_avps),
            Self::Not(other) => other.is_of_avps(),
            Self::Members(members) => members.iter().all(Condition::is_of_avps),
            _ => true,
        }
    }

    /// Of a field that occurs several times, one occurrence is enough.
    fn fits(&self, found: &[Candidate<'_>], scope: Scope<'_>) -> Result<bool, Mistake> {
        match self {
            Self::Present(is_present) => Ok(*is_present != found.is_empty()),
            Self::Each(all) if all.len() != found.len() => Ok(false),
            Self::Each(all) => all_hold(all.iter().zip(found.chunks(1)).map(|(wanted, one)| wanted.fits(one, scope))),
            Self::Any(choices) => any_holds(choices.iter().map(|wanted| wanted.fits(found, scope))),
            Self::Not(other) => other.fits(found, scope).map(|fits| !fits),
            Self::Equal(template) => {
                let wanted = template.evaluate(scope)?;
                let text = wanted.text();
                // Only the file can ask for a comparison. A value from a peer or a row is taken as it is.
                let bound = split_bound(&text).filter(|_| template.constant().is_some());
                let is_within = |one: &Candidate<'_>| {
                    bound.is_some_and(|(bound, limit)| one.compares(bound, limit.parse().ok(), scope))
                };
                Ok(found.iter().any(|one| one.equals(&wanted, scope) || is_within(one)))
            }
            Self::Bound(bound, limit) => {
                let limit = limit.evaluate(scope)?.number();
                Ok(found.iter().any(|one| one.compares(*bound, limit, scope)))
            }
            Self::Bytes(wanted) => {
                let wanted = wanted.optional(scope)?.unwrap_or_default();
                Ok(found.iter().any(|one| one.equals(&wanted.as_ref().into(), scope)))
            }
            Self::Like(pattern) => Ok(found.iter().any(|one| is_like(&one.value(scope).text(), pattern))),
            Self::Members(members) => any_holds(found.iter().map(|one| {
                let Candidate::Field(group, message) = one else { return Ok(false) };
                all_hold(
                    members
                        .iter()
                        .map(|member| member.wanted.fits(&member.within(group.members(), message, scope), scope)),
                )
            })),
        }
    }
}

impl Candidate<'_> {
    fn value(&self, scope: Scope<'_>) -> Value {
        match self {
            Self::Field(found, message) => found.value(message, scope.lens),
            Self::Value(value) => value.clone(),
        }
    }

    /// A field may be given by its value, the value's name, or its bytes in hex.
    fn equals(&self, wanted: &Value, scope: Scope<'_>) -> bool {
        let (own, text) = (self.value(scope), wanted.text());
        let (found, message) = match (self, &own, wanted) {
            (_, Value::Number(own), Value::Number(wanted)) => return own == wanted,
            _ if own.bytes() == wanted.bytes() => return true,
            (Self::Field(found, message), _, Value::Bytes(wanted)) => return found.data(message) == Some(wanted),
            (Self::Field(found, message), ..) => (found, message),
            (Self::Value(_), ..) => return false,
        };
        let (field, data, lens) = (found.field(scope.lens), found.data(message), scope.lens);
        let encoded = || match found {
            Found::Avp(avp) => lens.dictionary.encode(avp.id, &text),
            Found::Explained(_) => {
                lens.radius.named(&field.name).filter(|_| message.protocol == Protocol::Radius)?.encode(&text)
            }
        };
        field.value == text
            || field.meaning.as_deref() == Some(&text)
            || text.parse::<Ipv6Addr>().is_ok_and(|wanted| field.value.parse() == Ok(wanted))
            || data.is_some_and(|data| {
                !data.is_empty() && (hex::encode(data) == text || encoded().as_deref() == Some(data))
            })
    }

    /// Compares the number that the value begins with, as in `100 bytes`.
    fn compares(&self, bound: Bound, limit: Option<i128>, scope: Scope<'_>) -> bool {
        let number = match (self, self.value(scope)) {
            (Self::Field(found, _), Value::Text(_) | Value::Bytes(_)) => {
                found.field(scope.lens).value.split(' ').next().and_then(|first| first.parse().ok())
            }
            (_, value) => value.number(),
        };
        number.zip(limit).is_some_and(|(number, limit)| bound(number.cmp(&limit)))
    }
}

fn all_hold(mut outcomes: impl Iterator<Item = Result<bool, Mistake>>) -> Result<bool, Mistake> {
    outcomes.find(|outcome| !matches!(outcome, Ok(true))).unwrap_or(Ok(true))
}

fn any_holds(mut outcomes: impl Iterator<Item = Result<bool, Mistake>>) -> Result<bool, Mistake> {
    outcomes.find(|outcome| !matches!(outcome, Ok(false))).unwrap_or(Ok(false))
}

/// Splits `<= 500` and its kin.
pub fn split_bound(text: &str) -> Option<(Bound, &str)> {
    let bounds: [(&str, Bound); 4] =
        [("<=", Ordering::is_le), (">=", Ordering::is_ge), ("<", Ordering::is_lt), (">", Ordering::is_gt)];
    bounds.into_iter().find_map(|(sign, bound)| Some((bound, text.strip_prefix(sign)?.trim())))
}

fn is_like(text: &str, pattern: &str) -> bool {
    let text = Vec::from_iter(text.chars());
    let fits = |place: usize, part: &str| {
        let mut own = text[place..].iter();
        part.chars().all(|wanted| own.next().is_some_and(|own| wanted == '?' || wanted == *own))
    };
    let length = |part: &str| part.chars().count();
    let Some((start, pattern)) = pattern.split_once('*') else {
        return text.len() == length(pattern) && fits(0, pattern);
    };
    let (middle, end) = pattern.rsplit_once('*').unwrap_or(("", pattern));
    let Some(last) = text.len().checked_sub(length(end)).filter(|last| fits(0, start) && fits(*last, end)) else {
        return false;
    };
    let find =
        |from: usize, part: &str| (from..=last).find(|place| fits(*place, part)).map(|place| place + length(part));
    middle.split('*').try_fold(length(start), find).is_some_and(|reached| reached <= last)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_stands_for_any_text() {
        let cases = [
            ("00101*", true),
            ("*9", true),
            ("0*1*9", true),
            ("*", true),
            ("001019", true),
            ("0*2*9", false),
            ("0?1*9", true),
            ("?????", false),
            ("001019*9", false),
        ];
        for (pattern, fits) in cases {
            assert_eq!(is_like("001019", pattern), fits, "{pattern}");
        }
    }
}
