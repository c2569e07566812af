//! The EAPOL frame with its Ethernet header (IEEE 802.1X-2004 §7), and its form for a person.

use std::fmt;

use super::Discard;
use crate::eap;
use crate::explain::{Explanation, Field};
use crate::wire::Reader;

pub const ETHER_TYPE: u16 = 0x888e;
/// That of 802.1X-2004. Frames of any version are taken (§7.5.7).
const VERSION: u8 = 2;
const LEAST_FRAME: usize = 60;
const VLAN_TAG: u16 = 0x8100;

/// An Ethernet address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    /// The group address of port access entities, which bridges do not pass on.
    pub const PAE: Self = Self([0x01, 0x80, 0xc2, 0, 0, 3]);

    pub fn is_group(self) -> bool {
        self.0[0] & 1 != 0
    }

    /// As RADIUS and Diameter write it (RFC 3580 §3.21).
    pub fn station_id(self) -> String {
        self.to_string().to_ascii_uppercase().replace(':', "-")
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.map(|byte| format!("{byte:02x}")).join(":"))
    }
}

impl std::str::FromStr for Mac {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut bytes = [0; 6];
        match hex::decode_to_slice(text.trim().replace([':', '-', '.'], ""), &mut bytes) {
            Ok(()) => Ok(Self(bytes)),
            Err(_) => Err(format!("\"{text}\" is not an Ethernet address, such as \"02:00:00:00:00:01\"")),
        }
    }
}

registry! {
    /// The type of an EAPOL frame.
    Kind(u8) {
        EAP = 0 "EAPOL-EAP",
        START = 1 "EAPOL-Start",
        LOGOFF = 2 "EAPOL-Logoff",
        KEY = 3 "EAPOL-Key",
        ALERT = 4 "EAPOL-Alert",
        MKA = 5 "EAPOL-MKA",
    }
}

/// A frame, borrowing its body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    pub destination: Mac,
    pub source: Mac,
    pub kind: Kind,
    pub body: &'a [u8],
}

impl<'a> Frame<'a> {
    /// Bytes beyond the body are padding.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Discard> {
        let mut reader = Reader::new(bytes);
        let mut header = || {
            let ends = (Mac(reader.array()?), Mac(reader.array()?));
            let kind = reader.u16()?;
            Some((ends, if kind == VLAN_TAG { reader.u32()? as u16 } else { kind }))
        };
        let ((destination, source), ETHER_TYPE) = header().ok_or(Discard::Truncated)? else {
            return Err(Discard::Foreign);
        };
        let [_version, kind, length @ ..] = reader.array::<4>().ok_or(Discard::Truncated)?;
        let body = reader.take(u16::from_be_bytes(length).into()).ok_or(Discard::Truncated)?;
        Ok(Self { destination, source, kind: Kind(kind), body })
    }

    /// Whether a station with this address is meant to read it.
    pub fn is_for(&self, ours: Mac) -> bool {
        self.source != ours && [ours, Mac::PAE, Mac([0xff; 6])].contains(&self.destination)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let length = u16::try_from(self.body.len()).unwrap_or(u16::MAX).to_be_bytes();
        let header = [ETHER_TYPE.to_be_bytes(), [VERSION, self.kind.0], length];
        let mut bytes = [&self.destination.0[..], &self.source.0, header.as_flattened(), self.body].concat();
        bytes.resize(bytes.len().max(LEAST_FRAME), 0);
        bytes
    }
}

/// Explains any bytes that were sent as an EAPOL frame.
pub fn explain(bytes: &[u8]) -> Explanation {
    let frame = match Frame::parse(bytes) {
        Ok(frame) => frame,
        Err(fault) => return Explanation::of_malformed("eapol", bytes, fault),
    };
    let mut fields = vec![
        Field::new("Destination", frame.destination)
            .meaning((frame.destination == Mac::PAE).then_some("group"))
            .from(&bytes[..6]),
        Field::new("Source", frame.source).from(&bytes[6..12]),
        Field::new("Packet-Type", frame.kind.0).meaning(frame.kind.name()),
    ];
    let mut name = frame.kind.name().map_or_else(|| format!("EAPOL-{}", frame.kind.0), str::to_owned);
    let mut summary = String::new();
    if frame.kind == Kind::EAP {
        let (gist, inside) = eap::explain(frame.body, crate::explain::Secrets::Hidden);
        name = eap::Packet::parse(frame.body).map_or(name, |packet| format!("EAP-{}", packet.code()));
        summary = gist.split_once('/').map_or("", |(_, rest)| rest).to_owned();
        fields.push(Field::new("EAP-Payload", gist).holding(inside).from(frame.body));
    } else if !frame.body.is_empty() {
        fields.push(Field::bytes("Data", frame.body));
    }
    let purpose = match frame.kind {
        Kind::EAP => "Carries one EAP packet between a host and its port.",
        Kind::START => "The host asks to be authenticated.",
        Kind::LOGOFF => "The host gives up its access.",
        Kind::KEY => "Sets up the keys of a wireless link.",
        _ => "",
    };
    let (label, purpose, reference) = (name.clone(), purpose.into(), "IEEE 802.1X-2004 §7.5".into());
    Explanation { protocol: "eapol", name, label, summary, purpose, reference, fields, ..Explanation::default() }
}
