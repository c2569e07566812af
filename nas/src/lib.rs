//! `nas`: a network access server, which passes its clients' EAP packets through to a Diameter or RADIUS server.

mod backend;
mod charging;
mod cli;
#[doc(hidden)]
pub mod config;
mod enforce;
mod front;
mod relay;
mod server;
mod session;
mod vocabulary;

pub use cli::main;
