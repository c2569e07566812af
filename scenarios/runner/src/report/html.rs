//! The report as HTML: an index by topic, and a page for each ladder. The index also holds the ladders of the failures,
//! and all ladders if there are only a few. The pages have no script and load nothing.

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};
use std::time::SystemTime;
use std::{fs, io};

use super::drawing::{self, LEGEND, put, text};
use super::ladder::Ladder;

const LADDERS: &str = "ladders";
/// Up to this many sections, the index holds those that passed too.
const FEW: usize = 12;
/// The most bytes of sections in the index. More would make it slow to open.
const MAX_INLINE: usize = 1 << 20;
const MAX_LOG_LINES: usize = 200;

/// One case of a run, or one login of a capture.
pub struct Section {
    /// Its name in links. It has only ASCII letters, digits and hyphens, and does not depend on the other sections.
    pub slug: String,
    pub topic: String,
    pub title: String,
    pub name: String,
    pub about: String,
    pub result: &'static str,
    pub has_failed: bool,
    pub took: String,
    pub failures: String,
    /// Sentences, each with a label.
    pub facts: Vec<(&'static str, String)>,
    /// The `summary` event of each load.
    pub loads: Vec<serde_json::Value>,
    pub ladder: Ladder,
    /// Each node's name and log.
    pub logs: Vec<(String, String)>,
}

pub struct Total {
    pub count: usize,
    pub word: &'static str,
    pub is_failure: bool,
}

/// The pages of one report, while they are written.
pub struct Site {
    folder: PathBuf,
    date: String,
    topics: BTreeMap<String, Vec<Entry>>,
    slugs: HashSet<String>,
    inline_bytes: usize,
    /// The first error, if writing has failed.
    written: io::Result<()>,
}

/// One row of the index.
struct Entry {
    /// Absent for a case that was skipped.
    slug: Option<String>,
    /// The cells of the result, the title, the name and the time, as HTML.
    cells: [String; 4],
    has_failed: bool,
    /// The section's HTML, if the index may hold it.
    section: Option<String>,
}

impl Site {
    /// Removes the pages of an earlier report.
    pub fn new(folder: &Path) -> Self {
        let ladders = folder.join(LADDERS);
        let written = fs::create_dir_all(&ladders).and_then(|()| remove_pages(&ladders));
        let date = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
        Self { folder: folder.into(), date, topics: BTreeMap::new(), slugs: HashSet::new(), inline_bytes: 0, written }
    }

    pub fn count(&self, topic: &str) -> usize {
        self.topics.get(topic).map_or(0, Vec::len)
    }

    /// Writes a section's page.
    pub fn add(&mut self, section: Section) {
        let mut names =
            std::iter::once(section.slug.clone()).chain((2..).map(|number| format!("{}-{number}", section.slug)));
        let slug = names.find(|slug| self.slugs.insert(slug.clone())).unwrap_or_default();
        let html = section.html(&slug);
        let mut page = head(&section.title);
        put!(
            page,
            "<p class=about><a href=../index.html#{slug}>panalab report</a> of <time>{}</time></p>{LEGEND}{html}</html>",
            self.date
        );
        if self.written.is_ok() {
            self.written = fs::write(self.folder.join(format!("{LADDERS}/{slug}.html")), page);
        }
        let is_inline = (section.has_failed || self.slugs.len() <= FEW) && self.inline_bytes + html.len() <= MAX_INLINE;
        self.inline_bytes += if is_inline { html.len() } else { 0 };
        let cells = [section.result_html(), text(&section.title), text(&section.name), text(&section.took)];
        let entry =
            Entry { slug: Some(slug), cells, has_failed: section.has_failed, section: is_inline.then_some(html) };
        self.topics.entry(section.topic).or_default().push(entry);
    }

    pub fn add_skipped(&mut self, topic: String, title: &str, name: &str, why: &str) {
        let cells = ["<b class=skipped>skipped</b>".into(), text(title), text(name), text(why)];
        self.topics.entry(topic).or_default().push(Entry { slug: None, cells, has_failed: false, section: None });
    }

    /// Writes the index. `preface` stands above its tables.
    pub fn finish(self, totals: &[Total], preface: &str) -> io::Result<()> {
        self.written?;
        let mut topics = Vec::from_iter(self.topics);
        for (_, entries) in &mut topics {
            entries.sort_by_key(|entry| !entry.has_failed);
            entries
                .iter_mut()
                .for_each(|entry| drop(entry.section.take_if(|_| !entry.has_failed && self.slugs.len() > FEW)));
        }
        topics.sort_by_key(|(_, entries)| !entries.iter().any(|entry| entry.has_failed));
        let mut page = head("panalab report");
        put!(page, "<h1>panalab report</h1><p class=total>");
        for Total { count, word, is_failure } in totals {
            let class = match (count, is_failure, *word) {
                (0, ..) => "none",
                (_, true, _) => "failed",
                (.., "skipped") => "skipped",
                _ => "passed",
            };
            put!(page, "<b class={class}>{count} {word}</b>");
        }
        put!(page, "<time>{}</time></p>", self.date);
        if !preface.is_empty() {
            put!(page, "<pre>{}</pre>", lines(preface, usize::MAX));
        }
        if topics.len() > 1 {
            let links = topics.iter().map(|(topic, entries)| {
                format!("<a href=#topic-{}>{} ({})</a> ", super::slug(topic), text(topic), entries.len())
            });
            put!(page, "<nav>{}</nav>", String::from_iter(links));
        }
        topics.iter().for_each(|(topic, entries)| table(&mut page, topic, entries));
        let mut sections =
            Vec::from_iter(topics.iter().flat_map(|(_, entries)| entries).filter(|entry| entry.section.is_some()));
        sections.sort_by_key(|entry| !entry.has_failed);
        page.extend(
            sections
                .first()
                .map(|_| LEGEND)
                .into_iter()
                .chain(sections.iter().filter_map(|entry| entry.section.as_deref())),
        );
        fs::write(self.folder.join("index.html"), page + "</html>\n")
    }
}

impl Section {
    fn result_html(&self) -> String {
        format!(
            "<b class={}>{}</b>",
            if self.has_failed {
                "failed"
            } else if self.result == "skipped" {
                self.result
            } else {
                "passed"
            },
            self.result
        )
    }

    fn html(&self, slug: &str) -> String {
        let mut page = String::new();
        put!(page, "<section id={slug}><h2>{} {}</h2>", self.result_html(), text(&self.title));
        put!(page, "<p class=about>{} · {}</p>", text(&self.name), text(&self.about));
        if !self.failures.is_empty() {
            put!(page, "<pre class=miss>{}</pre>", lines(&self.failures, usize::MAX));
        }
        if !self.facts.is_empty() {
            put!(
                page,
                "<dl>{}</dl>",
                String::from_iter(self.facts.iter().map(|(label, fact)| format!("<dt>{label}<dd>{}", text(fact))))
            );
        }
        self.loads.iter().for_each(|summary| super::plot::load(&mut page, summary));
        drawing::ladder(&mut page, &self.ladder, slug);
        for (node, log) in &self.logs {
            put!(
                page,
                "<details class=log><summary>Log of {}</summary><pre>{}</pre></details>",
                text(node),
                lines(log, MAX_LOG_LINES)
            );
        }
        page + "</section>\n"
    }
}

/// Leaves every file that is not a page of ours.
fn remove_pages(folder: &Path) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        let is_page = path.extension().is_some_and(|extension| extension == "html");
        if is_page && fs::read_to_string(&path).is_ok_and(|page| page.contains(">panalab report</a>")) {
            fs::remove_file(path)?;
        }
    }
    Ok(())
}

fn head(title: &str) -> String {
    let mut page = String::new();
    put!(
        page,
        "<!doctype html><html lang=en><meta charset=utf-8><meta name=viewport content='width=device-width,initial-scale=1'>"
    );
    put!(page, "<meta http-equiv=Content-Security-Policy content=\"default-src 'none'; style-src 'unsafe-inline'\">");
    put!(page, "<title>{}</title><style>{}</style>", text(title), include_str!("page.css"));
    page
}

/// A link to `index.html#SLUG` leads to the section if the index holds it, and otherwise to the section's row.
fn table(page: &mut String, topic: &str, entries: &[Entry]) {
    put!(page, "<h2 id=topic-{}>{}</h2><table>", super::slug(topic), text(topic));
    for Entry { slug, cells: [result, title, name, took], section, .. } in entries {
        let (id, title) = match (slug, section) {
            (Some(slug), Some(_)) => (String::new(), format!("<a href=#{slug}>{title}</a>")),
            (Some(slug), None) => (format!(" id={slug}"), format!("<a href={LADDERS}/{slug}.html>{title}</a>")),
            (None, _) => (String::new(), title.clone()),
        };
        put!(page, "<tr{id}><td>{result}<td>{title}<td>{name}<td>{took}");
    }
    put!(page, "</table>");
}

fn lines(all: &str, most: usize) -> String {
    let more = all.lines().nth(most).map(|_| "… the rest is in the case's folder".to_owned());
    all.lines().take(most).map(text).chain(more).collect::<Vec<_>>().join("\n")
}
