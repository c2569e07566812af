//! The side that challenges. It has no keys of subscribers: it asks its caller, who asks an HSS.

use std::sync::Arc;

use rand::{RngExt, SeedableRng};
use subtle::ConstantTimeEq;

use super::identity::{Aliases, Kind, Shortcut, kind_of, method_of, subscriber_of};
use super::keys::{Protection, checkcode};
use super::message::{At, Attributes, Builder, Header, Message, Notice, Subtype, broken, misshapen};
use super::{KDF, PREFERS_PRIME, VERSION};
use crate::eap;
use crate::eap::method::{Proven, ServerMethod, ServerStep};
use crate::eap::{Keys, Type};
use crate::refusal::{Reason, Refusal};
use crate::secret::Secret;
use crate::usim::{Block, Imsi, Quintet, Resynchronisation, Triplet};
use crate::{Random, nai};

/// A longer one would not leave a fast identity within 253 bytes.
const MAX_REALM: usize = 219;

/// What a server offers.
#[derive(Clone, Debug)]
pub struct Offering {
    pub gives_pseudonyms: bool,
    /// How many fast re-authentications may follow a full one.
    pub max_fast: u16,
    pub offers_result: bool,
    /// Whether EAP-AKA tells the peer that we would rather have used EAP-AKA'.
    pub prefers_prime: bool,
    /// The name that EAP-AKA' binds its keys to.
    pub network: Box<str>,
    /// An IMS private identity that the client has given, and the card that it stands for.
    pub private_identity: Option<(Box<str>, Imsi)>,
}

impl Offering {
    /// What a server will first ask about the card with this permanent identity or pseudonym, if it runs the method
    /// that the identity names.
    pub fn first_query(&self, identity: &str, aliases: &Aliases) -> Option<Query> {
        let pseudonym = || aliases.resolve(identity).filter(|_| kind_of(identity) == Some(Kind::Pseudonym));
        let topic = match method_of(identity)? {
            Type::SIM => Topic::Triplets,
            method => {
                Topic::Quintet { network: (method == Type::AKA_PRIME).then(|| self.network.clone()), stale: None }
            }
        };
        Some(Query { imsi: subscriber_of(identity).or_else(pseudonym)?, topic })
    }
}

impl Default for Offering {
    fn default() -> Self {
        Self {
            gives_pseudonyms: true,
            max_fast: 16,
            offers_result: true,
            prefers_prime: true,
            network: "WLAN".into(),
            private_identity: None,
        }
    }
}

/// What the method must know before it can go on.
#[derive(Clone, Debug)]
pub struct Query {
    pub imsi: Imsi,
    pub topic: Topic,
}

/// What is asked about a subscriber.
#[derive(Clone, Debug)]
pub enum Topic {
    /// Two or three.
    Triplets,
    /// With a network, its keys are CK' and IK'.
    Quintet { network: Option<Box<str>>, stale: Option<Resynchronisation> },
    /// The peer has proven itself. Whether it may have access.
    Authorization,
}

impl Topic {
    /// Whether a vector that was fetched for this topic can answer `later`. None can answer a resynchronisation.
    pub fn serves(&self, later: &Self) -> bool {
        match (self, later) {
            (Self::Triplets, Self::Triplets) => true,
            (Self::Quintet { network, .. }, Self::Quintet { network: wanted, stale: None }) => network == wanted,
            _ => false,
        }
    }

    /// The method that asks this. `None` for an authorization.
    pub fn method(&self) -> Option<Type> {
        match self {
            Self::Triplets => Some(Type::SIM),
            Self::Quintet { network, .. } => Some(if network.is_some() { Type::AKA_PRIME } else { Type::AKA }),
            Self::Authorization => None,
        }
    }
}

/// The answer to a [`Query`].
#[derive(Debug)]
pub enum Finding {
    Triplets(Vec<Triplet>),
    Quintet(Quintet),
    Authorized,
}

/// The server of any of the three methods.
pub struct Server {
    method: Type,
    offering: Offering,
    aliases: Arc<Aliases>,
    /// The last that the peer gave, which goes into the keys.
    identity: String,
    imsi: Option<Imsi>,
    /// The packets of the identity rounds.
    rounds: Vec<u8>,
    was_stale: bool,
    random: Random,
    state: Awaiting,
}

enum Awaiting {
    /// The response to a request for this kind of identity, or to a Start that asks for none.
    Identity(Option<Kind>),
    /// With NONCE_MT.
    Vectors(Block),
    Response(Box<Proof>, Expected),
    Authorization(Box<Proof>),
    /// The response to our word of success.
    Acknowledgement(Box<Proof>),
    /// The response to our word of failure.
    Farewell(Refusal),
    Nothing,
}

enum Expected {
    /// Each SRES, which the MAC covers.
    Triplets(Secret),
    /// RAND and RES.
    Quintet(Block, Secret),
    /// NONCE_S.
    Fast(Block),
}

struct Proof {
    protection: Protection,
    keys: Keys,
    /// Set in a fast re-authentication.
    counter: Option<u16>,
    next_identity: Option<String>,
    wants_result: bool,
}

impl Server {
    /// `identity` is that of the EAP Identity response.
    pub fn new(method: Type, identity: &str, offering: Offering, aliases: Arc<Aliases>) -> Self {
        let (identity, random, state) = (identity.into(), Random::from_seed([0; _]), Awaiting::Nothing);
        Self { method, offering, aliases, identity, imsi: None, rounds: Vec::new(), was_stale: false, random, state }
    }

    fn ask_identity(&mut self, id: u8, kind: Option<Kind>) -> Vec<u8> {
        let versions = (self.method == Type::SIM).then(|| VERSION.to_be_bytes());
        let request = Builder::new(Subtype::of(self.method).0).sized(At::VERSION_LIST, versions);
        let request = kind.iter().fold(request, |request, kind| request.flag(kind.request(), true)).finish();
        self.rounds.extend(Header::Request(id, self.method).packet(&request));
        self.state = Awaiting::Identity(kind);
        request
    }

    /// A fast re-authentication, if the identity is good for one here.
    fn ask_fast(&mut self, id: u8) -> Option<Vec<u8>> {
        let (imsi, Shortcut { protection, counter, network, .. }) = self.aliases.take(&self.identity)?;
        if protection.method != self.method || network != self.offering.network || counter >= self.offering.max_fast {
            return None;
        }
        self.imsi = Some(imsi);
        let (counter, nonce) = (counter + 1, self.random.random::<Block>());
        let next_identity = self.alias(Kind::Fast).filter(|_| counter < self.offering.max_fast);
        let inside = Builder::default().numbers(At::COUNTER, [counter]).body(At::NONCE_S, &nonce);
        let inside = inside.sized(At::NEXT_REAUTH_ID, next_identity.as_ref());
        let request = self.seal(id, Builder::new(Subtype::REAUTHENTICATION), inside, &protection, &[]);
        let keys = protection.renew(&self.identity, counter, &nonce, request.last_chunk::<16>()?);
        let proof = Proof { protection, keys, counter: Some(counter), next_identity, wants_result: false };
        self.state = Awaiting::Response(Box::new(proof), Expected::Fast(nonce));
        Some(request)
    }

    fn alias(&mut self, kind: Kind) -> Option<String> {
        let realm = nai::realm(&self.identity).filter(|_| kind == Kind::Fast);
        let imsi = self.imsi.filter(|_| realm.is_none_or(|realm| realm.len() <= MAX_REALM))?;
        Some(self.aliases.make((self.method, kind), imsi, realm, &mut self.random))
    }

    fn seal(&mut self, id: u8, request: Builder, inside: Builder, protection: &Protection, extra: &[u8]) -> Vec<u8> {
        request
            .encrypted(inside, protection, &mut self.random)
            .checkcode(self.method, &checkcode(self.method, &self.rounds))
            .flag(At::RESULT_IND, self.offering.offers_result)
            .signed(Header::Request(id, self.method), protection, extra)
    }

    fn ask(&mut self, topic: Topic, state: Awaiting) -> Result<ServerStep, Refusal> {
        self.state = state;
        Ok(ServerStep::Ask(Query { imsi: self.imsi.ok_or_else(|| broken("the subscriber is not known"))?, topic }))
    }

    fn ask_quintet(&mut self, stale: Option<Resynchronisation>) -> Result<ServerStep, Refusal> {
        let network = (self.method == Type::AKA_PRIME).then(|| self.offering.network.clone());
        self.ask(Topic::Quintet { network, stale }, Awaiting::Vectors(Block::default()))
    }

    /// §4.1.7. `id` is that of our next request.
    fn identify(&mut self, id: u8, response: &Message<'_>, asked: Option<Kind>) -> Result<ServerStep, Refusal> {
        let attributes = &response.attributes;
        attributes.allow(
            &[At::IDENTITY, At::NONCE_MT, At::SELECTED_VERSION][..if self.method == Type::SIM { 3 } else { 1 }],
        )?;
        self.rounds.extend(response.header.packet(response.data));
        if let Some(asked) = asked {
            eap::unterminated(attributes.text(At::IDENTITY)?).0.clone_into(&mut self.identity);
            let kind = kind_of(&self.identity);
            if let Some(request) =
                (asked == Kind::Fast && kind == Some(Kind::Fast)).then(|| self.ask_fast(id)).flatten()
            {
                return Ok(ServerStep::Request(request));
            }
            let pseudonym = || {
                (asked < Kind::Permanent && kind == Some(Kind::Pseudonym))
                    .then(|| self.aliases.resolve(&self.identity))?
            };
            let private = self.offering.private_identity.as_ref().filter(|(name, _)| **name == *self.identity);
            self.imsi = private.map(|(_, imsi)| *imsi).or_else(|| subscriber_of(&self.identity)).or_else(pseudonym);
            let next = match (self.imsi, asked, kind) {
                (Some(_), ..) => None,
                (_, Kind::Permanent, _) => {
                    return Err(
                        Reason::UnknownUser.because(format!("{} is not 0, 1 or 6 and then an IMSI", self.identity))
                    );
                }
                (_, Kind::Pseudonym, _) | (_, _, Some(Kind::Pseudonym)) => Some(Kind::Permanent),
                _ => Some(Kind::Pseudonym),
            };
            if next.is_some() {
                return Ok(ServerStep::Request(self.ask_identity(id, next)));
            }
        }
        match self.method {
            Type::SIM if attributes.number(At::SELECTED_VERSION)? != VERSION => {
                Err(broken("the peer selects a version that we did not offer"))
            }
            Type::SIM => self.ask(Topic::Triplets, Awaiting::Vectors(attributes.block(At::NONCE_MT)?)),
            _ => self.ask_quintet(None),
        }
    }

    fn challenge(&mut self, id: u8, finding: Finding, nonce: Block) -> Result<ServerStep, Refusal> {
        let request = Builder::new(Subtype::of(self.method).1);
        let (request, (protection, keys), expected, extra) = match (finding, self.method) {
            (Finding::Triplets(triplets), Type::SIM) if (2..=3).contains(&triplets.len()) => {
                let rands = Vec::from_iter(triplets.iter().map(|triplet| triplet.rand));
                let answers = Vec::from_iter(triplets.iter().map(|triplet| triplet.sres.expose())).concat();
                let derived = Protection::of_triplets(&self.identity, &triplets, &nonce, &VERSION.to_be_bytes());
                (
                    request.body(At::RAND, rands.as_flattened()),
                    derived,
                    Expected::Triplets(Secret::new(&answers)),
                    &nonce[..],
                )
            }
            (Finding::Quintet(quintet), Type::AKA | Type::AKA_PRIME) => {
                let request = request.body(At::RAND, &quintet.rand).body(At::AUTN, &quintet.autn);
                let request = match self.method {
                    Type::AKA => {
                        request.numbers(At::BIDDING, [if self.offering.prefers_prime { PREFERS_PRIME } else { 0 }])
                    }
                    _ => request.numbers(At::KDF, [KDF]).sized(At::KDF_INPUT, Some(&*self.offering.network)),
                };
                let derived = Protection::of_quintet(self.method, &self.identity, &quintet);
                (request, derived, Expected::Quintet(quintet.rand, quintet.res), &[][..])
            }
            _ => return Err(Reason::ServerError.because("the HSS gave no vectors that fit the method")),
        };
        let pseudonym = self.alias(Kind::Pseudonym).filter(|_| self.offering.gives_pseudonyms);
        let next_identity = self.alias(Kind::Fast).filter(|_| self.offering.max_fast > 0);
        let inside =
            Builder::default().sized(At::NEXT_PSEUDONYM, pseudonym).sized(At::NEXT_REAUTH_ID, next_identity.as_ref());
        let request = self.seal(id, request, inside, &protection, extra);
        let proof = Proof { protection, keys, counter: None, next_identity, wants_result: false };
        self.state = Awaiting::Response(Box::new(proof), expected);
        Ok(ServerStep::Request(request))
    }

    /// §6.3.1: AUTS goes to the HSS with its RAND, and a new challenge follows.
    fn resynchronise(&mut self, attributes: &Attributes<'_>, rand: Block) -> Result<ServerStep, Refusal> {
        attributes.allow(&[At::AUTS, At::KDF])?;
        // Peers from before RFC 9048 do not copy AT_KDF.
        if !matches!(attributes.derivations()?[..], [] | [KDF]) {
            return Err(broken("AT_KDF is not as we sent it"));
        } else if std::mem::replace(&mut self.was_stale, true) {
            return Err(
                Reason::OutOfSequence.because("the card refuses the sequence number after a resynchronisation too")
            );
        }
        let auts = attributes.value(At::AUTS)?.try_into().map_err(|_| misshapen(At::AUTS))?;
        self.ask_quintet(Some(Resynchronisation { rand, auts }))
    }

    fn judge(
        &mut self,
        id: u8,
        response: &Message<'_>,
        mut proof: Box<Proof>,
        expected: &Expected,
    ) -> Result<ServerStep, Refusal> {
        let (attributes, protection) = (&response.attributes, &proof.protection);
        match (response.subtype, expected) {
            (Subtype::SYNCHRONIZATION_FAILURE, Expected::Quintet(rand, _)) => {
                return self.resynchronise(attributes, *rand);
            }
            (Subtype::SIM_CHALLENGE, Expected::Triplets(answers)) => {
                attributes.allow(&[At::MAC])?;
                response.verify(protection, answers.expose())?;
            }
            (Subtype::AKA_CHALLENGE, Expected::Quintet(_, res)) => {
                attributes.allow(&[At::MAC, At::RES])?;
                response.verify(protection, &[])?;
                if !bool::from(attributes.sized(At::RES)?.ct_eq(res.expose())) {
                    return Err(Reason::WrongKey.because("AT_RES does not match"));
                }
            }
            (Subtype::REAUTHENTICATION, Expected::Fast(nonce)) => {
                attributes.allow(&[At::MAC])?;
                response.verify(protection, nonce)?;
                response.check_counter(protection, proof.counter)?;
                let plain = response.decrypt(protection)?;
                let inside = Attributes::parse(&plain)?;
                inside.allow(&[At::COUNTER, At::COUNTER_TOO_SMALL, At::PADDING])?;
                // §5.5: a full authentication, without asking who it is.
                match (inside.has(At::COUNTER_TOO_SMALL), self.method) {
                    (true, Type::SIM) => return Ok(ServerStep::Request(self.ask_identity(id, None))),
                    (true, _) => return self.ask_quintet(None),
                    (false, _) if self.imsi.is_some_and(|imsi| self.aliases.still_holds(imsi, &self.identity)) => {}
                    (false, _) => {
                        return Err(Reason::NotRegistered.because("the keys of the earlier login have been withdrawn"));
                    }
                }
            }
            (subtype, _) => return Err(broken(format!("a {subtype} does not answer our challenge"))),
        }
        if self.method != Type::SIM {
            response.check_rounds(&checkcode(self.method, &self.rounds))?;
        }
        proof.wants_result = self.offering.offers_result && attributes.has(At::RESULT_IND);
        self.ask(Topic::Authorization, Awaiting::Authorization(proof))
    }

    fn notify(&mut self, id: u8, notice: Notice, proof: Option<&Proof>) -> ServerStep {
        let request = Builder::new(Subtype::NOTIFICATION).numbers(At::NOTIFICATION, [notice.0]);
        let Some(Proof { protection, counter, .. }) = proof else { return ServerStep::Request(request.finish()) };
        let request =
            request.encrypted(Builder::default().numbers(At::COUNTER, *counter), protection, &mut self.random);
        ServerStep::Request(request.signed(Header::Request(id, self.method), protection, &[]))
    }

    /// §6.3.2: a failure is announced, and under the keys if the peer has proven itself.
    fn refuse(&mut self, id: u8, refusal: Refusal, proof: Option<&Proof>) -> ServerStep {
        let notice = match refusal.reason {
            _ if proof.is_none() => Notice::FAILURE,
            Reason::NoSubscription | Reason::UnknownApn | Reason::RatNotAllowed => Notice::NOT_SUBSCRIBED,
            Reason::Barred | Reason::RoamingBarred => Notice::DENIED,
            _ => Notice::FAILURE_AFTERWARDS,
        };
        self.state = Awaiting::Farewell(refusal);
        self.notify(id, notice, proof)
    }

    fn succeed(&self, Proof { protection, keys, counter, next_identity, .. }: Proof) -> ServerStep {
        if let Some((imsi, identity)) = self.imsi.zip(next_identity) {
            let network = self.offering.network.clone();
            self.aliases
                .keep(imsi, Shortcut { identity, protection, counter: counter.unwrap_or(0), network, is_taken: false });
        }
        let name = self.imsi.map(|imsi| imsi.to_string());
        ServerStep::Success(Proven { name, keys: Some(keys), is_resumed: counter.is_some(), ..Proven::default() })
    }
}

/// What the peer's own word of failure means.
fn objection(response: &Message<'_>, state: &Awaiting) -> Option<Refusal> {
    let hint = "it has another K or OPc, or one end takes an OP for the OPc";
    let code = response.attributes.number(At::CLIENT_ERROR_CODE).unwrap_or_default();
    Some(match (response.subtype, state) {
        (Subtype::AUTHENTICATION_REJECT, _) => Reason::WrongKey.because(format!(
            "the card refuses our challenge: {hint}; or it objects to the network's name, or to a bidding down"
        )),
        (Subtype::CLIENT_ERROR, Awaiting::Response(_, Expected::Triplets(_))) if code == 0 => {
            Reason::WrongKey.because(format!("the card refuses our challenge: {hint}"))
        }
        (Subtype::CLIENT_ERROR, _) => broken(format!(
            "the peer reports client error {code}: {}",
            match code {
                0 => "it is unable to process our packet",
                1 => "it supports no version that we offer",
                2 => "it wants more challenges",
                3 => "our RANDs are not fresh",
                _ => "RFC 4186 §10.19 does not define this code",
            }
        )),
        _ => return None,
    })
}

impl ServerMethod for Server {
    /// §4.1.4: the EAP identity may have been changed on its way, so only a fast one that we know is relied on.
    fn start(&mut self, id: u8, random: &mut Random) -> Vec<u8> {
        self.random = Random::from_rng(random);
        match kind_of(&self.identity) {
            Some(Kind::Fast) => self.ask_fast(id).unwrap_or_else(|| self.ask_identity(id, Some(Kind::Pseudonym))),
            _ => self.ask_identity(id, Some(Kind::Fast)),
        }
    }

    fn process(&mut self, id: u8, data: &[u8]) -> Result<ServerStep, Refusal> {
        let (response, next) = (Message::parse(Header::Response(id, self.method), data), id.wrapping_add(1));
        let step = match (std::mem::replace(&mut self.state, Awaiting::Nothing), response) {
            (Awaiting::Farewell(refusal), _) => return Err(refusal),
            // §6.2: the outcome has been told, so nothing in the response can change it.
            (Awaiting::Acknowledgement(proof), _) => return Ok(self.succeed(*proof)),
            (_, Err(refusal)) => Err(refusal),
            (state, Ok(response)) => match (objection(&response, &state), state) {
                (Some(refusal), _) => return Err(refusal),
                (_, Awaiting::Identity(asked)) if response.subtype == Subtype::of(self.method).0 => {
                    self.identify(next, &response, asked)
                }
                (_, Awaiting::Response(proof, expected)) => self.judge(next, &response, proof, &expected),
                _ => Err(broken(format!("a {} does not answer our request", response.subtype))),
            },
        };
        Ok(step.unwrap_or_else(|refusal| self.refuse(next, refusal, None)))
    }

    fn supply(&mut self, id: u8, finding: Result<Finding, Refusal>) -> Result<ServerStep, Refusal> {
        let next = id.wrapping_add(1);
        Ok(match (std::mem::replace(&mut self.state, Awaiting::Nothing), finding) {
            (Awaiting::Vectors(nonce), finding) => {
                let step = finding.and_then(|finding| self.challenge(next, finding, nonce));
                step.unwrap_or_else(|refusal| self.refuse(next, refusal, None))
            }
            (Awaiting::Authorization(proof), Err(refusal)) => self.refuse(next, refusal, Some(&proof)),
            (Awaiting::Authorization(proof), Ok(Finding::Authorized)) if proof.wants_result => {
                let step = self.notify(next, Notice::SUCCESS, Some(&proof));
                self.state = Awaiting::Acknowledgement(proof);
                step
            }
            (Awaiting::Authorization(proof), Ok(Finding::Authorized)) => self.succeed(*proof),
            _ => return Err(Reason::ServerError.because("the method was told what it had not asked")),
        })
    }

    fn refusal(&self) -> Option<Refusal> {
        if let Awaiting::Farewell(refusal) = &self.state { Some(refusal.clone()) } else { None }
    }
}
