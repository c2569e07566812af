//! Reads our own dictionary format, which docs/dictionaries.md describes.

use std::str::FromStr;

use super::{Dictionary, Error, Form, Grammar, Kind, Rule};
use crate::diameter::{Application, AvpId, Command};

const PUNCTUATION: &[char] = &['<', '>', '{', '}', '[', ']', '*', ','];
/// Validation counts the AVPs of a message in an array of this size.
pub(in crate::diameter) const MAX_RULES: usize = 256;

const MAX_TEXT: usize = 4 << 20;

/// The words of one statement, each with its line.
struct Statement<'a> {
    words: std::collections::VecDeque<(usize, &'a str)>,
    line: usize,
}

impl Dictionary {
    /// Adds the definitions in `text`. AVPs may be used above the line that defines them.
    pub fn add_text(&mut self, text: &str) -> Result<(), Error> {
        if text.len() > MAX_TEXT {
            return Err(Error { line: 1, message: format!("a dictionary may have {} MiB", MAX_TEXT >> 20) });
        }
        let (avps, others): (Vec<_>, Vec<_>) =
            statements(text).into_iter().partition(|statement| statement.peek() == Some("avp"));
        for mut statement in avps.into_iter().chain(others) {
            let keyword =
                ["avp", "values", "command", "application"].into_iter().find(|keyword| statement.skip(keyword));
            match keyword {
                Some("avp") => self.read_avp(&mut statement)?,
                Some("values") => self.read_values(&mut statement)?,
                Some("command") => self.read_command(&mut statement)?,
                Some(_) => {
                    let name = statement.word("a name")?.to_owned();
                    self.applications.insert(Application(statement.number("an application number")?), name);
                }
                None => self.read_grammar(&mut statement)?,
            }
            if let Ok(extra) = statement.word("") {
                return Err(statement.error(format!("`{extra}` is not expected here")));
            }
        }
        Ok(())
    }

    fn read_avp(&mut self, statement: &mut Statement<'_>) -> Result<(), Error> {
        let (name, code) = (statement.word("a name")?, statement.number("an AVP code")?);
        let format = statement.word("a data format")?;
        let kind = Kind::named(format).ok_or_else(|| {
            let known: Vec<_> = Kind::NAMES.iter().map(|(name, _)| *name).collect();
            statement.error(format!("`{format}` is not a data format; these are: {}", known.join(", ")))
        })?;
        let tolerant = statement.skip("M?");
        let mandatory = if tolerant || statement.skip("M") { Some(true) } else { statement.skip("-").then_some(false) };
        let vendor = if statement.skip("vendor") { statement.number("a vendor number")? } else { 0 };
        let definition = self.define(name, AvpId { code, vendor }, kind);
        (definition.mandatory, definition.tolerant) = (mandatory, tolerant);
        definition.secret |= statement.skip("secret");
        Ok(())
    }

    fn read_command(&mut self, statement: &mut Statement<'_>) -> Result<(), Error> {
        let (name, code) = (statement.word("a name")?, statement.number("a command code")?);
        let definition = self.name_command(Command(code), name);
        name.clone_into(&mut definition.name);
        if statement.peek().is_some_and(|word| word != "application") {
            let abbreviation = statement.word("an abbreviation")?;
            definition.stem = abbreviation.strip_suffix('R').unwrap_or(abbreviation).to_ascii_uppercase();
        }
        if statement.skip("application") {
            definition.application = Some(Application(statement.number("an application number")?));
        }
        Ok(())
    }

    fn read_values(&mut self, statement: &mut Statement<'_>) -> Result<(), Error> {
        let id = self.read_avp_name(statement)?;
        let Some(definition) = self.definition_mut(id) else { return Ok(()) };
        while statement.peek().is_some_and(|word| word != "...") {
            definition.values.insert(statement.number("a value")?, statement.word("the value's name")?.to_owned());
        }
        definition.closed = !statement.skip("...") && definition.kind == Kind::Enumerated;
        Ok(())
    }

    fn read_avp_name(&self, statement: &mut Statement<'_>) -> Result<AvpId, Error> {
        let name = statement.word("the name of an AVP")?;
        let definition = self.avp_named(name);
        definition
            .map(|definition| definition.id)
            .ok_or_else(|| statement.error(format!("no `avp` line defines {name}")))
    }

    /// RFC 6733 §3.2 and §4.4.
    fn read_grammar(&mut self, statement: &mut Statement<'_>) -> Result<(), Error> {
        statement.skip("<");
        let name = statement.word("a name")?;
        statement.skip(">");
        if !statement.skip("::=") {
            return Err(
                statement.error(format!("`{name}` is not avp, values, command or application, and no ::= follows"))
            );
        }
        statement.expect("<")?;
        if statement.skip("AVP") {
            statement.expect("Header:")?;
            let code = statement.number("an AVP code")?;
            statement.skip(",");
            let vendor = if statement.peek() == Some(">") { 0 } else { statement.number("a vendor number")? };
            statement.expect(">")?;
            let missing = statement.error(format!("no `avp` line defines {name} as Grouped with this code"));
            let grammar = self.read_rules(statement)?;
            let definition = self.definition_mut(AvpId { code, vendor }).filter(|avp| avp.kind == Kind::Grouped);
            definition.ok_or(missing)?.grammar = Some(grammar);
            return Ok(());
        }
        statement.expect("Diameter")?;
        statement.expect("Header:")?;
        let command = Command(statement.number("a command code")?);
        let mut form = Form { request: false, application: None, proxiable: false, grammar: Grammar::default() };
        while statement.skip(",") {
            if statement.skip("REQ") {
                form.request = true;
            } else if statement.skip("PXY") {
                form.proxiable = true;
            } else {
                form.application = Some(Application(statement.number("REQ, PXY or an application number")?));
            }
        }
        statement.expect(">")?;
        form.grammar = self.read_rules(statement)?;
        self.name_command(command, name.trim_end_matches("-Request").trim_end_matches("-Answer")).forms.push(form);
        Ok(())
    }

    fn read_rules(&self, statement: &mut Statement<'_>) -> Result<Grammar, Error> {
        let mut grammar = Grammar::default();
        while statement.peek().is_some() {
            let least = statement.optional_number();
            let most = statement.skip("*").then(|| statement.optional_number().unwrap_or(u32::MAX));
            let (close, least_by_default) = match statement.word("<, { or [")? {
                "<" => (">", u32::from(most.is_none())),
                "{" => ("}", 1),
                "[" => ("]", 0),
                other => return Err(statement.error(format!("expected <, {{ or [, but found `{other}`"))),
            };
            if statement.skip("AVP") {
                grammar.open = true;
            } else {
                let (least, most) = (least.unwrap_or(least_by_default), most.unwrap_or(1));
                grammar.add(Rule { id: self.read_avp_name(statement)?, least, most, fixed: close == ">" });
            }
            statement.expect(close)?;
        }
        if grammar.rules.len() > MAX_RULES {
            return Err(statement.error(format!("a grammar may name at most {MAX_RULES} AVPs")));
        }
        Ok(grammar)
    }
}

/// A statement begins at the left margin, and goes on over indented lines.
fn statements(text: &str) -> Vec<Statement<'_>> {
    let mut statements: Vec<Statement<'_>> = Vec::new();
    for (line, content) in (1..).zip(text.lines()) {
        let content = content.split('#').next().unwrap_or_default();
        let pieces = content.split_whitespace().flat_map(|word| word.split_inclusive(PUNCTUATION));
        let words = pieces.flat_map(|piece| {
            let (word, mark) = piece.split_at(piece.trim_end_matches(PUNCTUATION).len());
            [word, mark].into_iter().filter(|word| !word.is_empty()).map(|word| (line, word))
        });
        match statements.last_mut() {
            _ if content.trim().is_empty() => {}
            Some(statement) if content.starts_with(char::is_whitespace) => statement.words.extend(words),
            _ => statements.push(Statement { words: words.collect(), line }),
        }
    }
    statements
}

impl<'a> Statement<'a> {
    fn error(&self, message: String) -> Error {
        Error { line: self.line, message }
    }

    fn peek(&self) -> Option<&'a str> {
        self.words.front().map(|(_, word)| *word)
    }

    fn word(&mut self, wanted: &str) -> Result<&'a str, Error> {
        let (line, word) = self.words.pop_front().ok_or_else(|| self.error(format!("{wanted} is missing")))?;
        self.line = line;
        Ok(word)
    }

    fn skip(&mut self, word: &str) -> bool {
        self.peek() == Some(word) && self.word("").is_ok()
    }

    fn expect(&mut self, wanted: &str) -> Result<(), Error> {
        match self.word(&format!("`{wanted}`"))? {
            word if word == wanted => Ok(()),
            word => Err(self.error(format!("expected `{wanted}`, but found `{word}`"))),
        }
    }

    fn number<T: FromStr>(&mut self, wanted: &str) -> Result<T, Error> {
        let word = self.word(wanted)?;
        word.parse().map_err(|_| self.error(format!("expected {wanted}, but found `{word}`")))
    }

    fn optional_number(&mut self) -> Option<u32> {
        let number = self.peek()?.parse().ok()?;
        self.word("").ok().map(|_| number)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn qualifiers_mean_what_rfc_6733_says() {
        let mut dictionary = Dictionary::default();
        let text =
            "G ::= < AVP Header: 1 7 >\n <A> {A} [A] *[A] 2*{A} *3[A] 0*1<A>\navp G 1 Grouped vendor 7\navp A 2 Time";
        dictionary.add_text(text).unwrap();
        let grammar = dictionary.avp_named("g").unwrap().grammar.as_ref().unwrap();
        let bounds: Vec<_> = grammar.rules.iter().map(|rule| (rule.least, rule.most)).collect();
        assert_eq!(bounds, [(1, 1), (1, 1), (0, 1), (0, u32::MAX), (2, u32::MAX), (0, 3), (0, 1)]);
        assert!(!grammar.open);
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (text, line, words) in [
            ("\navp A 1 Strnig", 2, "`Strnig` is not a data format"),
            ("<X-Request> ::= < Diameter Header: 9, REQ >\n  { Nope }", 2, "no `avp` line defines Nope"),
            ("avp A one Time", 1, "expected an AVP code"),
            ("avp A 1 Time Q", 1, "`Q` is not expected"),
            ("apv A 1 Time", 1, "`apv` is not avp"),
        ] {
            let error = Dictionary::default().add_text(text).unwrap_err();
            assert!(error.line == line && error.message.contains(words), "{error}");
        }
    }
}
