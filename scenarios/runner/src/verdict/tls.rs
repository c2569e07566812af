//! The rules for TLS: alerts, handshakes that end without one, and rejections inside a tunnel.

use panalab_common::eap::Type;
use panalab_common::eap::trace::{TlsStage, TunnelTrace};
use panalab_common::pki::Date;
use panalab_common::refusal::Reason;
use panalab_common::tls::{Alert, Side, Version, alert_name, suite_name};

use super::certificates::{self, chain, owner_name};
use super::method::{PASSWORD_CURE, no_common_method};
use super::words::{capital, list};
use super::{Cause, Certainty, Diagnosis, Evidence};

const KEY_LOG: &str =
    "Give the TLS secrets with --keylog, or capture a login with TLS 1.2, which sends certificates in the clear.";
const INNER_KEY_LOG: &str = "Give the TLS secrets with --keylog, to see the inner method.";
const VERSION_CURE: &str = "Allow the same TLS version at both ends: 1.2 or 1.3.";
const SUITE_CURE: &str =
    "Compare the cipher suites and the curves at both ends, and check that the suites fit the server's kind of key.";

/// A tunnel, and the time at which its certificates are judged.
#[derive(Clone, Copy)]
struct Handshake<'a> {
    tunnel: &'a TunnelTrace,
    now: Date,
}

pub(super) fn alert(evidence: &Evidence<'_>) -> Option<Diagnosis> {
    let hop = evidence
        .login
        .access_hops()
        .find(|hop| hop.trace.tunnel.as_ref().is_some_and(|tunnel| tunnel.alert.is_some()))?;
    let handshake = Handshake { tunnel: hop.trace.tunnel.as_ref()?, now: Date::of(hop.first.time) };
    let alert = handshake.tunnel.alert.as_ref()?;
    let (sender, description) = alert.value;
    let owner = if sender == Side::Client { Side::Server } else { Side::Client };
    let diagnosis = match (description, handshake.tunnel.stage) {
        (Some(description), TlsStage::Start | TlsStage::ClientHello) => handshake.alert_at_hello(sender, description),
        (Some(description), _) => handshake.alert_at_certificate(sender, owner, description),
        (None, _) => handshake.encrypted_alert(sender, owner)?,
    };
    Some(diagnosis.shown_by([alert.frame]))
}

/// For a TLS method that was rejected without an alert.
pub(super) fn rejected(evidence: &Evidence<'_>) -> Option<Diagnosis> {
    let hop = Some(evidence.fullest).filter(|hop| !hop.has_gaps && hop.trace.negotiation.nak.is_none())?;
    let (tunnel, rejection) = (hop.trace.tunnel.as_deref()?, capital(&evidence.rejection()));
    let handshake = Handshake { tunnel, now: Date::of(hop.first.time) };
    // Under TLS 1.3, a TTLS client may send its credentials with its Finished.
    let may_have_credentials = tunnel.method == Type::TTLS && tunnel.tls.version() == Some(Version::TLS_1_3);
    let diagnosis = match tunnel.stage {
        TlsStage::ClientHello if tunnel.server_flight.0 == 0 => {
            handshake.refused_hello(&format!("{rejection} to the ClientHello, without an alert."))
        }
        TlsStage::ClientFinished if tunnel.method == Type::TLS => {
            handshake.refused_client(&format!("{rejection} to the client's certificates, without an alert."))
        }
        TlsStage::Established | TlsStage::InnerMethod if tunnel.method == Type::TLS => {
            let detail =
                format!("The TLS handshake succeeded, so both certificates were accepted. {rejection} after that.");
            Cause::from(Reason::AuthorizationRejected)
                .likely(detail)
                .cure("Check that the server's policy admits the name in the client's certificate.")
        }
        TlsStage::Established | TlsStage::InnerMethod => inside(tunnel, &rejection),
        TlsStage::ClientFinished if may_have_credentials && tunnel.has_hidden_records => Cause::from(Reason::AuthenticationRejected)
            .with(Certainty::Unknown, format!("{rejection} to the client's first encrypted records. If those had the credentials, the password is probably wrong. Otherwise the server wanted a client certificate."))
            .cure("Read the server's log.")
            .next(INNER_KEY_LOG),
        stage => {
            let detail = format!("{rejection} during the TLS handshake, and neither end sent an alert.");
            let of_server = (stage == TlsStage::ServerHello).then(|| server_fault(tunnel, hop.first.time)).flatten();
            let of_client = (stage == TlsStage::ClientFinished && tunnel.chains[Side::Client as usize].is_some())
                .then(|| handshake.refused_client(&detail));
            of_server.map(|fault| fault.and(&detail)).or(of_client).unwrap_or_else(|| {
                Cause::from(Reason::TlsFailed).with(Certainty::Unknown, detail).cure("Read the logs of both ends.")
            })
        }
    };
    Some(diagnosis.shown_by(hop.step.map(|step| step.at.frame)))
}

/// A fault in the server's certificates for which a client may have left without a word.
pub(super) fn server_fault(tunnel: &TunnelTrace, time: std::time::Duration) -> Option<Diagnosis> {
    Handshake { tunnel, now: Date::of(time) }.visible_fault(Side::Server)
}

fn inside(tunnel: &TunnelTrace, rejection: &str) -> Diagnosis {
    let (inner, method) = (&tunnel.inner, tunnel.method.method_name());
    let user = inner.negotiation.identity.as_deref().unwrap_or("the user");
    let lead = format!("The {method} tunnel was set up, so the client has accepted the server.");
    let diagnosis = match (inner.method_name(), inner.failure.as_ref().map(|failure| failure.value)) {
        _ if let Some(diagnosis) = no_common_method(&inner.negotiation, "Inside the tunnel, ") => return diagnosis,
        _ if tunnel.has_hidden_records => Cause::RejectedInTunnel
            .proved(format!("{lead} {rejection} after the exchange inside the tunnel. Most often the password is wrong; the user or the inner method may also be unknown."))
            .cure(PASSWORD_CURE)
            .next(INNER_KEY_LOG),
        (_, Some(Side::Client)) => Cause::RejectedInTunnel
            .proved(format!("{lead} Inside the tunnel, the client reported a failure, as it does when cryptobinding is missing or wrong."))
            .cure("Compare the PEAP version and the cryptobinding setting at both ends."),
        (Some(name), _) if inner.is_password_accepted => Cause::from(Reason::AuthorizationRejected)
            .likely(format!("Inside the tunnel, the server accepted the {name} password of {user}. {rejection} after that."))
            .cure("Read the server's log, and check its policy for this user."),
        (Some(name), _) => Cause::RejectedInTunnel
            .proved(format!("{lead} Inside the tunnel, the server rejected the {name} credentials of {user}. Most often the password is wrong or the user is unknown."))
            .cure(PASSWORD_CURE),
        (None, _) => Cause::RejectedInTunnel
            .proved(format!("{lead} Inside the tunnel, the server rejected {user} before any inner method began. The user is probably unknown."))
            .cure("Check the inner identity and its realm."),
    };
    diagnosis.shown_by(inner.failure.iter().map(|failure| failure.frame))
}

impl Handshake<'_> {
    fn alert_at_hello(self, sender: Side, alert: Alert) -> Diagnosis {
        let seen = format!("The {} sent the TLS alert {}.", owner_name(sender), alert_name(alert));
        match alert {
            Alert::ProtocolVersion => self.no_common_version(&seen),
            Alert::HandshakeFailure | Alert::InsufficientSecurity if !self.is_old_client() => {
                Cause::NoCommonCipherSuite
                    .proved(format!(
                        "The two ends have no cipher suite, curve or signature scheme in common. {} {seen}",
                        self.offer()
                    ))
                    .cure(SUITE_CURE)
            }
            _ => self.refused_hello(&seen),
        }
    }

    /// `owner` is the side whose certificates the sender of the alert has just received.
    fn alert_at_certificate(self, sender: Side, owner: Side, alert: Alert) -> Diagnosis {
        let (judge, whose, chain) = (owner_name(sender), owner_name(owner), chain(self.tunnel, owner));
        let seen = format!("The {judge} sent the TLS alert {}.", alert_name(alert));
        let (dates, fault) = (
            chain.as_ref().and_then(|chain| certificates::out_of_date(chain, owner, self.now)),
            self.visible_fault(owner),
        );
        let issuer = chain.as_ref().and_then(|chain| certificates::issuer(chain, owner));
        let is_at_certificate =
            self.tunnel.stage <= if sender == Side::Client { TlsStage::ServerHello } else { TlsStage::ClientFinished };
        let proved = |diagnosis: Diagnosis| Diagnosis { certainty: Certainty::Proved, ..diagnosis }.and(&seen);
        let trust =
            format!("Install the {whose}'s CA at the {judge}, or make the {whose} send its intermediate certificates.");
        let diagnosis = match alert {
            Alert::ProtocolVersion => return self.no_common_version(&seen),
            Alert::UnknownCA => {
                let diagnosis = Cause::from(Reason::UnknownCa).proved(format!("The {judge} does not trust the CA of the {whose}'s certificate. {seen}")).cure(trust);
                issuer.into_iter().chain(dates.map(|dates| dates.detail)).fold(diagnosis, Diagnosis::and)
            }
            Alert::CertificateExpired if let Some(dates) = dates => proved(dates),
            Alert::CertificateExpired if chain.is_some() => Cause::from(Reason::CertificateExpired)
                .likely(format!("{seen} The {whose}'s certificates were valid at {}, so the {judge}'s clock is wrong, or its copy of the CA or a revocation list has expired.", self.now))
                .cure(format!("Check the {judge}'s clock, and the dates of its CA.")),
            Alert::CertificateExpired => Cause::from(Reason::CertificateExpired).proved(format!("The {judge} finds the {whose}'s certificate out of date. {seen}")).cure("Check the certificate's dates, and both clocks."),
            Alert::CertificateRevoked => Cause::from(Reason::CertificateRevoked).proved(format!("The {whose}'s certificate is revoked. {seen}")).cure("Issue a new certificate."),
            Alert::BadCertificateStatusResponse => Cause::from(Reason::TlsAlert).proved(format!("The {judge} requires a valid OCSP response with the {whose}'s certificate, and got none. {seen}")).cure(format!("Turn on OCSP stapling at the {whose}, or do not require it at the {judge}.")),
            Alert::CertificateRequired => return no_client_certificate(&seen),
            _ if !is_at_certificate => return Cause::from(Reason::TlsAlert).proved(format!("The tunnel was set up. {seen}")).cure(format!("Read the {judge}'s log.")),
            _ if chain.as_ref().is_some_and(Vec::is_empty) => return no_client_certificate(&seen),
            Alert::BadCertificate | Alert::UnsupportedCertificate if let Some(fault) = fault => proved(fault),
            _ if let Some(fault) = fault => fault.and(&seen),
            Alert::UnsupportedCertificate => Cause::from(Reason::BadCertificate).proved(format!("The {whose}'s certificate is not of a kind or for a use that the {judge} takes. {seen}")).cure("Check the certificate's extended key usage."),
            Alert::DecryptError => Cause::from(Reason::UnknownCa).likely(format!("{seen} A signature did not verify, so the {judge} probably has another CA of the same name as the {whose}'s.")).cure(trust),
            // wpa_supplicant sends internal_error when it refuses the name, Windows access_denied, and most others bad_certificate.
            Alert::InternalError | Alert::AccessDenied | Alert::BadCertificate if sender == Side::Client && (chain.is_some() || alert != Alert::BadCertificate) => {
                let names = chain.as_ref().and_then(|chain| chain.first()).map(|own| format!(" The certificate is in date, and names {}.", own.names));
                Cause::from(Reason::CertificateName)
                    .likely(format!("The client refused the server's certificate, probably because the client expects another name. {seen}{}", names.unwrap_or_default()))
                    .cure("Compare the server name in the client's profile with the names in the certificate.")
            }
            Alert::HandshakeFailure | Alert::InsufficientSecurity | Alert::IllegalParameter if sender == Side::Client => Cause::from(Reason::TlsFailed)
                .proved(format!("The client refused the server's choice of {}, or the server's key. {seen}", self.choice()))
                .cure(SUITE_CURE),
            _ => Cause::from(Reason::TlsAlert).with(Certainty::Unknown, format!("The {judge} refused the {whose}'s certificate or its proof, and does not say why. {seen}")).cure(format!("Read the {judge}'s log.")),
        };
        let frame = self.tunnel.chains[owner as usize].as_ref().map(|chain| chain.frame);
        if frame.is_some() { diagnosis.shown_by(frame) } else { diagnosis.next(KEY_LOG) }
    }

    /// `None` for an alert after the handshake, which is most often a close_notify.
    fn encrypted_alert(self, sender: Side, owner: Side) -> Option<Diagnosis> {
        let (judge, whose) = (owner_name(sender), owner_name(owner));
        let detail = format!(
            "The {judge} answered the {whose}'s certificates with an encrypted TLS alert. The certificate may have an unknown CA, be out of date, or have a wrong name."
        );
        let cause = if sender == Side::Server { Cause::ClientCertificateRefused } else { Reason::TlsAlert.into() };
        (self.tunnel.stage <= TlsStage::ClientFinished)
            .then(|| cause.with(Certainty::Unknown, detail).cure(format!("Read the {judge}'s log.")).next(KEY_LOG))
    }

    /// The server has ended the login at the ClientHello, and has not said why.
    fn refused_hello(self, seen: &str) -> Diagnosis {
        let hello = self.tunnel.tls.client_hello.as_ref();
        let names = Vec::from_iter(hello.iter().flat_map(|hello| &hello.suites).map(|suite| suite_name(*suite)));
        // Nearly every server takes an ECDHE suite with AES-GCM that fits its kind of key.
        let offers = |kind: &str| names.iter().any(|name| name.contains(kind) && name.contains("GCM"));
        let (has_rsa, has_ecdsa) = (offers("ECDHE_RSA"), offers("ECDHE_ECDSA"));
        let has_tls_13 = hello.is_some_and(|hello| hello.versions.contains(&Version::TLS_1_3));
        if self.is_old_client() {
            return Diagnosis { certainty: Certainty::Likely, ..self.no_common_version(seen) };
        } else if !has_tls_13 && has_rsa && has_ecdsa {
            return Cause::NoCommonTlsVersion
                .likely(format!(
                    "The server probably requires TLS 1.3. The client offered {}, with the usual cipher suites. {seen}",
                    self.versions()
                ))
                .cure(VERSION_CURE)
                .next("If the server allows TLS 1.2, compare the cipher suites and the curves, and read its log.");
        } else if !has_tls_13 && hello.is_some() {
            return Cause::NoCommonCipherSuite
                .likely(format!("The two ends probably have no cipher suite in common. {} {seen}", self.offer()))
                .cure(SUITE_CURE)
                .next("Check too that the server allows TLS 1.2.");
        }
        Cause::ClientHelloRefused
            .likely(format!(
                "The two ends probably have no TLS version or cipher suite in common. {} {seen}",
                self.offer()
            ))
            .cure(
                "Compare the TLS versions and the cipher suites at both ends. The server's log says which is at fault.",
            )
    }

    /// The server has ended the login at the client's certificates, and has not said why.
    fn refused_client(self, seen: &str) -> Diagnosis {
        let (chain, authorities) = (chain(self.tunnel, Side::Client), &self.tunnel.authorities);
        let diagnosis = match chain.as_deref() {
            Some([]) => no_client_certificate(seen),
            Some(chain) if certificates::is_foreign(chain, authorities) => Cause::from(Reason::UnknownCa)
                .likely(format!("The server takes certificates from {}.", list(authorities.iter().take(4).map(|name| format!("\"{name}\"")), "or")))
                .and(certificates::issuer(chain, Side::Client).unwrap_or_default())
                .and(seen)
                .cure("Install the client's CA at the server, or make the client send its intermediate certificates."),
            _ if let Some(fault) = self.visible_fault(Side::Client) => fault.and(seen),
            chain => Cause::ClientCertificateRefused
                .with(Certainty::Unknown, format!("{seen} The certificate may have an unknown CA, be {}, or have a name that the server does not admit.", if chain.is_some() { "revoked" } else { "out of date or revoked" }))
                .cure("Read the server's log.")
                .next(if chain.is_some() { "" } else { KEY_LOG }),
        };
        diagnosis.shown_by(self.tunnel.chains[Side::Client as usize].iter().map(|chain| chain.frame))
    }

    fn visible_fault(self, owner: Side) -> Option<Diagnosis> {
        let chain = chain(self.tunnel, owner)?;
        let fault =
            certificates::out_of_date(&chain, owner, self.now).or_else(|| certificates::unfit(&chain, owner))?;
        Some(fault.shown_by(self.tunnel.chains[owner as usize].iter().map(|chain| chain.frame)))
    }

    fn no_common_version(self, seen: &str) -> Diagnosis {
        let choice =
            self.tunnel.tls.version().map(|version| format!(" The server chose {version}.")).unwrap_or_default();
        Cause::NoCommonTlsVersion
            .proved(format!(
                "The two ends have no TLS version in common. The client offered {}.{choice} {seen}",
                self.versions()
            ))
            .cure(VERSION_CURE)
    }

    fn is_old_client(self) -> bool {
        self.tunnel
            .tls
            .client_hello
            .as_ref()
            .is_some_and(|hello| hello.versions.iter().all(|version| *version < Version::TLS_1_2))
    }

    fn versions(self) -> String {
        match self.tunnel.tls.client_hello.as_ref().map(|hello| &hello.versions[..]) {
            Some([highest]) if *highest < Version::TLS_1_3 => format!("{highest} at most"),
            versions => list(versions.unwrap_or_default(), "and"),
        }
    }

    fn offer(self) -> String {
        const NAMED: usize = 3;
        const RENEGOTIATION_SIGNAL: u16 = 0x00ff;
        let suites = Vec::from_iter(
            self.tunnel
                .tls
                .client_hello
                .iter()
                .flat_map(|hello| &hello.suites)
                .filter(|suite| **suite != RENEGOTIATION_SIGNAL),
        );
        let more = (suites.len() > NAMED).then(|| format!("{} more suites", suites.len() - NAMED));
        format!(
            "The client offered {}, with {}.",
            self.versions(),
            list(suites.iter().take(NAMED).map(|suite| suite_name(**suite)).chain(more), "and")
        )
    }

    fn choice(self) -> String {
        self.tunnel
            .tls
            .server_hello
            .as_ref()
            .map(|hello| format!("{} with {}", hello.version, suite_name(hello.suite)))
            .unwrap_or_default()
    }
}

fn no_client_certificate(seen: &str) -> Diagnosis {
    Cause::from(Reason::BadCertificate)
        .proved(format!("The server asked for a certificate, and the client sent none. {seen}"))
        .cure("Give the client a certificate from a CA that the server names.")
}
