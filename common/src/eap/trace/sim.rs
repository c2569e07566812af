//! What EAP-SIM, EAP-AKA and EAP-AKA' show in the clear (RFC 4186, RFC 4187, RFC 9048).

use super::{InFrame, text};
use crate::eap::Type;
use crate::eap::method::sim::message::{At, Attributes};
use crate::eap::method::sim::{Notice, Subtype};
use crate::tls::Side;

#[derive(Debug, Default)]
pub struct SimTrace {
    /// The last AT_IDENTITY.
    pub identity: Option<String>,
    /// The frames of the first Synchronization-Failures.
    pub resynchronisations: Vec<usize>,
    pub is_challenged: bool,
    /// The client has accepted the server's last challenge, and so has the server's key.
    pub has_answered_challenge: bool,
    /// The last EAP-AKA' challenge lacks the separation bit in its AMF (RFC 9048 §3.3).
    pub lacks_separation_bit: bool,
    /// The first sign of failure.
    pub fault: Option<InFrame<SimFault>>,
}

#[derive(Clone, Copy, Debug)]
pub enum SimFault {
    AuthenticationReject,
    /// With its AT_CLIENT_ERROR_CODE.
    ClientError(u16),
    Notification(Notice),
}

impl SimFault {
    pub fn is_clients(self) -> bool {
        !matches!(self, Self::Notification(_))
    }
}

impl SimTrace {
    pub(super) fn add(&mut self, side: Side, method: Type, data: &[u8], frame: usize) {
        const MAX_KEPT: usize = 16;
        let Some(([subtype, ..], rest)) = data.split_first_chunk::<3>() else { return };
        let Ok(attributes) = Attributes::parse(rest) else { return };
        self.identity = attributes.sized(At::IDENTITY).ok().map(text).or(self.identity.take());
        let mut fault = None;
        match (side, Subtype(*subtype)) {
            (Side::Server, Subtype::AKA_CHALLENGE | Subtype::SIM_CHALLENGE | Subtype::REAUTHENTICATION) => {
                (self.is_challenged, self.has_answered_challenge) = (true, false);
                self.lacks_separation_bit =
                    method == Type::AKA_PRIME && attributes.block(At::AUTN).is_ok_and(|autn| autn[6] & 0x80 == 0);
            }
            (Side::Client, Subtype::AKA_CHALLENGE | Subtype::SIM_CHALLENGE | Subtype::REAUTHENTICATION) => {
                self.has_answered_challenge = attributes.has(At::MAC);
            }
            (Side::Client, Subtype::SYNCHRONIZATION_FAILURE) if self.resynchronisations.len() < MAX_KEPT => {
                self.resynchronisations.push(frame)
            }
            (Side::Client, Subtype::AUTHENTICATION_REJECT) => fault = Some(SimFault::AuthenticationReject),
            (Side::Client, Subtype::CLIENT_ERROR) => {
                fault = Some(SimFault::ClientError(attributes.number(At::CLIENT_ERROR_CODE).unwrap_or(0)))
            }
            (Side::Server, Subtype::NOTIFICATION) => {
                fault = attributes
                    .number(At::NOTIFICATION)
                    .ok()
                    .map(Notice)
                    .filter(|notice| notice.is_failure())
                    .map(SimFault::Notification);
            }
            _ => {}
        }
        self.fault = self.fault.take().or(fault.map(|value| InFrame { frame, value }));
    }
}
