//! Whom and what a conversation is about.

use panalab_common::eap::trace::text;
use panalab_common::eapol::Mac;

/// The most values that are kept in each list.
const MAX_VALUES: usize = 8;

#[derive(Clone, Debug, Default)]
pub struct Subjects {
    /// EAP identities, User-Names and subscription identifiers, in the order in which they were seen.
    pub users: Vec<String>,
    /// A MAC address is spelled as [`Mac`] shows it.
    pub stations: Vec<String>,
    pub sessions: Vec<String>,
    /// The NAS-Identifier, the NAS's address, or the Origin-Host.
    pub nas: Option<String>,
    pub called_station: Option<String>,
    pub port: Option<String>,
    /// The Destination-Realm.
    pub realm: Option<String>,
}

impl Subjects {
    /// The IMSI in a name that is one, or that is the permanent identity of a SIM method.
    pub fn imsi_in(name: &str) -> Option<&str> {
        let user = name.strip_prefix("sip:").unwrap_or(name).split('@').next()?;
        let imsi = if user.len() == 16 { user.get(1..)? } else { user };
        Some(imsi).filter(|imsi| (6..=15).contains(&imsi.len()) && imsi.bytes().all(|byte| byte.is_ascii_digit()))
    }

    /// A MAC address in the usual spelling, whichever spelling it had. Any other text stays as it is.
    pub fn station(text: &str) -> String {
        let is_ip = text.parse::<std::net::IpAddr>().is_ok();
        text.parse::<Mac>().ok().filter(|_| !is_ip).map_or_else(|| text.to_owned(), |address| address.to_string())
    }

    pub fn add_user(&mut self, name: &[u8]) {
        add(&mut self.users, text(name));
    }

    pub fn add_station(&mut self, station: &[u8]) {
        add(&mut self.stations, Self::station(&text(station)));
    }

    pub fn add_session(&mut self, session: &[u8]) {
        add(&mut self.sessions, text(session));
    }

    pub fn merge(&mut self, other: &Self) {
        for (own, values) in [
            (&mut self.users, &other.users),
            (&mut self.stations, &other.stations),
            (&mut self.sessions, &other.sessions),
        ] {
            values.iter().for_each(|value| add(own, value));
        }
        let singles = [
            (&mut self.nas, &other.nas),
            (&mut self.called_station, &other.called_station),
            (&mut self.port, &other.port),
            (&mut self.realm, &other.realm),
        ];
        singles.into_iter().filter(|(own, _)| own.is_none()).for_each(|(own, value)| own.clone_from(value));
    }

    /// The first station that is a MAC address.
    pub fn mac(&self) -> Option<&str> {
        self.stations
            .iter()
            .map(String::as_str)
            .find(|station| station.len() == 17 && station.matches(':').count() == 5)
    }

    /// RFC 3580 §3.20: the SSID follows the access point's address and a colon.
    pub fn ssid(&self) -> Option<&str> {
        let called = self.called_station.as_deref()?;
        called.match_indices(':').find(|(at, _)| called[..*at].parse::<Mac>().is_ok()).map(|(at, _)| &called[at + 1..])
    }

    /// Whether a user has this name, in any letter case. A name without a realm matches in every realm.
    pub fn has_user(&self, wanted: &str) -> bool {
        let wanted = wanted.to_lowercase();
        self.users.iter().map(|user| user.to_lowercase()).any(|user| {
            let bare = user.rsplit('\\').next().and_then(|name| name.split('@').next());
            user == wanted || bare == Some(&wanted)
        })
    }

    pub fn has_imsi(&self, imsi: &str) -> bool {
        // A permanent identity has one digit before the IMSI, and that cannot be told from a short IMSI's first digit.
        let is_it = |user: &str| {
            Self::imsi_in(user).is_some_and(|own| own == imsi || user.contains('@') && own.get(1..) == Some(imsi))
        };
        self.users.iter().any(|user| is_it(user))
    }
}

fn add(values: &mut Vec<String>, value: impl AsRef<str> + Into<String>) {
    if !value.as_ref().is_empty() && values.len() < MAX_VALUES && values.iter().all(|known| known != value.as_ref()) {
        values.push(value.into());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_ssid_follows_the_address_in_any_spelling_and_may_hold_colons() {
        for (called, ssid) in [
            ("00-10-A4-23-19-C0:a:b", Some("a:b")),
            ("00:10:a4:23:19:c0:lab", Some("lab")),
            ("00:10:a4:23:19:c0", None),
        ] {
            assert_eq!(Subjects { called_station: Some(called.into()), ..Subjects::default() }.ssid(), ssid);
        }
    }

    #[test]
    fn an_imsi_is_found_alone_and_in_a_permanent_identity() {
        for name in ["001010000000001", "6001010000000001@wlan.example.org", "sip:001010000000001@ims.example.org"] {
            assert_eq!(Subjects::imsi_in(name), Some("001010000000001"));
        }
        assert_eq!(Subjects::imsi_in("alice@example.net"), None);
    }
}
