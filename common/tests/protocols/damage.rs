//! Real messages with bytes changed, cut or added must never cause a panic, nor forge a success.

use std::sync::LazyLock;

use bytes::Bytes;
use panalab_common::diameter::{self, Dictionary};
use panalab_common::explain::Secrets;
use panalab_common::pana::agent::Path;
use panalab_common::pki::{Chain, Trust};
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use crate::diameter_network::{self, node};
use crate::eap::{Method, converse};
use crate::pana_network::{self, AGENT, CLIENT};
use crate::{eapol, mobility, radius, vectors};

static PANA: LazyLock<Vec<Vec<u8>>> = LazyLock::new(vectors::pana_datagrams);
static DIAMETER: LazyLock<Vec<Bytes>> =
    LazyLock::new(|| vectors::diameter_messages().into_iter().map(|(_, bytes)| bytes).collect());

#[derive(Clone, Debug)]
struct Damage {
    changes: Vec<(Index, u8)>,
    length: Option<Index>,
}

fn damage() -> impl Strategy<Value = Damage> {
    let byte = prop_oneof![any::<u8>(), Just(0), Just(0xff), 0..32_u8];
    (prop::collection::vec((any::<Index>(), byte), 1..5), prop::option::weighted(0.2, any::<Index>()))
        .prop_map(|(changes, length)| Damage { changes, length })
}

impl Damage {
    fn apply(&self, bytes: &[u8]) -> Vec<u8> {
        let mut bytes = bytes.to_vec();
        self.changes.iter().for_each(|(place, byte)| *place.get_mut(&mut bytes) = *byte);
        self.length.iter().for_each(|length| bytes.resize(length.index(bytes.len() + 8), 0));
        bytes
    }
}

/// Every run tries the same cases, unless PROPTEST_RNG_SEED or PROPTEST_CASES asks for others or more.
fn config() -> ProptestConfig {
    let asked = ProptestConfig::default();
    let rng_seed = if asked.rng_seed == RngSeed::Random { RngSeed::Fixed(1) } else { asked.rng_seed };
    // A case that `prop_assume!` turns down does not count, so a test fails if its assertion is hardly ever reached.
    let cases = asked.cases.max(1000);
    ProptestConfig { cases, max_global_rejects: cases.saturating_mul(4), rng_seed, failure_persistence: None, ..asked }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn any_pana_datagram_is_explained_in_printable_text(which: Index, damage in damage()) {
        let explained = panalab_common::pana::explain(&damage.apply(which.get::<Vec<u8>>(&PANA)));
        prop_assert!(!explained.tree().replace('\n', "").contains(char::is_control));
    }

    /// The checksum is made right again, or it would stop nearly all.
    #[test]
    fn a_damaged_mobility_message_is_explained_and_binds_nobody(which in 0..2_usize, damage in damage()) {
        let (good, mut link) = (mobility::bound().sent.swap_remove(which), mobility::waiting());
        let mut bytes = damage.apply(&good);
        panalab_common::mobility::message::mend_checksum(&mut bytes);
        // The authenticator does not cover the first eight bytes of the IPv6 header.
        prop_assume!(bytes.get(8..) != good.get(8..));
        let explained = panalab_common::mobility::explain(&bytes);
        prop_assert!(!explained.tree().replace('\n', "").contains(char::is_control));

        link.questions.clear();
        _ = (link.tell_agent(&bytes), link.tell_node(&bytes));
        link.settle();
        link.answer();
        prop_assert_eq!(link.bound, 0);
    }

    #[test]
    fn a_diameter_node_gives_only_sound_answers_to_damaged_messages(which: Index, damage in damage()) {
        let (bytes, dictionary) = (Bytes::from(damage.apply(which.get::<Bytes>(&DIAMETER))), Dictionary::standard());
        let explained = diameter::explain(&bytes, &dictionary, Secrets::Shown);
        prop_assert!(!explained.tree().replace('\n', "").contains(char::is_control));

        let mut server = node("aaa", &[]);
        server.local_realms = diameter::Message::parse(bytes.clone())
            .and_then(|message| message.text(diameter::avp::DESTINATION_REALM).map(str::to_owned))
            .into_iter()
            .collect();
        let mut network = diameter_network::Network::new(1, [node("nas", &["aaa"]), server]);
        let link = network.link(1);
        network.nodes[1].receive(network.now, link, bytes);
        network.pass(1);
        for (.., message) in &network.sent {
            // Proxy-Info is echoed as it came, damage included.
            let own = message.avps().filter(|avp| avp.id != diameter::avp::PROXY_INFO);
            let own = diameter::Builder::new(&dictionary, message.header).avps(own).finish();
            prop_assert_eq!(diameter::validate(&own, &dictionary).map(drop), Ok(()));
        }
    }

    #[test]
    fn a_pana_session_ends_or_opens_whatever_is_damaged(step in 1..12_usize, which: Index, damage in damage()) {
        let mut network = pana_network::Network::new(1, Method::Md5, Default::default(), Default::default());
        network.run(|network| network.sent.len() >= step);
        let (to, bytes) = which.get(&network.sent);
        let _ = match *to {
            AGENT => network.agent.receive(network.now, Path::direct(AGENT, CLIENT), &damage.apply(bytes)),
            _ => network.client.receive(network.now, AGENT, &damage.apply(bytes)),
        };
        prop_assert!(network.run(|network| network.client_end.is_some() || !network.accesses.is_empty()));
    }

    #[test]
    fn a_damaged_method_never_gives_two_different_keys(which: Index, nth in 0..24_usize, damage in damage()) {
        let method = *which.get(&Method::keyed());
        let (mut peer, mut count) = (method.peer().expect("a peer"), 0..);
        let outcome = converse(&mut peer, &method.home(), |packet| {
            if count.next() == Some(nth) {
                *packet = damage.apply(packet);
            }
        });
        prop_assume!(outcome.is_ok() && peer.keys().is_some());
        prop_assert_eq!(outcome.ok().and_then(|who| who.keys), peer.keys().cloned());
    }

    #[test]
    fn a_damaged_radius_packet_is_explained_and_never_verified(which: Index, damage in damage()) {
        let whole = which.get(&radius::samples()).clone();
        let bytes = damage.apply(&whole);
        let explained = panalab_common::radius::explain(&bytes, panalab_common::radius::Dictionary::standard(), Secrets::Shown);
        prop_assert!(!explained.tree().replace('\n', "").contains(char::is_control));
        let is_verified = |bytes: &[u8]| panalab_common::radius::Packet::parse(bytes).is_ok_and(|packet| {
            let _ = packet.revealed(&radius::secret(), Some(&radius::REQUEST), panalab_common::radius::Dictionary::standard()).iter().msk();
            packet.verify_request(&radius::secret()).or(packet.verify_answer(&radius::secret(), &radius::REQUEST)).is_ok()
        });
        prop_assert!(is_verified(&whole));
        prop_assert_eq!(is_verified(&bytes), bytes.starts_with(&whole));
    }

    #[test]
    fn a_damaged_eapol_frame_never_opens_a_port_to_a_wrong_password(step in 1..6_usize, which: Index, damage in damage()) {
        let mut wire = eapol::Wire::new(1, Method::Md5, Default::default());
        wire.plug(1, b"another");
        wire.run(|wire| wire.sent.len() >= step);
        let frame = damage.apply(which.get::<Vec<u8>>(&wire.sent));
        prop_assert!(!panalab_common::eapol::explain(&frame).tree().replace('\n', "").contains(char::is_control));
        wire.deliver(&frame);
        wire.pass(200);
        prop_assert!(wire.open.is_empty());
    }

    #[test]
    fn a_damaged_dictionary_is_taken_or_refused_at_one_of_its_lines(damage in damage()) {
        let text = damage.apply(include_bytes!("../../src/diameter/dictionary/base.dict"));
        let text = String::from_utf8_lossy(&text);
        let line = Dictionary::default().add_text(&text).err().map(|error| error.line);
        prop_assume!(line.is_some());
        prop_assert!(line.is_some_and(|line| (1..=text.lines().count()).contains(&line)));
    }

    #[test]
    fn random_bytes_are_no_certificate(mut bytes: Vec<u8>) {
        bytes.insert(0, 0x30);
        prop_assert!(Chain::parse(&bytes, None).is_err() && Trust::parse(&bytes).is_err());
    }
}
