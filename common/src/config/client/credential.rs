//! What a client proves itself with, and the EAP peers that come of it.

use std::sync::Arc;

use super::card::ClientSim;
use crate::access::{LoginMethod, NonEapMethod};
use crate::config::EapTls;
use crate::eap::Type;
use crate::eap::method::psk::pre_shared_key;
use crate::eap::method::{CredentialKind, Inner, Method, PeerContext, peap, sim, tls};
use crate::eap::peer::{NewPeer, Peer};
use crate::refusal::{Reason, Refusal};
use crate::secret::Secret;
use crate::usim::{Card, Imsi, Sqn, SubscriberKey};
use crate::{Random, nai, pki};

/// A method, and what it needs.
#[derive(Clone, Debug)]
pub struct Credential {
    pub(crate) method: LoginMethod,
    /// For EAP-PSK, the key as it was written. If the method needs one and there is none, the program must ask.
    pub(crate) password: Option<Secret>,
    pub(crate) tls: Option<Arc<ClientTls>>,
    pub(crate) sim: Option<Arc<ClientSim>>,
}

/// How a client runs the methods that are built on TLS.
#[derive(Clone, Debug)]
pub(crate) struct ClientTls {
    pub settings: EapTls,
    pub server_name: Option<String>,
    pub resumes: bool,
    pub anonymous_identity: Option<String>,
    pub inner: Inner,
    pub peap: peap::Settings,
}

impl Credential {
    /// The same method with another password. If it takes none, EAP-MD5.
    pub(crate) fn with_password(&self, password: Secret) -> Self {
        let keeps_method = self.takes_password() || self.method.eap().is_none();
        let method = if keeps_method { self.method } else { LoginMethod::Eap(Type::MD5) };
        Self { method, password: Some(password), tls: self.tls.clone().filter(|_| keeps_method), sim: None }
    }

    /// The same method with a card that keeps nothing, and that card's identity. If it takes none, EAP-AKA.
    pub(crate) fn with_card(&self, imsi: Imsi, key: SubscriberKey) -> (String, Self) {
        let sim = match self.sim.as_deref() {
            Some(sim) => ClientSim { imsi, card: Card::new(key, Sqn::default()), usim_state: None, ..sim.clone() },
            None => ClientSim::new(
                imsi,
                key,
                self.method.eap().filter(|method| sim::METHODS.contains(method)).unwrap_or(Type::AKA),
            ),
        };
        (
            sim.identity(),
            Self { method: LoginMethod::Eap(sim.preferences.method), password: None, tls: None, sim: Some(sim.into()) },
        )
    }

    pub(crate) fn takes_password(&self) -> bool {
        match self.method {
            LoginMethod::Eap(kind) => {
                matches!(kind.credential(), Some(CredentialKind::Password | CredentialKind::PreSharedKey))
            }
            LoginMethod::NonEap(method) => method != NonEapMethod::Mab,
        }
    }

    #[doc(hidden)]
    pub fn method(&self) -> LoginMethod {
        self.method
    }

    /// The EAP method. It fails for a login without EAP, which only RADIUS and Diameter carry.
    pub fn eap_method(&self) -> Result<Type, Refusal> {
        let text =
            || format!("{} is no EAP method, so PANA and 802.1X cannot carry it; add --radius", self.method.name());
        self.method.eap().ok_or_else(|| Reason::MethodNotAllowed.because(text()))
    }

    /// What is wrong with the password, if anything.
    pub(crate) fn fault(&self) -> Option<&'static str> {
        pre_shared_key(self.password.as_ref().filter(|_| self.method.eap() == Some(Type::PSK))?.expose()).err()
    }

    /// What the NAS is told, and routes on.
    pub fn outer_identity(&self, identity: &str) -> String {
        match self.tls.as_ref().map(|tls| &tls.anonymous_identity) {
            Some(Some(chosen)) => chosen.clone(),
            Some(None) if self.method.eap() != Some(Type::TLS) => {
                nai::realm(identity).map_or_else(|| "anonymous".into(), |realm| format!("anonymous@{realm}"))
            }
            _ => identity.to_owned(),
        }
    }

    /// The peer for an authentication on its own.
    pub fn peer(&self, identity: &str) -> Result<Peer, Refusal> {
        self.peer_of(identity, self.tls_client()?.as_ref())
    }

    /// The peers of one session, each of which may resume the TLS session of the one before.
    pub fn peers(self, identity: String) -> NewPeer {
        let resumes = self.tls.as_ref().is_some_and(|tls| tls.resumes);
        let client =
            self.tls_client().map(|client| client.map(|client| if resumes { client.resuming() } else { client }));
        Self::successors(Arc::new((self, identity, client)))
    }

    fn successors(parts: Arc<(Self, String, Result<Option<tls::Client>, Refusal>)>) -> NewPeer {
        Box::new(move || {
            let (credential, identity, client) = &*parts;
            let peer = credential.peer_of(identity, client.as_ref().map_err(Clone::clone)?.as_ref())?;
            Ok(peer.restartable(Self::successors(parts.clone())))
        })
    }

    fn tls_client(&self) -> Result<Option<tls::Client>, Refusal> {
        let client = |tls: &ClientTls| {
            let admit = tls.server_name.as_deref().map_or_else(pki::admit_any, pki::admit_host);
            tls::Client::new(&tls.settings.context, admit, tls.settings.fragment_size)
        };
        self.tls.as_deref().map(client).transpose()
    }

    fn peer_of(&self, identity: &str, client: Option<&tls::Client>) -> Result<Peer, Refusal> {
        let context = PeerContext {
            identity,
            kind: self.eap_method()?,
            password: self.password.as_ref(),
            tunnel: client.zip(self.tls.as_deref()).map(|(client, tls)| (client, tls.inner, tls.peap)),
            card: self.sim.as_deref().map(|card| (&card.preferences, card.usim_state())),
        };
        let method = (Method::of(context.kind)?.new_peer)(&context, &mut Random::from_system())?;
        let outer = method.own_identity().map_or_else(|| self.outer_identity(identity), str::to_owned);
        Ok(Peer::new(&outer, method))
    }
}
