//! Reads dictionaries in the format of FreeRADIUS 3.

use std::path::{Path, PathBuf};

use foldhash::HashSet;

use super::{Definition, Dictionary, Format, Layout, Vendor};
use crate::radius::Cipher;

/// A file that includes itself ends at one of these limits.
const MAX_DEPTH: usize = 16;
const MAX_FILES: usize = 4096;
const MAX_PATH: usize = 16;

/// A fault in a dictionary.
#[derive(Debug, PartialEq, Eq)]
pub struct Error {
    /// The included file that has the fault, relative to the folder of the first file. `None` for the first file.
    pub file: Option<PathBuf>,
    pub line: usize,
    pub message: String,
}

struct Parser<'a, F> {
    dictionary: &'a mut Dictionary,
    read: F,
    files: usize,
    /// The paths of the open BEGIN-VENDOR and BEGIN-TLV blocks.
    scopes: Vec<Vec<u32>>,
    /// The attributes that exist only inside FreeRADIUS, in lower case.
    internal: HashSet<String>,
    /// The VALUE lines that stand before their ATTRIBUTE, each with the error for the case that none follows.
    early_values: Vec<(String, u64, String, Error)>,
}

impl Dictionary {
    /// Whether a text is a dictionary in this format, and not one for Diameter.
    pub fn is_its_format(text: &str) -> bool {
        let mut keywords = text.lines().filter_map(|line| line.split_whitespace().next());
        keywords.any(|word| matches!(word, "ATTRIBUTE" | "VALUE" | "VENDOR" | "$INCLUDE" | "$INCLUDE-"))
    }

    /// A later definition of a number replaces an earlier one. `read` opens the files that `$INCLUDE` names.
    pub fn add_text(&mut self, text: &str, read: impl FnMut(&Path) -> Result<String, String>) -> Result<(), Error> {
        let (scopes, internal, early_values) = Default::default();
        let mut parser = Parser { dictionary: self, read, files: 0, scopes, internal, early_values };
        parser.file(text, None, 0)?;
        for (attribute, number, name, error) in std::mem::take(&mut parser.early_values) {
            parser.add_value(&attribute, number, &name).ok_or(error)?;
        }
        Ok(())
    }
}

impl<F: FnMut(&Path) -> Result<String, String>> Parser<'_, F> {
    fn file(&mut self, text: &str, file: Option<&Path>, depth: usize) -> Result<(), Error> {
        for (index, line) in text.lines().enumerate() {
            let error = |message: String| Error { file: file.map(Path::to_owned), line: index + 1, message };
            match line.split('#').next().unwrap_or_default().split_whitespace().collect::<Vec<_>>()[..] {
                [keyword @ ("$INCLUDE" | "$INCLUDE-"), name] => {
                    self.files += 1;
                    if depth == MAX_DEPTH || self.files > MAX_FILES {
                        return Err(error("too many files are included; does one include itself?".into()));
                    }
                    let path = file.and_then(Path::parent).unwrap_or(Path::new("")).join(name);
                    match (self.read)(&path) {
                        Ok(text) => self.file(&text, Some(&path), depth + 1)?,
                        Err(_) if keyword.ends_with('-') => {}
                        Err(message) => return Err(error(message)),
                    }
                }
                ["VALUE", attribute, name, text] => {
                    let value = number(text).map_err(error)?;
                    if self.add_value(attribute, value, name).is_none() {
                        let error = error(format!("there is no attribute {attribute}"));
                        self.early_values.push((attribute.into(), value, name.into(), error));
                    }
                }
                ref words => self.statement(words).map_err(error)?,
            }
        }
        Ok(())
    }

    fn statement(&mut self, words: &[&str]) -> Result<(), String> {
        match *words {
            [] => {}
            ["ATTRIBUTE", name, path, kind] => self.attribute(name, path, kind, "")?,
            ["ATTRIBUTE", name, path, kind, flags] => self.attribute(name, path, kind, flags)?,
            ["VENDOR", name, id, ref options @ ..] if options.len() <= 1 => {
                let layout = options.first().map_or(Ok(Layout::USUAL), |option| layout(option))?;
                self.dictionary.vendors.insert(small_number(id)?, Vendor { name: name.into(), layout });
            }
            ["BEGIN-VENDOR", name] => self.scopes.push(vec![26, self.vendor(name)?]),
            ["BEGIN-VENDOR", name, option] => {
                let parent = option.strip_prefix("format=").or(option.strip_prefix("parent="));
                let parent = self.path_of(parent.ok_or_else(|| format!("{option} is not a known option"))?)?;
                self.scopes.push([parent, vec![self.vendor(name)?]].concat());
            }
            ["BEGIN-TLV", name] => self.scopes.push(self.path_of(name)?),
            [keyword @ ("END-VENDOR" | "END-TLV"), _] => {
                _ = self.scopes.pop().ok_or_else(|| format!("{keyword} has no BEGIN"))?
            }
            ["ATTRIBUTE", ..] => return Err("write ATTRIBUTE, a name, a number, a type, and any flags".into()),
            ["VALUE", ..] => return Err("write VALUE, an attribute, a name and a number".into()),
            ["VENDOR", ..] => return Err("write VENDOR, a name and a number".into()),
            [keyword, ..] => {
                return Err(format!("{keyword} is not a keyword of FreeRADIUS 3, or has the wrong arguments"));
            }
        }
        Ok(())
    }

    fn attribute(&mut self, name: &str, numbers: &str, kind: &str, flags: &str) -> Result<(), String> {
        let format = Format::named(kind).ok_or_else(|| format!("{kind} is not a known type"))?;
        let mut path = self.scopes.last().cloned().unwrap_or_default();
        let (mut has_tag, mut cipher, mut is_secret) = (false, None, false);
        for flag in flags.split(',') {
            match flag {
                "has_tag" => has_tag = true,
                "encrypt=1" => cipher = Some(Cipher::Password),
                "encrypt=2" => cipher = Some(Cipher::Salted),
                "encrypt=3" => cipher = Some(Cipher::Ascend),
                "secret" => is_secret = true,
                "" | "array" | "concat" | "virtual" | "internal" | "encrypt=0" => {}
                // Old files name the vendor after each attribute, and have no BEGIN-VENDOR.
                _ => path = vec![26, self.vendor(flag).map_err(|_| format!("{flag} is neither a flag nor a vendor"))?],
            }
        }
        numbers.split('.').try_for_each(|part| small_number(part).map(|number| path.push(number)))?;
        if path.len() > MAX_PATH {
            return Err(format!("attributes nest at most {MAX_PATH} deep"));
        } else if path[0] > 255 {
            self.internal.insert(name.to_ascii_lowercase());
            return Ok(());
        }
        let Dictionary { definitions, by_path, by_name, hiding_types, .. } = &mut *self.dictionary;
        let earlier = by_path.get(&path).map(|place| &definitions[*place]);
        // Another file must not uncover a key that the built-in dictionary hides.
        cipher = cipher.or(earlier.and_then(|earlier| earlier.cipher));
        is_secret |= cipher.is_some() || earlier.is_some_and(|earlier| earlier.is_secret);
        if cipher.is_some() && !hiding_types.contains(&path[0]) {
            hiding_types.push(path[0]);
        }
        let values = earlier
            .filter(|earlier| earlier.format == format)
            .map(|earlier| earlier.values.clone())
            .unwrap_or_default();
        by_path.insert(path.clone(), definitions.len());
        by_name.insert(name.to_ascii_lowercase(), definitions.len());
        definitions.push(Definition { name: name.into(), path, format, has_tag, cipher, is_secret, values });
        Ok(())
    }

    /// `None` if the attribute is unknown.
    fn add_value(&mut self, attribute: &str, number: u64, name: &str) -> Option<()> {
        let attribute = attribute.to_ascii_lowercase();
        if !self.internal.contains(&attribute) {
            let place = *self.dictionary.by_name.get(&attribute)?;
            self.dictionary.definitions[place].values.push((number, name.into()));
        }
        Some(())
    }

    fn vendor(&self, name: &str) -> Result<u32, String> {
        self.dictionary.vendor_named(name).ok_or_else(|| format!("there is no VENDOR {name} before this line"))
    }

    fn path_of(&self, name: &str) -> Result<Vec<u32>, String> {
        Ok(self.dictionary.named(name).ok_or_else(|| format!("there is no attribute {name}"))?.path.clone())
    }
}

fn layout(option: &str) -> Result<Layout, String> {
    match option.strip_prefix("format=").map(str::as_bytes) {
        Some(&[kind @ (b'1' | b'2' | b'4'), b',', length @ b'0'..=b'2', ref flags @ ..])
            if matches!(flags, b"" | b",c") =>
        {
            Ok(Layout { kind: (kind - b'0').into(), length: (length - b'0').into(), flags: flags.len() / 2 })
        }
        _ => Err(format!("{option} is not a vendor's format, such as format=1,1")),
    }
}

fn number(text: &str) -> Result<u64, String> {
    let parsed = match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        Some(digits) => u64::from_str_radix(digits, 16).ok(),
        None => text.parse().ok(),
    };
    parsed.ok_or_else(|| format!("{text} is not a number"))
}

fn small_number(text: &str) -> Result<u32, String> {
    number(text)?.try_into().map_err(|_| format!("{text} does not fit 32 bits"))
}
