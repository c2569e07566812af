//! Each state machine under random events. None may panic, keep a session for ever, or let in a wrong credential.

use std::time::{Duration, Instant};

use panalab_common::Random;
use panalab_common::access::TerminationCause;
use panalab_common::diameter::app::Origin;
use panalab_common::diameter::app::credit::{self, Meter, Need, Units};
use panalab_common::diameter::{Message, ResultCode, avp};
use panalab_common::eap::authenticator::{Authenticator, Step};
use panalab_common::eap::peer::Reply;
use panalab_common::pana::agent::Path;
use panalab_common::radius::requester::Output;
use panalab_common::radius::{Builder, Code, SharedSecret};
use panalab_common::refusal::Reason;
use panalab_common::secret::Secret;
use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::diameter_network::{self, node};
use crate::eap::{Method, PASSWORD, USER, converse};
use crate::pana_network::{self, AGENT, CLIENT, STRANGER};
use crate::{eapol, mobility, radius};

const WRONG: &[u8] = b"sixteen other by";
const EVENTS: usize = 60;

/// `play` is told whether the credential is right, and says whether anyone was let in.
fn for_both_credentials(seeds: u64, play: impl Fn(u64, &mut Random, bool) -> bool) {
    let admitted =
        |is_right| (0..seeds).filter(|seed| play(*seed, &mut Random::seeded(*seed), is_right)).count() as u64;
    assert_eq!(admitted(false), 0);
    assert!(admitted(true) > seeds / 4, "too few sequences get as far as an access");
}

/// One of them, now and then with a byte changed.
fn replay(sent: &[Vec<u8>], random: &mut Random) -> Vec<u8> {
    let mut bytes = sent.choose(random).cloned().unwrap_or_default();
    if !bytes.is_empty() && random.random_ratio(1, 3) {
        let place = random.random_range(0..bytes.len());
        bytes[place] = random.random();
    }
    bytes
}

#[test]
fn a_pana_agent_and_its_client() {
    for_both_credentials(150, |seed, random, is_right| {
        let user = ([Method::Md5, Method::Psk][seed as usize % 2], if is_right { PASSWORD } else { WRONG });
        let mut network = pana_network::Network::with_password(seed, user, Default::default(), Default::default());
        (network.trouble, network.lifetime) = (0.1, Some(Duration::from_secs(90)));
        for _ in 0..EVENTS {
            let (now, session) = (network.now, network.established.last().copied());
            let old = replay(&Vec::from_iter(network.sent.iter().map(|(_, bytes)| bytes.clone())), random);
            match (random.random_range(0..40), session) {
                (0..6, _) => _ = network.agent.receive(now, Path::direct(AGENT, CLIENT), &old),
                (6..9, _) => _ = network.agent.receive(now, Path::direct(AGENT, STRANGER), &old),
                (9..15, _) => _ = network.client.receive(now, AGENT, &old),
                (15..17, _) => network.client.ping(now),
                (17..19, _) => network.client.reauthenticate(now),
                (19, Some(_)) => network.client.log_out(now),
                (20..22, Some(id)) => network.agent.ping(now, id),
                (22..24, Some(id)) => network.agent.reauthenticate(now, id),
                (24, Some(id)) => network.agent.terminate(now, id),
                _ => network.pass(Duration::from_millis(*[2, 300, 9000].choose(random).unwrap())),
            }
        }
        network.is_cut = true;
        network.pass(Duration::from_secs(3600));
        assert_eq!(
            (network.agent.active(), network.agent.logins(), network.agent.deadline()),
            (0, 0, None),
            "seed {seed}"
        );
        assert!(!network.client.has_access(), "seed {seed}");
        !network.established.is_empty()
    });
}

#[test]
fn an_802_1x_port_and_its_hosts() {
    for_both_credentials(100, |seed, random, is_right| {
        let (mut wire, mut was_open) = (eapol::Wire::new(seed, Method::Md5, Default::default()), false);
        (wire.loss, wire.lease.lifetime) = (0.1, Some(Duration::from_secs(90)));
        (1..3).for_each(|host| wire.plug(host, if is_right { PASSWORD } else { WRONG }));
        for _ in 0..EVENTS {
            let (now, host) = (wire.now, random.random_range(0..2));
            match (random.random_range(0..20), wire.open.keys().next().copied()) {
                (0..6, _) => wire.deliver(&replay(&wire.sent.clone(), random)),
                (6..8, _) => wire.hosts[host].start(now),
                (8, _) => wire.hosts[host].log_off(),
                (9, _) => wire.port.link_down(now, 0),
                (10..13, _) => wire.port.link_up(now, 0),
                (13, Some(id)) => wire.port.reauthenticate(now, id),
                (14, Some(id)) => wire.port.terminate(now, id),
                _ => wire.pass(random.random_range(1..20)),
            }
            was_open |= !wire.open.is_empty();
        }
        wire.loss = 1.0;
        wire.pass(3600);
        assert!(wire.open.is_empty() && wire.sessions().all(|id| wire.port.place(id).is_none()), "seed {seed}");
        was_open
    });
}

#[test]
fn an_eap_server_that_also_hears_an_earlier_login() {
    let methods = [&Method::tunnels()[..], &[Method::Md5, Method::Psk]].concat();
    for_both_credentials(methods.len() as u64, |seed, random, is_right| {
        let (method, mut earlier) = (methods[seed as usize], Vec::new());
        converse(&mut method.peer().unwrap(), &method.home(), |packet| earlier.push(packet.clone())).unwrap();
        earlier.retain(|packet| packet[0] == 2);
        let mut peer = method.peer_with(&method.client(), USER, if is_right { PASSWORD } else { WRONG }).unwrap();
        let (mut server, mut response, mut own) = (Authenticator::new(1500), Vec::new(), Random::seeded(seed + 1000));
        for _ in 0..EVENTS {
            let request = match server.receive(&response, &method.home(), &mut own) {
                Step::Request(request) | Step::Reissue(request) => request,
                step => return matches!(step, Step::Success(_)),
            };
            response = match peer.receive(&request) {
                Reply::Response(response) | Reply::Repeated(response) if random.random_ratio(5, 6) => response,
                _ => replay(&earlier, random),
            };
            // With the right identifier, a replay gets as far as the method.
            response[1] = if random.random() { request[1] } else { response[1] };
        }
        false
    });
}

#[test]
fn a_home_agent_and_its_node() {
    for_both_credentials(100, |seed, random, is_right| {
        let mut link = mobility::Link::new(if is_right { mobility::KEY } else { WRONG }, Duration::ZERO);
        for _ in 0..EVENTS {
            let (now, number, old) = (link.now, random.random_range(1..4), replay(&link.sent, random));
            match random.random_range(0..20) {
                0..3 => _ = link.tell_agent(&old),
                3..5 => _ = link.tell_node(&old),
                5 => link.node.move_to(now, [192, 0, 2, random.random()].into()),
                6 => link.node.leave(now),
                7 => link.node.register(now),
                8 => link.agent.reauthorize(number),
                9 => link.agent.terminate(now, number),
                10 => link.agent.relocate(now, number, None),
                11..16 => _ = link.answer(),
                _ => link.pass(random.random_range(0..12), |_| {}),
            }
            link.settle();
        }
        link.node.leave(link.now);
        link.pass(100, |link| {
            std::mem::take(&mut link.questions).iter().for_each(|(number, _)| link.agent.refuse(link.now, *number))
        });
        assert!(
            (0..200).all(|number| link.agent.claim(number).is_none()) && link.agent.deadline().is_none(),
            "seed {seed}"
        );
        link.bound > 0
    });
}

#[test]
fn diameter_nodes_conclude_each_request_once() {
    let mut successes = 0;
    for seed in 0..60 {
        let nodes = [node("nas", &["one", "two"]), node("one", &[]), node("two", &[])];
        let (mut network, random, mut asked) =
            (diameter_network::Network::new(seed, nodes), &mut Random::seeded(seed), 0);
        for _ in 0..EVENTS {
            let (now, ends) = (network.now, Vec::from_iter(network.wires.keys().copied()));
            let old =
                replay(&Vec::from_iter(network.sent.iter().map(|(.., message)| message.bytes().to_vec())), random);
            match (random.random_range(0..12), ends.choose(random).copied()) {
                (0..3, Some((index, link))) => network.nodes[index].receive(now, link, old.into()),
                (3, Some((index, link))) => {
                    network.nodes[index].closed(now, link, Reason::PeerUnreachable.because("cut"))
                }
                (4, _) => network.deaf = Vec::from_iter((0..3).filter(|_| random.random_ratio(1, 4))),
                (5..7, _) => network.pass(random.random_range(0..40)),
                _ => {
                    asked += 1;
                    network.ask(USER);
                }
            }
        }
        network.deaf.clear();
        network.pass(600);
        assert_eq!((network.answers.len(), network.nodes[0].pending()), (asked, 0), "seed {seed}");
        // RFC 3539 §3.4.1 never repeats a watchdog, so a link that has swallowed one stays in doubt until it is cut.
        for (index, link) in Vec::from_iter(network.wires.keys().copied()) {
            network.nodes[index].closed(network.now, link, Reason::PeerUnreachable.because("cut"));
        }
        network.pass(600);
        assert_eq!(network.states(0), ["open"; 2], "seed {seed}");
        successes += network.answers.iter().flatten().count();
    }
    assert!(successes > 300);
}

#[test]
fn a_radius_requester_concludes_each_request_once() {
    for_both_credentials(100, |seed, random, is_right| {
        let secret = if is_right { radius::secret() } else { SharedSecret::new(Secret::new(WRONG)) };
        let (mut requester, mut now) = (radius::requester(), Instant::now());
        let (mut sent, mut concluded, mut asked, mut was_accepted) = (Vec::new(), Vec::new(), 0, false);
        for event in 0..EVENTS + 30 {
            match (random.random_range(0..3), sent.choose(random)) {
                (0, _) if event < EVENTS => {
                    requester.send(now, asked, Builder::new(Code::ACCESS_REQUEST), [1, 2].map(radius::server).into());
                    asked += 1;
                }
                (1, Some((lane, to, request))) if event < EVENTS => {
                    let answer = radius::answer(Vec::as_slice(request), Code::ACCESS_ACCEPT, &secret);
                    _ = radius::receive(&mut requester, *lane, *to, &replay(&[answer], random));
                }
                _ => now += Duration::from_millis(random.random_range(500..2000)),
            }
            requester.expire(now);
            while let Some(output) = requester.poll() {
                match output {
                    Output::Send { lane, to, bytes } => sent.push((lane, to.address, bytes)),
                    Output::FailedOver(..) => {}
                    Output::Answer(token, outcome) => {
                        was_accepted |= outcome.is_ok();
                        concluded.push(token);
                    }
                }
            }
        }
        concluded.sort_unstable();
        assert_eq!((concluded, requester.pending()), (Vec::from_iter(0..asked), 0), "seed {seed}");
        was_accepted
    });
}

#[test]
fn a_credit_meter_reports_all_that_was_used_once() {
    let (origin, settings) =
        (Origin::of(&node("nas", &[])), credit::Settings { goes_on: true, rating_group: None, context: String::new() });
    for seed in 0..200 {
        let (random, mut now, mut octets) = (&mut Random::seeded(seed), Instant::now(), 0);
        let mut meter = Meter::open(now, &origin, &settings, "s", ("r", USER));
        let (mut requests, mut is_open) = (vec![meter.request().clone()], true);
        for _ in 0..EVENTS {
            match random.random_range(0..6) {
                0 => _ = meter.reauthorize(now),
                1 => meter.report_soon(now),
                2..4 if std::mem::take(&mut is_open) => {
                    let answer = origin.answer(meter.request(), ResultCode::SUCCESS);
                    let answer = Units([Some(9), Some(900)]).add_to(answer, avp::GRANTED_SERVICE_UNIT).finish();
                    let outcome = if random.random() { Ok(answer) } else { Err(Reason::NoAnswer.because("lost")) };
                    meter.take(now, outcome).unwrap();
                }
                _ => {
                    (now, octets) =
                        (now + Duration::from_secs(random.random_range(0..5)), octets + random.random_range(0..500))
                }
            }
            if matches!(meter.need(now, &origin, Some(octets)), Need::Request) {
                is_open = true;
                requests.push(meter.request().clone());
            }
        }
        let time = now - meter.since;
        requests.extend(meter.close(&origin, time, Some(octets), TerminationCause::LOGOUT));
        requests.dedup_by_key(|request| request.number(avp::CC_REQUEST_NUMBER));
        let used = |request: &Message, unit: usize| {
            request.get(avp::USED_SERVICE_UNIT).and_then(|used| Units::read(used).0[unit])
        };
        let total = |unit| requests.iter().filter_map(|request| used(request, unit)).sum::<u64>();
        assert_eq!([total(0), total(1)], [time.as_secs(), octets], "seed {seed}");
    }
}
