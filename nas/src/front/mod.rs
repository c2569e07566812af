//! The fronts, which are the client-facing protocols. A front carries EAP packets and results, and knows no EAP method.

mod eapol;
mod mobility;
mod pana;
mod radius;
mod set;

use std::net::SocketAddr;
use std::task::{Context, Poll};
use std::time::Instant;

use panalab_common::access::{Addresses, AttributeList, SessionLifetimes, TerminationCause};
use panalab_common::deviation::Tolerance;
use panalab_common::mobility::home_agent::{Association, Claim, Proof};
use panalab_common::ops::metrics::Counters;
use panalab_common::radius::{Client, ClientId};
use panalab_common::refusal::Refusal;
use panalab_common::secret::Secret;

use crate::vocabulary::{BindingGrant, DynAuthError, HeldClients, Order, Subject, Transmission};

pub use radius::AccountingRequest;
pub use set::Fronts;

/// What happened in one session.
#[derive(Debug)]
pub enum Event {
    /// An authentication or re-authentication begins, and the NAS must send the Identity request.
    Authenticate,
    /// An authentication begins, and the server must send the first EAP request.
    AskServer,
    /// An authentication begins with this Identity response, which the front or an access point has asked for.
    Identified(Vec<u8>),
    Eap(Vec<u8>),
    /// A login without EAP begins. [`Front::request`] has its name and its password.
    NonEapLogin,
    /// The next request of a login without EAP, which answers a server's challenge.
    NonEapResponse,
    /// A Mobile IPv6 binding needs authorization. No EAP is involved.
    Authorize(Box<(Claim, Option<Proof>)>),
    Established,
    /// The client has moved away from this address.
    Moved(SocketAddr),
    Pong,
    /// The outcome of the order with this ticket.
    OrderFinished(u64, Result<(), DynAuthError>),
    /// The last event of a session.
    Ended(End),
}

/// Why a session ended.
#[derive(Debug, PartialEq, Eq)]
pub enum End {
    Left,
    /// The client has begun another session.
    Replaced,
    /// The mobile node has moved to the home agent that the server assigned.
    Relocated,
    Terminated,
    Rejected,
    Expired,
    Failed(Refusal),
    /// The access point no longer knows the session.
    Forgotten,
}

#[derive(PartialEq, Eq)]
pub enum OrderProgress {
    Finished,
    /// [`Event::OrderFinished`] will follow.
    Pending,
}

/// What a front needs from a server's accept.
pub struct Acceptance<'a> {
    pub eap: Vec<u8>,
    pub user: &'a str,
    pub msk: Option<Secret>,
    pub lifetimes: SessionLifetimes,
}

pub trait Front {
    fn poll_readable(&mut self, context: &mut Context<'_>) -> Poll<()>;

    /// Takes in what is waiting at its sockets.
    fn receive(&mut self);

    /// Messages are only queued here. [`Self::flush`] sends them.
    fn next_event(&mut self, now: Instant) -> Option<(u32, Event)>;

    /// Sends the queued messages, except those to the clients in `held`.
    fn flush(&mut self, now: Instant, held: &HeldClients);

    fn deadline(&self) -> Option<Instant>;

    fn expire(&mut self, now: Instant);

    /// Only a front that carries EAP implements this and [`Self::accept`].
    fn send_eap(&mut self, _now: Instant, _number: u32, _packet: Vec<u8>, _transmission: Transmission) {}

    /// The attributes of the access point's request that awaits its answer. Only a proxy implements this and the next.
    fn request(&self, _number: u32) -> Option<&AttributeList> {
        None
    }
    /// Gives the server's attributes to the challenge, the accept or the reject that comes next.
    fn add_to_answer(&mut self, _number: u32, _attributes: AttributeList) {}

    /// The client's last EAP packet was no valid response, and was discarded.
    fn note_invalid_eap(&mut self, _now: Instant, _number: u32) {}
    fn accept(&mut self, _now: Instant, _number: u32, _acceptance: Acceptance<'_>) {}

    fn reject(&mut self, now: Instant, number: u32, eap: Option<Vec<u8>>, refusal: &Refusal);

    /// Ends a session at once.
    fn terminate(&mut self, now: Instant, number: u32);

    /// `ticket` identifies the order in [`Event::OrderFinished`].
    fn order(&mut self, now: Instant, number: u32, order: Order, ticket: u64) -> OrderProgress;

    fn refuse_new_sessions(&mut self);
    /// How many sessions still exchange messages with their clients. A graceful shutdown waits for those.
    fn active_sessions(&self) -> usize {
        0
    }
    /// Returns false if the protocol has no ping. Otherwise [`Event::Pong`] or [`Event::Ended`] will follow.
    fn ping(&mut self, _now: Instant, _number: u32) -> bool {
        false
    }

    /// Gives a binding the key that the server has sent. Only a front that asks for [`Event::Authorize`] implements
    /// this and the next two.
    fn associate(&mut self, _now: Instant, _number: u32, _association: Association) {}
    fn grant_binding(&mut self, _now: Instant, _number: u32, _grant: &BindingGrant) -> Result<(), Refusal> {
        Ok(())
    }
    /// No server has answered about a binding that exists. The binding stays until its lifetime ends.
    fn postpone_binding(&mut self, _now: Instant, _number: u32) {}

    /// The client's address, as the log shows it.
    fn client(&self, number: u32) -> Option<String>;

    /// Appends what a server is told about the client and its port, as RADIUS attributes.
    fn station(&self, number: u32, attributes: &mut Vec<u8>);

    /// The addresses of a Mobile IPv6 binding.
    fn addresses(&self, _number: u32) -> Addresses {
        Addresses::default()
    }

    fn subject(&self, number: u32) -> Option<Subject>;

    /// See [`Fronts::access_point`].
    fn access_point(&self, _number: u32) -> Option<&ClientId> {
        None
    }

    /// The entry that lists an access point.
    fn listing_of(&self, _id: &ClientId) -> Option<&Client> {
        None
    }
    /// The access point's Acct-Session-Id for a session.
    fn accounting_session(&self, _number: u32) -> Option<&str> {
        None
    }
    /// The key that protects a session's messages, and its name in the key log.
    fn message_key(&self, _number: u32) -> Option<(&'static str, &Secret)> {
        None
    }
    /// The equipment that a session's messages come from, and its tolerance if the file gives it one of its own.
    fn sender(&self, number: u32) -> Option<(String, Option<Tolerance>)> {
        let name = match self.subject(number)? {
            Subject::Address(address) => address.to_string(),
            Subject::Host(_, mac) => mac.to_string(),
        };
        Some((name, None))
    }

    fn counters(&self) -> Counters;
}

impl End {
    pub fn cause(&self) -> TerminationCause {
        match self {
            Self::Left | Self::Replaced => TerminationCause::LOGOUT,
            Self::Relocated => TerminationCause::USER_MOVED,
            Self::Terminated => TerminationCause::ADMINISTRATIVE,
            Self::Rejected => TerminationCause::SERVICE_NOT_PROVIDED,
            Self::Expired => TerminationCause::AUTH_EXPIRED,
            Self::Failed(_) | Self::Forgotten => TerminationCause::LINK_BROKEN,
        }
    }
}
