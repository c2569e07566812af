//! A ladder as a Mermaid sequence diagram.

use panalab_common::explain::printable;

use super::ladder::{Ladder, Row, caption};
use crate::lab::Run;

/// Mermaid refuses a diagram of more than 50,000 characters.
const MOST_ROWS: usize = 300;

pub fn diagram(run: &Run) -> String {
    let ladder = Ladder::of(run, MOST_ROWS);
    let mut lines = vec!["sequenceDiagram".to_owned()];
    lines.extend(
        ladder
            .columns
            .iter()
            .enumerate()
            .map(|(index, (_, heading))| format!("    participant n{index} as {}", escape(heading))),
    );
    let note = |text: &str| format!("    Note over n0,n{}: {}", ladder.columns.len().saturating_sub(1), escape(text));
    lines.extend(ladder.rows.iter().map(|(_, row)| match row {
        Row::Step(text) => note(text),
        Row::Note(text) => note(text),
        Row::Message { from, to, seen, message } => {
            format!(
                "    n{from}{}n{to}: {}",
                if seen.fate.lost { "-x" } else { "->>" },
                escape(&caption(seen, message))
            )
        }
    }));
    lines.extend(ladder.omission().as_deref().map(note));
    lines.join("\n") + "\n"
}

/// All but plain characters become Mermaid's numbered entities, so that no text can be taken for syntax or markup.
fn escape(text: &str) -> String {
    let is_plain = |c: char| c.is_alphanumeric() || " .,-_/@()[]".contains(c);
    printable(text).chars().map(|c| if is_plain(c) { c.to_string() } else { format!("#{};", u32::from(c)) }).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn text_cannot_end_a_statement_or_open_a_tag() {
        assert_eq!(super::escape("a;b<i>#\n"), "a#59;b#60;i#62;#35;#92;n");
    }
}
