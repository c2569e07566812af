//! Commands, applications and results. The types and flags of AVPs are the dictionary's business.

use crate::refusal::Reason;

registry! {
    /// A command code, which a request shares with its answer.
    Command(u32) {
        CAPABILITIES_EXCHANGE = 257 "Capabilities-Exchange",
        RE_AUTH = 258 "Re-Auth",
        AA = 265 "AA",
        DIAMETER_EAP = 268 "Diameter-EAP",
        ACCOUNTING = 271 "Accounting",
        CREDIT_CONTROL = 272 "Credit-Control",
        ABORT_SESSION = 274 "Abort-Session",
        SESSION_TERMINATION = 275 "Session-Termination",
        DEVICE_WATCHDOG = 280 "Device-Watchdog",
        DISCONNECT_PEER = 282 "Disconnect-Peer",
        USER_AUTHORIZATION = 300 "User-Authorization",
        SERVER_ASSIGNMENT = 301 "Server-Assignment",
        LOCATION_INFO = 302 "Location-Info",
        MULTIMEDIA_AUTH = 303 "Multimedia-Auth",
        REGISTRATION_TERMINATION = 304 "Registration-Termination",
        PUSH_PROFILE = 305 "Push-Profile",
        MIP6 = 325 "MIP6",
        IKEV2_SK = 329 "IKEv2-SK",
    }
}

impl Command {
    /// Whether it concerns one link, and so is never routed.
    pub fn is_peer_to_peer(self) -> bool {
        [Self::CAPABILITIES_EXCHANGE, Self::DEVICE_WATCHDOG, Self::DISCONNECT_PEER].contains(&self)
    }
}

registry! {
    /// An application identifier.
    Application(u32) {
        COMMON = 0 "Common",
        NASREQ = 1 "NASREQ",
        ACCOUNTING = 3 "Base-Accounting",
        CREDIT = 4 "Credit-Control",
        EAP = 5 "EAP",
        MIP6_IKE = 7 "Mobile-IPv6-IKE",
        MIP6_AUTH = 8 "Mobile-IPv6-Auth",
        IKE_SK = 11 "IKE-SK",
        CX = 16_777_216 "Cx",
        SH = 16_777_217 "Sh",
        RX = 16_777_236 "Rx",
        GX = 16_777_238 "Gx",
        S6A = 16_777_251 "S6a",
        S13 = 16_777_252 "S13",
        STA = 16_777_250 "STa",
        SWM = 16_777_264 "SWm",
        SWX = 16_777_265 "SWx",
        S6B = 16_777_272 "S6b",
        RELAY = 0xffff_ffff "Relay",
    }
}

impl Application {
    /// Whether it is an interface to an HSS or an EIR. Those keep no session, and are named in a
    /// Vendor-Specific-Application-Id.
    pub fn is_of_hss(self) -> bool {
        [Self::SWX, Self::CX, Self::SH, Self::S6A, Self::S13].contains(&self)
    }

    /// Its number, and its name if it has one: `5 (EAP)`.
    pub fn numbered(self) -> String {
        self.name().map_or_else(|| self.0.to_string(), |name| format!("{} ({name})", self.0))
    }
}

registry! {
    /// Why a peer closes a link (RFC 6733 §5.4.3).
    DisconnectCause(u32) {
        REBOOTING = 0 "REBOOTING",
        BUSY = 1 "BUSY",
        DO_NOT_WANT_TO_TALK_TO_YOU = 2 "DO_NOT_WANT_TO_TALK_TO_YOU",
    }
}

registry! {
    /// The outcome of a request (RFC 6733 §7.1).
    ResultCode(u32) {
        MULTI_ROUND_AUTH = 1001 "DIAMETER_MULTI_ROUND_AUTH",
        SUCCESS = 2001 "DIAMETER_SUCCESS",
        LIMITED_SUCCESS = 2002 "DIAMETER_LIMITED_SUCCESS",
        SUCCESS_RELOCATE_HA = 2009 "DIAMETER_SUCCESS_RELOCATE_HA",
        COMMAND_UNSUPPORTED = 3001 "DIAMETER_COMMAND_UNSUPPORTED",
        UNABLE_TO_DELIVER = 3002 "DIAMETER_UNABLE_TO_DELIVER",
        REALM_NOT_SERVED = 3003 "DIAMETER_REALM_NOT_SERVED",
        TOO_BUSY = 3004 "DIAMETER_TOO_BUSY",
        LOOP_DETECTED = 3005 "DIAMETER_LOOP_DETECTED",
        REDIRECT_INDICATION = 3006 "DIAMETER_REDIRECT_INDICATION",
        APPLICATION_UNSUPPORTED = 3007 "DIAMETER_APPLICATION_UNSUPPORTED",
        INVALID_HDR_BITS = 3008 "DIAMETER_INVALID_HDR_BITS",
        INVALID_AVP_BITS = 3009 "DIAMETER_INVALID_AVP_BITS",
        UNKNOWN_PEER = 3010 "DIAMETER_UNKNOWN_PEER",
        AUTHENTICATION_REJECTED = 4001 "DIAMETER_AUTHENTICATION_REJECTED",
        OUT_OF_SPACE = 4002 "DIAMETER_OUT_OF_SPACE",
        ELECTION_LOST = 4003 "DIAMETER_ELECTION_LOST",
        END_USER_SERVICE_DENIED = 4010 "DIAMETER_END_USER_SERVICE_DENIED",
        CREDIT_CONTROL_NOT_APPLICABLE = 4011 "DIAMETER_CREDIT_CONTROL_NOT_APPLICABLE",
        CREDIT_LIMIT_REACHED = 4012 "DIAMETER_CREDIT_LIMIT_REACHED",
        AVP_UNSUPPORTED = 5001 "DIAMETER_AVP_UNSUPPORTED",
        UNKNOWN_SESSION_ID = 5002 "DIAMETER_UNKNOWN_SESSION_ID",
        AUTHORIZATION_REJECTED = 5003 "DIAMETER_AUTHORIZATION_REJECTED",
        INVALID_AVP_VALUE = 5004 "DIAMETER_INVALID_AVP_VALUE",
        MISSING_AVP = 5005 "DIAMETER_MISSING_AVP",
        RESOURCES_EXCEEDED = 5006 "DIAMETER_RESOURCES_EXCEEDED",
        CONTRADICTING_AVPS = 5007 "DIAMETER_CONTRADICTING_AVPS",
        AVP_NOT_ALLOWED = 5008 "DIAMETER_AVP_NOT_ALLOWED",
        AVP_OCCURS_TOO_MANY_TIMES = 5009 "DIAMETER_AVP_OCCURS_TOO_MANY_TIMES",
        NO_COMMON_APPLICATION = 5010 "DIAMETER_NO_COMMON_APPLICATION",
        UNSUPPORTED_VERSION = 5011 "DIAMETER_UNSUPPORTED_VERSION",
        UNABLE_TO_COMPLY = 5012 "DIAMETER_UNABLE_TO_COMPLY",
        INVALID_BIT_IN_HEADER = 5013 "DIAMETER_INVALID_BIT_IN_HEADER",
        INVALID_AVP_LENGTH = 5014 "DIAMETER_INVALID_AVP_LENGTH",
        INVALID_MESSAGE_LENGTH = 5015 "DIAMETER_INVALID_MESSAGE_LENGTH",
        INVALID_AVP_BIT_COMBO = 5016 "DIAMETER_INVALID_AVP_BIT_COMBO",
        NO_COMMON_SECURITY = 5017 "DIAMETER_NO_COMMON_SECURITY",
        USER_UNKNOWN = 5030 "DIAMETER_USER_UNKNOWN",
        RATING_FAILED = 5031 "DIAMETER_RATING_FAILED",
        MIP6_AUTH_MODE = 5041 "DIAMETER_ERROR_MIP6_AUTH_MODE",
    }
}

impl ResultCode {
    pub fn is_success(self) -> bool {
        self.0 / 1000 == 2
    }

    /// These, and normally only these, set the E bit (RFC 6733 §7.1.3).
    pub fn is_protocol_error(self) -> bool {
        self.0 / 1000 == 3
    }

    /// The kind of refusal that an answer with this code is.
    pub fn reason(self) -> Reason {
        match self {
            Self::UNABLE_TO_DELIVER => Reason::PeerUnreachable,
            Self::REALM_NOT_SERVED | Self::REDIRECT_INDICATION => Reason::NoRoute,
            Self::TOO_BUSY => Reason::Overloaded,
            Self::OUT_OF_SPACE => Reason::StoreFailed,
            Self::END_USER_SERVICE_DENIED | Self::CREDIT_LIMIT_REACHED => Reason::NoCredit,
            Self::USER_UNKNOWN => Reason::NoAccount,
            Self::LOOP_DETECTED => Reason::LoopDetected,
            Self::UNKNOWN_PEER => Reason::UnknownPeer,
            Self::AUTHENTICATION_REJECTED => Reason::AuthenticationRejected,
            Self::UNKNOWN_SESSION_ID => Reason::UnknownSession,
            Self::AUTHORIZATION_REJECTED => Reason::AuthorizationRejected,
            Self::NO_COMMON_APPLICATION | Self::APPLICATION_UNSUPPORTED => Reason::NoCommonApplication,
            Self::NO_COMMON_SECURITY => Reason::NoCommonSecurity,
            Self(3001 | 3008 | 3009 | 5001 | 5004 | 5005 | 5007..=5009 | 5011 | 5013..=5016) => Reason::InvalidMessage,
            _ => Reason::ServerError,
        }
    }
}

registry! {
    /// 3GPP's Experimental-Result-Code (TS 29.212 §5.5, 29.214 §5.5, 29.229 §6.2, 29.272 §7.4, 29.273 §10, 29.329 §6.2).
    Experimental(u32) {
        FIRST_REGISTRATION = 2001 "DIAMETER_FIRST_REGISTRATION",
        SUBSEQUENT_REGISTRATION = 2002 "DIAMETER_SUBSEQUENT_REGISTRATION",
        UNREGISTERED_SERVICE = 2003 "DIAMETER_UNREGISTERED_SERVICE",
        USER_DATA_NOT_AVAILABLE = 4100 "DIAMETER_USER_DATA_NOT_AVAILABLE",
        PRIOR_UPDATE_IN_PROGRESS = 4101 "DIAMETER_PRIOR_UPDATE_IN_PROGRESS",
        PCC_BEARER_EVENT = 4141 "DIAMETER_PCC_BEARER_EVENT",
        AN_GW_FAILED = 4143 "DIAMETER_AN_GW_FAILED",
        PENDING_TRANSACTION = 4144 "DIAMETER_PENDING_TRANSACTION",
        AUTHENTICATION_DATA_UNAVAILABLE = 4181 "DIAMETER_AUTHENTICATION_DATA_UNAVAILABLE",
        CAMEL_SUBSCRIPTION_PRESENT = 4182 "DIAMETER_ERROR_CAMEL_SUBSCRIPTION_PRESENT",
        REQUESTED_SERVICE_TEMPORARILY_NOT_AUTHORIZED = 4261 "REQUESTED_SERVICE_TEMPORARILY_NOT_AUTHORIZED",
        USER_UNKNOWN = 5001 "DIAMETER_ERROR_USER_UNKNOWN",
        IDENTITIES_DONT_MATCH = 5002 "DIAMETER_ERROR_IDENTITIES_DONT_MATCH",
        IDENTITY_NOT_REGISTERED = 5003 "DIAMETER_ERROR_IDENTITY_NOT_REGISTERED",
        ROAMING_NOT_ALLOWED = 5004 "DIAMETER_ERROR_ROAMING_NOT_ALLOWED",
        IDENTITY_ALREADY_REGISTERED = 5005 "DIAMETER_ERROR_IDENTITY_ALREADY_REGISTERED",
        AUTH_SCHEME_NOT_SUPPORTED = 5006 "DIAMETER_ERROR_AUTH_SCHEME_NOT_SUPPORTED",
        IN_ASSIGNMENT_TYPE = 5007 "DIAMETER_ERROR_IN_ASSIGNMENT_TYPE",
        TOO_MUCH_DATA = 5008 "DIAMETER_ERROR_TOO_MUCH_DATA",
        FEATURE_UNSUPPORTED = 5011 "DIAMETER_ERROR_FEATURE_UNSUPPORTED",
        INVALID_SERVICE_INFORMATION = 5061 "INVALID_SERVICE_INFORMATION",
        FILTER_RESTRICTIONS = 5062 "FILTER_RESTRICTIONS",
        REQUESTED_SERVICE_NOT_AUTHORIZED = 5063 "REQUESTED_SERVICE_NOT_AUTHORIZED",
        DUPLICATED_AF_SESSION = 5064 "DUPLICATED_AF_SESSION",
        IP_CAN_SESSION_NOT_AVAILABLE = 5065 "IP-CAN_SESSION_NOT_AVAILABLE",
        UNAUTHORIZED_NON_EMERGENCY_SESSION = 5066 "UNAUTHORIZED_NON_EMERGENCY_SESSION",
        UNAUTHORIZED_SPONSORED_DATA_CONNECTIVITY = 5067 "UNAUTHORIZED_SPONSORED_DATA_CONNECTIVITY",
        TEMPORARY_NETWORK_FAILURE = 5068 "TEMPORARY_NETWORK_FAILURE",
        USER_DATA_NOT_RECOGNIZED = 5100 "DIAMETER_ERROR_USER_DATA_NOT_RECOGNIZED",
        OPERATION_NOT_ALLOWED = 5101 "DIAMETER_ERROR_OPERATION_NOT_ALLOWED",
        USER_DATA_CANNOT_BE_READ = 5102 "DIAMETER_ERROR_USER_DATA_CANNOT_BE_READ",
        USER_DATA_CANNOT_BE_MODIFIED = 5103 "DIAMETER_ERROR_USER_DATA_CANNOT_BE_MODIFIED",
        USER_DATA_CANNOT_BE_NOTIFIED = 5104 "DIAMETER_ERROR_USER_DATA_CANNOT_BE_NOTIFIED",
        TRANSPARENT_DATA_OUT_OF_SYNC = 5105 "DIAMETER_ERROR_TRANSPARENT_DATA_OUT_OF_SYNC",
        SUBS_DATA_ABSENT = 5106 "DIAMETER_ERROR_SUBS_DATA_ABSENT",
        NO_SUBSCRIPTION_TO_DATA = 5107 "DIAMETER_ERROR_NO_SUBSCRIPTION_TO_DATA",
        DSAI_NOT_AVAILABLE = 5108 "DIAMETER_ERROR_DSAI_NOT_AVAILABLE",
        INITIAL_PARAMETERS = 5140 "DIAMETER_ERROR_INITIAL_PARAMETERS",
        TRIGGER_EVENT = 5141 "DIAMETER_ERROR_TRIGGER_EVENT",
        PCC_RULE_EVENT = 5142 "DIAMETER_PCC_RULE_EVENT",
        BEARER_NOT_AUTHORIZED = 5143 "DIAMETER_ERROR_BEARER_NOT_AUTHORIZED",
        TRAFFIC_MAPPING_INFO_REJECTED = 5144 "DIAMETER_ERROR_TRAFFIC_MAPPING_INFO_REJECTED",
        CONFLICTING_REQUEST = 5147 "DIAMETER_ERROR_CONFLICTING_REQUEST",
        ADC_RULE_EVENT = 5148 "DIAMETER_ADC_RULE_EVENT",
        NBIFOM_NOT_AUTHORIZED = 5149 "DIAMETER_ERROR_NBIFOM_NOT_AUTHORIZED",
        UNKNOWN_EPS_SUBSCRIPTION = 5420 "DIAMETER_ERROR_UNKNOWN_EPS_SUBSCRIPTION",
        RAT_NOT_ALLOWED = 5421 "DIAMETER_ERROR_RAT_NOT_ALLOWED",
        EQUIPMENT_UNKNOWN = 5422 "DIAMETER_ERROR_EQUIPMENT_UNKNOWN",
        UNKNOWN_SERVING_NODE = 5423 "DIAMETER_ERROR_UNKNOWN_SERVING_NODE",
        NO_NON_3GPP_SUBSCRIPTION = 5450 "DIAMETER_ERROR_USER_NO_NON_3GPP_SUBSCRIPTION",
        NO_APN_SUBSCRIPTION = 5451 "DIAMETER_ERROR_USER_NO_APN_SUBSCRIPTION",
        RAT_TYPE_NOT_ALLOWED = 5452 "DIAMETER_ERROR_RAT_TYPE_NOT_ALLOWED",
        LATE_OVERLAPPING_REQUEST = 5453 "DIAMETER_ERROR_LATE_OVERLAPPING_REQUEST",
        TIMED_OUT_REQUEST = 5454 "DIAMETER_ERROR_TIMED_OUT_REQUEST",
    }
}

impl Experimental {
    pub const VENDOR: u32 = 10_415;
    const REASONS: [(Self, Reason); 9] = [
        (Self::USER_UNKNOWN, Reason::UnknownUser),
        (Self::IDENTITIES_DONT_MATCH, Reason::UserChanged),
        (Self::IDENTITY_NOT_REGISTERED, Reason::NotRegistered),
        (Self::ROAMING_NOT_ALLOWED, Reason::RoamingBarred),
        (Self::IDENTITY_ALREADY_REGISTERED, Reason::RegisteredElsewhere),
        (Self::AUTH_SCHEME_NOT_SUPPORTED, Reason::MethodNotAllowed),
        (Self::NO_NON_3GPP_SUBSCRIPTION, Reason::NoSubscription),
        (Self::NO_APN_SUBSCRIPTION, Reason::UnknownApn),
        (Self::RAT_TYPE_NOT_ALLOWED, Reason::RatNotAllowed),
    ];

    /// The kind of refusal that an answer with this code is.
    pub fn reason(self) -> Reason {
        Self::REASONS.iter().find(|(code, _)| *code == self).map_or(Reason::ServerError, |(_, reason)| *reason)
    }

    pub fn of(reason: Reason) -> Option<Self> {
        Self::REASONS.iter().find(|(_, known)| *known == reason).map(|(code, _)| *code)
    }
}

/// How a request came out. The two kinds of code use the same numbers for different things.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Base(ResultCode),
    Experimental(Experimental),
}

impl From<ResultCode> for Status {
    fn from(code: ResultCode) -> Self {
        Self::Base(code)
    }
}

impl From<Experimental> for Status {
    fn from(code: Experimental) -> Self {
        Self::Experimental(code)
    }
}

impl Status {
    pub fn reason(self) -> Reason {
        match self {
            Self::Base(code) => code.reason(),
            Self::Experimental(code) => code.reason(),
        }
    }
}

impl std::fmt::Display for Status {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (number, name) = match self {
            Self::Base(code) => (code.0, code.name()),
            Self::Experimental(code) => (code.0, code.name()),
        };
        write!(f, "{number}{}", name.map(|name| format!(" {name}")).unwrap_or_default())
    }
}
