//! Logins without EAP, for both sides: PAP and CHAP (RFC 2865 §5.2, §5.3), MS-CHAPv2 (RFC 2548 §2.3) and MAC bypass.

use rand::RngExt;
use subtle::ConstantTimeEq;

use super::{NonEapMethod, mac_address};
use crate::Random;
use crate::eap::method::StoredPassword;
use crate::eap::method::md5::digest;
use crate::eap::method::mschap::{self, Exchange, NtHash};
use crate::radius::{Attribute, AttributeList, Attributes, CALL_CHECK, Cipher, microsoft};
use crate::refusal::{Reason, Refusal};
use crate::secret::Secret;

pub const MPPE_KEYS_DIFFER: &str = "the server's MS-MPPE keys are not the client's";
/// The lengths of an MS-CHAP2-Response, and of the two keys that MS-CHAPv2 makes.
const MS_CHAP_RESPONSE: usize = 50;
const MS_CHAP_KEY: usize = 16;
/// RFC 2548 §2.4.4 and §2.4.5: encryption is allowed, with keys of 40 or 128 bits.
const ENCRYPTION: [(Attribute, u32); 2] = [(microsoft::ENCRYPTION_POLICY, 1), (microsoft::ENCRYPTION_TYPES, 6)];

/// How a request proves a password.
#[derive(Clone, Copy)]
pub enum Proof<'a> {
    /// A switch may ask about a MAC address without any password.
    None,
    Pap(&'a [u8]),
    Chap {
        id: u8,
        challenge: &'a [u8],
        response: &'a [u8],
    },
    MsChapV2 {
        challenge: &'a [u8],
        response: &'a [u8; MS_CHAP_RESPONSE],
    },
}

/// The client's side of one such login: what its Access-Request carries, and what is needed to check the answer.
pub struct Attempt {
    /// The attributes that prove the password.
    pub attributes: AttributeList,
    exchange: Option<Exchange>,
}

impl<'a> Proof<'a> {
    /// Reads the attributes of a request, whose hidden values have been revealed.
    pub fn read(request: Attributes<'a>) -> Result<Self, Refusal> {
        let malformed = |what: &str| Reason::InvalidMessage.because(format!("its {what} is malformed"));
        let given = [
            request.get(Attribute::USER_PASSWORD),
            request.get(Attribute::CHAP_PASSWORD),
            request.microsoft(microsoft::CHAP2_RESPONSE),
        ];
        match given {
            [None, None, None] if request.microsoft(microsoft::CHAP_RESPONSE).is_some() => {
                Err(Reason::MethodNotAllowed.because("it uses version 1 of MS-CHAP, which is not served"))
            }
            [None, None, None] => Ok(Self::None),
            [Some(_), None, None] => request.password().map(Self::Pap).ok_or_else(|| malformed("User-Password")),
            [None, Some([id, response @ ..]), None] if response.len() == 16 => {
                let challenge = request.get(Attribute::CHAP_CHALLENGE).filter(|challenge| !challenge.is_empty());
                Ok(Self::Chap { id: *id, challenge: challenge.ok_or_else(|| malformed("CHAP-Challenge"))?, response })
            }
            [None, Some(_), None] => Err(malformed("CHAP-Password")),
            [None, None, Some(response)] => {
                let challenge = request.microsoft(microsoft::CHAP_CHALLENGE).filter(|challenge| challenge.len() == 16);
                Ok(Self::MsChapV2 {
                    challenge: challenge.ok_or_else(|| malformed("MS-CHAP-Challenge"))?,
                    response: response.try_into().map_err(|_| malformed("MS-CHAP2-Response"))?,
                })
            }
            _ => {
                Err(Reason::InvalidMessage.because("it has several kinds of password, where RFC 2865 §4.1 allows one"))
            }
        }
    }

    pub fn method(self) -> Option<NonEapMethod> {
        match self {
            Self::None => None,
            Self::Pap(_) => Some(NonEapMethod::Pap),
            Self::Chap { .. } => Some(NonEapMethod::Chap),
            Self::MsChapV2 { .. } => Some(NonEapMethod::MsChapV2),
        }
    }

    /// If the password is right, gives the attributes that an accept must have. `name` is the User-Name as it came.
    pub fn verify(self, name: &str, stored: &StoredPassword) -> Option<AttributeList> {
        let is_right = match self {
            Self::None => false,
            Self::Pap(given) => stored.matches(given),
            Self::Chap { id, challenge, response } => {
                digest(id, stored.clear.as_ref()?, challenge).ct_eq(response).into()
            }
            Self::MsChapV2 { challenge, response: [id, response @ ..] } => {
                let (peer_challenge, nt_response) = (&response[1..17], &response[25..]);
                let exchange = Exchange::new(&stored.nt_hash()?, name.as_bytes(), challenge, peer_challenge);
                return bool::from(exchange.response.ct_eq(nt_response)).then(|| ms_chap_success(*id, &exchange));
            }
        };
        is_right.then(AttributeList::default)
    }

    /// The attributes that a reject must have.
    pub fn failure(self) -> AttributeList {
        let mut attributes = AttributeList::default();
        if let Self::MsChapV2 { response: [id, ..], .. } = self {
            let error = [&[*id], mschap::FAILURE.as_bytes()].concat();
            attributes.push_of_vendor(microsoft::VENDOR, microsoft::CHAP_ERROR, &error);
        }
        attributes
    }
}

impl Attempt {
    /// For MAC bypass, `name` is the address, and an empty password stands for that name.
    pub fn new(method: NonEapMethod, name: &str, password: &Secret, random: &mut Random) -> Result<Self, Refusal> {
        let (mut attributes, mut exchange, (id, challenge)) =
            (AttributeList::default(), None, random.random::<(u8, [u8; 16])>());
        let padded = |password: &[u8]| {
            let too_long = || Reason::InvalidMessage.because("a User-Password has at most 128 bytes");
            Cipher::Password.pad(password).ok_or_else(too_long)
        };
        match method {
            NonEapMethod::Pap => attributes.push(Attribute::USER_PASSWORD, &*padded(password.expose())?),
            NonEapMethod::Chap => {
                attributes.push(Attribute::CHAP_PASSWORD, chap_password(id, password, &challenge));
                attributes.push(Attribute::CHAP_CHALLENGE, challenge);
            }
            NonEapMethod::MsChapV2 => {
                let ours = random.random::<[u8; 16]>();
                let made =
                    exchange.insert(Exchange::new(&NtHash::of(password.expose()), name.as_bytes(), &challenge, &ours));
                let response = [&[id, 0][..], &ours, &[0; 8], &made.response].concat();
                attributes.push_of_vendor(microsoft::VENDOR, microsoft::CHAP_CHALLENGE, &challenge);
                attributes.push_of_vendor(microsoft::VENDOR, microsoft::CHAP2_RESPONSE, &response);
            }
            NonEapMethod::Mab => {
                let not_an_address =
                    || Reason::UnknownUser.because(format!("MAC bypass needs a MAC address, not {name}"));
                let address = mac_address(name.as_bytes()).ok_or_else(not_an_address)?;
                let password = Some(password.expose()).filter(|own| !own.is_empty()).unwrap_or(name.as_bytes());
                attributes.push(Attribute::USER_PASSWORD, &*padded(password)?);
                attributes.push_number(Attribute::SERVICE_TYPE, Some(CALL_CHECK));
                attributes.push(Attribute::CALLING_STATION_ID, address.map(|byte| format!("{byte:02X}")).join("-"));
            }
        }
        Ok(Self { attributes, exchange })
    }

    /// Holds the attributes of an accept against our own view. With MS-CHAPv2 the server must prove that it knows the
    /// password, and any keys must be ours.
    pub fn check_accept(&self, accept: Attributes<'_>) -> Result<(), Refusal> {
        let Some(exchange) = &self.exchange else { return Ok(()) };
        let unproven = || Reason::ProtocolError.because("the server accepted MS-CHAPv2 without an MS-CHAP2-Success");
        exchange.check_proof(
            accept.microsoft(microsoft::CHAP2_SUCCESS).and_then(|value| value.get(1..)).ok_or_else(unproven)?,
        )?;
        match accept.keys(MS_CHAP_KEY)? {
            Some(keys) if keys != exchange.key() => Err(Reason::ProtocolError.because(MPPE_KEYS_DIFFER)),
            _ => Ok(()),
        }
    }

    /// What an MS-CHAP-Error in a reject means.
    pub fn explain_reject(reject: Attributes<'_>) -> Option<Refusal> {
        Some(mschap::failure(reject.microsoft(microsoft::CHAP_ERROR)?.get(1..)?))
    }
}

/// The value of a CHAP-Password (RFC 2865 §5.3).
pub fn chap_password(id: u8, password: &Secret, challenge: &[u8]) -> Vec<u8> {
    [&[id][..], &digest(id, password, challenge)].concat()
}

/// Whether a request without EAP is a login: it has a password, or asks about a MAC address.
pub fn is_login(request: Attributes<'_>) -> bool {
    !matches!(Proof::read(request), Ok(Proof::None)) || request.number(Attribute::SERVICE_TYPE) == Some(CALL_CHECK)
}

/// The name that a request without EAP is about. RFC 2865 §5.6: a Call-Check may name only its station.
pub fn user_name(request: Attributes<'_>) -> Option<&[u8]> {
    let is_call_check = || request.number(Attribute::SERVICE_TYPE) == Some(CALL_CHECK);
    request.get(Attribute::USER_NAME).or_else(|| request.get(Attribute::CALLING_STATION_ID).filter(|_| is_call_check()))
}

fn ms_chap_success(id: u8, exchange: &Exchange) -> AttributeList {
    let mut attributes = AttributeList::default();
    attributes.push_of_vendor(
        microsoft::VENDOR,
        microsoft::CHAP2_SUCCESS,
        &[&[id], exchange.proof().as_bytes()].concat(),
    );
    attributes.push_keys(&exchange.key());
    for (kind, value) in ENCRYPTION {
        attributes.push_of_vendor(microsoft::VENDOR, kind, &value.to_be_bytes());
    }
    attributes
}
