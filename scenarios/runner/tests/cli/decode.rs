//! `panalab decode` on captures that are built here, byte by byte.

use etherparse::PacketBuilder;

use crate::folder::{Folder, holds};

const WATCHDOG: &str =
    "0100002c 80000118 00000000 00000001 00000002 00000108 4000000b 6e617300 00000128 4000000b 6f726700";
const INITIATION: &str = "00000010 00000001 00000000 00000000";
const ETHERNET: (u32, &[u8]) = (1, &[2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2, 8, 0]);

fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).expect("hex")
}

fn udp(payload: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    PacketBuilder::ipv4([192, 0, 2, 1], [192, 0, 2, 2], 9).udp(40, 41).write(&mut packet, payload).expect("it fits");
    packet
}

fn tcp(stream: &[u8], part: std::ops::Range<usize>) -> Vec<u8> {
    let (mut packet, ip) = (Vec::new(), PacketBuilder::ipv4([192, 0, 2, 1], [192, 0, 2, 2], 9));
    ip.tcp(40, 41, (u32::MAX - 30).wrapping_add(part.start as u32), 9)
        .write(&mut packet, &stream[part])
        .expect("it fits");
    packet
}

fn pcap((link, header): (u32, &[u8]), packets: &[Vec<u8>]) -> Vec<u8> {
    let words = |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
    let records = packets.iter().flat_map(|packet| {
        let length = (header.len() + packet.len()) as u32;
        [&words(&[1, 0, length, length]), header, packet].concat()
    });
    words(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, link]).into_iter().chain(records).collect()
}

fn labels(folder: &Folder, capture: Vec<u8>) -> Vec<String> {
    folder.write("capture", capture);
    let rows = folder.rows("panalab decode --json capture", 0);
    rows.iter().map(|row| format!("{} {}", row["protocol"], row["label"]).replace('"', "")).collect()
}

#[test]
fn both_protocols_are_found_on_any_port_and_any_kind_of_link() {
    let (folder, watchdog) = (Folder::new(), bytes(WATCHDOG));
    let packets = [udp(&bytes(INITIATION)), udp(b"some other protocol"), tcp(&watchdog, 0..44)];
    let cooked = bytes("0000 0304 0006 0000000000000000 0800");
    for link in [ETHERNET, (0, &[2, 0, 0, 0]), (101, &[]), (113, &cooked)] {
        assert_eq!(labels(&folder, pcap(link, &packets)), ["pana PCI", "diameter DWR"], "link type {}", link.0);
    }
}

#[test]
fn a_stream_is_put_together_from_segments_that_are_split_repeated_and_out_of_order() {
    let stream = bytes(WATCHDOG).repeat(3);
    let packets = [0..10, 60..132, 10..50, 0..10, 40..60].map(|part| tcp(&stream, part));
    assert_eq!(labels(&Folder::new(), pcap(ETHERNET, &packets)), ["diameter DWR"; 3]);
}

#[test]
fn a_capture_that_is_cut_short_shows_what_it_has_and_another_file_is_refused() {
    let (folder, capture) = (Folder::new(), pcap(ETHERNET, &[udp(&bytes(INITIATION)), udp(&bytes(INITIATION))]));
    folder.write("capture", &capture[..capture.len() - 5]);
    let output = folder.command("panalab decode capture").output().unwrap();
    holds(&String::from_utf8_lossy(&output.stdout), &["PCI"]);
    holds(&String::from_utf8_lossy(&output.stderr), &["frame"]);
    holds(&folder.run("panalab decode aaa.toml", 2), &["aaa.toml", "pcap"]);
}
