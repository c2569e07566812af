//! The authorization of a Mobile IPv6 binding (RFC 5778): a MIR for its first update, and AA-Requests from then on.

use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use panalab_common::access::{Addresses, SessionLifetimes};
use panalab_common::diameter::app::accounting::AccountingPolicy;
use panalab_common::diameter::app::mobility::{self, Evidence};
use panalab_common::diameter::app::session::ClientSession;
use panalab_common::diameter::{ResultCode, avp};
use panalab_common::mobility::home_agent::{Association, Claim, Proof};
use panalab_common::refusal::{Reason, Refusal};

use super::diameter::Token;
use super::{Answer, AnswerError, Backends, Upstream};
use crate::vocabulary::{BindingGrant, Key};

pub struct BindingRequest<'a> {
    pub key: Key,
    pub claim: &'a Claim,
    /// The MN-AAA option of a first Binding Update.
    pub proof: Option<&'a Proof>,
    /// The home agent's own address.
    pub agent: Option<Ipv6Addr>,
}

/// What a server has decided about a binding.
pub struct BindingOutcome {
    /// The MN-HA key. A refusal may carry one too, so that the home agent can sign its acknowledgement.
    pub association: Option<Association>,
    pub accounting_policy: Option<AccountingPolicy>,
    pub verdict: Result<BindingGrant, Refusal>,
}

impl Backends {
    pub fn authorize_binding(&mut self, now: Instant, upstream: &mut Upstream, request: &BindingRequest<'_>) {
        let (Upstream::Diameter(upstream), BindingRequest { key, claim, proof, agent }) = (upstream, request) else {
            return;
        };
        let evidence = proof.map(|Proof { spi, digest, authenticator, timestamp }| Evidence {
            spi: *spi,
            digest,
            authenticator,
            timestamp: timestamp.map(|time| time.0),
        });
        let addresses =
            &Addresses { home: Some(claim.home), care_of: Some(claim.care_of), agent: *agent, prefix: None };
        let (session, node) = (self.session_id(*key), &mut self.diameter.links.node);
        let request = mobility::request(node, upstream, (&session, &claim.user), addresses, evidence)
            .each(avp::CALLING_STATION_ID, claim.path.map(|path| path.remote.ip().to_canonical().to_string()));
        node.send(now, Token::Login(*key), request, upstream.via());
    }
}

impl Upstream {
    /// Only Diameter authorizes bindings, whatever RADIUS servers the realm has.
    pub fn for_binding(realm: &str) -> Self {
        Self::Diameter(ClientSession::to(realm))
    }

    /// Notes what later requests need from an answer about a binding, and returns the server's decision.
    pub fn follow_binding(&mut self, answer: &Answer) -> Result<BindingOutcome, AnswerError> {
        let (Self::Diameter(upstream), Answer::Diameter(answer)) = (self, answer) else {
            return Err(AnswerError::Unusable(Reason::ProtocolError.because("the answer is not Diameter")));
        };
        let (message, result) = (&answer.message, answer.message.result());
        ClientSession::can_keep(message).map_err(AnswerError::Unusable)?;
        if result == Some(ResultCode::UNABLE_TO_COMPLY) {
            return Err(AnswerError::Unavailable(message.refusal()));
        }
        upstream.follow(answer);
        let is_relocated = result == Some(ResultCode::SUCCESS_RELOCATE_HA);
        let verdict = if is_relocated || result == Some(ResultCode::SUCCESS) {
            let lifetimes = SessionLifetimes::read(message);
            upstream.grant(message, &lifetimes);
            let lifetime = lifetimes.access_time().map(|time| time.max(Duration::from_secs(1)));
            Ok(BindingGrant { lifetime, addresses: Addresses::read(message), is_relocated })
        } else {
            upstream.revoke();
            Err(message.refusal())
        };
        let association = mobility::association(message).map(|(key, spi, lifetime)| Association { key, spi, lifetime });
        Ok(BindingOutcome { association, accounting_policy: AccountingPolicy::read(message), verdict })
    }
}
