//! The HSS's side of Cx (3GPP TS 29.228 §6, TS 29.229).

use md5::{Digest, Md5};
use panalab_common::diameter::app::tgpp::{Assignment, add_items, add_quintet};
use panalab_common::diameter::{Builder, Command, Experimental, ResultCode, avp};
use panalab_common::nai;
use panalab_common::refusal::Reason;

use super::identities;
use super::job::{Denial, HssJob, deny, deny_as, served_by, unable};
use crate::store::subscribers::Interface::Cx;
use crate::store::subscribers::{AUTHENTICATING, REGISTERED, Subscriber, UNREGISTERED};

const AKA: &str = "Digest-AKAv1-MD5";
const DIGEST: &str = "SIP Digest";
/// The S-CSCF leaves the choice to us.
const UNKNOWN: &str = "Unknown";

// The values of User-Authorization-Type.
const DE_REGISTRATION: u32 = 1;
const CAPABILITIES: u32 = 2;

impl<'a> HssJob<'a> {
    pub(super) fn cx(&mut self) -> Result<Builder, Denial> {
        let old = self.identify()?;
        self.check_scope(&old)?;
        let mut new = old.clone();
        let answer = match self.request.header.command {
            Command::USER_AUTHORIZATION => self.authorize(&old)?,
            Command::LOCATION_INFO => self.locate(&old)?,
            Command::MULTIMEDIA_AUTH => self.challenge(&mut new)?,
            Command::SERVER_ASSIGNMENT => self.register(&mut new)?,
            _ => return Err(unable("an HSS sends this request, and does not take it")),
        };
        self.save(&new, &old, Cx)?;
        Ok(answer)
    }

    fn identify(&mut self) -> Result<Subscriber, Denial> {
        let unknown = |what| deny(Experimental::USER_UNKNOWN, format!("no subscriber has this {what} identity"));
        let mut public = self.request.all(avp::PUBLIC_IDENTITY).map(|impu| impu.text().unwrap_or_default()).peekable();
        let subscriber = match (self.request.text(avp::USER_NAME), public.peek()) {
            (Some(impi), _) => identities::by_private(self.database, impi)?.ok_or_else(|| unknown("private"))?,
            (None, Some(impu)) => identities::by_public(self.database, impu)?.ok_or_else(|| unknown("public"))?,
            (None, None) => {
                return Err(deny_as(
                    ResultCode::MISSING_AVP,
                    Reason::InvalidMessage,
                    "there is neither User-Name nor Public-Identity",
                ));
            }
        };
        match public
            .find(|impu| !identities::owns(&subscriber, impu))
            .map(|impu| identities::by_public(self.database, impu))
        {
            None => Ok(subscriber),
            Some(Ok(Some(_))) => {
                Err(deny(Experimental::IDENTITIES_DONT_MATCH, "the public identity is another subscriber's"))
            }
            Some(Ok(None)) => Err(unknown("public")),
            Some(Err(error)) => Err(error.into()),
        }
    }

    /// UAR, §6.1.1.1.
    fn authorize(&mut self, subscriber: &Subscriber) -> Result<Builder, Denial> {
        let (kind, server) = (self.request.number(avp::USER_AUTHORIZATION_TYPE), subscriber.text("ims_server"));
        if kind == Some(DE_REGISTRATION) {
            let server = server.ok_or_else(not_registered)?;
            return Ok(self.answer(ResultCode::SUCCESS).bytes(avp::SERVER_NAME, server));
        }
        // A P-CSCF writes the name in quotes, as its SIP header has it.
        let visited = self.request.text(avp::VISITED_NETWORK_IDENTIFIER).unwrap_or_default().trim_matches('"');
        let is_home =
            visited.eq_ignore_ascii_case(&self.origin.realm) || visited.eq_ignore_ascii_case(&self.sender.realm);
        if subscriber.is("barred") {
            return Err(deny_as(ResultCode::AUTHORIZATION_REJECTED, Reason::Barred, "the subscriber has `barred` on"));
        } else if !is_home && !subscriber.is("roaming") {
            return Err(deny(Experimental::ROAMING_NOT_ALLOWED, "the subscriber has `roaming` off"));
        }
        // We require no capability, so the I-CSCF may pick any server.
        // The answer to a challenge must reach the S-CSCF that made it.
        Ok(match subscriber.candidates(Cx).last().or(server) {
            _ if kind == Some(CAPABILITIES) => self.answer(ResultCode::SUCCESS),
            Some(server) => self.answer(Experimental::SUBSEQUENT_REGISTRATION).bytes(avp::SERVER_NAME, server),
            None => self.answer(Experimental::FIRST_REGISTRATION),
        })
    }

    /// LIR, §6.1.4.1.
    fn locate(&self, subscriber: &Subscriber) -> Result<Builder, Denial> {
        let is_originating = self.request.get(avp::ORIGINATING_REQUEST).is_some();
        match subscriber.text("ims_server").filter(|_| is_originating || subscriber.state(Cx) != Some(AUTHENTICATING)) {
            Some(server) => Ok(self.answer(ResultCode::SUCCESS).bytes(avp::SERVER_NAME, server)),
            None if is_originating => Ok(self.answer(Experimental::UNREGISTERED_SERVICE)),
            None => Err(not_registered()),
        }
    }

    /// MAR, §6.3.1.
    fn challenge(&mut self, subscriber: &mut Subscriber) -> Result<Builder, Denial> {
        let (scheme, answer) = (self.scheme(), self.answer(ResultCode::SUCCESS));
        let is = |name: &str| scheme.eq_ignore_ascii_case(name);
        let impi = self.request.text(avp::USER_NAME).unwrap_or_default();
        let answer = match subscriber.text("sip_password").filter(|_| is(DIGEST) || is(UNKNOWN)) {
            Some(password) => {
                let realm = nai::realm(impi).unwrap_or(&self.sender.realm);
                add_items(
                    answer,
                    DIGEST,
                    &[hex::encode(Md5::digest(format!("{impi}:{realm}:{password}")))],
                    |item, hash| {
                        item.group(avp::SIP_DIGEST_AUTHENTICATE, |group| {
                            group
                                .bytes(avp::DIGEST_REALM, realm)
                                .bytes(avp::DIGEST_ALGORITHM, "MD5")
                                .bytes(avp::DIGEST_QOP, "auth")
                                .bytes(avp::DIGEST_HA1, hash)
                        })
                    },
                )
            }
            None if is(AKA) || is(UNKNOWN) => add_items(answer, AKA, &self.quintets(subscriber, None)?, add_quintet),
            None => {
                let text = format!("the schemes are {AKA}, and {DIGEST} for a subscriber with a `sip_password`");
                return Err(deny(Experimental::AUTH_SCHEME_NOT_SUPPORTED, text));
            }
        };
        match self.other_server(subscriber) {
            Some(other) if subscriber.state(Cx) == Some(AUTHENTICATING) => self.take_over(subscriber, Cx, &other)?,
            Some(_) => subscriber.add_candidate(Cx, self.server_name()),
            None => subscriber.clear_candidates(Cx),
        }
        if subscriber.state(Cx).is_none() {
            self.seat(subscriber, AUTHENTICATING);
        }
        Ok(answer)
    }

    /// SAR, §6.1.2.1.
    fn register(&mut self, subscriber: &mut Subscriber) -> Result<Builder, Denial> {
        let kind = Assignment(self.request.number(avp::SERVER_ASSIGNMENT_TYPE).unwrap_or_default());
        let state = subscriber.state(Cx).map(str::to_owned);
        let impi = self.private_identity(subscriber);
        let is_candidate = subscriber.is_candidate(Cx, self.server_name());
        subscriber.remove_candidate(Cx, self.server_name());
        match (self.other_server(subscriber), kind) {
            (None, _) => {}
            (Some(other), Assignment::REGISTRATION | Assignment::RE_REGISTRATION) if is_candidate => {
                self.take_over(subscriber, Cx, &other)?;
            }
            (Some(_), Assignment::AUTHENTICATION_FAILURE | Assignment::AUTHENTICATION_TIMEOUT) if is_candidate => {
                return Ok(self.answer(ResultCode::SUCCESS).bytes(avp::USER_NAME, impi));
            }
            (Some(other), Assignment::NO_ASSIGNMENT) => return Err(unable(format!("{other} serves the subscriber"))),
            (Some(other), _) => return Err(served_by(&other)),
        }
        match (kind, state.as_deref()) {
            (Assignment::REGISTRATION | Assignment::RE_REGISTRATION, _) => self.seat(subscriber, REGISTERED),
            (Assignment::UNREGISTERED_USER, _) => self.seat(subscriber, UNREGISTERED),
            (Assignment::NO_ASSIGNMENT, None) => return Err(unable("no server is assigned")),
            (Assignment::TIMEOUT_KEEPING_NAME | Assignment::USER_KEEPING_NAME, Some(_)) => {
                self.seat(subscriber, UNREGISTERED)
            }
            (
                Assignment::AUTHENTICATION_FAILURE | Assignment::AUTHENTICATION_TIMEOUT,
                Some(REGISTERED | UNREGISTERED),
            )
            | (Assignment::NO_ASSIGNMENT, _) => {}
            (Assignment(4..=11), _) => subscriber.unassign(Cx),
            (other, _) => {
                return Err(deny(
                    Experimental::IN_ASSIGNMENT_TYPE,
                    format!("Cx has no Server-Assignment-Type {other}"),
                ));
            }
        }
        let is_wanted = kind.0 <= Assignment::UNREGISTERED_USER.0
            && self.request.number(avp::USER_DATA_ALREADY_AVAILABLE) != Some(1);
        let public = identities::public_identities(
            subscriber,
            &impi,
            self.request.text(avp::PUBLIC_IDENTITY),
            &self.sender.realm,
        );
        if subscriber.state(Cx).is_some_and(|state| state != AUTHENTICATING)
            && kind.0 <= Assignment::UNREGISTERED_USER.0
        {
            subscriber.add_registered_identities(&public);
        }
        let profile = is_wanted.then(|| identities::profile(subscriber, &impi, &public));
        Ok(self.answer(ResultCode::SUCCESS).bytes(avp::USER_NAME, impi).each(avp::USER_DATA, profile))
    }

    fn other_server(&self, subscriber: &Subscriber) -> Option<String> {
        subscriber
            .text("ims_server")
            .filter(|server| !server.eq_ignore_ascii_case(self.server_name()))
            .map(str::to_owned)
    }

    fn server_name(&self) -> &'a str {
        self.request.text(avp::SERVER_NAME).unwrap_or_default()
    }

    fn private_identity(&self, subscriber: &Subscriber) -> String {
        let known = self.request.text(avp::USER_NAME).or(subscriber.text("ims_user")).or(subscriber.text("impi"));
        known.map_or_else(|| format!("{}@{}", subscriber.name(), self.sender.realm), str::to_owned)
    }

    fn seat(&self, subscriber: &mut Subscriber, state: &str) {
        subscriber.set("ims_user", &*self.private_identity(subscriber));
        subscriber.set("ims_server", self.request.text(avp::SERVER_NAME));
        subscriber.assign(Cx, state, self.sender);
    }
}

fn not_registered() -> Denial {
    deny(Experimental::IDENTITY_NOT_REGISTERED, "no S-CSCF serves the subscriber")
}
