//! Gets a password that neither the file nor the command line has given.

use std::io::IsTerminal;

use super::Credential;
use crate::access::LoginMethod;
use crate::explain::printable;
use crate::secret::Secret;

pub const PASSWORD_VARIABLE: &str = "PAC_PASSWORD";

impl Credential {
    /// Asks for a password that is missing, and warns of a server that is not checked.
    pub fn complete(&mut self, identity: &str) -> Result<(), String> {
        self.ask_for_password(identity)?;
        self.warn();
        Ok(())
    }

    pub(crate) fn ask_for_password(&mut self, identity: &str) -> Result<(), String> {
        if self.takes_password() && self.password.is_none() {
            self.password = Some(read_password(self.method, identity)?);
        }
        self.fault().map_or(Ok(()), |fault| Err(fault.into()))
    }

    pub(crate) fn warn(&self) {
        if self.tls.as_ref().is_some_and(|tls| tls.server_name.is_none()) {
            tracing::warn!(
                event = "no-server-name",
                "[eap.tls] has no `server_name`, so any server of that CA is trusted"
            );
        }
    }
}

fn read_password(method: LoginMethod, identity: &str) -> Result<Secret, String> {
    if let Some(password) = std::env::var_os(PASSWORD_VARIABLE) {
        return Ok(Secret::new(password.as_encoded_bytes()));
    }
    if !std::io::stdin().is_terminal() {
        return Err(format!(
            "{} needs a password: give -P, --password-file or {PASSWORD_VARIABLE}, or put `password` in the file",
            method.name()
        ));
    }
    let typed = rpassword::prompt_password(format!("Password for {}: ", printable(identity)));
    typed.map(Secret::from).map_err(|error| format!("cannot read the password: {error}"))
}
