//! The files of the three programs.
//!
//! Each is read in two stages. The first is strict TOML, into a struct that mirrors the file and whose comments are
//! the schema's descriptions. The second checks its sense, opens what it names, and gives a set-up to run with.
//! Required keys are checked in the second stage, so that a scenario can leave them to the runner.

#[macro_use]
mod values;
#[macro_use]
mod tls;

mod aaa;
mod card;
pub mod cell;
mod charging;
mod credential;
mod diameter;
mod eapol;
mod error;
mod homes;
mod hss;
mod methods;
mod mismatch;
mod mobility;
mod nas;
mod operation;
mod pac;
mod pana;
mod parts;
mod radius;
mod sheet;
mod source;
mod store;
mod tolerance;
mod user;
mod users;

pub use aaa::{AaaFile, AaaSetup, ServerMethods};
pub use charging::{AccountingSetup, ChargingSetup, CreditSetup, PrepaidSetup, Volume};
pub use credential::Credential;
pub use diameter::{DiameterSetup, load_dictionaries};
pub use eapol::{EapolFront, Enforcement, OnExit};
pub use error::{Error, nearest};
pub use hss::{HssSetup, Seed, SimSetup};
pub use methods::{InnerName, Method, pre_shared_key, uses_tls};
pub use mobility::{Mobility, MobilityFront, MobilitySetup, NodeSetup};
pub use nas::{AgentSetup, NasFile, NasRole, NasSetup, PanaFront};
pub use operation::{Operation, control_socket};
pub use pac::{Overrides, PacFile, PacSetup, Reconnect};
pub use radius::{RadiusBackend, RadiusClient, RadiusFront, WhenUnavailable};
pub use sheet::{Row, Sheet, defuse};
pub use source::Source;
pub use store::{Location, StoreSetup};
pub use tls::{EapTls, holds_credential};
pub use tolerance::DeviationName;
pub use user::{Mistake, User, UserDraft};
pub use users::read_users;
pub use values::{At, Limit, Time, resolve, resolve_host};
