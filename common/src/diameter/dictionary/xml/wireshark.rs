//! The AVPs in Wireshark's XML: `<avp mandatory="must" vendor-id="TGPP"><type type-name="Enumerated"/><enum/></avp>`.

use std::collections::HashMap;

use roxmltree::Node;

use super::{Dictionary, Error, Kind, child, elements, error, number};
use crate::diameter::AvpId;

/// The vendors that only Wireshark's main file defines, and that its other files use.
const VENDORS_OF_MAIN_FILE: [(&str, &str); 4] =
    [("None", "0"), ("TGPP", "10415"), ("TGPP2", "5535"), ("ETSI", "13019")];
/// AVPs below this code are RADIUS attributes, whose addresses have no family.
const FIRST_DIAMETER_CODE: u32 = 256;

/// Of an AVP that we know, only an M bit that the file states outright is changed.
pub(super) fn add_avps(dictionary: &mut Dictionary, root: Node<'_, '_>) -> Result<(), Error> {
    let pairs = |element, key, value| {
        elements(root, element).filter_map(move |node| node.attribute(key).zip(node.attribute(value)))
    };
    let vendors: HashMap<_, _> = VENDORS_OF_MAIN_FILE.into_iter().chain(pairs("vendor", "vendor-id", "code")).collect();
    let parents = pairs("typedefn", "type-name", "type-parent").collect();
    for node in elements(root, "avp") {
        let vendor = node.attribute("vendor-id").unwrap_or("None");
        let vendor = vendors
            .get(vendor)
            .unwrap_or(&vendor)
            .parse()
            .map_err(|_| error(node, format!("no <vendor> defines \"{vendor}\"")))?;
        let id = AvpId { code: number(node, "code")?, vendor };
        let mandatory = match node.attribute("mandatory") {
            Some("must") => Some(true),
            Some("mustnot") => Some(false),
            _ => None,
        };
        if let Some(known) = dictionary.definition_mut(id) {
            known.mandatory = mandatory.or(known.mandatory);
            continue;
        }
        let kind = match child(node, "type").and_then(|child| child.attribute("type-name")).or(node.attribute("type")) {
            _ if child(node, "grouped").is_some() => Kind::Grouped,
            Some("IPAddress") if id.code >= FIRST_DIAMETER_CODE => Kind::LooseAddress,
            Some(name) => kind(name, &parents),
            None => return Err(error(node, "this <avp> has no <type type-name=\"…\"/> and no <grouped>".into())),
        };
        dictionary.add_avp(node, id, kind, "enum")?.mandatory = mandatory;
    }
    Ok(())
}

fn kind<'a>(mut name: &'a str, parents: &HashMap<&str, &'a str>) -> Kind {
    const MAX_ANCESTORS: usize = 8;
    for _ in 0..MAX_ANCESTORS {
        match (name, Kind::named(name), parents.get(name)) {
            ("AppId" | "VendorId", ..) => return Kind::Unsigned32,
            (_, Some(kind), _) => return kind,
            (_, None, Some(parent)) => name = parent,
            _ => break,
        }
    }
    Kind::OctetString
}
