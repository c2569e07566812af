//! `aaa`: a Diameter node that decides who gets access, or forwards the request.

mod admin;
mod cli;
mod cluster;
mod commands;
#[doc(hidden)]
pub mod config;
mod orders;
mod role;
mod server;
mod sessions;
mod setup;
mod store;
mod upkeep;
mod users;
mod watch;

pub use cli::main;
