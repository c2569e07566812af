//! The known deviations in Diameter messages, each with the fault that refuses it where it is not tolerated.

use super::app::credit::RequestType;
use super::app::eap::AUTHENTICATE_ONLY;
use super::app::swx;
use super::{Application, AvpId, Command, Dictionary, Fault, Flags, Header, Message, ResultCode, avp};
use crate::deviation::{Deviation, DeviationId, Tolerance};

/// A deviation, and the fault that it is to a strict node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DeviationFault {
    pub deviation: Deviation,
    pub fault: Fault,
}

impl DeviationFault {
    pub(super) fn new(id: DeviationId, fault: Fault) -> Self {
        Self { deviation: id.seen(&fault.text), fault }
    }

    /// A DER of RFC 4072 is the message that people test a server's validation with, so its header and the place of its
    /// Session-Id are held to the rules by default.
    pub(super) fn refused_in_der(self, header: &Header) -> Self {
        let is_der =
            header.is_request() && (header.command, header.application) == (Command::DIAMETER_EAP, Application::EAP);
        if is_der { Self { deviation: self.deviation.refused_by_default(), ..self } } else { self }
    }

    /// Gives the deviation if it is tolerated.
    pub(super) fn check(self, tolerance: Tolerance) -> Result<Deviation, Fault> {
        match tolerance.check(&self.deviation) {
            Ok(()) => Ok(self.deviation),
            Err(refusal) => Err(self.fault.explained_by(refusal)),
        }
    }
}

/// The deviation of a request whose P bit is not as its command defines it.
pub(super) fn p_bit(header: &Header, dictionary: &Dictionary) -> Option<DeviationFault> {
    let is_proxiable = dictionary.is_proxiable(header).filter(|_| header.is_request())?;
    (is_proxiable != header.flags.has(Flags::PROXIABLE)).then(|| {
        let (name, state) = (dictionary.abbreviation(header), if is_proxiable { "clear" } else { "set" });
        let fault = Fault::new(
            ResultCode::INVALID_HDR_BITS,
            format!("the P bit is {state}, which is not as {name} defines it"),
        );
        DeviationFault::new(DeviationId::DiameterPBit, fault).refused_in_der(header)
    })
}

/// Whether a message can be served as well without this required AVP.
pub(super) fn is_dispensable(id: AvpId, header: &Header) -> bool {
    match id {
        // The header names the application, and the socket has the address.
        avp::AUTH_APPLICATION_ID | avp::VENDOR_SPECIFIC_APPLICATION_ID | avp::HOST_IP_ADDRESS => true,
        // Only the interfaces to an HSS require it, and they never keep state.
        avp::AUTH_SESSION_STATE => true,
        // Nothing follows these answers that would be sent to their origin.
        avp::ORIGIN_HOST | avp::ORIGIN_REALM => {
            !header.is_request() && matches!(header.command, Command::REGISTRATION_TERMINATION | Command::PUSH_PROFILE)
        }
        _ => false,
    }
}

/// The deviation from what an application says in words about a request, if it has one.
pub(super) fn of_application(request: &Message, dictionary: &Dictionary) -> Option<DeviationFault> {
    let Header { command, application, .. } = request.header;
    let name = || dictionary.abbreviation(&request.header);
    let (id, fault) = match (application, command) {
        (Application::COMMON, _) if !command.is_peer_to_peer() => {
            let text = format!("the {} has application 0, and not that of its session", name());
            (DeviationId::DiameterApplicationZero, Fault::new(ResultCode::APPLICATION_UNSUPPORTED, text))
        }
        (Application::STA | Application::SWM, Command::DIAMETER_EAP) => {
            let kind = request.get(avp::AUTH_REQUEST_TYPE).filter(|kind| kind.number() == Some(AUTHENTICATE_ONLY))?;
            let text = "the DER asks for authentication without authorization, which this application does not have";
            (DeviationId::DiameterAuthenticateOnly, Fault::new(ResultCode::INVALID_AVP_VALUE, text).blaming(kind))
        }
        (Application::SWX, Command::PUSH_PROFILE) => {
            let data = request.get(avp::NON_3GPP_USER_DATA).filter(|data| data.data.is_empty())?;
            let fault = Fault::new(ResultCode::INVALID_AVP_VALUE, "the PPR's Non-3GPP-User-Data is empty");
            (DeviationId::DiameterEmptyUserData, fault.blaming(data))
        }
        (Application::SWX, Command::MULTIMEDIA_AUTH) => {
            let scheme = request.get(avp::SIP_AUTH_DATA_ITEM)?.text_in(avp::SIP_AUTHENTICATION_SCHEME);
            if scheme != Some(swx::AKA_PRIME) || request.get(avp::ANID).is_some() {
                return None;
            }
            let text = format!("ANID is missing from a MAR for EAP-AKA', which we then bind to {}", swx::USUAL_NETWORK);
            (DeviationId::DiameterMissingAvp, Fault::new(ResultCode::MISSING_AVP, text).lacking(avp::ANID, dictionary))
        }
        (Application::CREDIT, Command::CREDIT_CONTROL) => {
            let is_event = request.number(avp::CC_REQUEST_TYPE) == Some(RequestType::EVENT.0);
            if !is_event || request.get(avp::REQUESTED_SERVICE_UNIT).is_some() {
                return None;
            }
            let mut services = request.all(avp::MULTIPLE_SERVICES_CREDIT_CONTROL);
            let service = services.find(|service| service.data_in(avp::REQUESTED_SERVICE_UNIT).is_some())?;
            let text = "the event's units are in a Multiple-Services-Credit-Control";
            (DeviationId::DiameterEventUnitsInMscc, Fault::new(ResultCode::RATING_FAILED, text).blaming(service))
        }
        _ => return None,
    };
    Some(DeviationFault::new(id, fault))
}
