//! The tables that a suite puts after a check's own text: its nodes, its `${suite.…}` values, and its closing steps.

use panalab_common::access::LoginMethod;
use panalab_common::eap::Type;
use toml::{Table, Value};

use crate::lab::keys::{get, get_mut, merge, put};
use crate::scenario::check::{Check, Need, Suite};

/// One table of a suite's file. `shared` is always used. `reference` makes our own programs the target.
pub fn part(suite: Suite, name: &str) -> Table {
    let text = match suite {
        Suite::RadiusServer => include_str!("setups/radius-server.toml"),
        Suite::DiameterServer => include_str!("setups/diameter-server.toml"),
        Suite::Supplicant => include_str!("setups/supplicant.toml"),
        Suite::Authenticator => include_str!("setups/authenticator.toml"),
        Suite::PanaAgent => include_str!("setups/pana-agent.toml"),
        Suite::PanaClient => include_str!("setups/pana-client.toml"),
    };
    let file = text.parse::<Table>().unwrap_or_default();
    get(&file, name).and_then(Value::as_table).cloned().unwrap_or_default()
}

/// The tables with which `panalab run` runs a check against our own programs.
pub fn reference(suite: Suite, check: &Check) -> Table {
    let methods = [
        (Need::Pap, "pap", Type(0)),
        (Need::Md5, "md5", Type::MD5),
        (Need::Tunnel, "peap", Type::PEAP),
        (Need::Peap, "peap", Type::PEAP),
    ];
    let needed = methods.into_iter().find(|(need, ..)| check.needs.contains(need));
    let (_, method, kind) = needed.unwrap_or((Need::EapTls, "tls", Type::TLS));
    let mut tables = part(suite, "shared");
    lay_over(&mut tables, &part(suite, "reference"));
    set_value(&mut tables, "method", method);
    set_value(&mut tables, "type", kind.0);
    lay_over(&mut tables, &check.setup);
    lay_over(&mut tables, &check.reference);
    tables
}

/// Tells the checks which method the login uses.
pub fn set_method(tables: &mut Table, method: LoginMethod) {
    set_value(tables, "method", method.keyword().as_ref());
    set_value(tables, "type", method.eap().map_or(0, |kind| kind.0));
}

/// Sets `${suite.NAME}`.
pub fn set_value(tables: &mut Table, name: &str, value: impl Into<Value>) {
    let values = get_mut(tables, "matrix.suite").and_then(|values| values.get_mut(0)?.as_table_mut());
    if let Some(values) = values {
        put(values, name, value);
    }
}

/// Faults and steps are added to those that are there, and `suite` sets values. Any other key replaces the one before.
pub fn lay_over(tables: &mut Table, changes: &Table) {
    let mut changes = changes.clone();
    for key in ["fault", "step"] {
        if let (Some(Value::Array(old)), Some(Value::Array(new))) = (tables.get(key), changes.get_mut(key)) {
            new.splice(..0, old.iter().cloned());
        }
    }
    if let Some(Value::Table(values)) = changes.remove("suite") {
        values.into_iter().for_each(|(name, value)| set_value(tables, &name, value));
    }
    merge(tables, &changes);
}

/// Makes the user's texts stay texts, whatever `${` they hold.
pub fn escaped(value: impl Into<Value>) -> Value {
    match value.into() {
        Value::String(text) => text.replace("${", "$${").into(),
        Value::Array(items) => Value::Array(items.into_iter().map(escaped).collect()),
        Value::Table(table) => Value::Table(table.into_iter().map(|(key, value)| (key, escaped(value))).collect()),
        other => other,
    }
}
