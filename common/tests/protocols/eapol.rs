//! Supplicants and one port of an authenticator on a virtual clock, with a seeded wire between them.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use panalab_common::Random;
use panalab_common::eap::authenticator::{Authenticator as Server, Step};
use panalab_common::eapol::authenticator::{Authenticator, End, Event, Lease, Output, SessionId, Settings};
use panalab_common::eapol::supplicant::{self, Supplicant};
use panalab_common::eapol::{Discard, Frame, Kind, Mac};
use panalab_common::pki::Version;
use panalab_common::timers::earliest;
use rand::{RngExt, SeedableRng};

use crate::eap::{Method, PASSWORD, USER};

const PORT: Mac = host(0xff);

pub struct Wire {
    pub sent: Vec<Vec<u8>>,
    /// The sessions that have access.
    pub open: BTreeMap<SessionId, Mac>,
    pub now: Instant,
    pub port: Authenticator,
    pub hosts: Vec<Supplicant>,
    pub loss: f64,
    pub lease: Lease,
    logins: usize,
    ends: Vec<End>,
    host_ends: Vec<supplicant::End>,
    method: Method,
    conversations: HashMap<SessionId, Server>,
    random: Random,
}

const fn host(number: u8) -> Mac {
    Mac([2, 0, 0, 0, 0, number])
}

impl Wire {
    pub fn new(seed: u64, method: Method, settings: Settings) -> Self {
        let (now, mut random) = (Instant::now(), Random::seed_from_u64(seed));
        let mut port = Authenticator::new(settings, &[PORT], Random::from_rng(&mut random));
        port.link_up(now, 0);
        let (sent, open, hosts, loss, lease, logins, ends, host_ends, conversations) = Default::default();
        Self { sent, open, now, port, hosts, loss, lease, logins, ends, host_ends, method, conversations, random }
    }

    pub fn plug(&mut self, number: u8, password: &'static [u8]) {
        let method = self.method;
        let new_peer = Box::new(move || method.peer_with(&method.client(), USER, password));
        self.hosts.push_mut(Supplicant::new(Default::default(), host(number), new_peer)).start(self.now);
    }

    /// All that there have been.
    pub fn sessions(&self) -> impl Iterator<Item = SessionId> {
        self.conversations.keys().copied()
    }

    /// Every station hears every frame.
    pub fn deliver(&mut self, bytes: &[u8]) {
        let Ok(frame) = Frame::parse(bytes) else { return };
        let _ = self.port.receive(self.now, 0, &frame);
        self.hosts.iter_mut().for_each(|host| _ = host.receive(self.now, &frame));
    }

    /// Says whether `is_done` came true within two minutes.
    pub fn run(&mut self, is_done: impl Fn(&Self) -> bool) -> bool {
        self.run_until(self.now + Duration::from_secs(120), is_done)
    }

    pub fn pass(&mut self, seconds: u64) {
        self.run_until(self.now + Duration::from_secs(seconds), |_| false);
    }

    fn run_until(&mut self, limit: Instant, is_done: impl Fn(&Self) -> bool) -> bool {
        while !is_done(self) {
            match self.port.poll() {
                Some(Output::Send(_, frame)) => self.carry(frame),
                Some(Output::Session(id, event)) => self.serve(id, event),
                None => match self.hosts.iter_mut().find_map(Supplicant::poll) {
                    Some(supplicant::Output::Send(frame)) => self.carry(frame),
                    Some(supplicant::Output::Authenticated(_)) => self.logins += 1,
                    Some(supplicant::Output::Ended(end)) => self.host_ends.push(end),
                    Some(supplicant::Output::Notification(_) | supplicant::Output::Deviation(..)) => {}
                    None => {
                        let next = earliest(self.hosts.iter().map(Supplicant::deadline).chain([self.port.deadline()]));
                        self.now = next.map_or(limit, |next| next.clamp(self.now, limit));
                        if self.now == limit {
                            return false;
                        }
                        self.port.expire(self.now);
                        self.hosts.iter_mut().for_each(|host| host.expire(self.now));
                    }
                },
            }
        }
        true
    }

    fn carry(&mut self, frame: Vec<u8>) {
        if !self.random.random_bool(self.loss) {
            self.deliver(&frame);
        }
        self.sent.push(frame);
    }

    fn serve(&mut self, id: SessionId, event: Event) {
        if matches!(event, Event::Authenticate | Event::Identified(_)) {
            self.conversations.insert(id, Server::new(1400));
        }
        let packet = match event {
            Event::Authenticate => Vec::new(),
            Event::Identified(packet) | Event::Eap(packet) => packet,
            Event::Established => return self.open.extend(self.port.place(id).map(|place| (id, place.host))),
            Event::Ended(end) => {
                self.open.remove(&id);
                return self.ends.push(end);
            }
        };
        let server = self.conversations.get_mut(&id).expect("it has begun");
        match server.receive(&packet, &self.method.home(), &mut self.random) {
            Step::Request(request) | Step::Reissue(request) => self.port.send_eap(self.now, id, request),
            Step::Success(_) => self.port.accept(self.now, id, &server.success(), self.lease),
            Step::Failure(_) => self.port.reject(self.now, id, Some(&server.failure())),
            other => panic!("no method here needs an HSS: {other:?}"),
        }
    }

    fn open_hosts(&self) -> Vec<Mac> {
        self.open.values().copied().collect()
    }
}

fn logged_in(lease: Lease) -> Wire {
    let mut wire = Wire { lease, ..Wire::new(1, Method::Md5, Settings::default()) };
    wire.plug(1, PASSWORD);
    assert!(wire.run(|wire| wire.logins == 1));
    wire
}

#[test]
fn each_host_on_a_port_has_an_access_of_its_own() {
    let mut wire = Wire::new(1, Method::Md5, Settings::default());
    [(1, PASSWORD), (2, b"another"), (3, PASSWORD)]
        .into_iter()
        .for_each(|(number, password)| wire.plug(number, password));
    wire.pass(100);
    assert_eq!((wire.open_hosts(), wire.logins), (vec![host(1), host(3)], 2));
    wire.hosts[0].log_off();
    wire.pass(1);
    assert_eq!((wire.open_hosts(), wire.ends), (vec![host(3)], vec![End::Rejected, End::LoggedOff]));
}

#[test]
fn nearly_every_login_gets_through_a_wire_that_loses_one_frame_in_ten() {
    let succeeds = |seed: &u64| {
        let mut wire = Wire { loss: 0.1, ..Wire::new(*seed, Method::Tls(Version::Tls13, 600), Settings::default()) };
        wire.plug(1, PASSWORD);
        wire.run(|wire| wire.logins == 1 && wire.open.len() == 1)
    };
    assert!((0..100).filter(succeeds).count() >= 95);
}

#[test]
fn a_host_is_authenticated_again_before_its_lifetime_ends_unless_that_is_final() {
    let lifetime = Some(Duration::from_secs(100));
    let mut wire = logged_in(Lease { lifetime, is_final: false });
    wire.pass(300);
    assert_eq!((wire.logins, wire.open.len(), &wire.ends[..]), (4, 1, &[][..]));
    let mut wire = logged_in(Lease { lifetime, is_final: true });
    wire.pass(99);
    assert_eq!(wire.open.len(), 1);
    wire.pass(2);
    assert_eq!((wire.logins, wire.ends, wire.host_ends), (1, vec![End::Expired], vec![supplicant::End::Disconnected]));
}

#[test]
fn a_host_that_starts_again_keeps_its_access_until_the_verdict() {
    let mut wire = logged_in(Lease::default());
    wire.hosts[0].start(wire.now);
    assert!(!wire.run(|wire| wire.open.is_empty()));
    assert_eq!((wire.logins, &wire.ends[..]), (2, &[End::Replaced][..]));
    wire.hosts.clear();
    wire.plug(1, b"another");
    assert!(wire.run(|wire| wire.open.is_empty()));
}

#[test]
fn access_ends_with_the_link() {
    let mut wire = logged_in(Lease::default());
    wire.port.link_down(wire.now, 0);
    assert!(wire.run(|wire| wire.open.is_empty()));
}

#[test]
fn a_port_refuses_group_sources_and_more_hosts_than_it_may_have() {
    let mut wire = logged_in(Lease::default());
    wire.port.settings.max_hosts = 1;
    for (source, discard) in [(Mac::PAE, Discard::Source), (host(2), Discard::Full)] {
        let start = Frame { destination: PORT, source, kind: Kind::START, body: &[] };
        assert_eq!(wire.port.receive(wire.now, 0, &start), Err(discard));
    }
}

#[test]
fn a_supplicant_refuses_a_success_before_its_method_has_finished() {
    let mut wire = Wire::new(1, Method::Psk, Settings::default());
    wire.plug(1, PASSWORD);
    let from_port = |body| Frame { destination: Mac::PAE, source: PORT, kind: Kind::EAP, body };
    wire.hosts[0].receive(wire.now, &from_port(&[1, 9, 0, 5, 1])).unwrap();
    assert_eq!(wire.hosts[0].receive(wire.now, &from_port(&[3, 9, 0, 4])), Err(Discard::EarlySuccess));
}

#[test]
fn a_host_cannot_keep_its_access_by_starting_for_ever() {
    let mut wire = logged_in(Lease::default());
    wire.hosts.clear();
    let start = Frame { destination: PORT, source: host(1), kind: Kind::START, body: &[] };
    for _ in 0..7 {
        wire.deliver(&start.to_bytes());
        // The Start finds a round whose request has not been sent, as it would one that is at its server.
        while wire.port.poll().is_some_and(|output| !matches!(output, Output::Session(_, Event::Authenticate))) {}
        wire.pass(10);
    }
    assert!(wire.open.is_empty());
}

#[test]
fn a_port_lets_only_so_many_logins_be_broken_off() {
    let mut wire = Wire::new(1, Method::Md5, Settings::default());
    let mut send =
        |kind| wire.port.receive(wire.now, 0, &Frame { destination: PORT, source: host(1), kind, body: &[] });
    assert_eq!((0..1000).take_while(|_| send(Kind::START).and_then(|()| send(Kind::LOGOFF)).is_ok()).count(), 100);
}
