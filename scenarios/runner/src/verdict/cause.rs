//! The cause of a failure, and how sure it is.

use panalab_common::refusal::Reason;

/// A cause is finer than a reason where a capture shows more than a node's log would.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Reason(Reason),
    WrongSecret,
    NoMessageAuthenticator,
    SilentServer,
    SilentClient,
    MessageNotTaken,
    LargePacketsLost,
    IncompleteCapture,
    NoCommonMethod,
    NoCommonTlsVersion,
    NoCommonCipherSuite,
    ClientHelloRefused,
    ClientCertificateRefused,
    RejectedAtIdentity,
    RejectedInTunnel,
    CredentialsRefused,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Certainty {
    /// The messages show the cause.
    Proved,
    /// The messages fit this cause best, and others are possible.
    Likely,
    Unknown,
}

/// Why a login failed.
#[derive(Clone, Debug)]
pub struct Diagnosis {
    pub cause: Cause,
    pub certainty: Certainty,
    /// What was seen and what follows from it, in whole sentences.
    pub detail: String,
    /// What to change, or where to look.
    pub cure: String,
    /// What to capture, or which flag to add, to learn more.
    pub next_capture: String,
    /// The frames that show the cause.
    pub evidence: Vec<usize>,
}

impl Cause {
    /// The stable name of the cause, and that of its reason in docs/reasons.md.
    pub fn names(self) -> (&'static str, &'static str) {
        let [no_answer, rejected, tls] =
            [Reason::NoAnswer, Reason::AuthenticationRejected, Reason::TlsFailed].map(Reason::code);
        match self {
            Self::Reason(reason) => (reason.code(), reason.code()),
            Self::WrongSecret => ("wrong-secret", "bad-auth"),
            Self::NoMessageAuthenticator => ("no-message-authenticator", "bad-auth"),
            Self::SilentServer => ("silent-server", no_answer),
            Self::SilentClient => ("silent-client", no_answer),
            Self::MessageNotTaken => ("message-not-taken", no_answer),
            Self::LargePacketsLost => ("large-packets-lost", no_answer),
            Self::IncompleteCapture => ("incomplete-capture", no_answer),
            Self::NoCommonMethod => ("no-common-method", Reason::MethodNotAllowed.code()),
            Self::NoCommonTlsVersion => ("no-common-tls-version", tls),
            Self::NoCommonCipherSuite => ("no-common-cipher-suite", tls),
            Self::ClientHelloRefused => ("client-hello-refused", tls),
            Self::ClientCertificateRefused => ("client-certificate-refused", rejected),
            Self::RejectedAtIdentity => ("rejected-at-identity", rejected),
            Self::RejectedInTunnel => ("rejected-in-tunnel", rejected),
            Self::CredentialsRefused => ("credentials-refused", rejected),
        }
    }

    pub fn proved(self, detail: impl Into<String>) -> Diagnosis {
        self.with(Certainty::Proved, detail)
    }

    pub fn likely(self, detail: impl Into<String>) -> Diagnosis {
        self.with(Certainty::Likely, detail)
    }

    pub fn with(self, certainty: Certainty, detail: impl Into<String>) -> Diagnosis {
        let (cure, next_capture, evidence) = Default::default();
        Diagnosis { cause: self, certainty, detail: detail.into(), cure, next_capture, evidence }
    }
}

impl Certainty {
    pub fn name(self) -> &'static str {
        match self {
            Self::Proved => "proved",
            Self::Likely => "likely",
            Self::Unknown => "unknown",
        }
    }
}

impl Diagnosis {
    pub fn cure(self, cure: impl Into<String>) -> Self {
        Self { cure: cure.into(), ..self }
    }

    pub fn next(self, next_capture: impl Into<String>) -> Self {
        Self { next_capture: next_capture.into(), ..self }
    }

    pub fn shown_by(mut self, frames: impl IntoIterator<Item = usize>) -> Self {
        self.evidence.extend(frames);
        self.evidence.sort_unstable();
        self.evidence.dedup();
        self
    }

    /// The diagnosis for a person: texts, each with its label.
    pub fn rows(&self) -> impl Iterator<Item = (&'static str, String)> {
        let (cause, reason) = self.cause.names();
        let label = if self.certainty == Certainty::Unknown { "cannot tell" } else { self.certainty.name() };
        let name = if cause == reason { cause.into() } else { format!("{cause} ({reason})") };
        let rows = [
            ("cause", name),
            (label, self.detail.clone()),
            ("cure", self.cure.clone()),
            ("next", self.next_capture.clone()),
        ];
        rows.into_iter().filter(|(_, text)| !text.is_empty())
    }

    /// Appends a sentence to the detail.
    pub fn and(mut self, sentence: impl AsRef<str>) -> Self {
        self.detail.extend([" ", sentence.as_ref()]);
        self
    }
}
