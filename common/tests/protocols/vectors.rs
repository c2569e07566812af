//! Traffic that was recorded between other people's programs.

use std::time::Instant;

use bytes::Bytes;
use panalab_common::diameter::dictionary::Kind;
use panalab_common::diameter::{self, Avps, Dictionary, avp};
use panalab_common::eap::method::md5;
use panalab_common::eap::peer::Peer;
use panalab_common::pana::client::{self, Client, End};
use panalab_common::pana::keys::{Association, Integrity, Material, Prf, Role, Suite};
use panalab_common::pana::message::{AvpCode, Builder, Flags, Message};
use panalab_common::pana::{Discard, relay};
use panalab_common::refusal::Reason;
use panalab_common::secret::Secret;
use rand::SeedableRng;
use serde_json::Value;

const KEYED: [&str; 4] = ["cpac-openpaa-psk", "openpana-psk-nopiggyback", "openpana-psk-relay", "openpana-tls"];
const UNKEYED: [&str; 2] = ["openpana-md5", "openpana-md5-reject"];

fn read(name: &str) -> Value {
    let path = format!("{}/tests/vectors/{name}.json", env!("CARGO_MANIFEST_DIR"));
    serde_json::from_slice(&std::fs::read(path).expect("the vectors are there")).expect("they are JSON")
}

fn unhex(text: &Value) -> Vec<u8> {
    hex::decode(text.as_str().expect("text")).expect("hex")
}

/// The datagrams of a recording whose direction, such as `PaC->PAA`, holds `direction`.
fn datagrams(name: &str, direction: &str) -> Vec<Vec<u8>> {
    let recording = read(&format!("pana-{name}"));
    let all = recording["datagrams"].as_array().into_iter().flatten();
    all.filter(|one| one["dir"].as_str().is_some_and(|way| way.contains(direction)))
        .map(|one| unhex(&one["hex"]))
        .collect()
}

pub fn pana_datagrams() -> Vec<Vec<u8>> {
    KEYED.iter().chain(&UNKEYED).flat_map(|name| datagrams(name, "->")).collect()
}

pub fn diameter_messages() -> Vec<(Value, Bytes)> {
    let all = read("diameter-messages");
    all.as_array().into_iter().flatten().map(|one| (one.clone(), unhex(&one["hex"]).into())).collect()
}

#[test]
fn pana_messages_are_valid_and_encode_to_the_same_bytes() {
    let all = pana_datagrams();
    assert_eq!(all.len(), 185);
    for bytes in all {
        let message = Message::valid(&bytes).unwrap();
        assert_eq!(message.avps().fold(Builder::new(message.header), Builder::avp).finish(), bytes);
        assert_eq!(panalab_common::pana::explain(&bytes).malformed, None);
    }
}

#[test]
fn our_keys_and_auth_values_are_those_of_openpana_and_cpana() {
    let suite = Suite { prf: Prf::HMAC_SHA1, integrity: Integrity::HMAC_SHA1_160, cipher: None };
    for name in KEYED {
        let (recording, all) = (read(&format!("pana-{name}")), datagrams(name, "PaC"));
        let (first_exchange, mut association, mut checked) = (all[1..3].concat(), None, 0);
        let mut keys = recording["keys"]["paa"].as_array().unwrap().iter();
        for message in all.iter().map(|bytes| Message::valid(bytes).unwrap()) {
            if let Some(key_id) = message.number(AvpCode::KEY_ID).filter(|_| message.header.is_request()) {
                let key = keys.next().unwrap();
                let material = Material {
                    msk: &Secret::new(&unhex(&key["msk"])),
                    first_exchange: &first_exchange,
                    client_nonce: &unhex(&key["pac_nonce"]),
                    agent_nonce: &unhex(&key["paa_nonce"]),
                    key_id,
                };
                let derived = Association::derive(Role::Agent, suite, material);
                assert_eq!(derived.auth_key().expose(), unhex(&key["pana_auth_key"]), "{name}");
                association = Some(derived);
            }
            let Some(association) = &association else { continue };
            let unsigned = message.avps().filter(|avp| avp.code != AvpCode::AUTH);
            let unsigned = unsigned.fold(Builder::new(message.header), Builder::avp).finish();
            assert_eq!(association.seal(&unsigned), message.bytes(), "{name}");
            assert!(association.open(&message).is_ok());
            let mut forged = message.bytes().to_vec();
            forged[15] ^= 1;
            assert_eq!(association.open(&Message::parse(&forged).unwrap()), Err(Discard::WrongAuth));
            checked += 1;
        }
        assert!(keys.next().is_none() && checked >= 16, "{name}: {checked}");
    }
}

#[test]
fn openpanas_relay_envelopes_open_despite_their_long_pac_information() {
    let name = "openpana-psk-relay";
    for (outer, inner) in [("PRE->PAA", "PaC->PRE"), ("PAA->PRE", "PRE->PaC")] {
        let envelopes = datagrams(name, outer);
        let opened: Vec<_> = envelopes.iter().map(|envelope| relay::unwrap(envelope).unwrap()).collect();
        assert!(opened.iter().all(|(client, _)| client.ip().is_loopback()));
        assert_eq!(opened.iter().map(|(_, message)| message.to_vec()).collect::<Vec<_>>(), datagrams(name, inner));
    }
}

/// Plays OpenPANA's agent to our client, up to the end of the first authentication.
fn replay(name: &str, password: &str) -> (Vec<Vec<u8>>, client::Output) {
    let (now, agent, password) =
        (Instant::now(), "127.0.0.1:716".parse().expect("an address"), Secret::new(password.as_bytes()));
    let new_peer = Box::new(move || Ok(Peer::new("md5", Box::new(md5::Peer::new(password.clone())))));
    let mut client = Client::new(Default::default(), new_peer, SeedableRng::seed_from_u64(1));
    let mut responses = Vec::new();
    for request in datagrams(name, "PAA->PaC") {
        client.receive(now, agent, &request).expect("our client takes it");
        while let Some(output) = client.poll() {
            let client::Output::Send(_, answer) = output else { return (responses, output) };
            responses.extend(eap_of(&answer));
        }
    }
    panic!("the recording ended first");
}

fn eap_of(datagram: &[u8]) -> Option<Vec<u8>> {
    Message::parse(datagram).ok()?.get(AvpCode::EAP_PAYLOAD).map(<[u8]>::to_vec)
}

#[test]
fn our_client_gives_openpanas_agent_the_md5_response_that_its_own_client_did() {
    let (ours, outcome) = replay("openpana-md5", "SecretPassphrase");
    let theirs: Vec<_> = datagrams("openpana-md5", "PaC->PAA").iter().filter_map(|one| eap_of(one)).take(2).collect();
    assert_eq!(ours, theirs);
    assert!(matches!(outcome, client::Output::Authenticated(access) if access.keys.is_none()));
    assert_ne!(replay("openpana-md5", "another").0, theirs);
}

#[test]
fn our_client_understands_openpanas_rejection() {
    let last = datagrams("openpana-md5-reject", "PAA->PaC").pop().unwrap();
    assert!(Message::parse(&last).unwrap().header.flags.has(Flags::COMPLETE));
    let (_, outcome) = replay("openpana-md5-reject", "wrong");
    assert!(
        matches!(outcome, client::Output::Ended(End::Rejected(why)) if why.reason == Reason::AuthenticationRejected)
    );
}

/// Takes each group apart, and each value through its text.
fn rebuild(builder: diameter::Builder, avps: Avps<'_>, dictionary: &Dictionary) -> diameter::Builder {
    avps.fold(builder, |builder, one| match dictionary.avp(one.id) {
        Some(known) if known.kind == Kind::Grouped && one.flags == dictionary.flags(one.id) => {
            builder.group(one.id, |group| rebuild(group, one.members(), dictionary))
        }
        known => {
            let through_text = known.and_then(|known| known.encode(&known.kind.show(one.data)?));
            builder.avp(diameter::Avp { data: through_text.as_deref().unwrap_or(one.data), ..one })
        }
    })
}

#[test]
fn diameter_messages_decode_and_encode_to_the_same_bytes() {
    let (all, dictionary) = (diameter_messages(), Dictionary::standard());
    assert_eq!(all.len(), 211);
    for (facts, bytes) in all {
        let message = diameter::Message::parse(bytes.clone()).unwrap();
        assert_eq!(diameter::frame_length(&bytes), Ok(Some(bytes.len())));
        let name = facts["name"].as_str().unwrap().replace("cmd9999-R", "R9999").replace("cmd9999-A", "A9999");
        assert_eq!(name, dictionary.abbreviation(&message.header));
        assert_eq!(facts["app"], message.header.application.0);
        assert_eq!(facts["error_bit"], message.header.flags.has(diameter::Flags::ERROR));
        assert_eq!(facts["origin_host"].as_str(), message.text(avp::ORIGIN_HOST));
        assert_eq!(facts["result_code"].as_u64(), message.result().map(|code| code.0.into()));
        let rebuilt = rebuild(diameter::Builder::new(&dictionary, message.header), message.avps(), &dictionary);
        assert_eq!(rebuilt.finish().bytes(), &bytes);
    }
}

#[test]
fn we_find_the_faults_that_the_recorded_servers_found_and_no_others() {
    let dictionary = Dictionary::standard();
    let all: Vec<_> =
        diameter_messages().into_iter().map(|(_, bytes)| diameter::Message::parse(bytes).unwrap()).collect();
    let mut compared = std::collections::BTreeSet::new();
    for answer in all.iter().filter(|message| !message.header.is_request() && message.header.command.name().is_some()) {
        let theirs = answer.result().unwrap();
        let request =
            all.iter().find(|one| one.header.is_request() && one.header.end_to_end == answer.header.end_to_end);
        // What we tolerate is a fault to those servers, as it is to a strict node of ours. They overlook the M bit.
        let ours = match diameter::validate(request.unwrap(), &dictionary) {
            Ok(deviations) => deviations.iter().map(|found| found.fault.code).find(|code| !code.is_protocol_error()),
            Err(fault) => Some(fault.code),
        };
        // python-diameter serves faulty requests too.
        if theirs.0 > 5000 || request.unwrap().text(avp::ORIGIN_HOST) != Some("errs.client.test") {
            assert_eq!(ours, Some(theirs).filter(|code| code.0 > 5000));
            assert!(ours.is_some() || diameter::validate(answer, &dictionary).is_ok());
            compared.extend(ours.map(|code| code.0));
        }
    }
    assert_eq!(Vec::from_iter(compared), [5001, 5004, 5005, 5009]);
}
