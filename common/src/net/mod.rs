//! The protocols on real sockets: UDP, Ethernet, TCP, SCTP and TLS.

pub mod diameter;
pub mod ethernet;
pub mod pana;
pub mod radius;
pub mod sctp;
mod stream;
pub mod supplicant;
pub mod transport;
pub mod udp;

/// The messages of one login in both directions, up to its outcome.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    pub(crate) messages: u64,
    pub(crate) bytes: u64,
}

impl Traffic {
    pub fn add(&mut self, length: usize) {
        self.messages += 1;
        self.bytes += length as u64;
    }
}
