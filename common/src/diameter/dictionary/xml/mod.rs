//! Reads dictionaries in the XML of Wireshark and of go-diameter.
//!
//! Their types are loose, their enumerations incomplete, and their grammars absent or unreliable. So they add AVPs and
//! names, and an AVP that we know keeps its type.

mod go_diameter;
mod includes;
mod wireshark;

use roxmltree::{Document, Node, ParsingOptions};

use super::{Definition, Dictionary, Error, Kind};
use crate::diameter::{Application, AvpId, Command};

/// About ten times what all of Wireshark's files have together.
const MAX_NODES: u32 = 1_000_000;

impl Dictionary {
    /// Adds the definitions in `xml`. `read` gives the text of a file that it includes as an entity.
    pub fn add_xml(&mut self, xml: &str, read: impl Fn(&str) -> Result<String, String>) -> Result<(), Error> {
        let xml = includes::expand(xml, read)?;
        // The parser sets aside memory for a node at each `<`, and for an attribute at each `=`.
        if xml.bytes().filter(|byte| matches!(byte, b'<' | b'=')).count() > MAX_NODES as usize {
            return Err(Error { line: 1, message: format!("it has more than {MAX_NODES} tags and attributes") });
        }
        let options = ParsingOptions { allow_dtd: true, nodes_limit: MAX_NODES, ..ParsingOptions::default() };
        let document = Document::parse_with_options(&xml, options)
            .map_err(|error| Error { line: error.pos().row as usize, message: format!("this is not XML: {error}") })?;
        let root = document.root_element();
        let elements = |name| elements(root, name);
        // Wireshark's Custom.xml is empty until its user fills it.
        if root.first_element_child().is_some() && ["avp", "command"].into_iter().flat_map(elements).next().is_none() {
            return Err(Error {
                line: 1,
                message: "it holds no <avp> and no <command>, as Wireshark and go-diameter write them".into(),
            });
        }
        for node in elements("application") {
            let id = Application(number(node, "id")?);
            if let Some(name) = node.attribute("name") {
                self.applications.entry(id).or_insert_with(|| name.to_owned());
            }
        }
        elements("command").try_for_each(|node| self.add_command(node))?;
        let is_of_go_diameter = elements("avp").any(|node| child(node, "data").is_some());
        if is_of_go_diameter { go_diameter::add_avps(self, root) } else { wireshark::add_avps(self, root) }
    }

    fn add_command(&mut self, node: Node<'_, '_>) -> Result<(), Error> {
        let code = Command(number(node, "code")?);
        if self.commands.contains_key(&code) {
            return Ok(());
        }
        let application = node.ancestors().find(|outer| outer.has_tag_name("application"));
        let definition = self.name_command(code, attribute(node, "name")?);
        definition.application =
            application.map(|application| number(application, "id").map(Application)).transpose()?;
        if let Some(stem) = node.attribute("short") {
            definition.stem = stem.to_ascii_uppercase();
        }
        Ok(())
    }

    /// Defines an AVP that is not known yet, with the values in the elements named `value_tag`.
    fn add_avp(
        &mut self,
        node: Node<'_, '_>,
        id: AvpId,
        kind: Kind,
        value_tag: &'static str,
    ) -> Result<&mut Definition, Error> {
        let name = attribute(node, "name")?.trim();
        let earlier = self.by_name.get(&name.to_ascii_lowercase()).copied();
        self.define(name, id, kind);
        // Vendors reuse the IETF's names, which must go on meaning the IETF's AVPs.
        self.by_name.extend(earlier.map(|index| (name.to_ascii_lowercase(), index)));
        let definition = self.definition_mut(id).ok_or_else(|| error(node, format!("{name} cannot be defined")))?;
        definition.secret |= matches!(kind, Kind::OctetString | Kind::Utf8String) && names_a_secret(name);
        for value in elements(node, value_tag) {
            definition.values.insert(number(value, "code")?, attribute(value, "name")?.to_owned());
        }
        Ok(definition)
    }
}

/// XML has no way to mark a secret, so the words in an AVP's name decide.
fn names_a_secret(name: &str) -> bool {
    const SECRETS: [&str; 10] = ["password", "passphrase", "secret", "key", "keys", "psk", "msk", "emsk", "ha1", "rk"];
    const HARMLESS: [&str; 7] = ["monitoring", "service", "public", "name", "id", "identifier", "index"];
    let name = name.to_ascii_lowercase();
    let has = |words: &[&str]| name.split(['-', '_', ' ']).any(|word| words.contains(&word));
    has(&SECRETS) && !has(&HARMLESS)
}

fn elements<'a, 'x>(outer: Node<'a, 'x>, name: &'static str) -> impl Iterator<Item = Node<'a, 'x>> {
    outer.descendants().filter(move |node| node.has_tag_name(name))
}

fn child<'a, 'x>(node: Node<'a, 'x>, name: &str) -> Option<Node<'a, 'x>> {
    node.children().find(|child| child.has_tag_name(name))
}

fn error(node: Node<'_, '_>, message: String) -> Error {
    Error { line: node.document().text_pos_at(node.range().start).row as usize, message }
}

fn attribute<'a>(node: Node<'a, '_>, name: &str) -> Result<&'a str, Error> {
    node.attribute(name).ok_or_else(|| error(node, format!("<{}> has no {name}", node.tag_name().name())))
}

fn number<T: std::str::FromStr>(node: Node<'_, '_>, name: &str) -> Result<T, Error> {
    let text = attribute(node, name)?;
    text.trim().parse().map_err(|_| error(node, format!("{name}=\"{text}\" is not a number")))
}

#[cfg(test)]
mod tests {
    use super::*;

    const MAIN: &str = r#"<?xml version="1.0"?>
<!DOCTYPE dictionary SYSTEM "dictionary.dtd" [ <!ENTITY acme SYSTEM "acme.xml"> ]>
<dictionary><base><avp name="User-Name" code="1" mandatory="mustnot"><type type-name="OctetString"/></avp></base>
&acme;</dictionary>"#;
    const ACME: &str = r#"<?xml version="1.0"?><vendor vendor-id="Acme" code="32473" name="Acme"/>
<application id="99" name="Paint"><avp name="Colour" code="1" vendor-id="Acme" mandatory="must">
<type type-name="Enumerated"/><enum name="RED" code="2"/></avp></application>"#;

    #[test]
    fn included_files_add_avps_and_a_known_avp_keeps_its_type() {
        let mut dictionary = (*Dictionary::standard()).clone();
        dictionary.add_xml(MAIN, |file| if file == "acme.xml" { Ok(ACME.into()) } else { Err(file.into()) }).unwrap();
        let colour = dictionary.avp(AvpId { code: 1, vendor: 32473 }).unwrap();
        assert_eq!((colour.encode("red"), dictionary.flags(colour.id)), (Some(vec![0, 0, 0, 2]), 0xc0));
        let name = dictionary.avp_named("User-Name").unwrap();
        assert_eq!((name.kind, name.mandatory), (Kind::Utf8String, Some(false)));
    }

    #[test]
    fn go_diameters_types_values_flags_and_commands_are_kept() {
        const XML: &str = r#"<?xml version="1.0"?><diameter><application id="99" type="auth"><vendor id="32473" name="Acme"/>
<command code="8388999" short="MX" name="Paint-Mix"><request><rule avp="Colour" required="true"/></request></command>
<avp name="Colour" code="1" must="M,V" vendor-id="32473"><data type="Enumerated"><item code="2" name="RED"/></data></avp>
<avp name="Can" code="2" must="V" must-not="M" vendor-id="32473"><data type="Grouped"><rule avp="Colour"/></data></avp>
<avp name="Shop" code="3" vendor-id="32473"><data type="IPv4"/></avp></application></diameter>"#;
        let mut dictionary = Dictionary::default();
        dictionary.add_xml(XML, |_| Err(String::new())).unwrap();
        let [colour, can, shop] = ["Colour", "Can", "Shop"].map(|name| dictionary.avp_named(name).unwrap());
        assert_eq!((colour.encode("red"), dictionary.flags(colour.id)), (Some(vec![0, 0, 0, 2]), 0xc0));
        assert_eq!((can.kind, dictionary.flags(can.id)), (Kind::Grouped, 0x80));
        assert_eq!(shop.encode("10.45.0.2"), Some(vec![10, 45, 0, 2]));
        let header = dictionary.header_named("MXR").unwrap();
        assert_eq!((header.command, header.application), (Command(8_388_999), Application(99)));
        let error = Dictionary::default().add_xml(&XML.replace("IPv4", "IPv5"), |_| Err(String::new())).unwrap_err();
        assert_eq!(error.to_string(), "line 5: \"IPv5\" is not a type of go-diameter");
    }

    #[test]
    fn a_fragment_loads_alone_and_a_missing_file_is_named() {
        let mut dictionary = Dictionary::default();
        dictionary.add_xml(ACME, |_| Err(String::new())).unwrap();
        assert_eq!(dictionary.application_name(Application(99)), Some("Paint"));
        let error = dictionary.add_xml(MAIN, |file| Err(format!("no {file}"))).unwrap_err();
        assert_eq!(error.to_string(), "line 2: no acme.xml");
    }
}
