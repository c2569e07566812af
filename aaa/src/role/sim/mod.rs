//! The 3GPP AAA server (TS 29.273): what the EAP server needs beyond its own in order to take SIM cards.

mod gate;
mod inquiry;
mod notices;
mod roll;
mod visit;

use std::sync::Arc;

use panalab_common::eap::method::sim::Aliases;

use crate::config::SimSetup;

pub use gate::Gate;
pub use roll::Roll;
pub use visit::{Visit, is_gateway};

pub struct Sim {
    pub setup: SimSetup,
    pub aliases: Arc<Aliases>,
}
