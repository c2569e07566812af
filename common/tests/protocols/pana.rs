//! Whole PANA sessions.

use std::time::Duration;

use panalab_common::pana::agent::{self, Path, Start};
use panalab_common::pana::keys::Encryption;
use panalab_common::pana::message::TerminationCause;
use panalab_common::pana::{Discard, client};
use panalab_common::pki::Version;

use crate::eap::Method;
use crate::pana_network::{AGENT, CLIENT, Network};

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
    let elsewhere = Path::direct(AGENT, "192.0.2.9:4000".parse().unwrap());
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
    let mut settings = agent::Settings::default();
    settings.max_sessions = 1;
    let mut network = Network::new(1, Method::Md5, Default::default(), settings);
    assert!(network.authenticate(1));
    let (initiation, other) = (network.sent[0].1.clone(), Path::direct(AGENT, "192.0.2.9:4000".parse().unwrap()));
    assert_eq!(network.agent.receive(network.now, other, &initiation), Err(Discard::Full));
}
