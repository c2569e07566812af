//! The AVPs in go-diameter's XML: `<avp must="M,V" vendor-id="10415"><data type="Enumerated"><item/></data></avp>`.

use roxmltree::Node;

use super::{Dictionary, Error, Kind, attribute, child, elements, error, number};
use crate::diameter::AvpId;

pub(super) fn add_avps(dictionary: &mut Dictionary, root: Node<'_, '_>) -> Result<(), Error> {
    for node in elements(root, "avp") {
        let vendor = if node.has_attribute("vendor-id") { number(node, "vendor-id")? } else { 0 };
        let id = AvpId { code: number(node, "code")?, vendor };
        let data =
            child(node, "data").ok_or_else(|| error(node, "this <avp> has no <data> to give its type".into()))?;
        let name = attribute(data, "type")?;
        let kind = match name {
            "IPv4" | "IPv6" => Some(Kind::IpAddress),
            "Unknown" => Some(Kind::OctetString),
            _ => Kind::named(name),
        };
        let kind = kind.ok_or_else(|| error(data, format!("\"{name}\" is not a type of go-diameter")))?;
        if dictionary.avp(id).is_none() {
            let definition = dictionary.add_avp(node, id, kind, "item")?;
            // go-diameter itself checks no flag, so these only say how the AVP is sent.
            definition.mandatory = node.attribute("must").is_some_and(|flags| flags.contains('M')).then_some(true);
            definition.tolerant = true;
        }
    }
    Ok(())
}
