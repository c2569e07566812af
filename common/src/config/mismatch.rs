//! Says in a user's words that a value is of the wrong type or out of range. serde says it in the names of Rust's types.

/// What is wanted, and what to do, for a message such as ``invalid type: string "1", expected u16``.
pub fn explain(message: &str) -> Option<(String, Option<&'static str>)> {
    let (is_out_of_range, rest) = match message.strip_prefix("invalid value: ") {
        Some(rest) => (true, rest),
        None => (false, message.strip_prefix("invalid type: ").or(message.strip_prefix("invalid length "))?),
    };
    let (found, expected) = rest.rsplit_once(", expected ")?;
    let quoted = found.strip_prefix("string \"").and_then(|text| text.strip_suffix('"'));
    let (is_list, is_table) = (found == "sequence", found == "map");
    let unquote = |fits: fn(&str) -> bool| quoted.is_some_and(fits).then_some("write it without quotes");
    let is_number = |text: &str| text.trim().parse::<f64>().is_ok();
    if let Some((least, most)) = range(expected) {
        return Some(match (is_out_of_range, most) {
            (true, Some(most)) => (format!("it must be from {least} to {most}"), None),
            (true, None) => (format!("it must be {least} or more"), None),
            (false, _) => ("a whole number is expected here".into(), unquote(is_number)),
        });
    }
    let (wanted, remedy) = match expected {
        "f32" | "f64" => ("a number", unquote(is_number)),
        "a boolean" => ("true or false", unquote(|text| matches!(text, "true" | "false"))),
        "a string" | "string" if is_list => ("one text", Some("write it without brackets")),
        "a string" | "string" if is_table => ("text", None),
        "a string" | "string" => ("text", Some("put it in quotes")),
        "a sequence" if is_table => ("a list", Some("a table that can repeat has two brackets, as in [[user]]")),
        "a sequence" => ("a list", Some("put it in brackets: [\"…\"]")),
        _ if expected.starts_with("struct ") || expected == "a map" => {
            let is_repeated = is_list || message.starts_with("invalid length");
            ("one table", is_repeated.then_some("a table that cannot repeat has single brackets, as in [diameter]"))
        }
        _ if expected.starts_with("an array of length ") => {
            return Some((format!("a list of {} values is expected here", expected.rsplit(' ').next()?), None));
        }
        _ => return Some((format!("{expected} is expected here"), None)),
    };
    Some((format!("{wanted} is expected here"), remedy))
}

/// The least and the greatest value of an integer type. A TOML integer never passes the greatest of the wide types.
fn range(expected: &str) -> Option<(i64, Option<i64>)> {
    let (least, name) = expected.strip_prefix("a nonzero ").map_or((0, expected), |name| (1, name));
    Some(match name {
        "u8" => (least, Some(u8::MAX.into())),
        "u16" => (least, Some(u16::MAX.into())),
        "u32" => (least, Some(u32::MAX.into())),
        "u64" | "usize" => (least, None),
        "i32" => (i32::MIN.into(), Some(i32::MAX.into())),
        "i64" => (i64::MIN, None),
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use std::num::NonZeroU32;

    use serde::Deserialize;

    use crate::config::Source;

    #[derive(Debug, Deserialize)]
    #[expect(dead_code, reason = "only its errors are looked at")]
    struct File {
        port: Option<u16>,
        repeat: Option<NonZeroU32>,
        on: Option<bool>,
        name: Option<String>,
        table: Option<Box<File>>,
    }

    #[test]
    fn a_value_of_the_wrong_type_or_range_is_explained_without_rusts_types() {
        for (line, wanted) in [
            ("repeat = '1'", "a whole number is expected here; write it without quotes"),
            ("repeat = 0", "it must be from 1 to 4294967295"),
            ("port = 70000", "it must be from 0 to 65535"),
            ("port = 1.5", "a whole number is expected here"),
            ("on = 'yes'", "true or false is expected here"),
            ("name = ['a']", "one text is expected here; write it without brackets"),
            ("table = 1", "one table is expected here"),
        ] {
            let error = Source::new("file".as_ref(), line).parse::<File>().unwrap_err();
            assert_eq!(error.to_string(), format!("file:1: {wanted}"));
        }
    }
}
