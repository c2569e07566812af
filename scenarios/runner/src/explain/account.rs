//! One login's verdict, as text and as JSON.

use panalab_common::deviation::Deviation;
use panalab_common::ops::cli::duration;
use panalab_common::tls::Side;
use serde_json::{Value, json};

use crate::input::labelled;
use crate::login::{Hop, Login, Purpose, Subjects};
use crate::verdict::{Certainty, Diagnosis, Verdict, chain, method_name};

/// The most runs of frames that the text lists.
const MAX_RUNS: usize = 12;

pub struct Account<'a> {
    pub login: &'a Login,
    pub verdict: Verdict<'a>,
    pub subjects: Subjects,
}

impl Account<'_> {
    /// The name inside the tunnel if that is known. For a capabilities exchange, the node that dialled.
    pub fn user(&self) -> &str {
        let trace = self.verdict.trace;
        let inner = trace.tunnel.as_ref().and_then(|tunnel| tunnel.inner.negotiation.identity.as_ref());
        let node = self.subjects.nas.as_ref().filter(|_| self.verdict.outer.purpose == Purpose::Capabilities);
        inner
            .or(trace.negotiation.identity.as_ref())
            .or(self.subjects.users.first())
            .or(node)
            .map_or("", String::as_str)
    }

    /// What was tried, with the method's particulars.
    pub fn method(&self) -> String {
        match self.verdict.outer.purpose {
            Purpose::Capabilities => "capabilities exchange".into(),
            Purpose::Credit => "credit request".into(),
            Purpose::Subscriber => "HSS request".into(),
            Purpose::PdnConnection => "S6b request".into(),
            _ => method_name(self.verdict.trace)
                .or(self.plain_method().map(str::to_owned))
                .unwrap_or_else(|| "no method".into()),
        }
    }

    /// The user, or the station if the login never got as far as a name.
    pub fn who(&self) -> &str {
        Some(self.user())
            .filter(|user| !user.is_empty())
            .or(self.subjects.stations.first().map(String::as_str))
            .unwrap_or("(no name)")
    }

    pub fn json(&self) -> Value {
        let (verdict, subjects) = (&self.verdict, &self.subjects);
        let (diagnosis, trace) = (verdict.diagnosis.as_ref(), verdict.trace);
        let (cause, reason) = diagnosis.map(|diagnosis| diagnosis.cause.names()).unzip();
        let tunnel = trace.tunnel.as_deref();
        let success = format!("{} logged in with {}.", self.who(), self.method());
        let detail = diagnosis.map_or(&success, |diagnosis| &diagnosis.detail);
        let said = |text: &String| Some(text.clone()).filter(|text| !text.is_empty());
        let hop = |hop: &Hop| json!({ "protocol": hop.protocol.name(), "client": hop.client.to_string(), "server": hop.server.to_string() });
        let deviation =
            |found: &Deviation| json!({ "id": found.id.code(), "section": found.id.section(), "detail": found.detail });
        json!({
            "user": self.user(),
            "result": verdict.outcome.name(),
            "reason": reason,
            "detail": Vec::from_iter(std::iter::once(detail).chain(&verdict.notes).map(String::as_str)).join(" "),
            "frames": self.frames(),
            "evidence": diagnosis.map_or(&[][..], |diagnosis| &diagnosis.evidence),
            "cause": cause,
            "certainty": diagnosis.map_or(Certainty::Proved, |diagnosis| diagnosis.certainty).name(),
            "cure": diagnosis.and_then(|diagnosis| said(&diagnosis.cure)),
            "next_capture": diagnosis.and_then(|diagnosis| said(&diagnosis.next_capture)),
            "kind": self.kind(),
            "outer_identity": trace.negotiation.identity,
            "method": trace.negotiation.method.map(|method| method.keyword()).or(self.plain_method().map(|name| name.to_lowercase().replace('-', ""))),
            "inner_method": tunnel.and_then(|tunnel| tunnel.inner.method_name()),
            "tls_version": tunnel.and_then(|tunnel| tunnel.tls.version()).map(|version| version.to_string()),
            "station": subjects.stations.first(),
            "nas": subjects.nas,
            "port": subjects.port,
            "ssid": subjects.ssid(),
            "path": Vec::from_iter(self.login.hops.iter().map(hop)),
            "time": verdict.began.date().to_string(),
            "took_ms": verdict.took.as_micros() as f64 / 1000.0,
            "deviations": Vec::from_iter(self.deviations().into_iter().map(deviation)),
        })
    }

    /// A success takes one line, unless it has notes or `is_verbose` is set.
    pub fn lines(&self, is_verbose: bool) -> Vec<String> {
        let verdict = &self.verdict;
        let time = verdict.began.date().to_string();
        let station = self
            .subjects
            .stations
            .first()
            .filter(|station| *station != self.who())
            .map(|station| format!("  at {station}"));
        let heading = format!(
            "{:8}  {}Z  {}  {}  {}",
            verdict.outcome.name(),
            &time[..23],
            self.who(),
            self.method(),
            duration(verdict.took)
        );
        if verdict.diagnosis.is_none() && verdict.notes.is_empty() && self.deviations().is_empty() && !is_verbose {
            return vec![format!("{heading}{}  frames {}", station.unwrap_or_default(), runs(&self.frames(), 1))];
        }
        std::iter::once(heading).chain(labelled(self.rows(is_verbose))).chain([String::new()]).collect()
    }

    /// The particulars, each with its label.
    pub fn rows(&self, is_verbose: bool) -> Vec<(&'static str, String)> {
        let (verdict, subjects, mut rows) = (&self.verdict, &self.subjects, Vec::new());
        rows.extend(verdict.diagnosis.iter().flat_map(Diagnosis::rows));
        rows.extend(verdict.notes.iter().map(|note| ("note", note.clone())));
        rows.extend(self.deviations().iter().map(|deviation| ("deviation", deviation.to_string())));
        let outer = verdict.trace.negotiation.identity.as_deref().filter(|outer| *outer != self.user());
        let places = [
            ("outer identity", outer),
            ("station", subjects.stations.first().map(String::as_str)),
            ("NAS", subjects.nas.as_deref()),
            ("port", subjects.port.as_deref()),
            ("SSID", subjects.ssid()),
        ];
        rows.push((
            "where",
            Vec::from_iter(places.iter().filter_map(|(name, value)| Some(format!("{name} {}", (*value)?)))).join(", "),
        ));
        let end = |hop: &Hop, side| {
            Some(if side == Side::Client { hop.client } else { hop.server })
                .filter(|end| !end.is_group())
                .map_or("the group".into(), |end| end.to_string())
        };
        rows.extend(self.login.hops.iter().map(|hop| {
            ("path", format!("{} from {} to {}", hop.protocol.title(), end(hop, Side::Client), end(hop, Side::Server)))
        }));
        for (label, side) in
            [("server cert", Side::Server), ("client cert", Side::Client)].into_iter().filter(|_| is_verbose)
        {
            let certificates = verdict.trace.tunnel.as_ref().and_then(|tunnel| chain(tunnel, side)).unwrap_or_default();
            rows.extend(
                certificates
                    .iter()
                    .map(|own| (label, format!("{}, from {}, until {}", own.subject, own.issuer, own.not_after))),
            );
        }
        let evidence = verdict
            .diagnosis
            .iter()
            .filter(|diagnosis| !diagnosis.evidence.is_empty())
            .map(|diagnosis| format!("; see {}", runs(&diagnosis.evidence, MAX_RUNS)));
        rows.push(("frames", runs(&self.frames(), MAX_RUNS) + &String::from_iter(evidence)));
        rows.retain(|(_, text)| !text.is_empty());
        rows
    }

    pub fn kind(&self) -> &'static str {
        match self.verdict.outer.purpose {
            Purpose::Capabilities => "capabilities",
            Purpose::Credit => "credit",
            Purpose::Subscriber => "hss",
            Purpose::PdnConnection => "s6b",
            _ => "login",
        }
    }

    fn plain_method(&self) -> Option<&'static str> {
        self.login.access_hops().find_map(|hop| hop.method).filter(|method| *method != "none")
    }

    fn frames(&self) -> Vec<usize> {
        let evidence = self.verdict.diagnosis.iter().flat_map(|diagnosis| &diagnosis.evidence);
        let mut frames = Vec::from_iter(self.login.hops.iter().flat_map(|hop| &hop.frames).chain(evidence).copied());
        frames.sort_unstable();
        frames.dedup();
        frames
    }

    fn deviations(&self) -> Vec<&Deviation> {
        let mut all =
            Vec::from_iter(self.login.hops.iter().flat_map(|hop| hop.deviations.iter().chain(&hop.trace.deviations)));
        all.sort_by_key(|deviation| deviation.id.code());
        all.dedup_by_key(|deviation| deviation.id);
        all
    }
}

/// Sorted numbers as `1-4, 9`. With more runs than `most`, only the first number and the last.
fn runs(numbers: &[usize], most: usize) -> String {
    let show = |run: &[usize]| {
        if let [first, .., last] = run {
            format!("{first}-{last}")
        } else {
            String::from_iter(run.iter().map(usize::to_string))
        }
    };
    let runs = Vec::from_iter(numbers.chunk_by(|one, next| one + 1 == *next).map(show));
    if runs.len() <= most { runs.join(", ") } else { format!("{} of {}", numbers.len(), show(numbers)) }
}
