//! Finds a file's headings and its delimiter, and cuts its rows into cells.
//!
//! The headings may be a row, a comment (as srsRAN and hostapd have them), or a card maker's `Var_Out:` line.

use std::cmp::Reverse;

use csv::StringRecord;

/// A title, comments, a card maker's header or Excel's `sep=` line may stand above the headings.
const MAX_PREAMBLE: usize = 200;
/// How many of those lines may be neither empty nor comments, above headings that are a row.
const MAX_TITLES: usize = 50;
/// A space stands for any run of spaces and tabs.
const DELIMITERS: [u8; 5] = [b',', b';', b'\t', b'|', b' '];
/// What a spreadsheet writes, after a `#`, into a cell that it could not work out.
const SPREADSHEET_ERRORS: [&str; 8] = ["N/A", "REF!", "VALUE!", "NAME?", "DIV/0!", "NUM!", "NULL!", "SPILL!"];

pub(super) struct Layout {
    /// Without the spaces around them.
    pub headings: Vec<String>,
    /// A space before a password is part of it, unless the headings show that each delimiter is followed by one.
    pub padding: &'static str,
    /// How many lines come before the rows.
    pub preamble: usize,
    delimiter: u8,
    pub origin: Origin,
}

/// Where headings stand, from the least trustworthy to the most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Origin {
    Comment,
    Row,
    VarOut,
}

impl Layout {
    /// `score` counts the wanted columns among some headings, unless those cannot be the headings.
    pub fn find(text: &str, score: impl Fn(&[String]) -> Option<usize>) -> Option<Self> {
        let lines = (1..).zip(text.lines().take(MAX_PREAMBLE));
        let mut candidates = Vec::from_iter(lines.flat_map(|(number, line)| Self::candidates(line, number)));
        if candidates.iter().any(|layout| layout.origin == Origin::VarOut) {
            candidates.retain(|layout| layout.origin == Origin::VarOut);
        }
        let titles = |layout: &Self| {
            text.lines().take(layout.preamble).filter(|line| !line.is_empty() && comment(line).is_none()).count()
        };
        candidates.retain(|layout| layout.origin != Origin::Row || titles(layout) <= MAX_TITLES);
        // Nothing below the first row of a list is its headings, however well it reads.
        let first_row = |layout: &Self| {
            score(&layout.headings).filter(|score| *score > 1)?;
            let (line, first) = layout.records(text).next().filter(|(_, first)| layout.fits(first))?;
            score(&Vec::from_iter(first.iter().map(str::to_owned))).is_none().then_some(line)
        };
        let first_row = candidates.iter().filter_map(first_row).min().unwrap_or(u64::MAX);
        candidates.retain(|layout| (layout.preamble as u64) < first_row);
        let rank = |layout: Self| {
            let (score, is_spaced) = (score(&layout.headings)?, layout.delimiter == b' ');
            // A title or a sentence is words with spaces too, so the rows must bear such headings out.
            let is_doubtful = layout.origin == Origin::Comment || layout.origin == Origin::Row && is_spaced;
            let fits = layout.records(text).next().is_some_and(|(_, first)| layout.fits(&first));
            // Of two comments, the one nearer to the rows describes them.
            let nearness = if layout.origin == Origin::Comment { layout.preamble } else { 0 };
            let rank = (score, layout.origin, fits, !is_spaced, nearness, layout.headings.len());
            (fits || !is_doubtful).then_some((Reverse(rank), layout))
        };
        candidates.into_iter().filter_map(rank).min_by_key(|(rank, _)| *rank).map(|(_, layout)| layout)
    }

    /// For a file without headings.
    pub fn with_headings(text: &str, headings: &[String]) -> Self {
        let all = DELIMITERS.map(|delimiter| Self {
            headings: headings.to_vec(),
            padding: "",
            preamble: 0,
            delimiter,
            origin: Origin::Row,
        });
        let width = |layout: &Self| layout.records(text).next().map_or(0, |(_, first)| first.len());
        let [first, others @ ..] = all;
        let misfit = |layout: &Self| width(layout).abs_diff(headings.len());
        others.into_iter().fold(first, |best, other| if misfit(&other) < misfit(&best) { other } else { best })
    }

    /// The ways in which one line could be the headings.
    fn candidates(line: &str, preamble: usize) -> Vec<Self> {
        let labelled = line.split_once(':').map(|(label, rest)| (plain(label), rest));
        let (origin, names) = match (comment(line), labelled) {
            (_, Some((label, names))) if label == "varout" => {
                let names = if names.contains('/') {
                    names.replace('/', ",")
                } else {
                    Vec::from_iter(names.split_whitespace()).join(",")
                };
                let headings =
                    Vec::from_iter(names.split(',').map(|name| name.trim().to_owned()).filter(|name| !name.is_empty()));
                let layout = |delimiter| Self {
                    headings: headings.clone(),
                    padding: "",
                    preamble,
                    delimiter,
                    origin: Origin::VarOut,
                };
                return DELIMITERS.into_iter().rev().map(layout).collect();
            }
            (Some(_), Some((_, names))) => (Origin::Comment, names.trim().trim_matches('"')),
            (Some(names), None) => (Origin::Comment, names),
            (None, _) => (Origin::Row, line),
        };
        let layout = |delimiter| {
            let cells = cut(names, delimiter).next()?.1;
            let is_padded = cells.len() > 1 && cells.iter().skip(1).all(|cell| cell.starts_with(' '));
            let headings = cells.iter().map(|cell| cell.trim().to_owned()).collect();
            Some(Self { headings, padding: if is_padded { " " } else { "" }, preamble, delimiter, origin })
        };
        DELIMITERS.into_iter().filter_map(layout).collect()
    }

    /// The rows that hold anything, each with its line.
    pub fn records<'a>(&self, text: &'a str) -> impl Iterator<Item = (u64, StringRecord)> + use<'a> {
        let start: usize = text.split_inclusive('\n').take(self.preamble).map(str::len).sum();
        let (preamble, is_of_maker) = (self.preamble as u64, self.origin == Origin::VarOut);
        // A card maker's comments begin with a star.
        let rows = cut(&text[start..], self.delimiter).filter(move |(_, record)| {
            !(record.as_slice().trim().is_empty() || is_of_maker && record.as_slice().starts_with('*'))
        });
        rows.map(move |(line, record)| (line + preamble, record))
    }

    /// The lines of the comments below the headings that have as many cells as a row.
    pub fn commented_rows(&self, text: &str) -> Vec<usize> {
        let is_row = |text| self.headings.len() > 1 && cut(text, self.delimiter).any(|(_, record)| self.fits(&record));
        let lines = (1..).zip(text.lines()).skip(self.preamble);
        lines
            .filter(|(_, line)| comment(line).is_some_and(|text| !text.starts_with(' ') && is_row(text)))
            .map(|(number, _)| number)
            .collect()
    }

    /// What keeps a row's cells from being told apart.
    pub fn fault(&self, record: &StringRecord) -> Option<&'static str> {
        if record.as_slice().contains('\n') {
            Some("a quote is not closed, or a cell holds a line break")
        } else if record.iter().skip(self.headings.len()).any(|cell| !cell.trim().is_empty()) {
            Some("there are more cells than headings; put a cell that holds the delimiter in quotes")
        } else if self.delimiter == b' ' && !self.fits(record) {
            Some("there are fewer cells than headings, and spaces do not show which one is missing")
        } else {
            let is_loose = !self.padding.is_empty() && record.iter().any(|cell| cell.starts_with(" \""));
            is_loose.then_some("a quote must follow its delimiter without a space")
        }
    }

    /// Whether a row has a cell for each heading. The last headings may be optional, as hostapd's `[RES_len]` is.
    fn fits(&self, record: &StringRecord) -> bool {
        let optional = self.headings.iter().rev().take_while(|heading| heading.starts_with('[')).count();
        (self.headings.len() - optional..=self.headings.len()).contains(&record.len())
    }
}

/// The letters and digits of a heading, in lower case.
pub(super) fn plain(name: &str) -> String {
    name.chars().filter(|letter| letter.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// The text of a line that is a comment.
fn comment(line: &str) -> Option<&str> {
    let text = line.trim_start().strip_prefix('#')?;
    (!SPREADSHEET_ERRORS.iter().any(|error| text.starts_with(error))).then_some(text)
}

/// The records of a text, each with its line. Comments are left out, and among spaces also one at the end of a line.
fn cut(text: &str, delimiter: u8) -> impl Iterator<Item = (u64, StringRecord)> + use<'_> {
    let mut lines = (1..).zip(text.lines());
    let mut reader = csv_core::ReaderBuilder::new().delimiter(delimiter).build();
    std::iter::from_fn(move || {
        let (number, line) = lines.find(|(_, line)| comment(line).is_none())?;
        let line = if delimiter == b' ' { &line.replace('\t', " ") } else { line };
        let cells = cells(&mut reader, line);
        let kept = cells.iter().filter(|cell| delimiter != b' ' || !cell.is_empty());
        let kept = kept.take_while(|cell| delimiter != b' ' || *cell != "#");
        Some((number, kept.collect()))
    })
}

/// A quote that is not closed takes in the line's end, which [`Layout::fault`] finds.
fn cells(reader: &mut csv_core::Reader, line: &str) -> Vec<String> {
    use csv_core::ReadFieldResult as Read;
    let line = format!("{line}\n");
    let (mut input, mut output, mut filled, mut cells) = (line.as_bytes(), vec![0; line.len()], 0, Vec::new());
    reader.reset();
    loop {
        let (result, read, written) = reader.read_field(input, &mut output[filled..]);
        (input, filled) = (&input[read..], filled + written);
        match result {
            Read::InputEmpty => {}
            Read::Field { record_end } => {
                cells.push(String::from_utf8_lossy(&output[..std::mem::take(&mut filled)]).into_owned());
                if record_end {
                    return cells;
                }
            }
            Read::OutputFull | Read::End => return cells,
        }
    }
}
