//! A login without EAP: PAP, CHAP, MS-CHAPv2 or MAC bypass. It takes one request.

use std::sync::Arc;

use panalab_common::access::non_eap::{self, Proof};
use panalab_common::access::{Attribute, AttributeList, Attributes, LoginMethod, NonEapMethod, Place, mac_address};
use panalab_common::eap::method::StoredPassword;
use panalab_common::nai;
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::secret::Secret;

use super::conversation::Conversation;
use super::request::Waiting;
use super::{
    AccessRequest, Proven, Purpose, Question, Rejection, RequestError, Shard, ShardContext, Suspended, Verdict,
};
use crate::config::User;

/// What a login has already waited for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Progress {
    Fetched,
    Checked,
}

enum Step {
    /// With the attributes that the method adds to the accept.
    Proven(Arc<str>, NonEapMethod, AttributeList),
    Ask(Question),
}

/// One request, as far as it has been read.
struct Login<'a> {
    name: &'a str,
    proof: Proof<'a>,
    attributes: Attributes<'a>,
    /// A slow check of the password has been made, and [`Proof::verify`] knows its result.
    is_checked: bool,
}

impl Shard {
    pub fn authenticate_without_eap(&mut self, cx: &ShardContext<'_>, request: &AccessRequest<'_>) -> Verdict {
        let begun = self.claim_key(request, Place::First).and_then(|key| {
            self.check_room(cx, request, &key)?;
            if request.purpose == Purpose::AuthorizationOnly {
                return Err(RequestError::UnsupportedPurpose("a user is authorized only after an authentication"));
            } else if self.has_conversation(&key) {
                return Err(RequestError::InProgress);
            }
            Ok((Arc::from(key), Box::new(Conversation::new(cx.settings, request))))
        });
        begun.map_or_else(Verdict::Error, |login| self.continue_without_eap(cx, request, login, Ok(None)))
    }

    pub(super) fn continue_without_eap(
        &mut self,
        cx: &ShardContext<'_>,
        request: &AccessRequest<'_>,
        (key, mut conversation): (Arc<str>, Box<Conversation>),
        progress: Result<Option<Progress>, Refusal>,
    ) -> Verdict {
        let all = request.attributes.all();
        let (given, proof) = (non_eap::user_name(all.iter()).unwrap_or_default(), Proof::read(all.iter()));
        let step = progress.and_then(|progress| {
            let name = str::from_utf8(given).map_err(|_| Reason::UnknownUser.because("the User-Name is not UTF-8"))?;
            let is_checked = progress == Some(Progress::Checked);
            let login = Login { name, proof: proof.clone()?, attributes: all.iter(), is_checked };
            login.judge(cx, request, &conversation, progress.is_some())
        });
        let (refusal, message) = match step {
            Ok(Step::Ask(question)) => {
                return Verdict::Ask(Box::new(Suspended { key, step: Waiting::WithoutEap(conversation) }), question);
            }
            Ok(Step::Proven(name, method, attributes)) => {
                let (method, (inner, keys, certificate, is_resumed)) =
                    (LoginMethod::NonEap(method), Default::default());
                let who = Proven { name: name.to_string(), method, inner, keys, certificate, is_resumed };
                conversation.max_lifetime = request.max_lifetime;
                match self.authorize(cx, request, (&key, &mut conversation), who) {
                    Ok(mut grant) => {
                        grant.reply.append(&attributes);
                        return Verdict::Accept(Box::new(grant));
                    }
                    Err(denial) => (denial.refusal, denial.message),
                }
            }
            Err(refusal) => (refusal, None),
        };
        let name = if given.is_empty() { "a client".into() } else { String::from_utf8_lossy(given) };
        self.reject(cx.now, &key, (&name, request.nas), &refusal);
        let mut attributes = proof.map(Proof::failure).unwrap_or_default();
        attributes.push_each(Attribute::REPLY_MESSAGE, message.as_deref());
        Verdict::Reject(Rejection::of(refusal.reason), None, attributes)
    }
}

impl Login<'_> {
    fn judge(
        &self,
        cx: &ShardContext<'_>,
        request: &AccessRequest<'_>,
        conversation: &Conversation,
        is_fetched: bool,
    ) -> Result<Step, Refusal> {
        let (users, name) = (conversation.users(cx.settings), self.name);
        let bare = name.rsplit_once('@').map_or(name, |(user, _)| user);
        let address = mac_address(bare.as_bytes());
        let named = users.resolve(name, &[request.realm]);
        let has_own_password =
            |user: &User| self.proof.method().is_some_and(|method| user.non_eap_methods.contains(&method));
        if let Some((address, (device, user))) = address.and_then(|address| Some((address, users.device(address)?)))
            && !named.as_ref().is_ok_and(|(_, user)| has_own_password(user))
        {
            request.scope.check_user(&device)?;
            return self.judge_device(device, address, user);
        } else if name.is_empty() {
            return Err(Reason::UnknownUser.because("the request has no User-Name"));
        } else if let Some(name) = conversation.name_to_fetch(cx, request, name, Some("")).filter(|_| !is_fetched) {
            return Ok(Step::Ask(Question::User(name)));
        }
        let (name, user) = named.map_err(|unknown| match address {
            Some(_) => Reason::UnknownUser.because(format!("no user with the method \"mab\" has the address {bare}")),
            None => unknown,
        })?;
        request.scope.check_user(name)?;
        let Some(method) = self.proof.method().filter(|_| has_own_password(user)) else {
            let wanted = self.proof.method().map_or("no password", NonEapMethod::name);
            let allowed = Vec::from_iter(user.login_methods().map(LoginMethod::name)).join(", ");
            return Err(Reason::MethodNotAllowed
                .because(format!("the request has {wanted}, and {name} may use only {allowed}")));
        };
        self.prove(name.clone(), method, &user.password)
    }

    /// A switch gives the address as the password, unless it has been given one password for all devices.
    fn judge_device(&self, device: Arc<str>, address: [u8; 6], user: &User) -> Result<Step, Refusal> {
        // Anybody can type an address at a login prompt, so the port must have seen that address itself.
        let station = self.attributes.get(Attribute::CALLING_STATION_ID);
        if let Some(station) = station.filter(|station| mac_address(station) != Some(address)) {
            let station = String::from_utf8_lossy(station);
            return Err(Reason::AuthenticationRejected
                .because(format!("the address in the User-Name is not that of the station, {station}")));
        } else if !user.password.is_empty() {
            return self.prove(device, NonEapMethod::Mab, &user.password);
        }
        let is_the_address = |given: &[u8]| mac_address(given) == Some(address);
        let as_password = |text: &str| StoredPassword::in_clear(Secret::new(text.as_bytes()));
        let bare = nai::realm(self.name).map_or(self.name, |realm| &self.name[..self.name.len() - realm.len() - 1]);
        let proven = match self.proof {
            Proof::None => non_eap::is_login(self.attributes).then(AttributeList::default),
            Proof::Pap(given) => is_the_address(given).then(AttributeList::default),
            hashed => [bare, &hex::encode(address), &hex::encode_upper(address)]
                .iter()
                .find_map(|text| hashed.verify(self.name, &as_password(text))),
        };
        let wrong =
            || Reason::WrongPassword.because("its password is not its MAC address, and the user has no `password`");
        Ok(Step::Proven(device, NonEapMethod::Mab, proven.ok_or_else(wrong)?))
    }

    fn prove(&self, name: Arc<str>, method: NonEapMethod, password: &StoredPassword) -> Result<Step, Refusal> {
        if let Proof::Pap(given) = self.proof
            && let Some(check) = password.slow_check(given).filter(|_| !self.is_checked)
        {
            return Ok(Step::Ask(Question::Password(check)));
        }
        let wrong = || {
            Reason::WrongPassword.because(match self.proof {
                Proof::None => "the request has no password".into(),
                Proof::Pap(given) if str::from_utf8(given).is_err() => {
                    "the PAP password is not text; the client probably has another shared secret".into()
                }
                proof => format!("the {} password does not match", proof.method().unwrap_or(method).name()),
            })
        };
        Ok(Step::Proven(name, method, self.proof.verify(self.name, password).ok_or_else(wrong)?))
    }
}
