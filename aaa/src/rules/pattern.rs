//! A text in which `*` stands for any run of characters.

use panalab_common::access::mac_address;
use unicode_normalization::UnicodeNormalization;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pattern {
    text: Box<str>,
    ignores_case: bool,
    /// Set if the text is a MAC address, or the start of one and a `*`: its hex digits in lower case.
    digits: Option<Box<str>>,
}

impl Pattern {
    pub fn exact_case(text: &str) -> Self {
        Self { text: text.into(), ignores_case: false, digits: None }
    }

    pub fn any_case(text: &str) -> Self {
        Self { text: fold(text).into(), ignores_case: true, digits: None }
    }

    /// Like [`Self::any_case`], and a MAC address matches in any of its spellings.
    pub fn of_name(text: &str) -> Self {
        let start = text.strip_suffix('*').map(|start| start.replace([':', '-', '.'], "").to_ascii_lowercase());
        let start = start.filter(|digits| digits.len() < 12 && digits.bytes().all(|byte| byte.is_ascii_hexdigit()));
        let digits = mac_address(text.as_bytes()).map(hex::encode).or(start).map(Box::from);
        Self { digits, ..Self::any_case(text) }
    }

    pub fn matches(&self, text: &str) -> bool {
        match (&self.digits, mac_address(text.as_bytes())) {
            (Some(digits), Some(address)) => hex::encode(address).starts_with(&**digits),
            _ if self.ignores_case => matches(&self.text, &fold(text)),
            _ => matches(&self.text, text),
        }
    }

    /// Whether it matches all that `other` does.
    pub fn covers(&self, other: &Self) -> bool {
        let covers_addresses = |digits: &str| other.digits.as_ref().is_some_and(|theirs| theirs.starts_with(digits));
        let covers_case = self.ignores_case || !other.ignores_case;
        covers_case && matches(&self.text, &other.text) || self.digits.as_deref().is_some_and(covers_addresses)
    }

    /// Whether it can match a MAC address in every spelling.
    pub fn is_of_addresses(&self) -> bool {
        self.digits.is_some()
    }

    /// Its text, unless that has a `*`.
    pub fn literal(&self) -> Option<&str> {
        Some(&*self.text).filter(|text| !text.contains('*'))
    }

    /// The more characters it fixes, the more particular it is.
    pub fn particularity(&self) -> usize {
        self.digits.as_deref().unwrap_or(&self.text).chars().filter(|letter| *letter != '*').count()
    }
}

fn fold(text: &str) -> String {
    if text.is_ascii() { text.to_ascii_lowercase() } else { text.nfc().flat_map(char::to_lowercase).collect() }
}

fn matches(pattern: &str, text: &str) -> bool {
    let Some((start, rest)) = pattern.split_once('*') else { return pattern == text };
    let (middle, end) = rest.rsplit_once('*').unwrap_or(("", rest));
    let between = text.strip_prefix(start).and_then(|text| text.strip_suffix(end));
    between.and_then(|text| middle.split('*').try_fold(text, |text, part| Some(text.split_once(part)?.1))).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_stands_for_any_run_and_the_parts_do_not_overlap() {
        for (pattern, text, expected) in [
            ("*", "", true),
            ("a*a", "a", false),
            ("a*b*c", "aXbYbc", true),
            ("*@a.net", "x@b.a.net", false),
            ("a", "ab", false),
        ] {
            assert_eq!(matches(pattern, text), expected, "{pattern} and {text}");
        }
    }

    #[test]
    fn an_address_or_its_start_matches_every_spelling() {
        assert!(Pattern::of_name("00:11:22:*").matches("0011.22AA.BBCC"));
        assert!(Pattern::of_name("00-11-22-AA-BB-CC").matches("001122aabbcc"));
        assert!(!Pattern::of_name("00:11:22:*").matches("00:11:23:aa:bb:cc"));
        assert!(Pattern::of_name("a*").matches("Alice") && Pattern::of_name("*").covers(&Pattern::of_name("a*")));
    }
}
