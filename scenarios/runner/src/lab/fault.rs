//! Decides what the wire does to each message, and makes the changes that a fault asks for.

use std::time::Duration;

use bytes::Bytes;
use panalab_common::config::At;
use panalab_common::{Random, diameter, pana, radius};
use rand::{RngExt, SeedableRng};
use toml::Value;

use super::journal::{Fate, Way};
use crate::lens::Lens;
use crate::scenario::format::{Fault, Protocol};
use crate::scenario::vocabulary;

/// How long a reordered message is held back.
const HOLD_BACK: Duration = Duration::from_millis(60);

struct Active {
    fault: At<Fault>,
    /// One for each direction, so that a seed gives each the same fates whatever the other does.
    randoms: [Random; 2],
    matched: usize,
    struck: bool,
    healed: bool,
}

pub struct Faults {
    all: Vec<Active>,
    seeds: Random,
}

/// What becomes of one message.
pub struct Passage {
    pub bytes: Bytes,
    pub fate: Fate,
    pub delay: Duration,
    /// More delay, which later messages do not wait for.
    pub held_back: Duration,
}

impl Faults {
    pub fn new(seed: u64) -> Self {
        Self { all: Vec::new(), seeds: Random::seed_from_u64(seed) }
    }

    pub fn add(&mut self, fault: &At<Fault>) {
        let randoms = [(); 2].map(|()| Random::seed_from_u64(self.seeds.random()));
        self.all.push(Active { fault: fault.clone(), randoms, matched: 0, struck: false, healed: false });
    }

    pub fn heal(&mut self) {
        self.all.iter_mut().for_each(|active| active.healed = true);
    }

    pub fn is_any_active(&self) -> bool {
        self.all.iter().any(|active| !active.healed)
    }

    pub fn partitions(&self, way: &Way) -> bool {
        self.all.iter().any(|active| active.fault.partition && active.covers(way))
    }

    /// Faults that were aimed at a message and never met it. The scenario then did not show what it claims to.
    pub fn unused(&self) -> impl Iterator<Item = &At<Fault>> {
        let is_aimed = |fault: &Fault| fault.message.is_some() || fault.nth.is_some() || alters(fault);
        self.all.iter().filter(move |active| !active.struck && is_aimed(&active.fault)).map(|active| &active.fault)
    }

    /// Without a lens the bytes are TLS, which only delay and partition can touch.
    pub fn apply(&mut self, way: &Way, bytes: Bytes, lens: Option<&Lens>) -> Passage {
        let mut passage = Passage { bytes, fate: Fate::default(), delay: Duration::ZERO, held_back: Duration::ZERO };
        for active in self.all.iter_mut().filter(|active| active.covers(way)) {
            match lens {
                Some(lens) => active.strike(way, lens, &mut passage),
                None if active.fault.message.is_none() => {
                    passage.delay += active.fault.delay.map_or(Duration::ZERO, |time| time.0)
                }
                None => {}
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
        let Fault { link, from, to, .. } = &*self.fault;
        let is = |wanted: &Option<At<String>>, node: &str| wanted.as_ref().is_none_or(|wanted| **wanted == node);
        !self.healed && link.as_ref().is_none_or(|link| way.is_on(link)) && is(from, &way.from) && is(to, &way.to)
    }

    fn strike(&mut self, way: &Way, lens: &Lens, passage: &mut Passage) {
        let fault = &*self.fault;
        if fault
            .message
            .as_ref()
            .is_some_and(|pattern| !vocabulary::matches(pattern, &lens.explain(way.protocol, &passage.bytes)))
        {
            return;
        }
        let altered = alter(fault, way.protocol, &passage.bytes, lens);
        if alters(fault) && altered.is_none() {
            return;
        }
        self.matched += 1;
        if fault.nth.is_some_and(|nth| nth.get() != self.matched) {
            return;
        }
        self.struck = true;
        if let Some((bytes, how)) = altered {
            passage.fate.original.get_or_insert(std::mem::replace(&mut passage.bytes, bytes));
            passage.fate.altered = Some(how);
        }
        let random = &mut self.randoms[usize::from(way.toward_listener)];
        let [lost, duplicated, reordered] =
            [fault.loss, fault.duplicate, fault.reorder].map(|chance| random.random_bool(chance));
        passage.fate.lost |= lost || fault.drop || (fault.partition && way.protocol != Protocol::Diameter);
        passage.fate.held |= fault.partition && way.protocol == Protocol::Diameter;
        passage.fate.duplicated |= duplicated;
        passage.fate.delayed |= reordered || fault.delay.is_some();
        passage.delay += fault.delay.map_or(Duration::ZERO, |time| time.0);
        passage.held_back += HOLD_BACK * u32::from(reordered);
    }
}

fn alters(fault: &Fault) -> bool {
    fault.flip.is_some() || fault.remove.is_some() || !fault.set.is_empty()
}

/// The changed message and what was done to it, if it has all that the fault aims at.
fn alter(fault: &Fault, protocol: Protocol, original: &Bytes, lens: &Lens) -> Option<(Bytes, String)> {
    let message = alters(fault).then(|| lens.explain(protocol, original))?;
    let place = |path: &str| message.find(path).first()?.position(original);
    let (mut bytes, mut changes) = (original.to_vec(), Vec::new());
    if let Some(path) = &fault.flip {
        *bytes.get_mut(place(path)?.last()?)? ^= 0xff;
        changes.push(format!("a byte of {path} flipped"));
    }
    for (path, value) in &fault.set {
        let place = place(path)?;
        let data = match value {
            Value::Integer(number) => number.to_be_bytes().get(size_of::<i64>().checked_sub(place.len())?..)?.to_vec(),
            other => {
                let (text, name) = (other.as_str()?, &message.find(path).first()?.name);
                let typed = match protocol {
                    Protocol::Diameter => {
                        lens.dictionary.avp_named(name).and_then(|avp| lens.dictionary.encode(avp.id, text))
                    }
                    Protocol::Radius => lens.radius.named(name).and_then(|definition| definition.encode(text)),
                    _ => None,
                };
                hex::decode(text).ok().into_iter().chain(typed).find(|data| data.len() == place.len())?
            }
        };
        bytes.get_mut(place)?.copy_from_slice(&data);
        changes.push(format!("{path} overwritten"));
    }
    if let Some(name) = &fault.remove {
        bytes = remove(name, protocol, &bytes, lens).filter(|shorter| shorter.len() < bytes.len())?;
        changes.push(format!("{name} removed"));
    }
    Some((bytes.into(), changes.join(", ")))
}

fn remove(name: &str, protocol: Protocol, bytes: &[u8], lens: &Lens) -> Option<Vec<u8>> {
    match protocol {
        Protocol::Pana => {
            let message = pana::message::Message::parse(bytes).ok()?;
            let kept = message.avps().filter(|avp| !avp.code.to_string().eq_ignore_ascii_case(name));
            Some(kept.fold(pana::message::Builder::new(message.header), pana::message::Builder::avp).finish())
        }
        Protocol::Diameter => {
            let message = diameter::Message::parse(Bytes::copy_from_slice(bytes))?;
            let is_named = |id: diameter::AvpId| {
                [lens.dictionary.name(id), id.to_string()].iter().any(|own| own.eq_ignore_ascii_case(name))
            };
            let kept = message.avps().filter(|avp| !is_named(avp.id));
            Some(diameter::Builder::new(&lens.dictionary, message.header).avps(kept).finish().bytes().to_vec())
        }
        Protocol::Radius => {
            let packet = radius::Packet::parse(bytes).ok()?;
            let mut shorter = [&[packet.code.0, packet.id, 0, 0], &packet.authenticator[..]].concat();
            let kept = packet.attributes.filter(|(kind, _)| Some(*kind) != radius::Attribute::named(name));
            kept.for_each(|(kind, value)| kind.write(value, &mut shorter));
            let length = u16::try_from(shorter.len()).ok()?;
            shorter[2..4].copy_from_slice(&length.to_be_bytes());
            Some(shorter)
        }
        Protocol::Eapol | Protocol::Mobility => None,
    }
}
