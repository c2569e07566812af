//! The tester's logins. A real supplicant makes each response, and a step decides when and how it is sent.

use std::time::Instant;

use panalab_common::config::{Overrides, PacSetup};
use panalab_common::diameter::avp;
use panalab_common::eapol::Mac;
use panalab_common::load;
use panalab_common::load::supplicant::{KEY_IS_MISSING, KEYS_DIFFER, Payload, Supplicant};
use panalab_common::ops::Observer;
use panalab_common::ops::cli::Recording;
use panalab_common::radius::{Attribute, AttributeList, Attributes};
use panalab_common::secret::Secret;
use tracing::Dispatch;

use crate::lab::Lab;
use crate::scenario::send::Round;
use crate::script::facts::{Decision, Fact};
use crate::script::{CompiledSend, ParsedMessage, Signer};

#[derive(Default)]
pub struct Logins {
    /// The name of the `pac` whose credential they use.
    user: Option<String>,
    /// It is read once, so that a later login can resume the TLS session of an earlier one.
    setup: Option<PacSetup>,
    current: Option<Login>,
    interrupted: Option<Login>,
    /// With what the last RADIUS answer is signed.
    pub signer: Option<Signer>,
}

struct Login {
    supplicant: Supplicant,
    /// The EAP request that the supplicant is to answer next. There is none after the login's end.
    challenge: Option<Vec<u8>>,
    /// The request that it has answered last, and its response.
    answered: Vec<u8>,
    response: Option<Vec<u8>>,
    proof: AttributeList,
    state: Option<Vec<u8>>,
    session: Vec<u8>,
    station: String,
}

impl Logins {
    pub fn of(user: Option<String>) -> Self {
        Self { user, ..Self::default() }
    }

    pub fn has_user(&self) -> bool {
        self.user.is_some()
    }

    /// The attributes that prove the password in a login without EAP.
    pub fn proof(&self) -> Attributes<'_> {
        self.current.as_ref().map(|login| login.proof.iter()).unwrap_or_default()
    }
}

impl Lab<'_> {
    /// Sets the values of which the round's message is made.
    pub(super) fn prepare_round(&mut self, round: Round) -> Result<(), String> {
        if round == Round::First || self.tester.logins.current.is_none() {
            let new = self.begin_login()?;
            self.tester.logins.interrupted = self.tester.logins.current.replace(new);
        } else if round == Round::Other {
            let Logins { current, interrupted, .. } = &mut self.tester.logins;
            std::mem::swap(current, interrupted);
        }
        let login = self.tester.logins.current.as_mut().ok_or("no other login has begun")?;
        if round != Round::Same || login.answered.is_empty() {
            login.answered =
                login.challenge.take().ok_or("the login has ended, or its last request got no challenge")?;
            match login.supplicant.respond(&login.answered).map_err(|refusal| refusal.detail)? {
                Payload::Eap(response) => login.response = Some(response),
                Payload::Proof(attributes) => login.proof = attributes.0.to_vec().into(),
            }
        }
        self.flow.set_fact(Fact::Identity, Some(&*login.supplicant.identity));
        self.flow.set_fact(Fact::Eap, login.response.as_deref());
        self.flow.set_fact(Fact::State, login.state.as_deref());
        self.flow.set_fact(Fact::Session, Some(&*login.session));
        self.flow.set_fact(Fact::Station, Some(&*login.station));
        Ok(())
    }

    /// Takes the answer to a round. Gives the decision, which the login may know better.
    pub(super) fn conclude_round(
        &mut self,
        send: &CompiledSend,
        answer: Option<&ParsedMessage>,
        decision: Decision,
    ) -> Decision {
        let Logins { current: Some(login), signer, .. } = &mut self.tester.logins else { return decision };
        let (is_logout, lens) = (send.name.eq_ignore_ascii_case("STR"), &self.network.lens);
        let Some(answer) = answer.filter(|_| !is_logout) else {
            is_logout.then(|| self.flow.set_fact(Fact::OpenSession, None::<&str>));
            return decision;
        };
        let revealed = signer.as_ref().and_then(|signer| signer.reveal(answer, lens));
        let (attributes, packet) = (revealed.as_ref().map(ParsedMessage::attributes).unwrap_or_default(), answer.eap());
        let of_diameter = |id| answer.diameter.as_ref()?.data(id);
        if decision == Decision::Challenge {
            login.state = of_diameter(avp::STATE).or(attributes.get(Attribute::STATE)).map(Vec::from);
            login.challenge = packet.as_deref().or(of_diameter(avp::EAP_REISSUED_PAYLOAD)).map(Vec::from);
            return if login.challenge.as_ref() == Some(&login.answered) { Decision::Repeat } else { decision };
        } else if decision == Decision::Accept {
            let key = of_diameter(avp::EAP_MASTER_SESSION_KEY)
                .map_or_else(|| attributes.msk(), |key| Ok(Some(Secret::new(key))));
            let keys = match login.supplicant.succeed(packet.as_deref(), || key.clone(), attributes) {
                Ok(_) => "equal".into(),
                Err(refusal) if refusal.detail == KEY_IS_MISSING => "missing".into(),
                Err(refusal) if refusal.detail == KEYS_DIFFER => "different".into(),
                Err(refusal) => refusal.detail,
            };
            self.flow.set_fact(Fact::Keys, Some(keys));
            self.flow.set_fact(Fact::Key, key.ok().flatten().map(|key| key.fingerprint()));
            self.flow.set_fact(Fact::OpenSession, answer.diameter.as_ref().map(|_| "open"));
        }
        decision
    }

    fn begin_login(&mut self) -> Result<Login, String> {
        if self.tester.logins.setup.is_none() {
            let node = self
                .tester
                .logins
                .user
                .as_ref()
                .and_then(|name| self.topology.get(name))
                .cloned()
                .ok_or("the tester has no user")?;
            self.write_file(&node)?;
            let recording = Observer::new(&Recording { keylog: Some(self.key_log()), ..Recording::default() })
                .map_err(|failure| failure.to_string())?;
            // The client's warnings are about its own use, and would only clutter the runner's output.
            let load = || PacSetup::load(Some(&self.file_of(&node)), Overrides::default(), &recording.tls_key_log());
            self.tester.logins.setup =
                Some(tracing::dispatcher::with_default(&Dispatch::none(), load).map_err(|error| error.to_string())?);
        }
        let setup = self.tester.logins.setup.as_ref().ok_or("the tester has no user")?;
        let login = load::Login {
            number: 0,
            due: Instant::now(),
            identity: setup.identity.clone(),
            credential: setup.credential.clone(),
        };
        let (sessions, [a, b, c, d, e]) = (&self.script.sessions, rand::random::<[u8; 5]>());
        let (answered, response, proof, state) = Default::default();
        Ok(Login {
            supplicant: Supplicant::new(login).map_err(|refusal| refusal.detail)?,
            challenge: Some(Supplicant::opening(0)),
            session: sessions.fresh_id(&self.tester.host_of("tester"), sessions.next_identifier()),
            // A locally administered address, which no real station has.
            station: Mac([2, a, b, c, d, e]).station_id(),
            answered,
            response,
            proof,
            state,
        })
    }
}
