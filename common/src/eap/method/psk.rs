//! EAP-PSK (RFC 4764): four messages, and one key of sixteen bytes.

use aes::Aes128;
use aes::cipher::{BlockCipherEncrypt, KeyInit};
use cmac::{Cmac, Mac};
use eax::Eax;
use eax::aead::AeadInOut;
use rand::RngExt;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::{CredentialKind, Decision, Lookup, Method, PeerMethod, Proven, ServerMethod, ServerStep};
use crate::Random;
use crate::eap::{Code, Keys, Packet, Type};
use crate::refusal::{Reason, Refusal};
use crate::secret::Secret;
use crate::wire::Reader;

pub(super) const METHOD: Method = Method {
    kind: Type::PSK,
    keyword: "psk",
    credential: CredentialKind::PreSharedKey,
    uses_tls: false,
    carries_name: true,
    new_peer: |client, random| {
        let key =
            pre_shared_key(client.password()?.expose()).map_err(|fault| Reason::MethodNotAllowed.because(fault))?;
        Ok(Box::new(Peer::new(client.identity, key, random)))
    },
    new_server: |context| Ok(Box::new(Server::new(context.server_id(), context.lookup()))),
};

/// The length of the pre-shared key.
pub const KEY_LENGTH: usize = 16;
/// The longest ID_S and ID_P (§5.1).
pub const MAX_NAME: usize = 966;

// The first byte in the protected channel (§5.3, §6.1).
const RESULT: u8 = 0xc0;
const CONTINUE: u8 = 0x40;
const DONE_SUCCESS: u8 = 0x80;
const DONE_FAILURE: u8 = 0xc0;
const EXTENSION: u8 = 0x20;

type Block = [u8; 16];

/// Reads a key as people write it: 32 hex digits, or a text of 16 bytes.
pub fn pre_shared_key(text: &[u8]) -> Result<Secret, &'static str> {
    let digits = Zeroizing::new(text.iter().copied().filter(|byte| !b" :".contains(byte)).collect::<Vec<_>>());
    let mut key = Zeroizing::new([0; KEY_LENGTH]);
    match hex::decode_to_slice(digits.strip_prefix(b"0x").unwrap_or(&digits), &mut *key) {
        Ok(()) => Ok(Secret::new(&*key)),
        Err(_) if text.len() == KEY_LENGTH => Ok(Secret::new(text)),
        Err(_) => Err("the key of EAP-PSK is 32 hex digits, or a text of 16 bytes"),
    }
}

/// One message: its number from 0 to 3, RAND_S, and the rest.
pub(in crate::eap) fn split(data: &[u8]) -> Option<(u8, &Block, &[u8])> {
    let (flags, rest) = data.split_first()?;
    rest.split_first_chunk().map(|(server_random, rest)| (flags >> 6, server_random, rest))
}

/// What both ends know after the second message.
struct Session {
    server_random: Block,
    peer_mac: Block,
    server_mac: Block,
    channel: Eax<Aes128>,
    keys: Keys,
}

impl Session {
    /// §3.1 and §3.2. The server's name and random come first.
    fn new(key: &Secret, names: [&[u8]; 2], randoms: [Block; 2]) -> Result<Self, Refusal> {
        let key = Block::try_from(key.expose()).map(Zeroizing::new);
        let key = key.map_err(|_| Reason::MethodNotAllowed.because("EAP-PSK needs a key of 16 bytes"))?;
        let [authentication, derivation] = &*expand::<2>(&key, [0; 16]);
        let mac = |parts: &[&[u8]]| -> Block {
            parts
                .iter()
                .fold(Cmac::<Aes128>::new(authentication.into()), Mac::chain_update)
                .finalize()
                .into_bytes()
                .into()
        };
        let material = expand::<9>(derivation, randoms[1]);
        Ok(Self {
            server_random: randoms[0],
            peer_mac: mac(&[names[1], names[0], &randoms[0], &randoms[1]]),
            server_mac: mac(&[names[0], &randoms[1]]),
            channel: Eax::new(&material[0].into()),
            keys: Keys {
                msk: Secret::new(material[1..5].as_flattened()),
                emsk: Secret::new(material[5..].as_flattened()),
                session_id: [&[Type::PSK.0][..], &randoms[1], &randoms[0]].concat(),
            },
        })
    }

    /// A message that ends in the protected channel, which also covers the EAP header (§3.3).
    fn seal(&self, (code, id): (Code, u8), number: u8, before: &[u8], nonce: u32, plain: &[u8]) -> Vec<u8> {
        let mut data =
            [&[number << 6][..], &self.server_random, before, &nonce.to_be_bytes(), &[0; 16], plain].concat();
        let (header, start) = (header(code, id, &data), data.len() - plain.len());
        let (clear, text) = data.split_at_mut(start);
        if let Ok(tag) = self.channel.encrypt_inout_detached(&widen(nonce).into(), &header, text.into()) {
            clear[start - 16..].copy_from_slice(&tag);
        }
        data
    }

    fn open(&self, (code, id): (Code, u8), data: &[u8], channel: &[u8], nonce: u32) -> Option<Vec<u8>> {
        let mut reader = Reader::new(channel);
        let (_, tag) = (reader.u32().filter(|given| *given == nonce)?, reader.array::<16>()?);
        let (mut text, header) = (reader.rest().to_vec(), header(code, id, data));
        self.channel
            .decrypt_inout_detached(&widen(nonce).into(), &header, text.as_mut_slice().into(), &tag.into())
            .ok()?;
        Some(text).filter(|text| !text.is_empty())
    }
}

/// AES in the modified counter mode.
fn expand<const N: usize>(key: &Block, input: Block) -> Zeroizing<[Block; N]> {
    let cipher = Aes128::new(key.into());
    let encrypt = |block: Block| -> Block {
        let mut block = block.into();
        cipher.encrypt_block(&mut block);
        block.into()
    };
    let start = u128::from_be_bytes(encrypt(input));
    Zeroizing::new(std::array::from_fn(|index| encrypt((start ^ (index as u128 + 1)).to_be_bytes())))
}

fn widen(nonce: u32) -> Block {
    u128::from(nonce).to_be_bytes()
}

fn header(code: Code, id: u8, data: &[u8]) -> Vec<u8> {
    let length = u16::try_from(Packet::TYPED_HEADER + data.len()).unwrap_or(u16::MAX).to_be_bytes();
    [&[code.0, id, length[0], length[1], Type::PSK.0][..], data.get(..17).unwrap_or_default()].concat()
}

/// The side that answers.
pub struct Peer {
    name: String,
    key: Secret,
    random: Block,
    session: Option<Session>,
    /// That of the server's next protected message.
    nonce: u32,
    ignored_because: Option<&'static str>,
    decision: Decision,
}

impl Peer {
    pub fn new(name: &str, key: Secret, random: &mut Random) -> Self {
        Self {
            name: name.into(),
            key,
            random: random.random(),
            session: None,
            nonce: 0,
            ignored_because: None,
            decision: Decision::Undecided,
        }
    }
}

impl PeerMethod for Peer {
    fn kind(&self) -> Type {
        Type::PSK
    }

    /// §8.8: a message that fails its check is discarded, so a forged one cannot end the login.
    fn process(&mut self, id: u8, data: &[u8]) -> Option<Vec<u8>> {
        self.ignored_because = None;
        let (number, server_random, rest) = split(data).filter(|_| matches!(self.decision, Decision::Undecided))?;
        let Some(session) = &self.session else {
            let names = [Some(rest).filter(|_| number == 0)?, self.name.as_bytes()];
            let session = self.session.insert(Session::new(&self.key, names, [*server_random, self.random]).ok()?);
            return Some(
                [&[1 << 6][..], server_random, &self.random, &session.peer_mac, self.name.as_bytes()].concat(),
            );
        };
        let channel = match (number, self.nonce) {
            (2, 0) => {
                let (mac, channel) = rest.split_at_checked(16)?;
                if !bool::from(mac.ct_eq(&session.server_mac)) {
                    self.ignored_because =
                        Some("its EAP-PSK MAC_S is wrong: the server has another key, or the message was altered");
                    return None;
                }
                channel
            }
            (3, 2) => rest,
            _ => return None,
        };
        let Some(said) = session.open((Code::REQUEST, id), data, channel, self.nonce) else {
            self.ignored_because = Some("the tag or the nonce of its EAP-PSK protected channel is wrong");
            return None;
        };
        let (flags, extension) = said.split_first()?;
        // §6.2: an extension that we do not know is answered empty, and may take one more round.
        let extension = extension.get(..1).filter(|_| flags & EXTENSION != 0);
        let result = match flags & RESULT {
            CONTINUE if self.nonce == 0 && extension.is_some() => CONTINUE,
            DONE_SUCCESS => {
                self.decision = Decision::Success(Some(session.keys.clone()));
                DONE_SUCCESS
            }
            _ => {
                let text = "the server knows our EAP-PSK key, and refused us all the same";
                self.decision = Decision::Failure(Reason::AuthorizationRejected.because(text));
                DONE_FAILURE
            }
        };
        let answer = [&[result | extension.map_or(0, |_| EXTENSION)], extension.unwrap_or_default()].concat();
        self.nonce += 2;
        Some(session.seal((Code::RESPONSE, id), 3, &[], self.nonce - 1, &answer))
    }

    fn decision(&self) -> &Decision {
        &self.decision
    }

    fn ignored_because(&self) -> Option<&'static str> {
        self.ignored_because
    }

    fn is_accepted(&self) -> bool {
        matches!(self.decision, Decision::Success(_))
    }

    fn rejection_hint(&self) -> &'static str {
        "we were refused after our EAP-PSK response; the key or the identity is probably wrong, and if not, the log of the server or of the NAS has the cause"
    }
}

/// The side that begins. The user is the one that the peer names in its first answer, whatever the EAP identity.
pub struct Server {
    name: Box<str>,
    lookup: Lookup,
    random: Block,
    session: Option<Box<(String, Session)>>,
    announces_names: bool,
    /// The second message, while the server fetches the user that it names.
    waiting: Vec<u8>,
}

impl Server {
    /// `name` is ID_S.
    pub fn new(name: &str, lookup: Lookup) -> Self {
        Self { name: name.into(), lookup, random: [0; 16], session: None, announces_names: false, waiting: Vec::new() }
    }
}

impl ServerMethod for Server {
    fn announce_names(&mut self) {
        self.announces_names = true;
    }

    fn resume(&mut self, id: u8) -> Result<ServerStep, Refusal> {
        let data = std::mem::take(&mut self.waiting);
        self.process(id, &data)
    }

    fn start(&mut self, _id: u8, random: &mut Random) -> Vec<u8> {
        self.random = random.random();
        [&[0][..], &self.random, self.name.as_bytes()].concat()
    }

    fn process(&mut self, id: u8, data: &[u8]) -> Result<ServerStep, Refusal> {
        let message = split(data).filter(|(_, random, _)| **random == self.random);
        match (message, self.session.as_deref()) {
            (Some((1, _, rest)), None) => {
                let mut reader = Reader::new(rest);
                let (Some(theirs), Some(mac)) = (reader.array(), reader.take(16)) else {
                    return Ok(ServerStep::Ignore);
                };
                let name = String::from_utf8_lossy(reader.rest());
                if std::mem::take(&mut self.announces_names) {
                    self.waiting = data.to_vec();
                    return Ok(ServerStep::FindUser(name.into_owned()));
                }
                let account = (self.lookup)(&name)?;
                let keyless = || Reason::MethodNotAllowed.because(format!("{} has no EAP-PSK key", account.name));
                let key = account.password.clear.as_ref().ok_or_else(keyless)?;
                let session = Session::new(key, [self.name.as_bytes(), reader.rest()], [self.random, theirs])?;
                if !bool::from(mac.ct_eq(&session.peer_mac)) {
                    return Err(Reason::WrongPassword.because(format!("{} has another EAP-PSK key", account.name)));
                }
                let next = (Code::REQUEST, id.wrapping_add(1));
                let request = session.seal(next, 2, &session.server_mac, 0, &[DONE_SUCCESS]);
                self.session = Some(Box::new((account.name, session)));
                Ok(ServerStep::Request(request))
            }
            (Some((3, _, channel)), Some((name, session))) => {
                match session.open((Code::RESPONSE, id), data, channel, 1).as_deref() {
                    Some([flags, ..]) if flags & (RESULT | EXTENSION) == DONE_SUCCESS => {
                        let (name, keys) = (Some(name.clone()), Some(session.keys.clone()));
                        Ok(ServerStep::Success(Proven { name, keys, ..Proven::default() }))
                    }
                    Some(_) => Err(Reason::ProtocolError.because(format!("{name} did not end EAP-PSK in success"))),
                    None => Ok(ServerStep::Ignore),
                }
            }
            _ => Ok(ServerStep::Ignore),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::eap::method::Account;

    /// The exchange between CPANA and OpenPANA in `tests/vectors/pana-cpac-openpaa-psk.json`.
    #[test]
    fn both_sides_say_what_cpana_and_openpana_said() {
        let [first, second, third, fourth, msk] = [
            "0040a4ab51491ce24a0a247cb3f20b26d0686f7374617064",
            "4040a4ab51491ce24a0a247cb3f20b26d0ebdaf20e43d3cb5a9e67d339ad8cfbb04bebfb20e51bdb5876e3a3597e8121407573657231",
            "8040a4ab51491ce24a0a247cb3f20b26d0ec70c306d815fc283835acabf6e9ce6f00000000ccab6d94d3c56b4ff2dec43f53485cbd09",
            "c040a4ab51491ce24a0a247cb3f20b26d00000000125231a8518ec36ab549ef5d88988e675d6",
            "0be85620a0e808bdee49b89cb26f479467475e24b49307452a73895fa9bd3299\
             c246d65572a2237c6780dfe1087fca96bd08ef6f251bed0fbfe72f9da426e7f9",
        ]
        .map(|text| hex::decode(text).unwrap());
        let key = Secret::new(b"SecretPassphrase");
        let random = second[17..33].try_into().unwrap();
        let mut peer = Peer { random, ..Peer::new("user1", key.clone(), &mut rand::SeedableRng::seed_from_u64(1)) };
        assert_eq!(peer.process(0xaa, &first).as_ref(), Some(&second));
        assert_eq!(peer.process(0xac, &third), None);
        assert_eq!(peer.process(0xab, &third).as_ref(), Some(&fourth));
        assert!(matches!(peer.decision(), Decision::Success(Some(keys)) if keys.msk.expose() == msk));

        let lookup = Arc::new(move |name: &str| {
            Ok(Account {
                name: name.into(),
                password: crate::eap::method::StoredPassword::in_clear(key.clone()),
                inner: Vec::new(),
            })
        });
        let mut server = Server { random: first[1..17].try_into().unwrap(), ..Server::new("hostapd", lookup) };
        assert!(matches!(server.process(0xaa, &second), Ok(ServerStep::Request(ours)) if ours == third));
        let Ok(ServerStep::Success(proven)) = server.process(0xab, &fourth) else { panic!("no success") };
        assert_eq!(proven.keys.unwrap().msk.expose(), msk);
    }
}
