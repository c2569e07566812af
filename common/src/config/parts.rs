//! Reads TOML in bounded memory. The parser takes up to 300 bytes for each token of its input. So a long run of tables
//! such as `[[user]]` is read in parts, and any other part that is too long is refused before it is parsed.

use std::ops::Range;

use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, DeValue, Deserializer};
use toml_parser::lexer::{Token, TokenKind};

use super::{Error, Source};

const MAX_TOKENS: usize = 750_000;
/// The parser also sets aside 24 bytes for each byte.
const MAX_BYTES: usize = 4 << 20;
/// A run of tables is cut after this many tokens.
const RUN_TOKENS: usize = 50_000;

/// Some stretches of a file, which together are a TOML document.
#[derive(Default)]
struct Part {
    stretches: Vec<Range<usize>>,
    tokens: usize,
}

impl Source {
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, Error> {
        self.deserialize(self.document()?)
    }

    pub fn document(&self) -> Result<Spanned<DeTable<'_>>, Error> {
        let (whole, _) = self.split(&[]);
        self.check_size(&whole)?;
        DeTable::parse(self.text()).map_err(|error| self.explain(&error))
    }

    /// For a file that may have very many tables of the names in `lists`. `merge` adds those of a part to the whole.
    pub fn parse_in_parts<T: DeserializeOwned>(&self, lists: &[&str], merge: impl Fn(&mut T, T)) -> Result<T, Error> {
        let (rest, runs) = self.split(lists);
        if runs.len() <= 1 {
            return self.parse();
        }
        let mut whole = self.parse_part(&rest)?;
        runs.iter().try_for_each(|run| self.parse_part(run).map(|part| merge(&mut whole, part)))?;
        Ok(whole)
    }

    /// Reads all but the tables of the names in `lists`.
    pub fn parse_without<T: DeserializeOwned>(&self, lists: &[&str]) -> Result<T, Error> {
        self.parse_part(&self.split(lists).0)
    }

    fn deserialize<T: DeserializeOwned>(&self, document: Spanned<DeTable<'_>>) -> Result<T, Error> {
        T::deserialize(Deserializer::from(document)).map_err(|error| self.explain(&error))
    }

    fn parse_part<T: DeserializeOwned>(&self, part: &Part) -> Result<T, Error> {
        self.check_size(part)?;
        let text = String::from_iter(part.stretches.iter().map(|stretch| &self.text()[stretch.clone()]));
        let document = DeTable::parse(&text)
            .map_err(|error| self.explain_at(error.message(), part.in_file(error.span().unwrap_or_default())))?;
        self.deserialize(Spanned::new(0..0, part.table_in_file(document.into_inner())))
    }

    fn check_size(&self, part: &Part) -> Result<(), Error> {
        if part.tokens <= MAX_TOKENS && part.stretches.iter().map(Range::len).sum::<usize>() <= MAX_BYTES {
            return Ok(());
        }
        let text = format!("it has more than {} MiB or {MAX_TOKENS} words and signs of TOML", MAX_BYTES >> 20);
        Err(Error::new(self.path(), text).remedy(
            "only [[user]] and [[subscriber]] tables do not count; write long lists so, or import them into the store",
        ))
    }

    /// The runs of tables that are named in `lists`, and all the rest.
    fn split(&self, lists: &[&str]) -> (Part, Vec<Part>) {
        let (text, mut rest, mut runs) = (self.text(), Part::default(), Vec::<Part>::new());
        let (mut depth, mut is_line_start, mut is_in_run) = (0_usize, true, false);
        for token in toml_parser::Source::new(text).lex() {
            if is_line_start && depth == 0 && token.kind() == TokenKind::LeftSquareBracket {
                let heading = text[token.span().start()..].trim_start_matches(['[', ' ', '\t']);
                let after = lists.iter().find_map(|name| heading.strip_prefix(name)).map(str::trim_start);
                let begins_entry = after.is_some_and(|after| after.starts_with("]]"));
                is_in_run = begins_entry || !runs.is_empty() && after.is_some_and(|after| after.starts_with('.'));
                if begins_entry && runs.last().is_none_or(|run| run.tokens > RUN_TOKENS) {
                    runs.push(Part::default());
                }
            }
            match token.kind() {
                TokenKind::LeftSquareBracket | TokenKind::LeftCurlyBracket => depth += 1,
                TokenKind::RightSquareBracket | TokenKind::RightCurlyBracket => depth = depth.saturating_sub(1),
                _ => {}
            }
            is_line_start =
                token.kind() == TokenKind::Newline || is_line_start && token.kind() == TokenKind::Whitespace;
            let part = runs.last_mut().filter(|_| is_in_run).unwrap_or(&mut rest);
            part.add(token);
            if part.tokens > MAX_TOKENS {
                break;
            }
        }
        (rest, runs)
    }
}

impl Part {
    fn add(&mut self, token: Token) {
        let (start, end) = (token.span().start(), token.span().end());
        self.tokens += 1;
        match self.stretches.last_mut() {
            Some(last) if last.end == start => last.end = end,
            _ => self.stretches.push(start..end),
        }
    }

    /// Where a span of the part's text is in the file.
    fn in_file(&self, span: Range<usize>) -> Range<usize> {
        let mut offset = span.start;
        for stretch in &self.stretches {
            if offset < stretch.len() {
                return stretch.start + offset..(stretch.start + offset + span.len()).min(stretch.end);
            }
            offset -= stretch.len();
        }
        self.stretches.last().map_or(0..0, |last| last.end..last.end)
    }

    fn table_in_file<'t>(&self, table: DeTable<'t>) -> DeTable<'t> {
        let entry = |(key, value): (Spanned<_>, _)| {
            (Spanned::new(self.in_file(key.span()), key.into_inner()), self.value_in_file(value))
        };
        table.into_iter().map(entry).collect()
    }

    fn value_in_file<'t>(&self, value: Spanned<DeValue<'t>>) -> Spanned<DeValue<'t>> {
        let span = self.in_file(value.span());
        let value = match value.into_inner() {
            DeValue::Table(table) => DeValue::Table(self.table_in_file(table)),
            DeValue::Array(items) => DeValue::Array(items.into_iter().map(|item| self.value_in_file(item)).collect()),
            other => other,
        };
        Spanned::new(span, value)
    }
}
