//! PAP, CHAP, MS-CHAP and MS-CHAPv2 inside the tunnel (RFC 5281 §11.2). Their challenges come from TLS (§11.1).

use rand::RngExt;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::avp::{self, Avps, Id};
use super::unexpected;
use crate::Random;
use crate::eap::Type;
use crate::eap::method::mschap::{self, Exchange};
use crate::eap::method::tls::Tunnel;
use crate::eap::method::{Account, Inner, Login, Lookup, PasswordCheck, StoredPassword, inner, md5};
use crate::refusal::{Reason, Refusal};

/// Each method, the AVP of its proof, and that of its challenge.
const METHODS: [(Inner, Id, Option<Id>); 4] = [
    (Inner::Pap, Id::USER_PASSWORD, None),
    (Inner::Chap, Id::CHAP_PASSWORD, Some(Id::CHAP_CHALLENGE)),
    (Inner::MsChap, Id::MS_CHAP_RESPONSE, Some(Id::MS_CHAP_CHALLENGE)),
    (Inner::MsChapV2, Id::MS_CHAP2_RESPONSE, Some(Id::MS_CHAP_CHALLENGE)),
];
/// In both versions of MS-CHAP, the NT-Response ends the 50 bytes of the AVP.
const NT_RESPONSE: usize = 26;
const PEER_CHALLENGE: std::ops::Range<usize> = 2..18;

pub(super) enum Checked {
    Good(Account, Inner),
    /// The client has been told how MS-CHAPv2 went.
    Answered(Result<Account, Refusal>),
}

/// What a client that knows the password sends.
struct Proof {
    challenge: Vec<u8>,
    value: Zeroizing<Vec<u8>>,
    exchange: Option<Exchange>,
}

impl Proof {
    fn new(
        tunnel: &Tunnel,
        inner: Inner,
        name: &[u8],
        password: &StoredPassword,
        ours: &[u8],
    ) -> Result<Self, Refusal> {
        const LABEL: &[u8] = b"ttls challenge";
        let unfit = || Reason::MethodNotAllowed.because(format!("{inner} needs the password in another form"));
        let (clear, hash) = (|| password.clear.as_ref().ok_or_else(unfit), || password.nt_hash().ok_or_else(unfit));
        let (challenge, value, exchange) = match inner {
            Inner::Chap => {
                let [challenge @ .., id] = *tunnel.export::<17>(LABEL, None)?;
                (challenge.to_vec(), [&[id][..], &md5::digest(id, clear()?, &challenge)].concat(), None)
            }
            Inner::MsChap => {
                let [challenge @ .., id] = *tunnel.export::<9>(LABEL, None)?;
                (challenge.to_vec(), [&[id, 1][..], &[0; 24], &mschap::response(&hash()?, challenge)].concat(), None)
            }
            Inner::MsChapV2 => {
                let [challenge @ .., id] = *tunnel.export::<17>(LABEL, None)?;
                let exchange = Exchange::new(&hash()?, name, &challenge, ours);
                (challenge.to_vec(), [&[id, 0], ours, &[0; 8], &exchange.response].concat(), Some(exchange))
            }
            _ => {
                let password = clear()?;
                let length = password.expose().len();
                (
                    Vec::new(),
                    [password.expose(), &[0; 16][..length.max(1).next_multiple_of(16) - length]].concat(),
                    None,
                )
            }
        };
        Ok(Self { challenge, value: Zeroizing::new(value), exchange })
    }
}

/// Gives what is needed to check the server's answer, if the method has one.
pub(super) fn send(tunnel: &mut Tunnel, login: &Login, random: &mut Random) -> Result<Option<Exchange>, Refusal> {
    let (name, ours) = (login.identity.as_bytes(), random.random::<[u8; 16]>());
    let (inner, proof_id, challenge_id) =
        METHODS.into_iter().find(|(inner, ..)| *inner == login.inner).unwrap_or(METHODS[0]);
    let proof = Proof::new(tunnel, inner, name, &StoredPassword::in_clear(login.password.clone()), &ours)?;
    let avps = [
        Some((Id::USER_NAME, name)),
        challenge_id.map(|id| (id, &proof.challenge[..])),
        Some((proof_id, &proof.value)),
    ];
    tunnel.write(&avp::encode(&avps.into_iter().flatten().collect::<Vec<_>>()))?;
    Ok(proof.exchange)
}

pub(super) fn check(tunnel: &mut Tunnel, avps: &Avps<'_>, lookup: &Lookup) -> Result<Checked, Refusal> {
    let found = METHODS.into_iter().find_map(|(inner, proof, challenge)| Some((inner, avps.get(proof)?, challenge)));
    let (inner, given, challenge) = found.ok_or_else(|| unexpected("the client sent no password that we can check"))?;
    let name = avps.get(Id::USER_NAME).ok_or_else(|| unexpected("the client sent no User-Name"))?;
    let account = inner::find(lookup, name)?;
    if !account.inner.contains(&inner) {
        return Err(account.refuse(inner, Type::TTLS));
    }
    if inner == Inner::Pap {
        let is_right = account.password.matches(unpadded(given));
        return if is_right { Ok(Checked::Good(account, inner)) } else { Err(account.wrong_password(inner)) };
    }
    let right = Proof::new(tunnel, inner, name, &account.password, given.get(PEER_CHALLENGE).unwrap_or(&[0; 16]))?;
    if challenge.is_some_and(|id| avps.get(id) != Some(&right.challenge) || given.first() != right.value.first()) {
        return Err(unexpected(&format!("the {inner} challenge is not the one that this tunnel gives")));
    }
    let matches = match inner {
        Inner::Chap => given.ct_eq(&right.value),
        _ => given.get(NT_RESPONSE..).unwrap_or_default().ct_eq(&right.value[NT_RESPONSE..]),
    };
    let outcome = if matches.into() { Ok(account) } else { Err(account.wrong_password(inner)) };
    let Some(exchange) = right.exchange else { return outcome.map(|account| Checked::Good(account, inner)) };
    let (id, text) = match outcome {
        Ok(_) => (Id::MS_CHAP2_SUCCESS, exchange.proof()),
        Err(_) => (Id::MS_CHAP_ERROR, mschap::FAILURE.into()),
    };
    tunnel.write(&avp::encode(&[(id, &[&right.value[..1], text.as_bytes()].concat())]))?;
    Ok(Checked::Answered(outcome))
}

/// The check that a PAP password needs before [`check`] can judge it.
pub(super) fn slow_check(avps: &Avps<'_>, lookup: &Lookup) -> Option<PasswordCheck> {
    let (given, name) = avps.get(Id::USER_PASSWORD).zip(avps.get(Id::USER_NAME))?;
    let account = inner::find(lookup, name).ok().filter(|account| account.inner.contains(&Inner::Pap))?;
    account.password.slow_check(unpadded(given))
}

fn unpadded(password: &[u8]) -> &[u8] {
    &password[..password.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)]
}
