//! What users and subscribers have in common: rows with a name, which people add, change and remove.

use std::marker::PhantomData;
use std::time::Duration;

use foldhash::HashMap;

use super::column::Column;
use super::{Database, Error, Row, Value, placeholders};

/// How many rows one statement takes or gives.
pub const PAGE: usize = 500;

pub trait Table: Sized + Clone + Send + Sync + 'static {
    const NAME: &str;
    const NOUN: &str;
    /// The first column is the row's name, which is its primary key.
    const COLUMNS: &[Column];
    /// How many of the columns are stored. The rest are input only.
    const STORED: usize = Self::COLUMNS.len();
    /// Pairs of columns. Giving a value for the first column sets the second back to its default.
    const SUPERSEDING: &[(&str, &str)] = &[];
    /// The state columns, which only the server writes.
    const STATE: &[&str] = &[];
    /// The state columns that a listing shows.
    const SHOWN: &[&str] = &[];

    /// Computes the derived values, and validates the row as a whole.
    fn complete(entry: &mut Entry<Self>, old: Option<&Entry<Self>>) -> Result<(), RowError>;

    /// Applies the side effects of changes after the rows are written. Returns any errors that this finds, by row name.
    fn follow(database: &mut dyn Database, changes: &[Change<Self>]) -> Result<Vec<(String, RowError)>, Error>;
}

/// A whole row.
#[derive(Clone)]
pub struct Entry<T>(Row, PhantomData<T>);

/// The values that someone has given, by column.
#[derive(Clone)]
pub struct Draft<T>(Vec<Option<Value>>, PhantomData<T>);

pub struct Change<T> {
    pub old: Option<Entry<T>>,
    pub new: Option<Entry<T>>,
}

#[derive(Clone, Debug)]
pub struct RowError {
    pub column: &'static str,
    pub text: String,
}

/// Whether the row must be there already.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Add,
    Change,
    Either,
}

#[derive(Debug, Default)]
pub struct ImportTotals {
    pub added: usize,
    pub changed: usize,
    /// By the row's name. If there are any, the transaction must be rolled back.
    pub errors: Vec<(String, RowError)>,
}

impl RowError {
    pub fn new(column: &'static str, text: impl Into<String>) -> Self {
        Self { column, text: text.into() }
    }
}

impl<T: Table> Draft<T> {
    /// `cell` gives the text of the column with this index and name, if there is such a column.
    pub fn parse<'a>(cell: impl Fn(usize, &str) -> Option<&'a str>) -> Result<Self, RowError> {
        let value = |(index, column): (usize, &Column)| {
            let value = cell(index, column.name()).map(|text| column.parse(text));
            value.transpose().map_err(|text| RowError::new(column.name(), text))
        };
        let draft = Self(T::COLUMNS.iter().enumerate().map(value).collect::<Result<_, _>>()?, PhantomData);
        let key = T::COLUMNS[0].name();
        if draft.name().is_empty() { Err(RowError::new(key, format!("`{key}` is empty"))) } else { Ok(draft) }
    }

    pub fn name(&self) -> &str {
        self.0[0].as_ref().and_then(Value::text).unwrap_or_default()
    }

    /// Builds the whole row. A column that is not given keeps its value from `old`, or gets its default in a new row.
    pub fn complete(&self, old: Option<&Entry<T>>) -> Result<Entry<T>, RowError> {
        let defaults = || {
            T::COLUMNS
                .iter()
                .map(|column| column.parse("").unwrap_or_default())
                .chain(T::STATE.iter().map(|_| Value::Null))
        };
        let mut entry = old.cloned().unwrap_or_else(|| Entry(defaults().collect(), PhantomData));
        let is_given = |column| self.0[Entry::<T>::place(column)].as_ref().is_some_and(|value| *value != Value::Null);
        for (_, superseded) in T::SUPERSEDING.iter().filter(|(new, _)| is_given(new)) {
            entry.set(superseded, T::COLUMNS[Entry::<T>::place(superseded)].parse("").unwrap_or_default());
        }
        for (place, given) in entry.0.iter_mut().zip(&self.0) {
            given.iter().for_each(|given| place.clone_from(given));
        }
        T::complete(&mut entry, old).map(|()| entry)
    }
}

impl<T: Table> Entry<T> {
    pub fn name(&self) -> &str {
        self.0[0].text().unwrap_or_default()
    }

    pub fn get(&self, column: &str) -> &Value {
        &self.0[Self::place(column)]
    }

    pub fn set(&mut self, column: &str, value: impl Into<Value>) {
        self.0[Self::place(column)] = value.into();
    }

    pub fn text(&self, column: &str) -> Option<&str> {
        self.get(column).text()
    }

    pub fn words(&self, column: &str) -> impl Iterator<Item = &str> {
        self.text(column).unwrap_or_default().split_whitespace()
    }

    pub fn is(&self, column: &str) -> bool {
        self.get(column).number().is_some_and(|number| number != 0)
    }

    /// Reads a duration column. NULL gives `default`, and zero means no limit.
    pub fn limit(&self, column: &str, default: Option<Duration>) -> Option<Duration> {
        self.get(column)
            .number()
            .map_or(default, |seconds| (seconds > 0).then(|| Duration::from_secs(seconds.min(u32::MAX.into()) as u64)))
    }

    /// The row stays locked until the transaction ends.
    pub fn find(database: &mut dyn Database, name: &str) -> Result<Option<Self>, Error> {
        Ok(Self::select(database, "= $1 FOR UPDATE", &[name.into()])?.pop())
    }

    /// The rows that have one of these names, of which there must be at least one. `lock` ends the statement.
    pub fn named<'a>(
        database: &mut dyn Database,
        names: impl Iterator<Item = &'a str>,
        lock: &str,
    ) -> Result<HashMap<String, Self>, Error> {
        let names = Vec::from_iter(names.map(Value::from));
        let found = Self::select(database, &format!("IN {}{lock}", placeholders(1, names.len())), &names)?;
        Ok(found.into_iter().map(|entry| (entry.name().to_owned(), entry)).collect())
    }

    /// Passes the rows whose names begin with `prefix` to `each`, a page at a time, until `each` returns false.
    pub fn pages<E: From<Error>>(
        database: &mut dyn Database,
        prefix: &str,
        mut each: impl FnMut(Vec<Self>) -> Result<bool, E>,
    ) -> Result<(), E> {
        let (mut from, mut relation) = (Value::from(prefix), ">=");
        loop {
            let mut page = Self::select(database, &format!("{relation} $1 ORDER BY 1 LIMIT {PAGE}"), &[from])?;
            page.retain(|entry| entry.name().starts_with(prefix));
            let last = page.get(PAGE - 1).map(|last| last.0[0].clone());
            match (each(page)?, last) {
                (true, Some(last)) => (from, relation) = (last, ">"),
                _ => return Ok(()),
            }
        }
    }

    /// Writes the columns that differ from `old`. Returns whether any did.
    pub fn save(&self, database: &mut dyn Database, old: &Self) -> Result<bool, Error> {
        let changed = Vec::from_iter(Self::names().zip(self.0.iter().zip(&old.0)).filter(|(_, (new, old))| new != old));
        if changed.is_empty() {
            return Ok(false);
        }
        let settings =
            Vec::from_iter(changed.iter().zip(2..).map(|((name, _), index)| format!("\"{name}\" = ${index}")));
        let values =
            Vec::from_iter(std::iter::once(&self.0[0]).chain(changed.iter().map(|(_, (new, _))| *new)).cloned());
        let sql = format!("UPDATE {} SET {} WHERE {} = $1", T::NAME, settings.join(", "), T::COLUMNS[0].name());
        database.query(&sql, &values).map(|_| true)
    }

    pub fn remove(self, database: &mut dyn Database) -> Result<(), Error> {
        database.query(&format!("DELETE FROM {} WHERE {} = $1", T::NAME, T::COLUMNS[0].name()), &self.0[..1])?;
        T::follow(database, &[Change { old: Some(self), new: None }]).map(drop)
    }

    fn select(database: &mut dyn Database, condition: &str, values: &[Value]) -> Result<Vec<Self>, Error> {
        let mut sql = String::with_capacity(512);
        for (index, name) in Self::names().enumerate() {
            let parts =
                if (T::STORED..T::COLUMNS.len()).contains(&index) { ["NULL", "", ""] } else { ["\"", name, "\""] };
            sql.extend([if index == 0 { "SELECT " } else { ", " }].into_iter().chain(parts));
        }
        sql.extend([" FROM ", T::NAME, " WHERE ", T::COLUMNS[0].name(), " ", condition]);
        Ok(database.query(&sql, values)?.into_iter().map(|row| Self(row, PhantomData)).collect())
    }

    fn names() -> impl Iterator<Item = &'static str> {
        T::COLUMNS.iter().map(Column::name).chain(T::STATE.iter().copied())
    }

    fn place(column: &str) -> usize {
        Self::names().position(|name| name == column).expect("our code names only columns that there are")
    }
}

impl ImportTotals {
    /// Writes at most a [`PAGE`] of drafts with distinct names. `check` validates each row.
    pub fn put<T: Table>(
        &mut self,
        database: &mut dyn Database,
        drafts: &[Draft<T>],
        mode: Mode,
        check: &dyn Fn(&Entry<T>) -> Result<(), RowError>,
    ) -> Result<(), Error> {
        let mut known = Entry::<T>::named(database, drafts.iter().map(Draft::name), " FOR UPDATE")?;
        let (mut changes, mut fresh) = (Vec::new(), Vec::new());
        for draft in drafts {
            let (name, old) = (draft.name(), known.remove(draft.name()));
            let new = match (mode, &old) {
                (Mode::Add, Some(_)) => {
                    Err(RowError::new("", format!("the {} {name} is in the store already", T::NOUN)))
                }
                (Mode::Change, None) => Err(RowError::new("", format!("there is no {} {name} in the store", T::NOUN))),
                _ => draft.complete(old.as_ref()).and_then(|new| match check(&new) {
                    // A row that a change to the file has made faulty can still be barred, or changed in other ways.
                    Err(error)
                        if old.iter().filter_map(|old| check(old).err()).all(|known| known.text != error.text) =>
                    {
                        Err(error)
                    }
                    _ => Ok(new),
                }),
            };
            let new = match (new, &old) {
                (Err(error), _) => {
                    self.errors.push((name.to_owned(), error));
                    continue;
                }
                (Ok(new), Some(old)) if !new.save(database, old)? => continue,
                (Ok(new), _) => new,
            };
            if old.is_none() {
                fresh.extend_from_slice(&new.0[..T::STORED]);
            }
            *if old.is_none() { &mut self.added } else { &mut self.changed } += 1;
            changes.push(Change { old, new: Some(new) });
        }
        if !fresh.is_empty() {
            let columns = Vec::from_iter(Entry::<T>::names().take(T::STORED)).join("\", \"");
            let rows = placeholders(fresh.len() / T::STORED, T::STORED);
            database.query(&format!("INSERT INTO {} (\"{columns}\") VALUES {rows}", T::NAME), &fresh)?;
        }
        if !changes.is_empty() {
            self.errors.extend(T::follow(database, &changes)?);
        }
        Ok(())
    }
}
