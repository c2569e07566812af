//! The known ways in which deployed equipment departs from the standards, and which of them a node tolerates.
//!
//! None of them weakens authentication. The code that meets one makes a [`Deviation`], asks a [`Tolerance`] about it,
//! and then either reports it and goes on, or refuses with the answer.

use std::fmt;

use crate::refusal::{Reason, Refusal};

macro_rules! catalogue {
    ($($variant:ident { id: $id:literal, breaks: $section:literal, summary: $summary:literal, seen_in: $who:literal, })*) => {
        /// An entry in the catalogue of deviations.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum DeviationId {
            $(#[doc = $summary] $variant,)*
        }

        impl DeviationId {
            /// The whole catalogue.
            pub const ALL: &[Self] = &[$(Self::$variant),*];
            pub(crate) const CODES: &[&str] = &[$($id),*];

            /// The stable name used in files, logs and metrics.
            pub fn code(self) -> &'static str {
                match self { $(Self::$variant => $id,)* }
            }

            /// The section of the standard that it breaks.
            pub fn section(self) -> &'static str {
                match self { $(Self::$variant => $section,)* }
            }

            /// What the other end does.
            pub fn summary(self) -> &'static str {
                match self { $(Self::$variant => $summary,)* }
            }

            /// The equipment that is known to do it.
            pub fn seen_in(self) -> &'static str {
                match self { $(Self::$variant => $who,)* }
            }
        }
    };
}

catalogue! {
    EapSuccessIdentifier {
        id: "eap-success-identifier",
        breaks: "RFC 3748 §4.2",
        summary: "An EAP Success has an Identifier that is one higher than that of the last Response",
        seen_in: "freeDiameter's EAP server, CPANA, Microsoft IAS and Meetinghouse Aegis",
    }
    EapConflictingResult {
        id: "eap-conflicting-result",
        breaks: "RFC 4072 §2.8.2",
        summary: "A server rejects with an EAP Success, or accepts with an EAP Failure",
        seen_in: "freeDiameter's EAP server, when authorization fails",
    }
    EapIdentifierReused {
        id: "eap-identifier-reused",
        breaks: "RFC 3748 §4.1",
        summary: "A new EAP Request has the Identifier of the Request before it",
        seen_in: "Authenticators that wpa_supplicant works around, and does not name",
    }
    EapIdentityNul {
        id: "eap-identity-nul",
        breaks: "RFC 3748 §5.1",
        summary: "An identity ends in NUL bytes, outside a tunnel or inside",
        seen_in: "Supplicants that hostapd works around, and does not name",
    }
    EapTlsNoSuccessIndication {
        id: "eap-tls-no-success-indication",
        breaks: "RFC 9190 §2.5",
        summary: "A resumed TLS 1.3 session ends without the protected zero byte",
        seen_in: "hostapd 2.10",
    }
    EapTlsBareAcknowledgement {
        id: "eap-tls-bare-acknowledgement",
        breaks: "RFC 5216 §2.1.5",
        summary: "A server acknowledges a TLS fragment without a Flags octet",
        seen_in: "Servers that wpa_supplicant works around, and does not name",
    }
    PanaTerminationCause {
        id: "pana-termination-cause",
        breaks: "RFC 5191 §8.9",
        summary: "A termination request has a cause that PANA does not define",
        seen_in: "OpenPANA",
    }
    PanaPacInformationLength {
        id: "pana-pac-information-length",
        breaks: "RFC 6345 §5.1",
        summary: "PaC-Information counts its padding in its length",
        seen_in: "OpenPANA",
    }
    RadiusTextNul {
        id: "radius-text-nul",
        breaks: "RFC 2865 §5",
        summary: "A text attribute ends in NUL bytes",
        seen_in: "Cisco Aironet 1230, in User-Name",
    }
    DiameterPBit {
        id: "diameter-p-bit",
        breaks: "RFC 6733 §3.2",
        summary: "The P bit of a request is not as its command defines it",
        seen_in: "Programs built on go-diameter, which sets only the R bit",
    }
    DiameterMBit {
        id: "diameter-m-bit",
        breaks: "RFC 6733 §4.1",
        summary: "The M bit of a known AVP is not as its definition has it",
        seen_in: "Kamailio's ims_charging, in Event-Timestamp",
    }
    DiameterMissingAvp {
        id: "diameter-missing-avp",
        breaks: "RFC 6733 §3.2",
        summary: "A required AVP is missing whose value follows from the header or the link, or is never used",
        seen_in: "Kamailio, in CER, CCR and CCA; Magma, in RTA and MAR",
    }
    DiameterRepeatedAvp {
        id: "diameter-repeated-avp",
        breaks: "RFC 6733 §3.2",
        summary: "An AVP that may occur once occurs again with the same value",
        seen_in: "Kamailio's ims_charging, with Origin-Host and Origin-Realm",
    }
    DiameterSessionIdPosition {
        id: "diameter-session-id-position",
        breaks: "RFC 6733 §8.8",
        summary: "Session-Id is not the first AVP",
        seen_in: "No product that we know by name",
    }
    DiameterSeveralVendorIds {
        id: "diameter-several-vendor-ids",
        breaks: "RFC 6733 §6.11",
        summary: "A Vendor-Specific-Application-Id holds more than one Vendor-Id",
        seen_in: "Stacks written to RFC 3588, which allowed it",
    }
    DiameterApplicationZero {
        id: "diameter-application-zero",
        breaks: "RFC 6733 §2.5",
        summary: "A request of a session has application 0 in its header",
        seen_in: "Stacks written to RFC 3588, which left it unclear",
    }
    DiameterTextNul {
        id: "diameter-text-nul",
        breaks: "RFC 6733 §4.3.1",
        summary: "A UTF8String other than Session-Id ends in NUL bytes",
        seen_in: "A NAS that copies such an identity into User-Name",
    }
    DiameterAuthenticateOnly {
        id: "diameter-authenticate-only",
        breaks: "TS 29.273 §7.1.2.1.1",
        summary: "A DER on SWm or STa has Auth-Request-Type 1. It is authorized too",
        seen_in: "vectorcore-ePDG",
    }
    DiameterEmptyUserData {
        id: "diameter-empty-user-data",
        breaks: "TS 29.273 §8.1.2.3",
        summary: "A PPR has a Non-3GPP-User-Data with nothing in it. The profile stays as it is",
        seen_in: "No product that we know by name",
    }
    DiameterEventUnitsInMscc {
        id: "diameter-event-units-in-mscc",
        breaks: "RFC 8506 §6.3",
        summary: "An event CCR has its units in a Multiple-Services-Credit-Control",
        seen_in: "Clients that follow TS 32.299, and python-diameter's example",
    }
    DiameterServiceInformation {
        id: "diameter-service-information",
        breaks: "RFC 6733 §4.1",
        summary: "Service-Information, on which we do not act, holds an AVP that is malformed, or mandatory and unknown",
        seen_in: "Gateways that add their vendor's AVPs",
    }
}

impl DeviationId {
    /// One occurrence, with its particulars.
    pub fn seen(self, detail: impl Into<String>) -> Deviation {
        Deviation { id: self, detail: detail.into(), is_refused_by_default: false }
    }
}

/// One occurrence of a known deviation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Deviation {
    /// Its entry in the catalogue.
    pub id: DeviationId,
    /// The particulars, for people. The wording may change.
    pub detail: String,
    is_refused_by_default: bool,
}

impl Deviation {
    /// For a message in which the deviation is tolerated only where `tolerate` names it.
    pub(crate) fn refused_by_default(self) -> Self {
        Self { is_refused_by_default: true, ..self }
    }
}

impl fmt::Display for Deviation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({}, {})", self.detail, self.id.code(), self.id.section())
    }
}

/// Which deviations are tolerated. By default that is all of them, but for a few in particular messages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tolerance {
    is_strict: bool,
    /// One bit for each deviation that is tolerated in any case.
    exceptions: u64,
}

const _: () = assert!(DeviationId::ALL.len() <= u64::BITS as usize);

impl Tolerance {
    /// Refuses every deviation.
    pub const STRICT: Self = Self { is_strict: true, exceptions: 0 };

    /// The same, but it tolerates these deviations in any message.
    pub fn tolerating(self, ids: impl IntoIterator<Item = DeviationId>) -> Self {
        Self { exceptions: ids.into_iter().fold(self.exceptions, |bits, id| bits | 1 << id as u32), ..self }
    }

    #[doc(hidden)]
    pub fn is_strict(self) -> bool {
        self.is_strict
    }

    /// Refuses, by name, a deviation that is not tolerated.
    pub fn check(self, deviation: &Deviation) -> Result<(), Refusal> {
        if self.exceptions & 1 << deviation.id as u32 != 0 {
            Ok(())
        } else if self.is_strict {
            Err(Reason::Deviation.because(format!("{deviation}, and `strict` is set")))
        } else if deviation.is_refused_by_default {
            Err(Reason::InvalidMessage.because(format!("{deviation}, and `tolerate` does not name it")))
        } else {
            Ok(())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_exception_holds_for_its_own_deviation_alone() {
        let [named, other] = [DeviationId::EapIdentityNul, DeviationId::EapIdentifierReused].map(|id| id.seen("x"));
        let tolerance = Tolerance::STRICT.tolerating([named.id]);
        assert_eq!(tolerance.check(&named), Ok(()));
        assert_eq!(
            tolerance.check(&other),
            Err(Reason::Deviation.because("x (eap-identifier-reused, RFC 3748 §4.1), and `strict` is set"))
        );
    }

    #[test]
    fn what_is_refused_by_default_needs_an_exception() {
        let deviation = DeviationId::EapIdentityNul.seen("x").refused_by_default();
        assert!(Tolerance::default().check(&deviation).is_err());
        assert_eq!(Tolerance::default().tolerating([deviation.id]).check(&deviation), Ok(()));
    }
}
