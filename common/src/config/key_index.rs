//! The tables in which a key is valid, for the hint that follows an unknown key.
//!
//! No program knows another's file, so the index is a list. A test of the runner compares the list with the schemas.

/// Each line has a file, a table or `.` for the top level, and the keys of that table.
const INDEX: &str = include_str!("key_index.txt");

/// Each place in the three programs' files that takes this key, such as "under [pana] in nas.toml".
pub fn tables_with_key(key: &str) -> Vec<String> {
    let describe = |line: &str| {
        let mut words = line.split(' ');
        let (file, table) = (words.next()?, words.next()?);
        words.any(|known| known == key).then(|| match table {
            "." => format!("at the top of {file}"),
            _ => format!("under [{table}] in {file}"),
        })
    };
    INDEX.lines().filter_map(describe).collect()
}
