//! The protocols on real sockets: UDP, Ethernet, and Diameter over TCP and TLS.

pub mod diameter;
pub mod ethernet;
pub mod radius;
pub mod udp;
