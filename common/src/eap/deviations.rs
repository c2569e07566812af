//! The deviations in EAP packets that more than one role looks for.

use super::{Packet, Type};
use crate::deviation::{Deviation, DeviationId};

/// An identity without the NUL bytes at its end, and the deviation if it had any.
pub fn unterminated(identity: &str) -> (&str, Option<Deviation>) {
    let name = identity.trim_end_matches('\0');
    let detail = || format!("the identity {name} ends in a NUL byte");
    (name, (name.len() < identity.len()).then(|| DeviationId::EapIdentityNul.seen(detail())))
}

pub(super) fn reused_identifier(id: u8, kind: Type) -> Deviation {
    DeviationId::EapIdentifierReused.seen(format!("a new {kind} Request has the Identifier {id} of the Request before"))
}

/// The deviation of a Success that is numbered as if it were the next Request.
pub(super) fn success_identifier(packet: &[u8], last_id: u8) -> Option<Deviation> {
    let id = last_id.wrapping_add(1);
    let detail = || format!("the EAP Success has the Identifier {id}, and the last Response had {last_id}");
    (Packet::parse(packet) == Ok(Packet::Success { id })).then(|| DeviationId::EapSuccessIdentifier.seen(detail()))
}

/// The deviation of a packet that contradicts the verdict which it comes with.
pub(super) fn conflicting_result(packet: &[u8], is_accepted: bool) -> Option<Deviation> {
    let detail = match Packet::parse(packet).ok()? {
        Packet::Failure { .. } if is_accepted => "the server accepted with an EAP Failure",
        Packet::Success { .. } if !is_accepted => "the server rejected with an EAP Success",
        _ => return None,
    };
    Some(DeviationId::EapConflictingResult.seen(detail))
}
