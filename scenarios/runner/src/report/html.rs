//! The report as one page. It has no script and loads nothing: an arrow is a `<details>` element.

use std::fmt::Write;

use panalab_common::explain::{Explanation, Field, printable};
use panalab_common::ops::cli::duration;

use super::ladder::{Ladder, Row};
use super::{Skipped, UNPRIVILEGED, log_of, slug, terminal};
use crate::lab::Run;
use crate::lab::journal::Seen;
use crate::scenario::format::Protocol;

const MOST_ROWS: usize = 200;
const MOST_LOG_LINES: usize = 200;

/// Appends to the page. Every argument that is not ours goes through [`text`].
macro_rules! put {
    ($page:expr, $($format:tt)*) => {{
        let _ = writeln!($page, $($format)*);
    }};
}

pub fn page(runs: &[Run], skipped: &[Skipped]) -> String {
    let failed = runs.iter().filter(|run| !run.failures.is_empty()).count();
    let mut page = String::new();
    put!(
        page,
        "<!doctype html><html lang=en><meta charset=utf-8><meta name=viewport content='width=device-width,initial-scale=1'>"
    );
    put!(page, "<meta http-equiv=Content-Security-Policy content=\"default-src 'none'; style-src 'unsafe-inline'\">");
    put!(page, "<title>panalab report</title><style>{}</style>", include_str!("page.css"));
    put!(page, "<h1>panalab report</h1><p class=total><b class=passed>{} passed</b>", runs.len() - failed);
    put!(page, "<b class={}>{failed} failed</b>", if failed == 0 { "none" } else { "failed" });
    if !skipped.is_empty() {
        put!(page, "<b class=skipped>{} skipped</b>", skipped.len());
    }
    put!(page, "Click an arrow to open its message.</p>");
    let mut order: Vec<_> = runs.iter().enumerate().collect();
    order.sort_by_key(|(_, run)| run.failures.is_empty());
    put!(page, "<table><tr><th>Result<th>Scenario<th>File<th>Time");
    for (index, run) in &order {
        let (verdict, title, name) = (verdict(run), text(&run.title), text(&run.name));
        put!(
            page,
            "<tr><td><b class={verdict}>{verdict}</b><td><a href=#{}>{title}</a><td>{name}<td>{}",
            slug(*index, run),
            duration(run.took)
        );
    }
    for Skipped { name, title } in skipped {
        put!(page, "<tr><td><b class=skipped>skipped</b><td>{}<td>{}<td>{UNPRIVILEGED}", text(title), text(name));
    }
    put!(page, "</table>");
    order.into_iter().for_each(|(index, run)| case(&mut page, index, run));
    page + "</html>\n"
}

fn case(page: &mut String, index: usize, run: &Run) {
    let verdict = verdict(run);
    put!(page, "<section id={}><h2><b class={verdict}>{verdict}</b> {}</h2>", slug(index, run), text(&run.title));
    put!(
        page,
        "<p class=about>{} · seed {} · in the capture: ip.addr == 10.{}.{}.0/24</p>",
        text(&run.name),
        run.seed,
        (index + 1) >> 8,
        (index + 1) & 0xff
    );
    if !run.failures.is_empty() {
        put!(page, "<pre class=miss>{}</pre>", lines(&terminal::failures(run), usize::MAX));
    }
    let ladder = Ladder::of(run, MOST_ROWS);
    put!(page, "<div class=ladder style=--columns:{}><div class=heads>", ladder.columns.len().max(1));
    ladder.columns.iter().for_each(|(_, heading)| put!(page, "<span>{}</span>", text(heading)));
    put!(page, "</div>");
    for (time, row) in &ladder.rows {
        match row {
            Row::Step(step) => put!(page, "<p class=step>{}</p>", text(step)),
            Row::Note(note) => put!(page, "<p class=note>{}</p>", text(note)),
            Row::Message { from, to, seen, message } => {
                arrow(page, time.as_secs_f64() * 1000.0, (*from, *to), seen, message)
            }
        }
    }
    ladder.omission().into_iter().for_each(|omission| put!(page, "<p class=step>{omission}</p>"));
    put!(page, "</div>");
    for (node, log) in run.nodes.iter().map(|(node, _)| (node, log_of(run, node))).filter(|(_, log)| !log.is_empty()) {
        put!(
            page,
            "<details class=log><summary>Log of {}</summary><pre>{}</pre></details>",
            text(node),
            lines(&log, MOST_LOG_LINES)
        );
    }
    put!(page, "</section>");
}

fn arrow(page: &mut String, milliseconds: f64, (from, to): (usize, usize), seen: &Seen, message: &Explanation) {
    let classes = [
        (true, if from < to { "right" } else { "left" }),
        (matches!(seen.way.protocol, Protocol::Pana | Protocol::Eapol | Protocol::Mobility), "access"),
        (seen.is_base(), "base"),
        (seen.fate.lost || seen.fate.held, "lost"),
        (seen.fate.altered.is_some() || seen.fate.hand_written, "altered"),
    ];
    let classes = classes.iter().filter(|(applies, _)| *applies).map(|(_, class)| *class).collect::<Vec<_>>().join(" ");
    let marks: String = seen.fate.words().iter().map(|word| format!("<mark>{}</mark> ", text(word))).collect();
    put!(page, "<details class=message><summary><time>{milliseconds:.1} ms</time>");
    put!(page, "<span class='arrow {classes}' style=--first:{};--span:{}>", from.min(to), from.abs_diff(to));
    put!(page, "<b>{}</b> {marks}{}</span></summary><div class=fields>", text(&message.label), text(&message.summary));
    put!(page, "<p>{} <cite>{}</cite></p>", text(&message.purpose), text(&message.reference));
    message.malformed.iter().for_each(|fault| put!(page, "<p><mark>malformed: {}</mark></p>", text(fault)));
    fields(page, &message.fields);
    put!(page, "</div></details>");
}

fn fields(page: &mut String, all: &[Field]) {
    page.push_str("<ul>");
    for field in all {
        let header = field.header.iter().map(|header| format!(" <small>{}</small>", text(header))).collect::<String>();
        let meaning = field.meaning.iter().map(|meaning| format!(" <i>{}</i>", text(meaning))).collect::<String>();
        put!(page, "<li><b>{}</b>{header} {}{meaning}", text(&field.name), text(&field.value));
        if !field.fields.is_empty() {
            fields(page, &field.fields);
        }
    }
    page.push_str("</ul>");
}

fn verdict(run: &Run) -> &'static str {
    if run.failures.is_empty() { "passed" } else { "failed" }
}

fn lines(all: &str, most: usize) -> String {
    let more = all.lines().nth(most).map(|_| "… the rest is in the case's folder".to_owned());
    all.lines().take(most).map(text).chain(more).collect::<Vec<_>>().join("\n")
}

/// For the content of an element. Nothing that is not ours goes into an attribute.
fn text(text: &str) -> String {
    printable(text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
