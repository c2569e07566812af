//! What an operator follows on a running server: traces, and the metrics of exchanges. Until one is wanted, a message
//! costs only the check of a flag.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use prometheus_client::registry::Registry;
use serde_json::Value;
use tokio::sync::mpsc;

use super::exchanges::Exchanges;
use super::observer::{Direction, Protocol};
use super::trace::{Clues, Trace};
use crate::diameter::{self, Dictionary};
use crate::explain::{Explanation, Secrets};
use crate::{eapol, pana, radius};

const MAX_TRACES: usize = 8;

#[derive(Default)]
pub(super) struct Watch {
    is_active: AtomicBool,
    watchers: Mutex<Watchers>,
}

#[derive(Default)]
struct Watchers {
    exchanges: Option<Exchanges>,
    traces: Vec<Trace>,
    /// It says which attributes are secret. Default: the standard one.
    radius_dictionary: Option<Arc<radius::Dictionary>>,
}

impl Watch {
    #[inline]
    pub fn is_active(&self) -> bool {
        self.is_active.load(Ordering::Relaxed)
    }

    pub fn measure_exchanges(&self) {
        self.lock().exchanges.get_or_insert_default();
        self.is_active.store(true, Ordering::Relaxed);
    }

    pub fn use_radius_dictionary(&self, dictionary: &Arc<radius::Dictionary>) {
        self.lock().radius_dictionary = Some(dictionary.clone());
    }

    pub fn register_metrics(&self, registry: &mut Registry) {
        self.lock().exchanges.iter().for_each(|exchanges| exchanges.register(registry));
    }

    /// The trace ends when its receiver is dropped.
    pub fn trace(&self, who: String) -> Result<mpsc::Receiver<Value>, String> {
        let (mut watchers, (trace, rows)) = (self.lock(), Trace::new(who));
        if watchers.traces.len() == MAX_TRACES {
            return Err(format!("{MAX_TRACES} traces are running already"));
        }
        watchers.traces.push(trace);
        self.is_active.store(true, Ordering::Relaxed);
        Ok(rows)
    }

    pub fn diameter(&self, direction: Direction, remote: SocketAddr, bytes: &Bytes, dictionary: &Dictionary) {
        let (mut watchers, Some(message)) = (self.lock(), diameter::Message::parse(bytes.clone())) else { return };
        watchers.exchanges.iter_mut().for_each(|all| all.note_diameter(direction, remote, &message, dictionary));
        let decode = || diameter::explain(bytes, dictionary, Secrets::Hidden);
        watchers.offer((direction, &remote), || Some(Clues::of_diameter(&message)), decode);
    }

    pub fn datagram(
        &self,
        protocol: Protocol,
        direction: Direction,
        ends @ (_, remote): (SocketAddr, SocketAddr),
        bytes: &[u8],
    ) {
        match protocol {
            Protocol::Radius | Protocol::Dynamic if let Ok(packet) = radius::Packet::parse(bytes) => {
                let mut watchers = self.lock();
                watchers.exchanges.iter_mut().for_each(|all| all.note_radius(direction, ends, &packet));
                let own = watchers.radius_dictionary.clone();
                let decode =
                    || radius::explain(bytes, own.as_ref().unwrap_or(radius::Dictionary::standard()), Secrets::Hidden);
                watchers.offer((direction, &remote), || Some(Clues::of_radius(&packet, direction, ends)), decode);
            }
            Protocol::Pana => {
                let clues =
                    || Some(Clues::of_pana(&pana::message::Message::parse(bytes).ok()?, &pana::explain(bytes), remote));
                self.lock().offer((direction, &remote), clues, || pana::explain(bytes));
            }
            _ => {}
        }
    }

    pub fn eapol(&self, direction: Direction, bytes: &[u8]) {
        let Ok(frame) = eapol::Frame::parse(bytes) else { return };
        let host = if direction == Direction::Sent { frame.destination } else { frame.source };
        self.lock().offer((direction, &host), || Some(Clues::of_eapol(&frame, host)), || eapol::explain(bytes));
    }

    fn lock(&self) -> MutexGuard<'_, Watchers> {
        let mut watchers = self.watchers.lock().unwrap_or_else(PoisonError::into_inner);
        watchers.traces.retain(|trace| !trace.has_ended());
        self.is_active.store(watchers.exchanges.is_some() || !watchers.traces.is_empty(), Ordering::Relaxed);
        watchers
    }
}

impl Watchers {
    fn offer(
        &mut self,
        (direction, remote): (Direction, &dyn ToString),
        clues: impl FnOnce() -> Option<Clues>,
        decode: impl Fn() -> Explanation,
    ) {
        let Some(clues) = (!self.traces.is_empty()).then(clues).flatten() else { return };
        for trace in &mut self.traces {
            if trace.follows(&clues) {
                trace.report(direction, &remote.to_string(), &decode());
            }
        }
    }
}
