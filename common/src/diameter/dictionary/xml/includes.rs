//! Wireshark's dictionary includes its other files as external entities, which the XML reader does not follow.

use super::Error;

const MAX_INCLUDES: usize = 256;
const MAX_EXPANDED: usize = 32 << 20;

/// Puts each included file in place of its entity, on one line, so that line numbers stay those of the main file.
pub(super) fn expand(xml: &str, read: impl Fn(&str) -> Result<String, String>) -> Result<String, Error> {
    let xml = &without_comments(xml);
    let mut expanded = xml.to_owned();
    for (count, (at, _)) in xml.match_indices("<!ENTITY").enumerate() {
        let fault = |message| Error { line: xml[..at].matches('\n').count() + 1, message };
        if count == MAX_INCLUDES || expanded.len() > MAX_EXPANDED {
            return Err(fault(format!("it includes more than {MAX_INCLUDES} files, or {} MiB", MAX_EXPANDED >> 20)));
        }
        let declaration = xml[at..].split('>').next().unwrap_or_default();
        let words: Vec<_> = declaration.split_whitespace().collect();
        let [_, name, "SYSTEM", file] = words[..] else {
            return Err(fault("an entity can only name a file, as in <!ENTITY name SYSTEM \"file.xml\">".into()));
        };
        let reference = format!("&{name};");
        if xml.contains(&reference) {
            let text = without_comments(&read(file.trim_matches(['"', '\''])).map_err(fault)?);
            let body =
                text.strip_prefix("<?xml").and_then(|rest| rest.split_once("?>")).map_or(&text[..], |(_, body)| body);
            expanded = expanded.replacen(&reference, &body.replace(['\r', '\n'], " "), 1);
        }
    }
    // Wireshark's files for one vendor or application have several elements at the top.
    if !xml.contains("<dictionary") && !xml.contains("<!DOCTYPE") {
        let start = if expanded.starts_with("<?xml") { expanded.find("?>").map_or(0, |end| end + 2) } else { 0 };
        expanded.insert_str(start, "<dictionary>");
        expanded.push_str("</dictionary>");
    }
    Ok(expanded)
}

/// The lines stay where they are. A comment that is not closed is left for the XML reader to report.
fn without_comments(mut xml: &str) -> String {
    let mut text = String::with_capacity(xml.len());
    while let Some((before, (comment, rest))) =
        xml.split_once("<!--").and_then(|(before, rest)| Some((before, rest.split_once("-->")?)))
    {
        text.push_str(before);
        text.extend(comment.matches('\n'));
        xml = rest;
    }
    text + xml
}
