//! Chooses the rows of a ladder that is too long to draw whole, and says where rows are left out.

use std::time::Duration;

use super::ladder::Row;

/// How many rows are kept on each side of a row that matters, for its context.
const CONTEXT: usize = 2;

pub struct Candidate {
    /// Since the first row.
    pub time: Duration,
    pub rank: Rank,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rank {
    /// The failed step, or a message that shows why a login failed.
    Essential,
    /// A message that a fault has struck.
    Struck,
    /// The start of a step, or a note.
    Landmark,
    Ordinary,
}

/// At most `most` rows, and one more for each gap. `make` is called for the chosen places, in ascending order.
pub fn rows(all: &[Candidate], most: usize, mut make: impl FnMut(usize) -> Row) -> Vec<(Duration, Row)> {
    let (chosen, mut rows, mut start) = (choose(all, most), Vec::new(), 0);
    for run in chosen.chunk_by(|one, next| one == next) {
        let places = start..start + run.len();
        start = places.end;
        if run[0] {
            rows.extend(places.map(|place| (all[place].time, make(place))));
        } else {
            rows.push((all[places.start].time, Row::Gap(describe(&all[places]))));
        }
    }
    rows
}

fn choose(all: &[Candidate], most: usize) -> Vec<bool> {
    let (mut chosen, mut room) = (vec![false; all.len()], most);
    let mut take = |places: &mut dyn Iterator<Item = usize>, share: usize| {
        for place in places.take(share).filter(|place| *place < all.len()) {
            if room > 0 && !std::mem::replace(&mut chosen[place], true) {
                room -= 1;
            }
        }
    };
    let ranked = |rank: Rank| (0..all.len()).filter(move |place| all[*place].rank == rank);
    let around = |place: usize| place.saturating_sub(CONTEXT)..=place + CONTEXT;
    take(&mut ranked(Rank::Essential), most / 4);
    take(&mut ranked(Rank::Struck), most / 4);
    // A run stops at its failure, so the end matters as much as the start.
    take(&mut (0..all.len()).rev(), most / 8);
    take(&mut (0..all.len()), most / 8);
    take(&mut ranked(Rank::Essential).flat_map(|place| place..place + most / 8), most / 8);
    take(&mut ranked(Rank::Struck).flat_map(around), most / 2);
    take(&mut ranked(Rank::Landmark), most / 8);
    take(&mut (0..all.len()), all.len());
    chosen
}

fn describe(omitted: &[Candidate]) -> String {
    let milliseconds = |row: Option<&Candidate>| row.map_or(0.0, |row| row.time.as_secs_f64() * 1000.0);
    let struck = omitted.iter().filter(|row| row.rank == Rank::Struck).count();
    let faults = if struck > 0 { format!("; a fault struck {struck} of them") } else { String::new() };
    let (from, to) = (milliseconds(omitted.first()), milliseconds(omitted.last()));
    format!(
        "{} rows from {from:.1} ms to {to:.1} ms are not drawn here{faults}. The capture has every message",
        omitted.len()
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lone_lost_message_is_drawn_with_its_neighbours_and_each_gap_is_named() {
        let rank = |place| if place == 700 { Rank::Struck } else { Rank::Ordinary };
        let all =
            Vec::from_iter((0..1000).map(|place| Candidate { time: Duration::from_millis(place), rank: rank(place) }));
        let rows = rows(&all, 200, |place| Row::Note(place.to_string()));
        let texts = Vec::from_iter(
            rows.iter().map(|(_, row)| if let Row::Note(text) | Row::Gap(text) = row { &**text } else { "" }),
        );
        let at = texts.iter().position(|text| *text == "700").unwrap();
        assert_eq!((texts.len(), texts[0], texts[201]), (202, "0", "999"));
        assert_eq!(texts[at - 2..=at + 2], ["698", "699", "700", "701", "702"]);
        assert!(
            texts[at + 3].starts_with("272 rows from 703.0 ms to 974.0 ms are not drawn here."),
            "{}",
            texts[at + 3]
        );
    }
}
