//! `aaa`: a RADIUS and Diameter server that decides who gets access, and a Diameter agent.
//!
//! A program of your own can be `aaa` with additions:
//!
//! - For another EAP method, call [`panalab_common::eap::method::register`] and then [`main`].
//! - For users from another directory, implement [`IdentitySource`] and call [`main_with`].
//!
//! What is documented here keeps working in later releases.

mod access_points;
mod admin;
mod auth;
mod cli;
#[doc(hidden)]
pub mod config;
mod dispatch;
mod front;
#[doc(hidden)]
pub mod fuzz;
mod hashes;
mod identity;
mod ldap;
mod role;
mod rules;
mod seed;
mod serve;
mod server;
mod store;
#[cfg(test)]
mod virtual_clock;

pub use cli::{main, main_with};
pub use identity::{IdentitySource, UserRecord, UserReply};
