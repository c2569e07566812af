//! Which EAP methods a login is offered, and how each method finds its user.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use panalab_common::deviation::Tolerance;
use panalab_common::diameter::avp;
use panalab_common::diameter::node::Request;
use panalab_common::eap::authenticator::{Offer, Policy};
use panalab_common::eap::method::{Account, Lookup, ServerMethod, md5, peap, psk, tls, ttls};
use panalab_common::eap::{self, Type};
use panalab_common::nai;
use panalab_common::ops::Observer;
use panalab_common::pki::Names;
use panalab_common::refusal::{Reason, Refusal};

use super::{Directory, Found, SELF_NAMING, Users};

/// The policy for the EAP packet in one request.
#[derive(Clone, Copy)]
pub struct UserPolicy<'a> {
    pub users: &'a Users,
    pub request: &'a Request,
    /// Toward the peer that the request came through.
    pub tolerance: Tolerance,
    pub observer: &'a Observer,
}

impl UserPolicy<'_> {
    /// An identity without the NUL bytes at its end, if those are tolerated.
    pub fn unterminated<'i>(&self, identity: &'i str) -> Result<&'i str, Refusal> {
        let (identity, deviation) = eap::unterminated(identity);
        deviation
            .iter()
            .try_for_each(|deviation| self.observer.tolerate(self.tolerance, &self.request.via, deviation))?;
        Ok(identity)
    }

    fn routed_realm(&self) -> &str {
        self.request.message.text(avp::DESTINATION_REALM).unwrap_or_default()
    }

    fn find(&self, identity: &str) -> Result<Found<'_>, Refusal> {
        let exact = self.users.get(identity);
        let (name, user) =
            exact.map_or_else(|| self.users.resolve(eap::unterminated(identity).0, &[self.routed_realm()]), Ok)?;
        // This comes before any challenge, so that the peer cannot try passwords either.
        self.request.scope.check_user(name).map(|()| (name, user))
    }

    /// Finds the user behind the name inside a method. That name may lack the realm of the outer identity (RFC 9427
    /// §3.1), or the realm that was routed to.
    fn lookup(&self, outer: &str, method: Type) -> Lookup {
        let outer = nai::undecorated(outer).unwrap_or_else(|| outer.to_owned());
        let (users, routed) = (self.users.clone(), self.routed_realm().to_owned());
        let (observer, tolerance, via) = (self.observer.clone(), self.tolerance, self.request.via.clone());
        // A method asks for the same name several times.
        let (is_reported, scope) = (AtomicBool::new(false), self.request.scope.clone());
        Arc::new(move |given| {
            let (given, deviation) = eap::unterminated(given);
            if let Some(deviation) = deviation {
                tolerance.check(&deviation)?;
                if !is_reported.swap(true, Ordering::Relaxed) {
                    observer.deviation(&via, &deviation);
                }
            }
            let (name, user) = users.resolve(given, &[nai::realm(&outer).unwrap_or(&routed)])?;
            scope.check_user(name)?;
            let secret = if method == Type::PSK { &user.psk } else { &user.password };
            let secret = secret.clone().filter(|_| user.methods.contains(&method));
            let secret = secret.ok_or_else(|| unwanted(&[method], &user.methods))?;
            Ok(Account { name: name.to_string(), secret, inner: user.inner().to_vec() })
        })
    }
}

impl Policy for UserPolicy<'_> {
    fn offer(&self, identity: &str) -> Result<Offer, Refusal> {
        let (identity, for_strangers) = (self.unterminated(identity)?, &self.users.0.for_strangers);
        let (name, user) = match self.find(identity) {
            Ok(found) => found,
            Err(refusal)
                if for_strangers.is_empty()
                    || refusal.reason == Reason::AuthorizationRejected && self.users.get(identity).is_some() =>
            {
                return Err(refusal);
            }
            Err(_) => return Ok(Offer::of(for_strangers.iter().copied())),
        };
        let mut offer =
            Offer { methods: user.methods.iter().copied().collect(), notification: user.notification.clone() };
        // An identity that only resembles a user's name may be the anonymous one of a tunnel.
        if identity != &**name && self.users.get(identity).is_none() {
            offer.methods.extend(for_strangers.iter().filter(|method| !user.methods.contains(method)));
        }
        if offer.methods.is_empty() {
            return Err(Reason::MethodNotAllowed.because(format!("{name} has no `methods`")));
        }
        Ok(offer)
    }

    fn begin(&self, identity: &str, method: Type, mtu: usize) -> Result<Box<dyn ServerMethod>, Refusal> {
        let Directory { methods, resumption, .. } = &*self.users.0;
        let unfit = || self.refuse(identity, &[method]);
        let setup = || {
            let lack = || {
                Reason::MethodNotAllowed
                    .because(format!("{} needs [eap.tls] in the server's file", method.method_name()))
            };
            let tls = methods.tls.as_ref().ok_or_else(lack)?;
            let (context, packet_size) = (tls.context.clone(), tls.fragment_size.min(mtu));
            Ok(tls::Setup { context, packet_size, resumption: resumption.clone() })
        };
        let lookup = || self.lookup(eap::unterminated(identity).0, method);
        Ok(match method {
            Type::MD5 => {
                let (name, user) = self.find(identity)?;
                let server = md5::Server::new(user.password.clone().ok_or_else(unfit)?);
                let is_exact = identity == &**name || self.users.get(identity).is_some();
                Box::new(if is_exact { server } else { server.proving(name) })
            }
            Type::TLS => {
                let (users, claimed) = (self.users.clone(), self.find(identity).ok().map(|(name, _)| name.clone()));
                Box::new(tls::server(setup()?, Arc::new(move |names: &Names| admit(&users, claimed.as_ref(), names))))
            }
            Type::TTLS => Box::new(ttls::server(setup()?, lookup())),
            Type::PEAP => Box::new(peap::server(setup()?, lookup(), methods.peap)),
            Type::PSK => Box::new(psk::Server::new(&methods.psk_name, lookup())),
            _ => return Err(unfit()),
        })
    }

    fn refuse(&self, identity: &str, wanted: &[Type]) -> Refusal {
        let allowed = match (self.find(identity), &self.users.0.methods.first) {
            (Ok((_, user)), _) => &user.methods[..],
            (Err(_), Some(first)) if identity.is_empty() => std::slice::from_ref(first),
            (Err(_), _) if wanted.iter().any(|method| SELF_NAMING.contains(method)) => &self.users.0.for_strangers,
            (Err(unknown), _) => return unknown,
        };
        unwanted(wanted, allowed)
    }

    fn first_method(&self) -> Option<Type> {
        self.users.0.methods.first
    }
}

/// Picks the user that a certificate stands for: the one that the EAP identity claims if the certificate has that name,
/// else the first. A CA vouches for a whole name, so no realm is added to one.
fn admit(users: &Users, claimed: Option<&Arc<str>>, names: &Names) -> Result<String, Refusal> {
    let found = names.all().iter().filter_map(|name| {
        if names.is_display_name(name) { users.get(name).map(Ok) } else { users.find_similar(name).transpose() }
    });
    let (known, ambiguous): (Vec<_>, Vec<_>) = found.partition(Result::is_ok);
    let known = Vec::from_iter(known.into_iter().flatten());
    let allowed = known.iter().filter(|(_, user)| user.methods.contains(&Type::TLS));
    match (allowed.min_by_key(|(name, _)| Some(*name) != claimed), known.first()) {
        (Some((name, _)), _) => Ok(name.to_string()),
        (None, Some((name, _))) => {
            Err(Reason::MethodNotAllowed.because(format!("the certificate names {name}, who may not use EAP-TLS")))
        }
        (None, None) => Err(ambiguous.into_iter().find_map(Result::err).unwrap_or_else(|| {
            Reason::UnknownUser.because(format!("the certificate names {names}, and no user is named so"))
        })),
    }
}

/// The refusal of a client that has asked for other methods than it may use.
pub fn unwanted(wanted: &[Type], allowed: &[Type]) -> Refusal {
    // RFC 3748 §5.3.1: a Nak of type 0 proposes nothing.
    let list = |methods: &[Type]| {
        Vec::from_iter(methods.iter().filter(|method| method.0 != 0).map(|method| method.method_name())).join(", ")
    };
    Reason::MethodNotAllowed.because(match (&*list(wanted), &*list(allowed)) {
        ("", "") => "no method is allowed for this client".into(),
        ("", allowed) => format!("the client proposes no method of its own, and may use only {allowed}"),
        (wanted, "") => format!("the client wants {wanted}, and may use no method"),
        (wanted, allowed) => format!("the client wants {wanted}, and may use only {allowed}"),
    })
}
