//! Why something was refused: a typed reason for programs and metrics, and the particulars for people.

use std::fmt;

macro_rules! reasons {
    ($($variant:ident $code:literal $words:literal,)*) => {
        /// The kind of a refusal.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Reason {
            $(#[doc = $words] $variant,)*
        }

        impl Reason {
            /// Every reason that this release knows.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// The stable name used in JSON, metrics and scenario files.
            pub fn code(self) -> &'static str {
                match self {
                    $(Self::$variant => $code,)*
                }
            }
        }

        impl fmt::Display for Reason {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(match self {
                    $(Self::$variant => $words,)*
                })
            }
        }
    };
}

reasons! {
    UnknownUser "unknown-user" "unknown user",
    WrongPassword "wrong-password" "wrong password",
    MethodNotAllowed "method-not-allowed" "method not allowed",
    Barred "barred" "user is barred",
    NoSubscription "no-subscription" "no subscription",
    RoamingBarred "roaming-barred" "roaming not allowed",
    UnknownApn "unknown-apn" "APN not subscribed",
    WrongKey "wrong-key" "wrong key",
    OutOfSequence "out-of-sequence" "sequence number not accepted",
    BiddingDown "bidding-down" "bidding down",
    RegisteredElsewhere "registered-elsewhere" "registered at another server",
    NotRegistered "not-registered" "not registered",
    NoMobility "no-mobility" "no mobility service",
    WrongAddress "wrong-address" "home address not allowed",
    NoCredit "no-credit" "no credit",
    NoAccount "no-account" "no account",
    StoreFailed "store-failed" "the store cannot be used",
    UserChanged "user-changed" "another user on the same session",
    UnknownCa "unknown-ca" "unknown CA",
    CertificateExpired "certificate-expired" "certificate expired",
    CertificateNotYetValid "certificate-not-yet-valid" "certificate not yet valid",
    CertificateRevoked "certificate-revoked" "certificate revoked",
    CertificateName "certificate-name" "wrong name in certificate",
    BadCertificate "bad-certificate" "unusable certificate",
    TlsAlert "tls-alert" "TLS alert received",
    TlsFailed "tls-failed" "TLS failed",
    ProtocolError "protocol-error" "protocol error",
    AuthenticationRejected "authentication-rejected" "authentication rejected",
    AuthorizationRejected "authorization-rejected" "authorization rejected",
    NoCommonAlgorithm "no-common-algorithm" "no common algorithm",
    NoAnswer "no-answer" "no answer",
    SessionTimeout "session-timeout" "session timed out",
    UnknownSession "unknown-session" "unknown session",
    NoRoute "no-route" "no route",
    PeerUnreachable "peer-unreachable" "peer unreachable",
    LoopDetected "loop-detected" "routing loop",
    ServerError "server-error" "the server reported an error",
    Overloaded "overloaded" "overloaded",
    UnknownPeer "unknown-peer" "unknown peer",
    DuplicatePeer "duplicate-peer" "peer already connected",
    NoCommonApplication "no-common-application" "no common application",
    NoCommonSecurity "no-common-security" "no common security",
    InvalidMessage "invalid-message" "invalid message",
    Disconnected "disconnected" "disconnected",
    Deviation "deviation" "deviation from the standard",
    RejectedByRule "rejected-by-rule" "rejected by a rule",
    RatNotAllowed "rat-not-allowed" "access type not allowed",
    NotEnforceable "not-enforceable" "the granted VLAN or filter cannot be applied",
}

impl Reason {
    /// A refusal of this kind, with its particulars.
    pub fn because(self, detail: impl Into<String>) -> Refusal {
        Refusal { reason: self, detail: detail.into() }
    }
}

/// A reason, and what happened in this case.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason}: {detail}")]
pub struct Refusal {
    /// Its kind.
    pub reason: Reason,
    /// The particulars, for people. The wording may change.
    pub detail: String,
}

/// Why a datagram or a frame was dropped unanswered.
#[doc(hidden)]
pub trait Dropped: fmt::Display {
    /// The stable name used in JSON logs and metrics.
    fn code(&self) -> &'static str;
}
