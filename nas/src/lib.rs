//! `nas`: passes the EAP of its clients through to a Diameter or RADIUS server.

mod backend;
mod charging;
mod cli;
mod commands;
#[doc(hidden)]
pub mod config;
mod enforce;
mod front;
mod passthrough;
mod relay;
mod server;
mod vocabulary;

pub use cli::main;
