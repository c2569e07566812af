//! The values that the runner itself sets: what the tester's login needs next, and what came of the last request.

use panalab_common::radius;

use super::{Flow, ParsedMessage, Value};
use crate::scenario::format::Protocol;

macro_rules! facts {
    ($($variant:ident $name:literal,)*) => {
        /// Each has the place in a flow's values that it has here.
        #[derive(Clone, Copy)]
        pub enum Fact {
            $($variant,)*
        }

        pub const NAMES: &[&str] = &[$($name),*];
    };
}

facts! {
    Identity "login.identity",
    Eap "login.eap",
    State "login.state",
    Session "login.session",
    Station "login.station",
    Decision "outcome.decision",
    Request "outcome.request",
    Answer "outcome.answer",
    AnswerEap "outcome.eap",
    Authenticator "outcome.authenticator",
    Signature "outcome.signature",
    Grammar "outcome.grammar",
    Link "outcome.link",
    Keys "outcome.keys",
    Key "outcome.key",
    OpenSession "outcome.session",
    Silences "outcome.silences",
    Status "outcome.status",
}

/// What an answer does with its request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Decision {
    Accept,
    Challenge,
    /// A challenge that asks again what the one before has asked, because the server has ignored the response.
    Repeat,
    Reject,
    /// No answer came.
    None,
    /// The connection closed instead.
    Closed,
}

impl Decision {
    /// For a protocol without verdicts, any answer is an accept.
    pub fn of(answer: Option<&ParsedMessage>) -> Self {
        let Some(answer) = answer else { return Self::None };
        let code = answer.diameter.as_ref().and_then(|message| message.result()).map(|code| code.0);
        let is_challenge = answer.radius().is_some_and(|packet| packet.code == radius::Code::ACCESS_CHALLENGE);
        match answer.protocol {
            _ if is_challenge || code.is_some_and(|code| code / 1000 == 1) => Self::Challenge,
            Protocol::Diameter | Protocol::Radius if !answer.is_positive() => Self::Reject,
            _ => Self::Accept,
        }
    }

    fn word(self) -> &'static str {
        match self {
            Self::Accept => "accept",
            Self::Challenge => "challenge",
            Self::Repeat => "repeat",
            Self::Reject => "reject",
            Self::None => "none",
            Self::Closed => "closed",
        }
    }
}

impl Flow {
    pub fn set_fact(&self, fact: Fact, value: Option<impl Into<Value>>) {
        self.values.set(fact as usize, value.map(Into::into));
    }

    /// Sets the facts that any request and its answer have.
    pub fn note_outcome(&self, request: Option<&ParsedMessage>, answer: Option<&ParsedMessage>, decision: Decision) {
        let in_hex = |message: &ParsedMessage| hex::encode(&message.bytes);
        let silences = self.values.get(Fact::Silences as usize).and_then(|count| count.number()).unwrap_or(0);
        self.set_fact(Fact::Decision, Some(decision.word()));
        self.set_fact(Fact::Request, request.map(in_hex));
        self.set_fact(Fact::Answer, answer.map(in_hex));
        self.set_fact(Fact::AnswerEap, answer.and_then(ParsedMessage::eap).map(hex::encode));
        self.set_fact(Fact::Silences, Some(Value::Number(silences + i128::from(decision == Decision::None))));
    }
}
