//! Logins over RADIUS, as from one access point with many stations.

use std::sync::Arc;
use std::time::Instant;

use super::supplicant::{Payload, Supplicant};
use super::{Clients, Login, Outcome, Success, TURN};
use crate::deviation::Deviation;
use crate::eapol::Mac;
use crate::net::radius::Radius;
use crate::ops::cli::Failure;
use crate::ops::radius_flags::RadiusTarget;
use crate::ops::{Observer, sleep_until};
use crate::radius::requester::{Answer, Server, Settings};
use crate::radius::{Attribute, AttributeList, Attributes, Builder, Code, Dictionary, ETHERNET};
use crate::refusal::{Reason, Refusal};

pub struct Stations {
    /// More attributes for each request. One of a type that a request usually has takes the place of the usual one.
    pub attributes: AttributeList,
    /// The attributes of the latest accept.
    pub last_accept: AttributeList,
    radius: Radius<Box<Station>>,
    server: Server,
    observer: Observer,
    name: String,
    last_address: u64,
    /// Answers were left for the next turn.
    is_behind: bool,
}

struct Station {
    supplicant: Supplicant,
    address: String,
}

impl Stations {
    /// `name` is the access point's.
    pub fn new(RadiusTarget { server, tls }: RadiusTarget, name: &str, observer: &Observer) -> Self {
        let mut radius = Radius::new(Settings::default(), observer);
        radius.use_tls(tls);
        let (attributes, last_accept, is_behind) = Default::default();
        let (observer, last_address) = (observer.clone(), rand::random());
        Self { attributes, last_accept, radius, server, observer, name: name.into(), last_address, is_behind }
    }

    pub fn use_dictionary(&mut self, dictionary: &Arc<Dictionary>) {
        self.radius.use_dictionary(dictionary);
    }

    pub fn settings(&mut self) -> &mut Settings {
        &mut self.radius.requester.settings
    }

    fn respond(
        &mut self,
        now: Instant,
        mut station: Box<Station>,
        packet: &[u8],
        state: Option<&[u8]>,
    ) -> Result<(), Refusal> {
        let identity = station.supplicant.identity.clone();
        let (response, proof) = match station.supplicant.respond(packet)? {
            Payload::Eap(response) => (Some(response), Attributes(&[])),
            Payload::Proof(proof) => (None, proof),
        };
        let defaults = [
            (Attribute::USER_NAME, identity.as_bytes()),
            (Attribute::NAS_IDENTIFIER, self.name.as_bytes()),
            (Attribute::CALLING_STATION_ID, station.address.as_bytes()),
            (Attribute::NAS_PORT_TYPE, &ETHERNET.to_be_bytes()),
        ];
        let is_given = |kind: Attribute| self.attributes.iter().get(kind).is_some();
        let is_kept =
            |(kind, value): &(Attribute, &[u8])| !value.is_empty() && !is_given(*kind) && proof.get(*kind).is_none();
        let request = Builder::new(Code::ACCESS_REQUEST)
            .attributes(defaults.into_iter().filter(is_kept))
            .attributes(proof.filter(|(kind, _)| *kind == Attribute::VENDOR_SPECIFIC || !is_given(*kind)))
            .attributes(self.attributes.iter())
            .each(Attribute::STATE, state);
        let request = response.iter().fold(request, |request, response| request.eap(response));
        self.tolerate(station.supplicant.take_deviation())?;
        station.supplicant.traffic.add(request.length());
        self.radius.requester.send(now, station, request, vec![self.server.clone()]);
        Ok(())
    }

    fn tolerate(&self, deviations: impl IntoIterator<Item = Deviation>) -> Result<(), Refusal> {
        let Server { address, tolerance, .. } = self.server;
        deviations.into_iter().try_for_each(|deviation| self.observer.tolerate(tolerance, address, &deviation))
    }

    /// `None` while the login goes on.
    fn take_answer(
        &mut self,
        now: Instant,
        mut station: Box<Station>,
        answer: Answer,
    ) -> Result<Option<Success>, Refusal> {
        let (attributes, supplicant) = (answer.attributes.iter(), &mut station.supplicant);
        supplicant.traffic.add(answer.length());
        self.tolerate(answer.deviation.clone())?;
        let packet = attributes.eap();
        match answer.code {
            Code::ACCESS_CHALLENGE => {
                self.respond(now, station, &packet.unwrap_or_default(), attributes.get(Attribute::STATE)).map(|()| None)
            }
            Code::ACCESS_ACCEPT => {
                let success = supplicant.succeed(packet.as_deref(), || attributes.msk(), attributes)?;
                self.tolerate(supplicant.deviations_in_success(packet.as_deref()))?;
                self.last_accept = answer.attributes;
                Ok(Some(success))
            }
            code => {
                let rejected =
                    Reason::AuthenticationRejected.because(format!("{} answered {code}", answer.server.address));
                Err(supplicant.failure(attributes, rejected))
            }
        }
    }
}

impl Clients for Stations {
    const PROTOCOL: &'static str = "radius";
    const HAS_LOGOUT: bool = false;

    fn begin(&mut self, now: Instant, login: Login) -> Result<(), Failure> {
        self.last_address = self.last_address.wrapping_add(1);
        let [_, _, _, a, b, c, d, e] = self.last_address.to_be_bytes();
        let begun = Supplicant::new(login).and_then(|supplicant| {
            let station = Station { supplicant, address: Mac([2, a, b, c, d, e]).station_id() };
            self.respond(now, Box::new(station), &Supplicant::opening(e), None)
        });
        self.is_behind = true;
        begun.map_err(|refusal| Failure::usage(refusal.detail))
    }

    async fn advance(&mut self, record: &mut impl FnMut(u64, Outcome)) {
        if self.is_behind {
            tokio::task::yield_now().await;
        } else {
            let deadline = self.radius.deadline();
            tokio::select! {
                () = self.radius.readable() => {}
                () = sleep_until(deadline) => {}
            }
        }
        let now = Instant::now();
        self.radius.receive(0);
        self.radius.expire(now);
        self.is_behind = loop {
            let Some((station, answer)) = self.radius.next_answer(now) else { break false };
            let number = station.supplicant.number;
            let outcome = answer.and_then(|answer| self.take_answer(now, station, answer));
            outcome.transpose().into_iter().for_each(|outcome| record(number, outcome));
            if now.elapsed() > TURN {
                break true;
            }
        };
        self.radius.flush(now);
    }
}
