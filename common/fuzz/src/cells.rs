//! The fuzz target of the cells of an import, and of the times in a search.

use panalab_common::runtime::fuzz::{Target, texts};

use crate::admin::moment;
use crate::store::accounts::Accounts;
use crate::store::entry::{Draft, Table};
use crate::store::subscribers::Subscribers;
use crate::store::users::Users;

const ROWS: [&str; 4] = [
    "001010000000001\t000102030405060708090a0b0c0d0e0f\t101112131415161718191a1b1c1d1e1f\t8000\t0x20\t+49 170 1\tims,*\tyes",
    "a@example.net\tmd5 ttls\tpassword\tpap\t7\t1h\tsip:a@example.net tel:+49\t2001:db8::1",
    "a@example.net\t90m\t2GB",
    "2026-01-31T18:00:00+01:00",
];

const TARGET: Target = Target { name: "cells", samples: || texts(&ROWS), run };

#[cfg(fuzzing)]
static CHOSEN: std::sync::LazyLock<Target> =
    std::sync::LazyLock::new(|| panalab_common::runtime::fuzz::chosen(&[TARGET]));
#[cfg(fuzzing)]
libfuzzer_sys::fuzz_target!(init: std::sync::LazyLock::force(&CHOSEN), |input: &[u8]| (CHOSEN.run)(input));

fn run(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let cells = Vec::from_iter(text.split('\t').take(32));
    _ = moment(&text);
    [fill::<Subscribers>, fill::<Users>, fill::<Accounts>].iter().for_each(|fill| fill(&cells));
}

/// What an export writes of a value, an import takes for the same.
fn fill<T: Table>(cells: &[&str]) {
    _ = Draft::<T>::parse(|column, _| cells.get(column).copied()).and_then(|draft| draft.complete(None));
    for column in T::COLUMNS {
        for value in cells.iter().filter_map(|cell| column.parse(cell).ok()) {
            assert_eq!(column.parse(&column.write(&value)), Ok(value), "{}", column.name());
        }
    }
}

#[test]
fn no_cell_makes_us_panic_and_each_comes_back_from_an_export() {
    TARGET.shake(2000);
}
