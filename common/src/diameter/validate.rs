//! Checks a message against the dictionary. A fault holds all that its error answer needs (RFC 6733 §7).

use super::deviations::{self, DeviationFault};
use super::dictionary::{Definition, Grammar, Kind, MAX_RULES};
use super::message::VERSION;
use super::{Avp, AvpId, Avps, Builder, Dictionary, Flags, Header, Message, ResultCode, avp};
use crate::deviation::DeviationId;
use crate::refusal::{Reason, Refusal};
use crate::wire::Reader;

/// How deep grouped AVPs may nest.
pub const MAX_DEPTH: usize = 16;
/// An offending AVP is echoed up to this length.
const MAX_ECHO: usize = 4096;
/// Error-Message may quote the request, so it is cut too.
const MAX_TEXT: usize = 1024;
/// A DiameterIdentity is a domain name.
const MAX_IDENTITY: usize = 255;

/// Why a request is answered with an error.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault {
    pub code: ResultCode,
    pub text: String,
    /// For our own log. Usually it follows from the code.
    reason: Reason,
    /// The content of Failed-AVP: the offender, inside the groups that held it.
    failed: Option<(AvpId, u8, Vec<u8>)>,
}

impl Fault {
    pub fn new(code: ResultCode, text: impl Into<String>) -> Self {
        let mut text = text.into();
        text.truncate(text.floor_char_boundary(MAX_TEXT));
        Self { code, text, reason: code.reason(), failed: None }
    }

    pub fn blaming(self, avp: Avp<'_>) -> Self {
        Self { failed: Some((avp.id, avp.flags, avp.data.iter().copied().take(MAX_ECHO).collect())), ..self }
    }

    /// Blames an example of an AVP that is missing (RFC 6733 §7.5).
    pub fn lacking(self, id: AvpId, dictionary: &Dictionary) -> Self {
        self.blaming(example(id, dictionary.flags(id), dictionary))
    }

    /// The same code and Failed-AVP, with the reason and the words of a refusal.
    pub fn explained_by(self, refusal: Refusal) -> Self {
        Self { reason: refusal.reason, failed: self.failed, ..Self::new(self.code, refusal.detail) }
    }

    pub fn refusal(&self) -> Refusal {
        self.reason.because(&self.text)
    }

    /// Adds Error-Message and Failed-AVP to an answer.
    pub fn report(&self, answer: Builder) -> Builder {
        let answer = answer.bytes(avp::ERROR_MESSAGE, &self.text);
        match self.offender() {
            Some(offender) => answer.group(avp::FAILED_AVP, |group| group.avp(offender)),
            None => answer,
        }
    }

    fn offender(&self) -> Option<Avp<'_>> {
        self.failed.as_ref().map(|(id, flags, data)| Avp { id: *id, flags: *flags, data })
    }

    fn inside(self, group: Avp<'_>) -> Self {
        let mut data = Vec::new();
        self.offender().into_iter().for_each(|offender| offender.write(&mut data));
        Self { failed: Some((group.id, group.flags, data)), ..self }
    }
}

/// Checks what any node must, even one that only relays: the header, and that the AVPs fill the message exactly.
pub(super) fn check_frame(message: &Message, dictionary: &Dictionary) -> Result<(), Fault> {
    check_header(message)?;
    let mut avps = message.avps();
    avps.by_ref().for_each(drop);
    check_end(&avps, dictionary)
}

pub(super) fn check_header(message: &Message) -> Result<(), Fault> {
    let (bytes, flags) = (message.bytes(), message.header.flags);
    if let Some(version) = bytes.first().filter(|version| **version != VERSION) {
        return Err(Fault::new(ResultCode::UNSUPPORTED_VERSION, format!("the message is of version {version}, not 1")));
    }
    if !bytes.len().is_multiple_of(4) {
        let text = format!("the message's length, {}, is not a multiple of four", bytes.len());
        return Err(Fault::new(ResultCode::INVALID_MESSAGE_LENGTH, text));
    }
    if flags.has(Flags::REQUEST) && flags.has(Flags::ERROR) {
        return Err(Fault::new(ResultCode::INVALID_HDR_BITS, "a request has the E bit"));
    }
    Ok(())
}

/// Checks the whole message, and gives the first of each kind of known deviation in it. Whether those are faults is the
/// caller's choice. An answer that reports an error need not follow its command's grammar.
pub fn validate(message: &Message, dictionary: &Dictionary) -> Result<Vec<DeviationFault>, Fault> {
    check_header(message)?;
    let header = &message.header;
    let follows_grammar = header.is_request() || message.result().is_none_or(|code| code.0 < 3000);
    if follows_grammar && header.flags.has(Flags::ERROR) {
        return Err(Fault::new(ResultCode::INVALID_HDR_BITS, "the E bit is set, and no error is reported"));
    }
    let form = dictionary.form(header).filter(|_| follows_grammar);
    let mut check = Check { dictionary, header, deviations: Vec::new() };
    if form.is_none_or(|form| form.proxiable != header.flags.has(Flags::PROXIABLE)) {
        check.deviations.extend(deviations::p_bit(header, dictionary));
    }
    check.members(message.avps(), form.map(|form| &form.grammar), 0)?;
    if header.is_request() {
        check.deviations.extend(deviations::of_application(message, dictionary));
    }
    Ok(check.deviations)
}

struct Check<'d> {
    dictionary: &'d Dictionary,
    header: &'d Header,
    deviations: Vec<DeviationFault>,
}

impl Check<'_> {
    #[cold]
    fn note(&mut self, id: DeviationId, fault: impl FnOnce() -> Fault) {
        if self.deviations.iter().all(|found| found.deviation.id != id) {
            let found = DeviationFault::new(id, fault());
            let is_placement = id == DeviationId::DiameterSessionIdPosition;
            self.deviations.push(if is_placement { found.refused_in_der(self.header) } else { found });
        }
    }

    fn members(&mut self, mut avps: Avps<'_>, grammar: Option<&Grammar>, depth: usize) -> Result<(), Fault> {
        let all = avps.clone();
        let dictionary = self.dictionary;
        let fault = |code, avp: Avp<'_>, text: &str| {
            Fault::new(code, format!("{} {text}", dictionary.name(avp.id))).blaming(avp)
        };
        let mut counts = [0_u16; MAX_RULES];
        let mut past_fixed = false;
        for avp in avps.by_ref() {
            let Some(definition) = dictionary.avp(avp.id) else {
                if avp.is_mandatory() {
                    return Err(fault(ResultCode::AVP_UNSUPPORTED, avp, "is mandatory, and not in the dictionary"));
                }
                past_fixed = true;
                continue;
            };
            self.value(avp, definition, depth)?;
            let Some((position, rule)) = grammar.and_then(|grammar| grammar.rule(avp.id)) else {
                if grammar.is_some_and(|grammar| !grammar.open) {
                    return Err(fault(ResultCode::AVP_NOT_ALLOWED, avp, "is not allowed here"));
                }
                past_fixed = true;
                continue;
            };
            let count = &mut counts[position];
            *count = count.saturating_add(1);
            if rule.most == 0 {
                return Err(fault(ResultCode::AVP_NOT_ALLOWED, avp, "is not allowed here"));
            } else if u32::from(*count) > rule.most {
                let too_many = || fault(ResultCode::AVP_OCCURS_TOO_MANY_TIMES, avp, "occurs too many times");
                // Only one copy is let pass, so that a long run of them costs no more than one search.
                if *count > 2 || all.clone().get(avp.id).is_none_or(|first| first.data != avp.data) {
                    return Err(too_many());
                }
                self.note(DeviationId::DiameterRepeatedAvp, too_many);
            } else if rule.fixed && past_fixed {
                let misplaced = || fault(ResultCode::MISSING_AVP, avp, "is not in its place at the start");
                if avp.id != avp::SESSION_ID {
                    return Err(misplaced());
                }
                self.note(DeviationId::DiameterSessionIdPosition, misplaced);
            }
            past_fixed |= !rule.fixed;
        }
        check_end(&avps, dictionary)?;
        let required = grammar.into_iter().flat_map(Grammar::required);
        for (_, rule) in required.filter(|(position, rule)| u32::from(counts[*position]) < rule.least) {
            let text = || format!("{} is missing", dictionary.name(rule.id));
            let missing = || Fault::new(ResultCode::MISSING_AVP, text()).lacking(rule.id, dictionary);
            if depth > 0 || !deviations::is_dispensable(rule.id, self.header) {
                return Err(missing());
            }
            self.note(DeviationId::DiameterMissingAvp, missing);
        }
        Ok(())
    }

    fn value(&mut self, avp: Avp<'_>, definition: &Definition, depth: usize) -> Result<(), Fault> {
        let Definition { name, kind, .. } = definition;
        let blame = |code, text: String| Fault::new(code, format!("{name} {text}")).blaming(avp);
        let fault = |code, text| Err(blame(code, text));
        if !definition.tolerant && definition.mandatory.is_some_and(|mandatory| mandatory != avp.is_mandatory()) {
            let (theirs, ours) = if avp.is_mandatory() { ("set", "clear") } else { ("clear", "set") };
            self.note(DeviationId::DiameterMBit, || {
                blame(
                    ResultCode::INVALID_AVP_BITS,
                    format!("came with its M bit {theirs}, and our dictionary has it {ours}"),
                )
            });
        }
        if avp.flags & Avp::VENDOR != 0 && avp.id.vendor == 0 {
            return fault(ResultCode::INVALID_AVP_BITS, "has the V bit, and no vendor".into());
        }
        if !kind.fits(avp.data) {
            return fault(ResultCode::INVALID_AVP_LENGTH, format!("cannot be {} bytes long", avp.data.len()));
        }
        // Clearing the M bit does not make a value usable in an AVP that we must act on.
        let must_know = avp.is_mandatory() || definition.mandatory == Some(true);
        let unlisted = |value: &i64| definition.closed && must_know && !definition.values.contains_key(value);
        match kind {
            Kind::Utf8String if !avp.data.is_ascii() && avp.text().is_none() => {
                fault(ResultCode::INVALID_AVP_VALUE, "is not UTF-8".into())
            }
            Kind::Utf8String if avp.data.ends_with(&[0]) && avp.id != avp::SESSION_ID => {
                self.note(DeviationId::DiameterTextNul, || {
                    blame(ResultCode::INVALID_AVP_VALUE, "ends in a NUL byte".into())
                });
                Ok(())
            }
            Kind::DiameterIdentity | Kind::DiameterUri if avp.data.is_empty() || !is_graphic(avp.data) => {
                fault(ResultCode::INVALID_AVP_VALUE, "is empty, or not a name in ASCII".into())
            }
            Kind::DiameterIdentity if avp.data.len() > MAX_IDENTITY => {
                fault(ResultCode::INVALID_AVP_VALUE, format!("is longer than {MAX_IDENTITY} bytes"))
            }
            Kind::Enumerated => match kind.integer(avp.data).filter(unlisted) {
                Some(value) => fault(ResultCode::INVALID_AVP_VALUE, format!("has no value {value}")),
                None => Ok(()),
            },
            // It holds what was wrong with another message.
            Kind::Grouped if avp.id == avp::FAILED_AVP => Ok(()),
            Kind::Grouped if depth >= MAX_DEPTH => {
                Err(Fault::new(ResultCode::UNABLE_TO_COMPLY, format!("AVPs nest deeper than {MAX_DEPTH}"))
                    .blaming(Avp { data: &[], ..avp }))
            }
            Kind::Grouped => {
                match self
                    .members(avp.members(), definition.grammar.as_ref(), depth + 1)
                    .map_err(|fault| fault.inside(avp))
                {
                    Err(fault) if avp.id == avp::SERVICE_INFORMATION => {
                        self.note(DeviationId::DiameterServiceInformation, || fault)
                    }
                    checked => checked?,
                }
                if avp.id != avp::VENDOR_SPECIFIC_APPLICATION_ID {
                    return Ok(());
                }
                if avp.members().filter(|member| member.id == avp::VENDOR_ID).count() > 1 {
                    self.note(DeviationId::DiameterSeveralVendorIds, || {
                        blame(ResultCode::AVP_OCCURS_TOO_MANY_TIMES, "names several vendors".into())
                    });
                }
                // RFC 6733 §6.11 says in words what its grammar cannot.
                match [avp::AUTH_APPLICATION_ID, avp::ACCT_APPLICATION_ID].map(|id| avp.data_in(id).is_some()) {
                    [false, false] => fault(ResultCode::MISSING_AVP, "names no application".into()),
                    [true, true] => fault(ResultCode::AVP_OCCURS_TOO_MANY_TIMES, "names two applications".into()),
                    _ => Ok(()),
                }
            }
            _ => Ok(()),
        }
    }
}

/// RFC 6733 §7.1.5: an AVP whose length is impossible is reported by its header, padded with zeros if it is cut short.
pub(super) fn check_end(avps: &Avps<'_>, dictionary: &Dictionary) -> Result<(), Fault> {
    if avps.rest().is_empty() {
        return Ok(());
    }
    let header: Vec<_> = avps.rest().iter().copied().chain([0; 12]).take(12).collect();
    let mut reader = Reader::new(&header);
    let (code, flags, length) = (reader.u32().unwrap_or(0), reader.u8().unwrap_or(0), reader.u24().unwrap_or(0));
    let id = AvpId { code, vendor: reader.u32().filter(|_| flags & Avp::VENDOR != 0).unwrap_or(0) };
    let text = format!("{} claims a length of {length}, which does not fit", dictionary.name(id));
    Err(Fault::new(ResultCode::INVALID_AVP_LENGTH, text).blaming(example(id, flags, dictionary)))
}

/// An AVP of the least length that its format allows, filled with zeros (RFC 6733 §7.5).
fn example(id: AvpId, flags: u8, dictionary: &Dictionary) -> Avp<'static> {
    let length = match dictionary.avp(id).map(|definition| definition.kind) {
        Some(Kind::Address) => 6,
        Some(Kind::DiameterIdentity) => 1,
        kind => kind.and_then(Kind::length).unwrap_or(0),
    };
    Avp { id, flags, data: &[0; 8][..length] }
}

/// Checks eight bytes at a time, without a branch for each byte. The last eight may overlap those before them.
fn is_graphic(name: &[u8]) -> bool {
    let are_graphic = |bytes: &[u8]| bytes.iter().fold(true, |all, byte| all & byte.is_ascii_graphic());
    match name.last_chunk::<8>() {
        Some(last) => are_graphic(last) && name.as_chunks::<8>().0.iter().all(|chunk| are_graphic(chunk)),
        None => are_graphic(name),
    }
}
