//! The sides toward servers.

pub mod diameter;
