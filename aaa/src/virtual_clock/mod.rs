//! Tests of whole servers on a virtual clock.

mod network;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use network::Network;
use panalab_common::diameter::ResultCode;
use panalab_common::eap::Type;
use panalab_common::secret::Secret;

use crate::{IdentitySource, UserRecord, UserReply};

const SUCCESS: Option<ResultCode> = Some(ResultCode::SUCCESS);
const ALICE: &str = "alice@example.net";
const USER: &str = "user = [{ name = 'alice@example.net', methods = ['md5'], password = 'a' }]\n";
const PREPAID: &str = "credit.time_slice = '10m'\nprepaid = {}\nsession.authorization_lifetime = '1d'\n";
const USED: &str = "SELECT used_time FROM accounts";

/// Answers only when the test does.
#[derive(Default)]
struct SlowSource(Mutex<Vec<(String, UserReply)>>);

impl IdentitySource for SlowSource {
    fn find_user(&self, name: &str, reply: UserReply) {
        self.0.lock().expect("a lock").push((name.into(), reply));
    }
}

impl SlowSource {
    fn take_question(&self) -> (String, UserReply) {
        self.0.lock().expect("a lock").pop().expect("a question")
    }
}

fn minutes(count: u64) -> Duration {
    Duration::from_secs(60 * count)
}

fn carol() -> UserRecord {
    UserRecord { password: Some(Secret::new(b"c")), ..UserRecord::new("carol@example.net", &[Type::MD5]) }
}

fn prepaid(servers: usize, tables: &str, seconds: u32) -> Network {
    let network = Network::new(servers, &[USER, PREPAID, tables].concat(), None);
    network.sql(&format!("INSERT INTO accounts (name, time) VALUES ('{ALICE}', {seconds})"));
    network
}

#[test]
fn a_slow_identity_source_holds_up_only_its_own_login() {
    let source = Arc::new(SlowSource::default());
    let mut network = Network::new(1, USER, Some(source.clone()));
    for (password, result) in [("wrong", Some(ResultCode::AUTHENTICATION_REJECTED)), ("c", SUCCESS)] {
        let (mut login, early) = network.log_in("carol@example.net", password);
        assert_eq!((early, network.log_in(ALICE, "a").1), (None, SUCCESS));
        network.wait(Duration::from_secs(4));
        let (name, reply) = source.take_question();
        assert_eq!((&*name, network.continue_login(&mut login)), ("carol@example.net", None));
        reply.send(Some(carol()));
        assert_eq!(network.continue_login(&mut login), result);
    }
    assert!(source.0.lock().expect("a lock").is_empty(), "the source was asked about a user of the file");
}

#[test]
fn a_silent_identity_source_is_a_server_error_and_its_late_answer_grants_nothing() {
    let source = Arc::new(SlowSource::default());
    let mut network = Network::new(1, USER, Some(source.clone()));
    let (mut login, _) = network.log_in("carol@example.net", "c");
    network.wait(Duration::from_secs(5));
    assert_eq!(network.continue_login(&mut login), Some(ResultCode::UNABLE_TO_COMPLY));
    source.take_question().1.send(Some(carol()));
    assert_eq!((network.continue_login(&mut login), network.gauge("conversations")), (None, 0));
}

#[test]
fn prepaid_time_is_debited_slice_by_slice_and_the_session_is_aborted_when_it_runs_out() {
    let mut network = prepaid(1, "", 25 * 60);
    let ((login, result), began) = (network.log_in(ALICE, "a"), network.elapsed());
    network.wait(minutes(24));
    assert_eq!((result, network.sql(USED), &network.aborts[..]), (SUCCESS, Some(20 * 60), &[][..]));
    network.wait(minutes(1));
    assert_eq!(network.aborts, [began + minutes(25)]);
    assert_eq!((network.log_out(login, minutes(25)), network.sql(USED)), (SUCCESS, Some(25 * 60)));
    assert_eq!(network.log_in(ALICE, "a").1, Some(ResultCode::AUTHORIZATION_REJECTED));
}

#[test]
fn a_node_takes_over_the_session_of_a_dead_node_and_charges_each_second_once() {
    let mut network = prepaid(2, "cluster = {}", 3600);
    let (login, result) = network.log_in(ALICE, "a");
    network.wait(minutes(12));
    network.kill_server();
    assert_eq!((result, network.gauge("sessions")), (SUCCESS, 0));
    network.wait(Duration::from_secs(5));
    assert_eq!(network.gauge("sessions"), 1);
    network.wait(minutes(11) - Duration::from_secs(5));
    assert_eq!(network.sql(USED), Some(20 * 60));
    assert_eq!((network.log_out(login, minutes(23)), network.sql(USED)), (SUCCESS, Some(23 * 60)));
    assert_eq!(network.sql("SELECT count(*) FROM sessions"), Some(0));
}

#[test]
fn a_session_whose_node_and_nas_both_die_is_charged_until_the_nas_was_last_seen() {
    for outage in [Duration::from_secs(1), minutes(1)] {
        let mut network = prepaid(2, "cluster = {}", 3600);
        assert_eq!(network.log_in(ALICE, "a").1, SUCCESS);
        network.wait(minutes(5));
        network.kill_server();
        network.wait(Duration::from_secs(1));
        network.restart_nas(outage);
        network.wait(minutes(1));
        assert_eq!((network.gauge("sessions"), network.sql(USED)), (0, Some(5 * 60 + 1)));
    }
}
