//! The vectors of RFC 4186 appendix A and RFC 9048 appendix D, and what real peers do.

use std::sync::Arc;

use hmac::{Hmac, KeyInit, Mac};
use rand::SeedableRng;
use sha2::Sha256;

use super::keys::Protection;
use super::message::{At, Attributes, Builder, Header, Message};
use super::*;
use crate::Random;
use crate::eap::method::{Decision, PeerMethod, ServerMethod, ServerStep};
use crate::secret::Secret;
use crate::usim::{Amf, Card, Quintet, Sqn, SubscriberKey, Triplet};

const NONCE: &str = "0123456789abcdeffedcba9876543210";
const CHALLENGE: &str = "01020118120b0000010d0000101112131415161718191a1b1c1d1e1f20212223\
    2425262728292a2b2c2d2e2f303132333435363738393a3b3c3d3e3f81050000\
    9e18b0c29a652263c06efb54dd00a895822d000055f2939bbdb1b19ea1b47fc0\
    b3e0be4cab2cf7372d98e3023c6bb92415723d58bad66ce084e101b60f535835\
    4bd4218278aea7bf2cbace33106aeddc625b0c1d5aa67a41739ae5b57950973f\
    c7ff8301073c6f953150fc303ea152d1e10a2d1f4f5226daa1ee9005472252bd\
    b3b71d6f0c3a3490316c46929871bd45cdfdbca6112f07f8be717990d25f6dd7\
    f2b7b320bf4d5a992e880331d729945aec75ae5d43c8eda5fe6233fcac494ee6\
    7a0d504d0b050000fef324ac3962b59f3bd78253ae4dcb6a";
const RESPONSE: &str = "0202001c120b00000b050000f56d6433e68ed2976ac11937fc3d1154";
const FAST_REQUEST: &str = "010100a4120d000081050000d585ac7786b90336657c77b46575b9c4821d0000\
    686291a9d2abc58caa3294b6e85b44846c44e5dcb2de8b9e80d69d49858a5db8\
    4cdc1c9bc95c01b96b6eca313474aea6d31416e19daa9df70f05008841ca8014\
    964d3b30a49bcf43e4d3f18e86295a4a2b38d96c9705c2bbb05c4aace97d5eaf\
    f564046c8bd30bc39be5e17ace2b10a60b050000483a1799b83d7cd3d0a1e401\
    d9ee4770";
const FAST_RESPONSE: &str = "02010044120d000081050000cdf7ffa65de04c026b56c86b76b102ea82050000\
    b6edd38279e2a1423c1afc5c455c7d560b050000faf76b71fbe2d255b96a3566\
    c915c617";
const FAST_IDENTITY: &str = "Y24fNSrz8BP274jOJaF17WfxI8YO7QX00pMXk9XMMVOw7broaNhTczuFq53aEpOkk3L0dm@eapsim.foo";
/// MSK and EMSK.
const FULL_KEYS: [&str; 2] = [
    "39d45aeaf4e30601983e972b6cfd46d1c363773365690d09cd44976b525f47d3\
    a60a985e955c53b090b2e4b73719196a402542968fd14a888f46b9a7886e4488",
    "5949eab0fff69d52315c6c634fd14a7f0d52023d56f79698fa6596abeed4f93f\
    bb48eb534d985414ceed0d9a8ed33c387c9dfdab92ffbdf240fcecf65a2c93b9",
];
const FAST_KEYS: [&str; 2] = [
    "6263f614973895e1335f7e30cff028ee2176f519002c9abe732fe0ef00cf167c\
    756d9e4ced6d5ed640eb3fe38565ca076e7fb8a817cfe8d9adbce441d47c4f5e",
    "3d8ff7863a630b2b06e2cf209684c13f6b82f992f2b06f1b54bf51ef237f2a40\
    1ef5e0d7e098a34c533eaebf34578854b772152620a777f0e0340884a294fb73",
];

struct Case {
    network: &'static str,
    /// RAND, AUTN, RES, CK and IK.
    vector: [&'static str; 5],
    /// CK', IK', K_aut, MSK and EMSK.
    keys: [&'static str; 5],
}

const CASES: [Case; 4] = [
    Case {
        network: "WLAN",
        vector: [
            "81e92b6c0ee0e12ebceba8d92a99dfa5",
            "bb52e91c747ac3ab2a5c23d15ee351d5",
            "28d7b0f2a2ec3de5",
            "5349fbe098649f948f5d2e973a81c00f",
            "9744871ad32bf9bbd1dd5ce54e3e2e5a",
        ],
        keys: [
            "0093962d0dd84aa5684b045c9edffa04",
            "ccfc230ca74fcc96c0a5d61164f5a76c",
            "0842ea722ff6835bfa2032499fc3ec23c2f0e388b4f07543ffc677f1696d71ea",
            "67c42d9aa56c1b79e295e3459fc3d187d42be0bf818d3070e362c5e967a4d544\
    e8ecfe19358ab3039aff03b7c930588c055babee58a02650b067ec4e9347c75a",
            "f861703cd775590e16c7679ea3874ada866311de290764d760cf76df647ea01c\
    313f69924bdd7650ca9bac141ea075c4ef9e8029c0e290cdbad5638b63bc23fb",
        ],
    },
    Case {
        network: "HRPD",
        vector: [
            "81e92b6c0ee0e12ebceba8d92a99dfa5",
            "bb52e91c747ac3ab2a5c23d15ee351d5",
            "28d7b0f2a2ec3de5",
            "5349fbe098649f948f5d2e973a81c00f",
            "9744871ad32bf9bbd1dd5ce54e3e2e5a",
        ],
        keys: [
            "3820f0277fa5f77732b1fb1d90c1a0da",
            "db94a0ab557ef6c9ab48619ca05b9a9f",
            "5b4acaef62c6ebb8882b2f3d534c4b35277337a00184f20ff25d224c04be2afd",
            "87b321570117cd6c95ab6c436fb5073ff15cf85505d2bc5bb7355fc21ea8a757\
    57e8f86a2b138002e05752913bb43b82f868a96117e91a2d95f526677d572900",
            "c891d5f20f148a1007553e2dea555c9cb672e9675f4a66b4bafa027379f93aee\
    539a5979d0a0042b9d2ae28bed3b17a31dc8ab75072b80bd0c1da612466e402c",
        ],
    },
    Case {
        network: "WLAN",
        vector: [
            "e0e0e0e0e0e0e0e0e0e0e0e0e0e0e0e0",
            "a0a0a0a0a0a0a0a0a0a0a0a0a0a0a0a0",
            "d0d0d0d0d0d0d0d0d0d0d0d0d0d0d0d0",
            "c0c0c0c0c0c0c0c0c0c0c0c0c0c0c0c0",
            "b0b0b0b0b0b0b0b0b0b0b0b0b0b0b0b0",
        ],
        keys: [
            "cd4c8e5c68f57dd1d7d7dfd0c538e577",
            "3ece6b705dbbf7dfc459a11280c65524",
            "c40700e7722483ae3dc7139eb0b88bb558cb3081eccd057f9207d1286ee7dd53",
            "9f7dca9e37bb22029ed986e7cd09d4a70d1ac76d95535c5cac40a7504699bb89\
    61a29ef6f3e90f183de5861ad1bedc81ce9916391b401aa006c98785a5756df7",
            "724de00bdb9e568187be3fe746114557d5018779537ee37f4d3c6c738cb97b9d\
    c651bc19bfadc344ffe2b52ca78bd8316b51dacc5f2b1440cb9515521cc7ba23",
        ],
    },
    Case {
        network: "HRPD",
        vector: [
            "e0e0e0e0e0e0e0e0e0e0e0e0e0e0e0e0",
            "a0a0a0a0a0a0a0a0a0a0a0a0a0a0a0a0",
            "d0d0d0d0d0d0d0d0d0d0d0d0d0d0d0d0",
            "c0c0c0c0c0c0c0c0c0c0c0c0c0c0c0c0",
            "b0b0b0b0b0b0b0b0b0b0b0b0b0b0b0b0",
        ],
        keys: [
            "8310a71ce6f754889613da8f64d5fb46",
            "5adf14360ae838192db23f6fcb7f8c76",
            "3e1d2aa4e677025cfd862a4be18361a13a645765571463df833a9759e8099879",
            "c6d3a6e0ceea951eb20d74f32c3061d0680a04b0b086ee8700ace3e0b95fa026\
    83c287beee44432294ff98af26d2cc783bace75c4b0af7fdfeb5511ba8e4cbd0",
            "7fb56813838adafa99d140c2f198f6dacebfb6afee444961105402b508c7f363\
    352cb2919644b50463e6a69354150147ae09cbc54b8a651d8787a6893ed8536d",
        ],
    },
];

fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text).unwrap()
}

fn block(text: &str) -> [u8; 16] {
    bytes(text).try_into().unwrap()
}

fn texts(keys: &crate::eap::Keys) -> [String; 2] {
    [&keys.msk, &keys.emsk].map(|key| hex::encode(key.expose()))
}

fn triplets() -> Vec<Triplet> {
    let triplet = |n: u8| Triplet {
        rand: std::array::from_fn(|index| 0x10 * (n + 1) + index as u8),
        sres: Secret::new(&[1, 2, 3, 4].map(|byte| 0xd0 + 0x10 * n + byte)),
        kc: Secret::new(&[0, 1, 2, 3, 4, 5, 6, 7].map(|byte| 0xa0 + 0x10 * n + byte)),
    };
    (0..3).map(triplet).collect()
}

fn server(method: Type, identity: &str, aliases: &Arc<Aliases>) -> Server {
    Server::new(method, identity, Offering::default(), aliases.clone())
}

fn aliases() -> Arc<Aliases> {
    Aliases::new(&[7; 16]).into()
}

#[test]
fn the_sim_server_takes_the_rfcs_response_and_no_other() {
    for is_damaged in [false, true] {
        let mut server = server(Type::SIM, "anonymous", &aliases());
        server.start(1, &mut Random::seed_from_u64(1));
        let start =
            Builder::new(Subtype::of(Type::SIM).0).body(At::NONCE_MT, &block(NONCE)).numbers(At::SELECTED_VERSION, [1]);
        server.process(1, &start.sized(At::IDENTITY, Some("1244070100000001@eapsim.foo")).finish()).unwrap();
        server.supply(1, Ok(Finding::Triplets(triplets()))).unwrap();
        let mut response = bytes(RESPONSE);
        response[20] ^= u8::from(is_damaged);
        let step = server.process(2, &response[5..]).unwrap();
        assert_eq!([server.refusal().is_some(), matches!(step, ServerStep::Ask(_))], [is_damaged, !is_damaged]);
        if !is_damaged {
            let Ok(ServerStep::Success(proven)) = server.supply(2, Ok(Finding::Authorized)) else {
                panic!("no success")
            };
            assert_eq!(texts(&proven.keys.unwrap()), FULL_KEYS);
        }
    }
}

#[test]
fn the_rfcs_sim_packets_verify_and_decrypt_and_renew_the_keys() {
    let (protection, _) = Protection::of_triplets("1244070100000001@eapsim.foo", &triplets(), &block(NONCE), &[0, 1]);
    let open = |packet: &str, extra: &[u8]| {
        let packet = bytes(packet);
        let header = if packet[0] == 1 { Header::Request } else { Header::Response };
        let message = Message::parse(header(packet[1], Type::SIM), &packet[5..]).unwrap();
        assert!(message.verify(&protection, b"other").is_err());
        message.verify(&protection, extra).and_then(|_| message.decrypt(&protection)).unwrap()
    };
    assert_eq!(Attributes::parse(&open(CHALLENGE, &block(NONCE))).unwrap().text(At::NEXT_REAUTH_ID), Ok(FAST_IDENTITY));
    assert_eq!(Attributes::parse(&open(FAST_REQUEST, &[])).unwrap().block(At::NONCE_S), Ok(block(NONCE)));
    assert_eq!(Attributes::parse(&open(FAST_RESPONSE, &block(NONCE))).unwrap().number(At::COUNTER), Ok(1));
    assert_eq!(texts(&protection.renew(FAST_IDENTITY, 1, &block(NONCE), &[])), FAST_KEYS);
}

#[test]
fn the_four_cases_of_aka_prime_give_the_rfcs_keys() {
    for Case { network, vector: [rand, autn, secrets @ ..], keys } in CASES {
        let [res, ck, ik] = secrets.map(|text| Secret::new(&bytes(text)));
        let quintet = Quintet { rand: block(rand), autn: block(autn), res, ck, ik }.bound_to(network.as_bytes());
        assert_eq!([&quintet.ck, &quintet.ik].map(|key| hex::encode(key.expose())), keys[..2]);
        let (protection, derived) = Protection::of_quintet(Type::AKA_PRIME, "0555444333222111", &quintet);
        let mac = Hmac::<Sha256>::new_from_slice(&bytes(keys[2])).unwrap().chain_update("packet").finalize();
        assert_eq!(protection.mac(b"packet", &[]), mac.into_bytes()[..16]);
        assert_eq!(texts(&derived), keys[3..]);
    }
}

/// Test set 19 of 3GPP TS 35.208, which the RFC's first case comes from.
#[test]
fn milenage_gives_the_published_vector() {
    let key =
        SubscriberKey::with_op(block("5122250214c33e723a5dd523fc145fc0"), block("c9e8763286b5b9ffbdf56e1297d0887b"));
    let made = key.quintet(block(CASES[0].vector[0]), Sqn::new(0x16f3_b3f7_0fc2).unwrap(), Amf(0xc3ab));
    assert_eq!(
        [&made.rand, &made.autn, made.res.expose(), made.ck.expose(), made.ik.expose()].map(hex::encode),
        CASES[0].vector
    );
}

fn key() -> SubscriberKey {
    SubscriberKey::new([1; 16], [2; 16])
}

fn usim_state() -> Arc<UsimState> {
    UsimState::new(Memory { card: Card::new(key(), Sqn::default()), pseudonyms: Default::default() }, None).into()
}

/// Runs a whole authentication, and gives the packets. `bind` is the HSS's last word on a vector.
fn converse(
    method: Type,
    usim_state: &Arc<UsimState>,
    aliases: &Arc<Aliases>,
    sqn: u64,
    bind: fn(Quintet) -> Quintet,
) -> (bool, Vec<Vec<u8>>) {
    let permanent = permanent_identity(method, "001010000000001".parse().unwrap(), Some("example.net"));
    let random = &mut Random::seed_from_u64(sqn);
    let mut peer = Peer::new(&permanent, Preferences::new(method), usim_state.clone(), random);
    let mut server = server(method, peer.identity(), aliases);
    let (mut step, mut id, mut packets) = (Ok(ServerStep::Request(server.start(1, random))), 0, Vec::new());
    loop {
        step = match step {
            Ok(ServerStep::Request(request)) => {
                id += 1;
                let response = peer.process(id, &request).unwrap();
                packets.extend([request, response.clone()]);
                server.process(id, &response)
            }
            Ok(ServerStep::Ask(Query { topic, .. })) => {
                let finding = match topic {
                    Topic::Triplets => Finding::Triplets((0..3).map(|n| key().triplet([n; 16])).collect()),
                    Topic::Quintet { .. } => {
                        Finding::Quintet(bind(key().quintet([9; 16], Sqn::new(sqn).unwrap(), Amf(0x8000))))
                    }
                    Topic::Authorization => Finding::Authorized,
                };
                server.supply(id, Ok(finding))
            }
            Ok(ServerStep::Success(proven)) => {
                assert!(matches!(peer.decision(), Decision::Success(keys) if *keys == proven.keys));
                return (true, packets);
            }
            _ => return (false, packets),
        };
    }
}

fn has(packet: &[u8], kind: At) -> bool {
    Attributes::parse(&packet[3..]).unwrap().has(kind)
}

#[test]
fn keys_that_are_bound_twice_or_never_are_refused() {
    let binds: [fn(Quintet) -> Quintet; 3] =
        [|q| q, |q| q.bound_to(b"WLAN"), |q| q.bound_to(b"WLAN").bound_to(b"WLAN")];
    assert_eq!(
        binds.map(|bind| converse(Type::AKA_PRIME, &usim_state(), &aliases(), 33, bind).0),
        [false, true, false]
    );
}

#[test]
fn res_is_counted_in_bits() {
    let (_, packets) = converse(Type::AKA, &usim_state(), &aliases(), 33, |quintet| quintet);
    assert_eq!(Attributes::parse(&packets[3][3..]).unwrap().value(At::RES).unwrap()[..2], [0, 64]);
}

#[test]
fn a_replayed_challenge_gets_auts_and_no_keys() {
    let usim_state = usim_state();
    assert!(converse(Type::AKA, &usim_state, &aliases(), 33, |quintet| quintet).0);
    let (is_in, packets) = converse(Type::AKA, &usim_state, &aliases(), 33, |quintet| quintet);
    assert!(!is_in && packets.iter().filter(|packet| has(packet, At::AUTS)).count() == 2);
}

#[test]
fn a_server_that_knows_no_alias_asks_for_one_kind_of_identity_after_another() {
    for method in [Type::SIM, Type::AKA] {
        let usim_state = usim_state();
        let (_, first) = converse(method, &usim_state, &aliases(), 33, |quintet| quintet);
        let (is_in, second) = converse(method, &usim_state, &Aliases::new(&[8; 16]).into(), 66, |quintet| quintet);
        assert!(
            is_in
                && has(&first[0], At::ANY_ID_REQ)
                && has(&second[0], At::FULLAUTH_ID_REQ)
                && has(&second[2], At::PERMANENT_ID_REQ)
        );
    }
}

#[test]
fn a_counter_that_the_peer_has_seen_leads_to_a_full_authentication() {
    for method in [Type::SIM, Type::AKA] {
        let (usim_state, aliases) = (usim_state(), aliases());
        converse(method, &usim_state, &aliases, 33, |quintet| quintet);
        let is_full = |sqn| {
            let (is_in, packets) = converse(method, &usim_state, &aliases, sqn, |quintet| quintet);
            assert!(is_in && packets[0][0] == Subtype::REAUTHENTICATION.0);
            packets.iter().any(|packet| has(packet, At::RAND))
        };
        assert!(!is_full(66));
        usim_state.open().1.as_mut().unwrap().counter += 5;
        assert!(is_full(99));
    }
}

#[test]
fn the_mac_may_stand_anywhere_among_the_attributes() {
    let (protection, _) = Protection::of_triplets("x", &triplets(), &[0; 16], &[0, 1]);
    let header = Header::Response(1, Type::SIM);
    let mut data = Builder::new(Subtype::SIM_CHALLENGE)
        .body(At::MAC, &[0; 16])
        .raw(At(200), &[1, 2])
        .flag(At::RESULT_IND, true)
        .finish();
    let mac = protection.mac(&header.packet(&data), &[]);
    data[7..23].copy_from_slice(&mac);
    assert_eq!(Message::parse(header, &data).unwrap().verify(&protection, &[]), Ok(mac));
}

#[test]
fn a_two_digit_mnc_is_padded_in_the_realm() {
    let realm = |digits| "234150999999999".parse::<crate::usim::Imsi>().unwrap().realm("wlan", digits);
    assert_eq!([2, 3].map(realm), ["wlan.mnc015.mcc234.3gppnetwork.org", "wlan.mnc150.mcc234.3gppnetwork.org"]);
}

#[test]
fn a_fast_authentication_that_is_open_when_its_keys_are_withdrawn_fails() {
    let (usim_state, aliases, random) = (usim_state(), aliases(), &mut Random::seed_from_u64(1));
    converse(Type::AKA, &usim_state, &aliases, 33, |quintet| quintet);
    let mut peer = Peer::new("0001010000000001@example.net", Preferences::new(Type::AKA), usim_state, random);
    let mut server = server(Type::AKA, peer.identity(), &aliases);
    let response = peer.process(1, &server.start(1, random)).unwrap();
    aliases.forget("001010000000001".parse().unwrap());
    server.process(1, &response).unwrap();
    assert_eq!(server.refusal().unwrap().reason, crate::refusal::Reason::NotRegistered);
}
