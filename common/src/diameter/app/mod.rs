//! Diameter applications: what their messages hold, apart from how they are routed.

pub mod accounting;
pub mod attributes;
pub mod credit;
pub mod eap;
pub mod gateway;
pub mod mobility;
pub mod nasreq;
mod origin;
pub mod profile;
pub mod radius_accounting;
pub mod session;
pub mod subscription;
pub mod swx;
pub mod tgpp;

pub use origin::{Origin, Target};
