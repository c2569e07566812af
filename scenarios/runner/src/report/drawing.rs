//! Draws a ladder in HTML. Each arrow is a `<details>` element that opens to the message's fields.

use panalab_common::explain::{Field, printable};

use super::ladder::{Arrow, Change, Ladder, Row};
use crate::scenario::format::Protocol;

/// With more columns than this, a ladder scrolls on any screen.
const MAX_FITTING_COLUMNS: usize = 5;

pub const LEGEND: &str = "<ul class=legend aria-label=Legend>\
    <li>Legend:\
    <li class='key access'>PANA, EAPOL or Mobile IPv6\
    <li class=key>RADIUS or Diameter\
    <li class='key base'>capabilities, watchdog or disconnect\
    <li class='key altered'>altered or hand-written\
    <li class='key held'>held up until the link heals\
    <li class='key lost'>lost\
    <li class='key evidence'>shows why a login failed\
    <li>⇒ reassembled or decrypted TLS\
    <li>Click an arrow to open its message.</ul>\n";

/// Appends a line to a page. Every argument that is not ours goes through [`text`].
macro_rules! put {
    ($page:expr, $($format:tt)*) => {{
        use std::fmt::Write;
        let _ = writeln!($page, $($format)*);
    }};
}
pub(super) use put;

/// `slug` makes the ladder's anchor unique on a page.
pub fn ladder(page: &mut String, ladder: &Ladder, slug: &str) {
    let is_failure = |row: &Row| {
        matches!(row, Row::Step { has_failed: true, .. }) || matches!(row, Row::Message(arrow) if arrow.is_evidence)
    };
    let failure = ladder.rows.iter().position(|(_, row)| is_failure(row));
    match failure.map(|place| &ladder.rows[place].1) {
        Some(Row::Step { text: step, .. }) => {
            put!(page, "<p><a href=#{slug}--failure>Go to the failed step: {}</a></p>", text(step))
        }
        Some(_) => put!(page, "<p><a href=#{slug}--failure>Go to the first message that shows the cause</a></p>"),
        None => {}
    }
    let width = if ladder.columns.len() > MAX_FITTING_COLUMNS { " wide" } else { "" };
    put!(
        page,
        "<div class='frame{width}'><div class=ladder style=--columns:{}><div class=heads>",
        ladder.columns.len().max(1)
    );
    ladder.columns.iter().for_each(|heading| put!(page, "<span>{}</span>", text(heading)));
    put!(page, "</div>");
    for (place, (time, row)) in ladder.rows.iter().enumerate() {
        let id = if failure == Some(place) { format!(" id={slug}--failure") } else { String::new() };
        match row {
            Row::Step { text: step, has_failed: true } => {
                put!(page, "<p class='step failure'{id}><span>✗ failed: {}</span></p>", text(step))
            }
            Row::Step { text: step, .. } => put!(page, "<p class=step><span>{}</span></p>", text(step)),
            Row::Note(note) => put!(page, "<p class=note><span>{}</span></p>", text(note)),
            Row::Gap(gap) => put!(page, "<p class=gap><span>{}</span></p>", text(gap)),
            Row::Message(message) => {
                put!(page, "<details class=message{id}><summary><time>{:.1} ms</time>", time.as_secs_f64() * 1000.0);
                arrow(page, message);
            }
        }
    }
    put!(page, "</div></div>");
}

/// For the content of an element. Nothing that is not ours goes into an attribute.
pub fn text(text: &str) -> String {
    printable(text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

fn arrow(page: &mut String, arrow: &Arrow) {
    let Arrow { from, to, message, fate, changes, .. } = arrow;
    let classes = [
        (true, if from < to { "right" } else { "left" }),
        (matches!(arrow.protocol, Protocol::Pana | Protocol::Eapol | Protocol::Mobility), "access"),
        (arrow.is_base, "base"),
        (fate.altered.is_some() || fate.hand_written, "altered"),
        (fate.held && !fate.lost, "held"),
        (fate.lost, "lost"),
        (arrow.is_evidence, "evidence"),
    ];
    let classes = Vec::from_iter(classes.iter().filter(|(applies, _)| *applies).map(|(_, class)| *class)).join(" ");
    let marks = String::from_iter(fate.words().iter().map(|word| format!("<mark>{}</mark> ", text(word))));
    let remarks = changes.iter().map(Change::to_string).chain(arrow.remarks.iter().cloned());
    let remarks = String::from_iter(remarks.map(|remark| format!(" <small>{}</small>", text(&remark))));
    put!(page, "<span class='arrow {classes}' style=--first:{};--span:{}>", from.min(to), from.abs_diff(*to).max(1));
    put!(
        page,
        "<b>{}</b> {marks}{}{remarks}</span></summary><div class=fields>",
        text(&message.title()),
        text(&message.summary)
    );
    put!(page, "<p>{} <cite>{}</cite></p>", text(&message.purpose), text(&message.reference));
    message.malformed.iter().for_each(|fault| put!(page, "<p><mark>malformed: {}</mark></p>", text(fault)));
    fields(page, &message.fields, changes);
    put!(page, "</div></details>");
}

fn fields(page: &mut String, all: &[Field], changes: &[Change]) {
    page.push_str("<ul>");
    for field in all {
        let header = String::from_iter(field.header.iter().map(|header| format!(" <small>{}</small>", text(header))));
        let meaning = String::from_iter(field.meaning.iter().map(|meaning| format!(" <i>{}</i>", text(meaning))));
        let before =
            changes.iter().find(|change| change.made(field)).map(|change| change.before.as_deref().unwrap_or("absent"));
        let change = before
            .map(|before| format!(" <mark class=altered>altered, was {}</mark>", text(before)))
            .unwrap_or_default();
        put!(page, "<li><b>{}</b>{header} {}{meaning}{change}", text(&field.name), text(&field.value));
        if !field.fields.is_empty() {
            fields(page, &field.fields, changes);
        }
    }
    page.push_str("</ul>");
}
