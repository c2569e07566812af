//! `panalab init` and `panalab certs`.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use panalab_certs::KeyKind;
use panalab_common::ops::cli::{Exit, Failure, Results};
use serde_json::json;

use crate::schema::{self, Kind};

macro_rules! samples {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("../samples/", $name)))),*] };
}

const SAMPLES: [(&str, &str); 12] = samples!(
    "aaa.toml",
    "nas.toml",
    "pac.toml",
    "pac-tls.toml",
    "pac-ttls.toml",
    "pac-peap.toml",
    "pac-psk.toml",
    "pac-aka.toml",
    "scenarios/md5.toml",
    "scenarios/tls.toml",
    "scenarios/lossy.toml",
    "scenarios/radius.toml"
);

/// The files of the test PKI that the samples name.
const CERTIFICATES: [&str; 7] = ["ca.pem", "server.pem", "server.key", "nas.pem", "nas.key", "bob.pem", "bob.key"];

pub fn write_lab(folder: &Path, results: &Results) -> Result<Exit, Failure> {
    let schemas = Kind::ALL.map(|(kind, name)| (format!("schemas/{name}.json"), format!("{:#}\n", schema::of(kind))));
    let files = SAMPLES.into_iter().chain(schemas.iter().map(|(name, text)| (name.as_str(), text.as_str())));
    let mut kept = Vec::new();
    for (name, text) in files {
        let path = folder.join(name);
        match write_new(&path, text) {
            Ok(()) => {}
            Err(_) if path.is_file() => kept.push(name),
            Err(error) => return Err(Failure::usage(format!("cannot write {}: {error}", path.display()))),
        }
    }
    // Making some of them anew would break the others, and any of them may be the user's own.
    if CERTIFICATES.iter().any(|name| folder.join(name).exists()) {
        kept.push("the certificates");
    } else {
        generate(folder, KeyKind::P256)?;
    }
    let missing = Vec::from_iter(CERTIFICATES.into_iter().filter(|name| !folder.join(name).exists())).join(", ");
    let folder = folder.display().to_string();
    let mut lines = vec![match &*missing {
        "" => format!("A lab is ready in {folder}. In that folder, try:"),
        _ => format!(
            "The lab in {folder} lacks {missing}. `panalab certs` makes all the certificates anew. Then, in that folder, try:"
        ),
    }];
    lines.push("  panalab run scenarios".into());
    lines
        .push("  aaa, nas and pac, each in a terminal of its own; `pac -f pac-tls.toml` for EAP-TLS, and so on".into());
    lines.push("  aaa, and then: panalab probe --radius 127.0.0.1 --secret lab-secret -U alice@example.net -P wonderland --method pap".into());
    lines.extend((!kept.is_empty()).then(|| format!("Kept as they were: {}", kept.join(", "))));
    results.print(json!({ "folder": folder, "kept": kept }), &lines);
    Ok(Exit::Success)
}

pub fn write_certificates(folder: &Path, kind: KeyKind, results: &Results) -> Result<Exit, Failure> {
    generate(folder, kind)?;
    let folder = folder.display().to_string();
    let lines = [
        format!("Test certificates are in {folder}:"),
        "  ca.pem, crl.pem, other-ca.pem".into(),
        "  server (aaa.example.net), nas (nas.example.org) and bob (bob@example.net), each as .pem and .key".into(),
        "  server and bob also as -expired, -not-yet-valid, -other-ca and -revoked".into(),
    ];
    results.print(json!({ "folder": folder }), &lines);
    Ok(Exit::Success)
}

fn generate(folder: &Path, kind: KeyKind) -> Result<(), Failure> {
    panalab_certs::generate(folder, kind).map(drop).map_err(|error| Failure::usage(error.to_string()))
}

/// Real passwords may come to stand in it.
fn write_new(path: &Path, text: &str) -> io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?.write_all(text.as_bytes())
}
