//! RADIUS attributes must come back from Diameter as they went in, whatever they hold.

use panalab_common::diameter::app::attributes::{self, Carrier};
use panalab_common::diameter::{self, Builder};
use panalab_common::radius::{Attribute, AttributeList, Dictionary};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn attribute() -> impl Strategy<Value = (u8, Vec<u8>)> {
    let bytes = |lengths| prop::collection::vec(prop_oneof![any::<u8>(), 0..4_u8, b'a'..=b'z'], lengths);
    let of_vendor = (prop::sample::select(vec![9_u32, 311, 10415, 14823, 32473]), 1..40_u8, bytes(1..20))
        .prop_map(|(vendor, kind, data)| [&vendor.to_be_bytes()[..], &[kind, data.len() as u8 + 2], &data].concat());
    prop_oneof![
        (any::<u8>(), prop_oneof![bytes(4..5), bytes(1..254)]),
        (Just(26), of_vendor),
        (prop::sample::select(vec![64, 65, 69, 81]), bytes(4..5)),
    ]
}

fn sorted(list: &AttributeList) -> Vec<(u8, Vec<u8>)> {
    // RFC 4849 lets filter rules be cut into attributes at any place, so only the rules themselves must survive.
    let others = list.iter().filter(|(kind, _)| *kind != Attribute::NAS_FILTER_RULE);
    let mut all = Vec::from_iter(others.map(|(kind, value)| (kind.0, value.to_vec())));
    all.extend(list.iter().filter_rules().into_iter().map(|rule| (Attribute::NAS_FILTER_RULE.0, rule)));
    all.sort();
    all
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn every_attribute_survives_diameter(all in prop::collection::vec(attribute(), 0..8), is_accounting: bool) {
        // A password loses its padding on the way, and EAP-Key-Name has a form for a question.
        let is_exact = |kind: Attribute| !kind.is_hop_by_hop() && ![Attribute::USER_PASSWORD, Attribute::EAP_KEY_NAME].contains(&kind);
        let given: AttributeList = all.iter().map(|(kind, value)| (Attribute(*kind), &value[..])).filter(|(kind, _)| is_exact(*kind)).collect();
        let (dictionary, carrier) = (diameter::Dictionary::standard(), if is_accounting { Carrier::Accounting } else { Carrier::Authorization });
        let empty = Builder::new(&dictionary, dictionary.header_named("AAR").unwrap());
        let message = attributes::add(empty, given.iter(), Dictionary::standard(), carrier).finish();
        prop_assert_eq!(sorted(&attributes::read(&message)), sorted(&given));
        let again = attributes::replace(&message, &given, (&dictionary, Dictionary::standard()));
        prop_assert_eq!(sorted(&attributes::read(&again)), sorted(&given));
    }
}
