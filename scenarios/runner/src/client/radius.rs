//! Logins over RADIUS, as from one access point with many stations.

use std::time::Instant;

use panalab_common::deviation::Deviation;
use panalab_common::eap::passthrough::PassThrough;
use panalab_common::eapol::Mac;
use panalab_common::load::{self, Clients, Login, Success};
use panalab_common::net::radius::Radius;
use panalab_common::ops::cli::Failure;
use panalab_common::ops::{Observer, sleep_until};
use panalab_common::radius::requester::{Answer, Server, Settings};
use panalab_common::radius::{Attribute, Builder, Code, ETHERNET, SharedSecret};
use panalab_common::refusal::{Reason, Refusal};

use super::{Supplicant, TURN};

pub const SECRET_VARIABLE: &str = "RADIUS_SECRET";

pub struct Stations {
    /// More attributes for each request. One of a type that a request usually has takes the place of the usual one.
    pub attributes: Vec<(Attribute, Vec<u8>)>,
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

/// The secret after `--secret`, or else the one in the environment.
pub fn shared_secret(flag: Option<String>) -> Result<SharedSecret, Failure> {
    let secret = flag.or_else(|| std::env::var(SECRET_VARIABLE).ok()).filter(|secret| !secret.is_empty());
    let missing = || Failure::usage(format!("--radius needs --secret, or the variable {SECRET_VARIABLE}"));
    secret.map(|secret| SharedSecret::new(secret.into())).ok_or_else(missing)
}

impl Stations {
    /// `name` is the access point's.
    pub fn new(server: Server, name: &str, observer: &Observer) -> Self {
        Self {
            radius: Radius::new(Settings::default(), observer),
            server,
            observer: observer.clone(),
            name: name.into(),
            attributes: Vec::new(),
            last_address: rand::random(),
            is_behind: false,
        }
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
        let response = station.supplicant.respond(packet)?;
        self.tolerate(station.supplicant.peer.take_deviation())?;
        let defaults = [
            (Attribute::USER_NAME, station.supplicant.identity.as_bytes()),
            (Attribute::NAS_IDENTIFIER, self.name.as_bytes()),
            (Attribute::CALLING_STATION_ID, station.address.as_bytes()),
            (Attribute::NAS_PORT_TYPE, &ETHERNET.to_be_bytes()),
        ];
        let is_kept = |(kind, value): &(Attribute, &[u8])| {
            !value.is_empty() && self.attributes.iter().all(|(given, _)| given != kind)
        };
        let request = Builder::new(Code::ACCESS_REQUEST)
            .attributes(defaults.into_iter().filter(is_kept))
            .attributes(self.attributes.iter().map(|(kind, value)| (*kind, &value[..])))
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

    async fn advance(&mut self, record: &mut impl FnMut(load::Outcome)) {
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
            outcome.transpose().into_iter().for_each(&mut *record);
            if now.elapsed() > TURN {
                break true;
            }
        };
        self.radius.flush(now);
    }
}
