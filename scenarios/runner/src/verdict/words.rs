//! The words that the rules share: the names of the parties, of the methods, and of the steps of a login.

use panalab_common::eap::Type;
use panalab_common::eap::trace::{TlsStage, Trace};
use panalab_common::tls::Side;

use crate::login::{Hop, Purpose};
use crate::scenario::format::Protocol;

/// One end of a hop, as in "the server 192.0.2.1:1812".
pub fn party(hop: &Hop, side: Side) -> String {
    let (role, address) = match (hop.protocol, side) {
        (Protocol::Eapol, Side::Client) => ("supplicant", hop.client),
        (Protocol::Eapol, Side::Server) => ("authenticator", hop.server),
        (Protocol::Pana, Side::Client) => ("PANA client", hop.client),
        (Protocol::Pana, Side::Server) => ("PANA agent", hop.server),
        (_, Side::Client) => ("client", hop.client),
        (_, Side::Server) if hop.purpose == Purpose::Subscriber => ("HSS", hop.server),
        (_, Side::Server) if hop.purpose == Purpose::Credit => ("credit server", hop.server),
        (_, Side::Server) => ("server", hop.server),
    };
    if address.is_group() { format!("the {role}") } else { format!("the {role} {address}") }
}

/// A text as the start of a sentence.
pub fn capital(text: &str) -> String {
    let mut letters = text.chars();
    letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).collect()
}

/// "a, b and c", with this word before the last item.
pub fn list(items: impl IntoIterator<Item = impl ToString>, conjunction: &str) -> String {
    let mut items = Vec::from_iter(items.into_iter().map(|item| item.to_string()));
    match items.pop() {
        Some(last) if items.is_empty() => last,
        Some(last) => format!("{} {conjunction} {last}", items.join(", ")),
        None => "nothing".into(),
    }
}

/// The method with its TLS version and its inner method, as far as those are known.
pub fn method_name(trace: &Trace) -> Option<String> {
    let name = trace.negotiation.method?.method_name();
    let details = trace
        .tunnel
        .iter()
        .flat_map(|tunnel| [tunnel.tls.version().map(|version| version.to_string()), tunnel.inner.method_name()]);
    let details = Vec::from_iter(details.flatten()).join(", ");
    Some(if details.is_empty() { name } else { format!("{name} ({details})") })
}

/// What the last message of `sender` on a hop was.
pub fn step(hop: &Hop, sender: Side) -> String {
    let (trace, negotiation) = (&hop.trace, &hop.trace.negotiation);
    let method = negotiation.method.or(negotiation.offered.last().copied()).map(Type::method_name);
    let words = match (hop.purpose, sender) {
        (Purpose::Capabilities, _) => "the Capabilities-Exchange-Request",
        (Purpose::Credit, _) => "the credit request",
        (Purpose::PdnConnection, _) => "the PDN gateway's request",
        (Purpose::Subscriber, _) => "the request for the subscriber's data",
        (_, Side::Client) if hop.eap_packets == 0 && hop.is_at_edge() => "the request to begin a login",
        (_, Side::Client) if hop.eap_packets == 0 => "the request",
        (_, Side::Server) if hop.eap_packets == 0 => "the challenge",
        (_, Side::Client) if negotiation.nak.is_some() && method.is_some() => "the Nak, which asks for another method",
        (_, Side::Client) if negotiation.method.is_none() => "the first request, with the identity",
        (_, Side::Server) if method.is_none() => "the request for the identity",
        (_, Side::Server) if negotiation.method.is_none() => {
            return format!("the proposal of {}", method.unwrap_or_default());
        }
        _ if let Some(words) = tls_step(trace, sender) => words,
        (_, Side::Client) => return format!("the {} response", method.unwrap_or_default()),
        (_, Side::Server) => return format!("the {} request", method.unwrap_or_default()),
    };
    if hop.is_at_edge() { words.replace("the first request, with the identity", "the identity") } else { words.into() }
}

fn tls_step(trace: &Trace, sender: Side) -> Option<&'static str> {
    let tunnel = trace.tunnel.as_ref()?;
    Some(match (tunnel.stage, sender) {
        (TlsStage::ClientHello, Side::Client) if tunnel.is_mid_flight(Side::Server) => {
            "the acknowledgement of a fragment of the server's certificates"
        }
        (TlsStage::ClientHello, Side::Server) => "a fragment of the server's certificates",
        (TlsStage::Start | TlsStage::ClientHello, _) => "the TLS ClientHello",
        (TlsStage::ServerHello, Side::Server) if tunnel.is_mid_flight(Side::Client) => {
            "the acknowledgement of a fragment of the client's certificates"
        }
        (TlsStage::ServerHello, Side::Server) => "the server's certificates",
        (TlsStage::ServerHello, Side::Client) if tunnel.is_mid_flight(Side::Client) => {
            "a fragment of the client's certificates"
        }
        (TlsStage::ServerHello, Side::Client) => "the reply to the server's certificates",
        (TlsStage::ClientFinished, _) => "the client's part of the TLS handshake",
        (TlsStage::Established, _) => "the end of the TLS handshake",
        (TlsStage::InnerMethod, _) if tunnel.method == Type::TLS => "the end of the TLS handshake",
        (TlsStage::InnerMethod, _) => "a message inside the tunnel",
    })
}
