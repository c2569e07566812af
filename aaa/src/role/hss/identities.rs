//! A subscriber's names in IMS (3GPP TS 23.003 §13), and the profile that lists them (TS 29.228 annex E).
//!
//! Besides those in `impi` and `impu`, a subscriber has those that its IMSI and its MSISDN make, in any domain. All
//! its public identities are registered together.

use panalab_common::nai;

use crate::store::column::public_identity;
use crate::store::subscribers::Subscriber;
use crate::store::{Database, Error};

pub fn by_private(database: &mut dyn Database, impi: &str) -> Result<Option<Subscriber>, Error> {
    let name = nai::canonical(impi);
    match Subscriber::with_identity(database, &name)?.filter(|subscriber| subscriber.text("impi") == Some(&name)) {
        None => Subscriber::find(database, impi.split('@').next().unwrap_or_default()),
        found => Ok(found),
    }
}

pub fn by_public(database: &mut dyn Database, impu: &str) -> Result<Option<Subscriber>, Error> {
    let Some(impu) = public_identity(impu) else { return Ok(None) };
    if let Some(found) = Subscriber::with_identity(database, &impu)? {
        return Ok(Some(found));
    }
    let user = user_part(&impu);
    match Subscriber::find(database, user)?.filter(|subscriber| owns(subscriber, &impu)) {
        None => Subscriber::with_msisdn(database, user.trim_start_matches('+')),
        found => Ok(found),
    }
}

pub fn owns(subscriber: &Subscriber, impu: &str) -> bool {
    public_identity(impu).is_some_and(|impu| {
        let user = user_part(&impu);
        subscriber.words("impu").any(|own| own == impu)
            || impu.starts_with("sip") && user == subscriber.name()
            || subscriber.text("msisdn") == Some(user.trim_start_matches('+'))
    })
}

/// The default comes first. `used` is the one in the request, which gives the others their domain if `impi` has none.
pub fn public_identities(subscriber: &Subscriber, impi: &str, used: Option<&str>, home: &str) -> Vec<String> {
    let used = used.and_then(public_identity);
    let domain = nai::realm(impi).or(used.as_deref().and_then(nai::realm)).unwrap_or(home);
    let numbers = subscriber
        .text("msisdn")
        .into_iter()
        .flat_map(|msisdn| [format!("sip:+{msisdn}@{domain}"), format!("tel:+{msisdn}")]);
    let mut all = Vec::from_iter(subscriber.words("impu").map(str::to_owned));
    for impu in numbers.chain([format!("sip:{}@{domain}", subscriber.name())]).chain(used.clone()) {
        all.extend(Some(impu).filter(|impu| !all.contains(impu)));
    }
    all
}

/// The XML that an S-CSCF gets as User-Data.
pub fn profile(subscriber: &Subscriber, impi: &str, identities: &[String]) -> String {
    let barred = u8::from(subscriber.is("barred"));
    let entry = |impu: &String| {
        format!(
            "<PublicIdentity><BarringIndication>{barred}</BarringIndication><Identity>{}</Identity></PublicIdentity>",
            escape(impu)
        )
    };
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?><IMSSubscription><PrivateID>{}</PrivateID><ServiceProfile>{}</ServiceProfile></IMSSubscription>",
        escape(impi),
        String::from_iter(identities.iter().map(entry)),
    )
}

fn user_part(impu: &str) -> &str {
    impu.split([':', '@']).nth(1).unwrap_or_default()
}

/// XML cannot hold a control character in any form.
fn escape(text: &str) -> String {
    let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    text.replace(|letter: char| letter.is_control() || matches!(letter, '\u{fffe}' | '\u{ffff}'), "\u{fffd}")
}
