//! Credit control (RFC 8506): service units, and the client's side of one session.

use std::time::{Duration, Instant};

use super::{Origin, Target};
use crate::access::TerminationCause;
use crate::diameter::{Application, Avp, AvpId, Builder, Command, Dictionary, Flags, Message, ResultCode, Status, avp};
use crate::refusal::{Reason, Refusal};
use crate::timers::{earliest, is_due};
use crate::usim::Imsi;

const END_USER_IMSI: u32 = 1;
const END_USER_NAI: u32 = 3;
const CONTINUE: u32 = 1;
pub const FAILOVER_SUPPORTED: u32 = 1;
/// The value of Requested-Action.
pub const REFUND_ACCOUNT: u32 = 1;
/// The delay before a failed CCR is retransmitted, while the service continues without credit.
const RETRY: Duration = Duration::from_secs(2);

registry! {
    /// The CC-Request-Type.
    RequestType(u32) {
        INITIAL = 1 "INITIAL_REQUEST",
        UPDATE = 2 "UPDATE_REQUEST",
        TERMINATION = 3 "TERMINATION_REQUEST",
        EVENT = 4 "EVENT_REQUEST",
    }
}

/// What is asked for, granted or used: seconds, and octets of both directions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Units(pub [Option<u64>; 2]);

impl Units {
    pub fn read(group: Avp<'_>) -> Self {
        let count = |id| group.members().get(id)?.large_number();
        let both =
            || [avp::CC_INPUT_OCTETS, avp::CC_OUTPUT_OCTETS].into_iter().filter_map(count).reduce(u64::saturating_add);
        Self([group.number_in(avp::CC_TIME).map(u64::from), count(avp::CC_TOTAL_OCTETS).or_else(both)])
    }

    pub fn add_to(&self, message: Builder, id: AvpId) -> Builder {
        let [seconds, octets] = self.0;
        message.group(id, |group| {
            group.seconds(avp::CC_TIME, seconds.map(Duration::from_secs)).large_number(avp::CC_TOTAL_OCTETS, octets)
        })
    }
}

/// The settings of a credit-control client.
#[derive(Clone, Debug)]
pub struct Settings {
    /// Whether the service goes on while no server answers, unless a server has said otherwise.
    pub goes_on: bool,
    /// If set, units are sent inside a Multiple-Services-Credit-Control.
    pub rating_group: Option<u32>,
    pub context: String,
}

/// The units that a client can count in one session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Countable {
    Time,
    TimeAndVolume,
}

/// The client's state of one credit-control session. At most one CCR is outstanding at a time.
#[derive(Clone, Debug)]
pub struct Meter {
    /// The most recent CCR.
    request: Message,
    /// The seconds and octets that the requests so far have reported.
    reported: [u64; 2],
    /// When the service began.
    pub since: Instant,
    /// The default is both time and volume.
    pub countable: Countable,
    state: State,
    goes_on: bool,
    /// The server that the session is bound to. `None` if failover is allowed.
    server: Option<Box<str>>,
    /// Whether the server allows failover. §5.7: its CC-Session-Failover applies to the rest of the session.
    can_move: bool,
    /// A RAR arrived while a CCR was outstanding.
    has_crossed_rar: bool,
}

#[derive(Clone, Debug)]
enum State {
    Pending,
    /// The request has had no answer. It is sent again at this time, if the service goes on.
    Failed(Option<Instant>),
    Open {
        granted: Units,
        is_final: bool,
        valid_until: Option<Instant>,
    },
    /// The server keeps a session, and grants nothing.
    Spent,
    /// The server keeps a session, and has granted what we cannot count.
    BadAnswer,
    /// The server keeps no session.
    Closed,
}

/// What a meter needs next.
#[derive(Debug)]
pub enum Need {
    /// Nothing is due until this time, or until more octets have been used.
    Nothing(Option<Instant>),
    /// [`Meter::request`] is to be sent.
    Request,
    /// The final units are used up.
    End,
}

impl Meter {
    /// Creates a meter with its initial CCR, which the caller must send.
    pub fn open(
        now: Instant,
        origin: &Origin,
        settings: &Settings,
        session: &str,
        (realm, user): (&str, &str),
    ) -> Self {
        let kind = if user.parse::<Imsi>().is_ok() { END_USER_IMSI } else { END_USER_NAI };
        let request = origin
            .request(
                Command::CREDIT_CONTROL,
                session,
                Target { application: Application::CREDIT, realm, host: None, user },
            )
            .bytes(avp::SERVICE_CONTEXT_ID, &settings.context)
            .group(avp::SUBSCRIPTION_ID, |id| {
                id.number(avp::SUBSCRIPTION_ID_TYPE, kind).bytes(avp::SUBSCRIPTION_ID_DATA, user)
            })
            .numbers(avp::MULTIPLE_SERVICES_INDICATOR, settings.rating_group.map(|_| 1));
        let request = complete(request, (RequestType::INITIAL, 0), settings.rating_group, None).finish();
        let (reported, server, can_move, has_crossed_rar) = Default::default();
        Self {
            request,
            reported,
            since: now,
            countable: Countable::TimeAndVolume,
            state: State::Pending,
            goes_on: settings.goes_on,
            server,
            can_move,
            has_crossed_rar,
        }
    }

    /// Serializes the reported usage and the last CCR, so that another process can [resume](Self::resume) the session.
    pub fn save(&self) -> Vec<u8> {
        [self.reported.map(u64::to_be_bytes).as_flattened(), self.request.bytes()].concat()
    }

    /// Restores a saved meter. The last CCR is retransmitted: the server either repeats its answer or serves the CCR
    /// now.
    pub fn resume(now: Instant, since: Instant, settings: &Settings, saved: &[u8]) -> Option<Self> {
        let ((seconds, rest), state) = (saved.split_first_chunk()?, State::Failed(Some(now)));
        let (octets, request) = rest.split_first_chunk()?;
        let (request, reported) =
            (Message::parse(request.to_vec().into())?, [*seconds, *octets].map(u64::from_be_bytes));
        let server = request.text(avp::DESTINATION_HOST).map(Box::from);
        let can_move = server.is_none() && request.number(avp::CC_REQUEST_NUMBER) != Some(0);
        Some(Self {
            request,
            reported,
            since,
            countable: Countable::TimeAndVolume,
            state,
            goes_on: settings.goes_on,
            server,
            can_move,
            has_crossed_rar: false,
        })
    }

    pub fn request(&self) -> &Message {
        &self.request
    }

    pub fn reported_time(&self) -> Duration {
        Duration::from_secs(self.reported[0])
    }

    /// Whether [`Self::need`] must be told of octets as they pass.
    pub fn counts_octets(&self) -> bool {
        matches!(self.state, State::Open { granted: Units([_, Some(_)]), .. })
    }

    /// Takes the outcome of the request, and says whether the service may go on.
    pub fn take(&mut self, now: Instant, answer: Result<Message, Refusal>) -> Result<(), Refusal> {
        if self.is_on_first_request() {
            self.since = now;
        }
        let is_passing = |code: ResultCode| {
            code.is_protocol_error() || [ResultCode::OUT_OF_SPACE, ResultCode::UNABLE_TO_COMPLY].contains(&code)
        };
        let answer = match answer
            .and_then(|answer| if answer.result().is_none_or(is_passing) { Err(answer.refusal()) } else { Ok(answer) })
        {
            Ok(answer) => answer,
            Err(refusal) => {
                self.state = State::Failed(self.goes_on.then(|| now + RETRY));
                return if self.goes_on { Ok(()) } else { Err(refusal) };
            }
        };
        self.goes_on =
            answer.number(avp::CREDIT_CONTROL_FAILURE_HANDLING).map_or(self.goes_on, |handling| handling == CONTINUE);
        self.can_move =
            answer.number(avp::CC_SESSION_FAILOVER).map_or(self.can_move, |said| said == FAILOVER_SUPPORTED);
        self.server = answer.text(avp::ORIGIN_HOST).filter(|_| !self.can_move).map(Box::from);
        // §5.1.2: a top-level success does not imply success inside the Multiple-Services-Credit-Control.
        let service =
            answer.get(avp::MULTIPLE_SERVICES_CREDIT_CONTROL).filter(|_| answer.result() == Some(ResultCode::SUCCESS));
        let find = |id| service.and_then(|service| service.members().get(id)).or_else(|| answer.get(id));
        let code = ResultCode(find(avp::RESULT_CODE).and_then(|code| code.number()).unwrap_or_default());
        let (granted, is_final) = (
            find(avp::GRANTED_SERVICE_UNIT).map(Units::read).unwrap_or_default(),
            find(avp::FINAL_UNIT_INDICATION).is_some(),
        );
        let validity =
            find(avp::VALIDITY_TIME).and_then(|time| time.number()).map(|time| Duration::from_secs(time.max(1).into()));
        let host = answer.text(avp::ORIGIN_HOST).unwrap_or_default();
        let (state, outcome) = match code {
            ResultCode::CREDIT_CONTROL_NOT_APPLICABLE if service.is_none() => (State::Closed, Ok(())),
            ResultCode::CREDIT_CONTROL_NOT_APPLICABLE => {
                (State::Open { granted: Units::default(), is_final: false, valid_until: None }, Ok(()))
            }
            _ if !code.is_success() => {
                let refusal = code.reason().because(format!("{host} answered {}", Status::from(code)));
                (if service.is_some() { State::Spent } else { State::Closed }, Err(refusal))
            }
            _ if let Some(what) =
                find(avp::GRANTED_SERVICE_UNIT).and_then(|grant| uncountable(grant, self.countable)) =>
            {
                (State::BadAnswer, Err(Reason::InvalidMessage.because(format!("{host} grants {what}"))))
            }
            _ if granted.0.contains(&Some(0)) || granted == Units::default() => {
                (State::Spent, Err(Reason::NoCredit.because(format!("{host} grants nothing"))))
            }
            _ => (State::Open { granted, is_final, valid_until: validity.map(|time| now + time) }, Ok(())),
        };
        self.state = state;
        if std::mem::take(&mut self.has_crossed_rar) && is_final {
            self.reauthorize(now);
        }
        outcome
    }

    /// Returns the next action. `octets` is the session's total volume so far, if the volume is measured.
    pub fn need(&mut self, now: Instant, origin: &Origin, octets: Option<u64>) -> Need {
        let (granted, is_final, valid_until) = match self.state {
            State::Open { granted, is_final, valid_until } => (granted, is_final, valid_until),
            State::Failed(Some(at)) if at <= now => {
                (self.request.header.flags, self.state) =
                    (self.request.header.flags | Flags::RETRANSMITTED, State::Pending);
                return Need::Request;
            }
            State::Failed(at) => return Need::Nothing(at),
            _ => return Need::Nothing(None),
        };
        let ends = granted.0[0]
            .and_then(|seconds| self.since.checked_add(Duration::from_secs(self.reported[0].saturating_add(seconds))));
        // §5.3: traffic continues while a CCR is outstanding, so ask when 80% of a non-final grant is used.
        let allowed = granted.0[1].map(|octets| if is_final { octets } else { octets - octets / 5 });
        let is_used = is_due(ends, now)
            || allowed.zip(octets).is_some_and(|(allowed, all)| all.saturating_sub(self.reported[1]) >= allowed);
        if is_used && is_final {
            self.state = State::Spent;
            Need::End
        } else if is_used || is_due(valid_until, now) {
            self.report(origin, RequestType::UPDATE, now - self.since, octets, None);
            Need::Request
        } else {
            Need::Nothing(earliest([ends, valid_until]))
        }
    }

    /// Handles a RAR (§5.5) by making an update due now. Returns false if no grant is active, as when a CCR is
    /// outstanding.
    pub fn reauthorize(&mut self, now: Instant) -> bool {
        let State::Open { valid_until, is_final, .. } = &mut self.state else {
            self.has_crossed_rar = true;
            return false;
        };
        (*valid_until, *is_final) = (Some(now), false);
        true
    }

    /// Makes an update due now, on the client's own initiative. Unlike after a RAR, final units stay final.
    pub fn report_soon(&mut self, now: Instant) {
        if let State::Open { valid_until, .. } = &mut self.state {
            *valid_until = Some(now);
        }
    }

    /// What is left to send when the service has ended after `time`: a request that has had no answer, and the last. If
    /// we learnt of the end late, a refund follows for the time that was reported beyond it (§6.4).
    pub fn close(
        mut self,
        origin: &Origin,
        time: Duration,
        octets: Option<u64>,
        cause: TerminationCause,
    ) -> Vec<Message> {
        if matches!(self.state, State::Closed) {
            return Vec::new();
        }
        self.request.header.flags = self.request.header.flags | Flags::RETRANSMITTED;
        let unanswered = matches!(self.state, State::Pending | State::Failed(_)).then(|| self.request.clone());
        let cause = if matches!(self.state, State::BadAnswer) { TerminationCause::BAD_ANSWER } else { cause };
        let time = time + Duration::from_millis(500);
        let excess = self.reported[0].saturating_sub(time.as_secs());
        self.report(origin, RequestType::TERMINATION, time, octets, Some(cause));
        let refund = (excess > 0).then(|| {
            let (request, number) = self.next_request(origin);
            let request =
                request.number(avp::CC_REQUEST_TYPE, RequestType::EVENT.0).number(avp::CC_REQUEST_NUMBER, number);
            let request = Units([Some(excess), None]).add_to(request, avp::REQUESTED_SERVICE_UNIT);
            request.number(avp::REQUESTED_ACTION, REFUND_ACCOUNT).finish()
        });
        [unanswered, Some(self.request), refund].into_iter().flatten().collect()
    }

    /// What [`Self::close`] would send now. The caller stores these requests, so that they are sent after a crash.
    pub fn recovery_requests(
        &self,
        origin: &Origin,
        time: Duration,
        octets: Option<u64>,
        cause: TerminationCause,
    ) -> Vec<Message> {
        let mut requests = self.clone().close(origin, time.max(self.reported_time()), octets, cause);
        // No service is given while the first request is on its way, so nothing is lost without that request.
        if self.is_on_first_request() && matches!(self.state, State::Pending) {
            requests.remove(0);
        }
        requests
    }

    /// Whether the last request is the initial one, and has been sent only once.
    pub fn is_on_first_request(&self) -> bool {
        self.request.number(avp::CC_REQUEST_NUMBER) == Some(0) && !self.request.header.flags.has(Flags::RETRANSMITTED)
    }

    /// The start of the request after the last one, and its number.
    fn next_request(&self, origin: &Origin) -> (Builder, u32) {
        let last = &self.request;
        let [session, realm, user] =
            [avp::SESSION_ID, avp::DESTINATION_REALM, avp::USER_NAME].map(|id| last.text(id).unwrap_or_default());
        let target = Target { application: Application::CREDIT, realm, host: self.server.as_deref(), user };
        let request = origin.request(Command::CREDIT_CONTROL, session, target);
        let request = request.avps(last.pick([avp::SERVICE_CONTEXT_ID, avp::SUBSCRIPTION_ID]).into_iter().flatten());
        (request, last.number(avp::CC_REQUEST_NUMBER).unwrap_or_default().wrapping_add(1))
    }

    fn report(
        &mut self,
        origin: &Origin,
        kind: RequestType,
        time: Duration,
        octets: Option<u64>,
        cause: Option<TerminationCause>,
    ) {
        let (last, totals) = (&self.request, [Some(time.as_secs()), octets]);
        let used = Units([0, 1].map(|unit| totals[unit].map(|total| total.saturating_sub(self.reported[unit]))));
        self.reported = [0, 1].map(|unit| self.reported[unit].max(totals[unit].unwrap_or(0)));
        let (request, number) = self.next_request(origin);
        let group =
            last.get(avp::MULTIPLE_SERVICES_CREDIT_CONTROL).and_then(|service| service.number_in(avp::RATING_GROUP));

        let request = complete(request, (kind, number), group, Some(used))
            .numbers(avp::TERMINATION_CAUSE, cause.map(|cause| cause.0));
        (self.request, self.state) = (request.finish(), State::Pending);
    }
}

/// What in a grant we cannot count, if anything. §8.17 and §8.20 make such an answer an incorrect one.
fn uncountable(grant: Avp<'_>, countable: Countable) -> Option<String> {
    let known = [avp::CC_TIME, avp::CC_TOTAL_OCTETS, avp::CC_INPUT_OCTETS, avp::CC_OUTPUT_OCTETS];
    // A vendor's AVP without the M bit may be ignored.
    let is_unsupported =
        |member: &Avp<'_>| !known.contains(&member.id) && (member.id.vendor == 0 || member.is_mandatory());
    match (grant.members().find(is_unsupported), Units::read(grant), countable) {
        (Some(member), ..) => Some(format!(
            "units with {}, and only time and volume can be counted",
            Dictionary::standard().name(member.id)
        )),
        (None, Units([None, Some(_)]), Countable::Time) => {
            Some("only volume, which nothing counts in this session".into())
        }
        (None, ..) => None,
    }
}

fn complete(request: Builder, (kind, number): (RequestType, u32), group: Option<u32>, used: Option<Units>) -> Builder {
    let add_units = |message: Builder| {
        let message = if kind == RequestType::TERMINATION {
            message
        } else {
            Units::default().add_to(message, avp::REQUESTED_SERVICE_UNIT)
        };
        used.iter().fold(message, |message, used| used.add_to(message, avp::USED_SERVICE_UNIT))
    };
    let request = request.number(avp::CC_REQUEST_TYPE, kind.0).number(avp::CC_REQUEST_NUMBER, number);
    match group {
        Some(group) => request.group(avp::MULTIPLE_SERVICES_CREDIT_CONTROL, |service| {
            add_units(service).number(avp::RATING_GROUP, group)
        }),
        None => add_units(request),
    }
}
