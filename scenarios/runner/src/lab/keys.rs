//! Reads and writes the keys of a node's table by their dotted paths.

use toml::{Table, Value};

/// The value at a dotted path.
pub fn get<'a>(table: &'a Table, path: &str) -> Option<&'a Value> {
    match path.split_once('.') {
        Some((first, rest)) => get(table.get(first)?.as_table()?, rest),
        None => table.get(path),
    }
}

pub fn get_mut<'a>(table: &'a mut Table, path: &str) -> Option<&'a mut Value> {
    match path.split_once('.') {
        Some((first, rest)) => get_mut(table.get_mut(first)?.as_table_mut()?, rest),
        None => table.get_mut(path),
    }
}

pub fn text<'a>(table: &'a Table, path: &str) -> Option<&'a str> {
    get(table, path)?.as_str()
}

pub fn texts<'a>(table: &'a Table, path: &str) -> impl Iterator<Item = &'a str> + use<'a> {
    get(table, path).and_then(Value::as_array).into_iter().flatten().filter_map(Value::as_str)
}

pub fn tables<'a>(table: &'a Table, path: &str) -> impl Iterator<Item = &'a Table> + use<'a> {
    get(table, path).and_then(Value::as_array).into_iter().flatten().filter_map(Value::as_table)
}

/// Sets a value, making the tables on the way to it.
pub fn put(table: &mut Table, path: &str, value: impl Into<Value>) {
    match path.split_once('.') {
        Some((first, rest)) => {
            if let Value::Table(inner) = table.entry(first).or_insert_with(|| Table::new().into()) {
                put(inner, rest, value);
            }
        }
        None => _ = table.insert(path.to_owned(), value.into()),
    }
}

/// Sets a value that is not there.
pub fn fill(table: &mut Table, path: &str, value: impl Into<Value>) {
    if get(table, path).is_none() {
        put(table, path, value);
    }
}

/// Lays `changes` over a table. Tables are merged, and anything else is replaced.
pub fn merge(table: &mut Table, changes: &Table) {
    for (key, change) in changes {
        match (table.get_mut(key), change) {
            (Some(Value::Table(inner)), Value::Table(changes)) => merge(inner, changes),
            _ => _ = table.insert(key.clone(), change.clone()),
        }
    }
}
