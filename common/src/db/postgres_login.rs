//! How to reach a PostgreSQL server and log in to it: the URL, and the variables and files that libpq also reads.

use std::env;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use percent_encoding::percent_decode_str;
use rustls::time_provider::DefaultTimeProvider;
use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslMode};
use zeroize::Zeroizing;

use super::Error;
use crate::config::read_bytes;
use crate::pki::{Admit, Context, Trust, Version, admit_any};

const PORT: u16 = 5432;
/// Where Debian, Red Hat and SUSE keep the system's CAs.
const SYSTEM_CAS: [&str; 3] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/ca-bundle.pem"];

pub struct Login {
    pub settings: Config,
    /// The CAs, and the check of the name in the server's certificate.
    pub tls: Option<(Context, Admit)>,
}

impl Login {
    /// Unlike libpq, `sslmode=require` verifies the server too.
    pub fn new(url: &str) -> Result<Self, Error> {
        // A password may hold a question mark.
        let hosts_start = url.find('@').map_or(0, |at| at + 1);
        let query_start = url[hosts_start..].find('?').map_or(url.len(), |mark| hosts_start + mark);
        let (base, query) = (&url[..query_start], url.get(query_start + 1..).unwrap_or_default());
        if base[hosts_start..].contains('@') || url[..hosts_start].contains("sslmode=") {
            return Err(Error::Denied("its URL has an @ too many; inside a password, write it as %40".into()));
        }
        let is_for_tls = |pair: &&str| pair.starts_with("sslmode=") || pair.starts_with("sslrootcert=");
        let (for_tls, others): (Vec<_>, Vec<_>) =
            query.split('&').filter(|pair| !pair.is_empty()).partition(is_for_tls);
        let parameter = |name: &str, variable: &str| {
            let written = for_tls.iter().rev().find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='));
            written
                .map(|text| percent_decode_str(text).decode_utf8_lossy().into_owned())
                .or_else(|| env::var(variable).ok())
                .filter(|value| !value.is_empty())
        };
        let (mode, authorities) = (parameter("sslmode", "PGSSLMODE"), parameter("sslrootcert", "PGSSLROOTCERT"));
        let url = Zeroizing::new(if others.is_empty() { base.into() } else { format!("{base}?{}", others.join("&")) });
        let mut settings: Config = url.parse().map_err(|error| Error::Denied(Error::from(error).to_string()))?;
        let hosts = Vec::from_iter(tcp_hosts(&settings).map(|(host, _)| host.to_owned()));
        let admit = match mode.as_deref().unwrap_or(if authorities.is_some() { "verify-full" } else { "prefer" }) {
            "disable" | "allow" | "prefer" => None,
            "verify-ca" => Some(admit_any()),
            "require" | "verify-full" => Some(admit_one_of(hosts.clone())),
            other => return Err(Error::Denied(format!("`{other}` is no sslmode; write verify-full or disable"))),
        };
        // PostgreSQL has no TLS on a local socket.
        let admit = admit.filter(|_| !hosts.is_empty() || !settings.get_hostaddrs().is_empty());
        settings.ssl_mode(if admit.is_some() { SslMode::Require } else { SslMode::Disable });
        if settings.get_password().is_none()
            && let Some(password) = password(&settings)?
        {
            settings.password(&*password);
        }
        Ok(Self { tls: admit.map(|admit| trust(authorities).map(|context| (context, admit))).transpose()?, settings })
    }
}

/// The hosts that are no local sockets, each with its port.
pub fn tcp_hosts(settings: &Config) -> impl Iterator<Item = (&str, u16)> {
    let ports = settings.get_ports();
    settings.get_hosts().iter().enumerate().filter_map(move |(index, host)| match host {
        Host::Tcp(name) => Some((name.as_str(), *ports.get(index).or(ports.first()).unwrap_or(&PORT))),
        Host::Unix(_) => None,
    })
}

fn admit_one_of(hosts: Vec<String>) -> Admit {
    Arc::new(move |names| {
        let host =
            hosts.iter().find(|host| names.require_host(host).is_ok()).or(hosts.first()).cloned().unwrap_or_default();
        names.require_host(&host).map(|()| host)
    })
}

fn trust(authorities: Option<String>) -> Result<Context, Error> {
    let system = || SYSTEM_CAS.into_iter().map(PathBuf::from).find(|path| path.exists());
    let path = match authorities.as_deref() {
        Some("system") => system(),
        Some(path) => Some(path.into()),
        None => in_home(".postgresql/root.crt").filter(|path| path.exists()).or_else(system),
    };
    let path = path.ok_or_else(|| Error::Denied("no CA is known; name the CA's file with sslrootcert=FILE".into()))?;
    let unusable = |cause: String| Error::Denied(format!("the CA file {} cannot be used: {cause}", path.display()));
    let file = read_bytes(&path).map_err(|error| unusable(error.to_string()))?;
    let trust = Trust::parse(&file).map_err(|error| unusable(error.to_string()))?;
    Context::new(None, trust, &[Version::Tls13, Version::Tls12], None, Arc::new(DefaultTimeProvider))
        .map_err(|refusal| unusable(refusal.detail))
}

fn in_home(name: &str) -> Option<PathBuf> {
    Some(Path::new(&env::var_os("HOME")?).join(name))
}

/// The password in PGPASSWORD, or else in the first matching line of the password file.
fn password(settings: &Config) -> Result<Option<Zeroizing<String>>, Error> {
    if let Some(password) = env::var("PGPASSWORD").ok().filter(|password| !password.is_empty()) {
        return Ok(Some(password.into()));
    }
    let named = env::var_os("PGPASSFILE").map(PathBuf::from);
    let Some(path) = named.clone().or_else(|| in_home(".pgpass")) else { return Ok(None) };
    let unusable =
        |cause: String| Error::Denied(format!("the password file {} cannot be used: {cause}", path.display()));
    let text = match std::fs::metadata(&path).map(|found| found.permissions().mode() & 0o077) {
        Ok(0) => Zeroizing::new(std::fs::read_to_string(&path).map_err(|error| unusable(error.to_string()))?),
        _ if named.is_none() => return Ok(None),
        Ok(_) => return Err(unusable("others can read it; run `chmod 600` on it".into())),
        Err(error) => return Err(unusable(error.to_string())),
    };
    let local = ("localhost", *settings.get_ports().first().unwrap_or(&PORT));
    let ((host, port), user) = (tcp_hosts(settings).next().unwrap_or(local), settings.get_user().unwrap_or_default());
    let wanted = [host, &port.to_string(), settings.get_dbname().unwrap_or(user), user];
    Ok(text.lines().filter(|line| !line.starts_with('#')).find_map(|line| password_in(line, wanted)))
}

/// A line is HOST:PORT:DATABASE:USER:PASSWORD. `*` matches anything, and a backslash escapes the next character.
fn password_in(line: &str, wanted: [&str; 4]) -> Option<Zeroizing<String>> {
    let (mut fields, mut letters) = (vec![Zeroizing::new(String::new())], line.chars());
    while let Some(letter) = letters.next() {
        match letter {
            ':' => fields.push(Zeroizing::default()),
            '\\' => fields.last_mut()?.push(letters.next().unwrap_or(letter)),
            _ => fields.last_mut()?.push(letter),
        }
    }
    let matches = fields.iter().zip(wanted).all(|(field, wanted)| **field == "*" || **field == wanted);
    fields.into_iter().nth(4).filter(|_| matches)
}

#[cfg(test)]
mod tests {
    use tokio_postgres::config::SslMode;

    use super::{Login, password_in};

    #[test]
    fn a_url_that_asks_for_tls_never_gets_a_connection_without() {
        let asked = "sslmode=require&sslrootcert=no%20such%20file";
        for start in ["lab:pa?ss@host/aaa?", "lab:pw@/aaa?hostaddr=127.0.0.1&", "host/aaa?"] {
            let error = Login::new(&format!("postgres://{start}{asked}")).err().expect("the CA's file is missing");
            assert!(error.to_string().contains("no such file cannot be used"), "{error}");
        }
        assert!(Login::new(&format!("postgres://host/aaa?{asked}&password=a@b")).is_err());
        let local = Login::new(&format!("postgres://lab:pw@/aaa?host=/run/postgresql&{asked}")).expect("it is valid");
        assert_eq!(local.settings.get_ssl_mode(), SslMode::Disable);
    }

    #[test]
    fn a_line_of_the_password_file_matches_by_each_field_and_has_its_escapes_removed() {
        let found = |line| password_in(line, ["::1", "5432", "aaa", "lab"]).map(|password| password.to_string());
        assert_eq!(found(r"\:\:1:*:aaa:lab:a\:b\\c").as_deref(), Some(r"a:b\c"));
        for other in ["db:*:*:*:x", "*:5433:*:*:x", "*:*:other:*:x", "*:*:*:other:x", "*:*:*:*", ""] {
            assert_eq!(found(other), None, "{other}");
        }
    }
}
