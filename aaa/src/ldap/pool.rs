//! Connections to a directory, which are opened when needed and then kept.

use std::sync::{Mutex, PoisonError};

use ldap3::{Ldap, LdapConnAsync, LdapConnSettings, LdapError};
use panalab_common::pki::admit_host;
use tokio::sync::Semaphore;

use crate::config::LdapSetup;

/// What the connections of a pool are used for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// They are bound as `bind_dn`.
    Searches,
    /// Each is bound as the last user who logged in, and so is never used for a search.
    Binds,
}

pub struct Pool {
    purpose: Purpose,
    idle: Mutex<Vec<Ldap>>,
    places: Semaphore,
}

impl Pool {
    pub fn new(purpose: Purpose, size: usize) -> Self {
        Self { purpose, idle: Mutex::default(), places: Semaphore::new(size) }
    }

    /// Runs an operation within the timeout. The error is a sentence for the log.
    pub async fn run<T, F>(&self, setup: &LdapSetup, operation: impl Fn(Ldap) -> F) -> Result<T, String>
    where
        F: Future<Output = Result<T, LdapError>>,
    {
        let attempt = async {
            let _place = self.places.acquire().await;
            let kept = self.idle.lock().unwrap_or_else(PoisonError::into_inner).pop();
            // The directory may have closed a connection while it was idle, so a failure there gets a second try.
            if let Some(connection) = kept
                && let Ok(result) = operation(connection.clone()).await
            {
                return Ok((connection, result));
            }
            let connection = self.connect(setup).await?;
            operation(connection.clone()).await.map(|result| (connection, result)).map_err(|error| error.to_string())
        };
        let silent = |_| format!("no answer within {}", humantime::format_duration(setup.timeout));
        let (connection, result) = tokio::time::timeout(setup.timeout, attempt).await.map_err(silent)??;
        self.idle.lock().unwrap_or_else(PoisonError::into_inner).push(connection);
        Ok(result)
    }

    async fn connect(&self, setup: &LdapSetup) -> Result<Ldap, String> {
        let tls = setup.tls.as_ref().map(|(context, name)| context.client(admit_host(name))).transpose();
        let (config, verifier) = tls.map_err(|refusal| refusal.detail)?.unzip();
        let settings = LdapConnSettings::new().set_starttls(config.is_some() && setup.url.starts_with("ldap:"));
        let settings = config.into_iter().fold(settings, LdapConnSettings::set_config);
        let (driver, mut connection) = LdapConnAsync::with_settings(settings, &setup.url).await.map_err(|error| {
            verifier
                .and_then(|verifier| verifier.refusal())
                .map_or_else(|| format!("cannot connect: {error}"), |refusal| refusal.detail)
        })?;
        // The driver ends when the last clone of its connection is dropped.
        tokio::spawn(driver.drive());
        if let Some((name, password)) = setup.account.as_ref().filter(|_| self.purpose == Purpose::Searches) {
            let bound = connection.simple_bind(name, &String::from_utf8_lossy(password.expose())).await;
            bound
                .and_then(|result| result.success())
                .map_err(|error| format!("our bind as {name} has failed: {error}"))?;
        }
        Ok(connection)
    }
}
