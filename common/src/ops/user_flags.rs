//! The flags of every program that plays the user.

use std::path::{Path, PathBuf};

use super::login_flags::method;
use crate::access::LoginMethod;
use crate::config::Overrides;
use crate::secret::Secret;

pub const DEFAULT_FILE: &str = "pac.toml";
/// The flags that say who logs in.
#[derive(Clone, Debug, clap::Args)]
pub struct UserFlags {
    /// The client's file [default: pac.toml, if there is one]
    #[arg(short, long, global = true)]
    pub file: Option<PathBuf>,
    /// Who we say we are: user@realm
    #[arg(short = 'U', long, global = true)]
    pub identity: Option<String>,
    /// The password, for EAP-MD5 unless the file names another method that takes one. Other users of the machine can see it
    #[arg(short = 'P', long, global = true, allow_hyphen_values = true)]
    password: Option<String>,
    /// The same, on the first line of this file
    #[arg(long, global = true, value_name = "FILE", conflicts_with = "password")]
    password_file: Option<PathBuf>,
    /// The method, in place of the file's. pap, chap, mschapv2 and mab go straight to a server, without EAP
    #[arg(long, global = true, value_name = "NAME", value_parser = method)]
    method: Option<LoginMethod>,
}

impl UserFlags {
    /// The file that was named, or else the default one if it exists.
    pub fn existing_file(&self) -> Option<PathBuf> {
        self.file.clone().or_else(|| Path::new(DEFAULT_FILE).exists().then(|| DEFAULT_FILE.into()))
    }

    pub fn overrides(self) -> Overrides {
        let password = self.password.map(Secret::from);
        Overrides {
            identity: self.identity,
            password,
            password_file: self.password_file,
            method: self.method,
            ..Overrides::default()
        }
    }
}
