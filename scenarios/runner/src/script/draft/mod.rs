//! Hand-written messages: a step's `send`, and what a rule answers or sends.

pub mod diameter;
pub mod eap;
pub mod pana;
pub mod radius;

use panalab_common::config::{At, Error, nearest};
use panalab_common::eap::Code;
use panalab_common::eapol;

use self::diameter::DiameterRequest;
use self::eap::Content;
use self::pana::PanaMessage;
use self::radius::RadiusPacket;
use super::template::Datum;
use super::{Mistake, Names, Scope, Trouble};
use crate::scenario::format::Protocol;
use crate::scenario::scripted::Scripted;
use crate::scenario::send::Send;
use crate::scenario::vocabulary;
use crate::scenario::written::Written;

pub enum Draft {
    Diameter(DiameterRequest),
    Radius(RadiusPacket),
    Pana(PanaMessage),
    Eapol(EapolFrame),
}

pub struct EapolFrame {
    kind: eapol::Kind,
    /// The code of a Success or a Failure that the step does not spell out.
    verdict: Option<Code>,
    body: Option<Content>,
}

impl Names<'_> {
    /// `sender` is the mock or the client that sends the message, if one does.
    pub fn draft(&mut self, send: &Send, sender: Option<&Scripted>) -> Result<Draft, Error> {
        match send.protocol(sender.is_some()) {
            Protocol::Pana | Protocol::Eapol if sender.is_some() => {
                Err(self
                    .error(send.message.span(), "a mock, a scripted client and a load send only Diameter and RADIUS"))
            }
            Protocol::Diameter => self.diameter_request(send, sender).map(Draft::Diameter),
            Protocol::Radius => self.radius_request(send, sender).map(Draft::Radius),
            Protocol::Pana => self.pana_message(send).map(Draft::Pana),
            Protocol::Eapol => self.eapol_frame(send).map(Draft::Eapol),
            Protocol::Mobility => {
                let error = self.error(send.message.span(), "a Mobile IPv6 message cannot be written by hand");
                Err(error.remedy("a fault can drop, repeat or change one of a node's"))
            }
        }
    }

    fn eapol_frame(&mut self, send: &Send) -> Result<EapolFrame, Error> {
        const BODY: &str = "EAP-Payload";
        self.refuse_keys(send.omit.first().or(send.flags.as_ref()).or(send.append.as_ref()))?;
        let (kind, code) =
            vocabulary::eapol_message(&send.message).ok_or_else(|| self.unknown_message(&send.message))?;
        let mut frame =
            EapolFrame { kind, verdict: code.filter(|code| [Code::SUCCESS, Code::FAILURE].contains(code)), body: None };
        for (name, written) in send.avps.spread() {
            if !name.eq_ignore_ascii_case(BODY) {
                return Err(self.unknown_avp(name, [BODY].into_iter()));
            }
            let unfit = unfit(name, "", std::iter::empty()).at(&written.span()).error(self.source);
            frame.body = Some(self.eap_content(written, code)?.ok_or(unfit)?);
        }
        if code.is_some() && frame.verdict.is_none() && frame.body.is_none() {
            let error = self.error(send.message.span(), "its packet is missing");
            return Err(error.remedy("add: avps.EAP-Payload = { hex = \"0201000501\" }"));
        }
        Ok(frame)
    }

    fn refuse_keys(&self, key: Option<&At<String>>) -> Result<(), Error> {
        let refusal = |key: &At<String>| {
            self.error(key.span(), "this is only for PANA and Diameter").remedy("a fault can `remove` or `set` a field")
        };
        key.map(refusal).map_or(Ok(()), Err)
    }

    /// The flags that the letters stand for.
    fn flags<T: Copy>(&self, letters: &Option<At<String>>, known: &[(T, &str)]) -> Result<Option<Vec<T>>, Error> {
        let Some(letters) = letters else { return Ok(None) };
        let flag = |letter: &str| {
            let unknown = || {
                let names = known.iter().map(|(_, name)| *name);
                self.error(letters.span(), format!("unknown flag `{letter}`")).remedy(nearest(letter, names))
            };
            known.iter().find(|(_, name)| name.eq_ignore_ascii_case(letter)).map(|(flag, _)| *flag).ok_or_else(unknown)
        };
        letters.split_whitespace().map(flag).collect::<Result<_, _>>().map(Some)
    }

    /// A key whose text is bytes in hex.
    pub fn hex_key(&mut self, digits: &Option<At<String>>) -> Result<Option<Datum>, Error> {
        digits.as_ref().map(|digits| self.hex_datum((digits, digits.span()), Ok)).transpose()
    }

    fn unknown_message(&self, message: &At<String>) -> Error {
        self.error(message.span(), format!("unknown message `{}`", **message))
            .remedy("write, for example, \"DER\" or \"PNR P\"")
    }

    fn unknown_avp<'k>(&self, name: &At<String>, known: impl Iterator<Item = &'k str>) -> Error {
        self.error(name.span(), format!("unknown AVP `{}`", **name)).remedy(nearest(name, known))
    }
}

impl Draft {
    pub fn protocol(&self) -> Protocol {
        match self {
            Self::Diameter(_) => Protocol::Diameter,
            Self::Radius(_) => Protocol::Radius,
            Self::Pana(_) => Protocol::Pana,
            Self::Eapol(_) => Protocol::Eapol,
        }
    }
}

impl EapolFrame {
    /// `id` is the Identifier of a Success or a Failure that the step does not spell out.
    pub fn compose(
        &self,
        [source, destination]: [eapol::Mac; 2],
        id: u8,
        scope: Scope<'_>,
    ) -> Result<Vec<u8>, Mistake> {
        let written = self.body.as_ref().map(|body| body.optional(scope)).transpose()?.flatten();
        let body = written.map(Vec::from).or(self.verdict.map(|code| vec![code.0, id, 0, 4])).unwrap_or_default();
        Ok(eapol::Frame { destination, source, kind: self.kind, body: &body }.to_bytes())
    }
}

/// The bytes of an optional key, or none.
pub fn bytes_of(datum: &Option<Datum>, scope: Scope<'_>) -> Result<Vec<u8>, Mistake> {
    Ok(datum.as_ref().map(|datum| datum.optional(scope)).transpose()?.flatten().unwrap_or_default().into())
}

/// `names` are those of the field's values.
fn unfit<'k>(field: &str, text: &str, names: impl Iterator<Item = &'k str>) -> Trouble {
    let (names, any) = (Vec::from_iter(names), "any bytes can be given as { hex = \"00ff\" }");
    let is_word = !names.is_empty() && text.contains(char::is_alphabetic);
    let remedy = if is_word { format!("{}\n{any}", nearest(text, names)) } else { any.into() };
    Trouble::Invalid(format!("the value of {field} does not fit its type"), Some(remedy))
}

/// In four bytes.
fn number(value: i128) -> Option<Vec<u8>> {
    u32::try_from(value).ok().map(|number| number.to_be_bytes().into())
}

/// Whether the file gives this value without quotes.
fn is_bare(written: &Written) -> bool {
    written.as_text().is_none()
}
