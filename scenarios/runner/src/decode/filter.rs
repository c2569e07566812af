//! The filters of `decode`. A filter picks whole logins and exchanges, since few messages name their user themselves.

use std::collections::BTreeMap;

use crate::capture::{Message, Recent, State};
use crate::login::{Annotation, Login, Subjects, Tracker};
use crate::verdict::{self, Outcome};

/// The most messages that wait for an earlier login to end, so that all are shown in the order of their frames.
const MAX_WAITING: usize = 65_536;

#[derive(clap::Args)]
#[command(next_help_heading = "Filters, all of which must match")]
pub struct Filter {
    /// Only this user's logins and sessions. A name without a realm matches in every realm
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// Only those of this station: a MAC address in any usual spelling, or the IP address of a PANA client
    #[arg(long, value_name = "ADDRESS")]
    station: Option<String>,
    /// Only those of this SIM card
    #[arg(long, value_name = "DIGITS", value_parser = imsi)]
    imsi: Option<String>,
    /// Only this session: a Diameter Session-Id, an Acct-Session-Id, or a PANA session in hex
    #[arg(long, value_name = "ID")]
    session: Option<String>,
    /// Only those that ended so: success, rejected, timeout, a result code, or a name such as Access-Reject
    #[arg(long, value_name = "RESULT", value_parser = result)]
    result: Option<String>,
}

pub struct Selection<'a> {
    filter: &'a Filter,
    /// The sessions that have matched by their user, station or IMSI. Their later requests often name none of these.
    sessions: Recent<String, Matched>,
    /// By frame, and then by the order of arrival.
    waiting: BTreeMap<(usize, usize), (Message, Annotation)>,
    taken: usize,
}

struct Matched;

impl State for Matched {
    fn bytes(&self) -> usize {
        0
    }
}

impl<'a> Selection<'a> {
    /// `None` if no filter is set.
    pub fn new(filter: &'a Filter) -> Option<Self> {
        let Filter { user, station, imsi, session, result } = filter;
        let is_set = [user, station, imsi, session, result].iter().any(|value| value.is_some());
        is_set.then(|| Self { filter, sessions: Recent::default(), waiting: BTreeMap::new(), taken: 0 })
    }

    /// Shows the messages of the finished logins that match.
    pub fn take_finished(&mut self, tracker: &mut Tracker, mut show: impl FnMut(&Message, &Annotation)) {
        while let Some(login) = tracker.next_finished() {
            if self.matches(&login, tracker) {
                for kept in login.hops.into_iter().flat_map(|hop| hop.messages) {
                    self.taken += 1;
                    self.waiting.insert((kept.0.at.frame, self.taken), kept);
                }
            }
        }
        let oldest = tracker.oldest_frame().unwrap_or(usize::MAX);
        while let Some(((frame, _), _)) = self.waiting.first_key_value()
            && (*frame < oldest || self.waiting.len() > MAX_WAITING)
            && let Some((_, (message, annotation))) = self.waiting.pop_first()
        {
            show(&message, &annotation);
        }
    }

    fn matches(&mut self, login: &Login, tracker: &Tracker) -> bool {
        let (Filter { user, station, imsi, session, result }, subjects) = (self.filter, login.subjects());
        let is_named = user.iter().all(|user| subjects.has_user(user))
            && station.iter().all(|station| subjects.stations.contains(&Subjects::station(station)))
            && imsi.iter().all(|imsi| subjects.has_imsi(imsi));
        // An Acct-Session-Id may come again for another user or station.
        let names_another =
            user.is_some() && !subjects.users.is_empty() || station.is_some() && !subjects.stations.is_empty();
        let is_known = |id: &String| self.sessions.get(id).is_some() && (!names_another || id.contains(';'));
        if !is_named && !subjects.sessions.iter().any(is_known) {
            return false;
        }
        subjects.sessions.iter().for_each(|id| drop(self.sessions.put(id.clone(), Matched)));
        session.iter().all(|id| subjects.sessions.contains(id))
            && result.iter().all(|result| has_result(login, tracker, result))
    }
}

fn has_result(login: &Login, tracker: &Tracker, wanted: &str) -> bool {
    let of_exchange = || match login.hops.first()? {
        hop if hop.ending.is_some() => Some(if hop.is_accepted() { Outcome::Success } else { Outcome::Rejected }),
        hop => hop.step.map(|_| Outcome::Timeout),
    };
    let outcome = verdict::judge(login, tracker).map(|verdict| verdict.outcome).or_else(of_exchange);
    let mut endings = login.hops.iter().filter_map(|hop| hop.ending.as_ref());
    outcome.is_some_and(|outcome| outcome.name() == wanted)
        || endings.any(|(_, ending)| {
            ending.code.eq_ignore_ascii_case(wanted)
                || ending.words.split(' ').any(|word| word.eq_ignore_ascii_case(wanted))
        })
}

fn imsi(text: &str) -> Result<String, String> {
    panalab_common::config::cell::imsi(text).map(|imsi| imsi.to_string())
}

/// A misspelt result could never match, so it is refused.
fn result(text: &str) -> Result<String, String> {
    let (text, outcomes) =
        (text.to_lowercase(), [Outcome::Success, Outcome::Rejected, Outcome::Timeout].map(Outcome::name));
    let is_radius = crate::scenario::vocabulary::radius_message(&text).is_some();
    let is_code = text.parse::<u32>().is_ok() || ["diameter_", "pana_"].iter().any(|prefix| text.starts_with(prefix));
    if is_radius || is_code || outcomes.contains(&&*text) || ["eap-success", "eap-failure"].contains(&&*text) {
        return Ok(text);
    }
    Err("write success, rejected or timeout; a Diameter result code, such as 5001; or a name, such as Access-Reject"
        .into())
}
