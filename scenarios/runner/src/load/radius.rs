//! A load over RADIUS, as from one access point with many stations.

use std::time::Instant;

use panalab_common::deviation::Deviation;
use panalab_common::eap::passthrough::PassThrough;
use panalab_common::eapol::Mac;
use panalab_common::load::{Clients, Login, Success, Tally};
use panalab_common::net::radius::Radius;
use panalab_common::ops::cli::Failure;
use panalab_common::ops::{Observer, sleep_until};
use panalab_common::radius::requester::{Answer, Server, Settings};
use panalab_common::radius::{Attribute, Builder, Code, ETHERNET};
use panalab_common::refusal::{Reason, Refusal};

use super::{Supplicant, TURN};

pub struct Stations {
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
    pub fn new(server: Server, name: String, observer: &Observer) -> Self {
        Self {
            radius: Radius::new(Settings::default(), observer),
            server,
            observer: observer.clone(),
            name,
            last_address: rand::random(),
            is_behind: false,
        }
    }

    fn respond(
        &mut self,
        now: Instant,
        mut station: Box<Station>,
        packet: &[u8],
        state: Option<&[u8]>,
    ) -> Result<(), Refusal> {
        let response = station.supplicant.respond(packet)?;
        self.tolerate(station.supplicant.peer.take_deviation())?;
        let request = Builder::new(Code::ACCESS_REQUEST)
            .each(Attribute::USER_NAME, [&station.supplicant.identity])
            .bytes(Attribute::NAS_IDENTIFIER, &self.name)
            .bytes(Attribute::CALLING_STATION_ID, &station.address)
            .numbers(Attribute::NAS_PORT_TYPE, [ETHERNET])
            .each(Attribute::STATE, state)
            .eap(&response);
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
        answer: &Answer,
    ) -> Result<Option<Success>, Refusal> {
        let (attributes, supplicant) = (answer.attributes(), &mut station.supplicant);
        supplicant.traffic.add(answer.length());
        self.tolerate(answer.deviation.clone())?;
        let packet = attributes.eap();
        match answer.code {
            Code::ACCESS_CHALLENGE => {
                self.respond(now, station, &packet.unwrap_or_default(), attributes.get(Attribute::STATE)).map(|()| None)
            }
            Code::ACCESS_ACCEPT => {
                let success = supplicant.succeed(packet.as_deref(), answer.msk()?.as_ref())?;
                self.tolerate(supplicant.peer.deviations_in_success(packet.as_deref())).map(|()| Some(success))
            }
            code => Err(supplicant
                .failure(Reason::AuthenticationRejected.because(format!("{} answered {code}", answer.server.address)))),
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
            self.respond(now, Box::new(station), &PassThrough::start(e / 2).1, None)
        });
        self.is_behind = true;
        begun.map_err(|refusal| Failure::usage(refusal.detail))
    }

    async fn advance(&mut self, tally: &mut Tally) {
        if self.is_behind {
            tokio::task::yield_now().await;
        } else {
            tokio::select! {
                () = self.radius.sockets.readable() => {}
                () = sleep_until(self.radius.requester.deadline()) => {}
            }
        }
        let now = Instant::now();
        self.radius.receive(now);
        self.radius.requester.expire(now);
        self.is_behind = loop {
            let Some((station, answer)) = self.radius.next_answer(now) else { break false };
            let outcome = answer.and_then(|answer| self.take_answer(now, station, &answer));
            outcome.transpose().into_iter().for_each(|outcome| tally.record(outcome));
            if now.elapsed() > TURN {
                break true;
            }
        };
        self.radius.flush(now);
    }
}
