//! Whole PANA sessions.

use std::time::Duration;

use panalab_common::pana::agent::{self, Path, Start};
use panalab_common::pana::client::Client;
use panalab_common::pana::keys::Encryption;
use panalab_common::pana::message::{AvpCode, Builder, Flags, Header, Message, MessageType, TerminationCause};
use panalab_common::pana::{Discard, client};
use panalab_common::pki::Version;
use rand::SeedableRng;

use crate::eap::Method;
use crate::pana_network::{AGENT, CLIENT, Network, STRANGER};

const TLS: Method = Method::Tls(Version::Tls13, 1000);

fn established(method: Method) -> Network {
    let mut network = Network::new(1, method, Default::default(), Default::default());
    assert!(network.authenticate(1));
    network
}

#[test]
fn whole_sessions_survive_loss_duplication_and_reordering() {
    for seed in 0..360_usize {
        let (mut client, mut agent) = (client::Settings::default(), agent::Settings::default());
        let method = [Method::Md5, Method::Tls(Version::Tls12, 400), TLS][seed % 3];
        agent.start = [Start::Stateless, Start::Stateful, Start::Optimized][seed / 3 % 3];
        client.piggyback = seed / 9 % 2 == 0;
        let encryption = [Encryption::Off, Encryption::Required][seed / 18 % 2];
        (client.algorithms.encryption, agent.algorithms.encryption) = (encryption, encryption);
        (client.timeout, agent.authentication_timeout) = (Duration::from_secs(900), Duration::from_secs(900));
        (client.retransmission.count, agent.retransmission.count, client.ping_interval) = (30, 30, None);
        let mut network = Network::new(seed as u64, method, client, agent);
        network.trouble = 0.2;

        assert!(network.authenticate(1), "seed {seed}: {:?}", network.client_end);
        let id = network.established[0];
        network.client.reauthenticate(network.now);
        assert!(network.authenticate(2), "seed {seed}: {:?}", network.client_end);
        network.agent.reauthenticate(network.now, id);
        network.client.reauthenticate(network.now);
        assert!(network.authenticate(3), "seed {seed}: {:?}", network.client_end);
        network.client.ping(network.now);
        network.agent.ping(network.now, id);
        assert!(
            network.run(|network| network.pongs == 2 && network.accesses.len() == network.established.len()),
            "seed {seed}"
        );

        let ours = network.accesses.last().unwrap().protection.as_ref().map(|(_, keys)| keys.auth_key());
        assert_eq!(ours, network.agent.association(id).map(|keys| keys.auth_key()), "seed {seed}");
        assert_eq!((ours.is_some(), network.reissues), (seed % 3 != 0, 0), "seed {seed}");

        network.agent.terminate(network.now, id);
        assert!(network.run(|network| network.client_end.is_some() && network.agent.active() == 0), "seed {seed}");
        assert_eq!(network.client_end, Some(client::End::Terminated(TerminationCause::ADMINISTRATIVE)), "seed {seed}");
    }
}

#[test]
fn no_single_changed_byte_of_a_protected_request_is_taken() {
    let mut network = established(TLS);
    network.client.log_out(network.now);
    let Some(client::Output::Send(_, request)) = network.client.poll() else { panic!("no request") };
    for place in 0..request.len() {
        let mut forged = request.clone();
        forged[place] ^= 0x10;
        assert!(network.agent.receive(network.now, Path::direct(AGENT, CLIENT), &forged).is_err(), "byte {place}");
        assert!(network.agent.poll().is_none());
    }
    assert_eq!(network.agent.receive(network.now, Path::direct(AGENT, CLIENT), &request), Ok(()));
    assert!(network.run(|network| network.agent_ends == [agent::End::Left(TerminationCause::LOGOUT)]));
}

#[test]
fn replaying_a_whole_login_does_not_disturb_the_session() {
    let mut network = established(TLS);
    for (_, bytes) in network.sent.clone().iter().filter(|(to, _)| *to == AGENT) {
        let _ = network.agent.receive(network.now, Path::direct(AGENT, CLIENT), bytes);
    }
    network.client.ping(network.now);
    assert!(network.run(|network| network.pongs == 1));
    assert_eq!((network.agent.active(), network.agent_ends.len(), network.established.len()), (1, 0, 1));
}

#[test]
fn a_stateless_start_keeps_nothing_and_its_cookie_is_bound_to_address_and_time() {
    let mut network = Network::new(1, Method::Md5, Default::default(), Default::default());
    assert!(network.run(|network| network.sent.len() == 3));
    assert_eq!((network.agent.active(), network.agent.deadline()), (0, None));
    let (answer, now) = (network.sent[2].1.clone(), network.now);
    let elsewhere = Path::direct(AGENT, STRANGER);
    assert_eq!(network.agent.receive(now, elsewhere, &answer), Err(Discard::UnknownSession));
    let late = now + Duration::from_secs(61);
    assert_eq!(network.agent.receive(late, Path::direct(AGENT, CLIENT), &answer), Err(Discard::UnknownSession));
    assert_eq!(network.agent.receive(now, Path::direct(AGENT, CLIENT), &answer), Ok(()));
    assert_eq!(network.agent.active(), 1);
}

#[test]
fn a_client_renews_at_three_quarters_of_its_lifetime_with_a_new_key() {
    let mut network = Network::new(1, TLS, Default::default(), Default::default());
    network.lifetime = Some(Duration::from_secs(3600));
    assert!(network.authenticate(1));
    let began = network.now;
    assert!(network.authenticate(2));
    assert_eq!((network.now - began).as_secs(), 2700);
    let [old, new] = [0, 1].map(|nth| network.accesses[nth].protection.clone().unwrap().1);
    assert!(old.auth_key() != new.auth_key() && old.key_id() != new.key_id());
}

#[test]
fn a_session_that_nobody_renews_ends_on_time() {
    let (mut client, mut agent) = (client::Settings::default(), agent::Settings::default());
    (client.reauthenticate, agent.reauthenticate) = (false, false);
    let mut network = Network::new(1, Method::Md5, client, agent);
    network.lifetime = Some(Duration::from_secs(600));
    let began = network.now;
    assert!(network.run(|network| network.client_end.is_some()));
    assert_eq!((network.now - began).as_secs(), 600);
    assert_eq!((network.client_end, network.agent_ends), (Some(client::End::Expired), vec![agent::End::Expired]));
}

#[test]
fn an_agent_forgets_a_client_that_stops_in_the_middle() {
    let mut network = Network::new(1, TLS, Default::default(), Default::default());
    assert!(network.run(|network| network.sent.len() == 6));
    network.client.log_out(network.now);
    assert!(network.run(|network| network.agent.deadline().is_none()));
    assert!(matches!(network.agent_ends[..], [agent::End::Failed(_)]));
    assert_eq!(network.agent.active(), 0);
}

#[test]
fn a_full_agent_starts_no_session() {
    let settings = agent::Settings { max_sessions: 1, ..Default::default() };
    let mut network = Network::new(1, Method::Md5, Default::default(), settings);
    assert!(network.authenticate(1));
    let (initiation, other) = (network.sent[0].1.clone(), Path::direct(AGENT, STRANGER));
    assert_eq!(network.agent.receive(network.now, other, &initiation), Err(Discard::Full));
}

/// What the agent sends when it is next polled.
fn from_agent(network: &mut Network) -> Vec<u8> {
    let Some(agent::Output::Send(_, datagram)) = network.agent.poll() else { panic!("nothing was sent") };
    datagram
}

#[test]
fn an_agent_does_not_take_its_own_request_for_the_clients() {
    let mut network = established(TLS);
    network.agent.ping(network.now, network.established[0]);
    let (ping, elsewhere) = (from_agent(&mut network), Path::direct(AGENT, STRANGER));
    assert_eq!(network.agent.receive(network.now, elsewhere, &ping), Err(Discard::Sequence));
    assert_eq!(network.agent.path(network.established[0]).unwrap().client(), CLIENT);
}

#[test]
fn a_forged_request_during_the_login_neither_moves_nor_blocks_the_session() {
    let mut network = Network::new(1, TLS, Default::default(), Default::default());
    assert!(network.run(|network| network.sent.len() == 6));
    let session = Message::parse(&network.sent[3].1).unwrap().header.session;
    let forged = Builder::new(Header { kind: MessageType::AUTH, flags: Flags::REQUEST, session, sequence: 7 }).finish();
    assert_eq!(network.agent.receive(network.now, Path::direct(AGENT, STRANGER), &forged), Err(Discard::Stranger));
    assert_eq!(network.agent.receive(network.now, Path::direct(AGENT, CLIENT), &forged), Ok(()));
    assert!(network.authenticate(1));
    network.client.ping(network.now);
    assert!(network.run(|network| network.pongs == 1));
}

#[test]
fn a_client_answers_only_the_agent_that_it_asked() {
    let mut network = Network::new(1, Method::Md5, Default::default(), Default::default());
    assert!(network.run(|network| network.sent.len() == 2));
    let offer = network.sent[1].1.clone();
    assert_eq!(network.client.receive(network.now, STRANGER, &offer), Err(Discard::Stranger));
}

#[test]
fn a_logout_that_crosses_a_new_key_still_ends_the_session() {
    let mut network = established(TLS);
    let id = network.established[0];
    network.agent.reauthenticate(network.now, id);
    assert!(network.run(|network| network.agent.association(id).is_some_and(|keys| keys.key_id() == 2)));
    let began = network.now;
    network.client.log_out(network.now);
    assert!(network.run(|network| network.client_end.is_some() && !network.agent_ends.is_empty()));
    assert_eq!(
        (network.agent_ends, (network.now - began).as_secs()),
        (vec![agent::End::Left(TerminationCause::LOGOUT)], 0)
    );
}

#[test]
fn renewals_go_on_after_one_that_came_at_once_and_stop_at_a_hard_limit() {
    let mut network = Network::new(1, Method::Md5, Default::default(), Default::default());
    network.lifetime = Some(Duration::from_secs(400));
    assert!(network.authenticate(1));
    network.client.reauthenticate(network.now);
    assert!(network.authenticate(2));
    network.lifetime = Some(Duration::from_secs(100));
    assert!(network.run(|network| network.client_end.is_some()));
    assert_eq!((network.accesses.len(), network.client_end), (3, Some(client::End::Expired)));
}

#[test]
fn a_session_without_a_limit_still_has_a_session_lifetime() {
    let network = established(Method::Md5);
    let lifetimes =
        network.sent.iter().filter_map(|(_, bytes)| Message::parse(bytes).ok()?.number(AvpCode::SESSION_LIFETIME));
    assert_eq!((lifetimes.collect::<Vec<_>>(), network.accesses[0].lifetime), (vec![u32::MAX], None));
}

#[test]
fn logins_are_limited_in_number_and_in_what_they_make_the_agent_keep() {
    let settings = agent::Settings { max_logins: 1, ..Default::default() };
    let mut network = Network::new(1, Method::Md5, Default::default(), settings);
    assert!(network.run(|network| network.sent.len() == 3));
    let (initiation, answer) = (network.sent[0].1.clone(), network.sent[2].1.clone());
    let answer = Message::parse(&answer).unwrap();
    let swollen =
        answer.avps().fold(Builder::new(answer.header), Builder::avp).bytes(AvpCode(999), &[0; 4000]).finish();
    assert!(matches!(
        network.agent.receive(network.now, Path::direct(AGENT, CLIENT), &swollen),
        Err(Discard::Malformed(_))
    ));
    assert!(network.run(|network| network.agent.active() == 1));
    assert_eq!(network.agent.receive(network.now, Path::direct(AGENT, STRANGER), &initiation), Err(Discard::Full));
    assert!(network.authenticate(1));
    assert_eq!(network.agent.receive(network.now, Path::direct(AGENT, STRANGER), &initiation), Ok(()));
}

#[test]
fn a_client_that_restarts_in_the_middle_can_begin_again_within_seconds() {
    let mut network = Network::new(1, TLS, Default::default(), Default::default());
    assert!(network.run(|network| network.sent.len() == 6));
    let began = network.now;
    network.client = Client::new(Default::default(), Box::new(|| TLS.peer()), SeedableRng::seed_from_u64(2));
    network.client.initiate(began, AGENT);
    assert!(network.authenticate(1));
    assert!(network.now - began < Duration::from_secs(9));
}
