//! The packed values that say where a user is, in words: those of 3GPP, and those of RFC 5580.

use super::Reader;

/// The vendor number of 3GPP.
pub(crate) const TGPP: u32 = 10415;

/// Describes a value of 3GPP's. Below 256 the codes are the same in RADIUS and Diameter (TS 29.061 §16.4.7).
pub(crate) fn describe_3gpp(code: u32, data: &[u8]) -> Option<String> {
    const RAT_TYPE: u32 = 21;
    const USER_LOCATION_INFO: u32 = 22;
    const MS_TIME_ZONE: u32 = 23;
    const MSISDN: u32 = 701;
    const VISITED_PLMN_ID: u32 = 1407;
    match (code, data) {
        (RAT_TYPE, [kind]) => {
            let names =
                ["UTRAN", "GERAN", "WLAN", "GAN", "HSPA Evolution", "EUTRAN", "Virtual", "EUTRAN-NB-IoT", "LTE-M"];
            let name = if *kind == 51 { Some(&"NR") } else { names.get(usize::from(*kind).checked_sub(1)?) };
            name.map(|name| (*name).to_owned())
        }
        (USER_LOCATION_INFO, [kind, rest @ ..]) => user_location(*kind, Reader::new(rest)),
        // TS 24.008 §10.5.3.8: quarters of an hour in two swapped digits, with the sign in the first.
        (MS_TIME_ZONE, [zone, saving]) => {
            let (minutes, sign) =
                (u32::from((zone & 7) * 10 + (zone >> 4)) * 15, if zone & 8 == 0 { '+' } else { '-' });
            let saving =
                if saving & 3 == 0 { String::new() } else { format!(", with {} h of daylight saving", saving & 3) };
            Some(format!("UTC{sign}{:02}:{:02}{saving}", minutes / 60, minutes % 60))
        }
        (MSISDN, [_, ..]) => Some(format!("+{}", digits(data.iter().flat_map(|byte| [byte & 15, byte >> 4]))?)),
        (VISITED_PLMN_ID, &[a, b, c]) => network([a, b, c]),
        _ => None,
    }
}

/// Describes Location-Information or Location-Data (RFC 5580 §4.2, §4.3).
pub(crate) fn describe_radius(code: u32, data: &[u8]) -> Option<String> {
    const LOCATION_INFORMATION: u32 = 127;
    const LOCATION_DATA: u32 = 128;
    match (code, data) {
        (LOCATION_INFORMATION, [_, _, profile @ 0..=1, entity @ 0..=1, rest @ ..]) => {
            let profile = if *profile == 0 { "civic" } else { "geospatial" };
            let (entity, method) = (if *entity == 0 { "user's device" } else { "RADIUS client" }, rest.get(16..)?);
            Some(format!("{profile} location of the {entity}, method {}", String::from_utf8_lossy(method)))
        }
        (LOCATION_DATA, [_, _, rest @ ..]) => civic_address(rest).or_else(|| coordinates(rest)),
        _ => None,
    }
}

/// The identifiers of TS 29.274 §8.21 and TS 38.413 §9.3, each of which begins with its network.
fn user_location(kind: u8, mut reader: Reader<'_>) -> Option<String> {
    /// A name, its size in bytes, and the bits of those bytes that count.
    type Number = (&'static str, usize, u32);
    const LAC: Number = ("LAC", 2, 16);
    const TAI: &[Number] = &[("TAC", 2, 16)];
    const ECGI: &[Number] = &[("ECI", 4, 28)];
    const TAI_5G: &[Number] = &[("TAC", 3, 24)];
    const NCGI: &[Number] = &[("NCI", 5, 36)];
    let parts: &[&[Number]] = match kind {
        0 => &[&[LAC, ("CI", 2, 16)]],
        1 => &[&[LAC, ("SAC", 2, 16)]],
        2 => &[&[LAC, ("RAC", 1, 8)]],
        128 => &[TAI],
        129 => &[ECGI],
        130 => &[TAI, ECGI],
        135 => &[NCGI],
        136 => &[TAI_5G],
        137 => &[TAI_5G, NCGI],
        _ => return None,
    };
    let mut words = Vec::new();
    for numbers in parts {
        let network = network(reader.array()?)?;
        words.extend((!words.contains(&network)).then_some(network));
        for (name, size, bits) in *numbers {
            let number = reader.take(*size)?.iter().fold(0, |number, byte| number << 8 | u64::from(*byte));
            words.push(format!("{name} {}", number & ((1 << bits) - 1)));
        }
    }
    Some(words.join(", "))
}

/// TS 24.008 §10.5.1.3.
fn network([a, b, c]: [u8; 3]) -> Option<String> {
    Some(format!("MCC {}, MNC {}", digits([a & 15, a >> 4, b & 15])?, digits([c & 15, c >> 4, b >> 4])?))
}

/// Binary-coded decimal digits. The value 15 is a filler.
fn digits(nibbles: impl IntoIterator<Item = u8>) -> Option<String> {
    nibbles.into_iter().filter(|nibble| *nibble != 15).map(|nibble| char::from_digit(nibble.into(), 10)).collect()
}

/// RFC 4776 §3.3: a country code, and then the parts of an address, each with its type and its length.
fn civic_address(data: &[u8]) -> Option<String> {
    let mut reader = Reader::new(data);
    let country = reader.take(2).filter(|code| code.iter().all(u8::is_ascii_uppercase))?;
    let mut parts = vec![str::from_utf8(country).ok()?];
    while let Some([_kind, length]) = reader.array() {
        parts.push(str::from_utf8(reader.take(length.into())?).ok()?);
    }
    reader.rest().is_empty().then(|| parts.join(", "))
}

/// RFC 6225 §2.2: each angle has six bits of resolution, and then 34 bits of which 25 are the fraction.
fn coordinates(data: &[u8]) -> Option<String> {
    let all = i128::from_be_bytes(data.try_into().ok()?);
    let angle = |skipped: u32| (all << skipped >> (128 - 34)) as f64 / f64::from(1 << 25);
    Some(format!("latitude {:.5}, longitude {:.5}", angle(6), angle(46)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn locations_are_described_in_words() {
        for (code, bytes, words) in [
            (22, "8262f210000162f2100000010b", "MCC 262, MNC 01, TAC 1, ECI 267"),
            (22, "0013001400020003", "MCC 310, MNC 410, LAC 2, CI 3"),
            (23, "4a01", "UTC-06:00, with 1 h of daylight saving"),
            (701, "9471103254f6", "+49170123456"),
        ] {
            assert_eq!(describe_3gpp(code, &hex::decode(bytes).unwrap()).unwrap(), words);
        }
        assert_eq!(describe_3gpp(22, &[130, 0x62, 0xf2]), None);
        assert_eq!(describe_radius(128, b"\0\0DE\x03\x06Munich").unwrap(), "DE, Munich");
        // The White House, from RFC 6225 appendix B.1.
        let data = hex::decode("0000484dcb98634765ed42c41440000f0001").unwrap();
        assert_eq!(describe_radius(128, &data).unwrap(), "latitude 38.89765, longitude -77.03660");
    }
}
