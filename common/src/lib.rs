//! A PANA client and EAP, as state machines that do no I/O. Each is handed bytes, the time and a random source, and hands
//! back bytes, events and its next deadline.
//!
//! - To embed a PANA client, drive a [`pana::client::Client`]. A [`Profile`] gives it any of panalab's methods, from a
//!   `pac.toml`.
//! - To add an EAP method, implement [`eap::method::PeerMethod`] and [`eap::method::ServerMethod`].
//!
//! What is documented here keeps working in later releases. The crate also holds the rest of what panalab's programs
//! share. That is hidden, and may change in any release.
//!
//! # A PANA client
//!
//! ```no_run
#![doc = include_str!("../examples/client.rs")]
//! ```
//!
//! # A new EAP method
//!
//! ```
#![doc = include_str!("../examples/method.rs")]
//! ```

#![warn(missing_docs)]

#[macro_use]
mod wire;

pub mod deviation;
pub mod eap;
pub mod pana;
mod random;
pub mod refusal;
pub mod secret;

#[doc(hidden)]
pub mod access;
#[doc(hidden)]
pub mod config;
#[cfg(feature = "db")]
#[doc(hidden)]
pub mod db;
#[doc(hidden)]
pub mod diameter;
#[doc(hidden)]
pub mod eapol;
#[doc(hidden)]
pub mod explain;
#[cfg(feature = "programs")]
#[doc(hidden)]
pub mod load;
#[doc(hidden)]
pub mod mobility;
#[doc(hidden)]
pub mod nai;
#[cfg(feature = "programs")]
#[doc(hidden)]
pub mod net;
#[cfg(feature = "programs")]
#[doc(hidden)]
pub mod ops;
#[doc(hidden)]
pub mod pki;
#[doc(hidden)]
pub mod radius;
#[doc(hidden)]
pub mod timers;
#[doc(hidden)]
pub mod tls;
#[doc(hidden)]
pub mod usim;

pub use config::client::Profile;
pub use random::Random;
