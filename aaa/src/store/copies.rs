//! Distinguishes a retransmitted request from a new request that reuses the same Session-Id and number.

use panalab_common::diameter::{AvpId, Message, avp};
use sha2::{Digest, Sha256};

/// The AVPs that an agent may change in transit, or a sender between retransmissions.
const TRANSIENT: [AvpId; 6] = [
    avp::ROUTE_RECORD,
    avp::PROXY_INFO,
    avp::DESTINATION_HOST,
    avp::DESTINATION_REALM,
    avp::ACCT_APPLICATION_ID,
    avp::ACCT_DELAY_TIME,
];

/// A digest that all copies of a request share. It also leaves out the AVPs in `ignored`.
pub fn digest(request: &Message, ignored: &[AvpId]) -> [u8; 16] {
    let mut hash = Sha256::new();
    for avp in request.avps().filter(|avp| !TRANSIENT.contains(&avp.id) && !ignored.contains(&avp.id)) {
        hash.update([avp.id.code, avp.id.vendor, avp.data.len() as u32].map(u32::to_be_bytes).as_flattened());
        hash.update(avp.data);
    }
    let whole = hash.finalize();
    std::array::from_fn(|place| whole[place])
}
