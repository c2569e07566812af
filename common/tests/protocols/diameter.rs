//! Diameter nodes over minutes and hours of virtual time.

use std::time::Duration;

use panalab_common::diameter::app::eap;
use panalab_common::diameter::node::{Connection, LinkId, Output};
use panalab_common::diameter::routing::{Action, PeerRule, Route, Security};
use panalab_common::diameter::{
    Application, AvpId, Builder, DisconnectCause, Fault, Flags, RedirectUsage, ResultCode, avp,
};
use panalab_common::pki::Names;
use panalab_common::refusal::Reason;

use crate::diameter_network::{Network, node};

fn pair() -> Network {
    Network::new(1, [node("nas", &["aaa"]), node("aaa", &[])])
}

#[test]
fn an_election_leaves_exactly_one_link_whatever_the_timing() {
    let mut elections = 0;
    for seed in 0..300 {
        let mut network = Network::new(seed, [node("a", &["b"]), node("b", &["a"])]);
        elections += usize::from(network.ways("CER").len() > 1);
        assert_eq!((network.states(0), network.states(1)), (vec!["open"], vec!["open"]), "seed {seed}");
        network.pass(100);
        assert_eq!((network.wires.len(), network.states(0)), (2, vec!["open"]), "seed {seed}");
    }
    assert!(elections > 100, "{elections}");
}

#[test]
fn watchdogs_come_every_tw_on_a_quiet_link_and_never_on_a_busy_one() {
    let mut network = pair();
    (0..100).for_each(|_| network.ask("alice"));
    assert_eq!(network.ways("DWR"), []);
    network.pass(3000);
    assert!((3000 / 32..=2 * 3000 / 28).contains(&network.ways("DWR").len()));
    assert_eq!(network.states(0), ["open"]);
}

#[test]
fn a_silent_peer_is_suspect_then_down_and_must_answer_three_watchdogs_to_return() {
    let mut network = Network::new(
        1,
        [node("nas", &["aaa"]), node("aaa", &[])].map(|mut settings| {
            settings.watchdog = Duration::from_secs(if settings.host == "nas" { 30 } else { 3000 });
            settings
        }),
    );
    network.deaf.push(1);
    for (seconds, state) in [(50, "open"), (20, "suspect"), (30, "closed")] {
        network.pass(seconds);
        assert_eq!(network.states(0), [state]);
    }
    network.sent.clear();
    network.deaf.clear();
    while network.states(0) != ["open"] {
        network.pass(1);
    }
    assert_eq!(network.ways("DWA").iter().filter(|way| **way == (1, 0)).count(), 3);
}

#[test]
fn an_unanswered_request_goes_to_the_next_peer_with_the_t_flag_and_the_same_identifier() {
    let mut network = Network::new(1, [node("nas", &["one", "two"]), node("one", &[]), node("two", &[])]);
    network.deaf.push(1);
    network.ask("alice");
    network.pass(7);
    let [first, second] = network.all("DER").map(|(.., message)| message.header).collect::<Vec<_>>()[..] else {
        panic!()
    };
    assert_eq!(network.ways("DER"), [(0, 1), (0, 2)]);
    assert_eq!((first.flags.has(Flags::RETRANSMITTED), second.flags.has(Flags::RETRANSMITTED)), (false, true));
    assert_eq!(first.end_to_end, second.end_to_end);
    assert!(matches!(&network.answers[..], [Ok(answer)] if &*answer.via == "two"));
}

#[test]
fn only_a_peer_that_is_rebooting_is_dialled_again_unasked() {
    use DisconnectCause as Cause;
    for (cause, dials) in [(Cause::REBOOTING, 2), (Cause::BUSY, 1), (Cause::DO_NOT_WANT_TO_TALK_TO_YOU, 1)] {
        let mut network = pair();
        let dictionary = network.nodes[0].settings().dictionary.clone();
        let request = Builder::new(&dictionary, dictionary.header_named("DPR").unwrap())
            .bytes(avp::ORIGIN_HOST, "aaa")
            .bytes(avp::ORIGIN_REALM, "example.net")
            .number(avp::DISCONNECT_CAUSE, cause.0);
        let link = network.link(0);
        network.nodes[0].receive(network.now, link, request.finish().bytes().clone());
        network.pass(600);
        assert_eq!((network.ways("DPA"), network.dials), (vec![(0, 1)], dials), "{cause}");
        network.ask("alice");
        assert!(matches!(network.answers[..], [Ok(_)]), "{cause}");
    }
}

#[test]
fn dialling_backs_off_to_tc_and_a_request_meanwhile_is_refused_at_once() {
    let mut network = Network::new(1, [node("nas", &["absent"])]);
    network.pass(100);
    let dials = network.dials;
    network.pass(300);
    assert!((9..=10).contains(&(network.dials - dials)));
    network.ask("alice");
    assert!(matches!(&network.answers[..], [Err(refusal)] if refusal.reason == Reason::PeerUnreachable));
}

#[test]
fn a_redirect_is_remembered_for_its_scope_and_its_time() {
    let (mut nas, mut agent) = (node("nas", &["agent", "aaa"]), node("agent", &["aaa"]));
    nas.routes[0].peers.truncate(1);
    (agent.is_agent, agent.routes[0].action) = (true, Action::Redirect);
    agent.routes[0].cache = Some((RedirectUsage::ALL_USER, Duration::from_secs(60)));
    let mut network = Network::new(1, [nas, agent, node("aaa", &[])]);
    ["alice", "alice", "bob"].into_iter().for_each(|user| network.ask(user));
    network.pass(60);
    network.ask("alice");
    let receivers: Vec<_> = network.ways("DER").into_iter().map(|(_, to)| to).collect();
    assert_eq!(receivers, [1, 2, 2, 1, 2, 1, 2]);
}

/// A pair whose server has had one request twice, and has answered neither.
fn with_a_copy_in_flight() -> Network {
    let mut network = pair();
    network.held = Some(Vec::new());
    network.ask("alice");
    repeat_the_request(&mut network);
    network
}

fn repeat_the_request(network: &mut Network) {
    let (request, link) = (network.all("DER").next().expect("a request").2.bytes().clone(), network.link(1));
    network.nodes[1].receive(network.now, link, request);
    network.pass(0);
}

#[test]
fn a_request_is_served_once_whether_its_copy_comes_before_the_answer_or_after() {
    let mut network = with_a_copy_in_flight();
    let request = network.held.as_mut().unwrap().pop().unwrap();
    let answer = eap::answer(&network.nodes[1], &request, ResultCode::SUCCESS);
    network.nodes[1].reply(request, answer);
    repeat_the_request(&mut network);
    assert_eq!((network.ways("DEA").len(), network.held.as_ref().unwrap().len()), (3, 0));
    network.pass(62);
    repeat_the_request(&mut network);
    assert_eq!(network.held.unwrap().len(), 1);
}

#[test]
fn a_refusal_reaches_the_waiting_copy_and_is_not_remembered() {
    let mut network = with_a_copy_in_flight();
    let request = network.held.as_mut().unwrap().pop().unwrap();
    network.nodes[1].refuse(request, &Fault::new(ResultCode::TOO_BUSY, "busy"));
    repeat_the_request(&mut network);
    assert_eq!((network.ways("DEA").len(), network.held.unwrap().len()), (2, 1));
}

#[test]
fn link_messages_have_no_session_and_product_name_has_no_m_bit() {
    let mut network = pair();
    network.pass(40);
    network.nodes[0].disconnect(network.now);
    network.pass(1);
    for name in ["CER", "CEA", "DWR", "DWA", "DPR", "DPA"] {
        let (.., message) = network.all(name).next().unwrap();
        assert!(message.get(avp::SESSION_ID).is_none() && !message.header.flags.has(Flags::PROXIABLE), "{name}");
        for id in [avp::PRODUCT_NAME, avp::FIRMWARE_REVISION] {
            assert_eq!(message.get(id).map(|avp| avp.is_mandatory()), name.starts_with("CE").then_some(false));
        }
    }
}

/// The NAS reaches example.net through an agent that redirects to `aaa` and asks to be remembered for everything.
fn with_a_redirect_agent() -> Network {
    let (mut nas, mut agent) = (node("nas", &["agent", "aaa", "other"]), node("agent", &["aaa"]));
    nas.routes = vec![Route::new("example.net", &["agent"]), Route::new("example.com", &["other"])];
    (agent.is_agent, agent.routes[0].action) = (true, Action::Redirect);
    agent.routes[0].cache = Some((RedirectUsage::ALL_APPLICATION, Duration::from_secs(600)));
    let mut network = Network::new(1, [nas, agent, node("aaa", &[]), node("other", &[])]);
    network.ask("alice");
    network.sent.clear();
    network
}

#[test]
fn an_agents_redirect_does_not_draw_requests_that_were_never_for_it() {
    let mut network = with_a_redirect_agent();
    network.send("example.com", |request| request);
    assert_eq!(network.ways("DER"), [(0, 3)]);
}

#[test]
fn a_remembered_redirect_is_dropped_when_its_server_has_gone() {
    let mut network = with_a_redirect_agent();
    let mut settings = network.nodes[1].settings().clone();
    settings.routes[0].peers = vec!["other".into()];
    network.nodes[1].reconfigure(network.now, settings);
    network.nodes[2].disconnect(network.now);
    network.pass(1);
    network.ask("alice");
    assert_eq!(network.ways("DER"), [(0, 1), (0, 3)]);
}

fn with_a_relay() -> Network {
    let mut agent = node("agent", &["aaa"]);
    agent.is_agent = true;
    Network::new(1, [node("nas", &["agent"]), agent, node("aaa", &[])])
}

fn results(network: &Network) -> Vec<Option<u32>> {
    network.answers.iter().map(|answer| Some(answer.as_ref().ok()?.message.result()?.0)).collect()
}

#[test]
fn a_relay_refuses_a_request_that_might_outgrow_the_limit() {
    let mut network = with_a_relay();
    for length in [250 << 10, 1020 << 10] {
        network.send("example.net", |request| request.bytes(AvpId::standard(9999), vec![0; length]));
    }
    assert_eq!(results(&network), [Some(2001), Some(5015)]);
}

#[test]
fn a_relay_answers_3004_before_a_slow_server_costs_it_the_link() {
    let mut network = with_a_relay();
    let mut settings = network.nodes[1].settings().clone();
    settings.request_timeout = Duration::from_secs(1000);
    network.nodes[1].reconfigure(network.now, settings);
    network.held = Some(Vec::new());
    for _ in 0..140 {
        network.send("example.net", |request| request.bytes(AvpId::standard(9999), vec![0; 250 << 10]));
    }
    assert_eq!(network.held.as_ref().unwrap().len(), 132);
    assert_eq!(results(&network).iter().filter(|code| **code == Some(3004)).count(), 8);
}

#[test]
fn an_answer_for_another_session_is_not_believed() {
    let mut network = pair();
    network.held = Some(Vec::new());
    network.ask("alice");
    let request = network.held.as_mut().unwrap().pop().unwrap();
    let right = eap::answer(&network.nodes[1], &request, ResultCode::SUCCESS).finish();
    let wrong = Builder::new(&network.nodes[1].settings().dictionary, right.header).bytes(avp::SESSION_ID, "other");
    network.nodes[1].reply(request, wrong.avps(right.avps().skip(1)));
    network.pass(1);
    assert!(matches!(&network.answers[..], [Err(refusal)] if refusal.detail.contains("Session-Id is not")));
}

fn stranger(network: &mut Network, index: usize) -> LinkId {
    let address = ([192, 0, 2, 9], 4000).into();
    network.nodes[index].accepted(network.now, Connection::new(address, address))
}

#[test]
fn a_name_that_in_band_tls_has_not_proven_does_not_hold_the_peers_place() {
    let mut settings = node("aaa", &[]);
    settings.peers[0].security = Security::Inband;
    let request = pair().all("CER").next().unwrap().2.clone();
    let request =
        Builder::copying(&settings.dictionary, request.header, &request).number(avp::INBAND_SECURITY_ID, 1).finish();
    let mut network = Network::new(1, [settings]);
    let [_impostor, peer] = [(); 2].map(|()| {
        let link = stranger(&mut network, 0);
        network.nodes[0].receive(network.now, link, request.bytes().clone());
        link
    });
    assert_eq!(network.states(0), [""; 0]);
    network.nodes[0].secured(network.now, peer, Names::new(vec!["nas".into()]));
    network.pass(11);
    assert_eq!(network.states(0), ["open"]);
}

#[test]
fn idle_connections_give_way_to_new_ones() {
    let mut network = pair();
    let links: Vec<_> = (0..1025).map(|_| stranger(&mut network, 1)).collect();
    let closed = std::iter::from_fn(|| network.nodes[1].poll()).filter_map(|output| match output {
        Output::Close(link) => Some(link),
        _ => None,
    });
    assert_eq!(closed.collect::<Vec<_>>(), links[..1]);
}

#[test]
fn a_discovered_peer_is_dialled_anew_when_its_address_changes() {
    let mut nas = node("nas", &["aaa"]);
    (nas.routes[0].discover, nas.routes[0].peers) = (true, Vec::new());
    nas.peers.truncate(1);
    let mut network = Network::new(1, [nas, node("aaa", &[])]);
    for address in ["aaa", "elsewhere"] {
        let mut rule = PeerRule::new("aaa");
        (rule.connect, rule.on_demand) = (Some(address.into()), true);
        network.nodes[0].discovered(network.now, ("example.net".into(), Application::EAP), Ok(vec![rule]), network.now);
        network.ask("alice");
    }
    assert_eq!((results(&network), network.ways("DPR")), (vec![Some(2001), None], vec![(0, 1)]));
}
