//! Starts the server's side of an EAP method, and gives it its user and its settings.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use panalab_common::Random;
use panalab_common::eap::authenticator::Policy;
use panalab_common::eap::method::{
    Account, CredentialKind, Lookup, Method, ServerContext, ServerMethod, ServerStep, StoredPassword, peap, sim, tls,
};
use panalab_common::eap::{Type, unterminated};
use panalab_common::nai;
use panalab_common::pki::{Admit, Names};
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::secret::Secret;

use super::Settings;
use super::policy::{LoginPolicy, no_common_method};
use crate::identity::Users;

pub(super) struct MethodContext<'a> {
    pub policy: &'a LoginPolicy<'a>,
    /// The EAP identity as it came, with any NUL bytes at its end.
    pub identity: &'a str,
    pub method: Type,
    pub mtu: usize,
}

/// Wraps a method so that its success reports this user's name, which differs in spelling from the EAP identity.
struct ForUser(Box<dyn ServerMethod>, Arc<str>);

impl MethodContext<'_> {
    pub fn start(&self) -> Result<Box<dyn ServerMethod>, Refusal> {
        let (method, users) = (Method::of(self.method)?, self.policy.users);
        let mut server = (method.new_server)(self)?;
        if self.policy.settings.looks_up_users() {
            server.announce_names();
        }
        if method.carries_name || method.credential == CredentialKind::SimCard || users.get(self.identity).is_some() {
            return Ok(server);
        }
        Ok(Box::new(ForUser(server, self.policy.find(self.identity)?.0.clone())))
    }

    fn lacks(&self, what: &str) -> Refusal {
        Reason::MethodNotAllowed.because(format!("{} needs {what} in the server's file", self.method.method_name()))
    }
}

impl ServerContext for MethodContext<'_> {
    fn identity(&self) -> &str {
        unterminated(self.identity).0
    }

    fn mtu(&self) -> usize {
        self.mtu
    }

    fn password(&self) -> Result<Secret, Refusal> {
        let (_, user) = self.policy.find(self.identity)?;
        let password = user.password.clear.clone().filter(|_| user.methods.contains(&self.method));
        password.ok_or_else(|| self.policy.refuse(self.identity, &[self.method]))
    }

    fn kind(&self) -> Type {
        self.method
    }

    fn lookup(&self) -> Lookup {
        let LoginPolicy { settings, users, request, .. } = *self.policy;
        let (users, realm, method) = (users.clone(), self.policy.default_realm(self.identity), self.method);
        let (observer, tolerance, via) = (settings.observer.clone(), request.tolerance, request.via.clone());
        // A method asks for the same name several times.
        let (is_reported, scope) = (AtomicBool::new(false), request.scope.clone());
        Arc::new(move |given| {
            let (given, deviation) = unterminated(given);
            if let Some(deviation) = deviation {
                tolerance.check(&deviation)?;
                if !is_reported.swap(true, Ordering::Relaxed) {
                    observer.deviation(&via, &deviation);
                }
            }
            let (name, user) = users.resolve(given, &[&realm])?;
            scope.check_user(name)?;
            if !user.methods.contains(&method) {
                return Err(no_common_method(&[method], &user.methods));
            }
            let key = user.psk.clone().filter(|_| method.credential() == Some(CredentialKind::PreSharedKey));
            let password = key.map_or_else(|| user.password.clone(), StoredPassword::in_clear);
            Ok(Account { name: name.to_string(), password, inner: user.inner().collect() })
        })
    }

    fn admit(&self) -> Admit {
        let claimed = self.policy.find(self.identity).ok().map(|(name, _)| name.clone());
        let users = self.policy.users.clone();
        Arc::new(move |names: &Names| user_of_certificate(&users, claimed.as_ref(), names))
    }

    fn tls(&self) -> Result<tls::Setup, Refusal> {
        let Settings { methods, resumption, .. } = self.policy.settings;
        let tls = methods.tls.as_ref().ok_or_else(|| self.lacks("[eap.tls]"))?;
        let resumption = methods.resumption.map(|lifetime| resumption.lasting(lifetime));
        Ok(tls::Setup { context: tls.context.clone(), packet_size: tls.fragment_size.min(self.mtu), resumption })
    }

    fn peap(&self) -> peap::Settings {
        self.policy.settings.methods.peap
    }

    fn server_id(&self) -> &str {
        &self.policy.settings.methods.psk_name
    }

    fn sim(&self) -> Result<(sim::Offering, Arc<sim::Aliases>), Refusal> {
        let (sim, card) =
            self.policy.settings.sim.as_ref().zip(self.policy.card).ok_or_else(|| self.lacks("[hss] or [swx]"))?;
        Ok((card.adapt(sim.setup.offering.clone()), sim.aliases.clone()))
    }
}

impl ServerMethod for ForUser {
    fn start(&mut self, id: u8, random: &mut Random) -> Vec<u8> {
        self.0.start(id, random)
    }

    fn process(&mut self, id: u8, data: &[u8]) -> Result<ServerStep, Refusal> {
        let mut step = self.0.process(id, data)?;
        if let ServerStep::Success(proven) = &mut step {
            proven.name.get_or_insert_with(|| self.1.to_string());
        }
        Ok(step)
    }

    fn refusal(&self) -> Option<Refusal> {
        self.0.refusal()
    }
}

/// Picks the user that a certificate stands for: the one that the EAP identity claims if the certificate has that name,
/// else the first. A CA vouches for a whole name, so no realm is added to one. A pattern counts only if no name in the
/// certificate is a user's.
fn user_of_certificate(users: &Users, claimed: Option<&Arc<str>>, names: &Names) -> Result<String, Refusal> {
    let found = names.all().iter().filter_map(|name| {
        if names.is_display_name(name) { users.get(name).map(Ok) } else { users.find_similar(name).transpose() }
    });
    let (known, ambiguous): (Vec<_>, Vec<_>) = found.partition(Result::is_ok);
    let known = Vec::from_iter(known.into_iter().flatten());
    let allowed = known.iter().filter(|(_, user)| user.methods.contains(&Type::TLS));
    let has_pattern = |name: &&String| !names.is_display_name(name) && users.certificate_pattern(name).is_some();
    match (allowed.min_by_key(|(name, _)| Some(*name) != claimed), known.first()) {
        (Some((name, _)), _) => Ok(name.to_string()),
        (None, Some((name, _))) => {
            Err(Reason::MethodNotAllowed.because(format!("the certificate names {name}, who may not use EAP-TLS")))
        }
        (None, None)
            if ambiguous.is_empty()
                && let Some(name) = names.all().iter().find(has_pattern) =>
        {
            Ok(nai::canonical(name).into())
        }
        (None, None) => Err(ambiguous.into_iter().find_map(Result::err).unwrap_or_else(|| {
            Reason::UnknownUser.because(format!("the certificate names {names}, and no user is named so"))
        })),
    }
}
