//! A message that a script looks at. It is taken apart only as far as the script asks.

use std::borrow::Cow;
use std::cell::OnceCell;

use bytes::Bytes;
use panalab_common::diameter::{self, AvpId, Command, avp};
use panalab_common::explain::Explanation;
use panalab_common::pana::message::{self as pana, AvpCode};
use panalab_common::radius::{self, Attribute, Attributes, acct_status};
use panalab_common::{eap, eapol};

use crate::lens::Lens;
use crate::scenario::format::Protocol;
use crate::scenario::vocabulary;

#[derive(Clone)]
pub struct ParsedMessage {
    pub protocol: Protocol,
    pub bytes: Bytes,
    pub diameter: Option<diameter::Message>,
    outline: OnceCell<Box<Explanation>>,
    explanation: OnceCell<Box<Explanation>>,
}

impl ParsedMessage {
    pub fn new(protocol: Protocol, bytes: Bytes) -> Self {
        let diameter = (protocol == Protocol::Diameter).then(|| diameter::Message::parse(bytes.clone())).flatten();
        Self { protocol, bytes, diameter, outline: OnceCell::new(), explanation: OnceCell::new() }
    }

    pub fn of_diameter(message: &diameter::Message) -> Self {
        let (bytes, diameter) = (message.bytes().clone(), Some(message.clone()));
        Self { protocol: Protocol::Diameter, bytes, diameter, outline: OnceCell::new(), explanation: OnceCell::new() }
    }

    /// A RADIUS packet whose header is no longer known.
    pub fn of_radius(code: radius::Code, attributes: &[u8]) -> Self {
        Self::new(Protocol::Radius, radius::assemble(code, 0, &[0; 16], attributes).into())
    }

    pub fn radius(&self) -> Option<radius::Packet<'_>> {
        (self.protocol == Protocol::Radius).then(|| radius::Packet::parse(&self.bytes).ok()).flatten()
    }

    pub fn explanation(&self, lens: &Lens) -> &Explanation {
        self.explanation.get_or_init(|| Box::new(lens.explain(self.protocol, &self.bytes)))
    }

    /// An explanation that has at least the names of the message.
    pub fn outline(&self, lens: &Lens) -> &Explanation {
        match (&self.diameter, self.radius()) {
            (Some(message), _) => self.outline.get_or_init(|| Box::new(diameter::outline(message, &lens.dictionary))),
            (_, Some(packet)) => self.outline.get_or_init(|| Box::new(radius::outline(packet.code))),
            _ => self.explanation(lens),
        }
    }

    /// Whether it is of a kind such as `CCR-I` or `DEA 2001`.
    pub fn is(&self, pattern: &str, lens: &Lens) -> bool {
        vocabulary::matches(pattern, self.outline(lens))
    }

    /// Whether it is a capabilities, watchdog or disconnect message.
    pub fn is_base(&self) -> bool {
        self.diameter.as_ref().is_some_and(|message| message.header.command.is_peer_to_peer())
    }

    pub fn is_request(&self) -> bool {
        match self.protocol {
            Protocol::Diameter => self.diameter.as_ref().is_some_and(|message| message.header.is_request()),
            Protocol::Radius => self.bytes.first().is_some_and(|code| radius::Code(*code).is_request()),
            Protocol::Pana => pana::Message::parse(&self.bytes).is_ok_and(|message| message.header.is_request()),
            Protocol::Eapol => self.eap().is_some_and(|packet| packet.first() == Some(&eap::Code::REQUEST.0)),
            Protocol::Mobility => false,
        }
    }

    /// Whether it is an answer that grants the request, or asks for another round.
    pub fn is_positive(&self) -> bool {
        let refusals = [radius::Code::ACCESS_REJECT, radius::Code::DISCONNECT_NAK, radius::Code::COA_NAK];
        match &self.diameter {
            Some(message) => message.result().is_some_and(|code| (1000..3000).contains(&code.0)),
            None => self.radius().is_some_and(|packet| !refusals.contains(&packet.code)),
        }
    }

    /// The EAP packet that it carries.
    pub fn eap(&self) -> Option<Cow<'_, [u8]>> {
        let whole = match self.protocol {
            Protocol::Radius => return self.radius()?.attributes.eap(),
            Protocol::Diameter => self.diameter.as_ref()?.data(avp::EAP_PAYLOAD),
            Protocol::Pana => pana::Message::parse(&self.bytes).ok()?.get(AvpCode::EAP_PAYLOAD),
            Protocol::Eapol => eapol::Frame::parse(&self.bytes)
                .ok()
                .filter(|frame| frame.kind == eapol::Kind::EAP)
                .map(|frame| frame.body),
            Protocol::Mobility => None,
        };
        whole.map(Cow::Borrowed)
    }

    /// What tells its session from others. RADIUS has no identifier that every request must carry.
    pub fn session(&self) -> Option<&[u8]> {
        let kinds = [Attribute::ACCT_SESSION_ID, Attribute::CALLING_STATION_ID, Attribute::USER_NAME];
        self.diameter.as_ref().map_or_else(
            || kinds.into_iter().find_map(|kind| self.attributes().get(kind)),
            |message| message.data(avp::SESSION_ID),
        )
    }

    /// The User-Name, or else the first Subscription-Id.
    pub fn user(&self) -> Option<&str> {
        let Some(message) = &self.diameter else { return self.attributes().text(Attribute::USER_NAME) };
        message.text(avp::USER_NAME).or_else(|| message.get(avp::SUBSCRIPTION_ID)?.text_in(avp::SUBSCRIPTION_ID_DATA))
    }

    /// Whether no request of the same session follows this request.
    pub fn ends_session(&self) -> bool {
        /// CC-Request-Type: TERMINATION and EVENT. Accounting-Record-Type: EVENT and STOP. NO_STATE_MAINTAINED.
        const LAST: [(AvpId, [u32; 2]); 3] =
            [(avp::CC_REQUEST_TYPE, [3, 4]), (avp::ACCOUNTING_RECORD_TYPE, [1, 4]), (avp::AUTH_SESSION_STATE, [1, 1])];
        let Some(message) = &self.diameter else {
            return self.attributes().number(Attribute::ACCT_STATUS_TYPE) == Some(acct_status::STOP);
        };
        // A login may take several rounds even where the server keeps no state after it.
        let says_so =
            |(id, values): &(AvpId, [u32; 2])| message.number(*id).is_some_and(|value| values.contains(&value));
        match message.header.command {
            Command::SESSION_TERMINATION => true,
            Command::DIAMETER_EAP => false,
            _ => LAST.iter().any(says_so),
        }
    }

    /// The attributes of a RADIUS packet. Any other message has none.
    pub fn attributes(&self) -> Attributes<'_> {
        self.radius().map(|packet| packet.attributes).unwrap_or_default()
    }
}
