//! A Mobility Header (RFC 6275 §6.1) inside the IPv6 packet that a datagram carries (RFC 5555 §4.1).

use std::net::{IpAddr, Ipv6Addr};

use subtle::ConstantTimeEq;

use super::keys::{AAA_SPI, Signer};
use super::{Discard, Timestamp};
use crate::secret::Secret;
use crate::wire::Reader;

pub(super) const IPV6_HEADER: usize = 40;
const MOBILITY_HEADER: u8 = 135;
const NO_NEXT_HEADER: u8 = 59;
const NAI: u8 = 1;
pub(super) const MN_HA: u8 = 1;
pub(super) const MN_AAA: u8 = 2;
/// An option's length is one byte, and the subtype takes one of those.
pub const MAX_IDENTITY: usize = 254;

/// The flags of a Binding Update.
pub const ACKNOWLEDGE: u16 = 0x8000;
pub const HOME_REGISTRATION: u16 = 0x4000;
pub const FORCE_UDP: u16 = 0x0100;

registry! {
    /// The MH Type.
    Kind(u8) {
        REFRESH_REQUEST = 0 "BRR",
        UPDATE = 5 "BU",
        ACKNOWLEDGEMENT = 6 "BA",
        SWITCH = 12 "HA-Switch",
    }
}

registry! {
    /// The outcome of a Binding Update.
    Status(u8) {
        ACCEPTED = 0 "accepted",
        PROHIBITED = 129 "administratively prohibited",
        NO_HOME_REGISTRATION = 131 "home registration not supported",
        NOT_HOME_SUBNET = 132 "not home subnet",
        NOT_HOME_AGENT = 133 "not home agent for this mobile node",
        ADDRESS_IN_USE = 134 "duplicate address detection failed",
        ID_MISMATCH = 144 "MIPV6-ID-MISMATCH",
        ID_REQUIRED = 145 "MIPV6-MESG-ID-REQD",
        AUTH_FAILED = 146 "MIPV6-AUTH-FAIL",
    }
}

registry! {
    /// The type of a mobility option.
    OptionType(u8) {
        PAD = 1 "PadN",
        ALTERNATE_CARE_OF = 3 "Alternate-Care-of-Address",
        IDENTIFIER = 8 "Mobile-Node-Identifier",
        AUTHENTICATION = 9 "Authentication",
        TIMESTAMP = 10 "Timestamp",
        NAT = 31 "NAT-Detection",
        IPV4_CARE_OF = 32 "IPv4-Care-of-Address",
    }
}

/// The fixed part of a message. Lifetimes count in [`super::UNIT`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    RefreshRequest,
    Update { sequence: u16, flags: u16, lifetime: u16 },
    Acknowledgement { status: Status, sequence: u16, lifetime: u16 },
    Switch(Vec<Ipv6Addr>),
}

/// A message, but for its authenticator.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message<'a> {
    pub source: Ipv6Addr,
    pub destination: Ipv6Addr,
    pub body: Body,
    pub identity: Option<&'a str>,
    pub care_of: Option<IpAddr>,
    /// The seconds after which a NAT on the way must be kept alive.
    pub nat_refresh: Option<u32>,
    pub timestamp: Option<Timestamp>,
}

/// A message as it came.
#[derive(Debug)]
pub struct Received<'a> {
    pub message: Message<'a>,
    /// The last authentication option, whose MAC covers any earlier one.
    pub authentication: Option<Authentication<'a>>,
    pub(super) options: Vec<(OptionType, &'a [u8])>,
}

#[derive(Clone, Copy, Debug)]
pub struct Authentication<'a> {
    pub subtype: u8,
    pub spi: u32,
    pub authenticator: &'a [u8],
    covered: &'a [u8],
}

impl Body {
    pub fn kind(&self) -> Kind {
        match self {
            Self::RefreshRequest => Kind::REFRESH_REQUEST,
            Self::Update { .. } => Kind::UPDATE,
            Self::Acknowledgement { .. } => Kind::ACKNOWLEDGEMENT,
            Self::Switch(_) => Kind::SWITCH,
        }
    }

    fn read(kind: Kind, reader: &mut Reader<'_>) -> Option<Self> {
        let first @ [high, _] = reader.array()?;
        Some(match kind {
            Kind::REFRESH_REQUEST => Self::RefreshRequest,
            Kind::UPDATE => {
                Self::Update { sequence: u16::from_be_bytes(first), flags: reader.u16()?, lifetime: reader.u16()? }
            }
            Kind::ACKNOWLEDGEMENT => {
                Self::Acknowledgement { status: Status(high), sequence: reader.u16()?, lifetime: reader.u16()? }
            }
            _ => Self::Switch((0..high).map(|_| reader.array::<16>().map(Ipv6Addr::from)).collect::<Option<_>>()?),
        })
    }

    fn bytes(&self) -> Vec<u8> {
        match self {
            Self::RefreshRequest => vec![0; 2],
            Self::Update { sequence, flags, lifetime } => {
                [sequence, flags, lifetime].map(|field| field.to_be_bytes()).concat()
            }
            Self::Acknowledgement { status, sequence, lifetime } => {
                [[status.0, 0], sequence.to_be_bytes(), lifetime.to_be_bytes()].concat()
            }
            Self::Switch(agents) => {
                [agents.len() as u8, 0].into_iter().chain(agents.iter().flat_map(Ipv6Addr::octets)).collect()
            }
        }
    }
}

impl<'a> Message<'a> {
    pub fn new(source: Ipv6Addr, destination: Ipv6Addr, body: Body) -> Self {
        Self { source, destination, body, identity: None, care_of: None, nat_refresh: None, timestamp: None }
    }

    /// `care_of` is the address that the node has last named as its own.
    pub fn seal(&self, care_of: IpAddr, signer: Signer<'_>) -> Vec<u8> {
        let mut header = [&[NO_NEXT_HEADER, 0, self.body.kind().0, 0, 0, 0], &*self.body.bytes()].concat();
        let mut add = |kind: OptionType, (multiple, offset): (usize, usize), parts: &[&[u8]]| {
            match (multiple + offset - header.len() % multiple) % multiple {
                0 => {}
                1 => header.push(0),
                gap => {
                    header.extend([OptionType::PAD.0, gap as u8 - 2].into_iter().chain(std::iter::repeat_n(0, gap - 2)))
                }
            }
            let data = parts.concat();
            header.extend([kind.0, data.len() as u8].into_iter().chain(data));
        };
        match self.care_of {
            Some(IpAddr::V4(address)) => add(OptionType::IPV4_CARE_OF, (4, 0), &[&[0, 0], &address.octets()]),
            Some(IpAddr::V6(address)) => add(OptionType::ALTERNATE_CARE_OF, (8, 6), &[&address.octets()]),
            None => {}
        }
        self.nat_refresh.iter().for_each(|seconds| add(OptionType::NAT, (4, 0), &[&[0, 0], &seconds.to_be_bytes()]));
        self.identity.iter().for_each(|name| add(OptionType::IDENTIFIER, (1, 0), &[&[NAI], name.as_bytes()]));
        self.timestamp.iter().for_each(|time| add(OptionType::TIMESTAMP, (8, 2), &[&time.0.to_be_bytes()]));
        let (subtype, spi) = if let Signer::HomeAgent(_, spi) = signer { (MN_HA, spi) } else { (MN_AAA, AAA_SPI) };
        // The option must start at an offset of 4n+1. Using 8n+5 also makes the header end on a multiple of eight.
        add(OptionType::AUTHENTICATION, (8, 5), &[&[subtype], &spi.to_be_bytes(), &vec![0; signer.length()]]);
        header[1] = (header.len() / 8 - 1) as u8;
        header.truncate(header.len() - signer.length());
        header.extend(signer.sign(&self.mobility_data(care_of, &header)));
        let sum = checksum(self.source, self.destination, &header);
        header[4..6].copy_from_slice(&sum);
        let [high, low] = (header.len() as u16).to_be_bytes();
        [
            &[0x60, 0, 0, 0, high, low, MOBILITY_HEADER, 64][..],
            &self.source.octets(),
            &self.destination.octets(),
            &header,
        ]
        .concat()
    }

    /// RFC 4285 §5.1. An IPv4 care-of address counts in its IPv4-mapped form.
    fn mobility_data(&self, care_of: IpAddr, covered: &[u8]) -> Vec<u8> {
        let home = if self.body.kind() == Kind::UPDATE { self.source } else { self.destination };
        let care_of = match care_of {
            IpAddr::V4(address) => address.to_ipv6_mapped(),
            IpAddr::V6(address) => address,
        };
        [&care_of.octets()[..], &home.octets(), &covered[..4], &[0, 0], &covered[6..]].concat()
    }

    fn take(&mut self, kind: OptionType, data: &'a [u8]) -> Option<()> {
        match (kind, data) {
            (OptionType::IPV4_CARE_OF, _) => self.care_of = Some(<[u8; 4]>::try_from(data.get(2..)?).ok()?.into()),
            (OptionType::ALTERNATE_CARE_OF, _) => self.care_of = Some(<[u8; 16]>::try_from(data).ok()?.into()),
            (OptionType::NAT, _) => self.nat_refresh = Some(u32::from_be_bytes(data.get(2..)?.try_into().ok()?)),
            (OptionType::TIMESTAMP, _) => self.timestamp = Some(Timestamp(u64::from_be_bytes(data.try_into().ok()?))),
            (OptionType::IDENTIFIER, [NAI, name @ ..]) => self.identity = Some(str::from_utf8(name).ok()?),
            _ => {}
        }
        Some(())
    }
}

impl<'a> Received<'a> {
    pub fn parse(datagram: &'a [u8]) -> Result<Self, Discard> {
        let (short, mut reader) = (Discard::Malformed("it is cut short"), Reader::new(datagram));
        let [version, _, _, _, high, low, next, _] = reader.array().ok_or(short)?;
        if version >> 4 != 6 || next != MOBILITY_HEADER {
            return Err(Discard::Malformed("it is not an IPv6 packet that begins with a Mobility Header"));
        }
        let mut address = || reader.array::<16>().map(Ipv6Addr::from).ok_or(short);
        let (source, destination, header) = (address()?, address()?, reader.rest());
        let [protocol, length, kind, _, _, _] = reader.array().ok_or(short)?;
        if protocol != NO_NEXT_HEADER
            || [usize::from(length) * 8 + 8, u16::from_be_bytes([high, low]).into()] != [header.len(); 2]
        {
            return Err(Discard::Malformed("its lengths do not agree, or something follows the Mobility Header"));
        } else if checksum(source, destination, header) != [0, 0] {
            return Err(Discard::Malformed("its checksum is wrong"));
        } else if Kind(kind).name().is_none() {
            return Err(Discard::Unexpected("its type is not one of home registration"));
        }
        let message = Message::new(source, destination, Body::read(Kind(kind), &mut reader).ok_or(short)?);
        let mut received = Self { message, authentication: None, options: Vec::new() };
        while let Some(kind) = reader.u8().map(OptionType) {
            let data = if kind.0 == 0 {
                &[][..]
            } else {
                reader.u8().and_then(|length| reader.take(length.into())).ok_or(short)?
            };
            if kind == OptionType::AUTHENTICATION {
                let mut inside = Reader::new(data);
                let (subtype, spi, authenticator) =
                    (inside.u8().ok_or(short)?, inside.u32().ok_or(short)?, inside.rest());
                let covered = &header[..header.len() - reader.rest().len() - authenticator.len()];
                received.authentication = Some(Authentication { subtype, spi, authenticator, covered });
            } else if kind <= OptionType::PAD {
                continue;
            } else if received.authentication.is_some() {
                return Err(Discard::Malformed("an option follows the authenticator"));
            }
            received.message.take(kind, data).ok_or(Discard::Malformed("an option does not fit its type"))?;
            received.options.push((kind, data));
        }
        Ok(received)
    }

    /// What the authenticator is made from.
    pub fn mobility_data(&self, care_of: IpAddr) -> Option<Vec<u8>> {
        self.authentication.map(|found| self.message.mobility_data(care_of, found.covered))
    }

    /// Whether it has the right MN-HA authenticator, under whichever SPI.
    pub fn is_signed(&self, care_of: IpAddr, key: &Secret) -> bool {
        let found = self.authentication.filter(|found| found.subtype == MN_HA).zip(self.mobility_data(care_of));
        found.is_some_and(|(found, data)| {
            Signer::HomeAgent(key, found.spi).sign(&data).ct_eq(found.authenticator).into()
        })
    }
}

/// Makes the checksum of a datagram right, whatever else is wrong with it.
pub fn mend_checksum(datagram: &mut [u8]) {
    let Some((head, header)) = datagram.split_first_chunk_mut::<40>().filter(|(_, header)| header.len() >= 6) else {
        return;
    };
    let [source, destination] =
        [8, 24].map(|start| Ipv6Addr::from(std::array::from_fn::<u8, 16, _>(|index| head[start + index])));
    header[4..6].fill(0);
    let sum = checksum(source, destination, header);
    header[4..6].copy_from_slice(&sum);
}

fn checksum(source: Ipv6Addr, destination: Ipv6Addr, header: &[u8]) -> [u8; 2] {
    let sum = etherparse::checksum::Sum16BitWords::new().add_16bytes(source.octets()).add_16bytes(destination.octets());
    let sum = sum.add_2bytes((header.len() as u16).to_be_bytes()).add_2bytes([0, MOBILITY_HEADER]);
    sum.add_slice(header).ones_complement().to_ne_bytes()
}
