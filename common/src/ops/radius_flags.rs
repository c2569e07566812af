//! The flags that name a RADIUS server, for every program that plays an access point.

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

use super::cli::Failure;
use super::login_flags::{own_certificate, parse_file, tls_context};
use crate::config::resolve_with_port;
use crate::pki::{Context, Trust};
use crate::radius::requester::Server;
use crate::radius::{self, SharedSecret, Transport};
use crate::secret::Secret;

pub const SECRET_VARIABLE: &str = "RADIUS_SECRET";

#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
pub struct RadiusFlags {
    /// A RADIUS server, at which we are an access point [default port: 1812]
    #[arg(long, global = true, value_name = "HOST[:PORT]", value_parser = |text: &str| resolve_with_port(text, radius::PORT))]
    radius: Option<SocketAddr>,
    /// Its shared secret. Other users of the machine can see it [default: the variable RADIUS_SECRET; for RadSec, radsec]
    #[arg(long, global = true, value_name = "TEXT", allow_hyphen_values = true)]
    secret: Option<String>,
    /// Reach it over TCP (RFC 6613), in place of UDP
    #[arg(long, global = true, conflicts_with = "radsec")]
    tcp: bool,
    /// A RADIUS server over TLS (RFC 6614) [default port: 2083]
    #[arg(long, global = true, value_name = "HOST[:PORT]", conflicts_with = "radius", value_parser = radsec_server)]
    radsec: Option<(SocketAddr, Option<String>)>,
    /// The CA of the RadSec server's certificate [default for probe: --ca]
    #[arg(long, global = true, value_name = "FILE")]
    radsec_ca: Option<PathBuf>,
    /// Our certificate toward the RadSec server [default for probe: --cert]
    #[arg(long, global = true, value_name = "FILE")]
    radsec_cert: Option<PathBuf>,
    /// Its private key, unless the certificate's file holds the key
    #[arg(long, global = true, value_name = "FILE")]
    radsec_key: Option<PathBuf>,
    /// The name that the RadSec server's certificate must have [default: HOST, unless that is an address or localhost]
    #[arg(long, global = true, value_name = "NAME")]
    radsec_name: Option<String>,
}

/// The files of a login, which RadSec uses unless its own flags name others.
#[derive(Clone, Copy, Default)]
pub struct TlsFiles<'a> {
    pub ca: Option<&'a Path>,
    pub cert: Option<&'a Path>,
    pub key: Option<&'a Path>,
    pub key_password: Option<&'a str>,
}

/// A RADIUS server, and what we need to reach it.
#[derive(Clone, Debug)]
pub struct RadiusTarget {
    pub server: Server,
    pub tls: Option<Context>,
}

impl RadiusFlags {
    /// Whether RadSec takes its certificate from the login's flags.
    pub fn borrows_certificate(&self) -> bool {
        self.radsec.is_some() && self.radsec_cert.is_none()
    }

    /// The shared secret of the server after `--radius`.
    pub fn secret(&self) -> Option<String> {
        self.radius.and_then(|_| self.secret.clone().or_else(|| std::env::var(SECRET_VARIABLE).ok()))
    }

    /// `None` if the flags name no server.
    pub fn target(&self, of_login: TlsFiles<'_>) -> Result<Option<RadiusTarget>, Failure> {
        self.refuse_unused()?;
        let (server, tls) = match (self.radius, &self.radsec) {
            (Some(address), _) => {
                let missing = || Failure::usage(format!("--radius needs --secret, or the variable {SECRET_VARIABLE}"));
                let secret = self.secret().filter(|secret| !secret.is_empty()).ok_or_else(missing)?;
                let transport = if self.tcp { Transport::Tcp } else { Transport::Udp };
                (Server { transport, ..Server::new(address, SharedSecret::new(secret.into())) }, None)
            }
            (_, Some((address, host))) => {
                let secret = self.secret.as_ref().map_or(radius::TLS_SECRET.as_ref(), String::as_bytes);
                let server = Server {
                    transport: Transport::Tls,
                    certificate_name: self.radsec_name.as_deref().or(host.as_deref()).map(Into::into),
                    ..Server::new(*address, SharedSecret::new(Secret::new(secret)))
                };
                (server, Some(self.tls(of_login).map_err(Failure::usage)?))
            }
            (None, None) => return Ok(None),
        };
        // No access is granted here, and many servers do not yet sign their answer to a login without EAP.
        Ok(Some(RadiusTarget { server: Server { requires_message_authenticator: false, ..server }, tls }))
    }

    fn refuse_unused(&self) -> Result<(), Failure> {
        let (has_radius, has_radsec) = (self.radius.is_some(), self.radsec.is_some());
        let needs = [
            (self.secret.is_some() && !has_radius && !has_radsec, "--secret needs --radius"),
            (self.tcp && !has_radius, "--tcp needs --radius"),
            (self.radsec_ca.is_some() && !has_radsec, "--radsec-ca needs --radsec"),
            (self.radsec_cert.is_some() && !has_radsec, "--radsec-cert needs --radsec"),
            (self.radsec_name.is_some() && !has_radsec, "--radsec-name needs --radsec"),
            (self.radsec_key.is_some() && self.radsec_cert.is_none(), "--radsec-key needs --radsec-cert"),
        ];
        needs.into_iter().find(|(is_unmet, _)| *is_unmet).map_or(Ok(()), |(_, text)| Err(Failure::usage(text)))
    }

    fn tls(&self, of_login: TlsFiles<'_>) -> Result<Context, String> {
        let ca = self.radsec_ca.as_deref().or(of_login.ca);
        let ca = ca.ok_or("--radsec needs --radsec-ca, the CA of the server's certificate")?;
        let own = match self.radsec_cert.as_deref() {
            Some(cert) => own_certificate(cert, self.radsec_key.as_deref(), None)?,
            None => {
                let cert =
                    of_login.cert.ok_or("--radsec needs --radsec-cert, as both ends of RadSec show a certificate")?;
                own_certificate(cert, of_login.key, of_login.key_password)?
            }
        };
        tls_context(Some(own), parse_file(ca, Trust::parse)?, None)
    }
}

/// The address, and the host's name if a certificate can be expected to have it.
fn radsec_server(text: &str) -> Result<(SocketAddr, Option<String>), String> {
    let address = resolve_with_port(text, radius::TLS_PORT)?;
    let host = text.trim().split(':').next().unwrap_or_default();
    let is_address = text.matches(':').count() > 1 || host.parse::<IpAddr>().is_ok();
    Ok((address, (!is_address && host != "localhost").then(|| host.to_owned())))
}
