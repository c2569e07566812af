//! Puts an EAP packet into a real exchange. The packet travels in a message made from a real one. The real one waits until
//! the receiver has replied, and that reply goes no further. So the sender notices nothing but a delay.

use std::collections::VecDeque;

use bytes::Bytes;
use panalab_common::diameter::{self, Flags, Header, ResultCode, avp};
use panalab_common::eap;
use panalab_common::radius::{self, Attribute, Attributes, Code};

use super::Passage;
use crate::lab::journal::Way;
use crate::lens::Lens;
use crate::scenario::format::Protocol;
use crate::script::{ParsedMessage, Signer, with_eap};

const MAX_WAITING: usize = 10_000;
/// Sets the identifiers of an inserted Diameter request apart from those that its sender uses.
const OTHER_HALF: u32 = 1 << 31;

#[derive(Default)]
pub struct Insertions(VecDeque<Waiting>);

struct Waiting {
    way: Way,
    /// With its RADIUS passwords and keys in the clear.
    real: ParsedMessage,
    inserted: ParsedMessage,
    signer: Option<Signer>,
}

impl Insertions {
    /// Makes the passage that of the inserted packet. `None` if the protocol cannot carry one.
    pub fn insert(
        &mut self,
        way: &Way,
        packet: &[u8],
        (lens, signer): (&Lens, Option<&Signer>),
        passage: &mut Passage,
    ) -> Option<()> {
        let sent = ParsedMessage::new(way.protocol, passage.bytes.clone());
        let real = signer.and_then(|signer| signer.reveal(&sent, lens)).unwrap_or(sent);
        let mut bytes = with_eap(&carrier(&real, lens)?, packet, lens)?;
        signer.into_iter().for_each(|signer| signer.sign(&mut bytes, lens));
        let inserted = ParsedMessage::new(way.protocol, bytes.into());
        let own = std::mem::replace(&mut passage.bytes, inserted.bytes.clone());
        passage.fate = super::Fate { inserted: true, ..Default::default() };
        // In EAPOL only a Request is replied to.
        if way.protocol == Protocol::Eapol && !inserted.is_request() {
            passage.released = Some((way.clone(), own));
        } else {
            self.0.truncate(MAX_WAITING);
            self.0.push_front(Waiting { way: way.clone(), real, inserted, signer: signer.cloned() });
        }
        Some(())
    }

    /// The real message and its way, if these bytes are the reply to an inserted packet.
    pub fn release(&mut self, way: &Way, bytes: &Bytes, lens: &Lens) -> Option<(Way, Bytes)> {
        let reply = (!self.0.is_empty()).then(|| ParsedMessage::new(way.protocol, bytes.clone()))?;
        let is_reverse = |own: &Way| (&own.from, &own.to, own.protocol) == (&way.to, &way.from, way.protocol);
        let place = self.0.iter().position(|waiting| is_reverse(&waiting.way) && waiting.is_answered_by(&reply))?;
        Some((way.back(), self.0.remove(place)?.resume(&reply, lens)?.into()))
    }
}

/// A message that can stand before the real one: another request of the same kind, or a challenge in place of an answer.
fn carrier(real: &ParsedMessage, lens: &Lens) -> Option<ParsedMessage> {
    let bytes = match (real.protocol, &real.diameter, real.radius()) {
        (_, Some(message), _) if real.is_request() => {
            let Header { hop_by_hop, end_to_end, .. } = message.header;
            message.with_identifiers(hop_by_hop ^ OTHER_HALF, end_to_end ^ OTHER_HALF).bytes().clone()
        }
        (_, Some(message), _) => {
            let kept = [
                avp::ORIGIN_HOST,
                avp::ORIGIN_REALM,
                avp::AUTH_APPLICATION_ID,
                avp::AUTH_REQUEST_TYPE,
                avp::STATE,
                avp::PROXY_INFO,
                avp::EAP_PAYLOAD,
            ];
            let header = Header { flags: Flags(message.header.flags.0 & !Flags::ERROR.0), ..message.header };
            let challenge = (diameter::Builder::new(&lens.dictionary, header).avps(message.get(avp::SESSION_ID)))
                .number(avp::RESULT_CODE, ResultCode::MULTI_ROUND_AUTH.0)
                .avps(message.avps().filter(|avp| kept.contains(&avp.id)));
            challenge.finish().bytes().clone()
        }
        (.., Some(packet)) if real.is_request() => {
            radius::assemble(packet.code, packet.id, &rand::random(), packet.attributes.0).into()
        }
        (.., Some(packet)) => {
            let (kept, mut attributes) =
                ([Attribute::STATE, Attribute::PROXY_STATE, Attribute::EAP_MESSAGE], Vec::new());
            Attribute::MESSAGE_AUTHENTICATOR.write(&[0; 16], &mut attributes);
            packet
                .attributes
                .filter(|(kind, _)| kept.contains(kind))
                .for_each(|(kind, value)| kind.write(value, &mut attributes));
            (!packet.attributes.has(Attribute::STATE))
                .then(|| Attribute::STATE.write(&rand::random::<[u8; 16]>(), &mut attributes));
            radius::assemble(Code::ACCESS_CHALLENGE, packet.id, packet.authenticator, &attributes).into()
        }
        (Protocol::Eapol, ..) => real.bytes.clone(),
        _ => return None,
    };
    Some(ParsedMessage::new(real.protocol, bytes))
}

impl Waiting {
    fn is_answered_by(&self, reply: &ParsedMessage) -> bool {
        let inserted = &self.inserted;
        let has_same_eap_id = || reply.eap().zip(inserted.eap()).is_some_and(|(one, other)| one.get(1) == other.get(1));
        match (&inserted.diameter, &reply.diameter, inserted.radius().zip(reply.radius())) {
            _ if reply.is_request() == inserted.is_request() => false,
            (Some(asked), Some(answer), _) if inserted.is_request() => {
                asked.header.hop_by_hop == answer.header.hop_by_hop
            }
            (Some(_), Some(_), _) => reply.session() == inserted.session() && has_same_eap_id(),
            (.., Some((asked, answer))) if inserted.is_request() => self
                .signer
                .as_ref()
                .is_some_and(|signer| answer.verify_answer(&signer.secret, asked.authenticator).is_ok()),
            (.., Some((challenge, request))) => {
                challenge.attributes.get(Attribute::STATE) == request.attributes.get(Attribute::STATE)
                    && has_same_eap_id()
            }
            _ => has_same_eap_id(),
        }
    }

    /// The real message, made to follow the reply.
    fn resume(self, reply: &ParsedMessage, lens: &Lens) -> Option<Vec<u8>> {
        let Self { mut real, signer, .. } = self;
        // RFC 3748 §4.2: a Success or a Failure has the Identifier of the last Response.
        if let (Some([code, _, rest @ ..]), Some([_, id, ..])) = (real.eap().as_deref(), reply.eap().as_deref())
            && [eap::Code::SUCCESS, eap::Code::FAILURE].contains(&eap::Code(*code))
        {
            real = ParsedMessage::new(real.protocol, with_eap(&real, &[&[*code, *id], rest].concat(), lens)?.into());
        }
        let Some(((packet, other), signer)) = real.radius().zip(reply.radius()).zip(signer) else {
            let answered = real.diameter.as_ref().zip(reply.diameter.as_ref()).filter(|_| reply.is_request());
            let adapted = answered
                .map(|(own, request)| own.with_identifiers(request.header.hop_by_hop, request.header.end_to_end));
            return Some(adapted.map_or(real.bytes.to_vec(), |message| message.bytes().to_vec()));
        };
        let (taken_over, request) = if reply.is_request() {
            (Attribute::PROXY_STATE, Some(*other.authenticator))
        } else {
            (Attribute::STATE, None)
        };
        let attributes = replaced(packet.attributes, taken_over, other.attributes);
        let mut bytes = radius::assemble(packet.code, other.id, packet.authenticator, &attributes);
        Signer { request, ..signer }.sign(&mut bytes, lens);
        Some(bytes)
    }
}

/// The attributes, with those of one kind taken from another packet if that has any.
fn replaced(own: Attributes<'_>, kind: Attribute, other: Attributes<'_>) -> Vec<u8> {
    let mut bytes = Vec::new();
    own.filter(|(own, _)| *own != kind || !other.has(kind)).for_each(|(kind, value)| kind.write(value, &mut bytes));
    other.values(kind).for_each(|value| kind.write(value, &mut bytes));
    bytes
}
