//! The peer's side of PEAP.

use super::tlv::{self, Binding, Sender, Tlvs};
use super::{Cryptobinding, Settings, keys, send, unexpected, whole};
use crate::Random;
use crate::eap::method::tls::{self, COMMITMENT, PeerInside, Tunnel};
use crate::eap::method::{Decision, Inner, Login, inner};
use crate::eap::peer::Peer;
use crate::eap::{Code, Keys, Packet, Type};
use crate::pki::Version;
use crate::refusal::{Reason, Refusal};

pub fn peer(client: &tls::Client, login: Login, settings: Settings, random: &mut Random) -> Result<tls::Peer, Refusal> {
    let unfit = || Reason::MethodNotAllowed.because(format!("PEAP cannot carry {}", login.inner));
    let peer = login.peer(random).filter(|_| login.inner.fits(Type::PEAP)).ok_or_else(unfit)?;
    let inside = Supplicant { settings, version: 0, inner: login.inner, peer, is_asked: false, is_bound: false };
    tls::Peer::new(client, Box::new(inside))
}

struct Supplicant {
    settings: Settings,
    version: u8,
    inner: Inner,
    peer: Peer,
    /// The server has begun the inner conversation.
    is_asked: bool,
    is_bound: bool,
}

impl Supplicant {
    fn is_skipped(&self, tunnel: &Tunnel) -> bool {
        tunnel.is_resumed() && !self.is_asked
    }

    /// The server's word is not enough: MS-CHAPv2 must have proven it too.
    fn check_success(&self, tunnel: &Tunnel) -> Result<Keys, Refusal> {
        if !self.peer.accepts_success(None) && !self.is_skipped(tunnel) {
            return Err(unexpected("the server claims success before the inner method has finished"));
        }
        keys(tunnel)
    }

    fn rejection(&self) -> Refusal {
        Reason::AuthenticationRejected.because(self.rejection_hint())
    }

    /// The keys, and the TLVs that confirm them.
    fn conclude(&mut self, tunnel: &Tunnel, data: &[u8]) -> Result<(Keys, Vec<u8>), Refusal> {
        let tlvs = Tlvs::parse(data)?;
        let keys = if tlvs.is_success { self.check_success(tunnel)? } else { return Err(self.rejection()) };
        match (tlvs.binding, self.settings.cryptobinding) {
            (None, Cryptobinding::Required) => Err(unexpected("the server offers no cryptobinding, and we require it")),
            (None, _) | (_, Cryptobinding::Off) => Ok((keys, tlv::SUCCESS.into())),
            (Some(theirs), _) => {
                let binding = Binding::new(tunnel, self.peer.keys().map(|keys| &keys.msk), self.is_skipped(tunnel))?;
                let ours = binding.tlv(Sender::Peer, binding.check(Sender::Server, theirs)?);
                self.is_bound = true;
                Ok((binding.keys(keys), [&tlv::SUCCESS[..], &ours].concat()))
            }
        }
    }
}

impl PeerInside for Supplicant {
    fn kind(&self) -> Type {
        Type::PEAP
    }

    fn choose_version(&mut self, offered: u8) -> u8 {
        self.version = offered.min(self.settings.highest());
        self.version
    }

    fn take(&mut self, tunnel: &mut Tunnel, id: u8, data: &[u8]) -> Result<Decision, Refusal> {
        if let [] | COMMITMENT = data {
            // RFC 9427 §4: a resumed session may end here.
            let is_confirmed = data == COMMITMENT || tunnel.version() == Version::Tls12;
            let may_end =
                is_confirmed && self.is_skipped(tunnel) && self.settings.cryptobinding != Cryptobinding::Required;
            return Ok(if may_end && !self.is_bound {
                Decision::Success(Some(keys(tunnel)?))
            } else {
                Decision::Undecided
            });
        }
        let request = whole(self.version, Code::REQUEST, id, data);
        match Packet::parse(&request) {
            Ok(Packet::Success { .. }) => Ok(Decision::Success(Some(self.check_success(tunnel)?))),
            Ok(Packet::Failure { .. }) => tunnel.write(&request).and(Err(self.rejection())),
            Ok(Packet::Request { id, kind: kind @ Type::TLV, data }) => {
                let concluded = self.conclude(tunnel, data);
                let data = concluded.as_ref().map_or(&tlv::FAILURE[..], |(_, tlvs)| tlvs);
                tunnel.write(&Packet::Response { id, kind, data }.to_bytes())?;
                concluded.map(|(keys, _)| Decision::Success(Some(keys)))
            }
            _ => {
                self.is_asked = true;
                send(tunnel, self.version, &zeroize::Zeroizing::new(inner::respond(&mut self.peer, &request)?))?;
                self.peer.failure().map_or(Ok(Decision::Undecided), |refusal| Err(refusal.clone()))
            }
        }
    }

    fn details(&self) -> Vec<String> {
        let bound = self.is_bound.then(|| "cryptobinding".into());
        [format!("version {}", self.version), self.inner.to_string()].into_iter().chain(bound).collect()
    }

    fn rejection_hint(&self) -> &'static str {
        match self.is_asked {
            true => {
                "we were refused after what we sent in the tunnel; the password, the name or the inner method is probably wrong, and if not, the log of the server or of the NAS has the cause"
            }
            false => "PEAP was ended without an alert; the log of the server or of the NAS has the cause",
        }
    }
}
