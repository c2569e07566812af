//! The fronts that the file turns on. This is the only place that lists them.

use std::net::SocketAddr;
use std::task::{Context, Poll};
use std::time::Instant;

use panalab_common::mobility::home_agent::Claim;
use panalab_common::ops::Observer;
use panalab_common::ops::cli::Failure;
use panalab_common::radius::{ClientId, ErrorCause, Request};

use super::{AccountingRequest, Event, Front, eapol, mobility, pana, radius};
use crate::config::AgentSetup;
use crate::vocabulary::{FrontKind, Id, Subject};

pub struct Fronts {
    pana: Option<pana::Pana>,
    eapol: Option<eapol::Eapol>,
    radius: Option<radius::AccessPoints>,
    mobility: Option<mobility::Mobility>,
}

impl Fronts {
    pub fn open(setup: &AgentSetup, observer: &Observer) -> Result<Self, Failure> {
        Ok(Self {
            pana: setup.pana.clone().map(|setup| pana::Pana::open(setup, observer)).transpose()?,
            eapol: setup.eapol.clone().map(|setup| eapol::Eapol::open(setup, observer)).transpose()?,
            radius: setup.radius.clone().map(|setup| radius::AccessPoints::open(setup, observer)).transpose()?,
            mobility: setup.mobility.clone().map(|setup| mobility::Mobility::open(setup, observer)).transpose()?,
        })
    }

    /// Applies new settings. Returns the names of the changed settings that need a restart.
    pub fn reconfigure(&mut self, setup: &AgentSetup) -> Vec<&'static str> {
        fn differs<F, S>(front: &mut Option<F>, setup: &Option<S>, take: impl FnOnce(&mut F, &S) -> bool) -> bool {
            match (front, setup) {
                (Some(front), Some(setup)) => !take(front, setup),
                (front, setup) => front.is_some() != setup.is_some(),
            }
        }
        let differences = [
            ("pana.listen", differs(&mut self.pana, &setup.pana, pana::Pana::reconfigure)),
            ("eapol.interfaces", differs(&mut self.eapol, &setup.eapol, eapol::Eapol::reconfigure)),
            ("radius.listen", differs(&mut self.radius, &setup.radius, radius::AccessPoints::reconfigure)),
            (
                "mobility.listen and mobility.address",
                differs(&mut self.mobility, &setup.mobility, mobility::Mobility::reconfigure),
            ),
        ];
        differences.into_iter().filter_map(|(name, differs)| differs.then_some(name)).collect()
    }

    pub fn get(&self, kind: FrontKind) -> Option<&dyn Front> {
        match kind {
            FrontKind::Pana => Some(self.pana.as_ref()?),
            FrontKind::Eapol => Some(self.eapol.as_ref()?),
            FrontKind::Radius => Some(self.radius.as_ref()?),
            FrontKind::Mobility => Some(self.mobility.as_ref()?),
        }
    }

    fn get_mut(&mut self, kind: FrontKind) -> Option<&mut dyn Front> {
        match kind {
            FrontKind::Pana => Some(self.pana.as_mut()?),
            FrontKind::Eapol => Some(self.eapol.as_mut()?),
            FrontKind::Radius => Some(self.radius.as_mut()?),
            FrontKind::Mobility => Some(self.mobility.as_mut()?),
        }
    }

    pub fn all(&self) -> impl Iterator<Item = &dyn Front> {
        FrontKind::ALL.into_iter().filter_map(|kind| self.get(kind))
    }

    pub fn each(&mut self, mut act: impl FnMut(&mut dyn Front)) {
        FrontKind::ALL.into_iter().for_each(|kind| self.get_mut(kind).into_iter().for_each(&mut act));
    }

    /// Acts on a session's front.
    pub fn with<T>(&mut self, Id(kind, number): Id, act: impl FnOnce(&mut dyn Front, u32) -> T) -> Option<T> {
        self.get_mut(kind).map(|front| act(front, number))
    }

    pub fn client(&self, Id(kind, number): Id) -> Option<String> {
        self.get(kind)?.client(number)
    }

    pub fn next_event(&mut self, now: Instant) -> Option<(Id, Event)> {
        let next = |kind| self.get_mut(kind)?.next_event(now).map(|(number, event)| (Id(kind, number), event));
        FrontKind::ALL.into_iter().find_map(next)
    }

    /// The addresses that clients must be able to reach before they have access.
    pub fn open_addresses(&self) -> Vec<SocketAddr> {
        self.pana.iter().flat_map(pana::Pana::addresses).collect()
    }

    /// Starts a session toward a client that waits for one.
    pub fn initiate(&mut self, now: Instant, address: &str) -> Result<Id, String> {
        let session = self.pana.as_mut().ok_or("this NAS does not speak PANA")?.initiate(now, address)?;
        Ok(Id(FrontKind::Pana, session.0))
    }

    /// Starts a session for a binding whose user an outside home agent has authenticated.
    pub fn add_binding(&mut self, claim: Claim) -> Result<Id, String> {
        let number = self.mobility.as_mut().ok_or("this NAS has no [mobility]")?.add_binding(claim)?;
        Ok(Id(FrontKind::Mobility, number))
    }

    /// What a server is told about a client and its port, as RADIUS attributes.
    pub fn station(&self, Id(kind, number): Id) -> Vec<u8> {
        let mut attributes = Vec::new();
        self.get(kind).into_iter().for_each(|front| front.station(number, &mut attributes));
        attributes
    }

    pub fn subject(&self, Id(kind, number): Id) -> Option<Subject> {
        self.get(kind)?.subject(number)
    }

    /// The access point that is the authenticator of a session, if this NAS is only its proxy.
    pub fn access_point(&self, Id(kind, number): Id) -> Option<&ClientId> {
        self.get(kind)?.access_point(number)
    }

    /// Answers an Accounting-Request whose record is safe in the spool.
    pub fn confirm_accounting(&mut self, request: &AccountingRequest) {
        self.radius.iter_mut().for_each(|front| front.confirm(request));
    }

    /// Gives an Accounting-Request no answer, so that the access point sends it again.
    pub fn leave_accounting(&mut self, request: &AccountingRequest) {
        self.radius.iter_mut().for_each(|front| front.leave(request));
    }

    /// Passes a server's order on by its Operator-Name. [`Event::OrderFinished`] will follow, with `ticket`.
    /// `own_realm` is our name as a visited network.
    pub fn route_order(
        &mut self,
        now: Instant,
        request: &Request,
        own_realm: Option<&str>,
        ticket: u64,
    ) -> Result<(), ErrorCause> {
        self.radius.as_mut().ok_or(ErrorCause::NOT_ROUTABLE)?.route_order(now, request, own_realm, ticket)
    }

    /// Ends the sessions that an Accounting-Request reports as over. `classes` are those of the station's session.
    pub fn end_sessions_for(&mut self, request: &AccountingRequest, classes: &[Box<[u8]>]) {
        self.radius.iter_mut().for_each(|front| front.end_sessions_for(request, classes));
    }

    pub fn next_accounting_request(&mut self) -> Option<AccountingRequest> {
        self.radius.as_mut()?.next_accounting_request()
    }

    /// Waits until some front may have something to receive.
    pub async fn readable(&mut self) {
        let mut is_ready = |context: &mut Context<'_>| {
            let is_readable = |kind| self.get_mut(kind).is_some_and(|front| front.poll_readable(context).is_ready());
            FrontKind::ALL.into_iter().any(is_readable)
        };
        std::future::poll_fn(|context| if is_ready(context) { Poll::Ready(()) } else { Poll::Pending }).await;
    }
}
