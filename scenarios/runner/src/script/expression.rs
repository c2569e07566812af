//! What stands between `${` and `}`: names, numbers, arithmetic, a few functions, and `or` for a default.
//!
//! A name may hold `-` and `/`, as `request.Subscription-Id/Subscription-Id-Data` does. So those two operators need a
//! space on each side.

use std::iter::Peekable;
use std::net::IpAddr;
use std::ops::{Range, RangeInclusive};
use std::rc::Rc;

use panalab_common::config::{Error, nearest};
use panalab_common::ops::unix_time;
use rand::RngExt;

use super::field::FieldPath;
use super::value::{MAX_VALUE, Operator, too_long};
use super::{Names, Place, Scope, Trouble, Value};
use crate::scenario::vocabulary;

/// The words that cannot name a value.
pub const RESERVED: [&str; 9] = ["run", "nth", "now", "nothing", "or", "row", "request", "answer", "message"];
/// This also bounds how deeply an expression can nest.
const MAX_LENGTH: usize = 400;
const MAX_RANDOM_BYTES: i128 = 65_536;

const FUNCTIONS: [(&str, Function, RangeInclusive<usize>, &str); 9] = [
    ("length", Function::Length, 1..=1, "length(request.User-Name)"),
    ("after", Function::After, 2..=2, "after(request.Class, 4) for all but the first four bytes"),
    ("random", Function::Random, 2..=2, "random(1, 100)"),
    ("random_bytes", Function::RandomBytes, 1..=1, "random_bytes(16)"),
    ("min", Function::Min, 2..=2, "min(left, 1000)"),
    ("max", Function::Max, 2..=2, "max(left, 0)"),
    ("hex", Function::Hex, 1..=2, "hex(request.Class), or hex(run, 4) for a number in four bytes"),
    ("bytes", Function::Bytes, 1..=1, "bytes(row.key)"),
    ("number", Function::Number, 1..=1, "number(request.3GPP-Charging-Id)"),
];

#[derive(Debug)]
pub enum Expression {
    Constant(Value),
    Saved(usize, Rc<str>),
    Cell(usize, Rc<str>),
    Field(Which, FieldPath, Rc<str>),
    /// `run` or `nth`.
    Number,
    Now,
    Nothing,
    /// With the slot that holds the counter.
    Count(usize),
    Operation(Operator, Box<[Self; 2]>),
    Or(Box<[Self; 2]>),
    Call(Function, Vec<Self>),
}

/// Picks the latest message of some kind.
#[derive(Debug)]
pub enum Which {
    Any,
    Request,
    Answer,
    Previous,
    Named(String),
}

#[derive(Clone, Copy, Debug)]
pub enum Function {
    Length,
    After,
    Random,
    RandomBytes,
    Min,
    Max,
    Hex,
    Bytes,
    Number,
}

struct Parser<'p, 'n> {
    names: &'p mut Names<'n>,
    span: &'p Range<usize>,
    tokens: Peekable<std::vec::IntoIter<&'p str>>,
}

impl Expression {
    pub fn parse(text: &str, span: &Range<usize>, names: &mut Names<'_>) -> Result<Self, Error> {
        // A key of the matrix may have any name.
        if let Some(value) = names.constants.get(text) {
            return Ok(Self::Constant(value.clone()));
        } else if text.len() > MAX_LENGTH {
            return Err(names.error(span.clone(), format!("an expression may have {MAX_LENGTH} characters")));
        }
        let mut parser = Parser { names, span, tokens: tokens(text).into_iter().peekable() };
        let expression = parser.alternatives()?;
        match parser.tokens.next() {
            Some(extra) => Err(parser
                .error(format!("`{extra}` is not expected here"))
                .remedy("put a space on each side of - and /")),
            None => Ok(expression),
        }
    }

    pub fn evaluate(&self, scope: Scope<'_>) -> Result<Value, Trouble> {
        match self {
            Self::Constant(value) => Ok(value.clone()),
            Self::Saved(slot, name) => scope.values.get(*slot).ok_or_else(|| Trouble::Absent(name.clone())),
            Self::Cell(column, name) => {
                let row = scope.row.ok_or_else(|| Trouble::Absent(name.clone()))?;
                row.cells.get(*column).cloned().flatten().ok_or_else(|| Trouble::Empty(name.clone()))
            }
            Self::Field(which, path, name) => {
                let value = which.find(scope).and_then(|message| path.value(message, scope.lens));
                value.ok_or_else(|| Trouble::Absent(name.clone()))
            }
            Self::Number => Ok(Value::Number(scope.number.into())),
            Self::Now => Ok(Value::Time(unix_time().as_secs())),
            Self::Nothing => Err(Trouble::Nothing),
            Self::Count(slot) => {
                let count = scope.values.get(*slot).and_then(|count| count.number()).unwrap_or(0);
                scope.values.set(*slot, Some(Value::Number(count + 1)));
                Ok(Value::Number(count))
            }
            Self::Operation(operator, sides) => sides[0].evaluate(scope)?.apply(*operator, &sides[1].evaluate(scope)?),
            Self::Or(sides) => match sides[0].evaluate(scope) {
                Err(Trouble::Absent(_) | Trouble::Empty(_) | Trouble::Nothing) => sides[1].evaluate(scope),
                first => first,
            },
            Self::Call(function, arguments) => function
                .call(&arguments.iter().map(|argument| argument.evaluate(scope)).collect::<Result<Vec<_>, _>>()?),
        }
    }
}

impl Which {
    /// The word before the dot in `request.User-Name`.
    pub fn named(word: &str, names: &Names<'_>) -> Option<Self> {
        match word {
            "message" => Some(Self::Any),
            "request" => Some(Self::Request),
            "answer" => Some(Self::Answer),
            "previous" => Some(Self::Previous),
            _ => vocabulary::is_message(word, &names.lens.dictionary).then(|| Self::Named(word.into())),
        }
    }

    pub fn find<'a>(&self, scope: Scope<'a>) -> Option<&'a super::ParsedMessage> {
        if let Self::Previous = self {
            return scope.previous;
        }
        scope.messages.iter().rfind(|message| match self {
            Self::Named(pattern) => message.is(pattern, scope.lens),
            _ if message.is_base() => false,
            Self::Any | Self::Previous => true,
            Self::Request => message.is_request(),
            Self::Answer => !message.is_request(),
        })
    }
}

impl Function {
    fn call(self, arguments: &[Value]) -> Result<Value, Trouble> {
        Ok(match (self, arguments) {
            (Self::Random, [least, most]) => match least.require_number()?..=most.require_number()? {
                range if range.is_empty() => return Err(Trouble::invalid("`random` takes the smaller number first")),
                range => Value::Number(rand::rng().random_range(range)),
            },
            (Self::RandomBytes, [length]) => match length.require_number()? {
                length @ 0..=MAX_RANDOM_BYTES => Value::Bytes((0..length).map(|_| rand::random()).collect()),
                _ => return Err(Trouble::invalid(format!("`random_bytes` makes up to {MAX_RANDOM_BYTES} bytes"))),
            },
            (Self::Length, [value]) => Value::Number(value.bytes().len() as i128),
            (Self::After, [value, skipped]) => {
                let skipped = usize::try_from(skipped.require_number()?).unwrap_or(usize::MAX);
                value.bytes().get(skipped..).unwrap_or_default().into()
            }
            (Self::Min, [one, other]) => Value::Number(one.require_number()?.min(other.require_number()?)),
            (Self::Max, [one, other]) => Value::Number(one.require_number()?.max(other.require_number()?)),
            (Self::Hex, [Value::Number(number)]) => format!("{number:x}").into(),
            (Self::Hex, [value]) if value.bytes().len() > MAX_VALUE / 2 => return Err(too_long()),
            (Self::Hex, [value]) => hex::encode(value.bytes()).into(),
            (Self::Hex, [number, size]) => {
                let (bytes, size) = (number.require_number()?.to_be_bytes(), size.require_number()?);
                let start = usize::try_from(size).ok().and_then(|size| bytes.len().checked_sub(size));
                let fitting = start.filter(|start| bytes[..*start].iter().all(|byte| *byte == 0));
                let start = fitting.ok_or_else(|| Trouble::invalid(format!("the number does not fit {size} bytes")))?;
                hex::encode(&bytes[start..]).into()
            }
            (Self::Bytes, [digits]) => super::template::unhex(&digits.text())?.as_slice().into(),
            (Self::Number, [Value::Bytes(bytes)]) if bytes.len() <= size_of::<u64>() => {
                Value::Number(bytes.iter().fold(0, |number, byte| number << 8 | i128::from(*byte)))
            }
            (_, others) => Value::Number(others.first().ok_or(Trouble::Nothing)?.require_number()?),
        })
    }
}

impl<'p> Parser<'p, '_> {
    fn error(&self, text: String) -> Error {
        self.names.error(self.span.clone(), text)
    }

    fn skip(&mut self, token: &str) -> bool {
        self.tokens.next_if_eq(&token).is_some()
    }

    fn alternatives(&mut self) -> Result<Expression, Error> {
        let first = self.sum()?;
        Ok(if self.skip("or") { Expression::Or(Box::new([first, self.alternatives()?])) } else { first })
    }

    fn sum(&mut self) -> Result<Expression, Error> {
        self.chain(&[("+", Operator::Add), ("-", Operator::Subtract)], Self::product)
    }

    fn product(&mut self) -> Result<Expression, Error> {
        self.chain(&[("*", Operator::Multiply), ("/", Operator::Divide), ("%", Operator::Remainder)], Self::operand)
    }

    fn chain(
        &mut self,
        operators: &[(&str, Operator)],
        operand: fn(&mut Self) -> Result<Expression, Error>,
    ) -> Result<Expression, Error> {
        let mut left = operand(self)?;
        while let Some((_, operator)) = operators.iter().find(|(sign, _)| self.skip(sign)) {
            left = Expression::Operation(*operator, Box::new([left, operand(self)?]));
        }
        Ok(left)
    }

    fn operand(&mut self) -> Result<Expression, Error> {
        let token =
            self.tokens.next().ok_or_else(|| self.error("the expression ends where a value should follow".into()))?;
        if token == "(" {
            let inner = self.alternatives()?;
            return self.close().map(|()| inner);
        } else if let Some(quoted) = token.strip_prefix('\'') {
            let text = quoted.strip_suffix('\'').ok_or_else(|| self.error("a quote is not closed".into()))?;
            return Ok(Expression::Constant(text.into()));
        } else if self.skip("(") {
            return self.call(token);
        }
        let has_width = token.len() > 1 && token.starts_with('0') && token.bytes().all(|byte| byte.is_ascii_digit());
        match token.parse() {
            _ if has_width || token.parse::<IpAddr>().is_ok() => Ok(Expression::Constant(token.into())),
            Ok(number) => Ok(Expression::Constant(Value::Number(number))),
            Err(_) => self.name(token),
        }
    }

    fn close(&mut self) -> Result<(), Error> {
        if self.skip(")") { Ok(()) } else { Err(self.error("a `)` is missing".into())) }
    }

    fn call(&mut self, name: &str) -> Result<Expression, Error> {
        if name == "count" {
            let counter = self.tokens.next_if(|token| *token != ")").unwrap_or_default();
            return self.close().map(|()| Expression::Count(self.names.slot_or_new(&format!("count({counter})"))));
        }
        let known = || FUNCTIONS.iter().map(|(name, ..)| *name).chain(["count"]);
        let (_, function, counts, example) = (FUNCTIONS.iter().find(|(known, ..)| *known == name))
            .ok_or_else(|| self.error(format!("unknown function `{name}`")).remedy(nearest(name, known())))?;
        let mut arguments = Vec::new();
        while self.tokens.peek().is_some_and(|token| *token != ")") && (arguments.is_empty() || self.skip(",")) {
            arguments.push(self.alternatives()?);
        }
        self.close()?;
        if !counts.contains(&arguments.len()) {
            return Err(self
                .error(format!("`{name}` has the wrong number of arguments"))
                .remedy(format!("write {example}")));
        }
        Ok(Expression::Call(*function, arguments))
    }

    fn name(&mut self, name: &'p str) -> Result<Expression, Error> {
        let number = if self.names.place == Place::Step { "run" } else { "nth" };
        let dotted = name.split_once('.');
        Ok(match (name, dotted) {
            _ if let Some(value) = self.names.constants.get(name) => Expression::Constant(value.clone()),
            _ if let Some(slot) = self.names.slot(name) => Expression::Saved(slot, name.into()),
            _ if name == number => Expression::Number,
            ("now", _) => Expression::Now,
            ("nothing", _) => Expression::Nothing,
            (_, Some(("row", column))) => match self.names.no_row {
                Some(why) => return Err(self.error(format!("`{name}` cannot be used here")).remedy(why)),
                None => Expression::Cell(self.names.column(column, self.span), name.into()),
            },
            (_, Some((word, path))) if let Some(which) = Which::named(word, self.names) => {
                Expression::Field(which, FieldPath::parse(path, self.span, self.names)?, name.into())
            }
            _ => return Err(self.unknown(name, number)),
        })
    }

    fn unknown(&self, name: &str, number: &str) -> Error {
        let Names { constants, place, .. } = &*self.names;
        let subject = if *place == Place::Fault { "message" } else { "request" };
        let has_operator =
            name.split(['-', '/']).next().is_some_and(|first| first == number || self.names.slot(first).is_some());
        let remedy = match name.split_once('.') {
            _ if has_operator => "put a space on each side of - and /".into(),
            Some((word, path))
                if let Some(meant) =
                    ["request", "answer", "row"].iter().find(|meant| strsim::jaro_winkler(word, meant) > 0.85) =>
            {
                format!("did you mean `{meant}.{path}`?")
            }
            None if FieldPath::parse(name, self.span, self.names).is_ok() => {
                format!("did you mean `{subject}.{name}`?")
            }
            _ => nearest(
                name,
                self.names.slot_names().chain([number, "now"]).chain(constants.keys().map(String::as_str)),
            ),
        };
        self.error(format!("unknown variable `{name}`")).remedy(remedy)
    }
}

fn tokens(text: &str) -> Vec<&str> {
    let (mut tokens, mut rest) = (Vec::new(), text.trim_start());
    while let Some(first) = rest.chars().next() {
        let is_sign = |letter: char| "+*%(),".contains(letter);
        let length = match first {
            '\'' => rest[1..].find('\'').map_or(rest.len(), |end| end + 2),
            _ if is_sign(first) => 1,
            _ => rest.find(|letter: char| is_sign(letter) || letter.is_whitespace()).unwrap_or(rest.len()),
        };
        tokens.push(&rest[..length]);
        rest = rest[length..].trim_start();
    }
    tokens
}
