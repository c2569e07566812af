//! Follows the TLS connection of EAP-TLS, TTLS, PEAP, EAP-FAST or TEAP.

use rustls::{AlertDescription, HandshakeType};

use super::{InFrame, InnerTrace, Observation, Revealed};
use crate::eap::Type;
use crate::eap::method::tls::fragment::{Fragment, MAX_FLIGHT, MORE, START};
use crate::explain::Field;
use crate::tls::{Content, Session, Side, Version};

pub struct TunnelTrace {
    pub method: Type,
    pub tls: Session,
    pub stage: TlsStage,
    /// The DER of each side's certificates, by [`Side`], if its Certificate message could be read.
    pub chains: [Option<InFrame<Vec<Vec<u8>>>>; 2],
    /// The CAs that the server has named when it asked for the client's certificate.
    pub authorities: Vec<String>,
    /// The first alert other than close_notify, and its sender. An alert that could not be decrypted is `None`.
    pub alert: Option<InFrame<(Side, Option<AlertDescription>)>>,
    /// How many EAP packets the server's first flight took, and the size of the largest.
    pub server_flight: (usize, usize),
    /// Some records could not be decrypted.
    pub has_hidden_records: bool,
    pub inner: InnerTrace,
    /// Each side's fragments so far, and how many there are.
    flights: [(Vec<u8>, usize); 2],
}

/// How far the handshake has come. Each stage is named for the last flight that was complete.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum TlsStage {
    Start,
    ClientHello,
    ServerHello,
    ClientFinished,
    /// The server has gone on after the client's Finished.
    Established,
    /// The client has sent application data.
    InnerMethod,
}

impl TunnelTrace {
    pub(super) fn new(method: Type) -> Self {
        let (tls, chains, authorities, alert, server_flight, inner, flights) = Default::default();
        Self {
            method,
            tls,
            stage: TlsStage::Start,
            chains,
            authorities,
            alert,
            server_flight,
            has_hidden_records: false,
            inner,
            flights,
        }
    }

    /// Whether a side has sent a part of a flight, and not yet the rest.
    pub fn is_mid_flight(&self, side: Side) -> bool {
        self.flights[side as usize].1 > 0
    }

    pub(super) fn add(&mut self, side: Side, data: &[u8], observation: Observation<'_>) -> Option<Revealed> {
        let fragment =
            Fragment::parse(data).filter(|fragment| fragment.flags & START == 0 && !fragment.data.is_empty())?;
        if side == Side::Server && self.stage == TlsStage::ClientHello {
            self.server_flight = (self.flights[side as usize].1 + 1, self.server_flight.1.max(fragment.data.len()));
        }
        let (flight, fragments) = &mut self.flights[side as usize];
        flight.extend(fragment.data.iter().take(MAX_FLIGHT.saturating_sub(flight.len())));
        *fragments += 1;
        if fragment.flags & MORE != 0 {
            return None;
        }
        let (flight, fragments) = std::mem::take(&mut self.flights[side as usize]);
        let mut contents = self.tls.add(side, &flight, observation.keys);
        // TLS 1.3 hides a record's type, and after the handshake PEAP sends packets that have the size of an alert.
        let is_at_certificates =
            self.stage == if side == Side::Client { TlsStage::ServerHello } else { TlsStage::ClientFinished };
        if self.tls.version() == Some(Version::TLS_1_3) && !is_at_certificates {
            for content in &mut contents {
                if let Content::Encrypted { is_alert, .. } = content {
                    *is_alert = false;
                }
            }
        }
        self.advance(side, &contents);
        let (mut names, mut fields) = (Vec::new(), Vec::new());
        for content in &contents {
            let inside = self.note(side, content, observation);
            if observation.fields.is_some() {
                let field = self.tls.explain(content);
                let (name, members) = inside.unwrap_or_else(|| (field.value.clone(), field.fields.clone()));
                names.push(name);
                fields.push(field.holding(members));
            }
        }
        names.dedup();
        // The packet's own fields already show a flight that is in one piece and in the clear.
        let is_decrypted = || {
            crate::tls::explain(&flight).iter().map(|field| &field.value).ne(fields.iter().map(|field| &field.value))
        };
        (!fields.is_empty() && (fragments > 1 || is_decrypted())).then(|| Revealed {
            summary: names.join(", "),
            field: Field::new("TLS-Flight", format!("{} bytes", flight.len()))
                .meaning((fragments > 1).then(|| format!("from {fragments} fragments")))
                .holding(fields),
        })
    }

    fn advance(&mut self, side: Side, contents: &[Content]) {
        let has = |wanted: fn(&Content) -> bool| contents.iter().any(wanted);
        if has(|content| matches!(content, Content::Alert(_) | Content::Encrypted { is_alert: true, .. })) {
            return;
        }
        let has_data = has(|content| matches!(content, Content::Data(_) | Content::Encrypted { is_data: true, .. }));
        let is_tls13 = self.tls.version() == Some(Version::TLS_1_3);
        self.stage = match (side, self.stage) {
            (Side::Client, TlsStage::Start) if self.tls.client_hello.is_some() => TlsStage::ClientHello,
            (Side::Server, TlsStage::ClientHello) if self.tls.server_hello.is_some() => TlsStage::ServerHello,
            (Side::Client, _) if has_data => TlsStage::InnerMethod,
            (Side::Client, TlsStage::ServerHello) => TlsStage::ClientFinished,
            (Side::Server, TlsStage::ClientFinished) => TlsStage::Established,
            // TLS 1.3 hides the content type, but after the handshake a client sends only data and alerts.
            (Side::Client, TlsStage::ClientFinished | TlsStage::Established) if is_tls13 => TlsStage::InnerMethod,
            (_, stage) => stage,
        };
    }

    /// Records the facts in one content. For application data, returns a summary and the fields.
    fn note(&mut self, side: Side, content: &Content, observation: Observation<'_>) -> Option<(String, Vec<Field>)> {
        let frame = observation.frame;
        match content {
            Content::Handshake(HandshakeType::Certificate, body) => {
                let value = self.tls.certificates(body).into_iter().map(<[u8]>::to_vec).collect();
                self.chains[side as usize] = Some(InFrame { frame, value });
            }
            Content::Handshake(HandshakeType::CertificateRequest, body) => {
                self.authorities = self.tls.authorities(body)
            }
            Content::Alert(alert) if *alert != AlertDescription::CloseNotify => {
                _ = self.alert.get_or_insert(InFrame { frame, value: (side, Some(*alert)) })
            }
            Content::Encrypted { is_alert, .. } => {
                self.has_hidden_records = true;
                if *is_alert {
                    self.alert.get_or_insert(InFrame { frame, value: (side, None) });
                }
            }
            Content::Data(data) => return self.inner.add(self.method, side, data, observation),
            _ => {}
        }
        None
    }
}
