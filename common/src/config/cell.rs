//! The numbers of a SIM card, as people and spreadsheets write them.

use crate::usim::{Block, Imsi, SubscriberKey};

/// Digits, without what keeps a spreadsheet from taking them for a number: `'001` or `="001"`.
pub fn digits<'a>(text: &'a str, what: &str) -> Result<&'a str, String> {
    let text = text.trim().trim_start_matches(['\'', '=']).trim_matches('"');
    let is_number = text.contains(['.', ',']) || text.contains("E+") || text.contains("e+");
    if is_number && text.replace(',', ".").parse::<f64>().is_ok() {
        return Err(format!(
            "a spreadsheet has turned the {what} into a number, and digits may be lost; format the column as text, and fill it in anew"
        ));
    }
    Ok(text)
}

pub fn imsi(text: &str) -> Result<Imsi, String> {
    let named = |fault: &str| format!("{fault} (it reads {})", &text[..text.floor_char_boundary(24)]);
    let digits = digits(text, "IMSI").map_err(|fault| named(&fault))?;
    let as_on_card = imsi_on_card(digits);
    let digits = as_on_card.as_deref().unwrap_or(digits);
    // No country's code begins with 1, but that of test networks is 001.
    if digits.starts_with('1') && digits.len() < 15 && digits.parse::<Imsi>().is_ok() {
        return Err(named(
            "the IMSI has lost its leading zeros or is mistyped, as no country code begins with 1; in a spreadsheet, format the column as text",
        ));
    }
    Ok(digits.parse::<Imsi>()?)
}

/// Card makers may write an IMSI of 15 digits as the card's file holds it (TS 31.102 §4.2.2): the length 08, a 9 for
/// its type, and the digits, with or without the halves of each byte swapped.
fn imsi_on_card(text: &str) -> Option<String> {
    let forms = [text.to_owned(), swap_halves(text)];
    forms.iter().find_map(|form| form.strip_prefix("809").filter(|digits| digits.len() == 15)).map(str::to_owned)
}

/// The number on a card (ITU-T E.118), also as the card's file holds it: padded with F, or with the halves of each byte
/// swapped. A cell without a digit, such as `n/a`, holds none.
pub fn iccid(text: &str) -> Result<Option<String>, String> {
    if !text.contains(|letter: char| letter.is_ascii_digit()) {
        return Ok(None);
    }
    let mut digits = digits(text, "ICCID")?.replace([' ', '-'], "").to_ascii_uppercase();
    if digits.len() == 20 && digits.starts_with("98") {
        digits = swap_halves(&digits);
    }
    let digits = digits.trim_end_matches('F');
    // Some operators have letters in theirs.
    if (1..=22).contains(&digits.len()) && digits.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
        Ok(Some(digits.to_owned()))
    } else {
        Err(format!("the ICCID reads {}, and must be at most 22 digits", &text[..text.floor_char_boundary(30)]))
    }
}

fn swap_halves(digits: &str) -> String {
    Vec::from_iter(digits.chars()).chunks(2).flat_map(|pair| pair.iter().rev()).collect()
}

/// Hex digits in either case, perhaps in groups or after `0x`.
pub fn bytes<const N: usize>(text: &str, what: &str) -> Result<[u8; N], String> {
    let text = zeroize::Zeroizing::new(digits(text, what)?.replace([' ', ':', '-'], ""));
    let (digits, mut bytes) = (text.strip_prefix("0x").or(text.strip_prefix("0X")).unwrap_or(&text), [0; N]);
    match hex::decode_to_slice(digits, &mut bytes) {
        Ok(()) => Ok(bytes),
        Err(_) if digits.bytes().all(|byte| byte.is_ascii_hexdigit()) => {
            Err(format!("{what} has {} hex digits, and needs {}", digits.len(), 2 * N))
        }
        Err(_) => Err(format!("{what} is not all hex digits")),
    }
}

/// An error names the key that it is about. Where both OP and OPc are given, they must agree.
pub fn subscriber_key(k: &str, opc: Option<&str>, op: Option<&str>) -> Result<SubscriberKey, (&'static str, String)> {
    let block = |key, what, text| bytes::<16>(text, what).map_err(|fault| (key, fault));
    let k: Block = block("k", "K", k)?;
    let given = opc.map(|opc| block("opc", "OPc", opc)).transpose()?.map(|opc| SubscriberKey::new(k, opc));
    match (given, op.map(|op| block("op", "OP", op)).transpose()?.map(|op| SubscriberKey::with_op(k, op))) {
        (Some(given), Some(made)) if given != made => {
            Err(("op", "this OP and K do not make that OPc; give only one of `op` and `opc`".into()))
        }
        (given, made) => given.or(made).ok_or(("k", "K needs `opc`, or else `op`".into())),
    }
}
