//! Sends the requests that other roles have put in the store's outbox, until they are answered.

use std::time::Instant;

use panalab_common::db::outbox::{Outbox, Ticket};
use panalab_common::diameter::Application;
use panalab_common::ops::metrics::Snapshot;

use crate::config::AaaSetup;
use crate::dispatch::{Context, Event, Recipient, Role};

#[derive(Default)]
pub struct OutboxSender {
    outbox: Outbox,
    has_local_credit: bool,
}

impl Role for OutboxSender {
    fn configure(&mut self, cx: &mut Context<'_>, setup: &AaaSetup) {
        self.has_local_credit = setup.has_local_credit();
        if setup.store.is_in_use() {
            self.outbox.wake(cx.now);
        }
    }

    fn handle(&mut self, cx: &mut Context<'_>, event: Event) -> Option<Event> {
        match event {
            Event::Posted => self.outbox.wake(cx.now),
            Event::PeerState(..) => self.outbox.end_backoff(cx.now),
            _ => {}
        }
        Some(event)
    }

    fn flush(&mut self, cx: &mut Context<'_>) {
        if let Some(job) = self.outbox.claim(cx.now) {
            cx.query("", job, |sender: &mut Self, cx, claimed| {
                sender.outbox.take(cx.now, claimed).into_iter().for_each(|ticket| sender.send(cx, ticket));
            });
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.outbox.deadline()
    }

    fn measure(&self, snapshot: &mut Snapshot) {
        snapshot.gauges.push(("unsent", "Requests that wait on disk for their answer", self.outbox.length));
        snapshot.counters.push(self.outbox.counters.clone());
    }
}

impl OutboxSender {
    fn send(&self, cx: &mut Context<'_>, ticket: Ticket) {
        let is_local = self.has_local_credit && ticket.request.header.application == Application::CREDIT;
        let recipient = if is_local { Recipient::Local } else { Recipient::Remote(None) };
        cx.ask(recipient, cx.names.origin.copy(&ticket.request), |sender: &mut Self, cx, response| {
            cx.execute("", sender.outbox.conclude(cx.now, ticket, response.map(|(answer, _)| answer)));
        });
    }
}
