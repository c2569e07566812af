//! Decides what the wire does to each message.

mod insertion;
mod signatures;

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use insertion::Insertions;
use panalab_common::Random;
use panalab_common::config::At;
use panalab_common::radius::SharedSecret;
use panalab_common::secret::Secret;
use rand::{RngExt, SeedableRng};
use signatures::Signatures;

use super::journal::{Fate, Way};
use crate::lens::Lens;
use crate::scenario::fault::Fault;
use crate::scenario::format::Protocol;
use crate::script::draft::eap::{EapPacket, Relation};
use crate::script::{CompiledFault, Mistake, ParsedMessage, Scope, Signer, Values};

/// How long a reordered message is held back.
const HOLD_BACK: Duration = Duration::from_millis(60);

struct Active {
    fault: Rc<CompiledFault>,
    /// The values that the steps had when the fault was added.
    values: Values,
    /// Why a template of the fault last had no value.
    mistake: Option<Mistake>,
    /// One for each direction, so that a seed gives each the same fates whatever the other does.
    randoms: [Random; 2],
    matched: usize,
    struck: bool,
    healed: bool,
}

pub struct Faults {
    all: Vec<Active>,
    seeds: Random,
    pub signatures: Signatures,
    insertions: Insertions,
}

/// What becomes of one message.
pub struct Passage {
    pub bytes: Bytes,
    pub fate: Fate,
    pub delay: Duration,
    /// More delay, which later messages do not wait for.
    pub held_back: Duration,
    /// A message that an inserted EAP packet has kept waiting, and that now follows on this way.
    pub released: Option<(Way, Bytes)>,
}

impl Default for Faults {
    fn default() -> Self {
        Self::new(0)
    }
}

impl Faults {
    pub fn new(seed: u64) -> Self {
        let (all, signatures, insertions) = Default::default();
        Self { all, seeds: Random::seed_from_u64(seed), signatures, insertions }
    }

    pub fn add(&mut self, fault: &Rc<CompiledFault>, values: &Values) {
        let randoms = [(); 2].map(|()| Random::seed_from_u64(self.seeds.random()));
        let (fault, values) = (fault.clone(), values.clone());
        self.all.push(Active { fault, values, mistake: None, randoms, matched: 0, struck: false, healed: false });
    }

    pub fn heal(&mut self) {
        self.all.iter_mut().for_each(|active| active.healed = true);
    }

    pub fn is_any_active(&self) -> bool {
        self.all.iter().any(|active| !active.healed)
    }

    pub fn partitions(&self, way: &Way) -> bool {
        self.all.iter().any(|active| active.fault.keys.partition && active.covers(way))
    }

    /// Faults that were aimed at a message and never met it. The scenario then did not show what it claims to.
    pub fn unused(&self) -> impl Iterator<Item = (&At<Fault>, Option<&Mistake>)> {
        let unused =
            self.all.iter().filter(|active| !active.struck).map(|active| (&active.fault.keys, active.mistake.as_ref()));
        unused.filter(|(fault, _)| fault.picks_messages() || fault.changes_messages())
    }

    /// Without a lens the bytes are TLS, which only delay and partition can touch.
    pub fn apply(&mut self, way: &Way, bytes: Bytes, lens: Option<&Lens>) -> Passage {
        let (fate, delay, held_back, released) = Default::default();
        let mut passage = Passage { bytes, fate, delay, held_back, released };
        let covering = self.all.iter_mut().filter(|active| active.covers(way));
        let Some(lens) = lens else {
            let blind = covering.map(|active| &active.fault.keys).filter(|fault| !fault.picks_messages());
            passage.delay = blind.filter_map(|fault| fault.delay).map(|time| time.0).sum();
            return passage;
        };
        passage.released = self.insertions.release(way, &passage.bytes, lens);
        if passage.released.is_some() {
            passage.fate.lost = true;
            return passage;
        }
        let signer = self.signatures.follow(way, &mut passage.bytes, lens);
        for active in covering {
            if active.strike(way, (lens, signer.as_ref()), &mut passage, &mut self.insertions) && active.fault.signs() {
                self.signatures.note_signed_again(way, &passage.bytes);
            }
        }
        passage
    }
}

impl Passage {
    /// How many times it arrives.
    pub fn copies(&self) -> usize {
        if self.fate.lost { 0 } else { 1 + usize::from(self.fate.duplicated) }
    }
}

impl Active {
    fn covers(&self, way: &Way) -> bool {
        let Fault { link, from, to, .. } = &*self.fault.keys;
        let is = |wanted: &Option<At<String>>, node: &str| wanted.as_ref().is_none_or(|wanted| **wanted == node);
        !self.healed && link.as_ref().is_none_or(|link| way.is_on(link)) && is(from, &way.from) && is(to, &way.to)
    }

    /// Returns whether the fault has struck, and the message is still on its way.
    fn strike(
        &mut self,
        way: &Way,
        (lens, signer): (&Lens, Option<&Signer>),
        passage: &mut Passage,
        insertions: &mut Insertions,
    ) -> bool {
        let (compiled, message) = (&*self.fault, [ParsedMessage::new(way.protocol, passage.bytes.clone())]);
        let (fault, [real]) = (&*compiled.keys, &message);
        let own_signer = fault.secret.as_ref().filter(|_| way.protocol == Protocol::Radius).and_then(|secret| {
            let request = if real.is_request() { None } else { Some(signer?.request?) };
            Some(Signer { secret: SharedSecret::new(Secret::new(secret.as_bytes())), request })
        });
        let signer = own_signer.as_ref().or(signer);
        let scope = Scope {
            lens,
            values: &self.values,
            previous: None,
            number: self.matched as u64 + 1,
            row: None,
            messages: &message,
        };
        let is_picked = fault.message.as_ref().is_none_or(|pattern| real.is(pattern, lens))
            && (compiled.fits_size)(real.bytes.len())
            && compiled.when.hold(real, scope);
        if !is_picked || compiled.signs() && way.protocol == Protocol::Radius && signer.is_none() {
            return false;
        }
        let changes = || {
            let altered =
                compiled.alteration.as_ref().map(|alteration| alteration.apply(real, signer, scope)).transpose()?;
            let packet =
                |packet: &EapPacket| real.eap().map(|own| packet.compose(&own, Relation::Precedes, scope)).transpose();
            Ok((altered, compiled.insertion.as_ref().map(packet).transpose()?))
        };
        // The fault passes over a message that lacks what it aims at.
        let (altered, inserted) = match changes() {
            Ok((Some(None), _) | (_, Some(None))) => return false,
            Ok((altered, inserted)) => (altered.flatten(), inserted.flatten()),
            Err(mistake) => {
                self.mistake = Some(mistake);
                return false;
            }
        };
        self.matched += 1;
        if fault.nth.is_some_and(|nth| nth.get() != self.matched) {
            return false;
        }
        if let Some((bytes, how)) = altered {
            passage.fate.original.get_or_insert(std::mem::replace(&mut passage.bytes, bytes));
            passage.fate.altered = Some(how);
        }
        if inserted.is_some_and(|packet| insertions.insert(way, &packet, (lens, signer), passage).is_none()) {
            return false;
        }
        self.struck = true;
        let random = &mut self.randoms[usize::from(way.toward_listener)];
        let [lost, duplicated, reordered] =
            [fault.loss, fault.duplicate, fault.reorder].map(|chance| random.random_bool(chance));
        passage.fate.lost |= lost || fault.drop || (fault.partition && way.protocol != Protocol::Diameter);
        passage.fate.held |= fault.partition && way.protocol == Protocol::Diameter;
        passage.fate.duplicated |= duplicated;
        passage.fate.delayed |= reordered || fault.delay.is_some();
        passage.delay += fault.delay.map_or(Duration::ZERO, |time| time.0);
        passage.held_back += HOLD_BACK * u32::from(reordered);
        !passage.fate.inserted
    }
}
