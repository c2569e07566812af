//! What every program that plays the user has in common: its flags, its password, and its EAP peer.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use super::cli::Failure;
use super::config::{Credential, Overrides};
use crate::eap::method::{PeerMethod, md5, tls};
use crate::eap::peer::Peer;
use crate::explain::printable;
use crate::pki;
use crate::refusal::{Reason, Refusal};
use crate::secret::Secret;

pub const DEFAULT_FILE: &str = "pac.toml";
pub const PASSWORD_VARIABLE: &str = "PAC_PASSWORD";

/// The flags that say who logs in.
#[derive(Clone, Debug, clap::Args)]
pub struct UserFlags {
    /// The client's file [default: pac.toml, if there is one]
    #[arg(short, long, global = true)]
    pub file: Option<PathBuf>,
    /// Who we say we are: user@realm
    #[arg(short = 'U', long, global = true)]
    pub identity: Option<String>,
    /// Use EAP-MD5 with this password. Other users of the machine can see it
    #[arg(short = 'P', long, global = true, allow_hyphen_values = true)]
    password: Option<String>,
    /// Use EAP-MD5 with the password on the first line of this file
    #[arg(long, global = true, value_name = "FILE", conflicts_with = "password")]
    password_file: Option<PathBuf>,
}

impl UserFlags {
    /// The file that was named, or else the default one if it exists.
    pub fn existing_file(&self) -> Option<PathBuf> {
        self.file.clone().or_else(|| Path::new(DEFAULT_FILE).exists().then(|| DEFAULT_FILE.into()))
    }

    pub fn overrides(self) -> Overrides {
        let password = self.password.map(Secret::from);
        Overrides { identity: self.identity, password, password_file: self.password_file, server: None }
    }
}

impl Credential {
    /// Asks for a password that is missing, and warns of a server that is not checked.
    pub fn complete(&mut self, identity: &str) -> Result<(), Failure> {
        match self {
            Self::Md5(password @ None) => *password = Some(ask_for_password(identity)?),
            Self::Tls { server_name: None, .. } => {
                tracing::warn!(
                    event = "no-server-name",
                    "[eap.tls] has no `server_name`, so any server of that CA is trusted"
                );
            }
            _ => {}
        }
        Ok(())
    }

    /// The peer for one authentication.
    pub fn peer(&self, identity: &str) -> Result<Peer, Refusal> {
        let method: Box<dyn PeerMethod> = match self {
            Self::Md5(Some(password)) => Box::new(md5::Peer::new(password.clone())),
            Self::Md5(None) => return Err(Reason::MethodNotAllowed.because("EAP-MD5 has no password")),
            Self::Tls { settings, server_name } => {
                let admit = server_name.as_deref().map_or_else(pki::admit_any, pki::admit_host);
                Box::new(tls::Peer::new(&settings.context, admit, settings.fragment_size)?)
            }
        };
        Ok(Peer::new(identity, method))
    }
}

fn ask_for_password(identity: &str) -> Result<Secret, Failure> {
    if let Some(password) = std::env::var_os(PASSWORD_VARIABLE) {
        return Ok(Secret::new(password.as_encoded_bytes()));
    }
    if !std::io::stdin().is_terminal() {
        return Err(Failure::usage(format!(
            "EAP-MD5 needs a password: give -P, --password-file or {PASSWORD_VARIABLE}, or put `password` in the file"
        )));
    }
    let typed = rpassword::prompt_password(format!("Password for {}: ", printable(identity)));
    typed.map(Secret::from).map_err(|error| Failure::usage(format!("cannot read the password: {error}")))
}
