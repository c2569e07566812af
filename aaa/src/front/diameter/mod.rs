//! The Diameter front: DER (RFC 4072), STR, and the AA-Requests of NASREQ (RFC 7155), STa and SWm.

pub mod subscriber;
pub mod translation;

use std::sync::Arc;

use panalab_common::Random;
use panalab_common::access::{Attribute, Host, TerminationCause, session_id};
use panalab_common::diameter::app::accounting::{AccountingPolicy, session_class, session_named_by};
use panalab_common::diameter::app::attributes;
use panalab_common::diameter::node::{Node, Request};
use panalab_common::diameter::{Application, Builder, Command, Fault, Message, ResultCode, avp};
use panalab_common::radius::ClientId;

use super::{ask, withdraw_grant};
use crate::auth::{
    AccessRequest, Authorization, CostlyStep, Engine, Question, QueueDelays, Settings, Shard, ShardContext, Suspended,
    Verdict,
};
use crate::config::AaaSetup;
use crate::dispatch::{AnswerHandler, Context, Event, PendingAnswer, PendingGrant, Role};

/// It takes every request that no role before it has taken, and serves them in batches.
#[derive(Default)]
pub struct DiameterFront {
    batch: Vec<Request>,
    /// Whether a role acts on each grant. If none does, a grant is answered by the shard's own thread.
    shows_grants: bool,
}

/// What the server's loop must do with a request after a shard has served it.
enum ShardAction {
    Answer(Result<Builder, Fault>),
    /// The roles see the grant of the session with this key first. They get the answer, and the EAP-Failure for a denial.
    Grant(Arc<str>, Builder, Option<Vec<u8>>),
    /// The STA must wait until the end of the session with this key is in the store.
    ConfirmEnd(Arc<str>),
    Ask(Box<Suspended>, Box<Question>),
    Compute(Box<CostlyStep>),
}

/// What the threads of all shards share while they serve requests.
#[derive(Clone, Copy)]
struct Translator<'a> {
    node: &'a Node<AnswerHandler>,
    shows_grants: bool,
}

impl Role for DiameterFront {
    fn configure(&mut self, cx: &mut Context<'_>, setup: &AaaSetup) {
        self.shows_grants = cx.engine.settings().tracks_sessions || setup.accounting.is_some();
    }

    fn takes(&self, _: &Engine, _: &Request) -> bool {
        true
    }

    fn serve(&mut self, _: &mut Context<'_>, request: Request) {
        self.batch.push(request);
    }

    fn handle(&mut self, cx: &mut Context<'_>, event: Event) -> Option<Event> {
        match event {
            Event::Grant(grant) => {
                let PendingGrant { key, answer: PendingAnswer::Diameter(request, answer), accounting, .. } = *grant
                else {
                    return None;
                };
                cx.node.reply(
                    request,
                    accounting.into_iter().fold(answer, |answer, policy| ask_for_records(answer, policy, &key)),
                );
            }
            Event::Denial(grant, refusal) => {
                let PendingGrant { key, answer: PendingAnswer::Diameter(request, _), eap_failure, .. } = *grant else {
                    return None;
                };
                let rejection = withdraw_grant(cx, &key, &refusal);
                let answer = translation::rejection(cx.node, &request, rejection, eap_failure);
                cx.node.reply(request, answer);
            }
            Event::UsageReported(record, via) => _ = note_address(cx, &record, &via),
            Event::PeerState(peer, state_id) => cx.engine.note_state(cx.now, &peer, &peer, state_id),
            Event::PeerLost(peer) => cx.engine.note_lost_link(cx.now, &peer),
            other => return Some(other),
        }
        None
    }

    fn flush(&mut self, cx: &mut Context<'_>) {
        if self.batch.is_empty() {
            return;
        }
        let (mut batch, moment) = (std::mem::take(&mut self.batch), (cx.now, cx.delays()));
        if !cx.engine.can_serve_in_parallel(batch.len()) {
            for request in batch.drain(..) {
                let translator = self.translator(cx.node);
                let (access, packet) = translator.read(&request, cx.engine.settings());
                if let Some(state_id) = access.state_id {
                    cx.engine.note_state(cx.now, access.nas, access.via, state_id);
                }
                let action = cx.engine.with_shard(moment, access.session_id, |shard, context| {
                    translator.serve(shard, context, &request, (&access, packet))
                });
                carry_out(cx, request, action);
            }
            self.batch = batch;
            return;
        }
        batch.iter().for_each(|request| note_state(cx, request));
        let translator = self.translator(cx.node);
        let actions = cx.engine.with_all_shards(
            moment,
            batch,
            |request| request.message.text(avp::SESSION_ID).unwrap_or_default(),
            |shard, context, request| {
                let (access, packet) = translator.read(&request, context.settings);
                let action = translator.serve(shard, context, &request, (&access, packet));
                (request, action)
            },
        );
        actions.into_iter().flatten().for_each(|(request, action)| carry_out(cx, request, action));
    }
}

impl DiameterFront {
    fn translator<'a>(&self, node: &'a Node<AnswerHandler>) -> Translator<'a> {
        Translator { node, shows_grants: self.shows_grants }
    }

    /// Lets the engine continue with a request that has waited.
    fn continue_request(
        &self,
        cx: &mut Context<'_>,
        request: Request,
        step: impl FnOnce(&mut Shard, &ShardContext<'_>, (&AccessRequest<'_>, &[u8])) -> Verdict,
    ) {
        let (translator, moment) = (self.translator(cx.node), (cx.now, QueueDelays::default()));
        let (access, packet) = translator.read(&request, cx.engine.settings());
        let verdict =
            cx.engine.with_shard(moment, access.session_id, |shard, context| step(shard, context, (&access, packet)));
        let action = translator.action(&request, cx.engine.settings(), verdict);
        carry_out(cx, request, action);
    }
}

impl Translator<'_> {
    fn read<'r>(&self, request: &'r Request, settings: &Settings) -> (AccessRequest<'r>, &'r [u8]) {
        translation::read_request(request, settings, self.node.settings().tolerance_for(&request.via))
    }

    fn serve(
        &self,
        shard: &mut Shard,
        context: &ShardContext<'_>,
        request: &Request,
        (access, packet): (&AccessRequest<'_>, &[u8]),
    ) -> ShardAction {
        let message = &request.message;
        let answer = match (message.header.command, message.header.application) {
            (Command::DIAMETER_EAP, Application::EAP | Application::STA | Application::SWM | Application::MIP6_IKE) => {
                return self.action(request, context.settings, shard.authenticate(context, access, packet));
            }
            (Command::AA, Application::NASREQ) if context.settings.users.has_non_eap_methods() => {
                return self.action(request, context.settings, shard.authenticate_without_eap(context, access));
            }
            (Command::AA, Application::NASREQ) => {
                let text = "no user of this server may log in without EAP";
                return ShardAction::Answer(Err(Fault::new(ResultCode::APPLICATION_UNSUPPORTED, text)));
            }
            (Command::AA, Application::STA | Application::SWM) => {
                shard.reauthorize(context, access).map(|outcome| match outcome {
                    Ok(grant) => translation::reauthorization(self.node, request, grant),
                    Err(rejection) => translation::rejection(self.node, request, rejection, None),
                })
            }
            (Command::SESSION_TERMINATION, _) => {
                let [cause, seconds] =
                    message.pick([avp::TERMINATION_CAUSE, avp::ACCT_SESSION_TIME]).map(|avp| avp?.number());
                let cause = TerminationCause(cause.unwrap_or_default());
                let name = self.node.settings().dictionary.value_name(avp::TERMINATION_CAUSE, cause.0);
                match shard.release(context.now, access, (cause, &name), seconds) {
                    Ok(key) if context.settings.tracks_sessions => return ShardAction::ConfirmEnd(key.into()),
                    released => released.map(|_| self.node.answer(request, ResultCode::SUCCESS)),
                }
            }
            _ => {
                let fault =
                    Fault::new(ResultCode::COMMAND_UNSUPPORTED, "an AAA server does not serve this command here");
                return ShardAction::Answer(Err(fault));
            }
        };
        ShardAction::Answer(answer.map_err(|error| translation::fault(message, error)))
    }

    fn action(&self, request: &Request, settings: &Settings, verdict: Verdict) -> ShardAction {
        let answer = match verdict {
            Verdict::Challenge(challenge) => Ok(translation::challenge(self.node, request, &challenge)),
            Verdict::Accept(grant) => {
                let answer = translation::acceptance(self.node, request, &grant);
                let answer = translation::add_attributes(answer, &grant.reply, settings);
                if self.shows_grants && !matches!(grant.authorization, Authorization::Nothing) {
                    return ShardAction::Grant(grant.key, answer, grant.eap_failure);
                }
                Ok(answer)
            }
            Verdict::Reject(rejection, failure, attributes) => Ok(translation::add_attributes(
                translation::rejection(self.node, request, rejection, failure),
                &attributes,
                settings,
            )),
            Verdict::Error(error) => Err(translation::fault(&request.message, error)),
            Verdict::Ask(suspended, question) => return ShardAction::Ask(suspended, question.into()),
            Verdict::Compute(step) => return ShardAction::Compute(step),
        };
        ShardAction::Answer(answer)
    }
}

/// Ends the sessions of the request's NAS if its Origin-State-Id shows that it has restarted (RFC 6733 §8.6).
pub fn note_state(cx: &mut Context<'_>, Request { message, via, .. }: &Request) {
    let [nas, state_id] = message.pick([avp::ORIGIN_HOST, avp::ORIGIN_STATE_ID]);
    if let Some((nas, state_id)) = nas.and_then(|nas| nas.text()).zip(state_id.and_then(|state_id| state_id.number())) {
        cx.engine.note_state(cx.now, nas, via, state_id);
    }
}

/// A client gets its address after its login, so only its accounting records tell us that address.
fn note_address(cx: &mut Context<'_>, record: &Message, via: &Host) -> Option<()> {
    record.get(avp::FRAMED_IP_ADDRESS)?;
    let key = record.all(avp::CLASS).find_map(|class| session_named_by(class.data))?;
    let session = cx
        .engine
        .table_of(key)
        .get_mut(key)
        .filter(|session| session.nas.via == *via && ClientId::parse(via).is_none())?;
    let address = attributes::read(record).without(|kind| kind != Attribute::FRAMED_IP_ADDRESS);
    session.station.get_or_insert_default().note_report(address.iter());
    Some(())
}

fn carry_out(cx: &mut Context<'_>, request: Request, action: ShardAction) {
    match action {
        ShardAction::Answer(Ok(answer)) => cx.node.reply(request, answer),
        ShardAction::Answer(Err(fault)) => cx.node.refuse(request, &fault),
        ShardAction::Grant(key, answer, eap_failure) => {
            cx.emit(Event::Grant(PendingGrant::new(key, PendingAnswer::Diameter(request, answer), eap_failure)));
        }
        // Jobs with one subject run in order, so this empty job finishes after the roles' writes for the session.
        ShardAction::ConfirmEnd(key) => cx.after_events(move |_: &mut DiameterFront, cx, ()| {
            let confirm = |_: &mut DiameterFront, cx: &mut Context<'_>, _| {
                let answer = cx.node.answer(&request, ResultCode::SUCCESS);
                cx.node.reply(request, answer);
            };
            cx.query(&key, |_| Ok(()), confirm);
        }),
        ShardAction::Ask(suspended, question) => {
            ask(
                cx,
                (*suspended, *question),
                request.scope.clone(),
                |front: &mut DiameterFront, cx, suspended, finding| {
                    front.continue_request(cx, request, |shard, context, request| {
                        shard.resume(context, request, suspended, finding)
                    });
                },
            );
        }
        ShardAction::Compute(step) => {
            let tolerance = cx.node.settings().tolerance_for(&request.via);
            let work = move |random: &mut Random| {
                let (access, packet) = translation::read_request(&request, step.settings(), tolerance);
                (step.run(&access, packet, random), request)
            };
            cx.compute(work, |front: &mut DiameterFront, cx, (done, request)| {
                front
                    .continue_request(cx, request, |shard, context, (access, _)| shard.complete(context, access, done));
            });
        }
    }
}

/// The Class names the session in its records. An interval in the user's reply comes before the server's own.
fn ask_for_records(answer: Builder, policy: AccountingPolicy, key: &str) -> Builder {
    let interim = policy.interim.filter(|_| !answer.has(avp::ACCT_INTERIM_INTERVAL));
    AccountingPolicy { interim }.add_to(answer).bytes(avp::CLASS, session_class(session_id(key)))
}
