//! Reads TOML, CSV and secrets, and defines the tables that several programs share. The client's file is here too,
//! because library users load it. `nas` and `aaa` each define their own.
//!
//! A file is read in two stages. The first is strict TOML, into a struct that mirrors the file and whose comments are
//! the schema's descriptions. The second validates the values, opens the files that they name, and gives a setup.
//! Required keys are checked in the second stage, so that a scenario can leave them to the runner.

pub mod attributes;
pub mod cell;
pub mod client;
pub mod diameter;
mod dictionaries;
mod error;
#[doc(hidden)]
pub mod filters;
mod interface;
mod key_index;
mod location;
mod methods;
mod mismatch;
pub mod mobility;
mod operation;
pub mod pana;
mod parts;
mod prepaid;
pub mod radius;
mod sheet;
mod source;
pub mod tls;
mod tolerance;
mod values;

pub use client::{Credential, NodeSetup, Overrides, PacFile, PacSetup, Reconnect, read_users};
pub use diameter::DiameterSetup;
pub use dictionaries::Dictionaries;
pub use error::{Error, nearest};
pub use interface::{find_interface, interface_name};
pub use location::Location;
pub use methods::{InnerName, LoginMethodName, MethodName, Peap};
pub use operation::{Control, Metrics, Operation, control_socket};
pub use prepaid::{Fallback, Prepaid, PrepaidSetup};
pub use sheet::{Row, Sheet, escape_formula};
pub use source::Source;
#[cfg(feature = "db")]
pub(crate) use source::read_bytes;
pub use tls::{EapTls, KeyLog, holds_credential};
pub use tolerance::{DeviationName, tolerance};
pub use values::{At, Limit, Time, Volume, client_address, resolve, resolve_host, resolve_with_port, seconds};
