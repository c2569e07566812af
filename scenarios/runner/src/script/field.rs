//! Finds the fields of a message by a path such as `Subscription-Id[2]/Subscription-Id-Data`, and reads their values.
//!
//! A path of AVPs is followed in the message's bytes. Any other is followed in its explanation, which costs much more.

use std::borrow::Cow;
use std::ops::Range;

use panalab_common::config::{Error, nearest};
use panalab_common::diameter::dictionary::Kind;
use panalab_common::diameter::{self, Avp, AvpId, Avps, MAX_DEPTH};
use panalab_common::explain::Field;
use panalab_common::radius::{Attribute, Format};

use super::draft::diameter::avp_id;
use super::{Names, ParsedMessage, Value};
use crate::lens::Lens;
use crate::scenario::format::Protocol;
use crate::scenario::vocabulary;

/// The field that holds the EAP packet, in whichever protocol.
const EAP: &str = "EAP";

#[derive(Debug)]
pub struct FieldPath {
    pub text: String,
    steps: Vec<Step>,
}

#[derive(Debug)]
struct Step {
    name: String,
    /// Set if the name can only be that of an AVP.
    avp: Option<AvpId>,
    /// Only the nth field of this name, counting from 1.
    nth: Option<usize>,
}

/// One field of a message.
#[derive(Clone, Copy)]
pub enum Found<'a> {
    Avp(Avp<'a>),
    Explained(&'a Field),
}

/// The fields in which a path begins.
#[derive(Clone)]
pub enum Level<'a> {
    Avps(Avps<'a>),
    Explained(&'a [Field]),
}

impl FieldPath {
    pub fn parse(text: &str, span: &Range<usize>, names: &Names<'_>) -> Result<Self, Error> {
        let Lens { dictionary, radius, .. } = names.lens;
        let step = |word: &str| {
            let indexed = word.strip_suffix(']').and_then(|word| word.split_once('['));
            let indexed = indexed.and_then(|(name, nth)| Some((name, Some(nth.parse().ok().filter(|nth| *nth > 0)?))));
            let (name, nth) = indexed.unwrap_or((word, None));
            let untagged = name
                .split_once(':')
                .filter(|(_, tag)| matches!(tag.parse(), Ok(0..32_u8)))
                .map_or(name, |(bare, _)| bare);
            let is_other = vocabulary::other_fields().any(|known| known.eq_ignore_ascii_case(untagged));
            let is_numbered = name == EAP || name.starts_with("AVP-") || name.starts_with("Attribute-");
            if !(is_other
                || is_numbered
                || dictionary.avp_named(untagged).is_some()
                || radius.named(untagged).is_some())
            {
                let known =
                    vocabulary::other_fields().chain(radius.names()).chain(dictionary.avps().map(|avp| &*avp.name));
                return Err(names
                    .error(span.clone(), format!("unknown field `{untagged}`"))
                    .remedy(nearest(untagged, known)));
            }
            let avp = avp_id(name, dictionary).filter(|_| !vocabulary::is_header_field(name));
            Ok(Step { name: name.into(), avp, nth })
        };
        Ok(Self { text: text.into(), steps: text.split('/').map(str::trim).map(step).collect::<Result<_, _>>()? })
    }

    pub fn is_of_avps(&self) -> bool {
        self.steps.iter().all(|step| step.avp.is_some())
    }

    /// The name of the innermost field.
    pub fn last_name(&self) -> &str {
        self.steps.last().map_or("", |step| &step.name)
    }

    /// Each step is sought at any depth below the one before.
    pub fn find<'a>(&self, level: Level<'a>, lens: &Lens) -> Vec<Found<'a>> {
        let mut found = Vec::new();
        for (place, step) in self.steps.iter().enumerate() {
            let outer = std::mem::take(&mut found);
            let levels = outer.iter().map(Found::members).chain((place == 0).then(|| level.clone()));
            levels.for_each(|level| step.search(level, lens, 0, &mut found));
            if let Some(nth) = step.nth {
                found = Vec::from_iter(found.get(nth - 1).copied());
            }
        }
        found
    }

    /// The value of the first such field. One at the top of the message comes before any that is in a group.
    pub fn value(&self, message: &ParsedMessage, lens: &Lens) -> Option<Value> {
        let at_top = match (&self.steps[..], &message.diameter) {
            ([Step { avp: Some(id), nth: None, .. }], Some(diameter)) => diameter.get(*id).map(Found::Avp),
            _ => None,
        };
        let found =
            at_top.or_else(|| self.find(Level::top(message, self.is_of_avps(), lens), lens).first().copied())?;
        Some(found.value(message, lens))
    }
}

impl Step {
    fn search<'a>(&self, level: Level<'a>, lens: &Lens, depth: usize, found: &mut Vec<Found<'a>>) {
        match level {
            Level::Avps(avps) => {
                for avp in avps {
                    let is_group = || lens.dictionary.avp(avp.id).is_some_and(|known| known.kind == Kind::Grouped);
                    if Some(avp.id) == self.avp {
                        found.push(Found::Avp(avp));
                    } else if depth < MAX_DEPTH && is_group() {
                        self.search(Level::Avps(avp.members()), lens, depth + 1, found);
                    }
                }
            }
            Level::Explained(fields) => {
                let mut named = Vec::new();
                let names = if self.name == EAP { &["EAP-Message", "EAP-Payload"][..] } else { &[&*self.name] };
                names.iter().for_each(|name| Field::search(fields, name, &mut named));
                found.extend(named.into_iter().map(Found::Explained));
            }
        }
    }
}

impl<'a> Level<'a> {
    pub fn top(message: &'a ParsedMessage, is_of_avps: bool, lens: &Lens) -> Self {
        match &message.diameter {
            Some(diameter) if is_of_avps => Self::Avps(diameter.avps()),
            _ => Self::Explained(&message.explanation(lens).fields),
        }
    }
}

impl<'a> Found<'a> {
    pub fn members(&self) -> Level<'a> {
        match self {
            Self::Avp(avp) => Level::Avps(avp.members()),
            Self::Explained(field) => Level::Explained(&field.fields),
        }
    }

    /// As a person sees it.
    pub fn field(&self, lens: &Lens) -> Cow<'a, Field> {
        match self {
            Self::Avp(avp) => Cow::Owned(diameter::explain_avp(*avp, &lens.dictionary, lens.secrets)),
            Self::Explained(field) => Cow::Borrowed(field),
        }
    }

    /// Its bytes, unless they are not in one piece.
    pub fn data(&self, message: &'a ParsedMessage) -> Option<&'a [u8]> {
        match self {
            Self::Avp(avp) => Some(avp.data),
            Self::Explained(field) => message.bytes.get(field.position(&message.bytes)?),
        }
    }

    pub fn value(&self, message: &'a ParsedMessage, lens: &Lens) -> Value {
        let field = match self {
            Self::Avp(avp) => return value_of_avp(*avp, lens),
            Self::Explained(field) => field,
        };
        let attribute = lens.radius.named(&field.name).filter(|_| message.protocol == Protocol::Radius);
        let number = field.value.parse().ok().filter(|number: &i128| number.to_string() == field.value);
        match (attribute, self.data(message), number) {
            (Some(known), ..) if known.standard() == Some(Attribute::EAP_MESSAGE) => {
                message.eap().unwrap_or_default().as_ref().into()
            }
            (Some(known), Some(data), _) if let Some(cipher) = known.cipher => {
                cipher.unpad(data.get(usize::from(known.has_tag)..).unwrap_or_default()).unwrap_or(data).into()
            }
            (Some(known), Some(data), _) if known.is_secret || known.format == Format::Bytes => data.into(),
            (Some(known), _, Some(seconds)) if known.format == Format::Time => Value::Time(seconds as u64),
            (Some(known), ..) if known.format == Format::Text => field.value.as_str().into(),
            (_, Some(data), _) if !field.fields.is_empty() || field.value == hex::encode(data) => data.into(),
            (.., Some(number)) => Value::Number(number),
            _ => field.value.as_str().into(),
        }
    }
}

fn value_of_avp(avp: Avp<'_>, lens: &Lens) -> Value {
    let typed = |kind: Kind| match kind {
        Kind::Unsigned64 => avp.large_number().map(|number| Value::Number(number.into())),
        Kind::Time => {
            let time = humantime::parse_rfc3339(&kind.show(avp.data)?).ok()?;
            Some(Value::Time(time.duration_since(std::time::UNIX_EPOCH).ok()?.as_secs()))
        }
        _ if kind.is_text() => str::from_utf8(avp.data).ok().map(Value::from),
        _ => kind
            .integer(avp.data)
            .map(|number| Value::Number(number.into()))
            .or_else(|| kind.show(avp.data).map(Value::from)),
    };
    lens.dictionary.avp(avp.id).and_then(|known| typed(known.kind)).unwrap_or_else(|| avp.data.into())
}
