//! The parsers of what users write.

use super::{Target, texts, with_file};
use panalab_aaa::config::AaaSetup;
use panalab_common::config::{Overrides, PacSetup, Sheet, Time, Volume, cell};
use panalab_common::diameter::Dictionary;
use panalab_common::eap::method::{psk, sim};
use panalab_common::secret::Secret;
use panalab_common::{eapol, mobility, nai, pki};
use panalab_nas::config::NasSetup;

const AAA: &str = r#"diameter = { host = "aaa.example.net", realm = "example.net", watchdog = "6s", peer = [{ host = "*", weight = 2 }] }
user = [{ name = "a@example.net", methods = ["md5"], password = "p", vlan = 7, mobility_lifetime = "1m", session_timeout = "1h" }]
subscriber = [{ imsi = "001010000000001", k = "000102030405060708090a0b0c0d0e0f", op = "101112131415161718191a1b1c1d1e1f" }]
credit = { time_slice = "1s", volume_slice = "1.5MiB" }
mobility = { home_agents = ["*"], prefix = "2001:db8::/48" }
"#;
const NAS: &str = r#"pana = { start = "optimized", retransmit = "1s", nonce_length = 16, prf = ["hmac-sha256"] }
diameter = { host = "nas.example.org", realm = "example.org", peer = [{ host = "h" }], route = [{ realm = "*", peers = ["h"] }] }
accounting.interim = "1m"
prepaid.rating_group = 1
"#;
const PAC: &str = r#"method = "aka"
pana = { ping = "off", timeout = "1s" }
sim = { imsi = "001010000000001", k = "000102030405060708090a0b0c0d0e0f", opc = "101112131415161718191a1b1c1d1e1f", sqn = 9 }
"#;
const XML: &str = r#"<!DOCTYPE dictionary [<!ENTITY more SYSTEM "more.xml">]><dictionary><vendor vendor-id="V" code="9" name="V"/>
<application id="77" name="A"><command name="C" code="999" vendor-id="V"/><typedefn type-name="T" type-parent="Unsigned32"/>
<avp name="N" code="1" vendor-id="V" mandatory="must"><type type-name="T"/><enum name="E" code="1"/></avp>
<avp name="G" code="2" vendor-id="V"><grouped><gavp name="N"/></grouped></avp></application>&more;</dictionary>"#;
const VALUES: &[&str] = &[
    "1h 30m",
    "1.5GiB",
    "02:00:00:00:00:01",
    "2001:db8::/64",
    "=\"001010000000001\"",
    "1.01E+12",
    "0x000102030405060708090a0b0c0d0e0f",
    "example.net!0001010000000001@example.org",
    "2026-01-31T18:00:00Z",
    "192.0.2.1",
];

const ROWS: [&str; 4] = [
    "001010000000001\t000102030405060708090a0b0c0d0e0f\t101112131415161718191a1b1c1d1e1f\t8000\t0x20\t+49 170 1\tims,*\tyes",
    "a@example.net\tmd5 ttls\tpassword\tpap\t7\t1h\tsip:a@example.net tel:+49\t2001:db8::1",
    "a@example.net\t90m\t2GB",
    "2026-01-31T18:00:00+01:00",
];

pub const TARGETS: &[Target] = &[
    Target { name: "cells", samples: || texts(&ROWS), run: panalab_aaa::fuzz::cells },
    Target { name: "configuration", samples: || texts(&[AAA, NAS, PAC]), run: run_configuration },
    Target { name: "values", samples: || texts(VALUES), run: |input| run_values(&String::from_utf8_lossy(input)) },
    Target {
        name: "csv",
        samples: || texts(&["Batch 7\r\nimsi;k\r\n\"1\";'=2\r\n", "k, imsi\n1, 2\n\n3,4,5"]),
        run: run_csv,
    },
    Target {
        name: "dictionary",
        samples: dictionary_samples,
        run: |input| run_dictionary(&String::from_utf8_lossy(input)),
    },
    Target { name: "certificate", samples: || vec![include_bytes!("certificate.der").to_vec()], run: run_certificate },
];

fn run_configuration(input: &[u8]) {
    // These would have names looked up, or other files read. An escape or UTF-16 could hide one.
    let risky = ["listen", "connect", "address", "server", "bind", "relay", "file", "state", "/", "\\", "\0"];
    let text = String::from_utf8_lossy(input).replace("::/", "");
    if risky.iter().any(|word| text.contains(word)) {
        return;
    }
    with_file(input, |path| {
        let mut flags = Overrides::default();
        flags.password = Some(Secret::new(b"p"));
        let faults = [AaaSetup::load(path, &None).err(), NasSetup::load(path, &None).err()];
        let faults = faults.into_iter().chain([PacSetup::load(Some(path), flags, &None).err()]);
        faults.flatten().for_each(|fault| assert!(!fault.render().is_empty()));
    });
}

fn run_values(text: &str) {
    _ = (text.parse::<Time>(), text.parse::<Volume>(), text.parse::<eapol::Mac>(), text.parse::<mobility::Prefix>());
    _ = (cell::imsi(text), cell::bytes::<16>(text, "k"), psk::pre_shared_key(text.as_bytes()));
    _ = (nai::canonical(text), nai::undecorated(text), nai::fit(text, "example.net"), nai::fit("*.net", text));
    _ = (sim::method_of(text), sim::subscriber_of(text));
    let dictionary = Dictionary::standard();
    for name in ["Host-IP-Address", "Event-Timestamp", "Termination-Cause", "CC-Total-Octets", "Class"] {
        _ = dictionary.avp_named(name).expect("it is a standard AVP").encode(text);
    }
}

fn run_csv(input: &[u8]) {
    with_file(input, |path| {
        let Ok(Some(sheet)) = Sheet::read(path, &[&["imsi"], &["k", "ki"], &["opc"], &["op"]], 1, &[]) else { return };
        sheet.rows().for_each(|row| _ = (row.fault(), row.cell(0), row.cell(1), row.cell(2), row.reaches(3)));
    });
}

fn dictionary_samples() -> Vec<Vec<u8>> {
    texts(&[
        include_str!("../../src/diameter/dictionary/eap.dict"),
        include_str!("../../src/diameter/dictionary/mobility.dict"),
        XML,
    ])
}

fn run_dictionary(text: &str) {
    let mut dictionary = Dictionary::clone(&Dictionary::standard());
    _ = if text.starts_with('<') { dictionary.add_xml(text, |_| Ok(String::new())) } else { dictionary.add_text(text) };
}

fn run_certificate(input: &[u8]) {
    _ = pki::Trust::parse(input).map(|mut trust| trust.add_revocations(input));
    _ = pki::Chain::parse(input, None).map(|chain| pki::Credential::new(chain, input, None));
}
