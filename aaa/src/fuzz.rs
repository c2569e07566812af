//! The entry point for fuzzing the cells of an import, and the times in a search.

use crate::admin::moment;
use crate::store::accounts::Accounts;
use crate::store::entry::{Draft, Table};
use crate::store::subscribers::Subscribers;
use crate::store::users::Users;

pub fn cells(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let cells = Vec::from_iter(text.split('\t').take(32));
    _ = moment(&text);
    [fill::<Subscribers>, fill::<Users>, fill::<Accounts>].iter().for_each(|fill| fill(&cells));
}

/// An import must read back the same value that an export has written.
fn fill<T: Table>(cells: &[&str]) {
    _ = Draft::<T>::parse(|column, _| cells.get(column).copied()).and_then(|draft| draft.complete(None));
    for column in T::COLUMNS {
        for value in cells.iter().filter_map(|cell| column.parse(cell).ok()) {
            assert_eq!(column.parse(&column.write(&value)), Ok(value), "{}", column.name());
        }
    }
}
