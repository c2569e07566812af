//! `aaa subscriber cancel`. The command changes the store, and an HSS that runs on that store tells the servers.

use std::time::{Duration, Instant};

use panalab_common::ops::cli::{Exit, Failure};
use serde_json::json;

use super::{Admin, AdminError, Report};
use crate::store::notices::{self, NoticeKind};
use crate::store::subscribers::{Interface, Subscriber};
use crate::store::{Caller, transaction};

/// Long enough for an HSS to look at its store twice.
const TIMEOUT: Duration = Duration::from_millis(2500);
const POLL: Duration = Duration::from_millis(20);

impl Admin {
    pub(super) fn cancel(&self, imsi: &str) -> Result<Option<Report>, AdminError> {
        let mut database = self.open(Caller::Reader)?;
        let (name, servers) = transaction(&mut *database, |database| {
            let old: Subscriber = self.find(database, imsi)?;
            let (mut new, interfaces) = (old.clone(), [Interface::Swx, Interface::Cx]);
            interfaces.into_iter().try_for_each(|interface| new.cancel(database, interface, NoticeKind::Cancelled))?;
            new.save(database, &old)?;
            let servers = interfaces.into_iter().filter_map(|interface| Some(old.serving(interface)?.host));
            Ok::<_, AdminError>((old.name().to_owned(), Vec::from_iter(servers)))
        })?;
        if servers.is_empty() {
            return Err(Failure::Other(Exit::Rejected, format!("{imsi} is not registered anywhere")).into());
        }
        self.tell_server();
        let limit = Instant::now() + TIMEOUT;
        let untold = loop {
            let mut untold = notices::unanswered(&mut *database, &name, NoticeKind::Cancelled)?;
            untold.retain(|host| servers.contains(host));
            if untold.is_empty() || Instant::now() >= limit {
                break untold;
            }
            std::thread::sleep(POLL);
        };
        let (result, line) = match &*untold.join(" and ") {
            "" => ("cancelled", format!("{imsi}: cancelled at {}", servers.join(" and "))),
            hosts => (
                "pending",
                format!(
                    "{imsi}: deregistered in the store, but {hosts} has not been told yet, so its sessions go on; the HSS tells it once both run"
                ),
            ),
        };
        Ok(Some((json!({ "imsi": imsi, "result": result, "servers": servers, "pending": untold }), line)))
    }
}
