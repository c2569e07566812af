//! A subscriber's profile as any HSS has sent it, and the parts of it that a gateway gets (3GPP TS 29.273 §8.2.3.1).

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use crate::diameter::{Application, Avp, Builder, Command, Dictionary, Header, Message, avp};

pub const ANY_APN: &str = "*";
/// The value of Non-3GPP-IP-Access and of Non-3GPP-IP-Access-APN that forbids access.
const FORBIDDEN: u32 = 1;

/// The Non-3GPP-User-Data AVP, kept encoded so that members unknown to `aaa` still reach the gateway.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Profile(pub Arc<[u8]>);

impl Profile {
    pub fn read(message: &Message) -> Option<Self> {
        message.data(avp::NON_3GPP_USER_DATA).map(|data| Self(data.into()))
    }

    /// Reads a profile that is to replace the current profile. `None` if it has no known AVP other than Trace-Info.
    pub fn read_replacement(message: &Message) -> Option<Self> {
        Self::read(message).filter(|profile| {
            profile
                .data()
                .members()
                .any(|member| member.id != avp::TRACE_INFO && Dictionary::standard().avp(member.id).is_some())
        })
    }

    /// This profile with the Trace-Info of a PPR that starts or stops a trace, and changes nothing else (§8.1.2.3).
    pub fn with_trace_of(&self, request: &Message) -> Option<Self> {
        let trace = request.get(avp::NON_3GPP_USER_DATA)?.members().get(avp::TRACE_INFO)?;
        let (mut bytes, others) = (Vec::new(), self.data().members().filter(|member| member.id != avp::TRACE_INFO));
        others.chain([trace]).for_each(|member| member.write(&mut bytes));
        Some(Self(bytes.into()))
    }

    pub fn is_barred(&self) -> bool {
        self.data().number_in(avp::NON_3GPP_IP_ACCESS) == Some(FORBIDDEN)
    }

    /// The profile lists the RAT types that are not allowed.
    pub fn forbids_rat_type(&self, rat_type: u32) -> bool {
        self.data().members().any(|member| member.id == avp::RAT_TYPE && member.number() == Some(rat_type))
    }

    pub fn timeout(&self) -> Option<Duration> {
        self.data()
            .number_in(avp::SESSION_TIMEOUT)
            .filter(|seconds| *seconds > 0)
            .map(|seconds| Duration::from_secs(seconds.into()))
    }

    /// The APN-Configuration named `wanted`, or else the wildcard APN. Without a name, the default APN.
    pub fn apn(&self, wanted: Option<&str>) -> Option<Avp<'_>> {
        let named = |name: &str| {
            self.apns()
                .find(|apn| apn.text_in(avp::SERVICE_SELECTION).is_some_and(|known| known.eq_ignore_ascii_case(name)))
        };
        match wanted {
            Some(name) => named(name).or_else(|| named(network_identifier(name))).or_else(|| named(ANY_APN)),
            None => self.apns().find(|apn| {
                self.default_context().is_none_or(|context| apn.number_in(avp::CONTEXT_IDENTIFIER) == Some(context))
            }),
        }
    }

    /// Adds what a gateway learns of the subscription to the answer with this header (§5.2.2, §7.2.2, §9.2.2.2).
    pub fn add_for_gateway(
        &self,
        answer: Builder,
        Header { application, command, .. }: Header,
        apn: Option<&str>,
    ) -> Builder {
        let (member, own) = (|id| self.data().members().get(id), self.apn(apn));
        let answer = match application {
            Application::STA => answer.numbers(avp::CONTEXT_IDENTIFIER, self.default_context()).avps(self.apns()),
            _ => answer.avps(own),
        };
        let answer =
            answer.avps(member(avp::TRACE_INFO)).each(avp::NAS_FILTER_RULE, own.into_iter().flat_map(filter_rules));
        if application == Application::S6B {
            return answer;
        }
        // Only the grammar of STa's DEA has the AMBR of all APNs together, so a gateway may ignore it elsewhere.
        let is_listed = (application, command) == (Application::STA, Command::DIAMETER_EAP);
        let ambr = member(avp::AMBR).map(|ambr| if is_listed { ambr } else { Avp { flags: Avp::VENDOR, ..ambr } });
        let others = [avp::APN_OI_REPLACEMENT, avp::CHARGING_CHARACTERISTICS, avp::SUBSCRIPTION_ID];
        answer.avps(others.into_iter().filter_map(member)).avps(ambr)
    }

    /// The Context-Identifier of the default APN.
    fn default_context(&self) -> Option<u32> {
        self.data().number_in(avp::CONTEXT_IDENTIFIER)
    }

    /// Each APN-Configuration that may be used.
    fn apns(&self) -> impl Iterator<Item = Avp<'_>> {
        let is_allowed = self.data().number_in(avp::NON_3GPP_IP_ACCESS_APN) != Some(FORBIDDEN);
        self.data().members().filter(move |member| is_allowed && member.id == avp::APN_CONFIGURATION)
    }

    fn data(&self) -> Avp<'_> {
        Avp { id: avp::NON_3GPP_USER_DATA, flags: 0, data: &self.0 }
    }
}

/// An APN without its operator identifier, such as `.mnc001.mcc001.gprs` (3GPP TS 23.003 §9.1).
pub fn network_identifier(apn: &str) -> &str {
    let mut labels = apn.rsplitn(4, '.');
    let has_operator = labels.next().is_some_and(|last| last.eq_ignore_ascii_case("gprs"));
    labels.nth(2).filter(|_| has_operator).unwrap_or(apn)
}

/// The static addresses in an APN-Configuration.
pub fn static_addresses(apn: Avp<'_>) -> impl Iterator<Item = IpAddr> {
    apn.members().filter(|member| member.id == avp::SERVED_PARTY_IP_ADDRESS).filter_map(|member| member.address())
}

/// The filter rules in an APN-Configuration.
pub fn filter_rules(apn: Avp<'_>) -> impl Iterator<Item = &[u8]> {
    apn.members().filter(|member| member.id == avp::NAS_FILTER_RULE).map(|rule| rule.data)
}
