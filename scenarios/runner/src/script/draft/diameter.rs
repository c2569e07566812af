//! A hand-written Diameter request, and the answer that a rule gives. What each always needs is filled in, unless the
//! scenario gives it or omits it.

use std::ops::Range;
use std::sync::Arc;

use panalab_common::config::{At, Error, nearest};
use panalab_common::diameter::dictionary::Kind;
use panalab_common::diameter::{
    Application, Avp, AvpId, Builder, Command, Dictionary, Experimental, Flags, HEADER, Header, MAX_MESSAGE, Message,
    ResultCode, avp,
};

use super::eap::Content;
use super::{bytes_of, is_bare, number, unfit};
use crate::scenario::scripted::{ApplicationName, Rule, Scripted};
use crate::scenario::send::Send;
use crate::scenario::written::{Entries, Written};
use crate::script::template::{Datum, raw};
use crate::script::{Mistake, Names, Scope, Trouble, Value};

/// What an answer repeats from its request, if its command's grammar asks for that or it has no grammar.
const ECHOED: [AvpId; 7] = [
    avp::AUTH_APPLICATION_ID,
    avp::AUTH_SESSION_STATE,
    avp::AUTH_REQUEST_TYPE,
    avp::CC_REQUEST_TYPE,
    avp::CC_REQUEST_NUMBER,
    avp::ACCOUNTING_RECORD_TYPE,
    avp::ACCOUNTING_RECORD_NUMBER,
];
const ALWAYS_ECHOED: [AvpId; 2] = [avp::VENDOR_SPECIFIC_APPLICATION_ID, avp::ACCT_APPLICATION_ID];
/// The Auth-Session-State NO_STATE_MAINTAINED.
const STATELESS: u32 = 1;
/// The Re-Auth-Request-Type AUTHORIZE_ONLY.
const AUTHORIZE_ONLY: u32 = 0;

#[derive(Default)]
pub struct AvpList(Vec<(AvpId, u8, Data)>);

enum Data {
    Simple(Content),
    Group(AvpList),
}

pub struct DiameterRequest {
    pub header: Header,
    /// The scenario has named the application.
    pub has_application: bool,
    /// The CC-Request-Type that a name such as `CCR-I` stands for.
    pub credit_type: Option<u32>,
    version: u8,
    end_to_end: Option<u32>,
    avps: AvpList,
    /// The AVPs that are given or omitted.
    not_filled: Vec<AvpId>,
    appendix: Option<Datum>,
    span: Range<usize>,
}

pub struct DiameterAnswer {
    flags: Option<Flags>,
    avps: AvpList,
    not_filled: Vec<AvpId>,
    span: Range<usize>,
}

/// An Origin-Host and its realm.
#[derive(Clone, Copy)]
pub struct Identity<'a> {
    pub host: &'a str,
    pub realm: &'a str,
}

/// What the runner knows of a request's way and its session.
pub struct Envelope<'a> {
    pub origin: Identity<'a>,
    pub destination_realm: &'a str,
    /// Set for a request that goes back to the sender of an earlier one.
    pub destination_host: Option<&'a str>,
    pub session: &'a [u8],
    /// The session's application, which a request takes unless it names its own.
    pub application: Option<Application>,
    pub identifier: u32,
}

impl<'a> Envelope<'a> {
    /// For a request to the sender of an earlier one, in that one's session. `fresh` is a Session-Id for an application
    /// in which each request has its own.
    pub fn back_to(earlier: &'a Message, origin: Identity<'a>, fresh: &'a [u8], identifier: u32) -> Self {
        let application = earlier.header.application;
        Self {
            origin,
            destination_realm: earlier.text(avp::ORIGIN_REALM).unwrap_or_default(),
            destination_host: earlier.text(avp::ORIGIN_HOST),
            session: earlier.data(avp::SESSION_ID).filter(|_| !application.is_of_hss()).unwrap_or(fresh),
            application: Some(application),
            identifier,
        }
    }
}

/// An AVP by its name, or as `AVP-code` or `AVP-code:vendor`.
pub fn avp_id(name: &str, dictionary: &Dictionary) -> Option<AvpId> {
    let numbered = || {
        let numbers = name.strip_prefix("AVP-")?;
        let (code, vendor) = numbers.split_once(':').unwrap_or((numbers, "0"));
        Some(AvpId { code: code.parse().ok()?, vendor: vendor.parse().ok()? })
    };
    dictionary.avp_named(name).map(|definition| definition.id).or_else(numbered)
}

/// The header of a message such as `CCR-I` or `R9999`, and the CC-Request-Type in that name.
pub fn header_named(
    name: &str,
    application: Option<Application>,
    dictionary: &Dictionary,
) -> Option<(Header, Option<u32>)> {
    let name = name.trim().to_ascii_uppercase();
    let credit_type =
        (1..).zip(["CCR-I", "CCR-U", "CCR-T", "CCR-E"]).find(|(_, own)| *own == name).map(|(kind, _)| kind);
    let numbered = || {
        let command = Command(name.strip_prefix('R')?.parse().ok().filter(|code| *code < 1 << 24)?);
        let flags = Flags::REQUEST | Flags::PROXIABLE;
        Some(Header { flags, command, application: Application::COMMON, hop_by_hop: 0, end_to_end: 0 })
    };
    let header = dictionary.header_named_in(credit_type.map_or(&name, |_| "CCR"), application).or_else(numbered)?;
    let usual = match header.command {
        Command::ACCOUNTING => Application::ACCOUNTING,
        command if !command.is_peer_to_peer() && header.application == Application::COMMON => Application::EAP,
        _ => header.application,
    };
    Some((Header { application: application.unwrap_or(usual), ..header }, credit_type))
}

impl Names<'_> {
    pub fn application(&self, name: Option<&At<ApplicationName>>) -> Result<Option<Application>, Error> {
        let (Some(name), dictionary) = (name, &self.lens.dictionary) else { return Ok(None) };
        match &**name {
            ApplicationName::Number(id) => Ok(Some(Application(*id))),
            ApplicationName::Name(text) => dictionary.application_named(text.trim()).map(Some).ok_or_else(|| {
                let error = self.error(name.span(), format!("unknown application `{text}`"));
                error.remedy(nearest(text, dictionary.application_names()))
            }),
        }
    }

    pub(super) fn diameter_request(
        &mut self,
        send: &Send,
        sender: Option<&Scripted>,
    ) -> Result<DiameterRequest, Error> {
        let application =
            self.application(send.application.as_ref().or(sender.and_then(|own| own.application.as_ref())))?;
        let (mut header, credit_type) = header_named(&send.message, application, &self.lens.dictionary)
            .ok_or_else(|| self.unknown_message(&send.message))?;
        if sender.is_some() && (header.command.is_peer_to_peer() || !header.is_request()) {
            let error = self.error(send.message.span(), "a mock or a client sends only the requests of an application");
            return Err(error.remedy("give `from` a name that no node has, and the message goes on a link of its own"));
        }
        header.command = send.code.map_or(header.command, Command);
        header.flags = self.header_flags(&send.flags)?.unwrap_or(header.flags);
        let table = send.all_avps(sender, self.tester);
        let (avps, not_filled) = (self.avp_list(&table)?, self.not_filled(&table, &send.omit)?);
        Ok(DiameterRequest {
            header,
            has_application: application.is_some(),
            credit_type,
            version: send.version.unwrap_or(1),
            end_to_end: send.end_to_end,
            avps,
            not_filled,
            appendix: self.hex_key(&send.append)?,
            span: send.message.span(),
        })
    }

    pub fn diameter_answer(&mut self, rule: &Rule) -> Result<DiameterAnswer, Error> {
        let (mut avps, mut not_filled) = (self.avp_list(&rule.reply)?, self.not_filled(&rule.reply, &rule.omit)?);
        avps.0.sort_by_key(|(id, ..)| *id != avp::SESSION_ID);
        // Whether the answer has a result of its own is known only when its templates have been worked out.
        not_filled.retain(|id| *id != avp::RESULT_CODE || !avps.0.iter().any(|(own, ..)| own == id));
        Ok(DiameterAnswer { flags: self.header_flags(&rule.flags)?, avps, not_filled, span: rule.message.span() })
    }

    pub fn avp_list(&mut self, table: &Entries) -> Result<AvpList, Error> {
        table.spread().map(|(name, written)| self.avp(name, written)).collect::<Result<_, _>>().map(AvpList)
    }

    fn avp(&mut self, name: &At<String>, written: &At<Written>) -> Result<(AvpId, u8, Data), Error> {
        let id = self.avp_id(name)?;
        let usual = self.lens.dictionary.flags(id);
        let flags = written.get("flags").and_then(|letters| letters.as_text()).map_or(usual, |letters| {
            let bits = [('V', Avp::VENDOR), ('M', Avp::MANDATORY), ('P', Avp::PROTECTED)];
            bits.iter()
                .filter(|(letter, _)| letters.contains(*letter))
                .fold(usual & Avp::VENDOR, |all, (_, bit)| all | bit)
        });
        let value = written.get("value").unwrap_or(written);
        let content = match &**value {
            _ if let Some(digits) = raw(written) => Content::Datum(self.hex_datum(digits, Ok)?),
            Written::Table(parts) if id == avp::EAP_PAYLOAD && !parts.0.is_empty() => {
                Content::Eap(Box::new(self.eap_packet(parts)?))
            }
            Written::Table(members) => return Ok((id, flags, Data::Group(self.avp_list(members)?))),
            _ => {
                let (template, dictionary) = (self.template(value)?, self.lens.dictionary.clone());
                Content::Datum(self.datum(template, encoder(dictionary, name.to_string(), id, is_bare(value)))?)
            }
        };
        Ok((id, flags, Data::Simple(content)))
    }

    fn avp_id(&self, name: &At<String>) -> Result<AvpId, Error> {
        let dictionary = &self.lens.dictionary;
        avp_id(name, dictionary).ok_or_else(|| self.unknown_avp(name, dictionary.avps().map(|avp| avp.name.as_str())))
    }

    fn not_filled(&self, given: &Entries, omitted: &[At<String>]) -> Result<Vec<AvpId>, Error> {
        given.0.iter().map(|(name, _)| name).chain(omitted).map(|name| self.avp_id(name)).collect()
    }

    fn header_flags(&self, letters: &Option<At<String>>) -> Result<Option<Flags>, Error> {
        Ok(self
            .flags(letters, &Flags::LETTERS)?
            .map(|given| given.into_iter().fold(Flags::NONE, |all, flag| all | flag)))
    }
}

fn encoder(
    dictionary: Arc<Dictionary>,
    name: String,
    id: AvpId,
    is_bare: bool,
) -> impl Fn(&Value) -> Result<Vec<u8>, Trouble> {
    // Whoever names an AVP by its code may know it better than the dictionary does.
    let is_untyped = dictionary.avp_named(&name).is_none();
    move |value| {
        let (definition, text) = (dictionary.avp(id), value.text());
        let as_number = || if let Value::Number(value) = value { number(*value) } else { None };
        let data = match (value, definition.map(|definition| definition.kind)) {
            // Nothing says in how many bytes an OctetString holds a number.
            (_, Some(Kind::OctetString)) if is_bare => as_number().filter(|_| is_untyped),
            (Value::Bytes(bytes), Some(kind))
                if !(is_untyped || kind.is_text() || matches!(kind, Kind::OctetString | Kind::Grouped)) =>
            {
                kind.show(bytes).map(|_| bytes.to_vec())
            }
            (Value::Bytes(bytes), _) => Some(bytes.to_vec()),
            _ if name.eq_ignore_ascii_case("Visited-PLMN-Id") => {
                dictionary.encode(id, &text).filter(|data| data.len() == 3)
            }
            (Value::Number(_), Some(Kind::Unsigned32)) if !is_untyped => as_number(),
            (Value::Time(seconds), Some(Kind::Unsigned32 | Kind::Unsigned64)) => {
                dictionary.encode(id, &seconds.to_string())
            }
            _ => dictionary
                .encode(id, &text)
                .or_else(|| is_untyped.then(|| as_number().unwrap_or(text.as_bytes().into()))),
        };
        data.ok_or_else(|| {
            unfit(&name, &text, definition.iter().flat_map(|avp| avp.values.values().map(String::as_str)))
        })
    }
}

impl AvpList {
    pub fn encode(&self, scope: Scope<'_>) -> Result<Vec<u8>, Mistake> {
        let mut bytes = Vec::with_capacity(256);
        for (id, flags, data) in &self.0 {
            let data = match data {
                Data::Simple(content) => content.optional(scope)?,
                Data::Group(members) => Some(members.encode(scope)?.into()),
            };
            data.into_iter().for_each(|data| Avp { id: *id, flags: *flags, data: &data }.write(&mut bytes));
        }
        Ok(bytes)
    }
}

/// Whether many applications share the command, and a session says which is meant.
pub fn is_of_any_application(command: Command) -> bool {
    [Command::SESSION_TERMINATION, Command::RE_AUTH, Command::ABORT_SESSION].contains(&command)
}

impl DiameterRequest {
    pub fn fits_any_application(&self) -> bool {
        !self.has_application && is_of_any_application(self.header.command)
    }

    /// `next_number` gives the CC-Request-Number of the session with this Session-Id.
    pub fn compose(
        &self,
        envelope: &Envelope<'_>,
        next_number: impl FnOnce(&[u8]) -> u32,
        scope: Scope<'_>,
    ) -> Result<Message, Mistake> {
        let (dictionary, own) = (&scope.lens.dictionary, self.avps.encode(scope)?);
        let application = envelope.application.filter(|_| !self.has_application).unwrap_or(self.header.application);
        let (hop_by_hop, end_to_end) = (envelope.identifier, self.end_to_end.unwrap_or(envelope.identifier));
        let header = Header { application, hop_by_hop, end_to_end, ..self.header };
        let (is_routed, is_to_hss) = (!header.command.is_peer_to_peer(), application.is_of_hss());
        let fills = |id| !self.not_filled.contains(&id);
        let text = |builder: Builder, id, value: Option<&[u8]>| builder.each(id, value.filter(|_| fills(id)));
        let number = |builder: Builder, id, value: Option<u32>| builder.numbers(id, value.filter(|_| fills(id)));
        // A Session-Id of the scenario's own must come first.
        let (before, after) = if fills(avp::SESSION_ID) { (&[][..], &own[..]) } else { (&own[..], &[][..]) };
        let mut builder = Builder::new(dictionary, header).encoded(before);
        builder = text(builder, avp::SESSION_ID, is_routed.then_some(envelope.session));
        builder = text(builder, avp::ORIGIN_HOST, Some(envelope.origin.host.as_bytes()));
        builder = text(builder, avp::ORIGIN_REALM, Some(envelope.origin.realm.as_bytes()));
        builder = text(builder, avp::DESTINATION_REALM, is_routed.then_some(envelope.destination_realm.as_bytes()));
        builder = text(builder, avp::DESTINATION_HOST, envelope.destination_host.map(str::as_bytes));
        let named_by =
            if header.command == Command::ACCOUNTING { avp::ACCT_APPLICATION_ID } else { avp::AUTH_APPLICATION_ID };
        builder = number(builder, named_by, (is_routed && !is_to_hss).then_some(application.0));
        if is_to_hss && fills(avp::VENDOR_SPECIFIC_APPLICATION_ID) {
            builder = builder.group(avp::VENDOR_SPECIFIC_APPLICATION_ID, |group| {
                group.number(avp::VENDOR_ID, Experimental::VENDOR).number(avp::AUTH_APPLICATION_ID, application.0)
            });
        }
        builder = number(builder, avp::AUTH_SESSION_STATE, is_to_hss.then_some(STATELESS));
        let is_servers_rar = header.command == Command::RE_AUTH && envelope.destination_host.is_some();
        builder = number(
            builder,
            avp::RE_AUTH_REQUEST_TYPE,
            (is_servers_rar && application != Application::RX).then_some(AUTHORIZE_ONLY),
        );
        builder = number(builder, avp::CC_REQUEST_TYPE, self.credit_type);
        let session = members(&own).data_in(avp::SESSION_ID).unwrap_or(envelope.session);
        builder = number(builder, avp::CC_REQUEST_NUMBER, self.credit_type.map(|_| next_number(session)));
        let message = finish(builder.encoded(after).encoded(&bytes_of(&self.appendix, scope)?), &self.span)?;
        if self.version == 1 {
            return Ok(message);
        }
        Ok(Message::parse([&[self.version], &message.bytes()[1..]].concat().into()).unwrap_or(message))
    }
}

impl DiameterAnswer {
    pub fn compose(&self, request: &Message, origin: Identity<'_>, scope: Scope<'_>) -> Result<Message, Mistake> {
        let (dictionary, own) = (&scope.lens.dictionary, self.avps.encode(scope)?);
        let (result, header) = (members(&own).number_in(avp::RESULT_CODE), request.header.answer());
        let has_result =
            [avp::RESULT_CODE, avp::EXPERIMENTAL_RESULT].iter().any(|id| members(&own).data_in(*id).is_some());
        let is_error = result.is_some_and(|code| ResultCode(code).is_protocol_error());
        let flags = self.flags.unwrap_or(if is_error { header.flags | Flags::ERROR } else { header.flags });
        let fills = |id: &AvpId| !self.not_filled.contains(id);
        let is_echoed = |avp: &Avp<'_>| !is_error && is_echoed(avp.id, &header, dictionary) && fills(&avp.id);
        let (before, after) = if fills(&avp::SESSION_ID) { (&[][..], &own[..]) } else { (&own[..], &[][..]) };
        let answer = (Builder::new(dictionary, Header { flags, ..header }).encoded(before))
            .avps(request.get(avp::SESSION_ID).filter(|avp| fills(&avp.id)))
            .numbers(avp::RESULT_CODE, (!has_result && fills(&avp::RESULT_CODE)).then_some(ResultCode::SUCCESS.0))
            .each(avp::ORIGIN_HOST, fills(&avp::ORIGIN_HOST).then_some(origin.host))
            .each(avp::ORIGIN_REALM, fills(&avp::ORIGIN_REALM).then_some(origin.realm))
            .avps(request.avps().filter(is_echoed))
            .encoded(after)
            .avps(request.all(avp::PROXY_INFO).filter(|avp| fills(&avp.id)));
        finish(answer, &self.span)
    }
}

/// Whether an answer with this header repeats an AVP of its request.
pub fn is_echoed(id: AvpId, answer: &Header, dictionary: &Dictionary) -> bool {
    let is_asked = || dictionary.required_avps(answer).is_none_or(|mut all| all.any(|required| required == id));
    ALWAYS_ECHOED.contains(&id) || ECHOED.contains(&id) && is_asked()
}

/// Lets encoded AVPs be searched, as the members of a group are.
fn members(data: &[u8]) -> Avp<'_> {
    Avp { id: avp::FAILED_AVP, flags: 0, data }
}

fn finish(builder: Builder, span: &Range<usize>) -> Result<Message, Mistake> {
    // A step may test how a node takes a message that is too long for it.
    if builder.length() > HEADER + 2 * MAX_MESSAGE {
        return Err(Trouble::invalid(format!("the message is longer than {} MiB", MAX_MESSAGE >> 19)).at(span));
    }
    Ok(builder.finish())
}
