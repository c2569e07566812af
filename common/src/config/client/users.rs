//! The users of a load, from a CSV file as a spreadsheet saves it.

use std::path::Path;

use super::credential::ClientTls;
use super::{Credential, MAX_IDENTITY};
use crate::access::LoginMethod;
use crate::config::tls::read_material;
use crate::config::{EapTls, Error, Row, Sheet, Source, cell};
use crate::eap::Type;
use crate::pki::{self, Chain};
use crate::secret::Secret;

const HEADINGS: [&[&str]; 8] = [
    &["identity", "user", "username", "name"],
    &["imsi"],
    &["password"],
    &["cert", "certificate"],
    &["key"],
    &["k", "ki"],
    &["opc"],
    &["op"],
];
const REMEDY: &str = "begin with the headings `identity,password`, or `identity,cert,key`, or `imsi,k,opc`";

/// Each identity, with its credential if the file has one. The list is never empty. `defaults` gives the other settings.
pub fn read_users(path: &Path, defaults: &Credential) -> Result<Vec<(String, Option<Credential>)>, Error> {
    let sheet = Sheet::read(path, &HEADINGS, 2, &[])?
        .ok_or_else(|| Error::new(path, "there is no column named `identity`").remedy(REMEDY))?;
    let has_credentials = (2..HEADINGS.len()).any(|column| sheet.has(column));
    if !sheet.ignored.is_empty() && !has_credentials {
        sheet.source.doubt(
            0..0,
            "no column is named `password`, `cert` or `key`, so all users have the client's own credential",
        );
    }
    let read = |row: Row<'_>| {
        let user =
            row.fault().map_or_else(|| user(&sheet, &row, defaults), Err).and_then(|(identity, own)| match &own {
                None if has_credentials => Err("a user needs either a password, or a cert and a key".into()),
                _ => own.as_ref().and_then(Credential::fault).map_or(Ok((identity, own)), |fault| Err(fault.into())),
            });
        user.map_err(|text| Error::new(path, format!("line {}: {text}", row.line)))
    };
    let users: Vec<_> = sheet.rows().map(read).collect::<Result<_, _>>()?;
    if users.is_empty() { Err(Error::new(path, "there is no user below the headings")) } else { Ok(users) }
}

fn user(sheet: &Sheet, row: &Row<'_>, defaults: &Credential) -> Result<(String, Option<Credential>), String> {
    let [identity, imsi, password, cert, key, k, opc, op] = std::array::from_fn(|column| row.cell(column));
    if sheet.has(1) && (k.or(key).is_some() && cert.is_none() || !sheet.has(0)) {
        let key = cell::subscriber_key(k.or(key).unwrap_or_default(), opc, op).map_err(|(_, fault)| fault)?;
        let (identity, credential) = defaults.with_card(cell::imsi(imsi.unwrap_or_default())?, key);
        return Ok((identity, Some(credential)));
    }
    let identity = identity.map(str::trim).filter(|identity| (1..=MAX_IDENTITY).contains(&identity.len()));
    let identity = identity.ok_or_else(|| format!("the identity is empty, or longer than {MAX_IDENTITY} bytes"))?;
    let credential = match (password, cert, key) {
        (Some(password), None, None) => Some(defaults.with_password(Secret::new(password.as_bytes()))),
        (None, Some(cert), key) => Some(certified(&sheet.source, [cert, key.unwrap_or(cert)], defaults)?),
        _ => None,
    };
    Ok((identity.to_owned(), credential))
}

fn certified(source: &Source, names: [&str; 2], defaults: &Credential) -> Result<Credential, String> {
    let tls = defaults
        .tls
        .as_deref()
        .ok_or("a certificate needs a client's file with [eap.tls], for the CA; name one with -f")?;
    let [cert, key] = names.map(|name| source.beside(name.trim()));
    let read = |path: &Path| read_material(path).map_err(|error| format!("cannot read {}: {error}", path.display()));
    let chain = Chain::parse(&read(&cert)?, None).map_err(|error| format!("{} {error}", cert.display()))?;
    let own = pki::Credential::new(chain, &read(&key)?, None).map_err(|error| format!("{} {error}", key.display()))?;
    let settings = EapTls { context: tls.settings.context.clone().with_credential(own), ..tls.settings };
    Ok(Credential {
        method: LoginMethod::Eap(Type::TLS),
        password: None,
        sim: None,
        tls: Some(ClientTls { settings, ..tls.clone() }.into()),
    })
}
