//! The state machines of EAP-TLS, TTLS and PEAP.

use std::sync::{Arc, LazyLock};

use panalab_certs::{Authority, KeyKind, Subject, Validity};
use panalab_common::eap::method::fuzz_tunnels::{self, CHOICES};
use panalab_common::pki::{Chain, Context, Credential, Trust, Version};

use super::Target;

pub const TARGETS: &[Target] =
    &[Target { name: "tunnels", samples, run: |input| _ = fuzz_tunnels::run(&CONTEXT, input) }];

static CONTEXT: LazyLock<Context> = LazyLock::new(|| {
    let authority = Authority::new("CA", KeyKind::P256).expect("a CA");
    let issued = authority.issue(Subject::Host("aaa.example.net"), Validity::Current).expect("a certificate");
    let chain = Chain::parse(issued.certificate.as_bytes(), None).expect("a chain");
    let credential = Credential::new(chain, issued.key.as_bytes(), None).expect("a key");
    let trust = Trust::parse(authority.certificate().as_bytes()).expect("an anchor");
    let clock = Arc::new(rustls::time_provider::DefaultTimeProvider);
    Context::new(Some(credential), trust, &[Version::Tls13], None, clock).expect("a context")
});

/// The first messages of EAP-TLS, of TTLS with PAP and with EAP, and of PEAP, for each choice of the target.
fn samples() -> Vec<Vec<u8>> {
    let scripts: [&[&[u8]]; 5] = [
        &[b"\x20", b"\xc0\0\0\0\x09\x16\x03\x03", b"\0\0\x04\x01\0\0\0"],
        &[b"\0\0\0\x01\x40\0\0\x0bbob\0\0\0\0\x02\x40\0\0\x09p\0\0\0"],
        &[b"\0\0\0\x4f\x40\0\0\x10\x02\0\0\x08\x01bob", b"\0\0\0\x4f\x40\0\0\x0e\x02\x01\0\x06\x03\x06\0\0"],
        &[b"", b"\x01bob", b"\x03\x06", b"\x06p", b"\x02\x05\0\x0b\x21\x80\x03\0\x02\0\x01"],
        &[b"\x01", b"\x1a\x01\x01\0\x15\x100123456789abcdef", b"\x01\x05\0\x0b\x21\x80\x03\0\x02\0\x01"],
    ];
    let framed = |script: &[&[u8]]| {
        Vec::from_iter(script.iter().flat_map(|data| [&(data.len() as u16).to_be_bytes(), *data].concat()))
    };
    (0..CHOICES).flat_map(|choice| scripts.map(|script| [vec![choice], framed(script)].concat())).collect()
}
