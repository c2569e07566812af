use super::*;
use crate::radius::Attributes;

fn with(text: &str) -> Result<Dictionary, Error> {
    let mut dictionary = Dictionary::clone(Dictionary::standard());
    dictionary.add_text(text, |path| {
        if path.ends_with("again") { Ok("$INCLUDE again".into()) } else { Err("no file".into()) }
    })?;
    Ok(dictionary)
}

fn wire(dictionary: &Dictionary, name: &str, text: &str) -> Vec<u8> {
    let (definition, mut bytes) = (dictionary.named(name).unwrap(), Vec::new());
    for (kind, value) in dictionary.wrap(&definition.path, &definition.encode(text).unwrap()).unwrap().iter() {
        kind.write(value, &mut bytes);
    }
    bytes
}

fn shown(dictionary: &Dictionary, bytes: &[u8]) -> Vec<String> {
    let show = |item: Item<'_>| format!("{}={}", item.name(), item.definition.unwrap().show(item.data).unwrap().0);
    reassembled(Attributes(bytes))
        .flat_map(|(kind, value)| Vec::from_iter(dictionary.items(kind, &value).into_iter().map(show)))
        .collect()
}

/// The first four encodings are examples of RFC 6929 §9.1 and §9.2.
#[test]
fn nested_attributes_are_written_and_read_as_the_standards_show_them() {
    let dictionary = with(
        "ATTRIBUTE Bob 241.1 string\nATTRIBUTE Group 241.2 tlv\nATTRIBUTE Member 241.2.1 short\nATTRIBUTE Long 245.1 string
        VENDOR One 1\nBEGIN-VENDOR One format=Extended-Vendor-Specific-1\nATTRIBUTE Test 4 string\nEND-VENDOR One
        VENDOR Wide 429 format=4,0\nATTRIBUTE Wide-Prefix 0x9823 ipv4prefix Wide",
    )
    .unwrap();
    for (name, text, bytes) in [
        ("Bob", "bob", "f10601626f62"),
        ("Member", "9029", "f1070201042345"),
        ("Test", "test", "f10c1a000000010474657374"),
        ("Long", "bob", "f5070100626f62"),
        ("Cisco-AVPair", "a=b", "1a0b000000090105613d62"),
        ("Wide-Prefix", "192.0.2.0/24", "1a10000001ad000098230018c0000200"),
    ] {
        assert_eq!(hex::encode(wire(&dictionary, name, text)), bytes);
        assert_eq!(shown(&dictionary, &hex::decode(bytes).unwrap()), [format!("{name}={text}")]);
    }
    let (text, bytes) = ("x".repeat(300), wire(&dictionary, "Long", &"x".repeat(300)));
    assert_eq!((&bytes[..4], &bytes[255..259]), (&[245, 255, 1, 0x80][..], &[245, 53, 1, 0][..]));
    assert_eq!(shown(&dictionary, &bytes), [format!("Long={text}")]);
}

#[test]
fn a_value_that_does_not_fit_its_type_is_refused() {
    for (name, text) in
        [("NAS-Port", "4294967296"), ("NAS-IP-Address", "::1"), ("Service-Type", "Fish"), ("3GPP-RAT-Type", "256")]
    {
        assert_eq!(Dictionary::standard().named(name).unwrap().encode(text), None, "{name}");
    }
}

#[test]
fn a_fault_is_reported_with_its_line() {
    for (text, words) in [
        ("ATTRIBUTE A 200 colour", "not a known type"),
        ("ATTRIBUTE A x integer", "not a number"),
        ("VALUE Nothing One 1", "no attribute Nothing"),
        ("BEGIN-VENDOR Nobody", "no VENDOR Nobody"),
        ("VENDOR V 5 format=3,1", "not a vendor's format"),
        ("$INCLUDE missing", "no file"),
    ] {
        let error = with(&format!("$INCLUDE- optional\n{text}")).unwrap_err();
        assert!(error.line == 2 && error.message.contains(words), "{error:?}");
    }
    assert_eq!(with("$INCLUDE again").unwrap_err().file, Some("again".into()));
}

#[test]
fn a_later_file_cannot_uncover_a_secret() {
    assert!(with("ATTRIBUTE Password 2 string").unwrap().get(&[2]).unwrap().is_secret);
}
