//! A ladder as a Mermaid sequence diagram.

use panalab_common::explain::printable;

use super::ladder::Row;
use crate::lab::Run;

/// Mermaid refuses a diagram of more than 50,000 characters.
const MOST_ROWS: usize = 300;

pub fn diagram(run: &Run) -> String {
    let ladder = super::run_ladder::of(run, MOST_ROWS);
    let mut lines = vec!["sequenceDiagram".to_owned()];
    lines.extend(
        ladder
            .columns
            .iter()
            .enumerate()
            .map(|(index, heading)| format!("    participant n{index} as {}", escape(heading))),
    );
    let note = |text: &str| format!("    Note over n0,n{}: {}", ladder.columns.len().saturating_sub(1), escape(text));
    lines.extend(ladder.rows.iter().map(|(_, row)| match row {
        Row::Step { text, has_failed: true } => note(&format!("failed: {text}")),
        Row::Step { text, .. } | Row::Note(text) | Row::Gap(text) => note(text),
        Row::Message(arrow) => {
            format!(
                "    n{}{}n{}: {}",
                arrow.from,
                if arrow.fate.lost { "-x" } else { "->>" },
                arrow.to,
                escape(&arrow.caption())
            )
        }
    }));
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
