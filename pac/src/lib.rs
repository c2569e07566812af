//! `pac`: a PANA client, an 802.1X supplicant, and a Mobile IPv6 node.
//!
//! To give the client another EAP method, call [`panalab_common::eap::method::register`] and then [`main`].

mod cli;
mod direct;
mod hooks;
mod link;
mod load;
mod mobile;
mod outcome;
mod supervisor;

pub use cli::main;
