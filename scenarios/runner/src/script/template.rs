//! A text with `${…}` in it, and the bytes that such a text gives to one field of a message.

use std::borrow::Cow;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use panalab_common::config::{At, Error, Time};

use super::expression::Expression;
use super::value::{MAX_VALUE, too_long};
use super::{Mistake, Names, Scope, Trouble, Value};
use crate::scenario::variables::{Piece, pieces};
use crate::scenario::written::Written;

#[derive(Debug)]
pub struct Template {
    /// One part keeps its type. Several are joined.
    parts: Vec<Expression>,
    /// Bytes are joined as hex digits.
    is_hex: bool,
    pub span: Range<usize>,
}

/// A duration that may be worked out anew each time.
pub struct Wait(Rc<Template>);

/// The data of one field.
pub enum Datum {
    Fixed(Vec<u8>),
    Filled(Rc<Filled>),
}

pub struct Filled {
    template: Template,
    encode: Box<Encoder>,
}

type Encoder = dyn Fn(&Value) -> Result<Vec<u8>, Trouble>;

impl Names<'_> {
    pub fn template(&mut self, written: &At<Written>) -> Result<Template, Error> {
        let value = match &**written {
            Written::Text(text) => return self.text_template(text, written.span()),
            Written::Integer(number) => Value::Number(*number),
            Written::Float(_) | Written::Boolean(_) => written.to_string().into(),
            Written::List(_) | Written::Table(_) => {
                return Err(self.error(written.span(), "a text or a number is expected here"));
            }
        };
        Ok(Template { parts: vec![Expression::Constant(value)], is_hex: false, span: written.span() })
    }

    pub fn text_template(&mut self, text: &str, span: Range<usize>) -> Result<Template, Error> {
        let source = self.source;
        let part = |piece| match piece {
            Piece::Text(text) => Ok(Expression::Constant(text.into())),
            Piece::Variable(inside) => Expression::parse(inside, &span, self),
        };
        let parts = pieces(source, text, &span)?.into_iter().map(part).collect::<Result<_, _>>()?;
        let mut template = Template { parts, is_hex: false, span };
        let constants: Option<Vec<_>> = template.parts.iter().map(|part| constant(part).cloned()).collect();
        if let Some(constants) = constants.filter(|constants| constants.len() != 1) {
            let joined = template.join(constants.into_iter().map(Ok));
            template.parts =
                vec![Expression::Constant(joined.map_err(|trouble| trouble.at(&template.span).error(source))?)];
        }
        Ok(template)
    }

    pub fn wait(&mut self, text: &Option<At<String>>) -> Result<Option<Wait>, Error> {
        let Some(text) = text else { return Ok(None) };
        let template = Rc::new(self.text_template(text, text.span())?);
        let tried = Wait(template.clone());
        self.try_later(move |scope| tried.evaluate(scope).map(drop));
        Ok(Some(Wait(template)))
    }

    /// A constant is encoded at once, and any other template each time that it is used.
    pub fn datum(
        &mut self,
        template: Template,
        encode: impl Fn(&Value) -> Result<Vec<u8>, Trouble> + 'static,
    ) -> Result<Datum, Error> {
        if let Some(value) = template.constant() {
            return encode(value).map(Datum::Fixed).map_err(|trouble| trouble.at(&template.span).error(self.source));
        }
        let filled = Rc::new(Filled { template, encode: Box::new(encode) });
        let tried = Datum::Filled(filled.clone());
        self.try_later(move |scope| tried.optional(scope).map(drop));
        Ok(Datum::Filled(filled))
    }

    /// Bytes that are written in hex. `wrap` makes the field's data of them.
    pub fn hex_datum(
        &mut self,
        (digits, span): (&str, Range<usize>),
        wrap: impl Fn(Vec<u8>) -> Result<Vec<u8>, Trouble> + 'static,
    ) -> Result<Datum, Error> {
        let template = Template { is_hex: true, ..self.text_template(digits, span)? };
        self.datum(template, move |digits| wrap(unhex(&digits.text())?))
    }

    /// A text, or `{ hex = "…" }`.
    pub fn bytes_datum(&mut self, written: &At<Written>) -> Result<Datum, Error> {
        match raw(written) {
            Some(digits) => self.hex_datum(digits, Ok),
            None => self.template(written).and_then(|text| self.datum(text, |value| Ok(value.bytes().into()))),
        }
    }
}

impl Template {
    pub fn constant(&self) -> Option<&Value> {
        if let [only] = &self.parts[..] { constant(only) } else { None }
    }

    pub fn evaluate(&self, scope: Scope<'_>) -> Result<Value, Mistake> {
        let value = match &self.parts[..] {
            [only] if !self.is_hex => only.evaluate(scope),
            parts => self.join(parts.iter().map(|part| part.evaluate(scope))),
        };
        value.map_err(|trouble| trouble.at(&self.span))
    }

    /// `None` if the template has chosen `nothing`.
    pub fn optional(&self, scope: Scope<'_>) -> Result<Option<Value>, Mistake> {
        match self.evaluate(scope) {
            Err(Mistake { trouble: Trouble::Nothing, .. }) => Ok(None),
            value => value.map(Some),
        }
    }

    fn join(&self, values: impl Iterator<Item = Result<Value, Trouble>>) -> Result<Value, Trouble> {
        let mut joined = Vec::with_capacity(64);
        for value in values {
            match value? {
                Value::Bytes(bytes) if self.is_hex => joined.extend(hex::encode(bytes).bytes()),
                value => joined.extend_from_slice(&value.bytes()),
            }
            if joined.len() > MAX_VALUE {
                return Err(too_long());
            }
        }
        Ok(str::from_utf8(&joined).map_or_else(|_| joined.as_slice().into(), Value::from))
    }
}

impl Wait {
    pub fn evaluate(&self, scope: Scope<'_>) -> Result<Duration, Mistake> {
        let value = self.0.evaluate(scope)?;
        match humantime::parse_duration(value.text().trim()) {
            Ok(Duration::ZERO) => Ok(Duration::ZERO),
            _ => value
                .text()
                .parse()
                .map(|Time(time)| time)
                .map_err(|text: String| Trouble::invalid(text).at(&self.0.span)),
        }
    }
}

impl Datum {
    /// `None` if the field is to be left out.
    pub fn optional(&self, scope: Scope<'_>) -> Result<Option<Cow<'_, [u8]>>, Mistake> {
        match self {
            Self::Fixed(data) => Ok(Some(data.into())),
            Self::Filled(filled) => {
                let encode = |value| (filled.encode)(&value).map_err(|trouble| trouble.at(&filled.template.span));
                Ok(filled.template.optional(scope)?.map(encode).transpose()?.map(Cow::Owned))
            }
        }
    }
}

fn constant(expression: &Expression) -> Option<&Value> {
    if let Expression::Constant(value) = expression { Some(value) } else { None }
}

/// The digits of `{ hex = "…" }`, and their place.
pub fn raw(written: &Written) -> Option<(&str, Range<usize>)> {
    written.get("hex").and_then(|digits| Some((digits.as_text()?, digits.span())))
}

pub fn unhex(text: &str) -> Result<Vec<u8>, Trouble> {
    hex::decode(text.split_whitespace().collect::<String>()).map_err(|_| Trouble::invalid("this is not bytes in hex"))
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use panalab_common::config::{Dictionaries, Source};
    use panalab_common::explain::Secrets;

    use super::*;
    use crate::lens::Lens;
    use crate::script::{Constants, Place, Values};

    fn evaluate(text: &str) -> Result<String, String> {
        let (source, lens) =
            (Source::new(Path::new("a.toml"), text), Lens::new(Dictionaries::default(), Secrets::Hidden));
        let constants = Constants::from([("base".into(), Value::Number(40)), ("odd".into(), "${run}".into())]);
        let mut names = Names::new(&source, &lens, &constants, Place::Step);
        names.slot_or_new("unsaved");
        let template = names.text_template(text, 0..1).map_err(|error| error.to_string())?;
        let scope =
            Scope { lens: &lens, values: &Values::default(), previous: None, number: 7, row: None, messages: &[] };
        template.evaluate(scope).map(|value| value.text().into()).map_err(|mistake| mistake.text())
    }

    #[test]
    fn templates_have_their_values() {
        for (text, value) in [
            ("${base + 2 * (run - 6)}", "42"),
            ("${10 - 3 - 2} ${7 / 2} ${7 % 4} ${-1 + 3}", "5 3 3 2"),
            ("${001010000000009 + run}", "001010000000016"),
            ("${10.45.0.250 + run} ${2001:db8::ffff + 1}", "10.45.1.1 2001:db8::1:0"),
            ("${count(a)}${count(a)}${count(b)}${count(a)}", "0102"),
            ("${unsaved or answer.Class or 'none, really'}", "none, really"),
            ("${min(run, 3)} ${max(run, 3)} ${random(5, 5)}", "3 7 5"),
            ("${hex(run, 2)} ${hex(255)} ${hex('ab')} ${number(bytes('0100'))}", "0007 ff 6162 256"),
            ("${now + 60 - now}", "60"),
            ("$${run} ${odd} $", "${run} ${run} $"),
            ("", ""),
        ] {
            let found = evaluate(text).unwrap();
            // The clock may pass a second between the two readings.
            assert!(found == value || text.contains("now") && found == "59", "{text}: {found}");
        }
    }

    #[test]
    fn a_mistake_in_a_template_is_named() {
        for (text, words) in [
            ("${runn}", "did you mean `run`?"),
            ("${run-1}", "a space on each side"),
            ("${User-Name}", "did you mean `request.User-Name`?"),
            ("${reqest.User-Name}", "did you mean `request.User-Name`?"),
            ("${request.User-Nmae}", "did you mean `User-Name`?"),
            ("${row.imsi}", "there is no CSV file"),
            ("${run +}", "ends where a value should follow"),
            ("${(run}", "`)` is missing"),
            ("${'a}", "not closed"),
            ("${run", "not closed"),
            ("${}", "ends where"),
            ("${rand(1, 2)}", "did you mean `random`?"),
            ("${random(1)}", "write random(1, 100)"),
            ("${random(2, 1)}", "smaller number first"),
            ("${1 / 0}", "divides by zero"),
            ("${'x' + 1}", "whole numbers"),
            ("${255.255.255.255 + 1}", "out of range"),
            ("${now * now * now * now * now}", "out of range"),
            ("${hex(256, 1)}", "does not fit 1 bytes"),
            ("${unsaved}", "`unsaved` has no value here"),
            (&format!("${{{}}}", "(".repeat(5000)), "400 characters"),
        ] {
            assert!(evaluate(text).unwrap_err().contains(words), "{text}: {:?}", evaluate(text));
        }
    }
}
