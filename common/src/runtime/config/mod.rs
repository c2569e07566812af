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
mod diameter;
mod error;
mod homes;
mod nas;
mod operation;
mod pac;
mod pana;
mod source;
mod users;

pub use aaa::{AaaFile, AaaSetup, User};
pub use diameter::{DiameterSetup, load_dictionaries};
pub use error::{Error, nearest};
pub use nas::{NasFile, NasRole, NasSetup};
pub use operation::{Operation, control_socket};
pub use pac::{Credential, Overrides, PacFile, PacSetup, Reconnect};
pub use source::Source;
pub use tls::EapTls;
pub use users::read_users;
pub use values::{At, Limit, Method, Time, resolve};
