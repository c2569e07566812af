//! The side that has the card.

use std::sync::Arc;

use rand::{RngExt, SeedableRng};

use super::identity::{Kind, Shortcut};
use super::keys::{Protection, checkcode};
use super::message::{At, Attributes, Builder, Header, Message, Notice, Subtype, broken, misshapen};
use super::{KDF, PREFERS_PRIME, UsimState, VERSION};
use crate::eap::method::{Decision, PeerMethod};
use crate::eap::{Keys, Type};
use crate::refusal::{Reason, Refusal};
use crate::usim::{Amf, Block, Rejection};
use crate::{Random, nai};

/// RFC 7542 §2.3. A longer alias is not taken.
const MAX_IDENTITY: usize = crate::nai::MAX_LENGTH;

// The values of AT_CLIENT_ERROR_CODE (RFC 4186 §10.19).
const UNABLE_TO_PROCESS: u16 = 0;
const UNSUPPORTED_VERSION: u16 = 1;
const TOO_FEW_CHALLENGES: u16 = 2;

/// How a peer behaves.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Preferences {
    pub method: Type,
    /// With EAP-AKA', whether it takes EAP-AKA from a server that says it has nothing better (RFC 9048 §4).
    pub falls_back: bool,
    pub uses_pseudonyms: bool,
    pub reauthenticates_fast: bool,
    pub wants_result: bool,
    /// The network that EAP-AKA' must name (RFC 9048 §3.1).
    pub network: Option<String>,
}

impl Preferences {
    pub fn new(method: Type) -> Self {
        Self {
            method,
            falls_back: false,
            uses_pseudonyms: true,
            reauthenticates_fast: true,
            wants_result: true,
            network: None,
        }
    }
}

/// The peer of any of the three methods.
pub struct Peer {
    preferences: Preferences,
    usim_state: Arc<UsimState>,
    permanent: String,
    method: Type,
    /// The last that we gave, which goes into the keys.
    identity: (Kind, String),
    shortcut: Option<Shortcut>,
    /// The last request for an identity, and the packets of all those rounds.
    asked: Option<Kind>,
    rounds: Vec<u8>,
    nonce: Block,
    versions: Vec<u8>,
    /// The list of AT_KDF that the next challenge must have.
    derivations: Option<Vec<u16>>,
    proof: Option<Proof>,
    is_notified: bool,
    was_stale: bool,
    random: Random,
    decision: Decision,
}

/// The server has shown that it has our key.
struct Proof {
    protection: Protection,
    keys: Keys,
    /// Set in a fast re-authentication.
    counter: Option<u16>,
}

/// A refusal, and the message that tells the server of it.
struct Objection(Refusal, Builder);

impl From<Refusal> for Objection {
    fn from(refusal: Refusal) -> Self {
        Self::client_error(refusal, UNABLE_TO_PROCESS)
    }
}

impl Objection {
    fn client_error(refusal: Refusal, code: u16) -> Self {
        Self(refusal, Builder::new(Subtype::CLIENT_ERROR).numbers(At::CLIENT_ERROR_CODE, [code]))
    }

    /// As if AUTN had been wrong.
    fn reject(refusal: Refusal) -> Self {
        Self(refusal, Builder::new(Subtype::AUTHENTICATION_REJECT))
    }
}

fn wrong_key() -> Refusal {
    Reason::WrongKey.because("the server's challenge was not made with our K and OPc; is an OP given as the OPc?")
}

impl Peer {
    pub fn new(permanent: &str, preferences: Preferences, usim_state: Arc<UsimState>, random: &mut Random) -> Self {
        // §4.1.1.8: a fast identity is used once, whatever comes of it.
        let shortcut = usim_state.open().1.take();
        let (asked, rounds, versions, derivations, proof, is_notified, was_stale) = Default::default();
        let mut peer = Self {
            method: preferences.method,
            preferences,
            usim_state,
            permanent: permanent.into(),
            identity: (Kind::Permanent, String::new()),
            shortcut,
            asked,
            rounds,
            versions,
            derivations,
            proof,
            is_notified,
            was_stale,
            nonce: random.random(),
            random: Random::from_rng(random),
            decision: Decision::Undecided,
        };
        peer.choose_identity(Kind::Fast);
        peer
    }

    /// For the EAP Identity response.
    pub fn identity(&self) -> &str {
        &self.identity.1
    }

    /// §4.1.5.
    fn choose_identity(&mut self, least: Kind) {
        self.shortcut.take_if(|_| least > Kind::Fast);
        let pseudonym = self.usim_state.open().0.pseudonyms.get(&self.preferences.method).cloned();
        let realm = nai::realm(&self.permanent).map(|realm| format!("@{realm}")).unwrap_or_default();
        self.identity = match (&self.shortcut, pseudonym.filter(|_| self.preferences.uses_pseudonyms)) {
            (Some(shortcut), _) => (Kind::Fast, shortcut.identity.clone()),
            (_, Some(pseudonym)) if least < Kind::Permanent => (Kind::Pseudonym, pseudonym + &realm),
            _ => (Kind::Permanent, self.permanent.clone()),
        };
    }

    fn answer(&mut self, id: u8, data: &[u8]) -> Result<Vec<u8>, Objection> {
        let (request, header) =
            (Message::parse(Header::Request(id, self.method), data)?, Header::Response(id, self.method));
        let (opening, challenge) = Subtype::of(self.method);
        match request.subtype {
            Subtype::NOTIFICATION if !self.is_notified => Ok(self.take_notice(&request, header)?),
            subtype if self.proof.is_some() => Err(broken(format!("a {subtype} came after the challenge")).into()),
            subtype if subtype == opening => self.introduce(&request, header),
            Subtype::SIM_CHALLENGE if challenge == request.subtype => self.meet_triplets(&request, header),
            Subtype::AKA_CHALLENGE if challenge == request.subtype => self.meet_quintet(&request, header),
            Subtype::REAUTHENTICATION => Ok(self.reauthenticate(&request, header)?),
            subtype => Err(broken(format!("{} has no request of subtype {subtype}", self.method.method_name())).into()),
        }
    }

    fn introduce(&mut self, request: &Message<'_>, header: Header) -> Result<Vec<u8>, Objection> {
        let (attributes, is_sim) = (&request.attributes, self.method == Type::SIM);
        attributes.allow(&[At::ANY_ID_REQ, At::FULLAUTH_ID_REQ, At::PERMANENT_ID_REQ, At::VERSION_LIST])?;
        let kinds = [Kind::Fast, Kind::Pseudonym, Kind::Permanent];
        let wanted = match Vec::from_iter(kinds.into_iter().filter(|kind| attributes.has(kind.request())))[..] {
            [kind] => Some(kind),
            [] if is_sim => None,
            _ => return Err(broken("the server must ask for exactly one kind of identity").into()),
        };
        // §9.1: each round must ask for more than the last, and a Start that asks for none is the last.
        let step = Some(wanted.unwrap_or(Kind::Permanent));
        if std::mem::replace(&mut self.asked, step) >= step {
            return Err(broken("the server asks for our identity again").into());
        }
        wanted.into_iter().for_each(|kind| self.choose_identity(kind));
        let mut response = Builder::new(request.subtype).sized(At::IDENTITY, wanted.map(|_| self.identity()));
        if is_sim {
            let versions = attributes.sized(At::VERSION_LIST)?;
            if !versions.chunks(2).any(|version| version == VERSION.to_be_bytes()) {
                return Err(Objection::client_error(
                    broken("the server lacks version 1 of EAP-SIM"),
                    UNSUPPORTED_VERSION,
                ));
            } else if wanted.is_none() || self.identity.0 != Kind::Fast {
                (self.versions, self.shortcut) = (versions.into(), None);
                response = response.body(At::NONCE_MT, &self.nonce).numbers(At::SELECTED_VERSION, [VERSION]);
            }
        }
        let response = response.finish();
        self.rounds.extend([request.header.packet(request.data), header.packet(&response)].concat());
        Ok(response)
    }

    fn meet_triplets(&mut self, request: &Message<'_>, header: Header) -> Result<Vec<u8>, Objection> {
        request.attributes.allow(&[At::RAND, At::MAC])?;
        let rands = match request.attributes.body(At::RAND)?.as_chunks::<16>() {
            _ if self.versions.is_empty() => return Err(broken("the challenge came before the Start").into()),
            ([] | [_], []) => {
                return Err(Objection::client_error(broken("EAP-SIM needs two RANDs or three"), TOO_FEW_CHALLENGES));
            }
            (rands @ ([_, _] | [_, _, _]), []) => rands,
            _ => return Err(misshapen(At::RAND).into()),
        };
        if rands.iter().enumerate().any(|(index, rand)| rands[..index].contains(rand)) {
            return Err(broken("the server repeats a RAND").into());
        }
        let triplets = Vec::from_iter(rands.iter().map(|rand| self.usim_state.open().0.card.key.triplet(*rand)));
        let (protection, keys) = Protection::of_triplets(self.identity(), &triplets, &self.nonce, &self.versions);
        request.verify(&protection, &self.nonce).map_err(|_| wrong_key())?;
        let answers = Vec::from_iter(triplets.iter().flat_map(|triplet| triplet.sres.expose()).copied());
        let proof = Proof { protection, keys, counter: None };
        Ok(self.conclude(request, proof, Builder::new(request.subtype), header, &answers)?)
    }

    fn meet_quintet(&mut self, request: &Message<'_>, header: Header) -> Result<Vec<u8>, Objection> {
        let (attributes, is_prime) = (&request.attributes, self.method == Type::AKA_PRIME);
        attributes.allow(&[At::RAND, At::AUTN, At::MAC, At::KDF, At::KDF_INPUT][..if is_prime { 5 } else { 3 }])?;
        if is_prime && !self.agree_on_derivation(attributes)? {
            return Ok(Builder::new(request.subtype).numbers(At::KDF, [KDF]).finish());
        }
        let network = is_prime.then(|| self.network(attributes)).transpose().map_err(Objection::reject)?;
        let answer =
            self.usim_state.open().0.card.authenticate(attributes.block(At::RAND)?, attributes.block(At::AUTN)?);
        let quintet = match (answer, network) {
            (Err(Rejection::Mac), _) => return Err(Objection::reject(wrong_key())),
            (Err(Rejection::Stale(auts)), _) => {
                self.was_stale = true;
                let response = Builder::new(Subtype::SYNCHRONIZATION_FAILURE).raw(At::AUTS, &auts);
                return Ok(response.numbers(At::KDF, attributes.derivations()?).finish());
            }
            (Ok(quintet), Some(_)) if quintet.amf().0 & Amf::SEPARATION == 0 => {
                return Err(Objection::reject(broken("the AMF lacks the separation bit that EAP-AKA' needs")));
            }
            (Ok(quintet), Some(network)) => quintet.bound_to(network),
            (Ok(quintet), None) => quintet,
        };
        let (protection, keys) = Protection::of_quintet(self.method, self.identity(), &quintet);
        request.verify(&protection, &[])?;
        if self.method != self.preferences.method
            && attributes.number(At::BIDDING).is_ok_and(|bid| bid & PREFERS_PRIME != 0)
        {
            let text = "both ends prefer EAP-AKA', and yet EAP-AKA was proposed; someone may have changed a message";
            return Err(Objection::reject(Reason::BiddingDown.because(text)));
        }
        let response = Builder::new(request.subtype).sized(At::RES, Some(quintet.res.expose()));
        Ok(self.conclude(request, Proof { protection, keys, counter: None }, response, header, &[])?)
    }

    /// RFC 9048 §3.2. Says whether the first is ours. If not, we ask for ours.
    fn agree_on_derivation(&mut self, attributes: &Attributes<'_>) -> Result<bool, Objection> {
        let offered = attributes.derivations()?;
        let is_sound =
            offered.contains(&KDF) && offered.iter().enumerate().all(|(index, kdf)| !offered[..index].contains(kdf));
        match &self.derivations {
            Some(expected) if *expected == offered => Ok(true),
            Some(_) => Err(broken("the server has changed its list of AT_KDF").into()),
            None if !is_sound => Err(Objection::reject(broken("the server's AT_KDF list lacks ours, or repeats one"))),
            None => {
                let is_first = offered.first() == Some(&KDF);
                self.derivations = Some((!is_first).then_some(KDF).into_iter().chain(offered).collect());
                Ok(is_first)
            }
        }
    }

    /// RFC 9048 §3.1: names are compared field by field, as far as the shorter goes.
    fn network<'a>(&self, attributes: &Attributes<'a>) -> Result<&'a [u8], Refusal> {
        match (attributes.text(At::KDF_INPUT)?, &self.preferences.network) {
            ("", _) => Err(broken("the server names no network")),
            (theirs, Some(ours)) if theirs.split(':').zip(ours.split(':')).any(|(one, other)| one != other) => {
                Err(broken(format!("the server binds the keys to the network {theirs}, and we expect {ours}")))
            }
            (theirs, _) => Ok(theirs.as_bytes()),
        }
    }

    fn reauthenticate(&mut self, request: &Message<'_>, header: Header) -> Result<Vec<u8>, Refusal> {
        let shortcut = self.shortcut.take().filter(|shortcut| shortcut.protection.method == self.method);
        let Shortcut { protection, counter: last, .. } = shortcut.ok_or_else(|| broken("we gave no fast identity"))?;
        request.attributes.allow(&[At::MAC])?;
        let (mac, plain) = (request.verify(&protection, &[])?, request.decrypt(&protection)?);
        let inside = Attributes::parse(&plain)?;
        let (counter, nonce) = (inside.number(At::COUNTER)?, inside.block(At::NONCE_S)?);
        let echo = Builder::default().flag(At::COUNTER_TOO_SMALL, counter <= last).numbers(At::COUNTER, [counter]);
        let response = Builder::new(request.subtype).encrypted(echo, &protection, &mut self.random);
        if counter <= last {
            // §5.5: a full authentication follows, under the identity that we have given.
            return Ok(response.signed(header, &protection, &nonce));
        }
        let keys = protection.renew(self.identity(), counter, &nonce, &mac);
        self.conclude(request, Proof { protection, keys, counter: Some(counter) }, response, header, &nonce)
    }

    /// Takes the next identities from a request whose MAC is right, and signs the response.
    fn conclude(
        &mut self,
        request: &Message<'_>,
        proof: Proof,
        mut response: Builder,
        header: Header,
        extra: &[u8],
    ) -> Result<Vec<u8>, Refusal> {
        if request.attributes.has(At::CHECKCODE) && self.method != Type::SIM {
            let code = checkcode(self.method, &self.rounds);
            request.check_rounds(&code)?;
            response = response.checkcode(self.method, &code);
        }
        let plain = request.decrypt(&proof.protection)?;
        let inside = Attributes::parse(&plain)?;
        inside.allow(&[At::PADDING, At::COUNTER, At::NONCE_S][..if proof.counter.is_some() { 3 } else { 1 }])?;
        let alias =
            |kind| inside.text(kind).ok().filter(|alias| (1..=MAX_IDENTITY).contains(&alias.len())).map(str::to_owned);
        let fast = alias(At::NEXT_REAUTH_ID).filter(|_| self.preferences.reauthenticates_fast);
        let (protection, counter) = (proof.protection.clone(), proof.counter.unwrap_or(0));
        self.usim_state.open().1 =
            fast.map(|identity| Shortcut { identity, protection, counter, network: "".into(), is_taken: false });
        if proof.counter.is_none() {
            self.usim_state
                .open()
                .0
                .pseudonyms
                .extend(alias(At::NEXT_PSEUDONYM).map(|name| (self.preferences.method, name)));
            self.usim_state.save()?;
        }
        let awaits_result = self.preferences.wants_result && request.attributes.has(At::RESULT_IND);
        if !awaits_result {
            self.decision = Decision::Success(Some(proof.keys.clone()));
        }
        Ok(response.flag(At::RESULT_IND, awaits_result).signed(header, &self.proof.insert(proof).protection, extra))
    }

    /// §6.1.
    fn take_notice(&mut self, request: &Message<'_>, header: Header) -> Result<Vec<u8>, Refusal> {
        request.attributes.allow(&[At::NOTIFICATION, At::MAC])?;
        let (notice, response) = (Notice(request.attributes.number(At::NOTIFICATION)?), Builder::new(request.subtype));
        let response = match &self.proof {
            // The server may have found fault with our response, and so have no keys to sign with.
            _ if !notice.is_protected() && notice.is_failure() => response.finish(),
            Some(Proof { protection, keys, counter }) if notice.is_protected() => {
                request.verify(protection, &[])?;
                request.check_counter(protection, *counter)?;
                if notice == Notice::SUCCESS {
                    self.decision = Decision::Success(Some(keys.clone()));
                }
                let echo = Builder::default().numbers(At::COUNTER, *counter);
                response.encrypted(echo, protection, &mut self.random).signed(header, protection, &[])
            }
            _ => return Err(broken(format!("the notification \"{notice}\" cannot come at this point"))),
        };
        self.is_notified = true;
        let reason = match notice {
            _ if !notice.is_failure() => return Ok(response),
            Notice::NOT_SUBSCRIBED => Reason::NoSubscription,
            Notice::DENIED => Reason::AuthorizationRejected,
            _ if self.was_stale && self.proof.is_none() => Reason::OutOfSequence,
            _ => Reason::AuthenticationRejected,
        };
        self.fail(reason.because(format!("the server says \"{notice}\"; its log has the cause")));
        Ok(response)
    }

    fn fail(&mut self, refusal: Refusal) {
        self.usim_state.open().1 = None;
        self.decision = Decision::Failure(refusal);
    }
}

impl PeerMethod for Peer {
    fn own_identity(&self) -> Option<&str> {
        Some(self.identity())
    }

    fn kind(&self) -> Type {
        self.method
    }

    fn change_to(&mut self, kind: Type) -> bool {
        let is_allowed = self.preferences.falls_back && (self.method, kind) == (Type::AKA_PRIME, Type::AKA);
        self.method = if is_allowed { kind } else { self.method };
        is_allowed
    }

    fn process(&mut self, id: u8, data: &[u8]) -> Option<Vec<u8>> {
        if matches!(self.decision, Decision::Failure(_)) {
            return None;
        }
        Some(self.answer(id, data).unwrap_or_else(|Objection(refusal, message)| {
            self.fail(refusal);
            message.finish()
        }))
    }

    fn decision(&self) -> &Decision {
        &self.decision
    }

    fn describe(&self) -> String {
        let identity = match self.identity.0 {
            _ if self.proof.as_ref().is_some_and(|proof| proof.counter.is_some()) => "fast re-authentication",
            Kind::Permanent => "permanent identity",
            Kind::Pseudonym | Kind::Fast => "pseudonym",
        };
        let details = [
            Some(identity),
            self.was_stale.then_some("resynchronised"),
            self.is_notified.then_some("protected result"),
        ];
        format!("{} ({})", self.method.method_name(), Vec::from_iter(details.into_iter().flatten()).join(", "))
    }

    fn rejection_hint(&self) -> &'static str {
        "the server ended the method without a notification; its log has the cause"
    }
}
